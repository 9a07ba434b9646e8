"""The storage model as the constraints of a program, in the symbols of `model.py`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit

from flexmarket.arrays import Floats, Ints
from flexmarket.devices.program import Program
from flexmarket.devices.storage.model import StorageModel, at, row_of

# Per MWh. Beside even prices of 1, it leaves part slots to the energy that fits nowhere else.
PART_SLOT_COST = 1e3


class PartSlots(NamedTuple):
    """The most per-unit power in each row's first and last slot. Below 1, that is a part slot."""

    first_share: Floats
    last_share: Floats


class _Cells(NamedTuple):
    """A value for each slot of each row, in that order."""

    gain: Floats
    inflow: Floats
    """With what is left of the first state, in a row's first slot."""
    low: Floats
    high: Floats
    """These two have given way to what the device can reach on its own."""
    idle: Floats
    """The state if it never draws or feeds in."""


def add_storage(
    program: Program,
    model: StorageModel,
    rating_kw: Floats,
    slots: int,
    slot_hours: float,
    part_slots: PartSlots | None = None,
) -> None:
    """Add c, d and x for each slot of each row. x counts from the set point, if there is one."""
    all_slots = np.arange(slots)
    inside = (model.first_slot[:, None] <= all_slots) & (all_slots < model.end_slot[:, None])
    row, slot = np.nonzero(inside)
    cells = _Cells(*_cells(model, slots, len(row)))
    is_later = slot > model.first_slot[row]

    def own(values: Floats | Ints) -> Floats:
        return np.broadcast_to(values, len(inside))[row].astype(float, copy=False)

    rating = own(rating_kw)
    origin = own(np.nan_to_num(model.setpoint))
    retention = own(model.retention)
    share = np.ones(len(row))
    if part_slots is not None:
        share *= np.where(is_later, 1.0, own(part_slots.first_share))
        share *= np.where(slot + 1 == own(model.end_slot), own(part_slots.last_share), 1.0)
    is_whole_slot = share == 1
    cost = np.where(is_whole_slot, 0.0, PART_SLOT_COST * rating)
    charge = program.variables(row, 0.0, share, cost)
    program.power(row, slot, charge, rating)
    comfort = rating * own(model.comfort_cost)
    state = program.variables(row, cells.low - origin, cells.high - origin, 0.0, comfort)
    lowest = np.minimum(np.minimum(cells.low, own(model.low)), cells.idle)
    highest = np.maximum(np.maximum(cells.high, own(model.high)), cells.idle)
    program.give_way(state, lowest - origin, highest - origin, rating * slot_hours / cells.gain)

    constant = cells.inflow - origin + np.where(is_later, retention * origin, 0.0)
    balance = program.constraints(row, constant, constant)
    program.terms(balance, state, 1.0)
    program.terms(balance[is_later], state[is_later] - 1, -retention[is_later])
    program.terms(balance, charge, -cells.gain)

    limit = own(model.discharge_limit)
    drain = own(model.discharge_drain)
    feeding = np.flatnonzero((limit > 0) & is_whole_slot)
    wear = rating * own(model.wear_cost)
    discharge = program.variables(row[feeding], 0.0, limit[feeding], wear[feeding])
    program.power(row[feeding], slot[feeding], discharge, -rating[feeding])
    program.terms(balance[feeding], discharge, drain[feeding])
    ratio = (drain / cells.gain)[feeding]
    least = own(model.min_power)
    # Without losses or a minimum power, charging and discharging at once changes nothing.
    matters = (ratio != 1) | (least[feeding] > 0)
    program.exclude(charge[feeding][matters], discharge[matters], ratio[matters])

    switched = np.flatnonzero(least > 0)
    _add_switches(program, row[switched], charge[switched], least[switched])

    # Discomfort is what the state before a slot lacks of that from which the row could pause.
    needed = own(model.end_low) - cells.gain * (own(model.end_slot) - 1 - slot)
    needed -= np.where(is_later, origin, own(model.initial))
    before = np.where(is_later, np.roll(lowest, 1) - origin, 0.0)
    discomfort = own(model.discomfort)
    at_risk = np.flatnonzero((discomfort > 0) & (needed > before))
    lack = program.variables(row[at_risk], 0.0, np.inf, (rating * discomfort)[at_risk])
    covered = program.constraints(row[at_risk], needed[at_risk], np.inf)
    program.terms(covered, lack, 1.0)
    has_earlier_state = is_later[at_risk]
    program.terms(covered[has_earlier_state], state[at_risk][has_earlier_state] - 1, 1.0)


def _add_switches(program: Program, row: Ints, charge: Ints, least: Floats) -> None:
    """least·on ≤ c ≤ on"""
    on = program.variables(row, 0.0, 1.0, is_whole=True)
    at_least = program.constraints(row, 0.0, np.inf)
    program.terms(at_least, charge, 1.0)
    program.terms(at_least, on, -least)
    at_most = program.constraints(row, -np.inf, 0.0)
    program.terms(at_most, charge, 1.0)
    program.terms(at_most, on, -1.0)


@njit(cache=True, nogil=True)
def _cells(model: StorageModel, slots: int, count: int) -> Floats:
    cells = np.empty((5, count))
    cell = 0
    for index in range(len(model.first_slot)):
        row = row_of(model, index)
        lowest = highest = idle = row.initial
        for slot in range(row.first_slot, min(row.end_slot, slots)):
            gain = row.charge_gain * at(model.gain_profile, slot)
            inflow = row.inflow + row.inflow_scale * at(model.inflow_profile, slot)
            low = row.low
            high = row.high
            if slot + 1 == row.end_slot:
                low = min(max(low, row.end_low), row.end_high)
                high = min(max(high, row.end_low), row.end_high)
            bottom = row.retention * lowest + inflow - row.discharge_limit * row.discharge_drain
            top = row.retention * highest + inflow + gain
            low = min(low, top)
            high = max(high, bottom)
            lowest = max(low, bottom)
            highest = min(high, top)
            idle = row.retention * idle + inflow
            if slot == row.first_slot:
                inflow += row.retention * row.initial
            cells[:, cell] = gain, inflow, low, high, idle
            cell += 1
    return cells
