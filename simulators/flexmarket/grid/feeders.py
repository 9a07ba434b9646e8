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


class Subgrid(NamedTuple):
    """The main grid or one feeder, and its place in the whole system."""

    name: str
    grid: GridModel
    first_number: int = 0
    """Added to the numbers of its buses, branches and generators."""
    at: int = -1
    """The position of the main grid's bus from which it hangs."""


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
        counts = [(~(p.grid.generators.is_slack & (p.at >= 0))).sum() for p in self.parts]
        outs = [is_out[span] for span in _spans(counts)]
        main_mw, main_mvar = load_mw[self.spans[0]].copy(), load_mvar[self.spans[0]].copy()
        feeders = []
        each_part = zip(self.parts, self.spans, self._ac_flows, outs, strict=True)
        for part, span, flow, out in list(each_part)[1:]:
            feeders.append(state := flow.solve(load_mw[span], load_mvar[span], out))
            main_mw[part.at] += np.where(state.converged, state.slack_mw, load_mw[span].sum(axis=0))
            main_mvar[part.at] += np.nan_to_num(state.slack_mvar)
        states = [self._ac_flows[0].solve(main_mw, main_mvar, outs[0]), *feeders]
        stacked = ("vm_pu", "flow_mw", "flow_mvar", "loading", "angle_degree")
        return replace(
            states[0],
            **{name: np.vstack([getattr(state, name) for state in states]) for name in stacked},
            losses_mw=np.sum([state.losses_mw for state in states], axis=0),
            converged=np.all([state.converged for state in states], axis=0),
        )

    def solve_dc(self, load_mw: Floats) -> Floats:
        """The flows for one slot's net loads, on top of which come the grid's own shunts."""
        return self.flows_mw(-(load_mw + self.standing_mw)[:, None])[:, 0]

    @cached_property
    def _ac_flows(self) -> list[OutageFlows]:
        from flexmarket.grid.outages import OutageFlows

        return [OutageFlows(part.grid, hangs=part.at >= 0) for part in self.parts]


def join(parts: Sequence[Subgrid], ac: bool) -> System:
    """The first part is the main grid. A feeder's own slack gives way to its bus there."""
    main, grids = parts[0].grid, [part.grid for part in parts]
    spans = _spans([len(grid.bus_numbers) for grid in grids])
    hung = [np.full(len(part.grid.bus_numbers), part.at) for part in parts[1:]]
    in_main = np.concatenate([np.arange(spans[0].stop), *hung])
    by_bus = ("load_mw", "load_mvar", "standing_mw", "min_vm_pu", "max_vm_pu")
    units = [
        _renumbered(part.grid.generators, part.first_number, span.start, part.at >= 0)
        for part, span in zip(parts, spans, strict=True)
    ]
    branches = [_moved(p.grid.branches, p.first_number, p.first_number) for p in parts]
    dc_lines = [
        _moved(part.grid.dc_lines, part.first_number, span.start)
        for part, span in zip(parts, spans, strict=True)
    ]
    joined = {
        **{name: np.concatenate([getattr(grid, name) for grid in grids]) for name in by_bus},
        "bus_numbers": np.concatenate([p.grid.bus_numbers + p.first_number for p in parts]),
        "island": main.island[in_main],
        "slacks": replace(main.slacks, share=main.slacks.share[:, in_main]),
        "generators": joined_units(units),
        "branches": _stacked(branches),
        "dc_lines": _stacked(dc_lines),
    }
    if len(parts) > 1:
        joined["flows_mw"] = _flows(grids, spans, in_main)
        joined["ptdf_rows"] = _ptdf(grids, spans, in_main)
    own = {field.name: getattr(main, field.name) for field in fields(GridModel)}
    return System(**(own | joined), parts=parts, ac=ac)


def joined_units(tables: Sequence[Generators]) -> Generators:
    """Several tables of generators as one, in the order given."""
    firsts = [span.start for span in _spans([len(table.bus) for table in tables])]
    shifted = zip(tables, firsts, strict=True)
    return _stacked([replace(t, segment_owner=t.segment_owner + first) for t, first in shifted])


def _moved(links: _Links, first_number: int, first_bus: int) -> _Links:
    one, other = links.from_bus + first_bus, links.to_bus + first_bus
    return replace(links, number=links.number + first_number, from_bus=one, to_bus=other)


def without_slacks(units: Generators) -> Generators:
    """The table of the other generators."""
    kept = ~units.is_slack
    segments = kept[units.segment_owner]
    columns = {
        each.name: np.asarray(getattr(units, each.name))[
            segments if "segment" in each.name else kept
        ]
        for each in fields(units)
    }
    columns["segment_owner"] = (np.cumsum(kept) - 1)[columns["segment_owner"]]
    return _like(units, columns)


def _renumbered(units: Generators, first_number: int, first_bus: int, hangs: bool) -> Generators:
    if hangs:
        units = without_slacks(units)
    return replace(units, number=units.number + first_number, bus=units.bus + first_bus)


def _flows(grids: list[GridModel], spans: list[slice], in_main: Ints) -> Callable[[Floats], Floats]:
    def flows_mw(injection_mw: Floats) -> Floats:
        own_mw = [injection_mw[span] for span in spans]
        own_mw[0] = own_mw[0].copy()
        np.add.at(own_mw[0], in_main[spans[0].stop :], injection_mw[spans[0].stop :])
        return np.vstack([grid.flows_mw(mw) for grid, mw in zip(grids, own_mw, strict=True)])

    return flows_mw


def _ptdf(grids: list[GridModel], spans: list[slice], in_main: Ints) -> Callable[[Ints], Floats]:
    owned = _spans([len(grid.branches.number) for grid in grids])

    def ptdf_rows(branches: Ints) -> Floats:
        rows = np.zeros((len(branches), len(in_main)))
        for grid, span, own in zip(grids, spans, owned, strict=True):
            if (here := (own.start <= branches) & (branches < own.stop)).any():
                found = grid.ptdf_rows(branches[here] - own.start)
                if own is owned[0]:
                    rows[here] = found[:, in_main]
                else:
                    rows[here, span] = found
        return rows

    return ptdf_rows


def _stacked(tables: Sequence[_Table]) -> _Table:
    names = [each.name for each in fields(tables[0])]
    return _like(tables[0], {x: np.concatenate([getattr(t, x) for t in tables]) for x in names})


def _like(table: _Table, columns: Columns) -> _Table:
    """A table of the same type. Its columns of text are lists."""
    lists = {key: x.tolist() for key, x in columns.items() if isinstance(getattr(table, key), list)}
    return replace(table, **(columns | lists))


def _spans(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
