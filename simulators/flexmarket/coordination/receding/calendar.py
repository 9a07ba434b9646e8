"""When things break. Nobody who plans looks ahead in this."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

TRIP, OUTAGE = "generator-trip", "line-outage"
SHORTFALL, MESSAGES = "renewable-shortfall", "message-delay"
DEPARTURE, PLUG_IN = "early-departure", "plug-in"


class Occurrence(NamedTuple):
    start: int
    end: int
    """The first slot after it."""
    number: int
    """Of its `[[event]]`."""
    spec: Any
    label: str
    position: int = -1
    """Of the generator or branch."""
    share: float = 1.0
    """Of the devices."""

    @property
    def kind(self) -> str:
        return str(self.spec.kind)

    def concerns(self, fleet: str) -> bool:
        return self.spec.fleet in (None, fleet)


class Calendar:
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

    def calls_for_clearing(self, slot: int) -> bool:
        return any(
            self.known_out(slot, kind) != self.known_out(slot - 1, kind) for kind in (TRIP, OUTAGE)
        )

    def delay(self, slot: int, fleet: str) -> float:
        """By how many slots a signal that is sent now reaches a fleet."""
        delays = [
            each.spec.delay_slots for each in self.during(slot, MESSAGES) if each.concerns(fleet)
        ]
        return max((float("inf") if slots is None else slots for slots in delays), default=0)
