"""`[[event]]` tables, checked, and drawn into a calendar."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from math import ceil, expm1, floor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flexmarket.devices import KINDS
from flexmarket.errors import Faults, InputError, suggest
from flexmarket.grid.feeders import System
from flexmarket.grid.model import Branches
from flexmarket.horizon import Calendar, Occurrence
from flexmarket.markets.market import Demand
from flexmarket.protocol.wire import Json
from flexmarket.scenario import schema
from flexmarket.scenario.clock import parse_moment
from flexmarket.scenario.documents.validation import kind_in, parse
from flexmarket.scenario.fleets.drawing import stream
from flexmarket.scenario.system.generators import position_in
from flexmarket.timeline import Timeline

ON_THE_EDGE = 1e-9


class EventTargets(NamedTuple):
    """What events can befall. `fleets` are the `[[fleet]]` tables as they were written."""

    grid: System | None
    is_nodal: bool
    fleets: list[object]
    demand: Callable[[], Demand]
    """Called only for a shortfall, so that a fleet's process need not read the demand."""


class _Target(NamedTuple):
    """The generator or circuit that an event befalls. Other events have the defaults."""

    label: str = ""
    position: int = -1


class _TimedOccurrence(NamedTuple):
    """An occurrence, with the times that order those within one slot. Both count slots."""

    time: float
    previous_time: float
    """That of the same event's previous occurrence."""
    occurrence: Occurrence


def read_calendar(
    tables: list[Json],
    targets: EventTargets,
    timeline: Timeline,
    seed: int,
    label: str,
    faults: Faults,
) -> Calendar:
    """Check the `[[event]]` tables, and draw when each occurs. Faulty ones go to `faults`."""
    found: list[_TimedOccurrence] = []
    outages: Counter[int] = Counter()
    for number, content in enumerate(tables):
        with faults.collect():
            place = f"{label}, event[{number}]."
            event = _EventProcess(content, number, place, targets, timeline, outages, faults)
            found += event.occurrences(stream(seed, "event", str(number)))
    found.sort(key=lambda each: (each.time, each.previous_time))
    return Calendar([each.occurrence for each in found])


class _EventProcess:
    """One `[[event]]`. Its times count slots.

    `outages` counts the events so far of each branch. They befall its circuits in turn.
    """

    def __init__(
        self,
        content: Json,
        number: int,
        place: str,
        targets: EventTargets,
        timeline: Timeline,
        outages: Counter[int],
        faults: Faults,
    ) -> None:
        self._outages = outages
        self._timeline = timeline
        self._number = number
        self._place = place
        kind = kind_in(content, schema.EVENTS, place, "an event")
        self._spec: Any = parse(schema.EVENTS[kind], content, place, faults)
        spec = self._spec
        self._slots_per_day = 24 / timeline.slot_hours
        has_time = "time" in content
        is_drawn = "rate_per_day" in content
        if has_time == is_drawn:
            raise self._fault("time", "give either this or rate_per_day")
        if is_drawn and isinstance(spec, schema.LastingEvent) and "duration_h" not in content:
            raise self._fault("duration_h", "an event that is drawn needs it; add it")
        if isinstance(spec, schema.EarlyDeparture) and ("share" in content) != has_time:
            raise self._fault("share", "goes with time, and not with rate_per_day, which is per EV")
        self._start = None if spec.time is None else self._slot_of(spec.time)
        self._target = self._find_target(targets)

    def occurrences(self, rng: np.random.Generator) -> Iterator[_TimedOccurrence]:
        """The event occurs at its `time`, or after random waits between its occurrences."""
        spec = self._spec
        if self._start is not None:
            yield _TimedOccurrence(self._start, 0.0, self._occurrence(self._start, share=1.0))
        if spec.rate_per_day is None:
            return
        now = 0.0
        before = -1.0
        while True:
            if isinstance(spec, schema.EarlyDeparture):
                # One event a slot stands for all EVs; the fleet draws whom it befalls.
                share = -expm1(-spec.rate_per_day / self._slots_per_day)
            else:
                share = 1.0
                now += rng.exponential(self._slots_per_day / spec.rate_per_day)
            if now >= self._timeline.slots:
                return
            occurrence = self._occurrence(now, share)
            yield _TimedOccurrence(now, before, occurrence)
            before = now
            now = occurrence.end

    def _occurrence(self, now: float, share: float) -> Occurrence:
        spec = self._spec
        timeline = self._timeline
        start = floor(now)
        end = start + 1
        if isinstance(spec, schema.LastingEvent):
            lasts = min((spec.duration_h or np.inf) / timeline.slot_hours, timeline.slots)
            end = min(max(start + ceil(lasts - ON_THE_EDGE), end), timeline.slots)
        keys = {key: x for key, x in spec.model_dump().items() if isinstance(x, int | float)}
        return Occurrence(
            start=start,
            end=end,
            number=self._number,
            kind=spec.kind,
            label=self._target.label,
            position=self._target.position,
            share=keys.get("share", share),
            fleet=getattr(spec, "fleet", None),
            keys=keys,
        )

    def _slot_of(self, time: str) -> int:
        timeline = self._timeline
        moment = pd.DatetimeIndex([parse_moment(time, timeline.zone, f"{self._place}time")])
        slot = floor(timeline.hours_until(moment)[0] / timeline.slot_hours + ON_THE_EDGE)
        if not 0 <= slot < timeline.slots:
            span = f"{timeline.label(0)} and before {timeline.label(timeline.slots)}"
            raise self._fault("time", f"{time} lies outside the run; give a time from {span}")
        return slot

    def _find_target(self, targets: EventTargets) -> _Target:
        spec = self._spec
        grid = targets.grid
        if isinstance(spec, schema.GeneratorTrip):
            if grid is None or not targets.is_nodal:
                raise self._fault("generator", "only a nodal market has any; take the event out")
            position = position_in(
                grid.generators, spec.generator, spec.element, f"{self._place}generator"
            )
            bus = grid.bus_numbers[grid.generators.bus[position]]
            return _Target(f"generator {spec.generator} at bus {bus}", position)
        if isinstance(spec, schema.LineOutage):
            if grid is None:
                raise self._fault("branch", "there is no [grid]; add one, or take the event out")
            position = position_in(grid.branches, spec.branch, spec.element, f"{self._place}branch")
            return self._next_circuit(grid.branches, position)
        if isinstance(spec, schema.RenewableShortfall):
            if not targets.demand().renewable_mw.any():
                raise self._fault("kind", "there is no renewable output; give demand.renewable_mw")
        else:
            self._check_fleet(targets)
        return _Target()

    def _check_fleet(self, targets: EventTargets) -> None:
        """Refuse an event that no fleet of the scenario can meet."""
        spec = self._spec
        is_message = isinstance(spec, schema.MessageDelay)
        wanted = [name for name, kind in KINDS.items() if is_message or spec.kind in kind.events]
        fleets = [each for each in targets.fleets if isinstance(each, dict)]
        names = [each.get("name") for each in fleets if each.get("kind") in wanted]
        if not names or spec.fleet not in (None, *names):
            fix = suggest(spec.fleet or "", map(str, names)) if names else "add one"
            what = "" if is_message else f" {' or '.join(wanted)}"
            raise self._fault("fleet", f"there is no such{what} fleet; {fix}")

    def _next_circuit(self, branches: Branches, position: int) -> _Target:
        circuits = int(branches.circuits[position])
        circuit = self._outages[position] % circuits
        self._outages[position] += 1
        label = branches.label(position)
        if circuits > 1:
            label = f"circuit {circuit + 1} of {label}"
        return _Target(label, branches.circuit_key(position, circuit))

    def _fault(self, key: str, problem: str) -> InputError:
        return InputError(f"{self._place}{key}: {problem}")
