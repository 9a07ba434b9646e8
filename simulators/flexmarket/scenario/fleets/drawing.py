"""Drawing each device's own values, with a new stay for each day where times recur."""

from __future__ import annotations

import zlib
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.devices import KINDS
from flexmarket.devices.parameters import Values, departure_h
from flexmarket.errors import InputError
from flexmarket.scenario.fleets.quadrature import cells
from flexmarket.scenario.fleets.sources import Distribution
from flexmarket.scenario.fleets.specification import FleetSpecification
from flexmarket.timeline import HOUR, Timeline, zone_named

MOST_REDRAWS = 500
# A time this near to an edge of the run lies on it.
ROUNDING_H = 1e-11


def stream(seed: int, *names: str) -> np.random.Generator:
    """Random numbers of their own, so that changing one fleet or value leaves the others be."""
    return np.random.default_rng([seed, *(zlib.crc32(name.encode()) for name in names)])


class DailyValues:
    """A fleet's values, with a row per device for each day on which its times recur.

    Days are drawn in order, and only the last few are kept, so that weeks cost no more memory.

    In a run of whole days, the fleet `repeats`: only that many days are drawn, and the days before
    and after those are copies. So the stays do not depend on the hour at which the run begins.
    """

    def __init__(
        self, spec: FleetSpecification, timeline: Timeline, seed: int, purpose: str = ""
    ) -> None:
        """Another `purpose` gives other draws for the same rows of a file."""
        self._timeline = timeline
        self._drawn: dict[int, dict[str, Floats]] = {}
        self._copies: dict[int, dict[str, Floats]] = {}
        self.kept_days = 2
        self.redrawn = 0
        self.count = 1
        self.repeats = False
        if KINDS[spec.section.kind].is_continuum and spec.table is None:
            self._drawn[0] = cells(spec, timeline)
            self.file_rows = np.zeros(len(self._drawn[0]["task_h"]), np.int64)
            return
        self.file_rows = _file_rows(spec, seed)
        self._new_drawer = partial(_Drawer, spec, timeline, seed, self.file_rows, purpose)
        drawer = self._new_drawer()
        self._dates = drawer.days
        self.repeats = drawer.repeats
        self.count = len(self._dates)

    @cached_property
    def indices(self) -> range:
        """The days that were drawn, from 0, and the copies around them that meet the run."""
        first = 0
        end = self.count
        while self.repeats and self._add_copy(first - 1):
            first -= 1
        while self.repeats and self._add_copy(end):
            end += 1
        return range(first, end)

    def __getitem__(self, index: int) -> dict[str, Floats]:
        if index in self._copies:
            return self._copies[index]
        if not self._drawn or index < min(self._drawn):
            self._drawer = self._new_drawer()
            self._drawn = {}
        while index not in self._drawn:
            day = max(self._drawn, default=-1) + 1
            self._drawn[day] = self._drawer.one_day(self._dates[day], self._drawn.get(day - 1))
            self._drawn.pop(day - self.kept_days, None)
            self.redrawn = max(self.redrawn, self._drawer.redrawn)
        return self._drawn[index]

    def counted(self, values: Values) -> Mask:
        """Which of a day's stays are the run's. Of a stay and its copy, only one is."""
        if not self.repeats:
            return touches_run(values, self._timeline)
        arrival_h = values["arrival"]
        return (arrival_h > -ROUNDING_H) & (arrival_h <= self._timeline.hours - ROUNDING_H)

    def _add_copy(self, index: int) -> bool:
        """Keep a day outside those drawn if one of its stays meets the run. Return whether."""
        runs, day = divmod(index, self.count)
        values = self[day]
        later_h = runs * self._timeline.hours
        times = {name: values[name] + later_h for name in values.keys() & {"arrival", "departure"}}
        copy = values | times
        if touches_run(copy, self._timeline).any():
            self._copies[index] = copy
        return index in self._copies


def touches_run(values: Values, timeline: Timeline) -> Mask:
    """Which stays lie at least partly in the run."""
    arrival = values["arrival"]
    return (arrival < timeline.hours) & ((arrival >= 0) | (departure_h(values) > 0))


def _file_rows(spec: FleetSpecification, seed: int) -> Ints:
    """Each row equally often, as far as the count allows, and a sample of them for the rest."""
    count = spec.section.count
    rows = spec.rows
    if rows is None:
        return np.zeros(count or 0, np.int64)
    times, rest = divmod(count or len(rows), len(rows))
    rng = stream(seed, spec.section.name, "file")
    if spec.is_nested:
        return np.resize(rng.permutation(rows), count) if count else rows
    return np.concatenate([np.tile(rows, times), np.sort(rng.choice(rows, rest, replace=False))])


class _Drawer:
    """Draws a fleet's values day after day. Each value has a random stream of its own."""

    def __init__(
        self, spec: FleetSpecification, timeline: Timeline, seed: int, file_rows: Ints, purpose: str
    ) -> None:
        self._spec = spec
        self._timeline = timeline
        self._file_rows = file_rows
        self._kind = KINDS[spec.section.kind]
        self._sources = spec.sources
        self._values = [value for value in self._kind.parameters if value.name in spec.sources]
        self._stream = partial(stream, seed, spec.section.name)
        self._purpose = purpose
        self._streams = {name: self._stream(name + purpose) for name in spec.sources}
        self._start = timeline.start.tz_convert(zone_named(spec.section.zone or timeline.zone))
        self._midnight = self._start.tz_localize(None).normalize()
        self._first_arrival_h: Floats | None = None
        self.redrawn = 0

    @cached_property
    def repeats(self) -> bool:
        """Whether the run lasts whole days, and the stays recur on each of them."""
        usual = self._usual_stays
        if usual is None or not replace(self._timeline, start=self._start).lasts_whole_days:
            return False
        return bool((departure_h(usual) - usual["arrival"]).max() <= 24)

    @cached_property
    def _usual_stays(self) -> Values | None:
        """The typical stays, in hours from midnight. None if they do not recur each day."""
        arrival = self._sources.get("arrival")
        if arrival is None or not arrival.is_clock:
            return None
        rows = np.arange(1) if self._spec.rows is None else self._spec.rows
        usual = {name: source.typical(rows) for name, source in self._sources.items()}
        if "departure" in usual:
            usual["departure"] += self._overnight_h(rows)
        return usual

    @cached_property
    def days(self) -> list[int]:
        """Days, from the run's first, on which an arrival or else a usual stay meets the run."""
        if self._usual_stays is None:
            return [0]
        earliest, latest = self._sources["arrival"].span
        latest = max(latest, departure_h(self._usual_stays).max())
        begin = self._clock_h(self._timeline.start)
        end = self._clock_h(self._timeline.end)
        first = np.floor((begin - latest) / 24) + 1
        last = np.ceil((end - earliest) / 24) - 1
        if self.repeats:
            last = first + round((end - begin) / 24) - 1
        return list(range(int(first), int(last) + 1)) or [0]

    def one_day(self, day: int, before: dict[str, Floats] | None) -> dict[str, Floats]:
        """The values of a day. Only the daily ones differ from those of the day `before`."""
        new = [value.name for value in self._values if value.daily or before is None]
        values = dict(before or {})
        devices = np.arange(len(self._file_rows))
        values |= self._sample(new, devices, day, before)
        self._end_in_time(values, day, devices)
        drawn = [name for name in new if isinstance(self._sources[name], Distribution)]
        if drawn:
            self._redraw(values, drawn, day, before)
        return values

    def _redraw(
        self,
        values: dict[str, Floats],
        drawn: list[str],
        day: int,
        before: dict[str, Floats] | None,
    ) -> None:
        """Draw the values named in `drawn` again for impossible or unwanted devices, in place."""
        devices = np.arange(len(self._file_rows))
        again = devices[self._invalid(values) | self._kind.unwanted(values)]
        self.redrawn += len(again)
        for attempt in range(MOST_REDRAWS):
            for name, numbers in self._sample(drawn, again, day, before, attempt + 1).items():
                values[name][again] = numbers
            self._end_in_time(values, day, again)
            left = {name: numbers[again] for name, numbers in values.items()}
            still = self._invalid(left) | self._kind.unwanted(left)
            again = again[still]
            is_hopeless = attempt > 20 and len(again) > len(devices) / 2
            if not len(again) or is_hopeless:
                break
        # A row of a file may leave no draw that fits; its energy is then reported as unmet.
        self.redrawn -= len(again)
        if len(again) and (self._spec.table is None or self._invalid(left)[still].any()):
            raise InputError(
                f"{self._spec.place.rstrip('.')}: hardly any draw of {', '.join(drawn)} "
                f"gives a possible device; {self._kind.possible_if}"
            )

    def _end_in_time(self, values: dict[str, Floats], day: int, devices: Ints) -> None:
        """The last stay of a fleet that repeats is over when the copy of its first one begins."""
        if not self.repeats:
            return
        if self._first_arrival_h is None:
            self._first_arrival_h = values["arrival"]
        if day != self.days[-1]:
            return
        arrival_h = values["arrival"][devices]
        latest_h = np.maximum(self._first_arrival_h[devices] + self._timeline.hours, arrival_h)
        if "departure" in values:
            values["departure"][devices] = np.minimum(values["departure"][devices], latest_h)
        else:
            values["stay_h"][devices] = np.minimum(values["stay_h"][devices], latest_h - arrival_h)

    def _sample(
        self,
        names: list[str],
        devices: Ints,
        day: int,
        before: dict[str, Floats] | None,
        attempt: int = 0,
    ) -> dict[str, Floats]:
        rows = self._file_rows[devices]
        values = {}
        for name in names:
            if self._spec.is_nested and (attempt or before is not None):
                # A device's draw must not depend on how many devices drew before it.
                rng = self._stream(name + self._purpose, str(day), str(attempt))
                values[name] = self._sources[name].sample(rng, self._file_rows)[devices]
            else:
                values[name] = self._sources[name].sample(self._streams[name], rows)
            if self._sources[name].is_clock:
                overnight_h = self._overnight_h(rows) if name == "departure" else 0.0
                values[name] = self._elapsed_h(values[name] + overnight_h + 24 * day)
        if before is not None and "arrival" in values:
            values["arrival"] = np.maximum(values["arrival"], departure_h(before)[devices])
        return values

    def _overnight_h(self, rows: Ints) -> Floats:
        """A departure's time of day is the first such time after the usual arrival."""
        stay_h = self._sources["departure"].typical(rows) - self._sources["arrival"].typical(rows)
        return 24 * (np.floor(-stay_h / 24) + 1)

    def _clock_h(self, time: pd.Timestamp) -> float:
        """Hours on the local clock since the first midnight."""
        return (time.tz_convert(self._start.tz).tz_localize(None) - self._midnight) / HOUR

    def _elapsed_h(self, clock_h: Floats) -> Floats:
        """Hours on the local clock since the first midnight, to hours since the run's start."""
        if not len(clock_h):
            return clock_h
        elapsed_h = np.arange(np.floor(clock_h.min()) - 28, clock_h.max() + 4, 0.25)
        times = self._start + pd.TimedeltaIndex((3600 * elapsed_h).astype("timedelta64[s]"))
        shown_h = np.asarray((times.tz_localize(None) - self._midnight) / HOUR)
        return np.asarray(np.interp(clock_h, np.maximum.accumulate(shown_h), elapsed_h))

    def _invalid(self, values: dict[str, Floats]) -> Mask:
        wrong = [value.out_of_range(values[value.name]) for value in self._values]
        wrong += [conflict.rows for conflict in self._kind.conflicts(values)]
        return np.asarray(np.any(wrong, axis=0))
