"""The storage model, which most kinds of device share: a state that power raises or lowers.

Power is per unit of the device's rating. In slot t a device charges c or discharges d, never both,
and draws u = c − d. Its state after the slot is

    x_t = a·x_(t−1) + e_t + g_t·c_t − k·d_t,    0 ≤ c_t ≤ 1,  0 ≤ d_t ≤ D,  low ≤ x_t ≤ high.

After its last slot, the state lies between `end_low` and `end_high`. A bound that cannot be met
gives way to the nearest state that can be reached. The reserve that a device offers is u_t minus
the least power that keeps x_t ≥ low. Its own cost in a slot is

    wear·d_t + θ·(x_t − set point)² + ξ·max(0, end_low − g·n_t − x_(t−1)),

where n_t is the number of its slots after t. The last term is an EV's discomfort: the energy that
it would miss if this slot's charging were called as reserve. Costs are in the unit of a price, so a
device's bill is its rating in MW times the slot's hours times Σ (p_t·u_t − ρ_t·r_t + cost_t).

Reserve and discomfort follow equations (7), (9), (11) and (16) of Gong, De Paola, Angeli and
Strbac, "A game-theoretic approach for price-based coordination of flexible devices operating in
integrated energy-reserve markets". The rest is this project's own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit

from flexmarket.arrays import Floats, Ints

_ZERO = np.zeros(1)
_ONE = np.ones(1)
_NO_LIMIT = np.full(1, np.inf)


class StorageModel(NamedTuple):
    """A row for each device, or for each stay of one. An array of one value holds for every row.

    The state may have any unit. EVs and batteries count it in slots at full power, so that devices
    of one shape have one schedule, whatever their size.
    """

    first_slot: Ints
    """This one always has every row. Slots count from the window's start."""
    end_slot: Ints
    """The first slot after the row's last. It may lie beyond the slots that are simulated."""
    initial: Floats = _ZERO
    low: Floats = _ZERO
    high: Floats = _NO_LIMIT
    end_low: Floats = -_NO_LIMIT
    end_high: Floats = _NO_LIMIT
    retention: Floats = _ONE
    """a"""
    charge_gain: Floats = _ONE
    """g_t = charge_gain · gain_profile[t]"""
    discharge_drain: Floats = _ONE
    """k"""
    discharge_limit: Floats = _ZERO
    """D"""
    inflow: Floats = _ZERO
    """e_t = inflow + inflow_scale · inflow_profile[t]"""
    inflow_scale: Floats = _ZERO
    wear_cost: Floats = _ZERO
    comfort_cost: Floats = _ZERO
    """θ"""
    setpoint: Floats = np.full(1, np.nan)
    """Also the state that the device holds without flexibility; NaN if it has none."""
    discomfort: Floats = _ZERO
    """ξ"""
    min_power: Floats = _ZERO
    """The least per-unit power at which the device can charge, if it charges at all."""
    gain_profile: Floats = _ONE
    """This and the next two have a value for each slot, or one for all."""
    inflow_profile: Floats = _ZERO
    export_discount: Floats = _ZERO
    """How much less than the price a discharge earns behind a meter. It acts like more wear."""


class Row(NamedTuple):
    """One row of a `StorageModel`, as plain numbers."""

    first_slot: int
    end_slot: int
    initial: float
    low: float
    high: float
    end_low: float
    end_high: float
    retention: float
    charge_gain: float
    discharge_drain: float
    discharge_limit: float
    inflow: float
    inflow_scale: float
    wear_cost: float
    comfort_cost: float
    setpoint: float
    discomfort: float
    min_power: float


@njit(cache=True, nogil=True, inline="always")
def at(values: Floats, index: int) -> float:
    """The value of one row or slot, from an array that may hold one value for all."""
    return values[min(index, len(values) - 1)]


@njit(cache=True, nogil=True, inline="always")
def row_of(model: StorageModel, row: int) -> Row:
    """The numbers of one row."""
    return Row(
        model.first_slot[row],
        model.end_slot[min(row, len(model.end_slot) - 1)],
        at(model.initial, row),
        at(model.low, row),
        at(model.high, row),
        at(model.end_low, row),
        at(model.end_high, row),
        at(model.retention, row),
        at(model.charge_gain, row),
        at(model.discharge_drain, row),
        at(model.discharge_limit, row),
        at(model.inflow, row),
        at(model.inflow_scale, row),
        at(model.wear_cost, row),
        at(model.comfort_cost, row),
        at(model.setpoint, row),
        at(model.discomfort, row),
        at(model.min_power, row),
    )


@njit(cache=True, nogil=True, inline="always")
def power_for(change: float, gain: float, drain: float) -> float:
    """The per-unit power that moves the state by `change`."""
    return change / (gain if change > 0 else drain)
