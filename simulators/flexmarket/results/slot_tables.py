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


class SlotTables:
    """Holds rows as lists until they are taken."""

    def __init__(self, fleets: Sequence[str]) -> None:
        """Within a slot, rows come in the order of these fleets."""
        self._rank_of = {name: rank for rank, name in enumerate(fleets)}
        self._rows: dict[str, dict[tuple[str, ...], dict[str, list[object]]]] = defaultdict(dict)
        self.cells = 0
        """How many it holds."""

    def add(self, slot: int, rows: Rows) -> None:
        for table, columns in rows.items():
            so_far = self._rows[table].setdefault(tuple(columns), defaultdict(list))
            if "slot" not in columns:
                so_far["slot"] += [slot] * len(next(iter(columns.values())))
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
            if len(table):
                yield name, self._in_order(_one_row_a_fleet(table) if name == "fleets" else table)

    def _in_order(self, table: pa.Table) -> pa.Table:
        keys = [table["slot"].to_numpy()]
        if "fleet" in table.column_names:
            fleets = table["fleet"].to_pylist()
            last = len(self._rank_of)
            keys.insert(0, np.array([self._rank_of.get(name, last) for name in fleets]))
        order = np.lexsort(keys)
        return table if (np.diff(order) == 1).all() else table.take(order)


def _column(cells: list[object]) -> pa.Array:
    """NaN becomes null, but still makes its column one of real numbers."""
    column = pa.array(cells, from_pandas=True)
    is_open = column.null_count and column.type in (pa.null(), pa.int64())
    has_nan = is_open and any(isinstance(cell, float) for cell in cells)
    return column.cast(pa.float64()) if has_nan else column


def _join(one: pa.Table, other: pa.Table) -> pa.Table:
    """Rows that are named alike, such as two windings to one bus, are paired in their order."""
    names = [column for column in one.column_names if column in other.column_names]
    if one.select(names).equals(other.select(names)):
        more = other.drop_columns(names)
        return pa.table(one.columns + more.columns, one.column_names + more.column_names)
    left, right = (
        part.assign(turn=part.groupby(names, dropna=False).cumcount())
        for part in (one.to_pandas(), other.to_pandas())
    )
    return pa.Table.from_pandas(left.merge(right).drop(columns="turn"), preserve_index=False)


def _one_row_a_fleet(table: pa.Table) -> pa.Table:
    """A fleet that is split among simulators has several rows for a bus."""
    if len(set(zip(*table.select(_FLEET_ROW).to_pydict().values(), strict=True))) == len(table):
        return table
    ways = {key: _way_to_join(key) for key in table.column_names if key not in _FLEET_ROW}
    joined = table.to_pandas().groupby(_FLEET_ROW, as_index=False).agg(ways)
    return pa.Table.from_pandas(joined, preserve_index=False)


def _way_to_join(column: str) -> str:
    if column.endswith(("_mw", "_mwh")):
        return "sum"
    return column[:3] if column.startswith(("min", "max")) else "mean"
