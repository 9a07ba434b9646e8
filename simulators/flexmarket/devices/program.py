"""Devices' limits as linear constraints, so that several devices can be planned together.

A `Program` holds many independent programs. Each variable and constraint belongs to a row of some
`Constraints`, or to whatever else its caller numbers. Costs are in the unit of a price times kW, so
that they are money once they are multiplied by the slot's hours and divided by 1,000.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from flexmarket.arrays import Column, Ints

_WHOLE_NUMBERS = {"owner", "constraint", "variable", "row", "slot", "one", "other"}


class Program:
    """Collects tables of variables, constraints and their terms. Arguments are broadcast."""

    def __init__(self) -> None:
        self._parts: dict[str, list[dict[str, Column]]] = defaultdict(list)
        self._counts: dict[str, int] = defaultdict(int)
        self._first_row = 0

    @contextmanager
    def rows_from(self, first_row: int) -> Iterator[None]:
        """Meanwhile, rows and owners count from here. So each kind can count its own from 0."""
        self._first_row = first_row
        yield
        self._first_row = 0

    def variables(
        self,
        row: Ints,
        lower: ArrayLike,
        upper: ArrayLike,
        linear: ArrayLike = 0.0,
        quadratic: ArrayLike = 0.0,
        is_whole: bool = False,
    ) -> Ints:
        """Each x costs linear·x + quadratic·x². Returns their numbers."""
        costs = {"linear": linear, "quadratic": quadratic, "is_whole": is_whole}
        return self._add(
            "variables", owner=row + self._first_row, lower=lower, upper=upper, **costs
        )

    def constraints(self, row: Ints, lower: ArrayLike, upper: ArrayLike) -> Ints:
        """Each holds the sum of its `terms` between two bounds. Returns their numbers."""
        return self._add("constraints", owner=row + self._first_row, lower=lower, upper=upper)

    def terms(self, constraint: Ints, variable: Ints, factor: ArrayLike) -> None:
        self._add("terms", constraint=constraint, variable=variable, factor=factor)

    def power(self, row: Ints, slot: Ints, variable: Ints, kw: ArrayLike) -> None:
        """A row draws `kw` in a slot for each unit of a variable."""
        self._add("power", row=row + self._first_row, slot=slot, variable=variable, kw=kw)

    def exclude(self, one: Ints, other: Ints, ratio: ArrayLike = 1.0) -> None:
        """Of each pair, only one may be above 0. A unit of `other` undoes `ratio` of `one`."""
        self._add("pairs", one=one, other=other, ratio=ratio)

    def give_way(
        self, variable: Ints, lowest: ArrayLike, highest: ArrayLike, weight: ArrayLike
    ) -> None:
        """If there is no solution, bounds may move this far. A unit misses `weight` kWh."""
        self._add("soft", variable=variable, lowest=lowest, highest=highest, weight=weight)

    def column(self, table: str, name: str) -> Column:
        """One of the values that were given, by the name of its argument."""
        empty = np.zeros(0, np.int64 if name in _WHOLE_NUMBERS else float)
        return np.concatenate([empty, *(part[name] for part in self._parts[table])])

    def _add(self, table: str, **columns: ArrayLike) -> Ints:
        arrays = np.broadcast_arrays(*columns.values())
        self._parts[table].append(dict(zip(columns, arrays, strict=True)))
        self._counts[table] += len(arrays[0])
        return np.arange(self._counts[table] - len(arrays[0]), self._counts[table])
