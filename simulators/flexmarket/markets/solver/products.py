"""Products of a matrix with itself, which are most of the solver's work in a large program.

They are cut into pieces of a fixed size, so that their sums do not depend on the threads.
"""

from __future__ import annotations

from functools import reduce
from itertools import combinations_with_replacement
from operator import iadd
from typing import NamedTuple

import numpy as np
from numba import njit

from flexmarket.arrays import Floats, Index, Ints, Mask
from flexmarket.threads import on_all_cores

FLOPS_PER_PIECE = 1e8
MOST_PIECES = 8


def gram(matrix: Floats) -> Floats:
    """matrixᵀ·matrix, on all cores if it is large."""
    pieces = min(int(matrix.size * matrix.shape[1] / 2 / FLOPS_PER_PIECE) + 1, MOST_PIECES)
    if pieces == 1:
        return matrix.T @ matrix
    return reduce(iadd, on_all_cores(lambda x: x.T @ x, np.array_split(matrix, pieces)))


class _ChannelPair(NamedTuple):
    """Its share of the product is  Σ over effects of (pairs of kinds) · (pairs of slots)."""

    is_one_channel: bool
    kinds: Ints
    slots: Ints
    by_kinds: Floats
    """Effects × pairs of kinds."""
    cells: slice
    """Its pairs of slots among all."""
    sums: Floats


class FactoredColumns:
    """Answers whose rows are a profile times an effect, sorted by effect.

    It keeps its large arrays from one product to the next, since fresh memory is slow.
    """

    def __init__(self, effects: Floats, owner: Ints, active: Mask) -> None:
        """`effects` are participants × channels × kinds of row; `owner` is each answer's."""
        effects, of_owner = np.unique(effects, axis=0, return_inverse=True)
        effect = of_owner.ravel()[owner]
        channels = effects.shape[1]
        slots = active.shape[1]
        order = np.argsort(effect, kind="stable")
        self.positions = order.argsort()
        self.profiles = np.empty((len(owner), channels * slots))
        """Each answer's row in `profiles`, which the caller fills."""
        self._firsts = np.searchsorted(effect[order], np.arange(len(effects) + 1))
        self._row_of = np.where(active, np.cumsum(active).reshape(active.shape) - 1, -1)
        # Pairs of slots whose sum is even, and those whose sum is odd, fill different entries.
        self._halves = (list[_ChannelPair](), list[_ChannelPair]())
        self._cells = np.zeros(0, int)
        for one, other in combinations_with_replacement(range(channels), 2):
            enters = np.outer(effects[:, one].any(axis=0), effects[:, other].any(axis=0))
            kinds = np.argwhere(np.tril(enters) if one == other else enters)
            by_kinds = effects[:, one, kinds[:, 0]] * effects[:, other, kinds[:, 1]]
            all_pairs = np.argwhere(np.tri(slots, dtype=bool) | (one != other))
            for parity, half in enumerate(self._halves):
                pairs = all_pairs[all_pairs.sum(axis=1) % 2 == parity]
                cells = slice(len(self._cells), len(self._cells) + len(pairs))
                sums = np.empty((len(kinds), len(pairs)))
                half.append(_ChannelPair(one == other, kinds, pairs, by_kinds, cells, sums))
                in_gram = (pairs + np.array([one, other]) * slots) @ [channels * slots, 1]
                self._cells = np.append(self._cells, in_gram)
        self._by_slots = np.empty((len(effects), len(self._cells)))
        self._system = np.empty((active.sum(), active.sum()))

    def gram(self) -> Floats:
        """The lower triangle of rowsᵀ·rows. The next call overwrites it."""
        self._system[:] = 0.0
        middle = len(self._by_slots) // 2
        on_all_cores(self._sum_profiles, [slice(0, middle), slice(middle, len(self._by_slots))])
        on_all_cores(self._apply_effects, self._halves)
        return self._system

    def _sum_profiles(self, effects: slice) -> None:
        firsts = self._firsts[effects.start : effects.stop + 1]
        _grams(self.profiles, firsts, self._cells, self._by_slots[effects])

    def _apply_effects(self, half: list[_ChannelPair]) -> None:
        for pair in half:
            np.matmul(pair.by_kinds.T, self._by_slots[:, pair.cells], out=pair.sums)
            _enter(
                self._system, pair.sums, pair.kinds, pair.slots, self._row_of, pair.is_one_channel
            )


@njit(cache=True, nogil=True)
def _grams(profiles: Floats, firsts: Ints, cells: Ints, grams: Floats) -> None:
    """Writes some cells of each effect's profilesᵀ·profiles."""
    whole = np.empty((profiles.shape[1], profiles.shape[1]))
    for effect in range(len(grams)):
        own = profiles[firsts[effect] : firsts[effect + 1]]
        flat = np.dot(own.T, own, whole).reshape(-1)
        for cell in range(len(cells)):
            grams[effect, cell] = flat[Index(cells[cell])]


@njit(cache=True, nogil=True)
def _enter(
    system: Floats, sums: Floats, kinds: Ints, slots: Ints, row_of: Ints, is_one_channel: bool
) -> None:
    """Add each sum to the lower triangle. Within one channel, it also holds with slots swapped."""
    for pair in range(len(kinds)):
        left = row_of[kinds[pair, 0]]
        right = row_of[kinds[pair, 1]]
        is_mirrored = is_one_channel and kinds[pair, 0] != kinds[pair, 1]
        for cell in range(len(slots)):
            one = left[slots[cell, 0]]
            other = right[slots[cell, 1]]
            value = sums[pair, cell]
            if min(one, other) >= 0:
                is_twice = one == other and not is_one_channel
                system[max(one, other), min(one, other)] += value * (1 + is_twice)
            one = left[slots[cell, 1]]
            other = right[slots[cell, 0]]
            if is_mirrored and slots[cell, 0] != slots[cell, 1] and min(one, other) >= 0:
                system[one, other] += value
