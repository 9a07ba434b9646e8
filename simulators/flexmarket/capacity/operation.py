"""One run of a scenario in this process, which keeps only what a power flow needs."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from flexmarket.arrays import Floats, Mask
from flexmarket.protocol.wire import Json
from flexmarket.running.fleets import Fleets
from flexmarket.running.power_flow import generators_out
from flexmarket.running.run import Run
from flexmarket.scenario.build import RunBuilder


@dataclass(frozen=True)
class Operation:
    """What the buses draw, as buses × slots, if no load is shed and no output spilled.

    A run without a solution ends with the slots that failed, as near to a solution as they came.
    """

    load_mw: Floats
    load_mvar: Floats
    is_out: Mask
    """Generators × slots: those that hold no voltage."""
    unserved_mw: Floats
    curtailed_mw: Floats
    """By slot."""
    summary: Json


def operate(builder: RunBuilder) -> Operation:
    """Run the scenario's own coordination."""
    assert builder.grid is not None
    fleets = Fleets(builder)
    run = Run(builder, fleets.participants, compares=False)
    parts: dict[str, list[Floats]] = defaultdict(list)
    curtailed_mw = np.zeros(builder.timeline.slots)
    while not run.done:
        slot = run.slot
        tables = run.step(fleets.answer)
        if run.feasible:
            curtailed_mw[slot] = fleets.curtailed_mw(slot)
        else:
            tables = run.nearest_solution
        for name, cells in tables["buses"].items():
            parts[name].append(cells)
        if "generators" in tables:
            parts["on"].append(tables["generators"]["on"])

    def joined(name: str) -> Floats:
        return np.column_stack(parts[name])

    # The power flow counts the grid's shunts itself.
    load_mw = joined("inflexible_mw") + joined("flexible_mw") - builder.grid.standing_mw[:, None]
    slots = load_mw.shape[1]
    on = joined("on").T if "on" in parts else [None] * slots
    return Operation(
        load_mw=load_mw - joined("generation_mw") - joined("renewable_mw"),
        load_mvar=joined("inflexible_mvar") + joined("flexible_mvar"),
        is_out=np.column_stack([generators_out(builder, x, on[x]) for x in range(slots)]),
        unserved_mw=joined("unserved_mw"),
        curtailed_mw=curtailed_mw,
        summary=run.summary(),
    )
