"""The slots of a run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from flexmarket.arrays import Floats

HOUR = pd.Timedelta(hours=1)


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
    def slot_length(self) -> pd.Timedelta:
        return pd.Timedelta(milliseconds=round(self.slot_minutes * 60_000))

    @property
    def end(self) -> pd.Timestamp:
        return self.start + self.slots * self.slot_length

    @cached_property
    def starts(self) -> pd.DatetimeIndex:
        return self.start + pd.TimedeltaIndex(np.arange(self.slots) * self.slot_length)

    def over(self, slots: slice) -> Timeline:
        start = self.start + slots.start * self.slot_length
        return Timeline(start, self.slot_minutes, slots.stop - slots.start)

    def hours_until(self, times: pd.DatetimeIndex) -> Floats:
        """Hours from the run's start to each time; NaN for NaT."""
        return np.asarray((times - self.start) / HOUR, dtype=float)

    def times_after(self, hours: Floats) -> pd.DatetimeIndex:
        since_1970_ns = np.rint(hours * 3.6e6).astype(np.int64) * 1_000_000 + self.start.value
        return pd.DatetimeIndex(since_1970_ns.view("datetime64[ns]"), tz="UTC").tz_convert(
            self.start.tz
        )

    def label(self, slot: int) -> str:
        return f"{self.start + slot * self.slot_length:%Y-%m-%d %H:%M}"
