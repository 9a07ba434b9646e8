"""Which day of another year stands for each day of a run. A Monday always stands for a Monday."""

from __future__ import annotations

import datetime

import numpy as np
import pandas as pd

from flexmarket.timeline import DAY, HOUR

YEARS = range(1800, 2151)
"""The years in which a run may start. pandas can hold a century on either side of them."""

_WEEK = 7 * DAY


def nearest_weekday(day: pd.Timestamp, year: int) -> pd.Timestamp:
    """The day of `year` that has this day's weekday, and is nearest to its date."""
    same_date = day + pd.DateOffset(years=year - day.year)
    days_later = (day.day_of_week - same_date.day_of_week + 3) % 7 - 3  # from −3 to 3
    found = same_date + days_later * DAY
    if found.year < year:
        return found + _WEEK
    return found - _WEEK if found.year > year else found


def days_in_a_row(run_days: pd.DatetimeIndex, year: int) -> pd.DatetimeIndex:
    """All days moved by the same weeks, so that the first lies in `year`."""
    return run_days - (run_days[0] - nearest_weekday(run_days[0], year))


def days_within(run_days: pd.DatetimeIndex, year: int) -> pd.DatetimeIndex:
    """Like `days_in_a_row`, but a day that would lie after `year` is taken from it too."""
    in_a_row = days_in_a_row(run_days, year)
    late = in_a_row.year > year
    days = in_a_row.to_numpy(copy=True)
    rows, distinct = run_days[late].factorize()
    days[late] = pd.DatetimeIndex([nearest_weekday(day, year) for day in distinct])[rows]
    return pd.DatetimeIndex(days)


def on_the_clock(wall: pd.DatetimeIndex, zone: datetime.tzinfo) -> pd.DatetimeIndex:
    """Instants. An hour that the clocks repeat is its first pass, and a skipped one the next."""
    first_pass = np.ones(len(wall), dtype=bool)
    found = wall.tz_localize(zone, ambiguous=first_pass, nonexistent="NaT")
    later = (wall + HOUR).tz_localize(zone, ambiguous=first_pass, nonexistent="shift_forward")
    return found.where(found.notna(), later)
