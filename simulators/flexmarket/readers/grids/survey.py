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
CASE_TABLES = "_case_tables"
OTHER_TABLES = "_other_tables"


class Finding(NamedTuple):
    """A table, or one of its columns, that holds values which are not used."""

    table: str
    column: str | None
    rows: int | None
    """How many rows this is about, if other rows hold values too."""
    needs: Use


def survey(net: pandapowerNet, uses: Collection[Use]) -> Iterator[Finding]:
    """What is left out by a run that makes these `uses`. Rows out of service do not count."""
    # A grid that was converted from another format is judged by the tables of its own file.
    tables = net.get(CASE_TABLES) or {**net, **net.get(OTHER_TABLES, {})}
    for key, content in tables.items():
        name = str(key)
        if matches(PASSED_TABLES, name) or not _holds_something(content):
            continue
        if matches(KNOWN_TABLES, name) and isinstance(content, dict | pd.DataFrame):
            table = pd.DataFrame([content]) if isinstance(content, dict) else content
            yield from _columns(net, name, table, uses)
            continue
        needs = Use.PROFILES if name == "profiles" else Use.NEVER
        if needs not in uses:
            yield Finding(name, column=None, rows=None, needs=needs)


def rows_in_service(net: pandapowerNet, name: str) -> int:
    """How many rows are in service, in a table that the model does not read."""
    table = net.get(OTHER_TABLES, {}).get(name, net.get(name))
    return int(_in_service(table).sum()) if isinstance(table, pd.DataFrame) else 0


def _columns(
    net: pandapowerNet, name: str, table: pd.DataFrame, uses: Collection[Use]
) -> Iterator[Finding]:
    rules = [rule for rule in RULES if matches(rule.tables, name)]
    live = _in_service(table)
    for column, cells in table.items():
        unjudged = live
        unused_rows: dict[Use, int] = {}
        filled_rows = 0
        for rule in rules:
            if not matches(rule.columns, str(column)):
                continue
            if rule.use in uses and rule.rows is None and not unused_rows:
                break  # the whole column is used
            judged = unjudged
            if rule.rows is not None:
                judged = unjudged & np.asarray(rule.rows(net, name, table))
            unjudged = unjudged & ~judged
            count = int((judged & _says_something(cells, rule, table)).sum())
            filled_rows += count
            # A slack's limits and costs count only where those of any generator do.
            needs = Use.NODAL if rule.use is Use.SUPPLY and Use.NODAL not in uses else rule.use
            if count and needs not in uses:
                unused_rows[needs] = unused_rows.get(needs, 0) + count
            if not unjudged.any():
                break
        for needs, count in unused_rows.items():
            yield Finding(name, str(column), count if count < filled_rows else None, needs)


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
        numbers = cells.to_numpy(float, na_value=np.nan)
        is_other = np.zeros(len(cells), bool)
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
