"""Batteries that trade energy and reserve."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Annotated

import numpy as np

from flexmarket.arrays import Column, Floats
from flexmarket.devices.parameters import (
    EFFICIENCY,
    Conflict,
    DeviceValues,
    EnergyKwh,
    MinKwh,
    Parameter,
    PowerKw,
    SelfDischarge,
    Value,
    Values,
    WearCost,
)
from flexmarket.devices.storage.kind import NEGLIGIBLE, StorageKind, cycles
from flexmarket.devices.storage.lossless import battery_classes, trading_schedules
from flexmarket.devices.tasks import Classes, Constraints, Observations, Trajectory, Window
from flexmarket.protocol.quantities import KW_PER_MW, Prices


class BatteryValues(DeviceValues):
    """The values of a battery."""

    capacity_kwh: EnergyKwh = None
    """The most that it can store."""
    initial_kwh: EnergyKwh = None
    """The stored energy at the run's start, to which each plan returns."""
    power_kw: PowerKw = None
    """The most that it can charge, measured at the grid."""
    discharge_kw: Annotated[Value, Parameter(unit="kW", above=0, optional=True)] = None
    """The most that it can discharge; `power_kw` if absent."""
    charge_efficiency: Annotated[Value, EFFICIENCY] = None
    """The share of the drawn energy that is stored; 1 if absent."""
    discharge_efficiency: Annotated[Value, EFFICIENCY] = None
    """The share of the released energy that is fed in; 1 if absent."""
    min_kwh: MinKwh = None
    """The least stored energy; 0 if absent."""
    wear_cost: WearCost = None
    """The cost per MWh discharged; 0 if absent."""
    self_discharge_per_h: SelfDischarge = None
    """The share of the stored energy that it loses in an hour; 0 if absent."""


class Battery(StorageKind):
    """A store that ends every window at the energy with which it began the run.

        E_t = (1 − σ)^Δt·E_(t−1) + Δt·(η_c·c_t − d_t/η_d),   `min_kwh` ≤ E_t ≤ `capacity_kwh`

    E is the stored energy in kWh. It charges c up to `power_kw` or discharges d up to
    `discharge_kw`, with the efficiencies η_c and η_d. σ is its `self_discharge_per_h`, and each MWh
    that it discharges costs `wear_cost`. Without losses these are equations (7) and
    (11) of Gong, De Paola, Angeli and Strbac, "A game-theoretic approach for price-based
    coordination of flexible devices operating in integrated energy-reserve markets".
    """

    name = "battery"
    parameters = BatteryValues.parameters()
    possible_if = "keep initial_kwh between min_kwh and capacity_kwh"
    figures = ("unmet_kwh", "missed_kwh")

    @classmethod
    def conflicts(cls, values: Values) -> Iterator[Conflict]:
        overfull = values["initial_kwh"] > values["capacity_kwh"]
        yield Conflict(overfull, "initial_kwh", "is above capacity_kwh; correct one of the two")
        if "min_kwh" in values:
            too_low = values["initial_kwh"] < values["min_kwh"]
            yield Conflict(too_low, "min_kwh", "is above initial_kwh; correct one of the two")

    def initial_state(self) -> dict[str, Column]:
        return {"initial": self._limits["end_low"]}

    def tasks(self, window: Window) -> Constraints:
        return replace(super().tasks(window), columns=self._limits | self.state)

    @classmethod
    def classes(cls, tasks: Constraints) -> Classes | None:
        return battery_classes(tasks) if cls.is_lossless(tasks) else super().classes(tasks)

    @classmethod
    def best_response(cls, tasks: Constraints, prices: Prices) -> Floats:
        """Lossless batteries arrive here grouped into classes, which a faster kernel solves."""
        if not cls.is_lossless(tasks):
            return super().best_response(tasks, prices)
        return trading_schedules(tasks, prices)

    def observe(self, tasks: Constraints, course: Trajectory) -> Observations:
        unit_kwh = tasks["rating_kw"] * tasks.window.slot_hours
        capacity_kwh = tasks["high"] * unit_kwh
        by_slot = {
            "stored_mwh": np.einsum("r,rs", unit_kwh, course.state["initial"]) / KW_PER_MW,
            "capacity_mwh": np.full(tasks.window.slots, capacity_kwh.sum() / KW_PER_MW),
        }
        return Observations(by_slot, {"cycles": cycles(tasks, course, capacity_kwh)})

    def states(self, tasks: Constraints, course: Trajectory) -> Mapping[str, Floats]:
        unit_kwh = tasks["rating_kw"] * tasks.window.slot_hours
        return {"energy_kwh": course.state["initial"] * unit_kwh[:, None]}

    def columns(self) -> dict[str, Floats]:
        unit_kwh = self.data.values["power_kw"] * self.data.timeline.slot_hours
        lacking = self._limits["end_low"] - self.state["initial"]
        missed_kwh = np.where(lacking > NEGLIGIBLE, lacking, 0.0) * unit_kwh
        if not self.data.is_receding:
            return {"unmet_kwh": missed_kwh}
        final_kwh = self.state["initial"] * unit_kwh
        return {"unmet_kwh": missed_kwh, "missed_kwh": missed_kwh, "final_kwh": final_kwh}

    @cached_property
    def _limits(self) -> dict[str, Floats]:
        """The state counts slots at full power."""
        values = self.data.values
        hours = self.data.timeline.slot_hours
        rating_kw = values["power_kw"]
        unit_kwh = rating_kw * hours
        home = values["initial_kwh"] / unit_kwh
        limits = {
            "rating_kw": rating_kw,
            "high": values["capacity_kwh"] / unit_kwh,
            "end_low": home,
            "end_high": home,
            "discharge_limit": np.ones(1),
        }
        # A column that no battery needs is left out, so that `is_lossless` can tell.
        losses = {
            "charge_gain": values["charge_efficiency"],
            "discharge_drain": 1 / values["discharge_efficiency"],
            "discharge_limit": values.get("discharge_kw", rating_kw) / rating_kw,
        }
        if any((each != 1).any() for each in losses.values()):
            limits |= losses
        if np.any(values.get("self_discharge_per_h", 0)):
            limits["retention"] = (1 - values["self_discharge_per_h"]) ** hours
        if np.any(values.get("min_kwh", 0)):
            limits["low"] = values["min_kwh"] / unit_kwh
        if np.any(values.get("wear_cost", 0)):
            limits["wear_cost"] = values["wear_cost"]
        return limits
