"""EVs that move charging from dearer slots to cheaper ones: Algorithms 1 and 2 under one price.

Devices see a `level` that ranks the slots as the price does. It is the demand, which a move of
1 MW shifts by `response` = 1; or a tariff, with `response` = 0.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit

from flexmarket.arrays import Floats, Ints
from flexmarket.devices.chain import Chain

OFF, PART, FULL = range(3)


class Windows:
    """Each EV's duty in its own window only, end to end in one array.

    With `on_off`, a cell is one byte: OFF, FULL, or the one PART slot that takes the remainder.
    """

    def __init__(self, chain: Chain, level: Floats, on_off: bool) -> None:
        """Each EV starts in the slots where `level` is lowest."""
        self.chain, self._slots = chain, len(level)
        self.offset = np.r_[0, np.cumsum(chain.end_slot - chain.first_slot)]
        self.cells: Any = np.zeros(self.offset[-1], np.uint8)
        _start_cheapest(chain, self.offset, self.cells, np.argsort(level, kind="stable"))
        if not on_off:
            remainder = np.repeat(chain.top_level % 1, np.diff(self.offset))
            np.copyto(remainder, self.cells == FULL, where=self.cells != PART)
            self.cells = remainder

    def plan(self, rows: slice) -> Floats:
        chain, on_off = self.chain.take(rows), self.cells.dtype == np.uint8
        return _spread(chain, self.offset[rows], self.cells, self._slots, on_off)


@njit(cache=True, nogil=True)
def _start_cheapest(chain: Chain, offset: Ints, cells: Any, cheap_first: Ints) -> None:
    for row in range(len(chain.first_slot)):
        first, end, need = chain.first_slot[row], chain.end_slot[row], chain.top_level[row]
        start = offset[row] - first
        for slot in cheap_first:
            if need <= 0:
                break
            if first <= slot < end:
                cells[start + slot] = FULL if need >= 1 else PART
                need -= 1


@njit(cache=True, nogil=True)
def _spread(chain: Chain, offset: Ints, cells: Any, slots: int, on_off: bool) -> Floats:
    duty = np.zeros((len(chain.first_slot), slots))
    for row in range(len(duty)):
        first, remainder = chain.first_slot[row], chain.top_level[row] % 1
        for slot in range(first, chain.end_slot[row]):
            cell = cells[offset[row] + slot - first]
            duty[row, slot] = (cell == FULL) + (cell == PART) * remainder if on_off else cell
    return duty


@njit(cache=True, nogil=True)
def move_whole(
    chain: Chain, offset: Ints, cells: Any, rating_mw: Floats, level: Floats, response: float
) -> int:
    """One pass of Algorithm 2: two slots trade their duties, if the dearer stays the dearer.

    `cells` and `level` change in place. Returns the number of moves.
    """
    ticks, tick_mw = _in_ticks(level, response * rating_mw.sum())
    before, moves, noise = ticks.copy(), 0, 1e-14 * np.abs(level).max() * response / tick_mw
    firsts, ends, needs = chain.first_slot, chain.end_slot, chain.top_level
    for row in range(len(firsts)):
        first, end, start = firsts[row], ends[row], offset[row] - firsts[row]
        step, remainder = int(response * rating_mw[row] / tick_mw), needs[row] - int(needs[row])
        part_step = int(step * remainder)
        while True:
            high, part, low = _extremes(cells, start, ticks, first, end)
            if _pays(high - low, step, noise):
                gives, takes, moved = FULL, OFF, step
            elif remainder and _pays(ticks[part] - low, part_step, noise):
                gives, takes, moved = PART, OFF, part_step
            elif remainder and _pays(high - ticks[part], step - part_step, noise):
                gives, takes, moved = FULL, PART, step - part_step
            else:
                break
            source = part if gives == PART else _find(cells, start, ticks, first, FULL, high)
            target = part if takes == PART else _find(cells, start, ticks, first, OFF, low)
            cells[start + source], cells[start + target] = takes, gives
            ticks[source] -= moved
            ticks[target] += moved
            moves += 1
    level += (ticks - before) * tick_mw
    return moves


@njit(cache=True, nogil=True)
def _in_ticks(level: Floats, reach: float) -> tuple[Ints, float]:
    """Levels as whole numbers below 2**60, with room to move by `reach`; and their unit."""
    tick = (np.ptp(level) + 2 * reach) / 2.0**59 or 1.0
    return ((level - level.min() + reach) / tick).astype(np.int64), tick


@njit(cache=True, nogil=True)
def _extremes(cells: Any, start: int, ticks: Ints, first: int, end: int) -> tuple[int, int, int]:
    """The highest level of a full slot, the part slot, and the lowest level of an unused one.

    Most turns end here. On whole numbers and without a branch, the loop runs in vector registers.
    """
    high, part, low = 0, 0, 2**62
    for slot in range(first, end):
        cell, here = cells[np.uint64(start + slot)] + 0, ticks[np.uint64(slot)]
        high = max(high, here & -(cell >> 1))
        part += slot & -(cell & PART)
        low = min(low, here | cell << 60)
    return high, part, low


@njit(cache=True, nogil=True)
def _find(cells: Any, start: int, ticks: Ints, slot: int, cell: int, value: int) -> int:
    while (ticks[np.uint64(slot)] != value) | (cells[np.uint64(start + slot)] != cell):
        slot += 1
    return slot


@njit(cache=True, nogil=True, inline="always")
def _pays(difference: int, moved: int, noise: float) -> bool:
    return difference >= 2 * moved and difference > noise


@njit(cache=True, nogil=True)
def move_freely(
    chain: Chain,
    offset: Ints,
    cells: Floats,
    rating_mw: Floats,
    level: Floats,
    response: float,
    moves_per_turn: int,
) -> tuple[int, Ints, Ints, Floats]:
    """One pass of Algorithm 1: each move is the least of room, load and half the difference.

    `cells` and `level` change in place. Returns the number of moves, and all that the operator
    learns: from which slot to which, and how many MW, summed for each such pair.
    """
    moves, noise, slots = 0, 1e-12 * np.abs(level).max() * response, len(level)
    firsts, ends = chain.first_slot, chain.end_slot
    moved_mw = {0: 0.0}
    for row in range(len(firsts)):
        start = offset[row] - firsts[row]
        for _ in range(moves_per_turn):
            source, target, high, low = -1, -1, -np.inf, np.inf
            for slot in range(firsts[row], ends[row]):
                duty, here = cells[start + slot], level[slot]
                if duty > 0 and here > high:
                    source, high = slot, here
                if duty < 1 and here < low:
                    target, low = slot, here
            if not high - low > noise:
                break
            amount = min(cells[start + source], 1 - cells[start + target])
            if 2 * response * rating_mw[row] * amount > high - low:
                amount = (high - low) / (2 * response * rating_mw[row])
            cells[start + source] -= amount
            cells[start + target] = min(cells[start + target] + amount, 1.0)
            level[source] -= response * amount * rating_mw[row]
            level[target] += response * amount * rating_mw[row]
            pair = source * slots + target
            moved_mw[pair] = moved_mw.get(pair, 0.0) + amount * rating_mw[row]
            moves += 1
    pairs = np.array(list(moved_mw.keys()))[1:]
    return moves, pairs // slots, pairs % slots, np.array(list(moved_mw.values()))[1:]


@njit(cache=True, nogil=True)
def highest_level_used(chain: Chain, offset: Ints, cells: Any, level: Floats) -> Floats:
    """Per EV; the lowest level of all for one that does not charge."""
    firsts, ends, needs = chain.first_slot, chain.end_slot, chain.top_level
    highest, (ticks, tick) = np.empty(len(firsts)), _in_ticks(level, 0.0)
    for row in range(len(firsts)):
        high, part, _ = _extremes(cells, offset[row] - firsts[row], ticks, firsts[row], ends[row])
        highest[row] = tick * max(high, ticks[part] if needs[row] % 1 else 0)
    return highest + level.min()


def own_signals(duty: Floats, price: Floats) -> Floats:
    """For each ON/OFF schedule, prices to which it is the only best response: equation (17).

    A margin is added, not a factor: that also works at prices of zero or less, and puts the
    part slot between the full and the unused ones. Full slots keep the market's price.
    """
    margin = np.ptp(price) + 0.01 * max(np.abs(price).max(), 1.0)
    return np.asarray(price + margin * ((duty < 1).astype(float) + (duty == 0)))
