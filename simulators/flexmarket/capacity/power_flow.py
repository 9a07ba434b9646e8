"""How near the AC power flow of a run comes to each of the grid's limits."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.capacity.operation import Operation
from flexmarket.capacity.variants import Seen
from flexmarket.grid.ac import AcState
from flexmarket.grid.feeders import System
from flexmarket.horizon import OUTAGE
from flexmarket.results.grid_check import BEYOND_PU, BEYOND_SHARE
from flexmarket.scenario.build import RunBuilder

# Voltages are ranked beside loadings: this far beyond a limit is like twice a rating.
VOLTAGE_SCALE_PU = 0.1
ROUNDING = 1e-7
NO_SOLUTION = "the AC power flow has no solution"
_EXTREMES = ("max_percent_of_limit", "min_vm_pu", "max_vm_pu")


class Limit(NamedTuple):
    """A limit in one slot. `excess` is above 0 if it is broken, as a share of its scale."""

    excess: float
    slot: int
    name: str
    element: str = ""
    number: int | None = None
    found: float = np.nan
    allowed: float = np.nan
    unit: str = ""

    @property
    def is_broken(self) -> bool:
        return self.excess > ROUNDING


class FlowCheck(NamedTuple):
    """The tightest limit in each slot that was solved, and the extremes of those slots."""

    tightest: list[Limit]
    extremes: dict[str, float]

    @property
    def worst(self) -> Limit:
        """Of equally tight limits, the earliest."""
        return max(self.tightest, key=lambda limit: round(limit.excess, 9))


def check_flow(builder: RunBuilder, operation: Operation, held: Seen) -> FlowCheck:
    """On the grid as the scenario's events leave it.

    `held` are the limits that the market dispatches right up to, with no margin. It places them
    only so exactly, so they get the tolerance that they have in any run.
    """
    by_outages = defaultdict[tuple[int, ...], list[int]](list)
    for slot in range(operation.load_mw.shape[1]):
        by_outages[tuple(builder.calendar.out(slot, OUTAGE))].append(slot)
    # A power flow is slow to give up, so far too much load is caught in one slot.
    heaviest = [int(np.abs(operation.load_mw).sum(axis=0).argmax())]
    if not _solve(builder, heaviest, operation)[1].converged.all():
        return FlowCheck(
            [Limit(np.inf, heaviest[0], NO_SOLUTION)], dict.fromkeys(_EXTREMES, np.nan)
        )
    tightest = list[Limit]()
    percents = list[float]()
    voltages_pu = list[float]()
    for slots in by_outages.values():
        grid, state = _solve(builder, slots, operation)
        for column, slot in enumerate(slots):
            if not state.converged[column]:
                tightest.append(Limit(np.inf, slot, NO_SOLUTION))
                continue
            vm_pu = state.vm_pu[:, column]
            branch = _fullest_branch(grid, state.loading[:, column], slot, held)
            tightest.append(
                max(branch, _tightest_voltage(grid, vm_pu, slot, held), key=lambda x: x.excess)
            )
            percents.append(100 * branch.found / branch.allowed)
            voltages_pu += [vm_pu.min(), vm_pu.max()]
    extremes = max(percents), min(voltages_pu), max(voltages_pu)
    tightest.sort(key=lambda limit: limit.slot)
    return FlowCheck(tightest, dict(zip(_EXTREMES, extremes, strict=True)))


def _solve(builder: RunBuilder, slots: list[int], operation: Operation) -> tuple[System, AcState]:
    """Some slots in which the same branches are out."""
    grid = builder.grid_at(slots[0])
    assert grid is not None
    load_mw = operation.load_mw[:, slots]
    load_mvar = operation.load_mvar[:, slots]
    return grid, grid.solve_ac(load_mw, load_mvar, operation.is_out[:, slots])


def _fullest_branch(grid: System, loading: Floats, slot: int, held: Seen) -> Limit:
    branches = grid.branches
    limited = np.flatnonzero(np.isfinite(branches.limit_mw) & np.isfinite(branches.rating_mw))
    if not len(limited):
        return Limit(-np.inf, slot, "")
    allowed = branches.limit_mw[limited] / branches.rating_mw[limited]
    is_held = (held is Seen.ALL) | ((held is Seen.TRANSMISSION) & ~grid.feeder_branches[limited])
    excess = loading[limited] / allowed - 1 - BEYOND_SHARE * is_held
    at = limited[worst := excess.argmax()]
    which = branches.label(at), branches.element[at], int(branches.number[at])
    return Limit(excess[worst], slot, *which, 100 * loading[at], 100 * allowed[worst], "%")


def _tightest_voltage(grid: System, vm_pu: Floats, slot: int, held: Seen) -> Limit:
    limits_pu = np.array([grid.min_vm_pu, grid.max_vm_pu])
    excess = np.array([[-1], [1]]) * (vm_pu - limits_pu) / VOLTAGE_SCALE_PU
    # A substation often holds its voltage just at a limit, which then binds nothing.
    excess[np.abs(excess) < 1e-12] = -np.inf
    excess -= (held is Seen.ALL) * BEYOND_PU / VOLTAGE_SCALE_PU
    side, at = np.unravel_index(excess.argmax(), excess.shape)
    bus = int(grid.bus_numbers[at])
    limit_pu = float(limits_pu[side, at])
    name = f"{('lower', 'upper')[side]} voltage limit of {limit_pu:g} pu at bus {bus}"
    return Limit(excess[side, at], slot, name, "bus", bus, float(vm_pu[at]), limit_pu, "pu")
