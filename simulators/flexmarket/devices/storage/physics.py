"""The storage model, slot by slot: what a schedule leads to, and the schedules without prices."""

from __future__ import annotations

import numpy as np
from numba import njit

from flexmarket.arrays import Floats
from flexmarket.devices.storage.model import Row, StorageModel, at, power_for, row_of

# A state this near to a bound is rounding, and does not change the planned power.
ON_THE_BOUND = 1e-12
SLIGHTLY = 1e-9
# Even an imposed plan gives way by this much per-unit power.
SOLVER_NOISE = 1e-5

# Without counts of references to the model's arrays, a kernel is twice as fast.
_allocates_nothing = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)


def follow(
    model: StorageModel,
    rating_kw: Floats,
    planned_kw: Floats,
    reserve_call: float,
    is_imposed: bool,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Power and reserve in kW and the state, as rows × slots; and each row's cost.

    A row draws the nearest to its plan that keeps it within its bounds and able to finish. A call
    on the reserve comes on top, and may leave it unable to. So may a plan that `is_imposed`: it is
    only kept from emptying or filling the store beyond its bounds.
    """
    power_kw, reserve_kw, states = np.empty((3, *planned_kw.shape))
    costs = np.empty(len(planned_kw))
    _follow(
        model, rating_kw, planned_kw, reserve_call, is_imposed, power_kw, reserve_kw, states, costs
    )
    return power_kw, reserve_kw, states, costs


@_allocates_nothing
def _follow(
    model: StorageModel,
    rating_kw: Floats,
    planned_kw: Floats,
    reserve_call: float,
    is_imposed: bool,
    power_kw: Floats,
    reserve_kw: Floats,
    states: Floats,
    costs: Floats,
) -> None:
    is_constant = len(model.gain_profile) == 1 and model.gain_profile[0] == 1 and not reserve_call
    for row in range(len(planned_kw)):
        own = row_of(model, row)
        rating = at(rating_kw, row)
        slots = planned_kw[row], power_kw[row], reserve_kw[row], states[row]
        if is_constant and _is_plain(own):
            # With constants in their place, the compiler makes a loop that is twice as fast.
            plain = Row(
                first_slot=own.first_slot,
                end_slot=own.end_slot,
                initial=own.initial,
                low=own.low,
                high=own.high,
                end_low=own.end_low,
                end_high=own.end_high,
                retention=1.0,
                charge_gain=1.0,
                discharge_drain=1.0,
                discharge_limit=own.discharge_limit,
                inflow=0.0,
                inflow_scale=0.0,
                wear_cost=0.0,
                comfort_cost=0.0,
                setpoint=0.0,
                discomfort=own.discomfort,
                min_power=0.0,
            )
            costs[row] = _follow_row(model, plain, True, rating, 0.0, is_imposed, slots)
        else:
            costs[row] = _follow_row(model, own, False, rating, reserve_call, is_imposed, slots)


@njit(cache=True, nogil=True, error_model="numpy", inline="always")
def _follow_row(
    model: StorageModel,
    own: Row,
    is_plain: bool,
    rating: float,
    reserve_call: float,
    is_imposed: bool,
    by_slot: tuple[Floats, Floats, Floats, Floats],
) -> float:
    planned_kw, power_kw, reserve_kw, states = by_slot
    slots = len(planned_kw)
    state = own.initial
    cost = 0.0
    per_kw = 1 / rating
    first = min(own.first_slot, slots)
    end = min(own.end_slot, slots)
    is_steady = _is_steady(own)
    per_drain = 1 / own.discharge_drain
    for slot in range(first):
        power_kw[slot] = 0.0
        reserve_kw[slot] = 0.0
        states[slot] = state
    for slot in range(first, end):
        gain = 1.0
        drifted = state
        if not is_plain:
            gain = _gain(model, own, slot)
            drifted = _drifted(model, own, slot, state)
        later = own.end_slot - 1 - slot
        low = own.low
        high = own.high
        needed = own.end_low - gain * later
        if is_steady or later == 0:
            low = max(low, needed)
            high = min(high, own.end_high + later * own.discharge_limit * own.discharge_drain)

        power = min(max(planned_kw[slot] * per_kw, -own.discharge_limit), 1.0)
        after = drifted + power * (gain if power > 0 else own.discharge_drain)
        if not low - ON_THE_BOUND <= after <= high + ON_THE_BOUND:
            needs = _towards(min(max(after, low), high) - drifted, gain, own)
            if is_imposed and abs(needs - power) > SOLVER_NOISE:
                low = min(own.low, drifted)
                high = max(own.high, drifted)
                needs = _towards(min(max(after, low), high) - drifted, gain, own)
            power = needs
            after = drifted + power * (gain if power > 0 else own.discharge_drain)
        if 0 < power < own.min_power - SLIGHTLY:
            fits = power > SLIGHTLY and drifted + own.min_power * gain <= high + SLIGHTLY
            power = own.min_power * fits
            after = drifted + power * (gain if power > 0 else own.discharge_drain)
        lack = own.low - drifted
        least = min(lack / gain, 1.0) if lack > 0 else max(lack * per_drain, -own.discharge_limit)
        reserve = max(power - least, 0.0)
        if reserve_call:
            power -= reserve_call * reserve
            power *= not 0 < power < own.min_power - SLIGHTLY
            after = drifted + power * (gain if power > 0 else own.discharge_drain)

        if own.discomfort:
            cost += own.discomfort * max(needed - state, 0.0)
        if own.comfort_cost:
            cost += own.comfort_cost * (after - own.setpoint) ** 2
        cost += own.wear_cost * max(-power, 0.0)
        power_kw[slot] = rating * power
        reserve_kw[slot] = rating * reserve
        state = after
        states[slot] = state
    for slot in range(max(first, end), slots):
        power_kw[slot] = 0.0
        reserve_kw[slot] = 0.0
        states[slot] = state
    return rating * cost


@njit(cache=True, nogil=True)
def after_idle_slot(model: StorageModel) -> Floats:
    """Each row's state after a first slot without power."""
    states = np.empty(len(model.first_slot))
    _idle(model, states)
    return states


@_allocates_nothing
def _idle(model: StorageModel, states: Floats) -> None:
    for row in range(len(states)):
        own = row_of(model, row)
        states[row] = _drifted(model, own, 0, own.initial)


def baseline_power(model: StorageModel, slots: int, evenly: bool) -> Floats:
    """Per-unit power that holds the set point, or else makes for the last state.

    It gets there `evenly` over the slots that are left, or at once. It leaves the set point early
    only where it could not otherwise keep its bounds later.
    """
    power = np.zeros((len(model.first_slot), slots))
    floor = np.empty(slots)
    ceiling = np.empty(slots)
    _baseline(model, evenly, power, floor, ceiling)
    return power


@_allocates_nothing
def _baseline(
    model: StorageModel, evenly: bool, power: Floats, floor: Floats, ceiling: Floats
) -> None:
    slots = power.shape[1]
    for row in range(len(power)):
        own = row_of(model, row)
        state = own.initial
        holds = not np.isnan(own.setpoint)
        end = min(own.end_slot, slots)
        low = own.low
        high = own.high
        if own.end_slot <= slots:
            low = max(low, own.end_low)
            high = min(high, own.end_high)
        for slot in range(end - 1, own.first_slot - 1, -1):
            floor[slot] = low
            ceiling[slot] = high
            inflow = _drifted(model, own, slot, 0.0)
            widen = 1 / max(own.retention, 1e-8)
            low = (low - inflow - _gain(model, own, slot)) * widen
            high = (high - inflow + own.discharge_limit * own.discharge_drain) * widen
            low = min(max(low, own.low), own.high)
            high = min(max(high, own.low), own.high)
        for slot in range(own.first_slot, end):
            gain = _gain(model, own, slot)
            drifted = _drifted(model, own, slot, state)
            target = own.setpoint if holds else own.end_low
            parts = 1.0
            if evenly and not holds:
                parts = own.end_slot - slot
            if own.min_power and target > state:
                # So many equal slots that none is below the minimum power, or above the rating.
                need = (target - state) / gain
                parts = min(parts, np.floor(need / own.min_power + SLIGHTLY))
                parts = max(parts, np.ceil(need - SLIGHTLY), 1.0)
            target = min(max(state + (target - state) / parts, floor[slot]), ceiling[slot])
            drawn = _towards(target - drifted, gain, own)
            power[row, slot] = drawn
            state = drifted + drawn * (gain if drawn > 0 else own.discharge_drain)


@njit(cache=True, nogil=True, inline="always")
def _gain(model: StorageModel, own: Row, slot: int) -> float:
    return own.charge_gain * at(model.gain_profile, slot)


@njit(cache=True, nogil=True, inline="always")
def _drifted(model: StorageModel, own: Row, slot: int, state: float) -> float:
    """The state after a slot without power."""
    return own.retention * state + (own.inflow + own.inflow_scale * at(model.inflow_profile, slot))


@njit(cache=True, nogil=True, inline="always")
def _towards(change: float, gain: float, own: Row) -> float:
    return min(max(power_for(change, gain, own.discharge_drain), -own.discharge_limit), 1.0)


@njit(cache=True, nogil=True, inline="always")
def _is_steady(own: Row) -> bool:
    """Only power moves such a state, so it is known how far the end may be."""
    return own.retention == 1 and own.inflow == 0 and own.inflow_scale == 0


@njit(cache=True, nogil=True, inline="always")
def _is_plain(own: Row) -> bool:
    """Whether it has no losses, no minimum power, and no cost but discomfort."""
    is_lossless = _is_steady(own) and own.charge_gain == 1 and own.discharge_drain == 1
    return is_lossless and own.wear_cost == 0 and own.comfort_cost == 0 and own.min_power == 0
