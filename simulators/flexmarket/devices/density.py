"""A continuum of EV-like devices, given by the energy density f of their task times and starts.

Each row is a cell of f, which acts as one large EV that stays to the end of the run.
"""

from __future__ import annotations

import numpy as np

from flexmarket.arrays import Mask
from flexmarket.devices.ev import ElectricVehicle
from flexmarket.devices.kind import Tasks, Value, Values


class Density(ElectricVehicle):
    values = (
        Value("energy_mwh", "MWh", above=0),
        Value("task_h", "h", above=0),
        Value("start_h", "h", default=0, at_least=0),
    )
    possible_if = "start_h + task_h must fit into the run"
    is_continuum = True

    def unwanted(self, values: Values) -> Mask:
        return np.zeros(len(values["task_h"]), bool)

    def tasks(self, values: Values, slot_hours: float, slots: int) -> Tasks:
        energy_kwh = 1000 * values["energy_mwh"]
        as_evs = {
            "arrival": values["start_h"],
            "departure": np.maximum(values["start_h"], slots * slot_hours),
            "energy_kwh": energy_kwh,
            "power_kw": energy_kwh / values["task_h"],
            "discomfort": np.zeros(len(energy_kwh)),
        }
        return super().tasks(as_evs, slot_hours, slots)
