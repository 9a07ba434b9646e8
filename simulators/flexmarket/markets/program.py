"""A convex quadratic program, put together block by block and solved by Clarabel."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.errors import NoSolutionError

Term = tuple[ArrayLike, ArrayLike, ArrayLike]
"""Rows, variables and coefficients, which broadcast against each other."""

# Tolerance, and whether linear solves are refined. The next is tried only if one stalls.
_ATTEMPTS = ((1e-11, False), (1e-10, True), (1e-8, True))
# Beyond this many coefficients, the supernodal factorisation is the faster one.
_LARGE = 200_000


@dataclass(frozen=True)
class Solution:
    values: Floats
    duals: Floats
    """How much the cost falls per unit that a row's right-hand side rises."""

    def weights(self, mix: Ints) -> Floats:
        shares = np.maximum(self.values[mix], 0.0) if len(mix) else np.ones(1)
        return np.asarray(shares / shares.sum())


class Program:
    def __init__(self) -> None:
        self.size = 0
        self._rows = 0
        self._linear: list[Floats] = []
        self._quadratic: list[Floats] = []
        self._entries: list[list[Floats]] = []
        self._sides: list[Floats] = []
        self._is_equality: list[Mask] = []

    def variables(
        self,
        shape: int | tuple[int, ...],
        linear: ArrayLike = 0.0,
        quadratic: ArrayLike = 0.0,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
    ) -> Ints:
        """New variables that cost linear·x + quadratic·x²."""
        count = int(np.prod(shape))
        new = np.arange(self.size, self.size + count)
        self.size += count
        linear, quadratic, lower, upper = (
            np.broadcast_to(part, shape).astype(float).ravel()
            for part in (linear, quadratic, lower, upper)
        )
        self._linear.append(linear)
        self._quadratic.append(quadratic)
        fixed = lower == upper
        for chosen, sign, bound, equal in (
            (fixed, 1, lower, True),
            (np.isfinite(lower) & ~fixed, -1, lower, False),
            (np.isfinite(upper) & ~fixed, 1, upper, False),
        ):
            term = np.arange(chosen.sum()), new[chosen], sign
            self.constrain([term], sign * bound[chosen], equal=equal)
        return new.reshape(shape)

    def mix(self, costs: Floats) -> Ints:
        """New weights that are at least 0 and sum to 1."""
        weights = self.variables(len(costs), costs)
        self.constrain([(0, weights, 1.0)], np.ones(1), equal=True)
        return weights

    def constrain(self, terms: Iterable[Term], side: Floats, equal: bool = False) -> Ints:
        """New rows, counted from 0 in `terms`: their sum is at most `side`, or equal to it."""
        rows, variables, coefficients = entries(terms)
        self._entries.append([rows + self._rows, variables, coefficients])
        self._sides.append(side)
        self._is_equality.append(np.full(len(side), equal))
        self._rows += len(side)
        return np.arange(self._rows - len(side), self._rows)

    def solve(self) -> Solution:
        is_equality = np.concatenate(self._is_equality)
        order = np.argsort(~is_equality, kind="stable")
        place = np.argsort(order)
        rows, variables, coefficients = map(np.concatenate, zip(*self._entries, strict=True))
        equalities = int(is_equality.sum())
        problem = (
            sparse.diags_array(2 * np.concatenate(self._quadratic), format="csc"),
            np.concatenate(self._linear),
            sparse.csc_array((coefficients, (place[rows], variables)), (self._rows, self.size)),
            np.concatenate(self._sides)[order],
            [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(self._rows - equalities)],
        )
        for tolerance, refine in _ATTEMPTS:
            settings = _settings(tolerance, refine, len(coefficients) > _LARGE)
            found = clarabel.DefaultSolver(*problem, settings).solve()
            if str(found.status) in ("Solved", "AlmostSolved"):
                return Solution(np.array(found.x), np.array(found.z)[place])
        raise NoSolutionError(
            f"The solver could not clear the market ({found.status}). Check that each generator "
            "has limits, and that no cost or size is off by many orders of magnitude."
        )


def entries(terms: Iterable[Term]) -> list[Floats]:
    """Rows, variables and coefficients as flat arrays, without zeros."""
    flat = [[part.ravel() for part in np.broadcast_arrays(*term)] for term in terms]
    rows, variables, coefficients = map(np.concatenate, zip(*flat, strict=True))
    kept = coefficients != 0
    return [rows[kept].astype(int), variables[kept].astype(int), coefficients[kept].astype(float)]


def _settings(tolerance: float, refine: bool, large: bool) -> clarabel.DefaultSettings:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    # "Almost solved" must still be exact enough to certify a gap.
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 10 * tolerance
    settings.reduced_tol_feas = 10 * tolerance
    settings.iterative_refinement_enable = refine
    settings.direct_solve_method = "faer" if large else "qdldl"
    settings.max_threads = 1
    return settings
