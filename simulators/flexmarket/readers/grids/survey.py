"""The values in a grid that some runs do not use, found by the rules of `columns`."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sized
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from flexmarket.arrays import Mask
from flexmarket.readers.grids.columns import KNOWN_TABLES, PASSED_TABLES, RULES, Usage, Use, matches

# Keys of a network, under which a reader leaves tables by name. pandapower does not save them.
CASE_TABLES, OTHER_TABLES = "_case_tables", "_other_tables"


class Finding(NamedTuple):
    """A table, or one of its columns, that holds values which are not used."""

    table: str
    column: str | None
    rows: int | None
    """How many rows this is about, if other rows hold values too."""
    needs: Use


def survey(net: pandapowerNet, uses: Collection[Use]) -> Iterator[Finding]:
    """What is left out by a run that makes these `uses`. Rows out of service do not count."""
    for name, content in (net.get(CASE_TABLES) or {**net, **net.get(OTHER_TABLES, {})}).items():
        if matches(PASSED_TABLES, name := str(name)) or not _holds_something(content):
            continue
        if matches(KNOWN_TABLES, name) and isinstance(content, dict | pd.DataFrame):
            table = pd.DataFrame([content]) if isinstance(content, dict) else content
            yield from _columns(net, name, table, uses)
        elif (needs := Use.PROFILES if name == "profiles" else Use.NEVER) not in uses:
            yield Finding(name, None, None, needs)


def rows_in_service(net: pandapowerNet, name: str) -> int:
    """Of a table that the model does not read, which a saved grid holds as plain data."""
    table = net.get(OTHER_TABLES, {}).get(name, net.get(name))
    return int(_in_service(table).sum()) if isinstance(table, pd.DataFrame) else 0


def _columns(
    net: pandapowerNet, name: str, table: pd.DataFrame, uses: Collection[Use]
) -> Iterator[Finding]:
    rules, live = [rule for rule in RULES if matches(rule.tables, name)], _in_service(table)
    for column, cells in table.items():
        left, counts, in_all = live, dict[Use, int](), 0
        for rule in (rule for rule in rules if matches(rule.columns, str(column))):
            if rule.use in uses and rule.rows is None and not counts:
                break
            own = left & (True if rule.rows is None else np.asarray(rule.rows(net, name, table)))
            count = int((own & _says_something(cells, rule, table)).sum())
            left, in_all = left & ~own, in_all + count
            # A slack's limits and costs count only where those of any generator do.
            needs = Use.NODAL if rule.use is Use.SUPPLY and Use.NODAL not in uses else rule.use
            if count and needs not in uses:
                counts[needs] = counts.get(needs, 0) + count
            if not left.any():
                break
        for needs, count in counts.items():
            yield Finding(name, str(column), count if count < in_all else None, needs)


def _in_service(table: pd.DataFrame) -> Mask:
    if "in_service" not in table:
        return np.ones(len(table), bool)
    return ~table["in_service"].isin([False]).to_numpy()


def _holds_something(content: object) -> bool:
    if isinstance(content, pd.DataFrame):
        return bool(_in_service(content).any())
    if isinstance(content, np.ndarray) and not content.ndim:
        return True
    return len(content) > 0 if isinstance(content, Sized) else content is not None


def _says_something(cells: pd.Series, rule: Usage, table: pd.DataFrame) -> Mask:
    """False for empty cells, infinite limits and the rule's defaults."""
    if cells.dtype.kind in "fiub":
        numbers, is_other = cells.to_numpy(float, na_value=np.nan), np.zeros(len(cells), bool)
    else:
        is_number = np.array([isinstance(x, int | float | np.number | np.bool_) for x in cells])
        numbers = np.where(is_number, cells.to_numpy(object), np.nan).astype(float)
        is_other = ~is_number & cells.notna().to_numpy() & [_holds_something(x) for x in cells]
    says = np.isfinite(numbers)
    for default in rule.defaults:
        if not isinstance(default, str):
            says &= numbers != default
        elif default in table:
            says &= numbers != table[default].to_numpy(float, na_value=np.nan)
    return np.asarray(says | is_other)
