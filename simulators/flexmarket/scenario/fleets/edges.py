"""Stays that cross the start or the end of a run.

A daily fleet *repeats* in a run of whole days: the stay that crosses the end is the same as the one
that crosses the start. If that run is planned as one window, the stay wraps round and stays whole.

Any other crossing stay is split at the edge. On arrival a device would charge at once, which says
how much it needs on each side. A scheme that shifts load *defers* some of that across the edge. It
defers as much energy into the run as out of it, so every scheme serves the same need.
"""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Ints
from flexmarket.devices import DeviceData, DeviceKind
from flexmarket.devices.kind import Stays
from flexmarket.devices.parameters import RowsOf, Values, departure_h
from flexmarket.devices.staying import StayingKind
from flexmarket.devices.storage.lattice import snap
from flexmarket.devices.wrapping import wrapping
from flexmarket.protocol.quantities import FLAT, TIME_GREEDY
from flexmarket.scenario.fleets.drawing import ROUNDING_H, touches_run
from flexmarket.scenario.fleets.edge_splits import (
    CrossingStays,
    filling_the_valley,
    from_cheapest_start,
    in_cheapest_slots,
    on_one_side,
)
from flexmarket.scenario.fleets.fleet import Fleet

# A run remarks on its edges if they cross more than this share of one day's stays.
NOTABLE_SHARE = 0.1


class Outlook(NamedTuple):
    """What is known before the run of how dear its slots will be."""

    dearness: Floats
    """For each slot: the devices' price, or else the demand, which the price follows."""
    is_certain: bool
    """Whether the devices will simply take the cheapest slots, with no limit or market to heed."""


class Edges:
    """How one fleet's devices meet the run's edges, under each scheme."""

    def __init__(
        self, fleet: Fleet, scheme: str, is_one_window: bool, outlook: Callable[[], Outlook]
    ) -> None:
        """`scheme` is the run's own. With `is_one_window`, its schemes can plan wrapped stays."""
        self._fleet = fleet
        self._scheme = scheme
        self._outlook = outlook
        self._crossing = fleet.counts.get("stays_cut_at_an_end", 0)
        self._wraps = self._crossing > 0 and fleet.days.repeats and is_one_window
        self._deferrals: dict[str, _Deferral] = {}

    def variant(self, scheme: str | None, responds: bool) -> str:
        """Schemes of one variant plan the same stays. None stands for the run's own scheme."""
        if self._wraps or not self._crossing or not responds:
            return TIME_GREEDY.baseline
        scheme = scheme or self._scheme
        # A device that cannot pause starts at once under both baselines. Otherwise it is deferred
        # whole, which only evens out if the same stay meets both edges.
        may_defer_whole = scheme != FLAT.baseline and self._fleet.days.repeats
        if not _staying(self._fleet).can_pause and not may_defer_whole:
            return TIME_GREEDY.baseline
        return scheme if scheme in (TIME_GREEDY.baseline, FLAT.baseline) else "responsive"

    def devices(self, data: DeviceData, variant: str) -> DeviceKind:
        """New devices at one bus, with the stays of a variant."""
        kind = _staying(self._fleet)
        if self._wraps:
            assert data.stays is not None
            arriving = _ArrivingStays(data.stays, data.timeline.hours)
            return wrapping(kind)(replace(data, stays=arriving))
        if variant == TIME_GREEDY.baseline:
            return kind(data)
        assert data.stays is not None
        if variant not in self._deferrals:
            self._deferrals[variant] = _Deferral(self._fleet, self._outlook_of(variant))
        return kind(replace(data, stays=_DeferredStays(data.stays, self._deferrals[variant])))

    def remarks(self) -> list[str]:
        """What a reader has to know if many stays cross an edge."""
        fleet = self._fleet
        days = max(fleet.timeline.hours / 24, 1.0)
        if self._crossing <= NOTABLE_SHARE * fleet.stays_in_the_run / days:
            return []
        stays = f"{fleet.name}: {self._crossing:,} of {fleet.stays_in_the_run:,} stays"
        if self._wraps:
            return [
                f"{stays} go on past the run's end. The run is taken to repeat, so they "
                "continue in its first slots, at those slots' prices."
            ]
        if fleet.days.repeats:
            where = "go on past the run's end, and as many began before its start"
        else:
            where = "cross the run's start or end"
        return [
            f"{stays} {where}. Their energy is split at that edge by a fixed rule, so flexibility "
            "looks smaller there than in a longer run. To avoid that, let the run start and end "
            "when few devices are plugged in."
        ]

    def _outlook_of(self, variant: str) -> Outlook:
        """Slots outside the run are like those inside only if it lasts whole days."""
        timeline = self._fleet.timeline
        if variant == FLAT.baseline or not timeline.lasts_whole_days:
            return Outlook(np.zeros(timeline.slots), is_certain=False)
        return self._outlook()


def _staying(fleet: Fleet) -> type[StayingKind]:
    assert issubclass(fleet.kind, StayingKind)
    return fleet.kind


@dataclass(frozen=True)
class _ArrivingStays:
    """The stays that begin in the run. Those that began before it are their own wrapped ends."""

    stays: Stays
    run_h: float

    def between(self, after_h: float, until_h: float) -> tuple[Values, Ints]:
        after_h = max(after_h, -ROUNDING_H)
        until_h = min(until_h, self.run_h - ROUNDING_H)
        return self.stays.between(after_h, until_h)

    def expected(self, now_h: float, until_h: float) -> tuple[Values, Ints, float]:
        return self.stays.expected(now_h, until_h)


@dataclass(frozen=True)
class _DeferredStays:
    """The same stays, with the value `deferred_kwh` if any of them crosses an edge."""

    stays: Stays
    deferral: _Deferral

    def between(self, after_h: float, until_h: float) -> tuple[Values, Ints]:
        values, devices = self.stays.between(after_h, until_h)
        return self.deferral.added_to(values), devices

    def expected(self, now_h: float, until_h: float) -> tuple[Values, Ints, float]:
        values, devices, weight = self.stays.expected(now_h, until_h)
        return self.deferral.added_to(values), devices, weight


class _Wishes(NamedTuple):
    """What each stay would like to defer across the run's start, and across its end."""

    start_kwh: Floats
    end_kwh: Floats


class _Deferral:
    """How much less a stay draws before an edge than if it charged on arrival."""

    def __init__(self, fleet: Fleet, outlook: Outlook) -> None:
        self._fleet = fleet
        self._outlook = outlook
        self._slots = fleet.timeline.slots
        self._hours = fleet.timeline.slot_hours

    def added_to(self, values: Values) -> Values:
        """The values, and each stay's `deferred_kwh`."""
        run_h = self._fleet.timeline.hours
        if not ((values["arrival"] < 0) | (departure_h(values) > run_h)).any():
            return values
        wishes = self._wishes(values)
        start_share, end_share = self._granted
        deferred_kwh = start_share * wishes.start_kwh + end_share * wishes.end_kwh
        return ChainMap({"deferred_kwh": deferred_kwh}, values)  # type: ignore[arg-type]

    @cached_property
    def _granted(self) -> tuple[float, float]:
        """The shares of the wishes at the start and at the end that cancel each other."""
        fleet = self._fleet
        if fleet.days.repeats:
            return 1.0, 1.0
        start_kwh = end_kwh = 0.0
        for index in fleet.days.indices:
            values = fleet.days[index]
            rows = np.flatnonzero(fleet.responds & touches_run(values, fleet.timeline))
            wishes = self._wishes(RowsOf(values, rows))
            start_kwh += wishes.start_kwh.sum()
            end_kwh += wishes.end_kwh.sum()
        both_kwh = min(start_kwh, end_kwh)
        if both_kwh <= 0:
            return 0.0, 0.0
        return both_kwh / start_kwh, both_kwh / end_kwh

    def _wishes(self, values: Values) -> _Wishes:
        """A stay that crosses both edges defers nothing."""
        first = np.ceil(snap(values["arrival"] / self._hours))
        end = np.floor(snap(departure_h(values) / self._hours))
        slot_kwh = values["power_kw"] * self._hours
        need = np.minimum(snap(_staying(self._fleet).stay_kwh(values) / slot_kwh), end - first)
        at_start = (first < 0) & (end > 0) & (end <= self._slots)
        at_end = (first >= 0) & (first < self._slots) & (end > self._slots)
        # The run is taken to repeat, so both edges are the same moment. Slots count from there.
        edge = np.where(at_end, self._slots, 0)
        rows = np.flatnonzero(at_start | at_end)
        deferred_kwh = np.zeros(len(first))
        if len(rows):
            stays = CrossingStays((first - edge)[rows], (end - edge)[rows], need[rows])
            deferred = snap(stays.before_on_arrival - self._before_if_free(stays))
            deferred_kwh[rows] = deferred * slot_kwh[rows]
        return _Wishes(np.where(at_start, deferred_kwh, 0.0), np.where(at_end, deferred_kwh, 0.0))

    def _before_if_free(self, stays: CrossingStays) -> Floats:
        """What the stays would draw before the edge if they were free to shift their load."""
        day = ceil(24 / self._hours)
        slots = np.arange(min(int(stays.first.min()), -day), max(int(stays.end.max()), day))
        dearness = self._outlook.dearness[slots % self._slots]
        if not self._outlook.is_certain:
            # The days around the edge set the scale, so no stay's split depends on the others.
            near = dearness[(slots >= -day) & (slots < day)]
            dearness = np.clip(dearness, near.min(), near.max())
        if _staying(self._fleet).can_pause:
            rule = in_cheapest_slots if self._outlook.is_certain else filling_the_valley
        else:
            rule = from_cheapest_start if self._outlook.is_certain else on_one_side
        return rule(stays, slots, dearness)
