"""How a run is cut into windows, and when things break. Nobody who plans foresees an event."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil, inf
from typing import NamedTuple

TRIP = "generator-trip"
OUTAGE = "line-outage"
SHORTFALL = "renewable-shortfall"
MESSAGES = "message-delay"
DEPARTURE = "early-departure"
PLUG_IN = "plug-in"
FEWEST_SLOTS_PER_CHECKPOINT = 8
MOST_CHECKPOINTS = 200
# Devices that draw ahead keep their rows for each slot in which an event befalls them.
MOST_EVENTFUL_SLOTS = 4


class Occurrence(NamedTuple):
    """One time that an `[[event]]` happens."""

    start: int
    end: int
    """The first slot after it."""
    number: int
    """Of its `[[event]]`."""
    kind: str
    label: str
    position: int
    """Of the generator or branch."""
    share: float
    """Of the devices, or of the renewable output."""
    fleet: str | None
    keys: Mapping[str, float]
    """Its other numbers in the scenario."""

    def concerns(self, fleet: str) -> bool:
        return self.fleet in (None, fleet)


class Calendar:
    """The events of a run, by slot."""

    def __init__(self, occurrences: Sequence[Occurrence]) -> None:
        self.occurrences = occurrences
        self._by_slot: dict[int, list[Occurrence]] = defaultdict(list)
        for each in occurrences:
            for slot in range(each.start, each.end):
                self._by_slot[slot].append(each)

    def during(self, slot: int, *kinds: str) -> list[Occurrence]:
        return [each for each in self._by_slot.get(slot, ()) if each.kind in kinds]

    def out(self, slot: int, kind: str) -> list[int]:
        """The positions of the generators or branches that are out."""
        return sorted({each.position for each in self.during(slot, kind)})

    def known_out(self, slot: int, kind: str) -> list[int]:
        """The same for a clearing in this slot, which comes before any new failure."""
        return [
            position for position in self.out(slot - 1, kind) if position in self.out(slot, kind)
        ]

    def is_quiet(self, slot: int) -> bool:
        """Whether this slot and the one before have no events other than departures or plug-ins."""
        lasting = self._by_slot.get(slot, []) + self._by_slot.get(slot - 1, [])
        return all(each.kind in (DEPARTURE, PLUG_IN) for each in lasting)

    def calls_for_clearing(self, slot: int) -> bool:
        return any(
            self.known_out(slot, kind) != self.known_out(slot - 1, kind) for kind in (TRIP, OUTAGE)
        )

    def delay(self, slot: int, fleet: str) -> float:
        """By how many slots a signal that is sent now reaches a fleet."""
        delayed = (each for each in self.during(slot, MESSAGES) if each.concerns(fleet))
        return max((each.keys.get("delay_slots", inf) for each in delayed), default=0)


@dataclass(frozen=True)
class Horizon:
    """The windows of one market stage, in the run's slots.

    A run in advance has one window, and a market that clears each slot alone has windows of one
    slot. Their plans are final. In a receding run, each slot can turn out otherwise than planned.
    """

    slots: int
    window_slots: int
    every_slots: int
    calendar: Calendar
    is_receding: bool = False
    foresees_arrivals: bool = True

    def is_clearing_due(self, slot: int) -> bool:
        return slot % self.every_slots == 0 or self.calendar.calls_for_clearing(slot)

    @property
    def slots_per_checkpoint(self) -> int:
        """A long run saves less often, and just before a clearing, when it has no plan to save."""
        if self.slots // 12 <= FEWEST_SLOTS_PER_CHECKPOINT:
            return FEWEST_SLOTS_PER_CHECKPOINT
        slots = max(min(self.slots // 6, 48), self.slots // MOST_CHECKPOINTS)
        if self.every_slots > 2 * slots:
            return slots
        return ceil(slots / self.every_slots) * self.every_slots

    def quiet_slots(self, slot: int) -> int:
        """How many quiet slots from this one on pass without a clearing or a checkpoint."""
        next_clearing = _next_multiple(slot, self.every_slots)
        next_checkpoint = _next_multiple(slot, self.slots_per_checkpoint)
        end = min(self.slots, next_clearing, next_checkpoint)
        eventful = 0
        for later in range(slot, end):
            if self.calendar.during(later, DEPARTURE, PLUG_IN):
                eventful += 1
            if eventful > MOST_EVENTFUL_SLOTS or not self.calendar.is_quiet(later):
                return later - slot
        return end - slot

    def may_delay(self, fleet: str) -> bool:
        """Whether a plan can reach this fleet late."""
        return any(e.kind == MESSAGES and e.concerns(fleet) for e in self.calendar.occurrences)

    def slots_to_keep(self, fleet: str) -> int:
        """How far a fleet may have to follow a plan: to its end, if the next one can be late."""
        return self.window_slots if self.may_delay(fleet) else self.every_slots


def _next_multiple(slot: int, period: int) -> int:
    """The first after this slot."""
    return (slot // period + 1) * period
