"""`[grid]` and `[[feeder]]` as one system, with any of its branches out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.errors import InputError, suggest
from flexmarket.grid.feeders import Subgrid, System, join
from flexmarket.grid.model import GridModel
from flexmarket.readers.grids.loading import (
    load_grid,
    single_bus,
    with_sharing_slacks,
    without_circuits,
)
from flexmarket.scenario import schema
from flexmarket.scenario.documents.attachments import GivenNet
from flexmarket.scenario.fleets.specification import name_buses
from flexmarket.scenario.memory import refuse_if_too_large
from flexmarket.scenario.system.generators import positions_of, read_entries, with_entries

USUAL_MIN_VM_PU = 0.9
USUAL_MAX_VM_PU = 1.1
_OF_A_NETWORK = ("min_vm_pu", "max_vm_pu", "max_loading_percent", "power_flow", "security")


class ScenarioGrids:
    """The main grid and its feeders, loaded. `parts` and `places` list the main grid first.

    `trips` has the number and the table of each generator that an event names.
    """

    def __init__(
        self,
        spec: schema.Grid,
        feeders: list[schema.Feeder],
        label: str,
        is_nodal: bool,
        trips: Sequence[tuple[object, object]],
    ) -> None:
        self._label = label
        self.spec = spec
        self.feeders = feeders
        self.has_case = spec.case is not None
        is_distribution = bool(feeders) or (self.has_case and spec.import_price is not None)
        self._ac = is_distribution if spec.power_flow is None else spec.power_flow == "ac"
        self.sections: list[schema.Network] = [self.spec, *self.feeders]
        self.places = ["grid", *(f"feeder[{each.name}]" for each in self.feeders)]
        grids = [self._load(spec, "grid") if self.has_case else self._single_bus(is_nodal)]
        for feeder, place in zip(feeders, self.places[1:], strict=True):
            grids.append(with_sharing_slacks(self._load(feeder, place), f"{label}, {place}.case"))
        stride = _numbers_per_part(grids)
        self.parts = [Subgrid("", grids[0])]
        for number, feeder in enumerate(feeders, 1):
            grid = grids[number]
            at = self._substation_of(number, grid)
            self.parts.append(Subgrid(feeder.name, grid, first_number=number * stride, at=at))
        self._check_memory(grids)
        self.generators = read_entries(spec, label)
        self._systems: dict[tuple[int, ...], System] = {}
        has_connected_slacks = len(grids[0].slacks.dispatched_bus) > 0
        if has_connected_slacks and not (is_nodal and self._slacks_differ(trips)):
            self.parts[0] = Subgrid("", with_sharing_slacks(grids[0], f"{label}, grid.case"))
            self._systems.clear()

    def part(self, name: str, place: str) -> Subgrid:
        """The feeder of this name, or the main grid for ""."""
        names = [part.name for part in self.parts]
        if name not in names:
            fix = suggest(name, names[1:]) if self.feeders else "add a [[feeder]], or drop this key"
            raise InputError(f"{place}: there is no feeder '{name}'; {fix}")
        return self.parts[names.index(name)]

    def system(self, out: tuple[int, ...] = ()) -> System:
        """The joined grids, without the circuits in `out`. Each is a `Branches.circuit_key`."""
        if out not in self._systems:
            self._systems[out] = self._new_system(out)
        return self._systems[out]

    def describe(self) -> Iterator[str]:
        """Lines for `flexmarket check`."""
        grid = self.system()
        units = grid.generators
        limited = np.isfinite(grid.branches.limit_mw)
        total_mw = units.max_mw.sum()
        size = f"{total_mw:,.6g} MW in all" if np.isfinite(total_mw) else "unlimited power"
        generators = "1 generator" if len(units.bus) == 1 else f"{len(units.bus)} generators"
        yield (
            f"{len(grid.bus_numbers)} buses, {len(limited)} branches ({limited.sum()} with a "
            f"limit), {generators} of {size}"
        )
        yield f"{'AC' if grid.ac else 'DC'} power flow"
        if grid.is_secured:
            yield f"N-1 security against the loss of {len(grid.outage_factors.outages)} branches"
        lines = grid.dc_lines
        for at, number in enumerate(lines.number):
            from_bus = grid.bus_numbers[lines.from_bus[at]]
            to_bus = grid.bus_numbers[lines.to_bus[at]]
            flows = f"{lines.min_mw[at]:,.6g} to {lines.max_mw[at]:,.6g} MW"
            yield f"DC line {number} carries {flows} from bus {from_bus} to bus {to_bus}"
        if count := grid.branches.has_angle_limit.sum():
            yield f"angle limits on {count} of the branches"
        for part in grid.parts[1:]:
            numbers = part.grid.bus_numbers + part.first_number
            where = f"as buses {numbers.min()} to {numbers.max()}"
            yield f"feeder {part.name} at bus {grid.bus_numbers[part.at]}, {where}"

    def _new_system(self, out: tuple[int, ...]) -> System:
        lost = [self.system().branches.position_of(circuit) for circuit in out]
        parts = []
        first = 0
        for part, spec, place in zip(self.parts, self.sections, self.places, strict=True):
            grid = part.grid
            end = first + len(grid.branches.number)
            lost_here = [position - first for position in lost if first <= position < end]
            if lost_here:
                grid = without_circuits(grid, lost_here, f"{self._label}, event")
            grid = self._with_limits(grid, spec, f"{self._label}, {place}")
            parts.append(part._replace(grid=grid))
            first = end
        system = replace(join(parts, self._ac), is_secured=self.spec.security == "n-1")
        return with_entries(system, self.generators, self._label)

    def _check_memory(self, grids: list[GridModel]) -> None:
        """The market holds dense rows over all buses: one an island, and two a guarded voltage."""
        rows = len(np.unique(grids[0].island))
        if self._ac:
            rows += sum(2 * len(grid.bus_numbers) for grid in grids if grid.is_feeder)
        needed_bytes = 16 * rows * sum(len(grid.bus_numbers) for grid in grids)
        fix = 'use a grid with fewer buses, or set grid.power_flow = "dc"'
        refuse_if_too_large(needed_bytes, f"{self._label}, grid", fix)

    def _load(self, spec: schema.Network, place: str) -> GridModel:
        case = spec.case.net if isinstance(spec.case, GivenNet) else spec.case
        return load_grid(case, f"{self._label}, {place}.case")

    def _single_bus(self, is_nodal: bool) -> GridModel:
        """A nodal market finds a substation there only if that has an import price."""
        spec = self.spec
        needless = [key for key in _OF_A_NETWORK if getattr(spec, key) not in (None, "none", "dc")]
        if needless and not self.feeders:
            raise InputError(
                f"{self._label}, grid.case: without it there is only one bus, which has no use for "
                f"{' or '.join(needless)}; add a case, or take that out"
            )
        return single_bus(has_slack=spec.import_price is not None or not is_nodal)

    def _slacks_differ(self, trips: Sequence[tuple[object, object]]) -> bool:
        """Whether a nodal market has a reason to draw on one slack rather than on another."""
        if self.spec.import_price is None:
            return True
        units = self.system().generators
        is_limited = np.isfinite(units.min_mw) | np.isfinite(units.max_mw)
        changed = [entry.position for entry in positions_of(self.generators, units, self._label)]
        return any(
            is_limited[at]
            or at in changed
            or (units.number[at], None) in trips
            or (units.number[at], units.element[at]) in trips
            for at in np.flatnonzero(units.is_slack)
        )

    def _substation_of(self, number: int, grid: GridModel) -> int:
        """The position of the main grid's bus from which a feeder hangs. Feeders count from 1."""
        feeder = self.feeders[number - 1]
        buses = self.parts[0].grid.bus_numbers
        place = f"{self._label}, {self.places[number]}"
        if feeder.name in [part.name for part in self.parts]:
            raise InputError(f"{place}.name: an earlier feeder has this name too; rename one")
        if feeder.bus not in buses:
            raise InputError(f"{place}.bus: {feeder.bus} is not in the grid; {name_buses(buses)}")
        if not grid.generators.is_slack.any():
            raise InputError(f"{place}.case: it has no substation; give it an ext_grid")
        return buses.tolist().index(feeder.bus)

    def _with_limits(self, grid: GridModel, spec: schema.Network, place: str) -> GridModel:
        limit_mw = grid.branches.limit_mw
        rating_mw = grid.branches.rating_mw
        if spec.max_loading_percent is not None:
            limit_mw = rating_mw * spec.max_loading_percent / 100
        elif self._ac and grid.is_feeder:
            limit_mw = np.where(np.isfinite(limit_mw), limit_mw, rating_mw)
        low = _voltage_limit(grid.min_vm_pu, spec.min_vm_pu, USUAL_MIN_VM_PU)
        high = _voltage_limit(grid.max_vm_pu, spec.max_vm_pu, USUAL_MAX_VM_PU)
        if not self._ac and (spec.min_vm_pu or spec.max_vm_pu):
            raise InputError(f'{place}: a DC flow has no voltages; set grid.power_flow = "ac"')
        is_min_too_high = spec.min_vm_pu is not None and spec.min_vm_pu >= high.max()
        is_max_too_low = spec.max_vm_pu is not None and spec.max_vm_pu <= low.min()
        if is_min_too_high or is_max_too_low:
            raise InputError(f"{place}: min_vm_pu is not below max_vm_pu; correct one of the two")
        branches = replace(grid.branches, limit_mw=limit_mw)
        return replace(grid, branches=branches, min_vm_pu=low, max_vm_pu=high)


def _numbers_per_part(grids: list[GridModel]) -> int:
    """A power of ten above every number, so that the numbers of two parts never meet."""
    largest = max(
        numbers.max(initial=0)
        for grid in grids
        for numbers in (grid.bus_numbers, grid.branches.number, grid.generators.number)
    )
    return max(1000, 10 ** len(str(largest)))


def _voltage_limit(own_pu: Floats, given_pu: float | None, usual_pu: float) -> Floats:
    """The scenario's limit, or else the grid's own, or else the usual one."""
    if given_pu is not None:
        return np.full(len(own_pu), given_pu)
    return np.nan_to_num(own_pu, nan=usual_pu)
