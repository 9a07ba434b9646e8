"""Devices as they really are, from slot to slot of a receding horizon."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.devices.battery import losses_of, trip
from flexmarket.devices.group import DeviceGroup
from flexmarket.devices.kind import Tasks, Values
from flexmarket.timeline import Timeline


class Window(NamedTuple):
    start: int
    slots: int
    eager: bool = False
    """Devices do in it all that they can, not just their share."""


class Use(NamedTuple):
    """What each row does in one slot, as a share of its rating."""

    duty: Floats
    reserve: Floats
    fixed: Floats | float = 0.0
    discomfort_per_mwh: Floats | float = 0.0


class Stock(ABC):
    """`rows` has a row per battery or stay, with its `device` and `rating_kw`.

    Others may add columns of their own; rows that come later have zeros there.
    """

    kind: str

    def __init__(self, timeline: Timeline, devices: int) -> None:
        self.timeline, self.devices = timeline, devices
        self.rows: dict[str, Any] = {}
        self.sums: dict[str, Any] = {key: np.zeros(devices) for key in ("unmet_kwh", "missed_kwh")}

    def enter(self, slot: int, ahead: int) -> None:  # noqa: B027
        """Take in the rows that begin within so many slots."""

    def present(self, slot: int) -> Mask:
        """The rows that have begun."""
        return np.ones(len(self.rows["device"]), bool)

    @abstractmethod
    def tasks(self, rows: Ints, window: Window, with_expected: bool) -> Tasks:
        """These rows first; then, on request, those that stand for devices still to come."""

    @abstractmethod
    def use(self, slot: int, planned: Floats) -> Use:
        """The nearest to the plan that each row can do and still finish. NaN is no plan."""

    @abstractmethod
    def advance(self, slot: int, duty: Floats) -> None: ...

    def group(self, rows: Ints, window: Window, with_expected: bool = False) -> DeviceGroup:
        tasks = self.tasks(rows, window, with_expected)
        owner = np.arange(len(tasks.rating_kw))
        return DeviceGroup(self.kind, tasks, owner, self.timeline.slot_hours, window.slots)

    def columns(self) -> dict[str, Floats]:
        return self.sums

    def per_device(self, per_row: Any, rows: Any = slice(None)) -> Floats:
        return np.bincount(self.rows["device"][rows], per_row, self.devices).astype(float)

    def _miss(self, rows: Any, level: Floats) -> float:
        missed_kwh = level * self.rows["rating_kw"][rows] * self.timeline.slot_hours
        for key in ("unmet_kwh", "missed_kwh"):
            self.sums[key] += self.per_device(missed_kwh * (level > 1e-7), rows)
        return float(missed_kwh.sum())


class BatteryStock(Stock):
    """Every window ends at the level at which the run began, so nothing is gained by draining."""

    kind = "battery"

    def __init__(self, timeline: Timeline, values: Values) -> None:
        super().__init__(timeline, len(values["power_kw"]))
        unit_kwh = values["power_kw"] * timeline.slot_hours
        self._home, self._top = values["initial_kwh"] / unit_kwh, values["capacity_kwh"] / unit_kwh
        self._losses = losses_of(values)
        self.rows = {
            "device": np.arange(self.devices),
            "rating_kw": values["power_kw"],
            "level": self._home,
        }

    def tasks(self, rows: Ints, window: Window, with_expected: bool) -> Tasks:
        level, (up, back, limit) = self.rows["level"][rows], self._limits(rows)
        end = np.clip(
            self._home[rows], level - window.slots * limit / back, level + window.slots * up
        )
        losses = None if self._losses is None else self._losses[rows]
        chain = trip(level, end, self._top[rows], window.slots, losses)
        return Tasks(chain, self.rows["rating_kw"][rows], np.zeros(len(rows)))

    def use(self, slot: int, planned: Floats) -> Use:
        level, later = self.rows["level"], self.timeline.slots - slot - 1
        away, (up, back, limit) = self._home - level, self._limits(slice(None))
        change = np.where(np.isnan(planned), away / (later + 1), self._change(planned))
        change = np.clip(change, away - later * up, away + later * limit / back)
        change = np.clip(
            change, -np.minimum(level, limit / back), np.minimum(self._top - level, up)
        )
        duty = change * np.where(change > 0, 1 / up, back)
        return Use(duty, duty + np.minimum(level * back, limit))

    def _limits(self, rows: Ints | slice) -> Floats:
        return np.ones(3) if self._losses is None else self._losses[rows].T

    def _change(self, duty: Floats) -> Floats:
        up, back, _ = self._limits(slice(None))
        return duty * np.where(duty > 0, up, 1 / back)

    def advance(self, slot: int, duty: Floats) -> None:
        self.rows["level"] = np.clip(self.rows["level"] + self._change(duty), 0.0, self._top)
        if slot == self.timeline.slots - 1:
            self._miss(slice(None), np.maximum(self._home - self.rows["level"], 0.0))

    def columns(self) -> dict[str, Floats]:
        unit_kwh = self.rows["rating_kw"] * self.timeline.slot_hours
        return self.sums | {"final_kwh": self.rows["level"] * unit_kwh}
