"""A meter's running total, as the energy between each reading and the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.errors import Faults, InputError
from flexmarket.readers.series.intervals import Intervals
from flexmarket.readers.tables import Table
from flexmarket.timeline import HOUR, Timeline

_MANY_READINGS = 24
_NEARLY_A_DAY = 23 * HOUR
# A total that has run for a while stands far above the rise from one reading to the next.
_RISES_OF_A_TOTAL = 48
_RISES_OF_A_METER = 1000
_MOST_FALLS = 0.1  # of all changes; a load falls as often as it rises
_RISES_OF_A_LEAP = 12
_AT_THE_START = ("starts", "hours beginning")


def likeness_to_a_total(
    values: Floats, intervals: Intervals, is_one_meter: bool
) -> Literal["sure", "likely"] | None:
    """How plainly the values count upwards. The demand of a region may rise for hours on end."""
    rows = _in_order(values, intervals.starts)
    steps = np.diff(values[rows])
    rises = steps[steps > 0]
    falls = int((steps < 0).sum())
    if len(rises) < 2:  # a register that stands still, as for export in winter
        is_steady = is_one_meter and not falls and len(rows) >= _MANY_READINGS
        is_reading = is_steady and values[rows[0]] > 100 and values[rows[0]] % 0.5 != 0
        return "likely" if is_reading else None
    lasts_a_day = intervals.starts[rows[-1]] - intervals.starts[rows[0]] >= _NEARLY_A_DAY
    is_long = len(rows) >= _MANY_READINGS and len(rises) >= _MANY_READINGS / 2
    level = values[rows].max() / (rises.sum() / len(steps))
    if not falls and is_long and level > _RISES_OF_A_TOTAL:
        return "sure" if lasts_a_day or is_one_meter else "likely"
    if not falls and is_one_meter and level > _RISES_OF_A_METER:
        return "sure"
    if not falls and is_one_meter and level > _RISES_OF_A_METER / 5:
        return "likely"
    if not is_one_meter or not rises_unevenly(values, intervals):
        return None
    if not falls and (is_long or level > _RISES_OF_A_TOTAL):
        return "likely"
    return "likely" if is_long and falls <= _MOST_FALLS * (falls + len(rises)) else None


def rises_unevenly(values: Floats, intervals: Intervals) -> bool:
    """Whether the values rise like measurements, and not like a ramp that someone made up."""
    steps = np.diff(values[_in_order(values, intervals.starts)])
    rises = steps[steps > 0]
    return len(np.unique(np.round(rises / rises.max(initial=1e-300), 6))) > 2


def _in_order(values: Floats, times: pd.DatetimeIndex) -> Ints:
    """The rows that have a time and a value, by time."""
    rows = np.flatnonzero(~np.isnan(values) & times.notna())
    return rows[np.argsort(times.asi8[rows], kind="stable")]


@dataclass(frozen=True)
class Differences:
    """The readings but the first. Each holds from the reading before it."""

    table: Table
    intervals: Intervals
    energy: Floats
    """In the unit of the totals; NaN where a total falls."""
    missing: int
    """The readings of the run that are missing, across which the energy is spread."""


def differences(
    table: Table,
    column: str,
    intervals: Intervals,
    totals: Floats,
    timeline: Timeline,
    may_have_gaps: bool,
    faults: Faults,
) -> Differences:
    """The energy between readings is known even if some are missing, so none is ever made up."""
    read_at = intervals.starts if intervals.stamped.startswith(_AT_THE_START) else intervals.ends
    rows = _in_order(totals, read_at)
    rows = rows[~_dropouts(totals[rows])]
    # Rows that share a time share their interval too, and are then found to be copies or to clash.
    before = np.searchsorted(read_at.asi8[rows], read_at.asi8[rows]) - 1
    if before.max(initial=-1) < 0:
        problem = "a running total needs readings at two times at least"
        raise InputError(f"{table.column_place(column)}: {problem}; add some")
    earlier = rows[before[before >= 0]]
    later = rows[before >= 0]
    kept = np.concatenate([later, np.flatnonzero(intervals.wall.isna())])
    earlier = np.concatenate([earlier, kept[len(later) :]])
    between = Intervals(
        starts=read_at[earlier],
        ends=read_at[kept],
        wall=intervals.wall[kept],
        step=intervals.step,
        stamped="readings of a running total",
        has_sure_clock=intervals.has_sure_clock,
    )
    energy = totals[kept] - totals[earlier]
    # A counter that begins again at zero shows what has flowed since.
    has_restarted = (energy < 0) & (totals[kept] <= np.nanmax(energy, initial=0))
    has_restarted &= (totals[kept] >= 0) & (2 * totals[kept] <= totals[earlier])
    energy = np.where(has_restarted, totals[kept], energy)
    table = table.take(kept)
    in_run = between.within(timeline)
    lengths = between.ends - between.starts
    is_late = in_run & (lengths > 1.5 * max(intervals.step, timeline.slot_length, HOUR))
    if not may_have_gaps:
        problem = 'is less than the reading before it; correct it, or set fill = "zero"'
        table.report(faults, in_run & (energy < 0), column, problem)
        problem = (
            "is the first reading after a gap; add the missing ones, or set "
            'fill = "linear" to spread the energy evenly across the gap'
        )
        table.report(faults, is_late, column, problem)
    missing = int(np.rint(lengths[is_late] / intervals.step - 1).to_numpy().sum())
    return Differences(table, between, np.where(energy < 0, np.nan, energy), missing)


def _dropouts(totals: Floats) -> Mask:
    """Readings that fall, as to zero, and soon leap back. That leap is no energy."""
    steps = np.diff(totals)
    found = np.zeros(len(totals), dtype=bool)
    if not (steps > 0).any():
        return found
    usual_rise = np.median(steps[steps > 0])
    for fall in np.flatnonzero(steps < 0).tolist():
        # A meter may show zero for long, but any other low reading only once.
        reach = 100_000 if totals[fall + 1] == 0 else 1
        changes = np.flatnonzero(steps[fall + 1 : fall + 1 + reach])
        if not len(changes):
            continue
        back = fall + 2 + int(changes[0])
        is_leap = totals[back] >= totals[fall] > _RISES_OF_A_LEAP * usual_rise
        found[fall + 1 : back] |= is_leap
    return found
