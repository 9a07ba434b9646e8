"""One signal for all: whether demand's valley has room for the devices."""

from __future__ import annotations

from math import ceil

import numpy as np
import pyarrow as pa

from flexmarket.report.chart import Chart
from flexmarket.report.run import FinishedRun
from flexmarket.report.style import BLUE, GREY, ORANGE, faint
from flexmarket.report.time_chart import TimeChart
from flexmarket.results.verdicts import widest_first
from flexmarket.results.wording import countable_fleets

Q_TITLE = "q, the time with a lower signal (h)"
MOST_SHADED = 12
MOST_BINS = 60


def capacity(run: FinishedRun) -> Chart:
    """The two sides of the test of whether one broadcast is enough."""
    table = run.read("broadcast")
    caption = (
        "One broadcast gives the equilibrium only if the power that stops at each q (the power "
        "density) stays below the rise of inflexible demand there (the valley capacity)."
    )
    failing = _failing_ranges(run)
    wide = [(low, high) for low, high in widest_first(failing) if high > low][:MOST_SHADED]
    if len(wide) < len(failing):
        caption += f" The test fails in {len(failing):,} ranges, some too narrow to shade."
    room = table.valley_capacity_mw_per_h
    width = len(table) // 40
    if width > 1:
        caption += " Slot by slot the capacity is ragged, so its running mean is drawn too."
    chart = Chart("Valley capacity and power density", caption, Q_TITLE)
    chart.panel("MW per hour of q", height=300, rangemode="tozero")
    if width > 1:
        chart.line("capacity, slot by slot", table.q_h, room, faint(BLUE, 0.25), width=1)
        # Twice, since one pass leaves the ripple between the valley's two flanks.
        for _ in range(2):
            room = room.rolling(width, center=True, min_periods=1).mean()
    chart.line("valley capacity", table.q_h, room, BLUE, dots=True, width=2.5)
    chart.line(
        "power density", table.q_h, table.power_density_mw_per_h, ORANGE, dots=True, width=2.5
    )
    for low, high in wide:
        chart.shade("the test fails", low, high, GREY)
    return chart


def _failing_ranges(run: FinishedRun) -> list[list[float]]:
    """The ranges of q in which the test fails, under the first scheme that made the test."""
    for summary in (run.summary, *run.summary["compared"].values()):
        if "broadcast" in summary:
            return list(summary["broadcast"]["failing_q_h"])
    return []


def sorted_demand(run: FinishedRun) -> Chart | None:
    """Demand with the slots sorted by the broadcast signal."""
    if run.summary["coordination"] != "broadcast":
        return None
    flexible = run.total("flexible_mw").to_numpy()
    renewable = run.total("renewable_mw").to_numpy()
    # Devices fill the slots in the signal's order, also where it is not demand's.
    net = run.total("inflexible_mw").to_numpy() - renewable
    order = np.lexsort((net, -flexible.round(6)))
    q_h = run.timeline.slot_hours * (np.arange(len(order)) + 0.5)
    caption = (
        "The slots in the order in which devices fill them. At an equilibrium, total demand "
        "never falls from left to right while devices run."
    )
    chart = Chart("Demand along q", caption, Q_TITLE)
    chart.panel("Demand (MW)", height=300)
    name = "inflexible, less renewable" if renewable.any() else "inflexible"
    chart.line(name, q_h, net[order], GREY)
    chart.line("flexible", q_h, flexible[order], ORANGE, dash="dash")
    chart.line("total", q_h, (net + flexible)[order], BLUE)
    return chart


def edges(run: FinishedRun) -> TimeChart:
    """The edges of the single valley, at each width."""
    table = run.read("valley")
    caption = (
        "The two edges of the broadcast valley at each width q. A device with a task of q hours "
        "runs between them if it can start by then. For an equilibrium they must never turn back."
    )
    chart = TimeChart("The single valley", caption, run.timeline)
    chart.panel("Width q (h)", height=280)
    clock = chart.edges.astype(np.int64)
    slots = np.arange(len(chart.edges))
    for side, color in (("left", BLUE), ("right", ORANGE)):
        at = np.interp(table[f"theta_{side}_h"] / run.timeline.slot_hours, slots, clock)
        chart.line(f"{side} edge", at.astype(np.int64).astype("datetime64[ms]"), table.q_h, color)
    return chart


def density(run: FinishedRun) -> Chart | None:
    """A continuum's energy, by task time and earliest start."""
    if len(countable_fleets(run.summary)) == len(run.summary["fleets"]):
        return None
    parts = run.parts("devices", "task_h", "start_h", "energy_mwh")
    cells = pa.concat_tables(part.drop_null() for part in parts)
    task = cells["task_h"].to_numpy()
    start = cells["start_h"].to_numpy()
    energy = cells["energy_mwh"].to_numpy()
    if len(task) == 0 or np.ptp(task) == 0:
        return None
    task_edges = _edges(task)
    if np.ptp(start) == 0:
        chart = Chart("The devices' tasks", "The fleets' energy by task time.", "Task time (h)")
        chart.panel("MWh per hour of task time", height=240)
        sums, _ = np.histogram(task, task_edges, weights=energy)
        height = sums / np.diff(task_edges)
        middles = (task_edges[1:] + task_edges[:-1]) / 2
        chart.add("", type="bar", x=middles, y=height, marker={"color": BLUE})
        return chart
    caption = "The fleets' energy by task time and by earliest start, in hours into the run."
    chart = Chart("The devices' tasks", caption, "Task time (h)")
    chart.panel("Earliest start (h)", height=300)
    start_edges = _edges(start)
    sums, _, _ = np.histogram2d(start, task, (start_edges, task_edges), weights=energy)
    z = sums / np.outer(np.diff(start_edges), np.diff(task_edges))
    bar = {"title": {"text": "MWh/h²"}, "thickness": 12, "outlinewidth": 0}
    chart.add(
        "", type="heatmap", x=task_edges, y=start_edges, z=z, colorscale="Viridis", colorbar=bar
    )
    return chart


def _edges(values: np.ndarray) -> np.ndarray:
    """Bins that hold equally many of the evenly spaced values, so that no false stripes show."""
    points = np.unique(values.round(9))
    # Each value lies in the middle of a cell, and a bin is a whole number of cells.
    first_edge = 1.5 * points[0] - 0.5 * points[1]
    last_edge = 1.5 * points[-1] - 0.5 * points[-2]
    lower_edges = np.r_[first_edge, (points[1:] + points[:-1]) / 2]
    cells_per_bin = ceil(len(points) / MOST_BINS)
    return np.r_[lower_edges[::cells_per_bin], last_edge]
