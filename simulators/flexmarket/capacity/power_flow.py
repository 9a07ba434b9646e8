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


class Extremes(NamedTuple):
    """Over all slots whose power flow was solved."""

    max_percent_of_limit: float = np.nan
    min_vm_pu: float = np.nan
    max_vm_pu: float = np.nan


class FlowCheck(NamedTuple):
    """The tightest limit in each slot that was solved, and the extremes of those slots."""

    tightest: list[Limit]
    extremes: Extremes

    @property
    def worst(self) -> Limit:
        """Of equally tight limits, the earliest."""
        return max(self.tightest, key=lambda limit: round(limit.excess, 9))


def check_flow(builder: RunBuilder, operation: Operation, held: Seen) -> FlowCheck:
    """Solve the AC power flow of each slot, on the grid as the scenario's events leave it.

    `held` are the limits that the market dispatches right up to, with no margin. The market meets
    them only approximately, so they get the same tolerance as in an ordinary run.
    """
    by_outages = defaultdict[tuple[int, ...], list[int]](list)
    for slot in range(operation.load_mw.shape[1]):
        by_outages[tuple(builder.calendar.out(slot, OUTAGE))].append(slot)
    # A power flow is slow to give up, so far too much load is caught in one slot.
    heaviest = int(np.abs(operation.load_mw).sum(axis=0).argmax())
    _, state = _solve(builder, [heaviest], operation)
    if not state.converged.all():
        return FlowCheck([Limit(np.inf, heaviest, NO_SOLUTION)], Extremes())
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
            voltage = _tightest_voltage(grid, vm_pu, slot, held)
            tightest.append(max(branch, voltage, key=lambda limit: limit.excess))
            percents.append(100 * branch.found / branch.allowed)
            voltages_pu += [vm_pu.min(), vm_pu.max()]
    tightest.sort(key=lambda limit: limit.slot)
    return FlowCheck(tightest, Extremes(max(percents), min(voltages_pu), max(voltages_pu)))


def _solve(builder: RunBuilder, slots: list[int], operation: Operation) -> tuple[System, AcState]:
    """The grid and its power flow, for slots in which the same branches are out."""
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
    excess = loading[limited] / allowed - 1
    if held is Seen.ALL:
        excess -= BEYOND_SHARE
    elif held is Seen.TRANSMISSION:
        excess[~grid.feeder_branches[limited]] -= BEYOND_SHARE
    worst = excess.argmax()
    branch = limited[worst]
    return Limit(
        excess=excess[worst],
        slot=slot,
        name=branches.label(branch),
        element=branches.element[branch],
        number=int(branches.number[branch]),
        found=100 * loading[branch],
        allowed=100 * allowed[worst],
        unit="%",
    )


def _tightest_voltage(grid: System, vm_pu: Floats, slot: int, held: Seen) -> Limit:
    def tightest(side: str, limits_pu: Floats, beyond_pu: Floats) -> Limit:
        excess = beyond_pu / VOLTAGE_SCALE_PU
        # A substation often holds its voltage just at a limit, which then binds nothing.
        excess[np.abs(excess) < 1e-12] = -np.inf
        if held is Seen.ALL:
            excess -= BEYOND_PU / VOLTAGE_SCALE_PU
        worst = excess.argmax()
        bus = int(grid.bus_numbers[worst])
        return Limit(
            excess=excess[worst],
            slot=slot,
            name=f"{side} voltage limit of {limits_pu[worst]:g} pu at bus {bus}",
            element="bus",
            number=bus,
            found=float(vm_pu[worst]),
            allowed=float(limits_pu[worst]),
            unit="pu",
        )

    lower = tightest("lower", grid.min_vm_pu, grid.min_vm_pu - vm_pu)
    upper = tightest("upper", grid.max_vm_pu, vm_pu - grid.max_vm_pu)
    return max(lower, upper, key=lambda limit: limit.excess)
