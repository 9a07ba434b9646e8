"""The slots of a run, and the time zones in which they are shown."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from flexmarket.arrays import Floats

HOUR = pd.Timedelta(hours=1)
DAY = 24 * HOUR


def zone_named(name: str) -> datetime.tzinfo:
    """The zone for a name such as "Europe/Berlin" or "UTC+01:00".

    Always give pandas this object, not the name. pandas 2 looks names up in pytz, which has no
    summer time after 2037.
    """
    if found := re.fullmatch(r"(?:UTC)?([-+])(\d\d):(\d\d)", name):
        sign, hours, minutes = found.groups()
        offset = datetime.timedelta(hours=int(hours), minutes=int(minutes))
        return datetime.timezone(-offset if sign == "-" else offset)
    return datetime.UTC if name == "UTC" else ZoneInfo(name)


def steady_offsets(times: pd.DatetimeIndex, zone: datetime.tzinfo) -> pd.TimedeltaIndex:
    """The zone's offset from UTC at times without a zone; NaT within days of a clock change.

    pandas 2 asks a ZoneInfo about each time, which takes seconds for a million. This asks about
    each day. The margin around a change lets `times` be either local or in UTC.
    """

    def offsets_at(in_utc: pd.DatetimeIndex) -> pd.TimedeltaIndex:
        return in_utc.tz_localize("UTC").tz_convert(zone).tz_localize(None) - in_utc

    day_of_time, days = times.normalize().factorize(use_na_sentinel=False)
    before = offsets_at(days - DAY)
    after = offsets_at(days + 2 * DAY)
    return before.where(before == after)[day_of_time]


def local_times(times: pd.DatetimeIndex, zone: datetime.tzinfo) -> pd.DatetimeIndex:
    """What the zone's clock shows at these instants, as times without a zone."""
    in_utc = times.tz_convert(None)
    local = (in_utc + steady_offsets(in_utc, zone)).to_numpy(copy=True)
    near_change = np.isnat(local)
    local[near_change] = times[near_change].tz_convert(zone).tz_localize(None)
    return pd.DatetimeIndex(local)


def with_true_zones(table: pd.DataFrame) -> pd.DataFrame:
    """A table from Arrow or Parquet, which store only a zone's name, with `zone_named` zones."""
    for name, dtype in table.dtypes.items():
        if isinstance(dtype, pd.DatetimeTZDtype):
            table[name] = table[name].dt.tz_convert(zone_named(str(dtype.tz)))
    return table


@dataclass(frozen=True)
class Timeline:
    """Equal slots of elapsed time, so a day with a clock change has 23 or 25 hours of them."""

    start: pd.Timestamp
    """Carries the run's zone."""
    slot_minutes: float
    slots: int

    @property
    def zone(self) -> str:
        return str(self.start.tz)

    @property
    def slot_hours(self) -> float:
        return self.slot_minutes / 60

    @property
    def hours(self) -> float:
        """The run's length."""
        return self.slots * self.slot_hours

    @cached_property
    def slot_length(self) -> pd.Timedelta:
        return pd.Timedelta(milliseconds=round(self.slot_minutes * 60_000))

    @property
    def end(self) -> pd.Timestamp:
        return self.start + self.slots * self.slot_length

    @property
    def lasts_whole_days(self) -> bool:
        """Whether the local clock shows the same time at the run's end as at its start."""
        return self.end.time() == self.start.time() and self.end.date() > self.start.date()

    @cached_property
    def starts(self) -> pd.DatetimeIndex:
        """The start of each slot, in the run's zone."""
        return self.start + pd.TimedeltaIndex(np.arange(self.slots) * self.slot_length)

    @property
    def middles_h(self) -> Floats:
        """Hours from the run's start to the middle of each slot."""
        return (np.arange(self.slots) + 0.5) * self.slot_hours

    def over(self, slots: slice) -> Timeline:
        """The timeline of some consecutive slots."""
        start = self.start + slots.start * self.slot_length
        return Timeline(start, self.slot_minutes, slots.stop - slots.start)

    def hours_until(self, times: pd.DatetimeIndex) -> Floats:
        """Hours from the run's start to each time; NaN for NaT."""
        return np.asarray((times - self.start) / HOUR, dtype=float)

    def times_after(self, hours: Floats) -> pd.DatetimeIndex:
        """The times that lie these hours after the run's start, to the millisecond."""
        since_1970_ns = np.rint(hours * 3.6e6).astype(np.int64) * 1_000_000 + self.start.value
        in_utc = pd.DatetimeIndex(since_1970_ns.view("datetime64[ns]"), tz="UTC")
        return in_utc.tz_convert(self.start.tz)

    def clock_shifts(self) -> tuple[Floats, Floats]:
        """Split the run at each clock change.

        Returns the hours after the run's start at which each part begins, and the hours by which
        the local clock has been put forward since the run's start.
        """
        days_h = np.append(np.arange(0, self.hours, 24.0), self.hours)
        begins_h = [0.0]
        for day in np.flatnonzero(np.diff(self._utc_offsets_h(days_h))):
            # Clocks change on a whole minute, and never twice in a day.
            past_minute_h = (self.start.value % (60 * 10**9)) / 3.6e12
            minutes_h = days_h[day] - past_minute_h + np.arange(24 * 60 + 2) / 60
            changed = np.flatnonzero(np.diff(self._utc_offsets_h(minutes_h)))[0] + 1
            begins_h.append(minutes_h[changed])
        begins = np.array([hours for hours in begins_h if hours < self.hours - 1e-9])
        offsets_h = self._utc_offsets_h(begins)
        return begins, offsets_h - offsets_h[0]

    def _utc_offsets_h(self, hours: Floats) -> Floats:
        times = self.times_after(hours)
        return np.asarray((times.tz_localize(None) - times.tz_convert(None)) / HOUR, dtype=float)

    def label(self, slot: int) -> str:
        """The local time at which a slot starts, for messages."""
        return f"{self.start + slot * self.slot_length:%Y-%m-%d %H:%M}"
