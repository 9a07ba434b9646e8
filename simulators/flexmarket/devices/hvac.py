"""Houses that heat or cool, and count their distance from a set point as a cost."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Annotated

import numpy as np

from flexmarket.arrays import Column, Floats
from flexmarket.devices.abilities import Thermostatic
from flexmarket.devices.costs import Cost, FunctionCost, QuadraticCost, flaw
from flexmarket.devices.parameters import (
    Conflict,
    DeviceValues,
    Parameter,
    PowerKw,
    Value,
    Values,
)
from flexmarket.devices.storage.kind import StorageKind, final_shortfall_kwh
from flexmarket.devices.storage.physics import after_idle_slot
from flexmarket.devices.tasks import Constraints, Observations, Trajectory, Window
from flexmarket.protocol.quantities import KW_PER_MW

# A comfort cost from Python is checked this far from the set point.
CHECKED_ERROR_C = 25.0


class HvacValues(DeviceValues):
    """The values of a house that heats or cools."""

    power_kw: PowerKw = None
    """The electric rating."""
    setpoint_c: Annotated[Value, Parameter(unit="°C")] = None
    """The indoor temperature that is wanted."""
    initial_c: Annotated[Value, Parameter(unit="°C")] = None
    """The indoor temperature at the run's start."""
    leak_per_h: Annotated[Value, Parameter(at_least=0)] = None
    """The share of the way to the outdoor temperature that it moves in an hour."""
    gain_c_per_kwh: Annotated[Value, Parameter()] = None
    """What a kWh does to the temperature. Above 0 it heats, and below 0 it cools."""
    comfort_cost: Annotated[
        Value, Parameter(above=0, why="the cost has to be convex and rising")
    ] = None
    """The cost per slot and per square of the distance from the set point."""
    stages: Annotated[Value, Parameter(default=0, at_least=0)] = None
    """The number of power levels above 0. With 0, which is the default, any power is possible."""


class Hvac(StorageKind, Thermostatic):
    """A house whose indoor temperature T, in °C, follows

        T_t = T_(t−1) + β·(T_out − T_(t−1)) + γ·l_t,   0 ≤ l_t ≤ P·Δt,

    at a cost of θ·(T_t − set point)² a slot. l is its load in kWh, P its `power_kw`, β its
    `leak_per_h` times Δt, γ its `gain_c_per_kwh` and θ its `comfort_cost`. These are equations (12)
    to (14) of Ma, Hu and Spanos, "Distributed Energy Consumption Control via Real-Time Pricing
    Feedback in Smart Grid". The state is T for a heater and −T for a cooler, so that power raises
    it.
    """

    name = "hvac"
    parameters = HvacValues.parameters()
    needs_weather = True
    cost_parameters = ("comfort_cost",)
    possible_if = "keep power_kw and comfort_cost above 0, and give stages as a whole number"
    state_tables = ("states", "indoor")

    @classmethod
    def conflicts(cls, values: Values) -> Iterator[Conflict]:
        idle = values["gain_c_per_kwh"] == 0
        yield Conflict(idle, "gain_c_per_kwh", "does nothing; above 0 heats, and below 0 cools")
        problem = "is not a whole number; give 1 for on and off, or 0 for any power"
        yield Conflict(values["stages"] % 1 > 0, "stages", problem)

    def objections(self, plans_ahead: bool) -> Iterator[tuple[str, str]]:
        data = self.data
        leak = self.data.values["leak_per_h"].max()
        if leak * data.timeline.slot_hours > 1:
            problem = f"at {leak:g}, a house would pass the outdoor temperature within a slot"
            yield "leak_per_h", f"{problem}; keep slots under {60 / leak:.4g} minutes"
        only_real_time = "counts only under real-time pricing; take it out, or use that market"
        if plans_ahead and data.values["stages"].any():
            yield "stages", only_real_time
        if plans_ahead and data.cost_function is not None:
            yield "cost", only_real_time
        elif data.cost_function is not None:
            reach_c = np.full(data.count, CHECKED_ERROR_C)
            function = partial(data.cost_function, np.arange(data.count))
            if found := flaw(function, -reach_c, reach_c, rising=False):
                house = data.numbers[found.device]
                problem = f"for house {house} it {found.problem} °C off the set point"
                yield "cost", f"{problem}; give a convex cost"

    def initial_state(self) -> dict[str, Column]:
        return {"initial": self._limits["end_low"]}

    def tasks(self, window: Window) -> Constraints:
        tasks = super().tasks(window)
        series = {"inflow_profile": tasks["outdoor_c"]}
        return replace(tasks, columns=self._limits | self.state, series=series)

    @classmethod
    def simulate(
        cls, tasks: Constraints, planned_kw: Floats, reserve_call: float = 0.0
    ) -> Trajectory:
        course = super().simulate(tasks, planned_kw, reserve_call)
        function = tasks.cost_function
        if function is None:
            return course
        costs = [function(tasks.device, each) for each in _error_c(tasks, course).T]
        return replace(course, cost=np.sum(costs, axis=0))

    def comfort_cost(self, slot: int) -> tuple[Cost, Floats]:
        data = self.data
        gain = self.data.values["gain_c_per_kwh"]
        tasks = self.tasks(Window(slot, 1, data.timeline.slot_hours, None))
        most_kwh = self._most_kwh
        # The idle temperature becomes the wanted load in place, as there can be millions of houses.
        wanted_kwh = after_idle_slot(self.model(tasks))
        np.subtract(tasks["setpoint"], wanted_kwh, out=wanted_kwh)
        wanted_kwh /= np.abs(gain)
        function = data.cost_function
        if function is None:
            return QuadraticCost(most_kwh, 0.0, self._cost_per_kwh2, wanted_kwh), wanted_kwh
        cost = FunctionCost(most_kwh, lambda x: function(tasks.device, gain * (x - wanted_kwh)))
        return cost, wanted_kwh

    def to_stages(self, load_kwh: Floats, rounding: np.ufunc = np.rint) -> Floats:
        stages = self.data.values["stages"]
        if not stages.any():
            return load_kwh
        stage_kwh = self._most_kwh / np.maximum(stages, 1)
        staged_kwh = np.minimum(rounding(load_kwh / stage_kwh) * stage_kwh, self._most_kwh)
        return np.where(stages > 0, staged_kwh, load_kwh)

    def observe(self, tasks: Constraints, course: Trajectory) -> Observations:
        seen = temperature_figures(tasks, course, self.data.timeline.slots)
        unmet_kwh = final_shortfall_kwh(tasks, course)
        return Observations(seen.by_slot, {**seen.by_row, "unmet_kwh": unmet_kwh})

    def states(self, tasks: Constraints, course: Trajectory) -> Mapping[str, Floats]:
        return {"indoor_c": tasks["sign"][:, None] * course.state["initial"]}

    def columns(self) -> dict[str, Floats]:
        return {"final_c": self._limits["sign"] * self.state["initial"]}

    @cached_property
    def _cost_per_kwh2(self) -> Floats:
        return self.data.values["comfort_cost"] * self.data.values["gain_c_per_kwh"] ** 2

    @cached_property
    def _most_kwh(self) -> Floats:
        return self.data.values["power_kw"] * self.data.timeline.slot_hours

    @cached_property
    def _limits(self) -> dict[str, Floats]:
        values = self.data.values
        sign = np.sign(self.data.values["gain_c_per_kwh"])
        leak = values["leak_per_h"] * self.data.timeline.slot_hours
        return {
            "rating_kw": values["power_kw"],
            "sign": sign,
            "low": np.full(1, -np.inf),
            "end_low": sign * values["initial_c"],
            "retention": 1 - leak,
            "inflow_scale": sign * leak,
            "charge_gain": np.abs(values["gain_c_per_kwh"]) * self._most_kwh,
            "comfort_cost": values.get("comfort_cost", 0.0) * KW_PER_MW / self._most_kwh,
            "setpoint": sign * values["setpoint_c"],
        }


def temperature_figures(tasks: Constraints, course: Trajectory, run_slots: int) -> Observations:
    """Of buildings whose state is the indoor temperature times their column `sign`."""
    indoor_c = tasks["sign"][:, None] * course.state["initial"]
    error_c = np.abs(course.state["initial"] - tasks["setpoint"][:, None])
    by_slot = {
        "outdoor_c": tasks["inflow_profile"],
        "mean_indoor_c": indoor_c.mean(axis=0),
        "min_indoor_c": indoor_c.min(axis=0),
        "max_indoor_c": indoor_c.max(axis=0),
    }
    by_row = {"mean_error_c": error_c.sum(axis=1) / run_slots, "max_error_c": error_c.max(axis=1)}
    return Observations(by_slot, by_row)


def _error_c(tasks: Constraints, course: Trajectory) -> Floats:
    """The indoor temperature minus the set point, as rows × slots."""
    return tasks["sign"][:, None] * (course.state["initial"] - tasks["setpoint"][:, None])
