"""The rows of the events table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from flexmarket.arrays import Columns
from flexmarket.horizon import MESSAGES, OUTAGE, SHORTFALL, TRIP, Calendar
from flexmarket.protocol.signals import EventEffect


@dataclass
class _Row:
    kind: str
    what: str
    devices: int = 0
    energy_kwh: float = 0.0
    power_mw: float = 0.0


class EventLog:
    """What happens in one slot."""

    def __init__(self, calendar: Calendar, slot: int) -> None:
        self._calendar = calendar
        self._slot = slot
        self._rows: dict[tuple[str, str], _Row] = {}

    def note(self, kind: str, what: str, devices: int = 0, kwh: float = 0, mw: float = 0) -> None:
        """Amounts for the same `kind` and `what` add up in one row."""
        row = self._rows.setdefault((kind, what), _Row(kind, what))
        row.devices += devices
        row.energy_kwh += kwh
        row.power_mw += mw

    def note_elements(self, lost_mw: dict[int, float], shortfall_mw: float) -> None:
        """Generators and branches that fail or return. `lost_mw` is by generator."""
        calendar = self._calendar
        slot = self._slot
        for kind in (TRIP, OUTAGE):
            before = {each.position: each for each in calendar.during(slot - 1, kind)}
            now = {each.position: each for each in calendar.during(slot, kind)}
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
        rows = self._rows.values()
        return {each.name: [getattr(row, each.name) for row in rows] for each in fields(_Row)}
