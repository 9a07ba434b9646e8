"""Electric water heaters with a tank."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Annotated

import numpy as np

from flexmarket.arrays import Column, Floats
from flexmarket.devices.parameters import (
    AnySeries,
    Conflict,
    DeviceValues,
    EnergyKwh,
    FleetKey,
    Parameter,
    PowerKw,
    SelfDischarge,
    Value,
    Values,
)
from flexmarket.devices.storage.kind import NEGLIGIBLE, StorageKind, final_shortfall_kwh
from flexmarket.devices.tasks import Constraints, Observations, Trajectory, Window
from flexmarket.protocol.quantities import KW_PER_MW


class WaterHeaterValues(DeviceValues):
    """The values of a water heater, and the keys of its fleet."""

    power_kw: PowerKw = None
    """The electric rating."""
    capacity_kwh: EnergyKwh = None
    """The most heat that the tank holds."""
    initial_kwh: EnergyKwh = None
    """The heat at the run's start, which each plan has to reach again."""
    draw_kwh_per_day: Annotated[Value, Parameter(at_least=0)] = None
    """The heat that is drawn as hot water."""
    self_discharge_per_h: SelfDischarge = None
    """The share of its heat that the tank loses in an hour; 0 if absent."""
    profile: Annotated[AnySeries, FleetKey(default=1.0, is_series=True, at_least=0)] = None
    """A series with the shape of the draw. Absent: the draw is even."""
    cop: Annotated[AnySeries, FleetKey(default=1.0, is_series=True, at_least=0.01, at_most=50)] = (
        None
    )
    """A series of the coefficient of performance; 1 if absent."""


class WaterHeater(StorageKind):
    """A tank that holds E kWh of heat, from 0 to `capacity_kwh`.

        E_t = (1 − σ)^Δt·E_(t−1) + Δt·COP_t·u_t − draw_t

    u is the electric power in kW, and σ the `self_discharge_per_h`. The draw has the shape of the
    fleet's `profile`, scaled to `draw_kwh_per_day` over the run. The tank ends each window at
    `initial_kwh` or more. If the heater is too weak, E falls below 0 by the heat that is lacking.
    """

    name = "water-heater"
    parameters = WaterHeaterValues.parameters()
    keys = WaterHeaterValues.fleet_keys()
    possible_if = "keep initial_kwh between 0 and capacity_kwh"

    @classmethod
    def conflicts(cls, values: Values) -> Iterator[Conflict]:
        overfull = values["initial_kwh"] > values["capacity_kwh"]
        yield Conflict(overfull, "initial_kwh", "is above capacity_kwh; correct one of the two")

    def objections(self, plans_ahead: bool) -> Iterator[tuple[str, str]]:
        if not self.data.series["profile"].any():
            yield "profile", "is 0 in every slot, so no water is drawn; give the draw's shape"

    def initial_state(self) -> dict[str, Column]:
        return {"initial": self.data.values["initial_kwh"]}

    def tasks(self, window: Window) -> Constraints:
        tasks = super().tasks(window)
        series = {"inflow_profile": tasks["profile"], "gain_profile": tasks["cop"]}
        return replace(tasks, columns=self._limits | self.state, series=series)

    def observe(self, tasks: Constraints, course: Trajectory) -> Observations:
        energy_kwh = course.state["initial"]
        lacking_kwh = np.maximum(-np.column_stack([tasks["initial"], energy_kwh]), 0.0)
        missed_kwh = np.diff(lacking_kwh, axis=1)
        missed_kwh[missed_kwh < NEGLIGIBLE] = 0.0
        by_slot = {"stored_mwh": energy_kwh.sum(axis=0) / KW_PER_MW}
        by_slot["capacity_mwh"] = np.full(tasks.window.slots, tasks["high"].sum() / KW_PER_MW)
        by_row = {
            "missed_heat_kwh": missed_kwh.sum(axis=1),
            "unmet_kwh": final_shortfall_kwh(tasks, course),
        }
        return Observations(by_slot, by_row)

    def states(self, tasks: Constraints, course: Trajectory) -> Mapping[str, Floats]:
        return {"energy_kwh": course.state["initial"]}

    def columns(self) -> dict[str, Floats]:
        return {"final_kwh": self.state["initial"]}

    @cached_property
    def _limits(self) -> dict[str, Floats]:
        values = self.data.values
        hours = self.data.timeline.slot_hours
        draw_kwh = values["draw_kwh_per_day"] * hours / 24 / self.data.series["profile"].mean()
        return {
            "rating_kw": values["power_kw"],
            "high": values["capacity_kwh"],
            "end_low": values["initial_kwh"],
            "setpoint": values["initial_kwh"],
            "retention": (1 - values.get("self_discharge_per_h", np.zeros(1))) ** hours,
            "inflow_scale": -draw_kwh,
            "charge_gain": values["power_kw"] * hours,
        }
