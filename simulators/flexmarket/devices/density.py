"""A continuum of devices that only charge."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from flexmarket.arrays import Ints, Mask
from flexmarket.devices.ev import ElectricVehicle
from flexmarket.devices.parameters import (
    DeviceValues,
    Parameter,
    Value,
    Values,
)


class DensityValues(DeviceValues):
    """The values of a continuum of tasks."""

    energy_mwh: Annotated[Value, Parameter(unit="MWh", above=0)] = None
    """The energy of all tasks together, or of those in each row of a file."""
    task_h: Annotated[Value, Parameter(unit="h", above=0)] = None
    """The time that a task takes at full power."""
    start_h: Annotated[Value, Parameter(unit="h", default=0, at_least=0)] = None
    """Its earliest start, in hours from the run's start; 0 if absent."""


class Density(ElectricVehicle):
    """Devices given by the density f(τ, κ) of the energy that they need, in MWh.

    τ is the time that a task takes at full power, and κ its earliest start, both in hours. Each row
    is a cell of f, which acts as one large EV that stays to the end of the run. The model is that
    of De Paola, Angeli and Strbac, "On Distributed Scheduling of Flexible Demand and Nash
    Equilibria in the Electricity Market".
    """

    name = "density"
    parameters = DensityValues.parameters()
    possible_if = "start_h + task_h must fit into the run"
    events = ()
    is_continuum = True

    @classmethod
    def unwanted(cls, values: Values) -> Mask:
        return np.zeros(len(values["task_h"]), bool)

    def objections(self, plans_ahead: bool) -> Iterator[tuple[str, str]]:
        if self.data.is_receding:
            fix = "take it out, or drop [receding] and the events"
            yield "kind", f"a receding run takes no density fleet; {fix}"

    def stays_between(self, after_h: float, until_h: float) -> tuple[Values, Ints]:
        """The one window of the run takes in every cell."""
        values = self.data.values
        energy_kwh = 1000 * self.data.values["energy_mwh"]
        timeline = self.data.timeline
        as_evs = {
            "arrival": values["start_h"],
            "departure": np.maximum(values["start_h"], timeline.slots * timeline.slot_hours),
            "energy_kwh": energy_kwh,
            "power_kw": energy_kwh / values["task_h"],
            "discomfort": np.zeros(len(energy_kwh)),
        }
        return as_evs, np.arange(len(energy_kwh))
