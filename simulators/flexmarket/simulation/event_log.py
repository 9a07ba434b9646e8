"""The rows of the events table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flexmarket.arrays import Columns
from flexmarket.horizon import MESSAGES, OUTAGE, SHORTFALL, TRIP, Calendar
from flexmarket.protocol.signals import EventEffect


class EventLog:
    """What happens in one slot."""

    def __init__(self, calendar: Calendar, slot: int) -> None:
        self._calendar, self._slot = calendar, slot
        self._rows: dict[tuple[str, str], list[float]] = {}

    def note(self, kind: str, what: str, devices: int = 0, kwh: float = 0, mw: float = 0) -> None:
        sums = self._rows.setdefault((kind, what), [0, 0.0, 0.0])
        sums[:] = sums[0] + devices, sums[1] + kwh, sums[2] + mw

    def note_elements(self, lost_mw: dict[int, float], shortfall_mw: float) -> None:
        calendar, slot = self._calendar, self._slot
        for kind in (TRIP, OUTAGE):
            before, now = (
                {e.position: e for e in calendar.during(s, kind)} for s in (slot - 1, slot)
            )
            for position in sorted(before.keys() - now.keys()):
                self.note("back-in-service", before[position].label)
            for position in sorted(now.keys() - before.keys()):
                self.note(kind, now[position].label, mw=lost_mw[position] if kind == TRIP else 0)
        if calendar.during(slot, SHORTFALL):
            self.note(SHORTFALL, "renewable output", mw=shortfall_mw)

    def note_messages(self, fleets: Sequence[str]) -> None:
        for fleet in dict.fromkeys(fleets):
            if delay := self._calendar.delay(self._slot, fleet):
                self.note("message-lost" if np.isinf(delay) else MESSAGES, fleet)

    def note_devices(self, fleets: Sequence[str], events: Sequence[list[EventEffect]]) -> None:
        for fleet, own in zip(fleets, events, strict=True):
            for each in own:
                if each.devices:
                    self.note(each.kind, fleet, each.devices, each.energy_kwh)

    @property
    def columns(self) -> Columns:
        rows = [(*key, *sums) for key, sums in self._rows.items()]
        names = ("kind", "what", "devices", "energy_kwh", "power_mw")
        return {name: [row[index] for row in rows] for index, name in enumerate(names)}
