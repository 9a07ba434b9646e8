"""What the columns of results and the keys of a summary mean. The texts are in meanings.toml."""

from __future__ import annotations

import tomllib
from functools import cache
from importlib.resources import files

DEVICE_VALUE = "A value of the device, or a figure that its kind reports."


@cache
def meanings() -> dict[str, dict[str, str]]:
    """By table and column. The key `about` describes the table itself."""
    return tomllib.loads(files("flexmarket.results").joinpath("meanings.toml").read_text("utf-8"))


def meaning_of(table: str, column: str) -> str:
    """The meaning of a column, or an empty text if it is not known."""
    if table == "sites" and column.startswith(("bill_", "payment_")):
        figure, _, _scheme = column.partition("_")
        column = f"{figure}_SCHEME"
    known = meanings()["common"] | meanings().get(table, {})
    return known.get(column, DEVICE_VALUE if table in ("devices", "states") else "")
