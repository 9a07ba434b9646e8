"""One site's program, and how its solution is found.

Some variables have to be whole, and of some pairs only one may be above 0. Those rules are first
left out. If the solution keeps them anyway, as it mostly does, it is the best there is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flexmarket.aggregators.sites.solvers import QuadraticProgram, by_clarabel, by_highs, by_piqp
from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.errors import SolverError

# A value this near to a bound is the solver's noise, and so is a pair that overlaps this little.
NOISE = 2e-8
OVERLAP = 1e-7
# A solution is the best one if its cost is within this share of its turnover from the bound.
NEAR_ENOUGH = 1e-7
# Stands in for a missing upper bound where a pair needs one.
LARGE = 1e7
_TANGENT_OFFSETS = (0.0, -0.03, 0.03, -0.3, 0.3)


class Solution(NamedTuple):
    """The variables' values, and how far their cost may be above the least."""

    values: Floats
    excess: float = 0.0


class Softness(NamedTuple):
    """How far each variable's bounds may give way, and the kWh that a unit of that misses."""

    lowest: Floats
    highest: Floats
    weight: Floats


@dataclass(frozen=True)
class SiteProgram(QuadraticProgram):
    """A program, with the pairs of which only one may be above 0."""

    one: Ints
    other: Ints
    ratio: Floats
    """These three have an entry for each pair, as `Program.exclude` takes it."""

    def cost(self, values: Floats) -> float:
        return float((self.linear + self.quadratic * values) @ values)

    def solve(self, near_enough: float = NEAR_ENOUGH) -> Solution | None:
        """The best solution that keeps every rule; None if there is none."""
        relaxed = self.solve_relaxed()
        if relaxed is None:
            return None
        overlaps = np.minimum(relaxed[self.one], relaxed[self.other]) > OVERLAP
        if not overlaps.any() and (relaxed[self.is_whole] % 1 == 0).all():
            return Solution(relaxed)
        bound = self.cost(relaxed)
        turnover = np.abs(self.linear) @ np.abs(relaxed) + abs(bound)
        allowed = near_enough * turnover + 1e-9 * self.cost_unit
        best = None if self.is_whole.any() else self._with_choices_of(relaxed).solve_relaxed()
        # The search first switches only the pairs that overlap, and then all of them.
        attempts = [overlaps]
        if not overlaps.all():
            attempts.append(np.ones_like(overlaps))
        for pairs in attempts:
            if best is not None and self.cost(best) - bound <= allowed:
                break
            points = [relaxed] if best is None else [relaxed, best]
            try:
                choices, least = self._search(pairs, points)
            except SolverError:
                # Rounded choices may still give a plan, and its excess says how good that is.
                if best is None:
                    best = self._with_choices_of(relaxed).solve_relaxed()
                if best is None:
                    raise
                break
            if choices is None:
                break
            bound = max(bound, least)
            found = self._with_choices_of(choices).solve_relaxed()
            if found is not None and (best is None or self.cost(found) < self.cost(best)):
                best = found
        if best is None:
            return None
        excess = self.cost(best) - bound
        return Solution(best, excess if excess > allowed else 0.0)

    def solve_relaxed(self) -> Floats | None:
        """Without the rules on whole numbers and pairs."""
        # PIQP takes a third of Clarabel's time, but can give up on a program with little room.
        values = by_piqp(self)
        if values is None:
            values = by_clarabel(self)
        if values is None:
            return None
        values = np.where(values - self.lower < NOISE, self.lower, values)
        return np.where(self.upper - values < NOISE, self.upper, values)

    def with_whole_values(self, values: Floats) -> SiteProgram:
        """The same with the whole variables fixed. `values` has one for each of those."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[self.is_whole] = values
        upper[self.is_whole] = values
        return replace(self, lower=lower, upper=upper)

    def softened(self, softness: Softness, most_missed: float | None) -> SiteProgram:
        """The same with bounds that give way, by new variables after the present ones.

        The energy that is missed may add up to `most_missed`. With None, it is the only cost.
        """
        lowest, highest, weight = softness
        below = np.flatnonzero(lowest < self.lower)
        above = np.flatnonzero(highest > self.upper)
        at = np.r_[below, above]
        sign = np.repeat([1.0, -1.0], [len(below), len(above)])
        edge = np.r_[self.lower[below], -self.upper[above]]
        picks = sparse.csr_matrix((sign, (np.arange(len(at)), at)), (len(at), len(lowest)))
        rows = [[picks, sparse.eye(len(at))], [None, sparse.csr_matrix(weight[at])]]
        budget = np.inf if most_missed is None else most_missed
        wider = replace(self, lower=lowest, upper=highest)._extended(
            rows, np.r_[edge, -1.0], np.r_[np.full(len(at), np.inf), budget], np.inf
        )
        if most_missed is not None:
            return wider
        return replace(wider, linear=np.r_[0 * weight, weight[at]], quadratic=0 * wider.linear)

    def _with_choices_of(self, values: Floats) -> SiteProgram:
        """Whole variables are rounded, and each pair keeps the one that prevails."""
        fixed = self.with_whole_values(np.rint(values[self.is_whole]))
        keeps_one = values[self.one] >= self.ratio * values[self.other]
        fixed.upper[np.where(keeps_one, self.other, self.one)] = 0.0
        return fixed

    def _search(self, pairs: Mask, points: list[Floats]) -> tuple[Floats | None, float]:
        """Branch and bound, with a switch for each of these pairs. Returns a lower bound too."""
        program = self._with_switches(self.one[pairs], self.other[pairs])._linearised(points)
        values, least = by_highs(program, NEAR_ENOUGH / 2)
        if values is not None:
            values = values[: len(self.linear)]
        return values, least

    def _with_switches(self, one: Ints, other: Ints) -> SiteProgram:
        """one ≤ its bound·z and other ≤ its bound·(1 − z), where z is 0 or 1."""
        if not len(one):
            return self
        most_one = np.minimum(self.upper[one], LARGE)
        most_other = np.minimum(self.upper[other], LARGE)
        each = sparse.eye(len(self.linear), format="csr")
        rows = [[each[one], sparse.diags(-most_one)], [each[other], sparse.diags(most_other)]]
        low = np.full(2 * len(one), -np.inf)
        high = np.r_[0 * most_one, most_other]
        return self._extended(rows, low, high, 1.0, is_whole=True)

    def _linearised(self, points: list[Floats]) -> SiteProgram:
        """HiGHS takes no squares beside whole numbers, so tangents bound them from below."""
        at = np.flatnonzero(self.quadratic)
        if not len(at):
            return self
        picks = sparse.eye(len(self.linear), format="csr")[at]
        # No row may hold money.
        own = self.quadratic[at] / self.cost_unit
        touching = [each[at] + offset for each in points for offset in _TANGENT_OFFSETS]
        rows = [[sparse.diags(-2 * own * x) @ picks, sparse.eye(len(at))] for x in touching]
        low = np.concatenate([-own * x**2 for x in touching])
        return self._extended(rows, low, np.full(len(low), np.inf), np.inf, linear=self.cost_unit)

    def _extended(
        self,
        rows: list[list[sparse.spmatrix | None]],
        low: Floats,
        high: Floats,
        upper: float,
        linear: float = 0.0,
        is_whole: bool = False,
    ) -> SiteProgram:
        """More inequalities, as blocks for the present variables and for new ones from 0 up."""
        matrix = sparse.bmat([[self.matrix, None], *rows], "csr")
        new = {"linear": linear, "quadratic": 0.0, "lower": 0.0, "upper": upper}
        added = matrix.shape[1] - len(self.linear)
        columns = {
            name: np.r_[getattr(self, name), np.full(added, value)]
            for name, value in (new | {"is_whole": is_whole}).items()
        }
        bounds = {"low": np.r_[self.low, low], "high": np.r_[self.high, high]}
        return replace(self, matrix=matrix, **columns, **bounds)
