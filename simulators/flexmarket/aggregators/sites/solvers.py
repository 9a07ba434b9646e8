"""The libraries that solve a site's program. Each gets the costs in the program's own unit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from flexmarket.arrays import Floats, Mask
from flexmarket.currency import price_unit

if TYPE_CHECKING:
    from flexmarket.highs import Model

# A search is cut off by work and not by time, so that results can be repeated.
MOST_NODES = 200
TOLERANCE = 1e-9
# Costs below this share of the largest only break ties.
TIE_SHARE = 1e-4


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise linear·x + quadratic·x², with lower ≤ x ≤ upper and low ≤ matrix·x ≤ high."""

    linear: Floats
    quadratic: Floats
    lower: Floats
    upper: Floats
    is_whole: Mask
    matrix: sparse.csr_matrix
    """The equations come first."""
    low: Floats
    high: Floats

    @property
    def equations(self) -> int:
        return int(np.count_nonzero(self.low == self.high))

    @cached_property
    def cost_unit(self) -> float:
        """The libraries have absolute tolerances, which have to mean the same in any currency."""
        sizes = np.abs(self.linear)
        return price_unit(sizes[sizes > TIE_SHARE * sizes.max(initial=0.0)])

    @property
    def scaled_costs(self) -> tuple[sparse.csc_matrix, Floats]:
        """The Hessian and the linear costs, in `cost_unit`."""
        count = len(self.linear)
        diagonal = 2 * self.quadratic / self.cost_unit, np.arange(count), np.arange(count + 1)
        return sparse.csc_matrix(diagonal, (count, count)), self.linear / self.cost_unit


def by_piqp(program: QuadraticProgram) -> Floats | None:
    """A solution in which no variable need be whole, if it finds one."""
    import piqp

    solver = piqp.SparseSolver()
    count = program.equations
    solver.settings.max_iter = 60
    solver.settings.preconditioner_scale_cost = True
    hessian, linear = program.scaled_costs
    solver.setup(
        hessian,
        linear,
        program.matrix[:count].tocsc(),
        program.low[:count],
        program.matrix[count:].tocsc(),
        program.low[count:],
        program.high[count:],
        program.lower,
        program.upper,
    )
    return np.array(solver.result.x) if solver.solve() == piqp.PIQP_SOLVED else None


def by_clarabel(program: QuadraticProgram) -> Floats | None:
    """The same, and None only if there is none. Where Clarabel cannot tell, HiGHS is asked."""
    from flexmarket import conic

    count = program.equations
    model = conic.Model(
        program.linear / program.cost_unit,
        program.quadratic / program.cost_unit,
        program.lower,
        program.upper,
        sparse.vstack([program.matrix, -program.matrix[count:]]),
        most=np.r_[program.high, -program.low[count:]],
        equations=count,
    )
    found = conic.solve(model, conic.Accuracy(TOLERANCE, stalled_tolerance=100 * TOLERANCE))
    if found.status == conic.Status.SOLVED:
        return found.values
    if found.status == conic.Status.INFEASIBLE:
        return None
    from flexmarket import highs

    solution = highs.solve(_for_highs(program, quadratic=program.quadratic))
    return None if solution is None else solution.values


def by_highs(program: QuadraticProgram, gap: float) -> tuple[Floats | None, float]:
    """The best solution that it finds if `quadratic` is left out, and a bound on any's cost.

    Raises SolverError if it fails before it has one.
    """
    from flexmarket import highs

    search = highs.Search(relative_gap=gap, most_nodes=MOST_NODES)
    found = highs.solve(_for_highs(program, is_whole=program.is_whole), search)
    return (None, -np.inf) if found is None else (found.values, found.bounds.lower)


def _for_highs(
    program: QuadraticProgram, quadratic: Floats | None = None, is_whole: Mask | None = None
) -> Model:
    from flexmarket.highs import Model

    return Model(
        program.linear,
        program.lower,
        program.upper,
        program.matrix,
        program.low,
        program.high,
        quadratic=quadratic,
        is_whole=is_whole,
        cost_unit=program.cost_unit,
    )
