"""The program as sparse matrices, for the libraries that solve any such program.

Clarabel suits many slots with few participants, and links across slots. HiGHS is the last resort.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.markets.solver.points import Problem
from flexmarket.markets.solver.program import Found, StandardForm

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Clarabel's tolerance in each attempt. The next is tried only if one stalls.
_TOLERANCES = (1e-11, 1e-10, 1e-8)
# The libraries have absolute tolerances. So they get the program in units in which a low price
# and the largest power have these values, whatever the currency and the system's size.
_LOW_PRICE = 10.0
_LARGEST_POWER = 1000.0


class _Scaled:
    """The program in the solver's units: `equations`·x = `sides` and `links`·x ≤ `most`."""

    def __init__(self, form: StandardForm) -> None:
        from scipy import sparse

        self._form = form
        usual = Problem.of(form, 1.0)
        self._price_unit = usual.price / _LOW_PRICE
        unit_mw = usual.size / _LARGEST_POWER
        count = len(form.linear)
        self._caps = len(form.group_sum) - len(form.answers.sizes)
        # Weights, and their sums, have no unit.
        self._unit = np.where(np.arange(count) < count - len(form.answers), unit_mw, 1.0)
        is_in_mw = np.arange(len(form.rhs) + len(form.group_sum)) < len(form.rhs) + self._caps
        row_unit = np.where(is_in_mw, unit_mw, 1.0)

        cost_unit = self._price_unit * unit_mw
        self.linear = form.linear * self._unit / cost_unit
        self.quadratic = form.quadratic * self._unit**2 / cost_unit
        self.lower = form.lower / self._unit
        self.upper = form.upper / self._unit
        self.equations = (
            sparse.diags_array(1 / row_unit) @ _equations(form) @ sparse.diags_array(self._unit)
        )
        self.sides = np.r_[form.rhs, form.group_sum] / row_unit
        self.links = sparse.csr_array((0, count))
        self.most = np.zeros(0)
        if form.links is not None:
            self.links = form.links.matrix(form.free.size)[:, form.free.ravel()]
            self.links.resize(len(form.links.most), count)
            self.most = form.links.most / unit_mw

    def unscaled(self, x: Floats, duals: Floats) -> Found:
        """`duals` begin with those of the equations and of the links."""
        ends = np.cumsum([len(self._form.rhs), len(self._form.group_sum), len(self.most)])
        of_rows, of_groups, of_links, _ = np.split(self._price_unit * duals, ends)
        return Found(self._unit * x, of_rows, of_groups[: self._caps], of_links)


def solve(form: StandardForm) -> Found | None:
    """The optimum, or None if Clarabel does not converge."""
    from scipy import sparse

    from flexmarket import conic

    program = _Scaled(form)
    model = conic.Model(
        program.linear,
        program.quadratic,
        program.lower,
        program.upper,
        sparse.vstack([program.equations, program.links]),
        most=np.r_[program.sides, program.most],
        equations=len(program.sides),
    )
    for attempt, tolerance in enumerate(_TOLERANCES):
        # A solve that stalls must still be exact enough to certify a gap.
        accuracy = conic.Accuracy(tolerance, stalled_tolerance=10 * tolerance, refines=attempt > 0)
        found = conic.solve(model, accuracy)
        if found.status == conic.Status.SOLVED:
            return program.unscaled(found.values, found.duals)
    return None


def solve_by_highs(form: StandardForm) -> Found | None:
    """The simplex method moves along the bounds, so it does not stall where interior points do."""
    from scipy import sparse

    from flexmarket import highs

    program = _Scaled(form)
    model = highs.Model(
        program.linear,
        program.lower,
        program.upper,
        sparse.vstack([program.equations, program.links]),
        row_lower=np.r_[program.sides, np.full(len(program.most), -np.inf)],
        row_upper=np.r_[program.sides, program.most],
        quadratic=program.quadratic,
    )
    found = highs.solve(model)
    return None if found is None else program.unscaled(found.values, -found.duals)


def _equations(form: StandardForm) -> csr_array:
    """The rows of the slots, and then those of the groups."""
    from scipy import sparse

    count = len(form.linear)
    slots = form.active.shape[1]
    by_slot = sparse.kron(sparse.csr_array(form.effects), sparse.eye_array(slots), "csr")
    of_slots = by_slot[form.active.ravel()][:, form.free.ravel()]
    rows = sparse.hstack([of_slots, sparse.csr_array(form.answers.matrix.T)])
    shape = len(form.group_sum) + 1, count
    groups = sparse.csr_array((np.ones(count), (form.group, np.arange(count))), shape)[:-1]
    return sparse.vstack([rows, groups], "csr")
