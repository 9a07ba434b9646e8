"""EVs that move charging from dearer slots to cheaper ones: Algorithms 1 and 2 under one price.

Devices see a `signal` that ranks the slots as the price does. It is the demand, which a move of
1 MW shifts by `response` = 1; or a tariff, with `response` = 0.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from flexmarket.arrays import Column, Floats, Index, Ints
from flexmarket.devices.storage.model import StorageModel
from flexmarket.devices.tasks import RowChoice

OFF, PART, FULL = range(3)


class StaySchedules:
    """Each EV's per-unit power in its own stay only, end to end in one array.

    With `on_off`, a cell is one byte: OFF, FULL, or the one PART slot that takes the remainder.
    """

    def __init__(self, model: StorageModel, signal: Floats, on_off: bool) -> None:
        """Each EV starts in the slots where `signal` is lowest."""
        self.model = model
        self._slots = len(signal)
        self.offset = np.r_[0, np.cumsum(model.end_slot - model.first_slot)]
        self.cells: Column = np.zeros(self.offset[-1], np.uint8)
        _start_cheapest(model, self.offset, self.cells, np.argsort(signal, kind="stable"))
        if not on_off:
            remainder = np.repeat(model.end_low % 1, np.diff(self.offset))
            remainder[self.cells == FULL] = 1.0
            remainder[self.cells == OFF] = 0.0
            self.cells = remainder

    def power(self, rows: RowChoice) -> Floats:
        """Some EVs' per-unit power, as rows × slots."""
        model = self.model
        on_off = self.cells.dtype == np.uint8
        own = StorageModel(
            model.first_slot[rows], model.end_slot[rows], end_low=model.end_low[rows]
        )
        return _spread(own, self.offset[:-1][rows], self.cells, self._slots, on_off)


@njit(cache=True, nogil=True)
def _start_cheapest(model: StorageModel, offset: Ints, cells: Column, cheap_first: Ints) -> None:
    for row in range(len(model.first_slot)):
        first = model.first_slot[row]
        end = model.end_slot[row]
        need = model.end_low[row]
        start = offset[row] - first
        for slot in cheap_first:
            if need <= 0:
                break
            if first <= slot < end:
                cells[start + slot] = FULL if need >= 1 else PART
                need -= 1


@njit(cache=True, nogil=True)
def _spread(model: StorageModel, offset: Ints, cells: Column, slots: int, on_off: bool) -> Floats:
    power = np.zeros((len(model.first_slot), slots))
    for row in range(len(power)):
        first = model.first_slot[row]
        remainder = model.end_low[row] % 1
        for slot in range(first, model.end_slot[row]):
            cell = cells[offset[row] + slot - first]
            power[row, slot] = (cell == FULL) + (cell == PART) * remainder if on_off else cell
    return power


@njit(cache=True, nogil=True)
def move_whole(
    model: StorageModel,
    offset: Ints,
    cells: Column,
    rating_mw: Floats,
    signal: Floats,
    response: float,
) -> int:
    """One pass of Algorithm 2: two slots trade their powers, if the dearer stays the dearer.

    `cells` and `signal` change in place. Returns the number of moves.
    """
    ticks, tick_mw = _in_ticks(signal, response * rating_mw.sum())
    before = ticks.copy()
    moves = 0
    noise = 1e-14 * np.abs(signal).max() * response / tick_mw
    firsts = model.first_slot
    ends = model.end_slot
    needs = model.end_low
    for row in range(len(firsts)):
        first = firsts[row]
        end = ends[row]
        start = offset[row] - firsts[row]
        step = int(response * rating_mw[row] / tick_mw)
        remainder = needs[row] - int(needs[row])
        part_step = int(step * remainder)
        while True:
            high, part, low = _extremes(cells, start, ticks, first, end)
            if _pays(high - low, step, noise):
                gives = FULL
                takes = OFF
                moved = step
            elif remainder and _pays(ticks[part] - low, part_step, noise):
                gives = PART
                takes = OFF
                moved = part_step
            elif remainder and _pays(high - ticks[part], step - part_step, noise):
                gives = FULL
                takes = PART
                moved = step - part_step
            else:
                break
            source = part if gives == PART else _find(cells, start, ticks, first, FULL, high)
            target = part if takes == PART else _find(cells, start, ticks, first, OFF, low)
            cells[start + source] = takes
            cells[start + target] = gives
            ticks[source] -= moved
            ticks[target] += moved
            moves += 1
    signal += (ticks - before) * tick_mw
    return moves


@njit(cache=True, nogil=True)
def _in_ticks(signal: Floats, reach: float) -> tuple[Ints, float]:
    """The signal as whole numbers below 2**60, with room to move by `reach`; and their unit."""
    tick = (np.ptp(signal) + 2 * reach) / 2.0**59 or 1.0
    return ((signal - signal.min() + reach) / tick).astype(np.int64), tick


@njit(cache=True, nogil=True)
def _extremes(cells: Column, start: int, ticks: Ints, first: int, end: int) -> tuple[int, int, int]:
    """The highest signal of a full slot, the part slot, and the lowest signal of an unused one.

    Most turns end here. On whole numbers and without a branch, the loop runs in vector registers.
    """
    high = 0
    part = 0
    low = 2**62
    for slot in range(first, end):
        cell = cells[Index(start + slot)] + 0
        here = ticks[Index(slot)]
        high = max(high, here & -(cell >> 1))
        part += slot & -(cell & PART)
        low = min(low, here | cell << 60)
    return high, part, low


@njit(cache=True, nogil=True)
def _find(cells: Column, start: int, ticks: Ints, slot: int, cell: int, value: int) -> int:
    while (ticks[Index(slot)] != value) | (cells[Index(start + slot)] != cell):
        slot += 1
    return slot


@njit(cache=True, nogil=True, inline="always")
def _pays(difference: int, moved: int, noise: float) -> bool:
    return difference >= 2 * moved and difference > noise


@njit(cache=True, nogil=True)
def move_freely(
    model: StorageModel,
    offset: Ints,
    cells: Floats,
    rating_mw: Floats,
    signal: Floats,
    response: float,
    moves_per_turn: int,
) -> tuple[int, Floats]:
    """One pass of Algorithm 1: each move is the least of room, load and half the difference.

    `cells` and `signal` change in place. Returns the number of moves, and what they add to
    the power in each slot.
    """
    moves = 0
    noise = 1e-12 * np.abs(signal).max() * response
    slots = len(signal)
    firsts = model.first_slot
    ends = model.end_slot
    change_mw = np.zeros(slots)
    for row in range(len(firsts)):
        start = offset[row] - firsts[row]
        for _ in range(moves_per_turn):
            source = -1
            target = -1
            high = -np.inf
            low = np.inf
            for slot in range(firsts[row], ends[row]):
                power = cells[start + slot]
                here = signal[slot]
                if power > 0 and here > high:
                    source = slot
                    high = here
                if power < 1 and here < low:
                    target = slot
                    low = here
            if not high - low > noise:
                break
            amount = min(cells[start + source], 1 - cells[start + target])
            if 2 * response * rating_mw[row] * amount > high - low:
                amount = (high - low) / (2 * response * rating_mw[row])
            cells[start + source] -= amount
            cells[start + target] = min(cells[start + target] + amount, 1.0)
            signal[source] -= response * amount * rating_mw[row]
            signal[target] += response * amount * rating_mw[row]
            change_mw[source] -= amount * rating_mw[row]
            change_mw[target] += amount * rating_mw[row]
            moves += 1
    return moves, change_mw


@njit(cache=True, nogil=True)
def highest_signal_used(model: StorageModel, offset: Ints, cells: Column, signal: Floats) -> Floats:
    """Per EV; the lowest signal of all for one that does not charge."""
    firsts = model.first_slot
    ends = model.end_slot
    needs = model.end_low
    highest = np.empty(len(firsts))
    ticks, tick = _in_ticks(signal, 0.0)
    for row in range(len(firsts)):
        high, part, _ = _extremes(cells, offset[row] - firsts[row], ticks, firsts[row], ends[row])
        highest[row] = tick * max(high, ticks[part] if needs[row] % 1 else 0)
    return highest + signal.min()


def own_signals(power: Floats, price: Floats) -> Floats:
    """For each ON/OFF schedule, prices to which it is the only best response: equation (17).

    A margin is added, not a factor: that also works at prices of zero or less, and puts the
    part slot between the full and the unused ones. Full slots keep the market's price.
    """
    margin = np.ptp(price) + 0.01 * (np.abs(price).max() or 1.0)
    margins = np.select([power == 0, power < 1], [2.0, 1.0], default=0.0)
    return np.asarray(price + margin * margins)
