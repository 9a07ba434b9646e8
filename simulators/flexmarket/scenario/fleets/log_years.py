"""Moves the stays of a charging log from another year to the run's dates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flexmarket.arrays import Floats, Ints
from flexmarket.readers.years import YEARS, days_in_a_row, days_within, on_the_clock
from flexmarket.scenario.fleets.sources import GivenValues
from flexmarket.timeline import HOUR, Timeline, local_times

# So far before the run, a log's stays still count as its history.
HISTORY_H = 8 * 24


@dataclass(frozen=True)
class MovedStays:
    """Each row of the log, and then once more those of a day that the run needs again."""

    rows: Ints
    later_h: Floats
    """By how much each is moved. It keeps its weekday, its time of arrival and its length."""

    def moved(self, times: GivenValues) -> GivenValues:
        """A column of times that was read from `rows`, on the run's dates."""
        return replace(times, numbers=times.numbers + self.later_h, text=f"{times.text}, moved")


def moved_stays(arrival_h: Floats, year: int, timeline: Timeline) -> MovedStays:
    """A run that passes the end of `year` goes on in the log, or else begins that year anew."""
    zone = timeline.start.tz
    known = ~np.isnan(arrival_h)
    arrivals = timeline.times_after(np.nan_to_num(arrival_h))
    wall = local_times(arrivals, zone).where(known)
    logged_days = wall.normalize()
    run_days = _days_of(timeline)
    days = days_in_a_row(run_days, year)
    weeks = run_days[0] - days[0]
    days = days.where(days <= logged_days.max(), days_within(run_days, year))
    rows = [np.arange(len(wall))]
    shifts = [np.full(len(wall), weeks.value)]
    # The days just before the run are its history, from which a receding run forecasts.
    taken = {*pd.date_range(days[0] - HISTORY_H * HOUR, days[0]), *days[run_days - days == weeks]}
    for run_day, day in zip(run_days, days, strict=True):
        if run_day - day == weeks:
            continue
        own = np.flatnonzero(logged_days == day)
        if day in taken:
            rows.append(own)
            shifts.append(np.full(len(own), (run_day - day).value))
        else:
            shifts[0][own] = (run_day - day).value
            taken.add(day)
    every = np.concatenate(rows)
    moved = on_the_clock(_later(wall[every], np.concatenate(shifts)), zone)
    return MovedStays(every, np.asarray((moved - arrivals[every]) / HOUR, dtype=float))


def year_with_stays(arrival_h: Floats, timeline: Timeline) -> int | None:
    """The latest year that would give the run a stay, for a message."""
    known_h = arrival_h[~np.isnan(arrival_h)]
    years = np.unique(timeline.times_after(known_h).year)[::-1][:5].tolist()
    for year in years:
        if year not in YEARS:
            continue
        stays = moved_stays(known_h, year, timeline)
        moved_h = known_h[stays.rows] + stays.later_h
        if ((moved_h >= 0) & (moved_h < timeline.hours)).any():
            return int(year)
    return None


def _days_of(timeline: Timeline) -> pd.DatetimeIndex:
    last = timeline.end - pd.Timedelta(milliseconds=1)
    return pd.date_range(timeline.start.date(), last.date())


def _later(wall: pd.DatetimeIndex, shifts_ns: Ints) -> pd.DatetimeIndex:
    """A stray time that would leave the calendar stays where it is, far from the run."""
    years = wall.year + shifts_ns / (365.25 * 24 * HOUR.value)
    return wall + pd.to_timedelta(np.where((years > 1700) & (years < 2250), shifts_ns, 0))
