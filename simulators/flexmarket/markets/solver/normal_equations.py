"""The normal equations of an interior-point step, and two ways to factorise them.

Once the groups' sums are eliminated, the step dy of the rows' duals solves

    (S + Cᵀ·C)·dy = r.

S comes from the variables of single slots, and has a small block for each slot. C has a dense row
for each answer. A general sparse solver spends nearly all its time on those.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from flexmarket.arrays import Floats, Index, Ints, Mask
from flexmarket.markets.solver.answer_columns import AnswerColumns
from flexmarket.markets.solver.equalities import kernel
from flexmarket.markets.solver.factors import Factors, factorise_blocks, forwards
from flexmarket.markets.solver.products import gram
from flexmarket.markets.solver.program import StandardForm
from flexmarket.markets.solver.regions import Region, regions

_NO_BORDER = np.zeros((0, 0))


class ByRows:
    """Forms S + Cᵀ·C. That suits many answers.

    Each region of the grid is a dense block, and the rows that regions share are the border.
    """

    def __init__(self, form: StandardForm) -> None:
        self._count = len(form.linear) - len(form.answers)
        self._shared, found = regions(form)
        self._parts = [_Part.of(form, region, self._shared) for region in found]
        row_of = np.cumsum(form.active).reshape(form.active.shape) - 1
        kinds = np.concatenate([*(region.kinds for region in found), self._shared])
        self._order = row_of[kinds][form.active[kinds]]
        self._sizes = np.array([part.own_rows for part in self._parts])
        self._border_rows = len(self._order) - self._sizes.sum()
        self.flops = self._border_rows**3 / 6 + sum(
            part.answers.flops + (part.own_rows + self._border_rows) ** 2 * part.own_rows / 4
            for part in self._parts
        )

    @cached_property
    def _border(self) -> Floats:
        return np.empty((self._border_rows, self._border_rows))

    def factorise(self, scaling: Floats) -> Factors | None:
        """`scaling` is 1 / each variable's curvature, barriers included. None if it fails.

        The factors hold until the next call.
        """
        blocks = []
        couplings = []
        border = _NO_BORDER
        for part in self._parts:
            system = part.answers.product(scaling[self._count :][part.weights])
            own = part.own_rows
            _add_blocks(system, part.slots.rows, part.slots.sizes, part.slots.blocks(scaling))
            if own:
                block = _cholesky(system[:own, :own])
                if block is None:
                    return None
                couplings.append(dtrsm(1.0, block.T, system[own:, :own].T, trans_a=1).T)
                blocks.append(block.ravel())
                system = system[own:, own:] - couplings[-1] @ couplings[-1].T
            border = system if border is _NO_BORDER else border + system
        factor = _cholesky(border, self._border)
        if factor is None:
            return None
        coupling = np.concatenate([factor[:, :0], *couplings], axis=1).copy()
        inner = np.concatenate([self._sizes[:0], *blocks], dtype=float)
        return Factors(self._order, self._sizes, inner, coupling, factor, 1.0)


class ByAnswers:
    """Solves  S·dy + Cᵀ·u = r,  C·dy − u = 0  with the slots as blocks and u as the border.

    The work grows in proportion to the slots. That suits long windows, and few answers.
    """

    def __init__(self, form: StandardForm) -> None:
        self._answers = form.answers
        self._count = len(form.linear) - len(form.answers)
        self._slots = _SlotBlocks.of(form, np.arange(len(form.active)), None)
        self._order = np.concatenate(
            [self._slots.rows, len(form.rhs) + np.arange(len(form.answers))]
        )
        self._matrix = form.answers.matrix.take(self._slots.rows, axis=1)
        self.flops = self.estimate(form)

    @staticmethod
    def estimate(form: StandardForm) -> float:
        """The work of one factorisation."""
        answers = len(form.answers)
        by_slot = form.active.sum(axis=0)
        return float(
            answers**2 * (len(form.rhs) + answers / 3) / 2 + 4 * answers * by_slot @ by_slot
        )

    def factorise(self, scaling: Floats) -> Factors | None:
        """The same as `ByRows.factorise`."""
        sizes = self._slots.sizes
        blocks = self._slots.blocks(scaling)
        factorise_blocks(sizes, blocks)
        if not len(self._answers):
            return Factors(self._order, sizes, blocks, self._matrix, _NO_BORDER, -1.0)
        coupling = self._answers.centred(self._matrix, scaling[self._count :])
        _forwards_each(sizes, blocks, coupling)
        border = gram(coupling.T)
        border.flat[:: len(border) + 1] += 1
        factor = _cholesky(border)
        if factor is None:
            return None
        return Factors(self._order, sizes, blocks, coupling, factor, -1.0)


def _cholesky(system: Floats, work: Floats | None = None) -> Floats | None:
    """Of the lower triangle, whose diagonal is raised a little if that is needed.

    It is written into `work`, which spares fresh memory.
    """
    if not len(system):
        return _NO_BORDER
    diagonal = system.diagonal()
    work = np.empty(system.shape) if work is None else work
    for regularisation in (1e-15, 1e-13, 1e-10):
        work[:] = system
        work.ravel()[:: len(work) + 1] = diagonal * (1 + regularisation) + 1e-300
        _, failure = dpotrf(work.T, lower=0, clean=0, overwrite_a=1)
        if not failure:
            return work
    return None


class _SlotBlocks(NamedTuple):
    """What S needs, for some kinds of row and some of the variables of single slots."""

    rows: Ints
    """Slot by slot: the rows' numbers among those of these kinds."""
    kinds: Ints
    sizes: Ints
    effects: Floats
    """Kinds of variable × these kinds of row."""
    variables: Ints
    """Group by group. The next three arrays are in the same order."""
    variable_kind: Ints
    slot: Ints
    group: Ints
    """−1 for a variable that is in none."""

    @classmethod
    def of(cls, form: StandardForm, kinds: Ints, variable_kinds: Mask | None) -> _SlotBlocks:
        active = form.active[kinds]
        (kind, slot) = np.nonzero(form.free)
        variables = np.argsort(form.group[: len(kind)], kind="stable")
        if variable_kinds is not None:
            variables = variables[variable_kinds[kind[variables]]]
        group = form.group[variables]
        return cls(
            rows=(np.cumsum(active).reshape(active.shape) - 1).T[active.T],
            kinds=np.flatnonzero(active.T) % max(len(kinds), 1),
            sizes=active.sum(axis=0),
            effects=np.ascontiguousarray(form.effects[kinds].T),
            variables=variables,
            variable_kind=kind[variables],
            slot=slot[variables],
            group=np.where(group < len(form.group_sum), group, -1),
        )

    def blocks(self, scaling: Floats) -> Floats:
        """The lower triangles of S, laid out like `Factors.blocks`."""
        return _slot_blocks(
            scaling,
            self.kinds,
            self.sizes,
            self.effects,
            self.variables,
            self.variable_kind,
            self.slot,
            self.group,
        )


class _Part(NamedTuple):
    """One region's share of the equations: its own rows, and then the shared ones."""

    own_rows: int
    slots: _SlotBlocks
    answers: AnswerColumns
    weights: Mask
    """Which of all answers are its own."""

    @classmethod
    def of(cls, form: StandardForm, region: Region, shared: Ints) -> _Part:
        kinds = np.concatenate([region.kinds, shared])
        return cls(
            int(form.active[region.kinds].sum()),
            _SlotBlocks.of(form, kinds, region.variable_kinds),
            form.answers.only(region.participants, kinds),
            region.participants[form.answers.owner],
        )


@kernel
def _slot_blocks(
    scaling: Floats,
    kinds: Ints,
    sizes: Ints,
    effects: Floats,
    variables: Ints,
    variable_kind: Ints,
    slot: Ints,
    group: Ints,
) -> Floats:
    """Σ scaling·column·columnᵀ, where a column is less its group's weighted mean."""
    first_row = np.zeros(len(sizes) + 1, np.int64)
    first_cell = np.zeros(len(sizes) + 1, np.int64)
    for n, size in enumerate(sizes):
        first_row[n + 1] = first_row[n] + size
        first_cell[n + 1] = first_cell[n] + size * size
    blocks = np.zeros(first_cell[-1])
    mean = np.empty(effects.shape[1])
    columns = np.empty((4, effects.shape[1]))
    first = 0
    while first < len(variables):
        size = sizes[slot[first]]
        row = first_row[slot[first]]
        cell = first_cell[slot[first]]
        end = first
        total = 0.0
        if group[first] < 0:
            weight = scaling[variables[first]]
            kind = Index(variable_kind[first])
            for one in range(size):
                columns[0, one] = p = effects[kind, Index(kinds[Index(row + one)])]
                for k in range(one + 1 if p else 0):
                    blocks[Index(cell + one * size + k)] += weight * p * columns[0, k]
            first += 1
            continue
        for k in range(size):
            mean[k] = 0.0
        while end < len(variables) and group[end] == group[first]:
            weight = scaling[variables[end]]
            kind = Index(variable_kind[end])
            for k in range(size):
                mean[k] += weight * effects[kind, Index(kinds[Index(row + k)])]
            end = end + 1
            total = total + weight
        share = 1 / total
        # The loops are short, so four columns at a time cost little more than one.
        for four in range(first, end, 4):
            for n in range(4):
                position = min(four + n, end - 1)
                root = np.sqrt(scaling[variables[position]]) if four + n < end else 0.0
                kind = Index(variable_kind[position])
                for k in range(size):
                    effect = effects[kind, Index(kinds[Index(row + k)])] if root else 0.0
                    columns[n, k] = root * (effect - share * mean[k])
            for one in range(size):
                p = columns[0, one]
                q = columns[1, one]
                r = columns[2, one]
                s = columns[3, one]
                for k in range(one + 1 if p or q or r or s else 0):
                    added = p * columns[0, k] + q * columns[1, k] + r * columns[2, k]
                    blocks[Index(cell + one * size + k)] += added + s * columns[3, k]
        first = end
    return blocks


@kernel
def _add_blocks(system: Floats, rows: Ints, sizes: Ints, blocks: Floats) -> None:
    first = 0
    at = 0
    for size in sizes:
        for one in range(size):
            for other in range(one + 1):
                system[rows[first + one], rows[first + other]] += blocks[at + one * size + other]
        first = first + size
        at = at + size * size


@kernel
def _forwards_each(sizes: Ints, blocks: Floats, matrix: Floats) -> None:
    for row in range(len(matrix)):
        forwards(sizes, blocks, matrix[row])
