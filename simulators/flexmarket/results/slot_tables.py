"""The rows that simulators record slot by slot, gathered into tables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import pyarrow as pa

from flexmarket.arrays import Rows

# Several simulators give columns for the same rows of these.
_JOINED = ("buses", "branches", "system")
_FLEET_ROW = ["slot", "fleet", "bus"]


Cells = dict[str, list[object]]
"""Some columns of a table, by their names."""


class SlotTables:
    """Holds rows as lists until they are taken."""

    def __init__(self, fleets: Sequence[str]) -> None:
        """Within a slot, rows come in the order of these fleets."""
        self._rank_of = {name: rank for rank, name in enumerate(fleets)}
        self._rows: dict[str, dict[tuple[str, ...], Cells]] = defaultdict(dict)
        """By table, and then by the set of columns, since simulators give different ones."""
        self.cells = 0
        """How many it holds."""

    def add(self, slot: int, rows: Rows) -> None:
        for table, columns in rows.items():
            so_far = self._rows[table].setdefault(tuple(columns), defaultdict(list))
            if "slot" not in columns:
                first_column = next(iter(columns.values()))
                so_far["slot"] += [slot] * len(first_column)
            for name, cells in columns.items():
                so_far[name] += cells
                self.cells += len(cells)

    def take(self) -> Iterator[tuple[str, pa.Table]]:
        """Each table that has rows, with its name, in the order of the slots."""
        rows = self._rows
        self._rows = defaultdict(dict)
        self.cells = 0
        for name, by_columns in rows.items():
            parts = [
                pa.table({key: _column(cells) for key, cells in columns.items()})
                for columns in sorted(by_columns.values(), key=len, reverse=True)
            ]
            if name in _JOINED:
                table = reduce(_join, parts)
            else:
                table = pa.concat_tables(parts, promote_options="permissive")
            if len(table) == 0:
                continue
            if name == "fleets":
                table = _one_row_a_fleet(table)
            yield name, self._in_order(table)

    def _in_order(self, table: pa.Table) -> pa.Table:
        """By slot, and within a slot by fleet."""
        slots = table["slot"].to_numpy()
        if "fleet" in table.column_names:
            last = len(self._rank_of)
            ranks = np.array([self._rank_of.get(name, last) for name in table["fleet"].to_pylist()])
            order = np.lexsort((ranks, slots))
        else:
            order = np.argsort(slots, kind="stable")
        is_in_order = (np.diff(order) == 1).all()
        return table if is_in_order else table.take(order)


def _column(cells: list[object]) -> pa.Array:
    """NaN becomes null, but still makes its column one of real numbers."""
    column = pa.array(cells, from_pandas=True)
    may_hide_nan = column.null_count > 0 and column.type in (pa.null(), pa.int64())
    if may_hide_nan and any(isinstance(cell, float) for cell in cells):
        return column.cast(pa.float64())
    return column


def _join(one: pa.Table, other: pa.Table) -> pa.Table:
    """Put two tables side by side, matching their rows by the columns that both have."""
    names = [column for column in one.column_names if column in other.column_names]
    if one.select(names).equals(other.select(names)):
        more = other.drop_columns(names)
        return pa.table(one.columns + more.columns, one.column_names + more.column_names)
    # Rows that are named alike, such as two windings to one bus, are paired in their order.
    left = one.to_pandas()
    right = other.to_pandas()
    for part in (left, right):
        part["turn"] = part.groupby(names, dropna=False).cumcount()
    return pa.Table.from_pandas(left.merge(right).drop(columns="turn"), preserve_index=False)


def _one_row_a_fleet(table: pa.Table) -> pa.Table:
    """A fleet that is split among simulators has several rows for a bus."""
    keys = [table[name].to_pylist() for name in _FLEET_ROW]
    if len(set(zip(*keys, strict=True))) == len(table):
        return table
    ways = {key: _way_to_join(key) for key in table.column_names if key not in _FLEET_ROW}
    joined = table.to_pandas().groupby(_FLEET_ROW, as_index=False).agg(ways)
    return pa.Table.from_pandas(joined, preserve_index=False)


def _way_to_join(column: str) -> str:
    if column.endswith(("_mw", "_mwh")):
        return "sum"
    if column.startswith("min"):
        return "min"
    if column.startswith("max"):
        return "max"
    return "mean"
