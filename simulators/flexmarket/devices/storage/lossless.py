"""Exact classes for EVs and batteries without losses, and their best responses.

With the state counted in slots at full power, a device whose numbers are whole has a best response
that is on or off in each slot. Any other device is an exact mix of two or three such. So a fleet of
millions is a few hundred weighted classes, and a round's work does not grow with the devices.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from flexmarket.arrays import Floats, Index, Ints
from flexmarket.devices.storage.kind import StorageKind
from flexmarket.devices.storage.lattice import number_corners, simplices, snap, split_by
from flexmarket.devices.storage.model import at
from flexmarket.devices.tasks import Classes, Tasks
from flexmarket.protocol.quantities import KW_PER_MW, Prices, Totals

_ONE_EACH = np.ones(1)


def charging_classes(tasks: Tasks) -> Classes:
    """Each stay as a mix of two with the same slots, whose needs are the next whole numbers."""
    first, end, need = tasks["first_slot"], tasks["end_slot"], tasks["end_low"]
    cell_of_row, shares = _charging_cells(first, end, need, tasks["rating_kw"])
    cells = split_by(cell_of_row, discomfort := tasks["discomfort"])
    whole, length = np.floor(need[cells, None]), (end[cells] - first[cells])[:, None]
    needs = np.minimum(whole + np.arange(2), length)
    shared = (np.repeat(each[cells, None], 2, axis=1) for each in (first, end, discomfort))
    corners, (first, end, discomfort, needs) = number_corners(cell_of_row, *shared, needs)
    stays = {"first_slot": first, "end_slot": end, "discomfort": discomfort}
    classes = StorageKind.per_kw(tasks, **stays, high=needs, end_low=needs, end_high=needs)
    return Classes(classes, corners, shares, _charging_totals)


@njit(cache=True, nogil=True)
def _charging_cells(first: Ints, end: Ints, need: Floats, rating_kw: Floats) -> tuple[Ints, Floats]:
    """A key that stays with the same two classes share, and each stay's kW in those classes."""
    keys, shares, base = np.empty(len(need), np.int64), np.empty((len(need), 2)), end.max() + 1
    for row in range(len(need)):
        whole, size = np.floor(need[row]), at(rating_kw, row)
        keys[row] = (first[row] * base + end[row]) * base + int(whole)
        shares[row, 1] = upper = (need[row] - whole) * size
        shares[row, 0] = size - upper
    return keys, shares


def charging_schedules(classes: Tasks, prices: Prices) -> Floats:
    """The best response of each class of EVs."""
    power = np.zeros((len(classes), classes.window.slots))
    _charge(classes, prices, _ONE_EACH, power)
    return power


def _charging_totals(classes: Tasks, rating_kw: Floats, prices: Prices) -> Totals:
    power_kw = np.zeros((1, classes.window.slots))
    discomfort = _charge(classes, prices, rating_kw, power_kw) * classes.window.slot_hours
    power_mw = power_kw[0] / KW_PER_MW
    return Totals(power_mw, power_mw, discomfort / KW_PER_MW)


def _charge(classes: Tasks, prices: Prices, rating: Floats, power: Floats) -> float:
    net_price, columns = prices.price - prices.reserve_price, classes.columns
    stays = columns["first_slot"], columns["end_slot"], columns["end_low"], columns["discomfort"]
    return _cheapest_slots(*stays, rating, net_price, net_price.argsort(kind="stable"), power)


@njit(cache=True, nogil=True)
def _cheapest_slots(
    first_slot: Ints,
    end_slot: Ints,
    needs: Floats,
    discomforts: Floats,
    rating: Floats,
    net_price: Floats,
    cheap_first: Ints,
    power: Floats,
) -> float:
    """Adds each row's schedule to its row of `power`, or all to one. Returns their discomfort.

    With a whole need, discomfort arises just in an unbroken run of charging up to the end. So the
    best schedule is some such run, a pause, and the cheapest slots before that pause.
    """
    slots, total_cost, known, ranked = len(net_price), 0.0, 0, 0
    stay, rank = np.empty(slots + 1, np.int64), np.empty(slots, np.int64)
    for position in range(slots):
        rank[cheap_first[position]] = position
    for row in range(len(first_slot)):
        first, end, need = first_slot[row], end_slot[row], int(needs[row])
        if row and (first != first_slot[row - 1] or end != end_slot[row - 1]):
            known = ranked = 0
        # The stay's slots, cheapest first, as far as needed. Rows with one stay share the list.
        while known <= need and ranked < slots:
            stay[Index(known)] = slot = cheap_first[Index(ranked)]
            known += int(Index(slot - first) < Index(end - first))
            ranked += 1
        run, pause, discomfort = need * (need == end - first), end, discomforts[row]
        if discomfort and 0 < need < end - first and rank[end - 1] <= rank[stay[need - 1]]:
            # Each slot more in the run ends the rest one slot earlier, and spares it one slot.
            least, added_cost, dearest = 0.0, 0.0, need
            for longer in range(1, need + 1):
                spared = end - longer - 1
                while stay[dearest] > spared:
                    dearest -= 1
                if rank[spared] > rank[stay[dearest]]:
                    spared, dearest = stay[dearest], dearest - 1
                added_cost += net_price[end - longer] + discomfort - net_price[spared]
                if added_cost < least:
                    run, least = longer, added_cost
            pause = end - run - 1
        own, size, left, position = Index(min(row, len(power) - 1)), at(rating, row), need - run, 0
        for slot in range(end - run, end):
            power[own, Index(slot)] += size
        while left:
            slot = stay[Index(position)]
            power[own, Index(slot)] += size * (slot < pause)
            left, position = left - (slot < pause), position + 1
        total_cost += size * discomfort * run
    return total_cost


def battery_classes(tasks: Tasks) -> Classes:
    """Each battery as a mix of a few whose capacity, first state and last state are whole."""
    slots, start = tasks.window.slots, tasks["initial"]
    returns = np.array_equal(start, tasks["end_low"])
    states = _states_in_reach(tasks["high"], start, tasks["end_low"], slots)[: 3 - returns]
    corners, shares, (high, end, *first) = simplices(states, tasks["rating_kw"])
    start = first[0] if first else end
    limits = {"high": high, "end_low": end, "end_high": end, "discharge_limit": np.ones(1)}
    classes = StorageKind.per_kw(tasks, initial=start, **limits)
    return Classes(classes, corners, shares, _trading_totals)


@njit(cache=True, nogil=True)
def _states_in_reach(capacity: Floats, start: Floats, wanted: Floats, slots: int) -> Floats:
    """Capacity, last state and first state. On a tie the capacity leads, so no corner is above it.

    States that the window cannot reach are cut off. They would only make the classes many.
    """
    states, reach = np.empty((3, len(start))), slots // 2 + 2
    for row, first in enumerate(start):
        last = min(max(at(wanted, row), first - slots), first + slots)
        below = max(np.floor(min(first, last)) - reach, 0.0)
        high = min(at(capacity, row), np.ceil(max(first, last)) + reach)
        states[0, row], states[1, row], states[2, row] = high - below, last - below, first - below
    return snap(states.ravel()).reshape(states.shape)


def trading_schedules(classes: Tasks, prices: Prices) -> Floats:
    """The best response of each class of batteries."""
    power = np.zeros((len(classes), classes.window.slots))
    _trade(classes, prices, _ONE_EACH, power)
    return power


def _trading_totals(classes: Tasks, rating_kw: Floats, prices: Prices) -> Totals:
    power_kw = np.zeros((1, classes.window.slots))
    reserve_kw = _trade(classes, prices, rating_kw, power_kw)
    return Totals(power_kw[0] / KW_PER_MW, reserve_kw / KW_PER_MW)


def _trade(classes: Tasks, prices: Prices, rating: Floats, power: Floats) -> Floats:
    columns, net_price = classes.columns, prices.price - prices.reserve_price
    income = net_price if prices.export_discount is None else net_price - prices.export_discount
    states = columns["high"], columns["end_low"], columns["initial"]
    return _cheapest_trips(*states, rating, net_price, income, prices.reserve_price, power)


@njit(cache=True, nogil=True, fastmath={"nnan", "nsz"})
def _cheapest_trips(
    highs: Floats,
    ends: Floats,
    starts: Floats,
    rating: Floats,
    net_price: Floats,
    net_income: Floats,
    reserve_price: Floats,
    power: Floats,
) -> Floats:
    """Adds each row's schedule to its row of `power`, or all to one. Returns their reserve.

    It is a dynamic program over whole states, backwards from the last. Rows that differ only in
    their first state share it.
    """
    slots, reserve, width = len(net_price), np.zeros(len(net_price)), int(highs.max()) + 3
    # State n is at index n + 1, between two walls.
    to_go, one = np.full((slots + 1) * width, np.inf), Index(1)
    for row in range(len(starts)):
        top, end = int(highs[row]), int(ends[row])
        if row == 0 or top != highs[row - 1] or end != ends[row - 1]:
            to_go[slots * width :] = np.inf
            to_go[slots * width + end + 1] = 0.0
            for slot in range(slots - 1, -1, -1):
                now, price, income = Index(slot * width + 1), net_price[slot], net_income[slot]
                for state in range(Index(top + 1)):
                    later = now + Index(width) + state
                    to_go[now + state] = min(
                        to_go[later], to_go[later + one] + price, to_go[later - one] - income
                    )
                to_go[now] += reserve_price[slot]
                to_go[now + Index(top + 1)] = np.inf
        own, size, level = min(row, len(power) - 1), at(rating, row), int(starts[row])
        for slot in range(slots):
            later = Index((slot + 1) * width + level + 1)
            idle, up = to_go[later], to_go[later + one] + net_price[slot]
            step = -1 if to_go[later - one] - net_income[slot] < min(idle, up) else int(up < idle)
            power[own, slot] += size * step
            reserve[slot] += size * (step + (level > 0))
            level += step
    return reserve
