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
from flexmarket.devices.tasks import Classes, Constraints
from flexmarket.protocol.quantities import KW_PER_MW, Prices, Totals

_ONE_EACH = np.ones(1)


def charging_classes(tasks: Constraints) -> Classes:
    """Each stay as a mix of two with the same slots, whose needs are the next whole numbers."""
    first = tasks["first_slot"]
    end = tasks["end_slot"]
    need = tasks["end_low"]
    cell_of_row, shares = _charging_cells(first, end, need, tasks["rating_kw"])
    discomfort = tasks["discomfort"]
    cells = split_by(cell_of_row, discomfort)
    whole = np.floor(need[cells, None])
    length = (end[cells] - first[cells])[:, None]
    needs = np.minimum(whole + np.arange(2), length)
    shared = (np.repeat(each[cells, None], 2, axis=1) for each in (first, end, discomfort))
    corners, (first, end, discomfort, needs) = number_corners(cell_of_row, *shared, needs)
    stays = {"first_slot": first, "end_slot": end, "discomfort": discomfort}
    classes = StorageKind.per_kw(tasks, **stays, high=needs, end_low=needs, end_high=needs)
    return Classes(classes, corners, shares, _charging_totals)


@njit(cache=True, nogil=True)
def _charging_cells(first: Ints, end: Ints, need: Floats, rating_kw: Floats) -> tuple[Ints, Floats]:
    """A key that stays with the same two classes share, and each stay's kW in those classes."""
    keys = np.empty(len(need), np.int64)
    shares = np.empty((len(need), 2))
    base = end.max() + 1
    for row in range(len(need)):
        whole = np.floor(need[row])
        size = at(rating_kw, row)
        keys[row] = (first[row] * base + end[row]) * base + int(whole)
        upper = (need[row] - whole) * size
        shares[row, 0] = size - upper
        shares[row, 1] = upper
    return keys, shares


def charging_schedules(classes: Constraints, prices: Prices) -> Floats:
    """The best response of each class of EVs."""
    power = np.zeros((len(classes), classes.window.slots))
    _charge(classes, prices, _ONE_EACH, power)
    return power


def _charging_totals(classes: Constraints, rating_kw: Floats, prices: Prices) -> Totals:
    power_kw = np.zeros((1, classes.window.slots))
    own_cost = _charge(classes, prices, rating_kw, power_kw) * classes.window.slot_hours
    power_mw = power_kw[0] / KW_PER_MW
    # All that an EV draws could be shed, so all of it is reserve.
    return Totals(power_mw, reserve_mw=power_mw, own_cost=own_cost / KW_PER_MW)


def _charge(classes: Constraints, prices: Prices, rating: Floats, power: Floats) -> float:
    net_price = prices.price - prices.reserve_price
    return _cheapest_slots(
        classes["first_slot"],
        classes["end_slot"],
        classes["end_low"],
        classes["discomfort"],
        rating,
        net_price,
        net_price.argsort(kind="stable"),
        power,
    )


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
    slots = len(net_price)
    total_cost = 0.0
    known = 0
    ranked = 0
    stay = np.empty(slots + 1, np.int64)
    rank = np.empty(slots, np.int64)
    for position in range(slots):
        rank[cheap_first[position]] = position
    for row in range(len(first_slot)):
        first = first_slot[row]
        end = end_slot[row]
        need = int(needs[row])
        if row and (first != first_slot[row - 1] or end != end_slot[row - 1]):
            known = ranked = 0
        # The stay's slots, cheapest first, as far as needed. Rows with one stay share the list.
        while known <= need and ranked < slots:
            slot = cheap_first[Index(ranked)]
            stay[Index(known)] = slot
            known += int(Index(slot - first) < Index(end - first))
            ranked += 1
        run = need * (need == end - first)
        pause = end
        discomfort = discomforts[row]
        if discomfort and 0 < need < end - first and rank[end - 1] <= rank[stay[need - 1]]:
            # Each slot more in the run ends the rest one slot earlier, and spares it one slot.
            least = 0.0
            added_cost = 0.0
            dearest = need
            for longer in range(1, need + 1):
                spared = end - longer - 1
                while stay[dearest] > spared:
                    dearest -= 1
                if rank[spared] > rank[stay[dearest]]:
                    spared = stay[dearest]
                    dearest -= 1
                added_cost += net_price[end - longer] + discomfort - net_price[spared]
                if added_cost < least:
                    run = longer
                    least = added_cost
            pause = end - run - 1
        own = Index(min(row, len(power) - 1))
        size = at(rating, row)
        left = need - run
        position = 0
        for slot in range(end - run, end):
            power[own, Index(slot)] += size
        while left:
            slot = stay[Index(position)]
            power[own, Index(slot)] += size * (slot < pause)
            left -= slot < pause
            position += 1
        total_cost += size * discomfort * run
    return total_cost


def battery_classes(tasks: Constraints) -> Classes:
    """Each battery as a mix of a few whose capacity, first state and last state are whole."""
    slots = tasks.window.slots
    start = tasks["initial"]
    states = _states_in_reach(tasks["high"], start, tasks["end_low"], slots)
    if np.array_equal(start, tasks["end_low"]):
        # Batteries that end where they start need no coordinate for their first state.
        corners, shares, (high, end) = simplices(states[:2], tasks["rating_kw"])
        start = end
    else:
        corners, shares, (high, end, start) = simplices(states, tasks["rating_kw"])
    limits = {"high": high, "end_low": end, "end_high": end, "discharge_limit": np.ones(1)}
    classes = StorageKind.per_kw(tasks, initial=start, **limits)
    return Classes(classes, corners, shares, _trading_totals)


@njit(cache=True, nogil=True)
def _states_in_reach(capacity: Floats, start: Floats, wanted: Floats, slots: int) -> Floats:
    """Capacity, last state and first state. On a tie the capacity leads, so no corner is above it.

    States that the window cannot reach are cut off. They would only make the classes many.
    """
    states = np.empty((3, len(start)))
    reach = slots // 2 + 2
    for row, first in enumerate(start):
        last = min(max(at(wanted, row), first - slots), first + slots)
        below = max(np.floor(min(first, last)) - reach, 0.0)
        high = min(at(capacity, row), np.ceil(max(first, last)) + reach)
        states[0, row] = high - below
        states[1, row] = last - below
        states[2, row] = first - below
    return snap(states.ravel()).reshape(states.shape)


def trading_schedules(classes: Constraints, prices: Prices) -> Floats:
    """The best response of each class of batteries."""
    power = np.zeros((len(classes), classes.window.slots))
    _trade(classes, prices, _ONE_EACH, power)
    return power


def _trading_totals(classes: Constraints, rating_kw: Floats, prices: Prices) -> Totals:
    power_kw = np.zeros((1, classes.window.slots))
    reserve_kw = _trade(classes, prices, rating_kw, power_kw)
    return Totals(power_kw[0] / KW_PER_MW, reserve_kw / KW_PER_MW)


def _trade(classes: Constraints, prices: Prices, rating: Floats, power: Floats) -> Floats:
    net_price = prices.price - prices.reserve_price
    income = net_price if prices.export_discount is None else net_price - prices.export_discount
    return _cheapest_trips(
        classes["high"],
        classes["end_low"],
        classes["initial"],
        rating,
        net_price,
        income,
        prices.reserve_price,
        power,
    )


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
    slots = len(net_price)
    reserve = np.zeros(len(net_price))
    width = int(highs.max()) + 3
    # State n is at index n + 1, between two walls.
    to_go = np.full((slots + 1) * width, np.inf)
    one = Index(1)
    for row in range(len(starts)):
        top = int(highs[row])
        end = int(ends[row])
        if row == 0 or top != highs[row - 1] or end != ends[row - 1]:
            to_go[slots * width :] = np.inf
            to_go[slots * width + end + 1] = 0.0
            for slot in range(slots - 1, -1, -1):
                now = Index(slot * width + 1)
                price = net_price[slot]
                income = net_income[slot]
                for state in range(Index(top + 1)):
                    later = now + Index(width) + state
                    to_go[now + state] = min(
                        to_go[later], to_go[later + one] + price, to_go[later - one] - income
                    )
                to_go[now] += reserve_price[slot]
                to_go[now + Index(top + 1)] = np.inf
        own = min(row, len(power) - 1)
        size = at(rating, row)
        level = int(starts[row])
        for slot in range(slots):
            later = Index((slot + 1) * width + level + 1)
            idle = to_go[later]
            up = to_go[later + one] + net_price[slot]
            step = -1 if to_go[later - one] - net_income[slot] < min(idle, up) else int(up < idle)
            power[own, slot] += size * step
            reserve[slot] += size * (step + (level > 0))
            level += step
    return reserve
