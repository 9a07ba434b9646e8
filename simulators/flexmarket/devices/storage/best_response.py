"""The schedule with the least bill at given prices, for each row of a storage model.

The method is exact dynamic programming, in the symbols of `model.py`. Let y = a·x_(t−1) + e_t be
the state after an idle slot, and q = p − ρ the net price. A unit of state costs b = q/g to buy and
earns s = (q − wear)/k when it is sold. The least power that keeps x_t ≥ low is u_min(y).

1. Forwards, find the range of states that each slot can reach within the bounds. A bound outside
   the reach gives way, and the range is then a single state.
2. Backwards, carry W_t(x), the least cost of ending slot t in state x and going on from there:

       F(y) = min over c, d of [b·g·c − s·k·d + W_t(y + g·c − k·d)],
       W_(t−1)(x) = F(y) + ρ·u_min(y) + discomfort(x) + θ·(x − set point)².

   W is convex, so its derivative W' is a rising polyline. To get F', move the part below −b left
   by g and the part above −s right by k·D, and fill the gaps with level stretches. Leakage then
   scales the line, θ tilts it, reserve and discomfort add steps, and the slot's range clips it.
3. Forwards, charge up to the state where W_t' = −b, or discharge down to where W_t' = −s.

Going backwards, leakage widens the line and clipping drops its ends, so nothing underflows. A slot
takes time in proportion to the number of slots at full power that its range of states spans.

The cap u_min ≤ 1 is not convex, and step 2 leaves it out. It binds only where `low` gives way. All
feasible schedules then have the same y, so the cap changes their bills by the same amount.

Where s > b, wasting energy would pay and the slot's cost is not convex. Unless the slot has a
direction, its convex hull is used: b = s = (q + D·(q − wear))/(g + k·D).
"""

from __future__ import annotations

import numpy as np
from numba import njit
from numpy.typing import NDArray

from flexmarket.arrays import Floats, Index
from flexmarket.devices.storage.model import Row, StorageModel, at, power_for, row_of

Directions = NDArray[np.int8]
"""For each row and slot: 0 is free, +1 does not discharge, +2 charges at `min_power` or more, and
−1 and −2 do not charge. An array of shape (0, 0) leaves every slot free."""

# Ties are broken by a fee on power. It is this share of the largest price, and rises with time.
_TIE_FEE = 1e-11
# A smaller retention counts as 0 in step 2, where dividing by it would magnify rounding errors.
_LEAST_RETENTION = 1e-8
_ROUNDING_POWER = 1e-12
# In a slot, the polyline gains at most eight vertices at its head and two at its tail.
_HEAD_ROOM = 8
_TAIL_ROOM = 2
# These are the columns of the table that the three steps share, which has a line for each slot.
_GAIN, _INFLOW, _LEAST, _MOST, _LOW, _HIGH, _CHARGE_TO, _DISCHARGE_TO = range(8)

# The inner functions allocate nothing, so they can do without reference counts.
_inner = njit(cache=True, nogil=True, error_model="numpy", forceinline=True, _nrt=False)
_ONE = Index(1)
_TWO = Index(2)


@njit(cache=True, nogil=True)
def best_power(
    model: StorageModel, price: Floats, reserve_price: Floats, direction: Directions
) -> Floats:
    """The per-unit power with the least bill, as rows × slots. It is 0 outside a row's slots.

    Among equal bills, a device idles if it can, and otherwise acts early. Where the convex hull is
    used, the result is the legal power that changes the state as much as the hull's solution does.
    """
    rows = len(model.first_slot)
    slots = len(price)
    if len(reserve_price) != slots or (direction.size and direction.shape != (rows, slots)):
        raise ValueError("Give a reserve price for each slot, and directions as rows × slots.")
    power = np.zeros((rows, slots))
    if power.size == 0:
        return power
    if model.first_slot.min() < 0 or model.end_slot.max() > slots:
        raise ValueError("Every slot of a storage model needs a price.")
    largest = np.abs(price).max() + reserve_price.max()
    fee = _TIE_FEE * (largest if largest > 0 else 1.0) * (1 + np.arange(slots) / slots)
    table = np.empty((slots, 8))
    free = np.zeros(slots, np.int8)
    state, slope = np.empty((2, (_HEAD_ROOM + _TAIL_ROOM) * slots + 2))
    for index in range(rows):
        row = row_of(model, index)
        if row.first_slot < row.end_slot:
            allowed = direction[index] if direction.size else free
            _find_ranges(row, model.gain_profile, model.inflow_profile, allowed, table)
            _find_targets(
                row, price, reserve_price, model.export_discount, fee, table, state, slope
            )
            _follow_targets(row, table, power[index])
    return power


@njit(cache=True, nogil=True)
def relaxed(
    model: StorageModel, power: Floats, price: Floats, reserve_price: Floats
) -> tuple[Floats, Floats]:
    """The convex hull's net power for the same states, and each row's whole cost of wear.

    Where wasting energy pays, the hull charges and discharges in turn at full power. For a result
    of `best_power` without directions, no legal schedule has a lower bill than this one.
    """
    net_power = power.copy()
    wear = np.zeros(len(power))
    for index in range(len(power)):
        row = row_of(model, index)
        drain = row.discharge_drain
        limit = row.discharge_limit
        for slot in range(row.first_slot, row.end_slot):
            gain = row.charge_gain * at(model.gain_profile, slot)
            drawn = power[index, slot]
            discharge = max(-drawn, 0.0)
            discount = at(model.export_discount, slot)
            net_price = price[slot] - reserve_price[slot]
            if limit > 0 and _waste_pays(row, gain, net_price, row.wear_cost + discount):
                # It charges for the share `charge` of the slot, and discharges for the rest. The
                # state has to change as before: gain·charge − drain·limit·(1 − charge) = change.
                change = drawn * (gain if drawn > 0 else drain)
                charge = (change + drain * limit) / (gain + drain * limit)
                discharge = (1 - charge) * limit
                net_power[index, slot] = charge - discharge
                # The bill has the discount on the net export only.
                wear[index] += discount * min(charge, discharge)
            wear[index] += row.wear_cost * discharge
    return net_power, wear


@_inner
def _waste_pays(row: Row, gain: float, net_price: float, wear: float) -> bool:
    return (net_price - wear) * gain > net_price * row.discharge_drain


@_inner
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@_inner
def _find_ranges(
    row: Row, gain_profile: Floats, inflow_profile: Floats, direction: Directions, table: Floats
) -> None:
    """Step 1: each slot's gain and inflow, and its ranges of power and of state."""
    lowest = highest = row.initial
    low = row.low
    high = row.high
    for slot in range(Index(row.first_slot), Index(row.end_slot)):
        gain = row.charge_gain * at(gain_profile, np.int64(slot))
        inflow = row.inflow + row.inflow_scale * at(inflow_profile, np.int64(slot))
        least = -row.discharge_limit
        most = 0.0 if direction[slot] < 0 else 1.0
        if direction[slot] > 0:
            least = row.min_power if direction[slot] == 2 else 0.0
        if slot + _ONE == Index(row.end_slot):
            low = _clip(low, row.end_low, row.end_high)
            high = _clip(high, row.end_low, row.end_high)
        fall = least * (gain if least > 0 else row.discharge_drain)
        bottom = row.retention * lowest + (inflow + fall)
        top = row.retention * highest + (inflow + most * gain)
        lowest = _clip(low, bottom, top)
        highest = _clip(high, bottom, top)
        table[slot, _GAIN] = gain
        table[slot, _INFLOW] = inflow
        table[slot, _LEAST] = least
        table[slot, _MOST] = most
        table[slot, _LOW] = lowest
        table[slot, _HIGH] = highest
        if (top <= low or bottom >= high) and bottom < top and row.retention > 0:
            _narrow_before(row, table, np.int64(slot), _HIGH if top <= low else _LOW)


@_inner
def _narrow_before(row: Row, table: Floats, slot: int, edge: int) -> None:
    """A slot ends at one edge of its reach, so the slots before it do too, back to a bound.

    Step 2 finds the same, but not after leakage has shrunk a slot's effect to a rounding error.
    """
    for earlier in range(slot - 1, row.first_slot - 1, -1):
        settled = table[earlier, _LOW] == table[earlier, _HIGH]
        state = table[earlier, edge]
        table[earlier, _LOW] = state
        table[earlier, _HIGH] = state
        if settled or state == (row.high if edge == _HIGH else row.low):
            return


@_inner
def _find_targets(
    row: Row,
    price: Floats,
    reserve_price: Floats,
    export_discount: Floats,
    fee: Floats,
    table: Floats,
    state: Floats,
    slope: Floats,
) -> None:
    """Step 2: the states to charge up to and to discharge down to, in each slot.

    W' has the vertices (state[i], slope[i]) for head ≤ i ≤ tail, and is vertical beyond them.
    """
    retention = row.retention
    drain = row.discharge_drain
    limit = row.discharge_limit
    widen = 1 / retention
    per_drain = 1 / drain
    tilt = 2 * row.comfort_cost
    setpoint = row.setpoint if tilt > 0 else 0.0
    last = row.end_slot - 1
    start = Index(_HEAD_ROOM * len(price))
    head = start
    tail = start
    for count in range(row.end_slot - row.first_slot):
        slot = Index(last - count)
        if count == 0 or retention < _LEAST_RETENTION:
            head = start
            tail = start + _ONE
            state[head] = table[slot, _LOW]
            state[tail] = table[slot, _HIGH]
            slope[head] = tilt * (state[head] - setpoint)
            slope[tail] = tilt * (state[tail] - setpoint)

        gain = table[slot, _GAIN]
        least = table[slot, _LEAST]
        most = table[slot, _MOST]
        net_price = price[slot] - reserve_price[slot]
        forced = max(least, 0.0)
        per_gain = 1 / gain
        buying = (net_price + fee[slot]) * per_gain
        wear = row.wear_cost + at(export_discount, np.int64(slot))
        selling = (net_price - wear - fee[slot]) * per_drain
        hull = least < 0 < most and _waste_pays(row, gain, net_price, wear)
        if hull:
            buying = (net_price + limit * (net_price - wear)) / (gain + drain * limit)
            selling = buying
        charge_to = -np.inf
        discharge_to = np.inf
        if most > 0:
            charge_to = _lower_head(slope, state, head, tail, -buying, gain * (most - forced))
            head -= _TWO
        if least < 0:
            discharge_to = _raise_tail(slope, state, head, tail, -selling, drain * limit)
            tail += _TWO
        if hull:
            # Any state between the two is as good. The swap tells step 3 to choose one.
            charge_to, discharge_to = discharge_to, charge_to
        table[slot, _CHARGE_TO] = charge_to
        table[slot, _DISCHARGE_TO] = discharge_to
        if slot == Index(row.first_slot) or retention < _LEAST_RETENTION:
            continue

        inflow = table[slot, _INFLOW]
        shift = inflow + gain * forced
        if retention != 1 or shift != 0 or tilt != 0:
            vertex = head
            while vertex <= tail:
                before = (state[vertex] - shift) * widen
                state[vertex] = before
                slope[vertex] = retention * slope[vertex] + tilt * (before - setpoint)
                vertex += _ONE
        head, tail = _trim(
            state, slope, head, tail, table[slot - _ONE, _LOW], table[slot - _ONE, _HIGH]
        )

        # u_min falls by 1/g for each unit of y below low, and by 1/k up to low + k·D.
        worth = retention * reserve_price[slot]
        step = per_gain
        if limit > 0:
            full = (row.low + drain * limit - inflow) * widen
            head = _add_step(state, slope, head, tail, full, worth * per_drain)
            step -= per_drain
        head = _add_step(state, slope, head, tail, (row.low - inflow) * widen, worth * step)
        head = _add_step(state, slope, head, tail, row.end_low - gain * count, row.discomfort)


@_inner
def _follow_targets(row: Row, table: Floats, power: Floats) -> None:
    """Step 3: move towards each slot's target as far as the power allows."""
    state = row.initial
    drain = row.discharge_drain
    for slot in range(Index(row.first_slot), Index(row.end_slot)):
        gain = table[slot, _GAIN]
        least = table[slot, _LEAST]
        most = table[slot, _MOST]
        fall = least * (gain if least > 0 else drain)
        rise = most * gain
        idle = row.retention * state + table[slot, _INFLOW]
        up = table[slot, _CHARGE_TO] - idle
        down = table[slot, _DISCHARGE_TO] - idle
        change = _clip(_clip(0.0, up, down), fall, rise)
        if up > down:
            # The nearer to full power, the more of the hull's gain is real.
            up = _clip(up, fall, rise)
            down = _clip(down, fall, rise)
            change = up if max(up / rise, up / fall) >= max(down / rise, down / fall) else down
        state = idle + change
        drawn = power_for(change, gain, drain)
        power[slot] = _clip(drawn if abs(drawn) > _ROUNDING_POWER else 0.0, least, most)


@_inner
def _between(along: Floats, across: Floats, one: Index, other: Index, where: float) -> float:
    """The value of `across` where `along` equals `where`, on the line through two vertices."""
    share = (where - along[one]) / (along[other] - along[one])
    return across[one] + share * (across[other] - across[one])


@_inner
def _lower_head(
    along: Floats, across: Floats, head: Index, tail: Index, where: float, by: float
) -> float:
    """Cut the line where `along` reaches `where`, and lower `across` before the cut.

    The line then starts two vertices earlier. Returns the value of `across` at the cut.
    """
    vertex = head
    while vertex <= tail and along[vertex] < where:
        along[vertex - _TWO] = along[vertex]
        across[vertex - _TWO] = across[vertex] - by
        vertex += _ONE
    if head < vertex <= tail:
        cut = _between(along, across, vertex, vertex - _ONE, where)
    else:
        cut = across[min(vertex, tail)]
    along[vertex - _TWO] = where
    across[vertex - _TWO] = cut - by
    along[vertex - _ONE] = where
    across[vertex - _ONE] = cut
    return cut


@_inner
def _raise_tail(
    along: Floats, across: Floats, head: Index, tail: Index, where: float, by: float
) -> float:
    """The mirror image of `_lower_head`. The line then ends two vertices later."""
    vertex = tail
    while vertex >= head and along[vertex] > where:
        along[vertex + _TWO] = along[vertex]
        across[vertex + _TWO] = across[vertex] + by
        vertex -= _ONE
    if head <= vertex < tail:
        cut = _between(along, across, vertex, vertex + _ONE, where)
    else:
        cut = across[max(vertex, head)]
    along[vertex + _ONE] = where
    across[vertex + _ONE] = cut
    along[vertex + _TWO] = where
    across[vertex + _TWO] = cut + by
    return cut


@_inner
def _add_step(
    state: Floats, slope: Floats, head: Index, tail: Index, below: float, by: float
) -> Index:
    """Lower the slope of all states under `below`. Returns the new head."""
    below = min(below, state[tail])
    if by <= 0 or below <= state[head]:
        return head
    _lower_head(state, slope, head, tail, below, by)
    return head - _TWO


@_inner
def _trim(
    state: Floats, slope: Floats, head: Index, tail: Index, low: float, high: float
) -> tuple[Index, Index]:
    """Clip the line to the states from `low` to `high`. Returns the new head and tail."""
    while head < tail and state[head + _ONE] <= low:
        head += _ONE
    if head < tail and state[head] < low:
        slope[head] = _between(state, slope, head + _ONE, head, low)
    state[head] = max(state[head], low)
    while head < tail and state[tail - _ONE] >= high:
        tail -= _ONE
    if head < tail and state[tail] > high:
        slope[tail] = _between(state, slope, tail - _ONE, tail, high)
    state[tail] = min(state[tail], high)
    return head, tail
