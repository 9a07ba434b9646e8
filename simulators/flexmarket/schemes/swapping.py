"""A device's turn in Algorithm 1 of the energy and reserve model: swaps between two slots.

It is for lossless devices. Schedules are per-unit powers, and states count slots at full power.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit

from flexmarket.arrays import Floats
from flexmarket.devices.storage.model import Row, StorageModel, row_of

# Powers and states this near to a limit or a threshold count as on it.
ON_EDGE = 1e-9
# More in one turn would mostly polish what the next devices undo.
SWAPS_PER_TURN = 6

ROOM, SLOPE, BEND = range(3)
EARLY, BETWEEN, LATE = range(3)


class Margins(NamedTuple):
    """Prices, and how each slot's prices move with the power and reserve at this bus."""

    price: Floats
    reserve_price: Floats
    price_per_mw: Floats
    price_per_reserve_mw: Floats
    """Also how much the reserve price falls per MW of power."""
    reserve_fall_per_mw: Floats


@njit(cache=True, nogil=True)
def take_turns(
    model: StorageModel,
    schedule: Floats,
    rating_mw: Floats,
    margins: Margins,
    group_size: int,
    least_gain: float,
) -> int:
    """Let each group of devices swap at the prices that the groups before it left.

    `schedule` and the prices in `margins` change in place. A device reckons that the others of its
    group move as it does. It ignores gains per MWh below `least_gain`. Returns the swaps made.
    """
    swaps = 0
    slots = schedule.shape[1]
    state = np.empty(slots + 1)
    for group_start in range(0, len(schedule), group_size):
        group = range(group_start, min(group_start + group_size, len(schedule)))
        group_mw = rating_mw[group.start : group.stop].sum()
        power_mw = np.zeros(slots)
        reserve_mw = np.zeros(slots)
        for row in group:
            device = row_of(model, row)
            power = np.zeros(slots)
            reserve = np.zeros(slots)
            price = margins.price.copy()
            reserve_price = margins.reserve_price.copy()
            seen = Margins(
                price,
                reserve_price,
                margins.price_per_mw,
                margins.price_per_reserve_mw,
                margins.reserve_fall_per_mw,
            )
            for _ in range(SWAPS_PER_TURN):
                early, late, amount = _best_swap(
                    device, schedule[row], state, seen, group_mw, least_gain
                )
                if amount == 0:
                    break
                _swap(device, schedule[row], state, early, late, amount, power, reserve)
                _renew(margins, group_mw * power, group_mw * reserve, price, reserve_price)
                swaps += 1
            power_mw += rating_mw[row] * power
            reserve_mw += rating_mw[row] * reserve
        _renew(margins, power_mw, reserve_mw, margins.price, margins.reserve_price)
    return swaps


@njit(cache=True, nogil=True)
def _renew(
    margins: Margins, power_mw: Floats, reserve_mw: Floats, price: Floats, reserve_price: Floats
) -> None:
    """Write into `price` and `reserve_price` what the prices become with so many more MW."""
    for slot in range(len(price)):
        cross = margins.price_per_reserve_mw[slot]
        price[slot] = (
            margins.price[slot]
            + margins.price_per_mw[slot] * power_mw[slot]
            + cross * reserve_mw[slot]
        )
        reserve_price[slot] = (
            margins.reserve_price[slot]
            - cross * power_mw[slot]
            - margins.reserve_fall_per_mw[slot] * reserve_mw[slot]
        )


@njit(cache=True, nogil=True)
def _best_swap(
    device: Row,
    schedule: Floats,
    state: Floats,
    margins: Margins,
    moved_mw: float,
    least_gain: float,
) -> tuple[int, int, float]:
    """The swap that saves most: two slots, and the schedule that moves to the earlier of them.

    Slopes are one-sided, along the swap itself, and a swap stops at the first threshold that it
    meets. Fills `state` with the state before each slot.
    """
    first = device.first_slot
    end = device.end_slot
    state[first] = device.initial
    for slot in range(first, end):
        state[slot + 1] = state[slot] + schedule[slot]
    best = (0, 0, 0.0)
    best_saving = 0.0
    for sign in (1.0, -1.0):
        effects = _effects(device, schedule, state, margins, sign)
        for early in range(first, end - 1):
            room = effects[early, EARLY, ROOM]
            slope = effects[early, EARLY, SLOPE]
            bend = effects[early, EARLY, BEND]
            for late in range(early + 1, end):
                room = min(room, effects[late, BETWEEN, ROOM])
                if room <= ON_EDGE:
                    break
                slope += effects[late, BETWEEN, SLOPE]
                gain = -slope - effects[late, LATE, SLOPE]
                amount = min(room, effects[late, LATE, ROOM])
                if gain > least_gain and amount > ON_EDGE and gain * amount > best_saving:
                    curvature = moved_mw * (bend + effects[late, LATE, BEND])
                    if curvature * amount > gain:
                        amount = gain / curvature
                    saving = amount * (gain - 0.5 * curvature * amount)
                    if saving > best_saving:
                        best = (early, late, sign * amount)
                        best_saving = saving
                bend += effects[late, BETWEEN, BEND]
    return best


@njit(cache=True, nogil=True)
def _effects(device: Row, schedule: Floats, state: Floats, margins: Margins, sign: float) -> Floats:
    """What each slot adds to a swap, as slots × roles × (ROOM, SLOPE, BEND).

    The roles are the swap's EARLY slot, a slot BETWEEN, before which the state moves, and its LATE.
    BEND is the second derivative of the market's cost.
    """
    effects = np.empty((len(schedule), 3, 3))
    price = margins.price
    reserve_price = margins.reserve_price
    own = margins.price_per_mw
    cross = margins.price_per_reserve_mw
    reserve = margins.reserve_fall_per_mw
    top = device.high
    discomfort = device.discomfort
    for slot in range(device.first_slot, device.end_slot):
        under = _threshold(device, slot) - state[slot]
        state_room = top - state[slot] if sign > 0 else state[slot]
        if sign * under > ON_EDGE:
            state_room = min(state_room, sign * under)
        short = 1.0 if under > sign * ON_EDGE else 0.0
        freed = short * device.discharge_limit
        up = 1.0 - schedule[slot]
        down = schedule[slot] + device.discharge_limit
        net_price = sign * (price[slot] - reserve_price[slot])
        lost = 1.0 - freed
        effects[slot, EARLY, ROOM] = up if sign > 0 else down
        effects[slot, LATE, ROOM] = down if sign > 0 else up
        effects[slot, BETWEEN, ROOM] = state_room
        effects[slot, EARLY, SLOPE] = net_price
        effects[slot, LATE, SLOPE] = -net_price
        effects[slot, BETWEEN, SLOPE] = -sign * (short * discomfort + freed * reserve_price[slot])
        effects[slot, EARLY, BEND] = own[slot] + 2 * cross[slot] + reserve[slot]
        effects[slot, BETWEEN, BEND] = freed * freed * reserve[slot]
        effects[slot, LATE, BEND] = own[slot] + 2 * cross[slot] * lost + reserve[slot] * lost * lost
    return effects


@njit(cache=True, nogil=True)
def _swap(
    device: Row,
    schedule: Floats,
    state: Floats,
    early: int,
    late: int,
    amount: float,
    power: Floats,
    reserve: Floats,
) -> None:
    """Make a swap, and add what it changes to `power` and `reserve`."""
    for changed in (schedule, power, reserve):
        changed[early] += amount
        changed[late] -= amount
    for slot in range(early + 1, late + 1):
        under = _threshold(device, slot) - state[slot]
        relief = max(0.0, under) - max(0.0, under - amount)
        reserve[slot] += device.discharge_limit * relief


@njit(cache=True, nogil=True, inline="always")
def _threshold(device: Row, slot: int) -> float:
    """Below this state before the slot, a battery has less reserve and an EV has discomfort."""
    return 1.0 if device.discharge_limit else device.end_low - (device.end_slot - 1 - slot)
