"""A market's `Program` extended to a mixed-integer linear one, which HiGHS solves."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from flexmarket import highs
from flexmarket.arrays import Floats, Ints
from flexmarket.markets.solver.program import Program

Term = tuple[ArrayLike, Ints]
"""Coefficients, and the variables that they multiply. The two are broadcast together."""


class IntegerProgram:
    """Minimise cost·x + `constant`, with bounds on x and on each row of A·x."""

    def __init__(self, program: Program, cost_unit: float) -> None:
        """It starts with the rows of the `program`'s slots, as equations that are still empty."""
        self.constant = 0.0
        self._cost_unit = cost_unit
        self._variables = 0
        self._rows = 0
        self._columns: list[Floats] = []
        self._sides: list[Floats] = []
        self._entries: list[tuple[Floats, Ints, Ints]] = []
        self._is_active = program.active
        self._slot_rows = np.full(program.active.shape, -1)
        sides = program.rhs[program.active]
        self._slot_rows[program.active] = self.rows(sides, sides)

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

    def enter(self, effects: Floats, variables: Ints, factor: Floats | float = 1.0) -> None:
        """Put variables, as kinds × slots, into the slots' rows: `effects` times `factor`."""
        factor = np.broadcast_to(factor, variables.shape)
        for rows, is_active, by_kind in zip(self._slot_rows, self._is_active, effects, strict=True):
            enters = by_kind != 0
            cells = np.ix_(enters, is_active)
            self.add(rows[is_active], (by_kind[enters, None] * factor[cells], variables[cells]))

    def slot_duals(self, solution: highs.Solution) -> Floats:
        """Those of the slots' rows, with the shape and the sign that `Program` gives them."""
        return np.where(self._is_active, -solution.duals[self._slot_rows], 0.0)

    def at_most(self, most: ArrayLike, *terms: Term) -> Ints:
        """New rows, in which the sum of the terms is at most `most`."""
        shape = np.broadcast_shapes(np.shape(most), *(np.shape(x) for term in terms for x in term))
        rows = self.rows(np.full(shape, -np.inf), most)
        self.add(rows, *terms)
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
