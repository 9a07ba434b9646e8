"""All the prices at which a nodal dispatch clears the market."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.markets.formulation.rows import Block, Duals
from flexmarket.markets.market import Clearing, Offer
from flexmarket.markets.solver.directions import Directions
from flexmarket.protocol.quantities import Totals
from flexmarket.protocol.traded import ENERGY, ROW

# A price that moves by less than this per unit of a dual does not move.
NEGLIGIBLE_SENSITIVITY = 1e-8
# Equations whose singular value is below this do not pin a price down.
RANK_TOLERANCE = 1e-6
# The linear programs hold their constraints to a tenth of this price, in the price unit.
PRICE_TOLERANCE = 1e-6


class ClearingPrices:
    """The polyhedron {z : A·z ≤ b}, where z is a shift away from the solver's duals.

    Prices clear the market if no generator and no fleet would rather do something else, and if a
    limit has a price only where it is met. Anything that could move either way, such as a
    part-loaded generator or a fleet that mixes two answers, fixes a price or ties several
    together. What those equations leave open are the coordinates z. Usually there are none.

    A fleet is known only by its answers so far, so the polyhedron may be too large. `confirm`
    cuts it down with new answers.
    """

    def __init__(
        self,
        clearing: Clearing,
        duals: Duals,
        directions: Directions,
        offers: Sequence[Offer],
        slot_hours: float,
        noise_mw: float,
    ) -> None:
        self.price_unit = duals.price_unit
        self._clearing = clearing
        self._duals = duals
        self._directions = directions
        self._offers = offers
        self._hours = slot_hours
        self._noise_mw = noise_mw
        self._open, self._slot = _open_duals(directions, duals.rows.active)

    @property
    def dimension(self) -> int:
        return int(self._basis.shape[1]) if len(self._slot) else 0

    @cached_property
    def sensitivity(self) -> sparse.csr_array:
        """How z moves the prices: a row for each cell of `Clearing.all_prices`."""
        rows = self._duals.rows
        per_dual = np.vstack([-rows.per_mw.T @ self._open, self._open[rows[Block.RESERVES]]])
        return _cleaned(self._in_all_slots(per_dual, np.ones_like(per_dual, bool)) @ self._basis)

    @cached_property
    def constraints(self) -> list[tuple[sparse.csr_array, Floats]]:
        """The blocks of A and b."""
        directions = self._directions
        links = len(self._directions.link_duals)
        rows = _cleaned(-self._cost_changes(directions.feasible) @ self._basis)
        used = np.flatnonzero(np.diff(rows.indptr))
        blocks = [(rows[used], np.maximum(directions.cost.ravel()[used], 0.0))]
        blocks.append((-self._basis[len(self._slot) - links :], directions.link_duals))
        return blocks + [self._cuts(n, offer.answers) for n, offer in enumerate(self._offers)]

    def at(self, shift: Floats) -> Clearing:
        """The same dispatch, at the prices that this z gives."""
        change = np.zeros_like(self._duals.values)
        np.add.at(change.T, self._slot, (self._open * (self._basis @ shift)).T)
        return replace(self._duals, values=self._duals.values + change).applied_to(self._clearing)

    def confirm(self, shift: Floats, answers: Sequence[Totals], regrets: Sequence[float]) -> bool:
        """Whether fleets that give these answers at `shift` are as content as they were.

        `regrets` are theirs at the solver's prices. An answer that saves more becomes a cut.
        """
        trial = self.at(shift)
        blocks = len(self.constraints)
        tolerance = PRICE_TOLERANCE * self.price_unit + 1e-9 * np.abs(shift).max()
        for index, (answer, regret) in enumerate(zip(answers, regrets, strict=True)):
            if trial.saving(index, answer, self._hours) > regret:
                row, bound = self._cuts(index, [answer])
                if (row @ shift > bound + tolerance).any():
                    self.constraints.append((row, bound))
        return len(self.constraints) == blocks

    @cached_property
    def _basis(self) -> sparse.csr_array:
        """The shifts of the open duals that keep each fleet's answers in use equally dear.

        Directions that are reversible, and that a link ties to another slot, keep their cost too.
        """
        ties = [np.zeros((0, len(self._slot)))]
        for index, offer in enumerate(self._offers):
            weights = self._clearing.weights[index]
            answers = offer.answers
            rows, size_mw = self._bill_changes(index, answers, answers[int(weights.argmax())])
            ties.append(rows[weights * size_mw > self._noise_mw])
        linked = self._cost_changes(self._directions.reversible & _is_linked(self._directions))
        equations = sparse.vstack([sparse.csr_array(np.vstack(ties)), linked], "csr")
        return _sparse_null_space(_cleaned(equations))

    def _cost_changes(self, chosen: Mask) -> sparse.csr_array:
        """How each open dual moves the cost of the chosen directions, by direction and slot."""
        directions = self._directions
        rows = self._in_all_slots(directions.effects.T @ self._open, chosen[:, self._slot])
        of_links = directions.link_effects.multiply(chosen.reshape(-1, 1))
        return sparse.hstack([rows[:, : len(self._slot) - of_links.shape[1]], of_links], "csr")

    def _cuts(self, index: int, answers: Sequence[Totals]) -> tuple[sparse.csr_array, Floats]:
        """No answer may come to save the fleet anything, or more than it does already."""
        rows, size_mw = self._bill_changes(index, answers, self._clearing.mixes[index])
        saving = np.array([self._clearing.saving(index, each, self._hours) for each in answers])
        bound = np.maximum(-saving, 0.0) / (self._hours * size_mw)
        return _cleaned(sparse.csr_array(-rows) @ self._basis), bound

    def _bill_changes(
        self, index: int, answers: Sequence[Totals], base: Totals
    ) -> tuple[Floats, Floats]:
        """How each open dual moves each answer's bill against that of `base`.

        A row is per MW of the answer's largest difference from `base`, which is returned too.
        """
        change_mw = np.array([_billed_mw(each) for each in answers]) - _billed_mw(base)
        change_mw[np.abs(change_mw) <= self._noise_mw] = 0.0
        size_mw = np.abs(change_mw).max(axis=(1, 2), initial=self._noise_mw)
        effects = self._duals.rows.per_traded_mw(self._clearing.connections[index])
        rows = (effects @ self._open * change_mw[:, :, self._slot]).sum(axis=1)
        return rows / size_mw[:, None], size_mw

    def _in_all_slots(self, per_dual: Floats, kept: Mask) -> sparse.csr_array:
        """From kinds × open duals, to a row for each kind and slot and a column for each dual."""
        slots = self._duals.values.shape[1]
        kind, dual = np.nonzero(kept & (np.abs(per_dual) > NEGLIGIBLE_SENSITIVITY))
        row = kind * slots + self._slot[dual]
        shape = (len(per_dual) * slots, len(self._slot))
        return sparse.csr_array((per_dual[kind, dual], (row, dual)), shape)


def _billed_mw(answer: Totals) -> Floats:
    """`TRADED` × slots: what is paid for at the market's prices."""
    billed_mw = answer.traded_mw.copy()
    billed_mw[ROW[ENERGY]] = answer.billed_mw
    return billed_mw


def _is_linked(directions: Directions) -> Mask:
    return np.asarray(np.diff(directions.link_effects.indptr) > 0).reshape(directions.cost.shape)


def _open_duals(directions: Directions, active: Mask) -> tuple[Floats, Ints]:
    """The shifts of a slot's duals that its own variables allow, as columns, and their slots.

    An empty column follows for the dual of each link that is met.
    """
    touches = directions.effects != 0
    reversible = directions.reversible & ~_is_linked(directions)
    is_single = touches.sum(axis=0) == 1
    # Most duals are fixed by a variable of their own, such as a limit's slack.
    unknown = active & ~(touches[:, is_single] @ reversible[is_single])
    bases: dict[bytes, Floats] = {}
    columns = [np.zeros((len(active), 0))]
    slots = []
    for slot in np.flatnonzero(unknown.any(axis=0)).tolist():
        rows = unknown[:, slot]
        equations = reversible[:, slot]
        key = rows.tobytes() + equations.tobytes()
        if key not in bases:
            found = _null_space(directions.effects[np.ix_(rows, equations)].T)
            bases[key] = np.zeros((len(rows), found.shape[1]))
            bases[key][rows] = found
        columns.append(bases[key])
        slots += [slot] * bases[key].shape[1]
    links = len(directions.link_duals)
    columns.append(np.zeros((len(active), links)))
    return np.hstack(columns), np.array(slots + [0] * links, np.int64)


def _sparse_null_space(equations: sparse.csr_array) -> sparse.csr_array:
    """Unknowns that no chain of equations joins are solved apart."""
    from scipy.sparse.csgraph import connected_components

    equations = equations[np.flatnonzero(np.diff(equations.indptr))]
    graph = sparse.block_array([[None, equations.T], [equations, None]])
    _, labels = connected_components(graph)
    group, group_of_row = np.split(labels, [equations.shape[1]])
    each = sparse.eye_array(len(group), format="csc")
    columns = [each[:, ~np.isin(group, group_of_row)]]
    for number in np.unique(group_of_row):
        own = equations[np.flatnonzero(group_of_row == number)][:, group == number]
        columns.append(each[:, group == number] @ sparse.csc_array(_null_space(own.toarray())))
    return sparse.hstack(columns, "csr")


def _null_space(equations: Floats) -> Floats:
    unknowns = equations.shape[1]
    square = np.zeros((unknowns, unknowns))
    if equations.size:
        triangle = np.linalg.qr(equations, "r")
        square[: len(triangle)] = triangle
    _, singular, vectors = np.linalg.svd(square)
    return np.asarray(vectors[singular < RANK_TOLERANCE].T)


def _cleaned(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.data[np.abs(matrix.data) <= NEGLIGIBLE_SENSITIVITY] = 0.0
    matrix.eliminate_zeros()
    return matrix
