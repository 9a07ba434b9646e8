"""What a user gives in Python, in the types of TOML."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from flexmarket.readers.limits import MAX_NESTING
from flexmarket.readers.series.indexed import check_summer_time, has_time_index, spell_out
from flexmarket.scenario.documents.attachments import GivenNet
from flexmarket.scenario.documents.bounds import too_deep

TABLE_KEYS = ("devices", "load_kw")
"""The keys whose value may be a whole DataFrame, and not a series."""


def given_keys(table: BaseModel) -> dict[str, object]:
    """The keys of a typed table that were given. Its `kind` always counts."""
    return {name: x for name, x in table if name in table.model_fields_set or name == "kind"}


def plain(value: object, place: str, depth: int = 0, key: str = "") -> Any:
    """A copy without arrays, paths or typed tables. `with_times` finishes the work."""
    if depth > MAX_NESTING:
        raise too_deep(place)
    if isinstance(value, GivenNet):
        value = value.net  # It may have changed since it was last stored.
    if type(value).__name__ == "pandapowerNet":
        return GivenNet(value)
    if isinstance(value, BaseModel):
        value = given_keys(value)
    if isinstance(value, Mapping):
        given = ((str(name), item) for name, item in value.items() if item is not None)
        return {name: plain(item, place, depth + 1, name) for name, item in given}
    if isinstance(value, pd.DataFrame) and key in TABLE_KEYS:
        return value
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    if has_time_index(value) or isinstance(value, datetime.datetime):
        return value  # for `with_times`, once the overrides have settled the keys beside it
    if isinstance(value, np.generic) or hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [plain(item, place, depth + 1) for item in value]
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value) if isinstance(value, Path) else value


def with_times(value: object, place: str) -> Any:
    """The value with its times as text, so that it can be stored and sent."""
    if has_time_index(value):
        value = {"values": value}
    if isinstance(value, dict):
        values = value.get("values")
        if has_time_index(values):
            if "every_minutes" in value:  # it overrules the index
                return value | {"values": plain(np.asarray(values), place)}
            return value | spell_out(values, place)
        tables = {key for key in TABLE_KEYS if isinstance(value.get(key), pd.DataFrame)}
        return {
            key: item if key in tables else with_times(item, f"{place}.{key}")
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [with_times(item, f"{place}[{number}]") for number, item in enumerate(value)]
    if isinstance(value, datetime.datetime):
        check_summer_time([value], value.tzinfo, place)
        return value.isoformat()
    return value
