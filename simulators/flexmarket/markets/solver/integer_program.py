"""A mixed-integer linear program, built from arrays of variables and solved by HiGHS."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from flexmarket import highs
from flexmarket.arrays import Floats, Ints

Term = tuple[ArrayLike, Ints]
"""Coefficients, and the variables that they multiply. The two are broadcast together."""


class IntegerProgram:
    """Minimise cost·x + `constant`, with bounds on x and on each row of A·x."""

    def __init__(self, cost_unit: float) -> None:
        self.constant = 0.0
        self._cost_unit = cost_unit
        self._variables = 0
        self._rows = 0
        self._columns: list[Floats] = []
        self._sides: list[Floats] = []
        self._entries: list[tuple[Floats, Ints, Ints]] = []

    def variables(self, cost: Floats, lower: ArrayLike = 0.0, upper: ArrayLike = np.inf) -> Ints:
        """A variable for each entry of `cost`, as an array of their positions."""
        self._columns.append(np.reshape(np.broadcast_arrays(cost, lower, upper), (3, cost.size)))
        self._variables += cost.size
        return np.arange(self._variables - cost.size, self._variables).reshape(cost.shape)

    def rows(self, lower: ArrayLike, upper: ArrayLike) -> Ints:
        """An empty row for each pair of bounds, as an array of their positions."""
        sides = np.array(np.broadcast_arrays(lower, upper), float)
        self._sides.append(sides.reshape(2, sides[0].size))
        self._rows += sides[0].size
        return np.arange(self._rows - sides[0].size, self._rows).reshape(sides[0].shape)

    def add(self, rows: Ints, *terms: Term) -> None:
        """Add terms to rows, with which they are broadcast."""
        for coefficients, variables in terms:
            values, row, column = np.broadcast_arrays(coefficients, rows, variables)
            used = values != 0
            self._entries.append((values[used], row[used], column[used]))

    def at_most(self, most: ArrayLike, *terms: Term) -> Ints:
        """New rows, in which the sum of the terms is at most `most`."""
        shape = np.broadcast_shapes(np.shape(most), *(np.shape(x) for term in terms for x in term))
        self.add(rows := self.rows(np.full(shape, -np.inf), most), *terms)
        return rows

    def solve(
        self,
        integers: Ints,
        zeros: Ints,
        search: highs.Search,
        report: Callable[[highs.Bounds], None],
    ) -> highs.Solution | None:
        """Like `highs.solve`. The variables in `zeros` are held at 0."""
        cost, lower, upper = np.hstack(self._columns)
        upper[zeros] = 0.0
        is_whole = np.zeros(self._variables, bool)
        is_whole[integers] = True
        values, row, column = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csc_array((values, (row, column)), (self._rows, self._variables), float)
        row_lower, row_upper = np.hstack(self._sides)
        model = highs.Model(
            cost,
            lower,
            upper,
            matrix,
            row_lower,
            row_upper,
            constant=self.constant,
            is_whole=is_whole,
            cost_unit=self._cost_unit,
        )
        return highs.solve(model, search, report)
