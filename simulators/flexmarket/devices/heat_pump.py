"""Heat pumps and air conditioners that plan ahead within a comfort band."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Annotated

import numpy as np

from flexmarket.arrays import Column, Floats
from flexmarket.devices.hvac import temperature_figures
from flexmarket.devices.parameters import (
    AnySeries,
    DeviceValues,
    FleetKey,
    Parameter,
    PowerKw,
    Value,
)
from flexmarket.devices.storage.kind import StorageKind, final_shortfall_kwh
from flexmarket.devices.tasks import Constraints, Observations, Trajectory, Window
from flexmarket.protocol.quantities import KW_PER_MW

USUAL_FLOW_C = {"heating": 45.0, "cooling": 12.0}
LEAST_LIFT_C = 15.0
# When2Heat's factor from the test bench to real installations.
FIELD_CORRECTION = 0.85
# Less than this outside the band is rounding.
NEGLIGIBLE_C = 1e-7


class HeatPumpValues(DeviceValues):
    """The values of a heat pump and its building, and the keys of their fleet."""

    power_kw: PowerKw = None
    """The electric rating."""
    heat_loss_kw_per_c: Annotated[Value, Parameter(above=0)] = None
    """The heat that the building loses for each °C above the outdoors."""
    heat_capacity_kwh_per_c: Annotated[Value, Parameter(above=0)] = None
    """The heat that warms the building by 1 °C."""
    setpoint_c: Annotated[Value, Parameter(unit="°C", at_least=-100, at_most=200)] = None
    """The indoor temperature that is wanted."""
    band_c: Annotated[Value, Parameter(default=1, at_least=0)] = None
    """How far the temperature may be from the set point, on either side; 1 if absent."""
    initial_c: Annotated[Value, Parameter(unit="°C", at_least=-100, at_most=200, optional=True)] = (
        None
    )
    """The first temperature, which each plan has to reach again; the set point if absent."""
    comfort_cost: Annotated[Value, Parameter(default=0, at_least=0)] = None
    """The cost per hour and per square of the distance from the set point; 0 if absent."""
    gains_kw: Annotated[Value, Parameter(unit="kW", default=0)] = None
    """Heat from people and sunshine; 0 if absent."""
    mode: Annotated[str | None, FleetKey(default="heating", choices=("heating", "cooling"))] = None
    """Either "heating", which is the default, or "cooling"."""
    flow_c: Annotated[float | None, FleetKey(at_least=-50, at_most=100)] = None
    """The flow temperature. Absent: 45 for heating, and 12 for cooling."""
    cop: Annotated[AnySeries, FleetKey(is_series=True, at_least=0.01, at_most=50)] = None
    """A series of the coefficient of performance. Absent: that of an air-source heat pump."""


class HeatPump(StorageKind):
    """A building of one heat capacity K, in kWh/°C, that loses H kW for each °C above the outdoors.

        T_t = a·T_(t−1) + (1 − a)·(T_out + (gains + COP_t·u_t)/H),   a = exp(−Δt·H/K)

    T is the indoor temperature, and u the electric power in kW, up to `power_kw`. T stays within
    `band_c` of `setpoint_c`, and ends each window at `initial_c` or more. Each hour costs
    `comfort_cost`·(T − set point)². Cooling is the same with the sign of every temperature turned.
    """

    name = "heat-pump"
    parameters = HeatPumpValues.parameters()
    keys = HeatPumpValues.fleet_keys()
    needs_weather = True

    def initial_state(self) -> dict[str, Column]:
        values = self.data.values
        return {"initial": self._sign * values.get("initial_c", values["setpoint_c"])}

    def tasks(self, window: Window) -> Constraints:
        tasks = super().tasks(window)
        outdoor_c = tasks["outdoor_c"]
        mode = str(self.data.keys["mode"])
        flow_c = float(self.data.keys.get("flow_c", USUAL_FLOW_C[mode]))
        cop = tasks.series.get("cop", air_source_cop(outdoor_c, flow_c, mode))
        series = {"inflow_profile": outdoor_c, "gain_profile": cop}
        return replace(tasks, columns=self._limits | self.state, series=series)

    def observe(self, tasks: Constraints, course: Trajectory) -> Observations:
        state = course.state["initial"]
        hours = tasks.window.slot_hours
        # Power only raises the state, so a state above the band is nothing that it could mend.
        below_c = tasks["low"][:, None] - state
        above_c = state - tasks["high"][:, None]
        below_c[below_c < NEGLIGIBLE_C] = 0.0
        above_c[above_c < NEGLIGIBLE_C] = 0.0
        missed = {
            "missed_comfort_c_h": below_c.sum(axis=1) * hours,
            "max_missed_comfort_c": below_c.max(axis=1),
            "drift_c_h": above_c.sum(axis=1) * hours,
            "unmet_kwh": final_shortfall_kwh(tasks, course),
        }
        seen = temperature_figures(tasks, course, self.data.timeline.slots)
        return Observations(seen.by_slot, {**seen.by_row, **missed})

    def states(self, tasks: Constraints, course: Trajectory) -> Mapping[str, Floats]:
        return {"indoor_c": self._sign * course.state["initial"]}

    def columns(self) -> dict[str, Floats]:
        return {"final_c": self._sign * self.state["initial"]}

    @property
    def _sign(self) -> float:
        return -1.0 if self.data.keys["mode"] == "cooling" else 1.0

    @cached_property
    def _limits(self) -> dict[str, Floats]:
        values = self.data.values
        sign = self._sign
        loss = self.data.values["heat_loss_kw_per_c"]
        leak = -np.expm1(-self.data.timeline.slot_hours * loss / values["heat_capacity_kwh_per_c"])
        setpoint = sign * values["setpoint_c"]
        band = values["band_c"]
        return {
            "rating_kw": values["power_kw"],
            "sign": np.full(1, sign),
            "setpoint": setpoint,
            "low": setpoint - band,
            "high": setpoint + band,
            "end_low": np.minimum(self.initial_state()["initial"], setpoint + band),
            "retention": 1 - leak,
            "inflow": sign * leak * values["gains_kw"] / loss,
            "inflow_scale": sign * leak,
            "charge_gain": leak * values["power_kw"] / loss,
            "comfort_cost": values["comfort_cost"] * KW_PER_MW / values["power_kw"],
        }


def air_source_cop(outdoor_c: Floats, flow_c: float, mode: str) -> Floats:
    """The coefficient of performance of an air-source heat pump. For heating,

        COP = 0.85·(6.08 − 0.0941·L + 0.000464·L²).

    The lift L is the distance from the outdoor to the flow temperature, and at least 15 °C. This is
    the curve of When2Heat (Ruhnau, Hirth and Praktiknjo, 2019), with its correction for real
    installations. A cooling COP is one less, since the compressor's own heat does not cool.
    """
    if mode == "cooling":
        return _heating_cop(outdoor_c - flow_c) - 1
    return _heating_cop(flow_c - outdoor_c)


def _heating_cop(lift_c: Floats) -> Floats:
    lift_c = np.maximum(lift_c, LEAST_LIFT_C)
    return FIELD_CORRECTION * (6.08 - 0.0941 * lift_c + 0.000464 * lift_c**2)
