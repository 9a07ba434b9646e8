"""The columns of the participants' answers: each is a profile over the slots, times an effect.

Small programs multiply that out. With many participants and limits it is far cheaper to sum each
participant's profiles first, and to apply its effects afterwards.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numba import njit

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.markets.solver.products import FactoredColumns, gram

FLOPS_OF_OVERHEAD = 3e7
MOST_FACTORED_CELLS = 4000


class AnswerColumns:
    """The block B of the constraint matrix that multiplies the weights of the answers."""

    def __init__(self, profiles: Floats, sizes: Ints, effects: Floats, active: Mask) -> None:
        """`profiles` are answers × channels × slots, and `sizes` counts each participant's.

        `effects` are participants × channels × kinds of row.
        """
        self._profiles = profiles
        self.sizes = sizes
        self.effects = effects
        self._active = active
        self.flat_profiles = profiles.reshape(len(profiles), profiles.shape[1] * profiles.shape[2])
        self.owner = np.repeat(np.arange(len(sizes)), sizes)

    def __len__(self) -> int:
        return len(self.owner)

    @property
    def largest(self) -> float:
        return float(np.abs(self._profiles).max(initial=0.0))

    @property
    def flops(self) -> float:
        """The work of `product`."""
        return min(self._flops_by_way)

    @cached_property
    def matrix(self) -> Floats:
        """Answers × rows."""
        kind, slot = np.nonzero(self._active)
        matrix = np.zeros((len(self), len(kind)))
        _multiply_out(self._profiles, self.effects, self.owner, kind.copy(), slot.copy(), matrix)
        return matrix

    def only(self, participants: Mask, kinds: Ints) -> AnswerColumns:
        """Those of some participants, in some kinds of row."""
        profiles = (
            self._profiles if participants.all() else self._profiles[participants[self.owner]]
        )
        effects = self.effects[participants].take(kinds, axis=2)
        return AnswerColumns(profiles, self.sizes[participants], effects, self._active[kinds])

    def centred(self, matrix: Floats, scaling: Floats) -> Floats:
        """√scaling · each answer's row, once each participant's sum of weights is eliminated."""
        centred = np.empty_like(matrix)
        _centre(matrix, self.owner, scaling, centred, np.arange(len(self)))
        return centred

    def product(self, scaling: Floats) -> Floats:
        """Cᵀ·C, where C is the centred matrix. Only its lower triangle is sure to be filled."""
        multiplied_out, by_factors = self._flops_by_way
        if multiplied_out <= by_factors:
            return gram(self.centred(self.matrix, scaling))
        factored = self._factored
        _centre(self.flat_profiles, self.owner, scaling, factored.profiles, factored.positions)
        return factored.gram()

    @cached_property
    def _flops_by_way(self) -> tuple[float, float]:
        kinds, slots = self._active.shape
        multiplied_out = len(self) * float(self._active.sum()) ** 2 / 2
        if multiplied_out < FLOPS_OF_OVERHEAD or self._active.size > MOST_FACTORED_CELLS:
            return multiplied_out, np.inf
        distinct = len({each.tobytes() for each in self.effects})
        return multiplied_out, distinct * slots**2 * (kinds**2 / 4 + 100.0) + FLOPS_OF_OVERHEAD

    @cached_property
    def _factored(self) -> FactoredColumns:
        return FactoredColumns(self.effects, self.owner, self._active)


@njit(cache=True, nogil=True)
def _multiply_out(
    profiles: Floats, effects: Floats, owner: Ints, kind: Ints, slot: Ints, matrix: Floats
) -> None:
    for answer in range(len(profiles)):
        for channel in range(profiles.shape[1]):
            profile = profiles[answer, channel]
            effect = effects[owner[answer], channel]
            for row in range(len(kind)):
                matrix[answer, row] += profile[slot[row]] * effect[kind[row]]


@njit(cache=True, nogil=True)
def _centre(
    answers: Floats, group: Ints, scaling: Floats, centred: Floats, positions: Ints
) -> None:
    """Each answer less its group's weighted mean. That is stable where one weight outgrows all."""
    first = 0
    mean = np.empty(answers.shape[1])
    while first < len(group):
        end = first
        total = 0.0
        mean[:] = 0.0
        while end < len(group) and group[end] == group[first]:
            total += scaling[end]
            for row in range(len(mean)):
                mean[row] += scaling[end] * answers[end, row]
            end += 1
        for answer in range(first, end):
            root = np.sqrt(scaling[answer])
            share = 1 / total
            own = centred[positions[answer]]
            for row in range(len(mean)):
                own[row] = root * (answers[answer, row] - share * mean[row])
        first = end
