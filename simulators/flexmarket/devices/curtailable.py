"""Customers who shed load, or add it, at a convex and rising cost."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Annotated

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.devices.abilities import Sheddable
from flexmarket.devices.costs import Cost, FunctionCost, QuadraticCost
from flexmarket.devices.parameters import (
    Conflict,
    DeviceValues,
    Parameter,
    Value,
    Values,
)
from flexmarket.devices.program import Program
from flexmarket.devices.tasks import Constraints, Trajectory, Window
from flexmarket.protocol.quantities import KW_PER_MW, Prices


class CurtailableValues(DeviceValues):
    """The values of a customer who sheds q MW for linear·q + quadratic·q² an hour."""

    linear: Annotated[Value, Parameter(default=0, at_least=0, why="the cost has to rise")] = None
    """Per MWh; 0 if absent."""
    quadratic: Annotated[
        Value, Parameter(default=0, at_least=0, why="the cost has to be convex")
    ] = None
    """Per MW² and hour; 0 if absent."""
    limit_mw: Annotated[Value, Parameter(unit="MW", default=np.inf, at_least=0)] = None
    """The most that it can shed. Absent: there is no limit."""


class Curtailable(Sheddable):
    """A customer who sheds q MW, up to `limit_mw`, for linear·q + quadratic·q² an hour.

    In an auction for a surplus it adds load at the same cost. It has no state, and offers no
    reserve. The model is that of Li, Chen and Dahleh, "Demand Response Using Linear Supply Function
    Bidding".
    """

    name = "curtailable"
    parameters = CurtailableValues.parameters()
    cost_parameters = ("linear", "quadratic")
    possible_if = "keep linear and quadratic above 0"

    @classmethod
    def conflicts(cls, values: Values) -> Iterator[Conflict]:
        if "linear" in values:
            free = (values["linear"] == 0) & (values["quadratic"] == 0)
            problem = "with a linear cost of 0 gives a cost that does not rise; raise either"
            yield Conflict(free, "quadratic", problem)

    def objections(self, plans_ahead: bool) -> Iterator[tuple[str, str]]:
        bounded = np.isfinite(self.limit_mw) | (self.data.values.get("quadratic", 0.0) > 0)
        if plans_ahead and not bounded.all():
            yield (
                "limit_mw",
                "is missing, so a high price would have them shed without end; give it",
            )

    @property
    def limit_mw(self) -> Floats:
        return self.data.values["limit_mw"]

    def shedding_cost(self, needed_mw: float) -> Cost:
        return _cost(self.tasks(Window(start=0, slots=0, slot_hours=0.0, end=None)), needed_mw)

    @classmethod
    def best_response(cls, tasks: Constraints, prices: Prices) -> Floats:
        cost = _cost(tasks)
        return -KW_PER_MW * np.column_stack([cost.best(price, 0.0) for price in prices.price])

    @classmethod
    def add_constraints(cls, program: Program, tasks: Constraints) -> None:
        row, slot = np.indices((len(tasks), tasks.window.slots)).reshape(2, -1)
        most_kw = KW_PER_MW * tasks["limit_mw"]
        quadratic = tasks["quadratic"] / KW_PER_MW
        shed_kw = program.variables(row, 0.0, most_kw[row], tasks["linear"][row], quadratic[row])
        program.power(row, slot, shed_kw, -1.0)

    @classmethod
    def baseline(cls, tasks: Constraints, name: str) -> Floats:
        return np.zeros((len(tasks), tasks.window.slots))

    @classmethod
    def simulate(
        cls, tasks: Constraints, planned_kw: Floats, reserve_call: float = 0.0
    ) -> Trajectory:
        cost = _cost(tasks)
        most_kw = KW_PER_MW * tasks["limit_mw"][:, None]
        power_kw = np.clip(planned_kw, -most_kw, most_kw)
        per_hour = np.sum([cost.value(each) for each in np.abs(power_kw.T) / KW_PER_MW], axis=0)
        return Trajectory(power_kw, cost=tasks.window.slot_hours * per_hour)


def _cost(tasks: Constraints, most_mw: float = np.inf) -> Cost:
    upper_mw = np.minimum(tasks["limit_mw"], most_mw)
    if tasks.cost_function is not None:
        return FunctionCost(upper_mw, partial(tasks.cost_function, tasks.device))
    return QuadraticCost(upper_mw, tasks["linear"], tasks["quadratic"])
