"""The whole system: one grid, and the feeders that hang from its buses.

Each substation holds its feeder's voltage, so the parts' power flows are solved one by one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from flexmarket.arrays import Columns, Floats, Ints, Mask
from flexmarket.grid.contingencies import OutageFactors
from flexmarket.grid.model import Branches, DcLines, Generators, GridModel
from flexmarket.grid.voltages import Voltages

if TYPE_CHECKING:  # these import pandapower, which takes seconds
    from flexmarket.grid.ac import AcState
    from flexmarket.grid.outages import OutageFlows

_Links = TypeVar("_Links", Branches, DcLines)
_Table = TypeVar("_Table", Generators, Branches, DcLines)
_SEGMENT_FIELDS = ("segment_owner", "segment_max_mw", "segment_linear", "segment_quadratic")


class Subgrid(NamedTuple):
    """The main grid or one feeder, and its place in the whole system."""

    name: str
    grid: GridModel
    first_number: int = 0
    """Added to the numbers of its buses, branches and generators."""
    at: int = -1
    """The position of the main grid's bus from which it hangs; −1 for the main grid itself."""

    @property
    def hangs(self) -> bool:
        return self.at >= 0

    @property
    def generators(self) -> Generators:
        """Its generators in the whole system, where the main grid replaces a feeder's slack."""
        return without_slacks(self.grid.generators) if self.hangs else self.grid.generators


@dataclass(frozen=True)
class System(GridModel):
    """The main grid and its feeders as one grid. With `ac`, the run checks an AC power flow."""

    parts: Sequence[Subgrid]
    ac: bool
    is_secured: bool = False
    """Whether a dispatch has to survive the loss of any one branch."""

    @cached_property
    def outage_factors(self) -> OutageFactors:
        return OutageFactors(self)

    @cached_property
    def spans(self) -> list[slice]:
        """Each part's buses."""
        return _spans([len(part.grid.bus_numbers) for part in self.parts])

    @cached_property
    def feeder_branches(self) -> Mask:
        """Which branches belong to a feeder."""
        counts = [len(part.grid.branches.number) for part in self.parts]
        return np.repeat([part.grid.is_feeder for part in self.parts], counts)

    @cached_property
    def voltages(self) -> Voltages:
        """The linear model of the feeders' voltages. It has no rows in a DC run."""
        guarded = [n for n, part in enumerate(self.parts) if self.ac and part.grid.is_feeder]
        idle = np.zeros((len(self.bus_numbers), 1))
        no_load_pu = self.solve_ac(idle, idle).vm_pu if guarded else idle
        feeders = [(self.spans[n], self._ac_flows[n].without(())) for n in guarded]
        return Voltages(feeders, no_load_pu[:, 0])

    def solve_ac(self, load_mw: Floats, load_mvar: Floats, is_out: Mask | None = None) -> AcState:
        """An `AcState` for these net loads: buses × slots. `is_out` is generators × slots."""
        if is_out is None:
            is_out = np.zeros((len(self.generators.bus), load_mw.shape[1]), bool)
        main_mw = load_mw[self.spans[0]].copy()
        main_mvar = load_mvar[self.spans[0]].copy()
        feeder_states = []
        for n in range(1, len(self.parts)):
            buses = self.spans[n]
            units = self._generator_spans[n]
            state = self._ac_flows[n].solve(load_mw[buses], load_mvar[buses], is_out[units])
            feeder_states.append(state)
            # What a feeder's slack supplies is a load on the main grid.
            at = self.parts[n].at
            main_mw[at] += np.where(state.converged, state.slack_mw, load_mw[buses].sum(axis=0))
            main_mvar[at] += np.nan_to_num(state.slack_mvar)
        main_state = self._ac_flows[0].solve(main_mw, main_mvar, is_out[self._generator_spans[0]])
        states = [main_state, *feeder_states]
        stacked = ("vm_pu", "flow_mw", "flow_mvar", "loading", "angle_degree")
        return replace(
            main_state,
            **{name: np.vstack([getattr(state, name) for state in states]) for name in stacked},
            losses_mw=np.sum([state.losses_mw for state in states], axis=0),
            converged=np.all([state.converged for state in states], axis=0),
        )

    def solve_dc(self, load_mw: Floats) -> Floats:
        """The flows for one slot's net loads, on top of which come the grid's own shunts."""
        return self.flows_mw(-(load_mw + self.standing_mw)[:, None])[:, 0]

    @cached_property
    def _generator_spans(self) -> list[slice]:
        return _spans([len(part.generators.bus) for part in self.parts])

    @cached_property
    def _ac_flows(self) -> list[OutageFlows]:
        from flexmarket.grid.outages import OutageFlows

        return [OutageFlows(part.grid, part.hangs) for part in self.parts]


def join(parts: Sequence[Subgrid], ac: bool) -> System:
    """The first part is the main grid. A feeder's own slack gives way to its bus there."""
    main = parts[0].grid
    grids = [part.grid for part in parts]
    spans = _spans([len(grid.bus_numbers) for grid in grids])
    # For each bus of the system, the main grid's bus that it is or hangs from.
    substations = [np.full(len(part.grid.bus_numbers), part.at) for part in parts[1:]]
    in_main = np.concatenate([np.arange(len(main.bus_numbers)), *substations])
    bus_numbers = []
    units = []
    branches = []
    dc_lines = []
    for part, span in zip(parts, spans, strict=True):
        offset = part.first_number
        bus_numbers.append(part.grid.bus_numbers + offset)
        own = part.generators
        units.append(replace(own, number=own.number + offset, bus=own.bus + span.start))
        # The ends of a branch are bus numbers, and those of a DC line are positions.
        branches.append(_renumbered(part.grid.branches, offset, bus_offset=offset))
        dc_lines.append(_renumbered(part.grid.dc_lines, offset, bus_offset=span.start))
    by_bus = ("load_mw", "load_mvar", "standing_mw", "min_vm_pu", "max_vm_pu")
    joined = {
        **{name: np.concatenate([getattr(grid, name) for grid in grids]) for name in by_bus},
        "bus_numbers": np.concatenate(bus_numbers),
        "island": main.island[in_main],
        "slacks": replace(main.slacks, share=main.slacks.share[:, in_main]),
        "generators": joined_units(units),
        "branches": _stacked(branches),
        "dc_lines": _stacked(dc_lines),
    }
    if len(parts) > 1:
        joined["flows_mw"] = _flows(grids, spans, in_main)
        joined["ptdf_rows"] = _ptdf(grids, spans, in_main)
    of_main = {field.name: getattr(main, field.name) for field in fields(GridModel)}
    return System(**(of_main | joined), parts=parts, ac=ac)


def joined_units(tables: Sequence[Generators]) -> Generators:
    """Several tables of generators as one, in the order given."""
    spans = _spans([len(table.bus) for table in tables])
    shifted = [
        replace(table, segment_owner=table.segment_owner + span.start)
        for table, span in zip(tables, spans, strict=True)
    ]
    return _stacked(shifted)


def without_slacks(units: Generators) -> Generators:
    """The table of the other generators."""
    is_kept = ~units.is_slack
    columns = Columns()
    for field in fields(units):
        rows = is_kept[units.segment_owner] if field.name in _SEGMENT_FIELDS else is_kept
        columns[field.name] = np.asarray(getattr(units, field.name))[rows]
    new_position = np.cumsum(is_kept) - 1
    columns["segment_owner"] = new_position[columns["segment_owner"]]
    return _like(units, columns)


def _renumbered(links: _Links, offset: int, bus_offset: int) -> _Links:
    return replace(
        links,
        number=links.number + offset,
        from_bus=links.from_bus + bus_offset,
        to_bus=links.to_bus + bus_offset,
    )


def _flows(grids: list[GridModel], spans: list[slice], in_main: Ints) -> Callable[[Floats], Floats]:
    """`GridModel.flows_mw` of the whole system."""
    feeder_buses = slice(spans[0].stop, None)

    def flows_mw(injection_mw: Floats) -> Floats:
        main_mw = injection_mw[spans[0]].copy()
        np.add.at(main_mw, in_main[feeder_buses], injection_mw[feeder_buses])
        by_part = [main_mw, *(injection_mw[span] for span in spans[1:])]
        return np.vstack([grid.flows_mw(mw) for grid, mw in zip(grids, by_part, strict=True)])

    return flows_mw


def _ptdf(grids: list[GridModel], spans: list[slice], in_main: Ints) -> Callable[[Ints], Floats]:
    """`GridModel.ptdf_rows` of the whole system."""
    branch_spans = _spans([len(grid.branches.number) for grid in grids])

    def ptdf_rows(branches: Ints) -> Floats:
        rows = np.zeros((len(branches), len(in_main)))
        for n, own in enumerate(branch_spans):
            is_here = (own.start <= branches) & (branches < own.stop)
            if not is_here.any():
                continue
            own_rows = grids[n].ptdf_rows(branches[is_here] - own.start)
            if n == 0:
                # To the main grid, an injection in a feeder is one at its substation.
                rows[is_here] = own_rows[:, in_main]
            else:
                rows[is_here, spans[n]] = own_rows
        return rows

    return ptdf_rows


def _stacked(tables: Sequence[_Table]) -> _Table:
    columns = {
        field.name: np.concatenate([getattr(table, field.name) for table in tables])
        for field in fields(tables[0])
    }
    return _like(tables[0], columns)


def _like(table: _Table, columns: Columns) -> _Table:
    """A table of the same type. Its columns of text are lists."""
    lists = {key: x.tolist() for key, x in columns.items() if isinstance(getattr(table, key), list)}
    return replace(table, **(columns | lists))


def _spans(sizes: Sequence[int]) -> list[slice]:
    """Consecutive slices of these sizes."""
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
