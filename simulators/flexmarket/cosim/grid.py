"""The grid as a mosaik simulator: a pandapower power flow in each slot."""

from __future__ import annotations

from math import fsum
from typing import TYPE_CHECKING, Any

import numpy as np

from flexmarket.cosim.base import SlotSimulator, require_one
from flexmarket.errors import FlexmarketError, InputError

if TYPE_CHECKING:
    from flexmarket.network.power_flow import PowerFlow

_SIGNS = {"P_load[MW]": 1.0, "P_gen[MW]": -1.0}

META: Any = {
    "type": "time-based",
    "models": {
        "Grid": {"public": True, "params": [], "attrs": ["record"]},
        "Bus": {
            "public": False,
            "params": [],
            "attrs": [*_SIGNS, "Q_load[MVar]", "Q_gen[MVar]", "Vm[pu]"],
        },
    },
}


class GridSimulator(SlotSimulator):
    def __init__(self) -> None:
        super().__init__(META)

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        require_one(num, model)
        grid = self.study.checked(lambda: self.study.grid)
        if grid is None:
            raise InputError(f"{self.study.label} has no [grid]; add one, or start no grid")
        self._grid = grid
        self._power_flows: dict[int, PowerFlow] = {}
        buses = [
            {"eid": f"Bus-{position}", "type": "Bus", "extra_info": {"bus": number}}
            for position, number in enumerate(grid.bus_numbers.tolist())
        ]
        return [{"eid": "Grid", "type": model, "children": buses}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        next_time = self.enter_slot(time)
        net_load_mw = np.zeros(len(self._grid.bus_numbers))
        for eid, attributes in inputs.items():
            net_load_mw[int(eid.removeprefix("Bus-"))] = fsum(
                sign * self._known(source, power_mw)
                for name, sign in _SIGNS.items()
                for source, power_mw in attributes.get(name, {}).items()
            )
        self._grid = self.study.roles.grid_at(self.slot) or self._grid
        self._flows_mw = self._power_flow().flows_mw(net_load_mw)
        return next_time

    def outputs_of(self, eid: str) -> dict[str, Any]:
        if eid != "Grid":
            # A DC flow takes every voltage to be nominal.
            return {"Vm[pu]": 1.0}
        branches = self._grid.branches
        rows = {
            "branch": branches.number.tolist(),
            "element": branches.element,
            "from_bus": branches.from_bus.tolist(),
            "to_bus": branches.to_bus.tolist(),
            "limit_mw": branches.limit_mw.tolist(),
            "flow_mw": self._flows_mw.tolist(),
        }
        return {"record": {"rows": {"branches": rows}}}

    def _power_flow(self) -> PowerFlow:
        from flexmarket.network.power_flow import PowerFlow

        if id(self._grid) not in self._power_flows:
            self._power_flows[id(self._grid)] = PowerFlow(self._grid)
        return self._power_flows[id(self._grid)]

    def _known(self, source: str, power_mw: float | None) -> float:
        if power_mw is None or not np.isfinite(power_mw):
            raise FlexmarketError(
                f"{source} gave the grid {power_mw} in slot {self.slot}. Keep the grid outside "
                "the market's world.group(), and wire every fleet with connect_fleets."
            )
        return power_mw
