"""A fleet's stays as time goes on, and what can be expected of those still to come."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from flexmarket.arrays import Floats, Ints
from flexmarket.devices.parameters import RowsOf, Values, departure_h
from flexmarket.scenario.fleets.drawing import DailyValues, touches_run
from flexmarket.scenario.fleets.fleet import Fleet
from flexmarket.scenario.fleets.log_years import HISTORY_H
from flexmarket.scenario.fleets.sources import GivenValues
from flexmarket.timeline import Timeline

DAYS_OF_HISTORY = HISTORY_H // 24 - 1
MOST_EXPECTED = 20_000


class _Arrivals:
    """Finds the stays that begin in a span of time, among a fleet's days."""

    def __init__(self, days: DailyValues, window_h: float) -> None:
        self._days = days
        days.kept_days = int(window_h / 24) + 3
        spans = [(days[n]["arrival"].min(), days[n]["arrival"].max()) for n in days.indices]
        self._first_h, self._last_h = np.array(spans).T
        # A window has to find every day whose arrivals reach into it.
        days.kept_days = int((window_h + (self._last_h - self._first_h).max()) / 24) + 3

    def between(
        self, after_h: float, until_h: float, devices: Ints, run: Timeline | None = None
    ) -> tuple[Values, Ints]:
        """The stays of these devices, and for each the position of its device in `devices`.

        With a `run`, stays that lie outside it are left out.
        """
        days = np.flatnonzero((self._last_h > after_h) & (self._first_h <= until_h)).tolist()
        if not days:
            # The nearest day has no such stay either, but it gives the names of the values.
            days = [min(int((self._last_h <= after_h).sum()), len(self._last_h) - 1)]
        parts: list[Values] = []
        owners = []
        for position in days:
            day = self._days.indices[position]
            values = RowsOf(self._days[day], devices)
            within = (values["arrival"] > after_h) & (values["arrival"] <= until_h)
            if run and not 0 <= after_h <= until_h < run.hours:
                within &= touches_run(values, run)
            owners.append(np.flatnonzero(within))
            parts.append(RowsOf(self._days[day], devices[owners[-1]]))
        return _joined(parts), np.concatenate(owners)


class FleetStays:
    """Shared by a fleet's aggregators at all buses, so that each day is drawn once."""

    def __init__(self, fleet: Fleet, seed: int, window_h: float) -> None:
        self._fleet = fleet
        self._seed = seed
        self._window_h = window_h
        self.timeline = fleet.timeline
        self.real = _Arrivals(fleet.days, window_h)
        arrival = fleet.specification.sources["arrival"]
        is_column = isinstance(arrival, GivenValues) and bool(arrival.column)
        self.is_log = is_column and not arrival.is_clock

    @cached_property
    def earlier(self) -> Fleet | None:
        """A log's stays from before the run."""
        return self._fleet.before_the_run()

    @cached_property
    def guess(self) -> _Arrivals:
        """Another draw from the same distributions."""
        days = DailyValues(self._fleet.specification, self.timeline, self._seed, "?")
        return _Arrivals(days, self._window_h)


class BusStays:
    """The `Stays` of a fleet's devices at one bus."""

    def __init__(self, fleet: FleetStays, bus: int, devices: Ints, responds: bool) -> None:
        """Either all `devices` respond to prices, or none does."""
        self._fleet = fleet
        self._bus = bus
        self._devices = devices
        self._responds = responds

    def between(self, after_h: float, until_h: float) -> tuple[Values, Ints]:
        return self._fleet.real.between(after_h, until_h, self._devices, self._fleet.timeline)

    def expected(self, now_h: float, until_h: float) -> tuple[Values, Ints, float]:
        if self._fleet.is_log:
            values, weight = self._like_the_last_days(now_h, until_h)
            devices = values.pop("device").astype(np.int64)
        else:
            drawn, devices = self._fleet.guess.between(now_h, until_h, self._devices)
            values = dict(drawn)
            weight = 1.0
        step = len(devices) // MOST_EXPECTED + 1
        sample = {name: numbers[::step] for name, numbers in values.items()}
        return sample, devices[::step], weight * len(devices) / max(len(devices[::step]), 1)

    def _like_the_last_days(self, now_h: float, until_h: float) -> tuple[dict[str, Floats], float]:
        """The stays of the last days, moved on by whole days, and the weight of each.

        The values include each stay's `device`.
        """
        since_h = now_h - HISTORY_H
        own, devices = self._fleet.real.between(since_h, now_h, self._devices)
        past: Values = {**own, "device": devices.astype(float)}
        earlier = self._fleet.earlier
        if earlier is not None:
            values = earlier.days[0]
            here = (earlier.bus == self._bus) & (values["arrival"] > since_h)
            here &= earlier.responds == self._responds
            devices = np.arange(here.sum()) % len(self._devices)
            before = {name: numbers[here] for name, numbers in values.items()}
            past = _joined([past, before | {"device": devices.astype(float)}])
        age_h = now_h - past["arrival"]
        days = int(np.clip(round(age_h.max(initial=0) / 24), 1, DAYS_OF_HISTORY))
        stay_h = departure_h(past) - past["arrival"]
        past = {name: x for name, x in past.items() if name != "departure"} | {"stay_h": stay_h}
        copies: list[Values] = []
        for day in range(int((until_h - now_h) // 24) + 1):
            arrival_h = past["arrival"] + 24 * (age_h // 24 + 1 + day)
            kept = (age_h < 24 * days) & (arrival_h <= until_h)
            copies.append({name: x[kept] for name, x in {**past, "arrival": arrival_h}.items()})
        return dict(_joined(copies)), 1 / days


def _joined(parts: list[Values]) -> Values:
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
