"""Electric vehicles that charge during their stays, and may feed back."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Annotated, ClassVar

import numpy as np

from flexmarket.arrays import Column, Floats, Ints, Mask
from flexmarket.devices.ev_part_slots import widened, with_planned_parts
from flexmarket.devices.ev_slots import WindowShare, part_slots, share_of_window, stay_in_slots
from flexmarket.devices.kind import DeviceEvent
from flexmarket.devices.parameters import (
    EFFICIENCY,
    Conflict,
    MinKwh,
    Parameter,
    PowerKw,
    StayValues,
    Value,
    Values,
    WearCost,
    departure_h,
)
from flexmarket.devices.staying import StayingKind
from flexmarket.devices.storage.kind import NEGLIGIBLE, StorageKind, cycles
from flexmarket.devices.storage.lattice import snap
from flexmarket.devices.storage.lossless import charging_classes, charging_schedules
from flexmarket.devices.tasks import Classes, Constraints, Observations, Trajectory, Window
from flexmarket.horizon import DEPARTURE, PLUG_IN
from flexmarket.protocol.quantities import KW_PER_MW, Prices

_OPTIONAL_EFFICIENCY = replace(EFFICIENCY, default=None, optional=True)
_DESCRIBES_BATTERY = ("capacity_kwh", "initial_kwh", "charge_efficiency")
_NO_LOSS = np.ones(1)
_BATTERY = ("charge_gain", "discharge_drain", "discharge_limit", "wear_cost", "min_power")


class EVValues(StayValues):
    """The values of an electric vehicle."""

    energy_kwh: Annotated[Value, Parameter(unit="kWh", at_least=0, daily=True)] = None
    """What it has to draw in each stay."""
    power_kw: PowerKw = None
    """The most that it can charge."""
    discomfort: Annotated[Value, Parameter(default=0, at_least=0)] = None
    """The cost per MWh that a reserve call would leave uncharged; 0 if absent."""
    discharge_kw: Annotated[Value, Parameter(unit="kW", at_least=0, optional=True)] = None
    """The most that it can feed back; 0 if absent."""
    capacity_kwh: Annotated[Value, Parameter(unit="kWh", at_least=0, optional=True)] = None
    """The size of its battery."""
    initial_kwh: Annotated[Value, Parameter(unit="kWh", at_least=0, daily=True, optional=True)] = (
        None
    )
    """The stored energy on arrival. Absent: it leaves full."""
    min_kwh: MinKwh = None
    """The least stored energy; 0 if absent."""
    charge_efficiency: Annotated[Value, _OPTIONAL_EFFICIENCY] = None
    """The share of the drawn energy that is stored; 1 if absent."""
    discharge_efficiency: Annotated[Value, _OPTIONAL_EFFICIENCY] = None
    """The share of the released energy that is fed back; 1 if absent."""
    wear_cost: WearCost = None
    """The cost per MWh discharged; 0 if absent."""
    min_power_kw: Annotated[Value, Parameter(unit="kW", at_least=0, optional=True)] = None
    """It charges at this power or more, or not at all."""


class ElectricVehicle(StayingKind, StorageKind):
    """A vehicle that has to charge `energy_kwh` between its arrival and its departure.

        Σ Δt·u_t = E,   0 ≤ u_t ≤ P,   discomfort = ξ·Σ max(0, E − X_(t−1) − P·Δt·n_t)

    u is its power and P its `power_kw`. X is the energy charged so far, n_t the number of its slots
    after t, and ξ its `discomfort` per MWh. These are equations (4), (9) and (16) of Gong, De
    Paola, Angeli and Strbac, "A game-theoretic approach for price-based coordination of flexible
    devices operating in integrated energy-reserve markets".

    With `discharge_kw` it may also feed back. Its stored energy then starts at `initial_kwh`, stays
    between `min_kwh` and `capacity_kwh`, and ends η_c·E higher, where η_c is its
    `charge_efficiency`. Without `initial_kwh` it leaves full. It charges at `min_power_kw` or more.

    A stay's `need` is what it has yet to store in its whole slots, from `first` to `end`, counted
    in slots at full power. What does not fit into those is drawn in the part slots before and after
    them, as the fixed per-unit powers `lead` and `tail`.
    """

    name = "ev"
    parameters = EVValues.parameters()
    possible_if = (
        "energy_kwh must fit into the stay at power_kw and into any capacity_kwh, "
        "so lower it or raise those"
    )
    events: ClassVar[tuple[str, ...]] = (DEPARTURE, PLUG_IN)
    slot_columns = ("first_slot", "end_slot")

    @classmethod
    def conflicts(cls, values: Values) -> Iterator[Conflict]:
        yield from super().conflicts(values)
        if "min_power_kw" in values:
            too_high = values["min_power_kw"] > values["power_kw"]
            yield Conflict(too_high, "min_power_kw", "is above power_kw; correct one of the two")
        if "capacity_kwh" not in values:
            return
        capacity_kwh = values["capacity_kwh"] * (1 + 1e-9)
        problem = "is above capacity_kwh; correct one of the two"
        for name in values.keys() & {"initial_kwh", "min_kwh"}:
            yield Conflict(values[name] > capacity_kwh, name, problem)
        initial_kwh = values.get("initial_kwh", 0.0)
        final_kwh = initial_kwh + values["energy_kwh"] * values.get("charge_efficiency", 1.0)
        problem = "would fill the battery beyond capacity_kwh; lower it or initial_kwh"
        yield Conflict(
            (final_kwh > capacity_kwh) & (initial_kwh <= capacity_kwh), "energy_kwh", problem
        )

    @classmethod
    def unwanted(cls, values: Values) -> Mask:
        stay_h = departure_h(values) - values["arrival"]
        return values["energy_kwh"] > values["power_kw"] * stay_h * (1 + 1e-12)

    @classmethod
    def stay_kwh(cls, values: Values) -> Floats:
        return values["energy_kwh"]

    def stay_rows(self, values: Values) -> dict[str, Column]:
        hours = self.data.timeline.slot_hours
        rows = stay_in_slots(values, hours, self.last_edge)
        earlier = rows.pop("earlier")
        rows |= {"discomfort": values["discomfort"], "rating_kw": values["power_kw"]}
        if self._has_battery:
            return _with_battery(rows, values, earlier, values["power_kw"] * hours)
        return rows

    def tasks(self, window: Window) -> Constraints:
        assert window.end is not None
        rows = self.known_rows(window)
        horizon = window.end - window.start
        need = rows["need"]
        share = WindowShare(rows["first"], rows["end"], need, rows["discomfort"])
        if window.start > 0 or share.end_slot.max(initial=0) > horizon:
            gain = rows.get("charge_gain", _NO_LOSS)
            share = share_of_window(share, gain, window.start, horizon, window.eager)
        columns = {
            "first_slot": share.first_slot,
            "end_slot": share.end_slot,
            "discomfort": share.discomfort,
            "high": share.need,
            "end_low": share.need,
            "end_high": share.need,
            "rating_kw": rows["rating_kw"],
        }
        if self._has_battery:
            # The state counts from where each stay is now.
            columns |= {name: rows[name] for name in _BATTERY if name in rows}
            columns |= {"high": need + rows["headroom"], "low": need - rows["depth"]}
            columns |= {"stored": rows["target"] - need}
        fixed = part_slots(rows, window)
        return Constraints(window, rows["device"], columns, key=rows["stay"], fixed=fixed)

    def with_part_slots(self, tasks: Constraints, room_kw: Floats) -> Constraints | None:
        return widened(tasks, self._rows_of(tasks), room_kw)

    def keep_part_slots(self, tasks: Constraints, power_kw: Floats) -> None:
        positions = np.searchsorted(self.state["stay"], tasks.keys)
        for name, values in with_planned_parts(tasks, self._rows_of(tasks), power_kw).items():
            column = self.state[name].copy()
            column[positions] = values
            self.state = self.state | {name: column}

    def _rows_of(self, tasks: Constraints) -> dict[str, Column]:
        """The state of the tasks' real stays, which come first."""
        positions = np.searchsorted(self.state["stay"], tasks.keys[tasks.device >= 0])
        return {name: column[positions] for name, column in self.rows.items()}

    @classmethod
    def slots_used(cls, tasks: Constraints) -> tuple[Ints, Ints]:
        return tasks["first_slot"], tasks["end_slot"]

    @classmethod
    def classes(cls, tasks: Constraints) -> Classes | None:
        return charging_classes(tasks) if cls.is_lossless(tasks) else super().classes(tasks)

    @classmethod
    def best_response(cls, tasks: Constraints, prices: Prices) -> Floats:
        """EVs that only charge are only ever asked as classes."""
        if not cls.is_lossless(tasks):
            return super().best_response(tasks, prices)
        return charging_schedules(tasks, prices)

    def advance(self, tasks: Constraints, end_state: Mapping[str, Floats]) -> None:
        rows = self.rows
        now = tasks.window.start + tasks.window.slots
        need = rows["need"].copy()
        need[rows["arrival"] <= now] -= end_state.get("initial", 0.0)
        self.state = self.state | {"need": snap(np.maximum(need, -rows.get("headroom", 0.0)))}
        end_with_tail = np.where(rows["tail"] > 0, rows["end"] + 1, rows["end"])
        over = (end_with_tail <= now) & (rows["arrival"] <= now)
        if over.any():
            lacking = self.state["need"] / rows.get("charge_gain", 1.0)
            self._miss(over, lacking[over])

    def states(self, tasks: Constraints, course: Trajectory) -> Mapping[str, Floats]:
        if not self._has_battery:
            return {}
        slots = np.arange(tasks.window.slots)
        unit_kwh = tasks["rating_kw"] * tasks.window.slot_hours
        there = (tasks["first_slot"][:, None] <= slots) & (slots < tasks["end_slot"][:, None])
        energy_kwh = (tasks["stored"][:, None] + course.state["initial"]) * unit_kwh[:, None]
        return {"energy_kwh": np.where(there, energy_kwh, np.nan)}

    def observe(self, tasks: Constraints, course: Trajectory) -> Observations:
        if not self._has_battery:
            return Observations()
        energy_kwh = self.states(tasks, course)["energy_kwh"]
        capacity_kwh = (
            (tasks["stored"] + tasks["high"]) * tasks["rating_kw"] * tasks.window.slot_hours
        )
        present_kwh = np.einsum("r,rs", capacity_kwh, ~np.isnan(energy_kwh))
        by_slot = {"stored_mwh": np.nansum(energy_kwh, axis=0), "capacity_mwh": present_kwh}
        by_slot = {name: kwh / KW_PER_MW for name, kwh in by_slot.items()}
        return Observations(by_slot, {"cycles": cycles(tasks, course, capacity_kwh)})

    @property
    def can_feed_in(self) -> bool:
        return bool(np.any(self.data.values.get("discharge_kw", 0)))

    @cached_property
    def _has_battery(self) -> bool:
        """Whether its battery matters. If not, the far faster exact classes serve the fleet."""
        values = self.data.values
        used = (values[name].any() for name in ("discharge_kw", "min_power_kw") if name in values)
        return any(used) or any(name in values for name in _DESCRIBES_BATTERY)

    def apply_event(self, slot: int, event: DeviceEvent) -> tuple[int, float]:
        chosen = event.rng.random(self.data.count) < event.share
        if event.kind == PLUG_IN:
            return self._plug_in(slot, chosen, event.keys["energy_kwh"], event.keys["stay_h"])
        self.take_in(slot + 1)
        rows = self.rows
        leaving = (rows["arrival"] <= slot) & chosen[rows["device"]]
        lacking = rows["need"] / rows.get("charge_gain", 1.0) + rows["tail"]
        missed_kwh = self._miss(leaving, lacking[leaving])
        return int(leaving.sum()), missed_kwh

    def _plug_in(
        self, slot: int, chosen: Mask, energy_kwh: float, stay_h: float
    ) -> tuple[int, float]:
        """EVs that are away come for an extra stay, which ends where their next one begins.

        If the run ends first, the stay needs energy in proportion to its time in the run.
        """
        hours = self.data.timeline.slot_hours
        self.take_in(slot + int(stay_h / hours) + 1)
        next_arrival = np.full(self.data.count, np.inf)
        np.minimum.at(next_arrival, self.state["device"], self.state["arrival"])
        devices = np.flatnonzero((next_arrival >= slot + 1) & chosen)
        now_h = np.full(len(devices), slot * hours)
        stay = {
            "arrival": now_h,
            "departure": np.minimum(now_h + stay_h, next_arrival[devices] * hours),
            "energy_kwh": np.full(len(devices), energy_kwh),
        }
        own = {name: x[devices] for name, x in self.data.values.items() if name != "initial_kwh"}
        if "capacity_kwh" in own:
            stay["energy_kwh"] = np.minimum(energy_kwh, own["capacity_kwh"])
        leaves_h = np.minimum(stay["departure"], self.data.timeline.hours)
        is_cut = leaves_h < stay["departure"]
        in_run_h = leaves_h - now_h
        whole_h = stay["departure"] - now_h
        stay["energy_kwh"][is_cut] *= in_run_h[is_cut] / whole_h[is_cut]
        stay["departure"] = leaves_h
        self.add(own | stay, devices)
        return len(devices), len(devices) * energy_kwh

    def _miss(self, leaving: Mask, lacking: Floats) -> float:
        """End some stays, which lack so many slots at full power. Returns that energy in kWh."""
        unit_kwh = self.state["rating_kw"][leaving] * self.data.timeline.slot_hours
        missed_kwh = np.where(lacking > NEGLIGIBLE, lacking, 0.0) * unit_kwh
        self.leave(leaving, missed_kwh)
        return float(missed_kwh.sum())


def _with_battery(
    rows: dict[str, Column], values: Values, earlier: Floats, unit_kwh: Floats
) -> dict[str, Column]:
    """Add the battery's limits. `target` is its state after the whole slots, and `headroom` and
    `depth` are how far above and below that it may go. It drew `earlier` before the run."""

    def given(name: str, default: float) -> Floats:
        return np.asarray(values[name] if name in values else np.full(len(unit_kwh), default))

    if "min_power_kw" in values:
        # What cannot be drawn at the minimum power or more is unmet.
        least = values["min_power_kw"] / values["power_kw"]
        before = rows["need"] + rows["lead"] + rows["tail"]
        fits = np.ceil(rows["need"]) * least <= rows["need"] + NEGLIGIBLE
        rows |= {"need": np.where(fits, rows["need"], np.floor(rows["need"])), "min_power": least}
        for name in ("lead", "tail"):
            rows[name] = np.where(rows[name] >= least, rows[name], 0.0)
        rows["unmet_kwh"] += (before - rows["need"] - rows["lead"] - rows["tail"]) * unit_kwh
    gain = given("charge_efficiency", 1.0)
    wanted = gain * values["energy_kwh"] / unit_kwh
    initial = given("initial_kwh", 0.0) / unit_kwh
    capacity = values["capacity_kwh"] / unit_kwh if "capacity_kwh" in values else initial + wanted
    if "initial_kwh" not in values:
        initial = capacity - wanted
    target = initial + gain * (earlier + rows["lead"] + rows["need"])
    # Even a bound that is never reached would sway a solver's choice among tied schedules.
    min_kwh = np.where(given("discharge_kw", 0.0) > 0, given("min_kwh", 0.0), 0.0)
    floor = np.minimum(min_kwh / unit_kwh, initial)
    rows |= {"need": gain * rows["need"], "charge_gain": gain, "target": target}
    rows |= {"headroom": np.maximum(capacity - target, 0.0), "depth": target - floor}
    if "discharge_kw" in values:
        rows |= {
            "discharge_limit": values["discharge_kw"] / values["power_kw"],
            "discharge_drain": 1 / given("discharge_efficiency", 1.0),
            "wear_cost": given("wear_cost", 0.0),
        }
    return rows
