"""Voltages by the AC power flow: over time, and along each feeder."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import dijkstra

from flexmarket.report.chart import Chart, counting
from flexmarket.report.figures.grid_map import MOST_BUSES, links
from flexmarket.report.layout import graph_of, segments
from flexmarket.report.run import FinishedRun
from flexmarket.report.style import BLUE, RED, label
from flexmarket.report.time_chart import TimeChart

MOST_FEEDERS = 4


def over_time(run: FinishedRun) -> TimeChart:
    """The range of each feeder's voltages, against its limits."""
    voltages = run.at_buses("vm_pu")
    caption = (
        "The range of voltages over all buses, and the bus that falls lowest, with its limits."
    )
    chart = TimeChart("Voltages", caption, run.timeline)
    for name, buses in _feeders(run).items():
        here = voltages[buses]
        weakest = here.min().idxmin()
        chart.panel("Voltage (pu)", name, height=200)
        chart.band("all buses", here.min(axis=1), here.max(axis=1), BLUE)
        chart.steps("lowest bus", here[weakest], BLUE)
        chart.steps("limit", run.at_buses("min_vm_pu")[weakest], RED, dash="dash", width=1.5)
        ceiling = run.at_buses("max_vm_pu")[weakest]
        # An upper limit that is far above all voltages would flatten the panel.
        if ceiling.min() < here.max().max() + 0.03:
            chart.steps("limit", ceiling, RED, dash="dash", width=1.5)
    return chart


def profile(run: FinishedRun) -> Chart | None:
    """The voltages along each feeder, in its worst slot."""
    if not run.has("branches", "flow_mw"):
        return None
    voltages = run.at_buses("vm_pu")
    buses = voltages.columns
    if len(buses) > MOST_BUSES:
        return None
    graph = graph_of(len(buses), *links(run, buses))
    supplied = run.at_buses("generation_mw").abs().sum().reindex(buses).to_numpy()
    # Steps are counted from the buses that supply much of the energy.
    roots = np.flatnonzero(supplied >= 0.2 * supplied.max())
    depth, parent, _ = dijkstra(
        graph,
        directed=False,
        indices=roots,
        return_predecessors=True,
        unweighted=True,
        min_only=True,
    )
    caption = (
        "The voltage at each bus, in the slot in which it falls lowest. Lines join neighbours, "
        "so each fork is a lateral."
    )
    longest = depth[np.isfinite(depth)].max()
    chart = Chart("Voltage along the feeder", caption, "Steps from the supply", **counting(longest))
    for name, members in _feeders(run).items():
        slot = int(voltages[members].min(axis=1).argmin())
        here = buses.get_indexer(members)
        y = voltages.iloc[slot].to_numpy()
        here = here[np.isfinite(depth[here])]
        if not len(here):
            continue
        x = depth - depth[here].min()
        joined = here[np.isin(parent[here], here)]
        chart.panel("Voltage (pu)", f"{name} {run.timeline.label(slot)}".strip(), height=220)
        chart.add(
            "",
            mode="lines",
            line={"color": BLUE, "width": 1},
            hoverinfo="skip",
            x=segments(x, joined, parent[joined]),
            y=segments(y, joined, parent[joined]),
        )
        chart.add(
            "bus",
            x=x[here],
            y=y[here],
            mode="markers",
            marker={"color": BLUE, "size": 6},
            hovertext=[label(run.bus_name(bus)) for bus in buses[here]],
        )
        weakest = buses[here[np.nanargmin(y[here])]]
        floor = run.at_buses("min_vm_pu")[weakest].iloc[slot]
        chart.line("limit", [0, x[here].max()], [floor, floor], RED, dash="dash", width=1.5)
    return chart if chart.has_panels else None


def _feeders(run: FinishedRun) -> dict[str, pd.Index]:
    """The buses of the feeders whose voltage falls lowest, or else of the whole grid."""
    lowest = run.at_buses("vm_pu").min()
    if not run.has("buses", "feeder"):
        return {"": lowest.index}
    feeder = run.read("buses", "bus", "feeder").drop_duplicates("bus").set_index("bus").feeder
    groups = lowest.groupby(feeder.astype(str)[lowest.index])
    names = groups.min().drop("", errors="ignore").nsmallest(MOST_FEEDERS).index
    return {name: groups.get_group(name).index for name in names}
