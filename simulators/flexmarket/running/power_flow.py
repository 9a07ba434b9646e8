"""The power flow of each slot of a run, as rows of the results' tables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Mask, Rows
from flexmarket.diagnosis.divergence import why_diverged
from flexmarket.errors import NoSolutionError
from flexmarket.grid.feeders import System
from flexmarket.grid.model import Branches
from flexmarket.horizon import TRIP
from flexmarket.scenario.build import RunBuilder


class BusPowers(NamedTuple):
    """What the market has each bus draw and feed in, in one slot and without the fleets."""

    load_mw: Floats
    load_mvar: Floats
    generation_mw: Floats


def bus_powers(market_rows: Rows, grid: System | None) -> BusPowers:
    """From a slot's rows of the market's tables."""
    buses = market_rows["buses"]

    def column(name: str) -> Floats:
        return np.asarray(buses[name], float) if name in buses else np.zeros(len(buses["bus"]))

    # The grid's power flow counts its shunts itself.
    standing_mw = 0.0 if grid is None else grid.standing_mw
    return BusPowers(
        load_mw=column("inflexible_mw") - column("unserved_mw") - standing_mw,
        load_mvar=column("inflexible_mvar") - column("unserved_mvar"),
        generation_mw=column("generation_mw") + column("renewable_mw"),
    )


def generators_out(builder: RunBuilder, slot: int, on: Mask | None) -> Mask:
    """Which generators hold no voltage in a slot. `on` is the market's commitment, if any."""
    is_out = builder.availability.is_out[:, slot].copy()
    is_out[builder.calendar.out(slot, TRIP)] = True
    if on is not None:
        is_out |= np.logical_not(on)
    return is_out


def power_flow(
    builder: RunBuilder, slot: int, load_mw: Floats, load_mvar: Floats, market_rows: Rows
) -> Rows:
    """The flows and voltages for each bus's net load. Raises NoSolutionError if there are none."""
    grid = builder.grid_at(slot)
    assert grid is not None
    rows = _labels(grid)
    if slot == 0 and (ties := _ties(grid)):
        from_bus, to_bus = zip(*ties, strict=True)
        rows["ties"] = {"from_bus": list(from_bus), "to_bus": list(to_bus)}
    branches = grid.branches
    if not grid.ac:
        flow_mw = grid.solve_dc(load_mw)
        rows["branches"]["flow_mw"] = flow_mw.tolist()
        return rows | _angles(branches, flow_mw / branches.mw_per_degree + branches.shift_degree)

    is_out = generators_out(builder, slot, market_rows.get("generators", {}).get("on"))[:, None]
    state = grid.solve_ac(load_mw[:, None], load_mvar[:, None], is_out)
    if not state.converged[0]:
        raise NoSolutionError(
            why_diverged(builder.record, builder.demand, grid, slot, load_mw, load_mvar, is_out)
        )
    rows["buses"] |= {
        "vm_pu": state.vm_pu[:, 0].tolist(),
        "min_vm_pu": grid.min_vm_pu.tolist(),
        "max_vm_pu": grid.max_vm_pu.tolist(),
    }
    with np.errstate(invalid="ignore"):
        allowed_percent = 100 * branches.limit_mw / branches.rating_mw
    rows["branches"] |= {
        "flow_mw": state.flow_mw[:, 0].tolist(),
        "flow_mvar": state.flow_mvar[:, 0].tolist(),
        "loading_percent": (100 * state.loading[:, 0]).tolist(),
        "max_loading_percent": np.nan_to_num(allowed_percent, nan=np.inf, posinf=np.inf).tolist(),
    }
    rows["system"] = {"losses_mw": state.losses_mw.tolist()}
    return rows | _angles(branches, state.angle_degree[:, 0])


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
    if not limited.any():
        return {}
    return {"angles": {key: cells[limited].tolist() for key, cells in columns.items()}}


def _ties(grid: System) -> list[tuple[int, int]]:
    """Buses that are joined without a branch: by a closed switch, or where a feeder hangs."""
    pairs = []
    for part in grid.parts:
        switches = part.grid.net.switch
        first = part.first_number
        closed = switches[(switches.et == "b") & switches.closed]
        pairs += [(one + first, other + first) for one, other in closed[["bus", "element"]].values]
        if part.at >= 0:
            heads = part.grid.bus_numbers[part.grid.generators.bus[part.grid.generators.is_slack]]
            pairs += [(grid.bus_numbers[part.at], head + first) for head in heads]
    live = set(grid.bus_numbers.tolist())
    return [(int(one), int(other)) for one, other in pairs if {one, other} <= live]


def _labels(grid: System) -> Rows:
    branches = grid.branches
    buses = {"bus": grid.bus_numbers.tolist()}
    if len(grid.parts) > 1:
        buses["feeder"] = [part.name for part in grid.parts for _ in part.grid.bus_numbers]
        buses["own_bus"] = [bus for part in grid.parts for bus in part.grid.bus_numbers.tolist()]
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
