"""Series timed by a date and the number of a period or an hour in that day."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from flexmarket.errors import InputError
from flexmarket.readers.names import Side, named_side, words
from flexmarket.readers.series.intervals import (
    Intervals,
    best_fit,
    from_ends,
    from_starts,
    wall_span,
)
from flexmarket.readers.series.time_columns import HOUR_WORDS, counts_in
from flexmarket.readers.tables import Table
from flexmarket.readers.times import Stamps
from flexmarket.timeline import DAY, HOUR, Timeline, zone_named

_PERIODS_AN_HOUR = (1, 2, 4, 6, 12)


class Periods:
    """Periods count elapsed time from local midnight, so a day has 46, 48 or 50 half hours."""

    def __init__(self, table: Table, column: str, dates: Stamps, zone: str) -> None:
        self.place = table.column_place(column)
        self.column = column
        self.zone = zone
        self.dates = dates
        numbers = counts_in(table.cells(column))
        # An hour 25 that stands among the night's hours is the one that comes twice.
        before = np.roll(numbers, 1)
        after = np.roll(numbers, -1)
        is_repeat = (numbers == 25) & (np.abs(after - before) == 1) & (before <= 4)
        if HOUR_WORDS & set(words(column)):
            numbers = np.where(is_repeat, np.minimum(before, after), numbers)
        self.numbers = np.where(numbers < 999, numbers, np.nan)
        self.days = dates.wall.where(~np.isnan(self.numbers))
        if self.days.isna().all():
            raise InputError(f"{self.place}: no row has both a date and the number of a period")
        by_day = pd.Series(self.numbers).groupby(self.days)
        self.first = 0 if (by_day.min() == 0).mean() >= 0.5 else 1
        self.counts = by_day.max() + 1 - self.first
        self.are_hours = bool(HOUR_WORDS & set(words(column))) and self.counts.median() <= 25
        self.step = self._step()

    def _step(self) -> pd.Timedelta:
        if self.are_hours:
            return HOUR
        is_settlement = "settlement" in self.column.casefold()
        # Only a day that another follows is surely whole.
        count = self.counts.iloc[: max(len(self.counts) - 1, 1)].median()
        if is_settlement and len(self.counts) == 1 and count <= 50:
            return HOUR / 2
        for an_hour in _PERIODS_AN_HOUR:
            if 23 * an_hour <= count <= 25 * an_hour:
                return HOUR / an_hour
        raise InputError(
            f"{self.place}: a day has {count:.0f} periods, which does not tell how long one is; "
            "give whole days, or a column of clock times"
        )

    def intervals(self, side: Side | None, zone_is_given: bool, timeline: Timeline) -> Intervals:
        """Each row's interval. `side` says whether an hour's number is its start or its end."""
        if not self.are_hours:
            self._check_zone(zone_is_given, timeline)
            return self._elapsed()
        side = side or named_side(self.column) or self._side_of_hours()
        wall = self.days + pd.to_timedelta(self.numbers, unit="h")
        stamps = Stamps(wall, np.full(len(wall), np.nan), self.dates.either_way)
        by_clock = (
            from_ends(stamps, HOUR, self.zone, timeline, "hours ending")
            if side == "end"
            else from_starts(stamps, HOUR, self.zone, "hours beginning")
        )
        may_count_hours = self.first == (1 if side == "end" else 0)
        if not may_count_hours:
            return by_clock
        readings = [by_clock, replace(self._elapsed(), read_at=by_clock.read_at)]
        if (self.counts == 25).any():
            self._check_zone(zone_is_given, timeline)
            readings.reverse()
        # Some files count the hours of a day, others name them by the clock. Only whole days tell.
        hours = int((timeline.end - timeline.start) / HOUR)
        whole_days = Timeline(timeline.start - DAY, 60, hours + 49)
        return best_fit(readings, self.zone, whole_days)

    def _side_of_hours(self) -> Side:
        if self.first == 0:
            return "start"
        if self.counts.max() >= 24 or np.nanmin(self.numbers) == 1:
            return "end"
        raise InputError(
            f"{self.place}: with neither an hour 0 nor an hour 24, nothing says whether the hours "
            'begin or end there; set stamps = "start" or "end"'
        )

    def _midnights(self, days: pd.DatetimeIndex) -> pd.DatetimeIndex:
        summer = np.ones(len(days), dtype=bool)
        return days.tz_localize(
            zone_named(self.zone), ambiguous=summer, nonexistent="shift_forward"
        )

    def _elapsed(self) -> Intervals:
        since_midnight = pd.to_timedelta((self.numbers - self.first) * self.step.seconds, unit="s")
        starts = (self._midnights(self.days) + since_midnight).tz_convert("UTC")
        starts = starts.where(starts < self._midnights(self.days + DAY))
        wall = self.days + since_midnight.where(since_midnight < DAY, DAY - self.step)
        stamped = f"periods from {self.first} at midnight"
        return Intervals(starts, starts + self.step, wall, self.step, stamped)

    def _check_zone(self, zone_is_given: bool, timeline: Timeline) -> None:
        """Refuse a zone whose clock changes are not the file's, if that would shift the run.

        A British file in a run in UTC is right in winter, but an hour off all summer.
        """
        days = self.counts.index
        in_file = self.counts * self.step - DAY
        in_zone = pd.Series(self._midnights(days + DAY) - self._midnights(days) - DAY, days)
        # A short day is a clock change, not a cut, if it is a Sunday and more days follow.
        is_short = (in_file == -HOUR) & (days.day_of_week == 6) & (days < days[-1])
        is_known = is_short | (in_file == HOUR) | (in_file == pd.Timedelta(0))
        misfits = days[is_known & (in_file != in_zone)]
        if not len(misfits):
            return
        start, end = wall_span(timeline, self.zone)
        touched = misfits[(misfits + DAY > start) & (misfits < end)]
        before = misfits[misfits < start]
        after = misfits[misfits >= end]
        change = in_file + in_zone  # on a misfit day, one of the two is zero
        follows_spring = len(before) > 0 and change[before[-1]] < pd.Timedelta(0)
        precedes_autumn = len(after) > 0 and change[after[0]] > pd.Timedelta(0)
        in_summer = follows_spring or precedes_autumn
        if len(touched) or (in_summer and not zone_is_given):
            day = touched[0] if len(touched) else misfits[0]
            raise InputError(
                f"{self.place}: {day:%Y-%m-%d} has {self.counts[day]:.0f} periods, but "
                f"{(DAY + in_zone[day]) / self.step:.0f} in {self.zone}, so the file keeps another "
                "clock; set the series' zone to the file's own, such as zone = \"Europe/London\""
            )
