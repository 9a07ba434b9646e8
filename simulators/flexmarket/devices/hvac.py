"""Houses that heat or cool: equations (12) to (14) of the real-time pricing model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.devices.costs import Cost, Function, FunctionCost, QuadraticCost
from flexmarket.devices.kind import Conflict, DeviceKind, Value, Values


class Hvac(DeviceKind):
    values = (
        Value("power_kw", "kW", above=0),
        Value("setpoint_c", "°C"),
        Value("initial_c", "°C"),
        Value("leak_per_h", at_least=0),
        Value("gain_c_per_kwh"),
        Value("comfort_cost", above=0, why="the cost has to be convex and rising"),
        Value("stages", default=0, at_least=0),
    )
    cost_values = ("comfort_cost",)
    possible_if = "keep power_kw and comfort_cost above 0, and give stages as a whole number"

    def conflicts(self, values: Values) -> Iterator[Conflict]:
        idle = values["gain_c_per_kwh"] == 0
        yield Conflict(idle, "gain_c_per_kwh", "does nothing; above 0 heats, and below 0 cools")
        problem = "is not a whole number; give 1 for on and off, or 0 for any power"
        yield Conflict(values["stages"] % 1 > 0, "stages", problem)


class Houses:
    """Loads are kWh a slot, and prices per kWh."""

    def __init__(self, values: Values, slot_hours: float, function: Function | None) -> None:
        self.values, self.indoor_c = values, values["initial_c"]
        self._slot_hours, self._function = slot_hours, function
        self._upper_kwh = values["power_kw"] * slot_hours
        self._staged = np.flatnonzero(values["stages"])
        self._stage_kwh = self._upper_kwh[self._staged] / values["stages"][self._staged]
        if function is None:
            self._quadratic = values["comfort_cost"] * values["gain_c_per_kwh"] ** 2

    def enter_slot(self, outdoor_c: float) -> None:
        values, gain = self.values, self.values["gain_c_per_kwh"]
        leak = values["leak_per_h"] * self._slot_hours
        self._drifted_c = self.indoor_c + leak * (outdoor_c - self.indoor_c)
        self.wanted_kwh = wanted_kwh = (values["setpoint_c"] - self._drifted_c) / gain
        self.cost: Cost
        if (function := self._function) is None:
            self.cost = QuadraticCost(self._upper_kwh, 0.0, self._quadratic, wanted_kwh)
        else:
            self.cost = FunctionCost(self._upper_kwh, lambda x: function(gain * (x - wanted_kwh)))

    def load_kwh(self, price: float, slope: float) -> Floats:
        """The load at which each house rests, if the price is this and rises so with each kWh."""
        return self.cost.best(-price, slope)

    def gradient_step(self, load_kwh: Floats, step: Floats, price: float, slope: float) -> Floats:
        """Equation (20)."""
        gradient = -self.cost.slope(load_kwh) - slope * load_kwh - price
        return np.clip(load_kwh + step * gradient, 0.0, self._upper_kwh)

    def to_stages(self, load_kwh: Floats, rounding: np.ufunc = np.rint) -> Floats:
        if len(staged := self._staged):
            load_kwh = load_kwh.copy()
            stage = rounding(load_kwh[staged] / self._stage_kwh)
            load_kwh[staged] = np.minimum(stage * self._stage_kwh, self._upper_kwh[staged])
        return load_kwh

    def least_bill(self, load_kwh: Floats, price: float, slope: float) -> Floats:
        """What each could reach by changing its own load, knowing its effect on the price."""
        without_it = price - slope * load_kwh
        best_kwh = self.cost.best(-without_it, 2 * slope)
        roundings = (np.floor, np.ceil) if len(self._staged) else (np.rint,)
        options_kwh = (self.to_stages(best_kwh, rounding) for rounding in roundings)
        bills = [self.cost.value(x) + (without_it + slope * x) * x for x in options_kwh]
        return np.asarray(np.minimum(bills[0], bills[-1]))

    def draw(self, load_kwh: Floats) -> None:
        self.indoor_c = self._drifted_c + self.values["gain_c_per_kwh"] * load_kwh
