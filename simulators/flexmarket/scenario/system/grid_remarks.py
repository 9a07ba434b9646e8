"""Where the model of a scenario's grids is simpler than the grids, in ways that bend results."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from flexmarket.arrays import Ints
from flexmarket.errors import counted, some_of
from flexmarket.grid.feeders import System
from flexmarket.grid.model import GridModel
from flexmarket.horizon import OUTAGE, Calendar
from flexmarket.scenario import schema
from flexmarket.scenario.system.generators import repeated_entries
from flexmarket.scenario.system.grids import ScenarioGrids

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# Less than this is rounding.
LEAST_MW = 1e-6
MOST_NAMED = 3
_ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")


def remarks_on(
    grids: ScenarioGrids, main_demand: schema.Demand, is_nodal: bool, calendar: Calendar
) -> Iterator[str]:
    """Whole sentences, for the main grid and for each feeder."""
    system = grids.system()
    demands: Sequence[schema.Demand] = [main_demand, *grids.feeders]
    for part, place, demand in zip(grids.parts, grids.places, demands, strict=True):
        found = [*_phases(part.grid), *_controllers(part.grid.net), *_slacks(part.grid)]
        found += _standing_load(part.grid, demand)
        if system.ac:
            found += _voltage_dependence(part.grid)
        if is_nodal:
            found += _endless_storage(part.grid)
        yield from (f"{place}: {sentence}" for sentence in found)
    if system.ac and grids.has_case and grids.parts[0].grid.is_feeder and grids.feeders:
        yield (
            "feeder: each feeder's substation holds its own voltage, so a voltage drop or rise in "
            "the main grid does not reach the feeder. If no tap changer does that in the real "
            "grid, put both voltage levels into one case."
        )
    if system.is_secured:
        yield from _security(system)
    yield from _circuits_left(system, calendar)
    yield from repeated_entries(grids.generators, system.generators)


def _live(grid: GridModel, element: str) -> pd.DataFrame:
    table = grid.net[element]
    return table[table.in_service & table.bus.isin(grid.bus_numbers)]


def _phases(grid: GridModel) -> Iterator[str]:
    count = 0
    for element in _ASYMMETRIC:
        table = _live(grid, element)
        active = table[["p_a_mw", "p_b_mw", "p_c_mw"]].nunique(axis="columns")
        reactive = table[["q_a_mvar", "q_b_mvar", "q_c_mvar"]].nunique(axis="columns")
        count += int(((active > 1) | (reactive > 1)).sum())
    if count:
        units = counted(count, "load or generator", "loads or generators")
        yield (
            f"the phases are left out. The power of {units} differs from phase to phase, but the "
            "power flow spreads it evenly over all three. On a single phase, voltages and currents "
            "can be much nearer to their limits, or beyond them."
        )


def _controllers(net: pandapowerNet) -> Iterator[str]:
    from flexmarket.readers.grids.survey import rows_in_service

    if count := rows_in_service(net, "controller"):
        yield (
            f"controllers are not run, and it has {count:,} in service. Taps and set points stay "
            "as they were saved, so voltages and flows can differ from those of the real grid."
        )
    # SimBench marks the transformers that regulate their voltage in this column.
    trafo = net.trafo[net.trafo.in_service].reindex(columns=["autoTap", "autotap"])
    if count := int(trafo.isin([1]).any(axis="columns").sum()):
        yield (
            f"the automatic tap control of {counted(count, 'transformer')} is not "
            "run. Taps stay as they were saved, so voltages can swing more than in the real grid."
        )


def _slacks(grid: GridModel) -> Iterator[str]:
    slacks = grid.slacks
    if len(slacks.dispatched_bus):
        islands = grid.island[slacks.dispatched_bus]
        buses = _buses(grid, np.append(slacks.bus, slacks.dispatched_bus), islands)
        yield (
            f"the market chooses what each of the connected slacks at {buses} "
            "gives, as in an optimal power flow. Substations that cannot be steered would share "
            "the load by the grid's impedances. They do so with grid.import_price, if none has a "
            "power limit, a [[grid.generator]] or a trip."
        )
    circulating_mw = slacks.idle_mw.clip(min=0).sum()
    if circulating_mw > LEAST_MW:
        islands = grid.island[slacks.bus[slacks.idle_mw > 0]]
        yield (
            f"even without load, {circulating_mw:,.4g} MW flow between the slacks at "
            f"{_buses(grid, slacks.bus, islands)}, because of their voltage angles or of phase "
            "shifts. If that is not meant, correct their va_degree."
        )


def _buses(grid: GridModel, positions: Ints, islands: Ints) -> str:
    """Name the buses at these positions that lie in these islands."""
    inside = positions[np.isin(grid.island[positions], islands)]
    return f"buses {some_of([str(number) for number in np.unique(grid.bus_numbers[inside])])}"


def _standing_load(grid: GridModel, demand: schema.Demand) -> Iterator[str]:
    given = [key for key in ("total_mw", "peak_mw", "by_bus") if getattr(demand, key) is not None]
    kinds = [x for x in ("motor", "ward", "xward", *_ASYMMETRIC) if len(_live(grid, x))]
    if len(_live(grid, "storage")) > grid.generators.element.count("storage"):
        kinds.append("storage")
    standing_mw = grid.standing_mw.sum()
    if given and kinds and abs(standing_mw) > LEAST_MW:
        yield (
            f"a constant {standing_mw:,.4g} MW come on top of {given[0]}, which sets only the "
            f"table load. They include the power of {some_of(kinds)}."
        )


def _voltage_dependence(grid: GridModel) -> Iterator[str]:
    shares = _live(grid, "load").filter(regex="^const_[zi]_").astype(float).fillna(0.0)
    if count := int(shares.ne(0).any(axis="columns").sum()):
        yield (
            f"the voltage dependence of {counted(count, 'load')} is left out. Loads draw "
            "constant power, which overstates the flows and voltage drops below 1 pu."
        )


def _endless_storage(grid: GridModel) -> Iterator[str]:
    units = grid.generators
    is_storage = np.array([element == "storage" for element in units.element], bool)
    if count := int((is_storage & (units.min_mw < units.max_mw)).sum()):
        yield (
            f"the market dispatches {counted(count, 'storage unit')} with no "
            'limit on energy. For a store that can run empty, use a fleet of kind "battery".'
        )


def _security(system: System) -> Iterator[str]:
    branches = system.branches
    factors = system.outage_factors
    if not len(factors.monitored):
        yield (
            "grid.security: no branch has a limit, so no outage is checked. Set "
            "max_loading_percent, or give the branches limits in the grid's file."
        )
        return
    if not len(factors.outages):
        yield (
            "grid.security: no outage is checked, because the loss of any branch would split the "
            "grid. The result is not N-1 secure."
        )
    elif len(factors.bridges):
        names = some_of([branches.label(at) for at in factors.bridges], MOST_NAMED)
        total = len(factors.bridges) + len(factors.outages)
        yield (
            f"grid.security: N-1 security leaves {len(factors.bridges):,} of {total:,} outages "
            f"unchecked, because each would split the grid: {names}."
        )
    windings = branches.element.count("trafo3w")
    for count, one, several in (
        (windings // 3, "transformer with three windings", "transformers with three windings"),
        (len(system.dc_lines.number), "DC line", "DC lines"),
    ):
        if count:
            lost = counted(count, one, several)
            yield f"grid.security: the loss of the grid's {lost} is not checked."
    if system.ac and len(factors.outages):
        yield (
            "grid.security: outages are checked with a DC power flow, which leaves out voltages "
            "and reactive power."
        )


def _circuits_left(system: System, calendar: Calendar) -> Iterator[str]:
    """An event names a branch, but takes out only one of its circuits."""
    branches = system.branches
    lost = {each.position for each in calendar.occurrences if each.kind == OUTAGE}
    lost_circuits = Counter(branches.position_of(circuit) for circuit in lost)
    for position, count in sorted(lost_circuits.items()):
        if count < branches.circuits[position]:
            yield (
                f"event: {branches.label(position)} has {branches.circuits[position]} circuits, "
                "and each outage takes out one. To take out all, give an event for each."
            )
