"""EVs in a receding horizon: only the stays that are under way, or soon will be, are held."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.devices.ev import ElectricVehicle, ev_chain
from flexmarket.devices.kind import FixedDraw, Tasks, Values, snap
from flexmarket.devices.stock import Stock, Use, Window
from flexmarket.timeline import Timeline

Rows = dict[str, Any]


class Stays(Protocol):
    """Times are hours from the run's start."""

    lasting: Values
    """`power_kw` and `discomfort`, per device."""

    def between(self, after_h: float, until_h: float) -> tuple[Values, Ints]:
        """The stays that begin in this span, and their devices."""

    def expected(self, now_h: float, until_h: float) -> tuple[Values, float]:
        """A forecast of those from what is known now, and how many stays each one stands for."""


class EvStock(Stock):
    """A row's `need` is what it has yet to charge in its whole slots, from `first` to `end`.
    `lead` and `tail` are its fixed duties in the part slots around those.
    """

    kind = "ev"

    def __init__(self, timeline: Timeline, stays: Stays) -> None:
        super().__init__(timeline, len(stays.lasting["power_kw"]))
        self._stays = stays
        self.sums |= {"requested_kwh": np.zeros(self.devices), "taken_until": np.full(1, -np.inf)}

    def enter(self, slot: int, ahead: int) -> None:
        until, before = min(slot + ahead, self.timeline.slots), self.sums["taken_until"][0]
        if until > before:
            self._add(*self._stays.between(self._hours(before), self._hours(until)))
            self.sums["taken_until"][0] = until

    def present(self, slot: int) -> Mask:
        return np.asarray(self.rows["arrival"] <= slot)

    def tasks(self, rows: Ints, window: Window, with_expected: bool) -> Tasks:
        parts = [{key: self.rows[key][rows] for key in _PLANNED_WITH}]
        if with_expected:
            span_h = self._hours(window.start), self._hours(window.start + window.slots)
            values, weight = self._stays.expected(*span_h)
            expected, _ = self._as_rows(values)
            parts.append(expected | {"rating_kw": weight * expected["rating_kw"]})
        # One idle row, so that a window without any EV is like the others.
        parts.append({key: np.zeros(1, parts[0][key].dtype) for key in _PLANNED_WITH})
        first, end, need, lead, tail, discomfort, rating_kw = (
            np.concatenate([part[key] for part in parts]) for key in _PLANNED_WITH
        )
        first, end = first - window.start, end - window.start
        begin, stop = np.clip(first, 0, window.slots), np.clip(end, 0, window.slots)
        # A stay that outlasts the window does its share in it, and so keeps room to finish.
        left = np.maximum(end - np.maximum(first, 0), 1)
        due = np.minimum(need if window.eager else need * ((stop - begin) / left), stop - begin)
        at_ease = (end > window.slots) & (need <= left - 1)
        chain = ev_chain(begin, stop, snap(due), np.where(at_ease, 0.0, discomfort))
        slots, duty = np.concatenate([first - 1, end]), np.concatenate([lead, tail])
        inside = np.flatnonzero((duty > 0) & (slots >= 0) & (slots < window.slots))
        fixed = FixedDraw(inside % len(need), slots[inside], duty[inside])
        return Tasks(chain, rating_kw, np.zeros(len(need)), fixed)

    def use(self, slot: int, planned: Floats) -> Use:
        rows = self.rows
        need, left = rows["need"], rows["end"] - slot
        flexible = (rows["first"] <= slot) & (left > 0)
        duty = np.where(np.isnan(planned), need / np.maximum(left, 1), planned)
        pressing = np.maximum(need - (left - 1), 0.0)
        duty = flexible * np.minimum(np.maximum(duty, pressing), np.minimum(need, 1))
        fixed = rows["lead"] * (rows["first"] == slot + 1) + rows["tail"] * (left == 0)
        return Use(duty, duty, fixed, flexible * pressing * rows["discomfort"])

    def advance(self, slot: int, duty: Floats) -> None:
        rows = self.rows
        rows["need"] = snap(np.maximum(rows["need"] - duty, 0.0))
        over = (rows["end"] + (rows["tail"] > 0) <= slot + 1) & (rows["arrival"] <= slot + 1)
        self._leave(over, rows["need"][over])

    def depart(self, slot: int, share: float, rng: np.random.Generator) -> tuple[int, float]:
        """Each EV that is plugged in leaves with this probability. Returns how many, and the kWh
        that they miss.
        """
        rows = self.rows
        leaving = self.present(slot) & (rng.random(self.devices) < share)[rows["device"]]
        return int(leaving.sum()), self._leave(leaving, (rows["need"] + rows["tail"])[leaving])

    def plug_in(
        self, slot: int, share: float, rng: np.random.Generator, energy_kwh: float, stay_h: float
    ) -> tuple[int, float]:
        """Each EV that is away comes for an extra stay, which ends where its next one begins."""
        self.enter(slot, int(stay_h / self.timeline.slot_hours) + 1)
        next_arrival = np.full(self.devices, np.inf)
        np.minimum.at(next_arrival, self.rows["device"], self.rows["arrival"])
        devices = np.flatnonzero((next_arrival >= slot + 1) & (rng.random(self.devices) < share))
        now_h = np.full(len(devices), slot * self.timeline.slot_hours)
        stay = {
            "arrival": now_h,
            "departure": np.minimum(
                now_h + stay_h, next_arrival[devices] * self.timeline.slot_hours
            ),
            "energy_kwh": np.full(len(devices), energy_kwh),
        }
        self._add(stay | {key: each[devices] for key, each in self._stays.lasting.items()}, devices)
        return len(devices), len(devices) * energy_kwh

    def columns(self) -> dict[str, Floats]:
        return {key: sums for key, sums in self.sums.items() if key.endswith("_kwh")}

    def _hours(self, slot: float) -> float:
        """A little late, so that an arrival on a slot's edge counts as before it."""
        return (slot + 1e-9) * self.timeline.slot_hours

    def _as_rows(self, values: Values) -> tuple[Rows, Floats]:
        hours = self.timeline.slot_hours
        tasks = ElectricVehicle().tasks(values, hours, self.timeline.slots)
        chain, fixed = tasks.chain, tasks.fixed
        ends = np.zeros((2, len(tasks.rating_kw)))
        ends[(fixed.slot >= chain.first_slot[fixed.row]).astype(int), fixed.row] = fixed.duty
        return {
            "arrival": snap(values["arrival"] / hours),
            "first": chain.first_slot,
            "end": chain.end_slot,
            "need": chain.top_level,
            "lead": ends[0],
            "tail": ends[1],
            "discomfort": chain.discomfort_per_mwh,
            "rating_kw": tasks.rating_kw,
        }, tasks.unmet_kwh

    def _add(self, values: Values, devices: Ints) -> None:
        new, unmet_kwh = self._as_rows(values)
        new["device"] = devices
        fitting_kwh = (new["need"] + new["lead"] + new["tail"]) * new["rating_kw"]
        fitting_kwh *= self.timeline.slot_hours
        self.sums["unmet_kwh"] += np.bincount(devices, unmet_kwh, self.devices)
        self.sums["requested_kwh"] += np.bincount(devices, fitting_kwh + unmet_kwh, self.devices)
        self.rows = new | {
            key: np.concatenate(
                [old, new.get(key, np.zeros((len(devices), *old.shape[1:]), old.dtype))]
            )
            for key, old in self.rows.items()
        }

    def _leave(self, leaving: Mask, lacking: Floats) -> float:
        if not leaving.any():
            return 0.0
        missed_kwh = self._miss(leaving, lacking)
        self.rows = {key: column[~leaving] for key, column in self.rows.items()}
        return missed_kwh


_PLANNED_WITH = ("first", "end", "need", "lead", "tail", "discomfort", "rating_kw")
