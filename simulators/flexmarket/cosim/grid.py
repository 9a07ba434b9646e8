"""The grid as a mosaik simulator: a power flow in each slot."""

from __future__ import annotations

from math import fsum, isfinite

import numpy as np
from mosaik_api_v3.types import CreateResult, InputData, Meta

from flexmarket.arrays import Floats, Mask, Rows
from flexmarket.cosim.base import EXTRA_METHODS, SlotSimulator, bus_entities, bus_position
from flexmarket.errors import FlexmarketError, InputError, NoSolutionError
from flexmarket.grid.feeders import System
from flexmarket.grid.model import Branches
from flexmarket.horizon import TRIP
from flexmarket.protocol.wire import Json
from flexmarket.results.divergence import why_diverged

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
        grid = self.builder.grid_at(self.slot)
        assert grid is not None
        of_market = inputs.get("Grid", {}).get("market_record", {}).values()
        inputs = {eid: powers for eid, powers in inputs.items() if eid != "Grid"}
        self._rows, load_mw = _labels(grid), self._net_load(inputs, _ACTIVE)
        if self.slot == 0 and (ties := _ties(grid)):
            self._rows["ties"] = {"from_bus": [x[0] for x in ties], "to_bus": [x[1] for x in ties]}
        if grid.ac:
            is_out = self.builder.availability.is_out[:, [self.slot]]
            is_out[self.builder.calendar.out(self.slot, TRIP)] = True
            for record in of_market:
                is_out[:, 0] |= np.logical_not(record["rows"].get("generators", {}).get("on", True))
            self._solve_ac(grid, load_mw, self._net_load(inputs, _REACTIVE), is_out)
        else:
            flow_mw, branches = grid.solve_dc(load_mw), grid.branches
            self._rows["branches"]["flow_mw"] = flow_mw.tolist()
            self._rows |= _angles(
                branches, flow_mw / branches.mw_per_degree + branches.shift_degree
            )
        return next_time

    def outputs_of(self, eid: str) -> Json:
        if eid == "Grid":
            return {"record": {"rows": self._rows}}
        return {"Vm[pu]": self._vm_pu[bus_position(eid)]}

    def _solve_ac(self, grid: System, load_mw: Floats, load_mvar: Floats, is_out: Mask) -> None:
        state, rows = grid.solve_ac(load_mw[:, None], load_mvar[:, None], is_out), self._rows
        if not state.converged[0]:
            raise NoSolutionError(
                why_diverged(
                    self.builder.record,
                    self.builder.demand,
                    grid,
                    self.slot,
                    load_mw,
                    load_mvar,
                    is_out,
                )
            )
        self._vm_pu = state.vm_pu[:, 0].tolist()
        limits = {"min_vm_pu": grid.min_vm_pu.tolist(), "max_vm_pu": grid.max_vm_pu.tolist()}
        rows["buses"] |= {"vm_pu": self._vm_pu, **limits}
        with np.errstate(invalid="ignore"):
            allowed_percent = 100 * grid.branches.limit_mw / grid.branches.rating_mw
        rows["branches"] |= {
            "flow_mw": state.flow_mw[:, 0].tolist(),
            "flow_mvar": state.flow_mvar[:, 0].tolist(),
            "loading_percent": (100 * state.loading[:, 0]).tolist(),
            "max_loading_percent": np.nan_to_num(
                allowed_percent, nan=np.inf, posinf=np.inf
            ).tolist(),
        }
        rows["system"] = {"losses_mw": state.losses_mw.tolist()}
        rows |= _angles(grid.branches, state.angle_degree[:, 0])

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


def _angles(branches: Branches, angle_degree: Floats) -> Rows:
    """The rows of the branches that have an angle limit."""
    limited = branches.has_angle_limit
    columns = {
        "branch": branches.number,
        "from_bus": branches.from_bus,
        "to_bus": branches.to_bus,
        "angle_degree": angle_degree,
        "min_angle_degree": branches.min_angle_degree,
        "max_angle_degree": branches.max_angle_degree,
    }
    return (
        {"angles": {key: x[limited].tolist() for key, x in columns.items()}}
        if limited.any()
        else {}
    )


def _ties(grid: System) -> list[tuple[int, int]]:
    """Buses that are joined without a branch: by a closed switch, or where a feeder hangs."""
    pairs = []
    for part in grid.parts:
        switches, first = part.grid.net.switch, part.first_number
        closed = switches[(switches.et == "b") & switches.closed]
        pairs += [(one + first, other + first) for one, other in closed[["bus", "element"]].values]
        if part.at >= 0:
            heads = part.grid.bus_numbers[part.grid.generators.bus[part.grid.generators.is_slack]]
            pairs += [(grid.bus_numbers[part.at], head + first) for head in heads]
    live = set(grid.bus_numbers.tolist())
    return [(int(one), int(other)) for one, other in pairs if {one, other} <= live]


def _labels(grid: System) -> Rows:
    branches, buses = grid.branches, {"bus": grid.bus_numbers.tolist()}
    if len(grid.parts) > 1:
        own = [(p.name, number) for p in grid.parts for number in p.grid.bus_numbers.tolist()]
        buses["feeder"], buses["own_bus"] = map(list, zip(*own, strict=True))
    return {
        "buses": buses,
        "branches": {
            "branch": branches.number.tolist(),
            "element": branches.element,
            "from_bus": branches.from_bus.tolist(),
            "to_bus": branches.to_bus.tolist(),
            "limit_mw": branches.limit_mw.tolist(),
        },
    }
