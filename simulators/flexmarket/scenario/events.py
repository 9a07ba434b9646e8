"""`[[event]]` tables, checked, and played out on simpy into a calendar."""

from __future__ import annotations

from collections.abc import Generator
from math import ceil, expm1, floor
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import simpy
from pydantic import Field

from flexmarket.coordination.receding import calendar as kinds
from flexmarket.coordination.receding.calendar import Calendar, Occurrence
from flexmarket.errors import InputError, suggest
from flexmarket.scenario.clock import parse_moment
from flexmarket.scenario.drawing import stream
from flexmarket.scenario.network import position_in
from flexmarket.scenario.schema import Section, Whole
from flexmarket.scenario.validation import parse

if TYPE_CHECKING:
    from flexmarket.scenario.study import Study

Process = Generator[simpy.Event, None, None]
ON_THE_EDGE = 1e-9


class Event(Section):
    kind: str
    time: str | None = None
    rate_per_day: float | None = Field(None, gt=0, le=1000)


class Lasting(Event):
    duration_h: float | None = Field(None, gt=0)


class Trip(Lasting):
    generator: Whole
    element: str | None = None


class Outage(Lasting):
    branch: Whole
    element: str | None = None


class Shortfall(Lasting):
    share: float = Field(1.0, gt=0, le=1)


class Delay(Lasting):
    fleet: str | None = None
    delay_slots: Whole | None = Field(None, ge=1)


class Departure(Event):
    fleet: str | None = None
    share: float | None = Field(None, gt=0, le=1)


class PlugIn(Departure):
    energy_kwh: float = Field(gt=0)
    stay_h: float = Field(gt=0)


EVENTS: dict[str, type[Event]] = {
    kinds.TRIP: Trip,
    kinds.OUTAGE: Outage,
    kinds.SHORTFALL: Shortfall,
    kinds.MESSAGES: Delay,
    kinds.DEPARTURE: Departure,
    kinds.PLUG_IN: PlugIn,
}


def read_calendar(study: Study) -> Calendar:
    clock, found = simpy.Environment(), list[Occurrence]()
    for number, content in enumerate(study.top.event):
        with study.faults.collect():
            clock.process(_Source(study, number, content).play(clock, found))
    clock.run(until=study.timeline.slots)
    return Calendar(found)


class _Source:
    """One `[[event]]`. simpy's clock counts slots."""

    def __init__(self, study: Study, number: int, content: Any) -> None:
        self._study, self._number, self._place = study, number, f"{study.label}, event[{number}]."
        kind = content.get("kind") if isinstance(content, dict) else None
        if not isinstance(kind, str) or kind not in EVENTS:
            problem = "this key is required" if kind is None else f"{kind!r} is not an event kind"
            raise self._fault("kind", f"{problem}; {suggest(str(kind), EVENTS)}")
        self._spec: Any = parse(EVENTS[kind], content, self._place, study.faults)
        spec, self._slots_per_day = self._spec, 24 / study.timeline.slot_hours
        if ("time" in content) == ("rate_per_day" in content):
            raise self._fault("time", "give either this or rate_per_day")
        if "rate_per_day" in content and isinstance(spec, Lasting) and "duration_h" not in content:
            raise self._fault("duration_h", "an event that is drawn needs it; add it")
        if isinstance(spec, Departure) and ("share" in content) != ("time" in content):
            raise self._fault("share", "goes with time, and not with rate_per_day, which is per EV")
        self._start = None if spec.time is None else self._slot_of(spec.time)
        self._label, self._position = self._target()

    def play(self, clock: simpy.Environment, found: list[Occurrence]) -> Process:
        spec, rng = self._spec, stream(self._study.top.seed, "event", str(self._number))
        if self._start is not None:
            yield clock.timeout(self._start)
            found.append(self._occurrence(clock.now, getattr(spec, "share", 1.0)))
        while spec.rate_per_day is not None:
            if isinstance(spec, Departure):
                # One event a slot stands for all EVs; the fleet draws whom it befalls.
                share = -expm1(-spec.rate_per_day / self._slots_per_day)
                found.append(self._occurrence(clock.now, share))
            else:
                yield clock.timeout(rng.exponential(self._slots_per_day / spec.rate_per_day))
                found.append(self._occurrence(clock.now, 1.0))
            yield clock.timeout(max(found[-1].end - clock.now, 0))

    def _occurrence(self, now: float, share: float) -> Occurrence:
        spec, timeline, start = self._spec, self._study.timeline, floor(now)
        end = start + 1
        if isinstance(spec, Lasting):
            lasts = min((spec.duration_h or np.inf) / timeline.slot_hours, timeline.slots)
            end = min(max(start + ceil(lasts - ON_THE_EDGE), end), timeline.slots)
        return Occurrence(start, end, self._number, spec, self._label, self._position, share)

    def _slot_of(self, time: str) -> int:
        timeline = self._study.timeline
        moment = pd.DatetimeIndex([parse_moment(time, timeline.zone, f"{self._place}time")])
        slot = floor(timeline.hours_until(moment)[0] / timeline.slot_hours + ON_THE_EDGE)
        if not 0 <= slot < timeline.slots:
            span = f"{timeline.label(0)} and before {timeline.label(timeline.slots)}"
            raise self._fault("time", f"{time} lies outside the run; give a time from {span}")
        return slot

    def _target(self) -> tuple[str, int]:
        spec, study, grid = self._spec, self._study, self._study.grid
        if isinstance(spec, Trip):
            if grid is None or study.market.kind != "nodal":
                raise self._fault("generator", "only a nodal market has any; take the event out")
            position = position_in(
                grid.generators, spec.generator, spec.element, f"{self._place}generator"
            )
            bus = grid.bus_numbers[grid.generators.bus[position]]
            return f"generator {spec.generator} at bus {bus}", position
        if isinstance(spec, Outage):
            if grid is None:
                raise self._fault("branch", "there is no [grid]; add one, or take the event out")
            position = position_in(grid.branches, spec.branch, spec.element, f"{self._place}branch")
            return grid.branches.label(position), position
        if isinstance(spec, Shortfall):
            if not study.demand.renewable_mw.any():
                raise self._fault("kind", "there is no renewable output; give demand.renewable_mw")
            return "", -1
        wanted = ("ev",) if isinstance(spec, Departure) else ("ev", "battery")
        names = [
            f.get("name")
            for f in study.top.fleet
            if isinstance(f, dict) and f.get("kind") in wanted
        ]
        if not names or spec.fleet not in (None, *names):
            fix = suggest(spec.fleet or "", map(str, names)) if names else "add one"
            raise self._fault("fleet", f"there is no such {' or '.join(wanted)} fleet; {fix}")
        return "", -1

    def _fault(self, key: str, problem: str) -> InputError:
        return InputError(f"{self._place}{key}: {problem}")
