"""The base of kinds whose devices come and go, such as EVs."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np

from flexmarket.arrays import Column, Floats, Ints, Mask
from flexmarket.devices.kind import DeviceKind
from flexmarket.devices.parameters import Conflict, Values, departure_h
from flexmarket.devices.storage.lattice import snap
from flexmarket.devices.tasks import Window

# What the state holds once for each device, or for the whole run. The rest has a row for each stay.
TALLIES = ("unmet_kwh", "missed_kwh", "requested_kwh")
_COUNTERS = ("taken_until", "stays_so_far")


class StayingKind(DeviceKind):
    """Its state has a row for each stay that is under way, or that is known to begin soon.

    So a run of weeks holds no more stays than a run of a day. Each row has its `device`, its number
    `stay`, and its `arrival` and `departure` in slots.
    """

    has_deadline = True
    figures = ("unmet_kwh", "missed_kwh")
    can_pause: ClassVar[bool] = True
    """Whether it may draw its energy in pieces."""

    @classmethod
    def conflicts(cls, values: Values) -> Iterator[Conflict]:
        if "departure" in values:
            early = values["departure"] < values["arrival"]
            yield Conflict(early, "departure", "lies before the arrival; correct one of the two")

    @classmethod
    @abstractmethod
    def stay_kwh(cls, values: Values) -> Floats:
        """The energy that each stay needs."""

    @abstractmethod
    def stay_rows(self, values: Values) -> dict[str, Column]:
        """The state of new stays. `requested_kwh` and `unmet_kwh` go to their devices' tallies.

        A stay that crosses slot 0 or `last_edge` needs in the run what it would draw there if it
        began on arrival. The value `deferred_kwh`, if given, moves from before that edge to after.
        """

    @property
    def last_edge(self) -> int:
        """The slot at which stays are cut off."""
        return self.data.timeline.slots

    def initial_state(self) -> dict[str, Column]:
        tallies = TALLIES if self.data.is_receding else ("unmet_kwh",)
        counters = {"taken_until": np.full(1, -np.inf), "stays_so_far": np.zeros(1, np.int64)}
        return {name: np.zeros(self.data.count) for name in tallies} | counters

    def columns(self) -> dict[str, Floats]:
        return {name: self.state[name] for name in TALLIES if name in self.state}

    @property
    def rows(self) -> dict[str, Column]:
        """The part of the state that has a row for each stay."""
        return {name: x for name, x in self.state.items() if name not in TALLIES + _COUNTERS}

    def known_rows(self, window: Window) -> dict[str, Column]:
        """The stays that a window knows of, and then those that stand for its forecast."""
        self.take_in(window.start + max(window.known_slots, 1))
        known = self.state["arrival"] <= window.start + window.known_slots
        rows = self.rows if known.all() else {name: x[known] for name, x in self.rows.items()}
        if not window.uses_forecast:
            return rows
        assert self.data.stays is not None
        now_h = self._hours(window.start)
        until_h = self._hours(window.start + window.slots)
        values, devices, weight = self.data.stays.expected(now_h, until_h)
        expected = self.stay_rows(values)
        none = -1 - devices
        expected |= {"rating_kw": weight * expected["rating_kw"], "device": none, "stay": none}
        return {
            name: np.concatenate([x, expected[name]])
            for name, x in rows.items()
            if name in expected
        }

    def take_in(self, until_slot: int) -> None:
        """Add the stays that begin by this slot."""
        until = min(until_slot, self.data.timeline.slots)
        before = self.state["taken_until"][0]
        if until > before:
            values, devices = self.stays_between(self._hours(before), self._hours(until))
            # The first call makes the state's columns, even if nobody arrives.
            if len(devices) or "stay" not in self.state:
                self.add(values, devices)
            self.state = self.state | {"taken_until": np.full(1, float(until))}

    def stays_between(self, after_h: float, until_h: float) -> tuple[Values, Ints]:
        assert self.data.stays is not None
        return self.data.stays.between(after_h, until_h)

    def add(self, values: Values, devices: Ints) -> None:
        """New stays of these devices."""
        new = self.stay_rows(values)
        first = self.state["stays_so_far"]
        self.tally({name: new.pop(name) for name in TALLIES if name in new}, devices)
        new["arrival"] = snap(values["arrival"] / self.data.timeline.slot_hours)
        new["departure"] = snap(departure_h(values) / self.data.timeline.slot_hours)
        new |= {"device": devices, "stay": first + np.arange(len(devices))}
        earlier = self.rows
        if "stay" in earlier and "departure" not in earlier:
            # The stays of an older checkpoint have none, and so no part slot to spare at their end.
            earlier["departure"] = earlier["arrival"]
        joined = {name: np.concatenate([x, new[name]]) for name, x in earlier.items()}
        self.state = self.state | new | joined | {"stays_so_far": first + len(devices)}

    def leave(self, leaving: Mask, missed_kwh: Floats) -> None:
        """End some stays. `missed_kwh` has a value for each of them."""
        if missed_kwh.any():
            self.note_undelivered(self.state["device"][leaving], missed_kwh)
        if len(missed_kwh):
            staying = np.flatnonzero(~leaving)
            self.state = self.state | {name: x[staying] for name, x in self.rows.items()}

    def note_undelivered(self, devices: Ints, energy_kwh: Floats) -> None:
        self.tally({"unmet_kwh": energy_kwh, "missed_kwh": energy_kwh}, devices)

    def tally(self, amounts_kwh: Mapping[str, Floats], devices: Ints) -> None:
        for name, each in amounts_kwh.items():
            if name in self.state and each.any():
                added = np.bincount(devices, each, self.data.count)
                self.state = self.state | {name: self.state[name] + added}

    def _hours(self, slot: float) -> float:
        """A little late, so that an arrival on a slot's edge counts as before it."""
        return (slot + 1e-9) * self.data.timeline.slot_hours
