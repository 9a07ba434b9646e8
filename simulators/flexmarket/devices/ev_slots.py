"""An EV's stay in slots: its whole slots, its part slots, and its share of a window.

Energy counts in slots at full power. A receding run does these steps thousands of times, so each
is one kernel.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from flexmarket.arrays import Column, Floats, Ints
from flexmarket.devices.storage.lattice import snapped
from flexmarket.devices.storage.model import at
from flexmarket.devices.tasks import FixedPower, Window
from flexmarket.timeline import Timeline

_STAY = "first", "end", "need", "lead", "tail", "requested_kwh", "unmet_kwh"


def stay_in_slots(
    arrival_h: Floats, departure_h: Floats, energy_kwh: Floats, power_kw: Floats, run: Timeline
) -> dict[str, Column]:
    """The columns that `ElectricVehicle` describes.

    A stay that lies partly outside the run needs energy in proportion to its time inside.
    """
    given = arrival_h, departure_h, energy_kwh, power_kw
    return dict(zip(_STAY, _stay_in_slots(*given, run.slot_hours, run.slots), strict=True))


@njit(cache=True, nogil=True, error_model="numpy")
def _stay_in_slots(
    arrival_h: Floats,
    departure_h: Floats,
    energy_kwh: Floats,
    power_kw: Floats,
    hours: float,
    slots: int,
) -> tuple[Column, ...]:
    count = len(arrival_h)
    first, end, need = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count)
    lead, tail = np.zeros(count), np.zeros(count)
    requested_kwh, unmet_kwh = np.empty(count), np.zeros(count)
    for row in range(count):
        comes, goes = snapped(arrival_h[row] / hours), snapped(departure_h[row] / hours)
        arrival, departure = min(max(comes, 0.0), slots), min(max(goes, 0.0), slots)
        inside = (departure - arrival) / (goes - comes) if goes > comes else 0 <= comes < slots
        unit_kwh = power_kw[row] * hours
        wanted = snapped(energy_kwh[row] / unit_kwh * inside)
        first[row] = int(np.ceil(arrival))
        end[row] = max(int(departure), first[row])
        need[row], requested_kwh[row] = min(wanted, end[row] - first[row]), wanted * unit_kwh
        overflow = wanted - need[row]
        if overflow > 0:
            before, after = min(first[row], departure) - arrival, max(departure - end[row], 0.0)
            used = overflow / max(before + after, overflow)
            lead[row], tail[row] = used * before, used * after
            unmet_kwh[row] = max(snapped(overflow - before - after), 0.0) * unit_kwh
    return first, end, need, lead, tail, requested_kwh, unmet_kwh


@njit(cache=True, nogil=True, error_model="numpy")
def share_of_window(
    stays: tuple[Ints, Ints, Floats],
    discomfort: Floats,
    charge_gain: Floats,
    start: int,
    slots: int,
    is_eager: bool,
) -> tuple[Ints, Ints, Floats, Floats]:
    """Each stay's first slot, end slot, need and discomfort within so many slots from `start`.

    A stay that ends later needs energy in proportion to its slots among them, so that it can still
    finish. With `is_eager`, it needs as much as fits.
    """
    first, end, need = stays
    begin, stop = np.empty(len(need), np.int64), np.empty(len(need), np.int64)
    due, felt = np.empty(len(need)), np.empty(len(need))
    for row in range(len(need)):
        comes, goes, gain = max(first[row] - start, 0), end[row] - start, at(charge_gain, row)
        begin[row], stop[row] = min(comes, slots), min(max(goes, 0), slots)
        inside, left = stop[row] - begin[row], max(goes - comes, 1)
        felt[row] = 0.0 if goes > slots and need[row] <= gain * (left - 1) else discomfort[row]
        due[row] = snapped(min(need[row] * (1.0 if is_eager else inside / left), gain * inside))
    return begin, stop, due, felt


def part_slots(rows: dict[str, Column], window: Window) -> FixedPower:
    """What these stays draw in a window, in the slots just before and after their whole ones."""
    stays = (rows[name] for name in ("first", "end", "lead", "tail", "rating_kw"))
    return FixedPower(*_part_slots(*stays, window.start, window.slots))


@njit(cache=True, nogil=True)
def _part_slots(
    first: Ints, end: Ints, lead: Floats, tail: Floats, rating_kw: Floats, start: int, slots: int
) -> tuple[Ints, Ints, Floats]:
    most = 0
    for row in range(len(first)):
        most += (lead[row] != 0) + (tail[row] != 0)
    rows, columns, power_kw = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most)
    found = 0
    for row in range(len(first) if most else 0):
        for slot, power in ((first[row] - 1 - start, lead[row]), (end[row] - start, tail[row])):
            if power and 0 <= slot < slots:
                rows[found], columns[found], power_kw[found] = row, slot, power * rating_kw[row]
                found += 1
    return rows[:found], columns[:found], power_kw[:found]
