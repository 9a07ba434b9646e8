"""Flows against their limits."""

from __future__ import annotations

import numpy as np
import pandas as pd

from flexmarket.report.run import FinishedRun
from flexmarket.report.style import BLUE, RED, colour
from flexmarket.report.time_chart import TimeChart
from flexmarket.results.grid_check import BRANCH_NAMES, use_and_limit_columns

MOST_BRANCHES = 6
# A limit that is this far above every flow stands for none, and would flatten the figure.
LEAST_PERCENT = 5


def draw(run: FinishedRun) -> TimeChart:
    """The flows on the fullest branches."""
    flows = by_branch(run, "flow_mw")
    used = percent_of_limit(run)
    fullest = used.max().fillna(0).where(lambda most: most > LEAST_PERCENT, 0).round(1)
    # By the share of the limit, and where that is equal, by the mean flow.
    order = np.lexsort((-flows.abs().mean().to_numpy(), -fullest.to_numpy()))[:MOST_BRANCHES]
    is_ac = run.has("branches", "loading_percent")
    caption = "The flow on each branch, from its first bus to its second."
    if flows.shape[1] > len(order):
        caption = f"The {len(order)} fullest of {flows.shape[1]:,} branches."
    if not fullest.any():
        caption = "The largest flows, from a branch's first bus to its second; no limit is near."
    elif is_ac:
        caption += " Loading is by the AC power flow, so it counts reactive power too."
    else:
        caption += " A limit is drawn on the side that the flow comes nearer to."
    chart = TimeChart("Flows and limits", caption, run.timeline)
    limits = by_branch(run, "limit_mw")
    # The flows of compared schemes are the market's own, which an AC power flow has not checked.
    compared = {} if is_ac else run.compared("market_flow_mw", "compared_flows", *BRANCH_NAMES)
    for position in order:
        branch = flows.columns[position]
        element, number, one, other = branch
        kind = "line" if element == "line" else "transformer"
        heading = _heading(run, f"{kind} {number}", one, other)
        most_percent = fullest.iloc[position]
        is_limited = most_percent > 0
        if is_ac and is_limited:
            _add_loading(chart, heading, used.iloc[:, position], most_percent)
        else:
            limit = limits.iloc[:, position] if is_limited else None
            others = {name: table[branch] for name, table in compared.items()}
            _add_flow(chart, heading, flows.iloc[:, position], limit, others)
    if run.has("dc_lines"):
        _add_dc_lines(chart, run)
    return chart


def _heading(run: FinishedRun, name: str, from_bus: int, to_bus: int) -> str:
    """The second bus is given by its number alone."""
    return f"{name}: {run.bus_name(from_bus)} → {run.bus_name(to_bus).split()[-1]}"


def _add_loading(chart: TimeChart, heading: str, percent: pd.Series, most_percent: float) -> None:
    chart.panel("% of limit", heading, height=95, range=[0, 1.1 * max(most_percent, 100)])
    chart.steps("flow", percent, BLUE)
    chart.steps("limit", np.full(len(percent), 100), RED, dash="dash", width=1.5)


def _add_flow(
    chart: TimeChart,
    heading: str,
    flow: pd.Series,
    limit: pd.Series | None,
    others: dict[str, pd.Series],
) -> None:
    """A panel with one branch's flow. `others` are its flows under the compared schemes."""
    drawn = [flow, *others.values(), [0.0]]
    if limit is not None:
        side = np.sign(flow.iloc[flow.abs().argmax()])
        limit = side * limit
        drawn.append(limit)
    values = np.concatenate(drawn)
    # Leave room around a flow that lies on its limit, or on the panel's edge.
    span = [1.15 * np.nanmin(values), 1.15 * np.nanmax(values)]
    chart.panel("MW", heading, height=95, range=span)
    for position, (name, other) in enumerate(others.items()):
        chart.steps(f"flow, {name}", other, colour(position + 2), dash="dot", width=1.5)
    chart.steps("flow", flow, BLUE)
    if limit is not None:
        chart.steps("limit", limit, RED, dash="dash", width=1.5)


def _add_dc_lines(chart: TimeChart, run: FinishedRun) -> None:
    """A panel for each of the DC lines that carry most, with the limit that it comes nearer to."""

    def by_line(column: str) -> pd.DataFrame:
        return run.wide("dc_lines", column, "dc_line", "from_bus", "to_bus")

    flows = by_line("flow_mw")
    for line in flows.abs().mean().nlargest(MOST_BRANCHES).index:
        number, one, other = line
        flow = flows[line]
        chart.panel("MW", _heading(run, f"DC line {number}", one, other), height=95)
        chart.steps("flow", flow, BLUE)
        is_forward = flow.max() >= -flow.min()
        limit = by_line("max_mw" if is_forward else "min_mw")[line]
        if np.isfinite(limit).all():
            chart.steps("limit", limit, RED, dash="dash", width=1.5)


def by_branch(run: FinishedRun, column: str) -> pd.DataFrame:
    """A column of the table `branches`, as slots × branches."""
    return run.wide("branches", column, *BRANCH_NAMES)


def percent_of_limit(run: FinishedRun) -> pd.DataFrame:
    """How much of its limit each branch uses: slots × branches."""
    is_ac = run.has("branches", "loading_percent")
    used_column, allowed_column = use_and_limit_columns(is_ac)
    branches = by_branch(run, "flow_mw").columns
    used = by_branch(run, used_column).reindex(columns=branches)
    allowed = by_branch(run, allowed_column).reindex(columns=branches)
    return 100 * used.abs() / allowed
