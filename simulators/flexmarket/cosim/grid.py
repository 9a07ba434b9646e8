"""The grid as a mosaik simulator: a power flow in each slot."""

from __future__ import annotations

from math import fsum, isfinite

import numpy as np
from mosaik_api_v3.types import CreateResult, InputData, Meta

from flexmarket.arrays import Floats
from flexmarket.cosim.base import EXTRA_METHODS, SlotSimulator, bus_entities, bus_position
from flexmarket.errors import FlexmarketError, InputError
from flexmarket.protocol.wire import Json
from flexmarket.running.power_flow import power_flow

_ACTIVE = {"P_load[MW]": 1.0, "P_gen[MW]": -1.0}
_REACTIVE = {"Q_load[MVar]": 1.0, "Q_gen[MVar]": -1.0}

META: Meta = {
    "api_version": "3.0",
    "extra_methods": EXTRA_METHODS,
    "type": "time-based",
    "models": {
        "Grid": {"public": True, "params": [], "attrs": ["record", "market_record"]},
        "Bus": {"public": False, "params": [], "attrs": [*_ACTIVE, *_REACTIVE, "Vm[pu]"]},
    },
}


class GridSimulator(SlotSimulator):
    """Runs a power flow of what other simulators draw and feed in at the buses."""

    def __init__(self) -> None:
        super().__init__(META)

    def create_entity(self, model: str, params: Json) -> CreateResult:
        grid = self.builder.checked(lambda: self.builder.grid)
        if grid is None:
            raise InputError(f"{self.builder.label} has no [grid]; add one, or start no grid")
        # A DC flow takes every voltage to be nominal.
        self._vm_pu = [1.0] * len(grid.bus_numbers)
        buses = bus_entities(grid.bus_numbers.tolist())
        return {"eid": "Grid", "type": model, "children": buses}

    def step_slot(self, time: int, inputs: InputData, max_advance: int) -> int:
        next_time = self.enter_slot(time)
        # At most one market is connected. Its rows say which generators are off.
        records = inputs.get("Grid", {}).get("market_record", {}).values()
        market_rows: Json = next((record["rows"] for record in records), {})
        at_buses = {eid: powers for eid, powers in inputs.items() if eid != "Grid"}
        load_mw = self._net_load(at_buses, _ACTIVE)
        load_mvar = self._net_load(at_buses, _REACTIVE)
        self._rows = power_flow(self.builder, self.slot, load_mw, load_mvar, market_rows)
        self._vm_pu = self._rows["buses"].get("vm_pu", self._vm_pu)
        return next_time

    def outputs_of(self, eid: str) -> Json:
        if eid == "Grid":
            return {"record": {"rows": self._rows}}
        return {"Vm[pu]": self._vm_pu[bus_position(eid)]}

    def _net_load(self, inputs: InputData, signs: dict[str, float]) -> Floats:
        net_load = np.zeros(len(self._vm_pu))
        for eid, attributes in inputs.items():
            net_load[bus_position(eid)] = fsum(
                sign * self._known(source, power)
                for name, sign in signs.items()
                for source, power in attributes.get(name, {}).items()
            )
        return net_load

    def _known(self, source: str, power: float | None) -> float:
        if power is None or not isfinite(power):
            raise FlexmarketError(
                f"{source} gave the grid {power} in slot {self.slot}. Keep the grid outside "
                "the market's world.group(), and wire every fleet with connect_fleets."
            )
        return power
