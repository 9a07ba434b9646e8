"""An EV's stay in slots: its whole slots, its part slots, and its share of a window.

Energy counts in slots at full power. A receding run does these steps thousands of times, so each
is one kernel.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit

from flexmarket.arrays import Column, Floats, Ints
from flexmarket.devices.parameters import Values, departure_h
from flexmarket.devices.storage.lattice import snapped
from flexmarket.devices.storage.model import at
from flexmarket.devices.tasks import FixedPower, Window

_STAY = ("first", "end", "need", "lead", "tail", "requested_kwh", "unmet_kwh", "earlier")
_ZERO = np.zeros(1)


def stay_in_slots(values: Values, slot_hours: float, last_edge: int) -> dict[str, Column]:
    """The columns that `ElectricVehicle` describes, for the part of each stay that is in the run.

    The run goes from slot 0 to `last_edge`. `earlier` is what a stay drew before it began.
    """
    columns = _stay_in_slots(
        values["arrival"],
        departure_h(values),
        values["energy_kwh"],
        values["power_kw"],
        values.get("deferred_kwh", _ZERO),
        values.get("min_power_kw", _ZERO),
        slot_hours,
        last_edge,
    )
    return dict(zip(_STAY, columns, strict=True))


@njit(cache=True, nogil=True, error_model="numpy")
def _stay_in_slots(
    arrival_h: Floats,
    departure_h: Floats,
    energy_kwh: Floats,
    power_kw: Floats,
    deferred_kwh: Floats,
    min_power_kw: Floats,
    hours: float,
    slots: int,
) -> tuple[Column, ...]:
    """Share each stay's energy among its whole slots and the part slots at its two ends.

    The whole slots go from `opens` to `closes`, and are filled first. What overflows goes into the
    part slots, as `lead` and `tail`. What does not fit there either is unmet.
    """
    count = len(arrival_h)
    first = np.empty(count, np.int64)
    end = np.empty(count, np.int64)
    need = np.empty(count)
    requested_kwh = np.empty(count)
    lead = np.zeros(count)
    tail = np.zeros(count)
    unmet_kwh = np.zeros(count)
    earlier = np.zeros(count)
    for row in range(count):
        comes = snapped(arrival_h[row] / hours)
        goes = snapped(departure_h[row] / hours)
        unit_kwh = power_kw[row] * hours
        wanted = snapped(energy_kwh[row] / unit_kwh)
        opens = int(np.ceil(comes))
        closes = max(int(np.floor(goes)), opens)
        whole = min(wanted, closes - opens)
        overflow = wanted - whole
        if overflow > 0:
            before = min(opens, goes) - comes
            after = max(goes - closes, 0.0)
            # Both part slots are used to the same share, which is at most 1.
            used = overflow / max(before + after, overflow)
            if opens <= 0:
                earlier[row] = used * before
            elif opens <= slots:
                lead[row] = used * before
            if 0 <= closes < slots:
                tail[row] = used * after
            if goes <= slots:
                unmet_kwh[row] = max(snapped(overflow - before - after), 0.0) * unit_kwh
        need[row] = whole
        if opens < 0 or closes > slots:
            # The stay crosses an end of the run, so only what it draws in the run is needed.
            deferred = at(deferred_kwh, row) / unit_kwh
            least = at(min_power_kw, row) / power_kw[row]
            by_start = _drawn_by(-opens, closes - opens, whole, deferred, least)
            by_end = _drawn_by(slots - opens, closes - opens, whole, deferred, least)
            need[row] = snapped(max(by_end - by_start, 0.0))
            earlier[row] += by_start
        first[row] = min(max(opens, 0), slots)
        end[row] = min(max(closes, 0), slots)
        requested_kwh[row] = (lead[row] + need[row] + tail[row]) * unit_kwh + unmet_kwh[row]
    return first, end, need, lead, tail, requested_kwh, unmet_kwh, earlier


@njit(cache=True, nogil=True)
def _drawn_by(passed: int, length: int, need: float, deferred: float, least: float) -> float:
    """What a stay has drawn once so many of its whole slots have passed.

    If it can, it leaves neither side of that edge less than one slot at the `least` power.
    """
    if passed <= 0:
        return 0.0
    if passed >= length:
        return need
    drawn = snapped(min(passed, need) - deferred)
    if 0 < snapped(need - drawn) < least:
        drawn = need if need <= passed else need - least
    if 0 < drawn < least:
        drawn = 0.0 if need <= length - passed else least
    return drawn


class WindowShare(NamedTuple):
    """What each stay has to do in its whole slots, or in those of them that are in a window."""

    first_slot: Ints
    end_slot: Ints
    need: Floats
    discomfort: Floats


def share_of_window(
    whole: WindowShare, charge_gain: Floats, start: int, slots: int, is_eager: bool
) -> WindowShare:
    """The part of each stay that lies within so many slots from `start`.

    A stay that ends later needs energy in proportion to its slots among them, so that it can still
    finish. With `is_eager`, it needs as much as fits.
    """
    columns = _share_of_window(
        whole.first_slot,
        whole.end_slot,
        whole.need,
        whole.discomfort,
        charge_gain,
        start,
        slots,
        is_eager,
    )
    return WindowShare(*columns)


@njit(cache=True, nogil=True, error_model="numpy")
def _share_of_window(
    first: Ints,
    end: Ints,
    need: Floats,
    discomfort: Floats,
    charge_gain: Floats,
    start: int,
    slots: int,
    is_eager: bool,
) -> tuple[Ints, Ints, Floats, Floats]:
    begin = np.empty(len(need), np.int64)
    stop = np.empty(len(need), np.int64)
    due = np.empty(len(need))
    felt = np.empty(len(need))
    for row in range(len(need)):
        comes = max(first[row] - start, 0)
        goes = end[row] - start
        gain = at(charge_gain, row)
        begin[row] = min(comes, slots)
        stop[row] = min(max(goes, 0), slots)
        inside = stop[row] - begin[row]
        left = max(goes - comes, 1)
        felt[row] = 0.0 if goes > slots and need[row] <= gain * (left - 1) else discomfort[row]
        due[row] = snapped(min(need[row] * (1.0 if is_eager else inside / left), gain * inside))
    return begin, stop, due, felt


def part_slots(rows: dict[str, Column], window: Window) -> FixedPower:
    """What these stays draw in a window, in the slots just before and after their whole ones."""
    row, slot, power_kw = _part_slots(
        rows["first"],
        rows["end"],
        rows["lead"],
        rows["tail"],
        rows["rating_kw"],
        window.start,
        window.slots,
    )
    return FixedPower(row, slot, power_kw)


@njit(cache=True, nogil=True)
def _part_slots(
    first: Ints, end: Ints, lead: Floats, tail: Floats, rating_kw: Floats, start: int, slots: int
) -> tuple[Ints, Ints, Floats]:
    most = 0
    for row in range(len(first)):
        most += (lead[row] != 0) + (tail[row] != 0)
    rows = np.empty(most, np.int64)
    columns = np.empty(most, np.int64)
    power_kw = np.empty(most)
    found = 0
    for row in range(len(first) if most else 0):
        for slot, power in ((first[row] - 1 - start, lead[row]), (end[row] - start, tail[row])):
            if power and 0 <= slot < slots:
                rows[found] = row
                columns[found] = slot
                power_kw[found] = power * rating_kw[row]
                found += 1
    return rows[:found], columns[:found], power_kw[:found]
