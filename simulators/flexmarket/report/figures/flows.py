"""Flows against their limits."""

from __future__ import annotations

import numpy as np
import pandas as pd

from flexmarket.report.run import Run
from flexmarket.report.style import BLUE, RED, colour
from flexmarket.report.time_chart import TimeChart

MOST_BRANCHES = 6
# A limit that is this far above every flow stands for none, and would flatten the figure.
LEAST_PERCENT = 5
# The windings of one transformer differ only in their ends.
_NAMES = "element", "branch", "from_bus", "to_bus"


def draw(run: Run) -> TimeChart:
    """The flows on the fullest branches."""
    flows = by_branch(run, "flow_mw")
    used = percent_of_limit(run)
    fullest = used.max().fillna(0).where(lambda most: most > LEAST_PERCENT, 0).round(1)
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
    compared = {} if is_ac else run.compared("market_flow_mw", "compared_flows", *_NAMES)
    for position in order:
        element, number, one, other = flows.columns[position]
        kind = "line" if element == "line" else "transformer"
        heading = f"{kind} {number}: {run.bus_name(one)} → {run.bus_name(other).split()[-1]}"
        flow = flows.iloc[:, position]
        is_limited = fullest.iloc[position] > 0
        if is_ac and is_limited:
            top = max(fullest.iloc[position], 100)
            chart.panel("% of limit", heading, height=95, range=[0, 1.1 * top])
            chart.steps("flow", used.iloc[:, position], BLUE)
            chart.steps("limit", np.full(len(flow), 100), RED, dash="dash", width=1.5)
            continue
        side = np.sign(flow.iloc[flow.abs().argmax()])
        limit = side * limits.iloc[:, position] if is_limited else flow
        others = {name: table[element, number, one, other] for name, table in compared.items()}
        # Room around a flow that lies on its limit, or on the panel's edge.
        drawn = np.concatenate([flow, limit, *others.values(), [0.0]])
        low = np.nanmin(drawn)
        high = np.nanmax(drawn)
        chart.panel("MW", heading, height=95, range=[1.15 * low, 1.15 * high])
        for place, (name, other) in enumerate(others.items()):
            chart.steps(f"flow, {name}", other, colour(place + 2), dash="dot", width=1.5)
        chart.steps("flow", flow, BLUE)
        if is_limited:
            chart.steps("limit", limit, RED, dash="dash", width=1.5)
    if run.has("dc_lines"):
        _add_dc_lines(chart, run)
    return chart


def _add_dc_lines(chart: TimeChart, run: Run) -> None:
    """A panel for each of the DC lines that carry most, with the limit that it comes nearer to."""
    flows, lows, highs = (
        run.wide("dc_lines", column, "dc_line", "from_bus", "to_bus")
        for column in ("flow_mw", "min_mw", "max_mw")
    )
    for line in flows.abs().mean().nlargest(MOST_BRANCHES).index:
        number, one, other = line
        heading = f"DC line {number}: {run.bus_name(one)} → {run.bus_name(other).split()[-1]}"
        chart.panel("MW", heading, height=95)
        chart.steps("flow", flows[line], BLUE)
        limit = (highs if flows[line].max() >= -flows[line].min() else lows)[line]
        if np.isfinite(limit).all():
            chart.steps("limit", limit, RED, dash="dash", width=1.5)


def by_branch(run: Run, column: str) -> pd.DataFrame:
    """A column of the table `branches`, as slots × branches."""
    return run.wide("branches", column, *_NAMES)


def percent_of_limit(run: Run) -> pd.DataFrame:
    """How much of its limit each branch uses: slots × branches."""
    is_ac = run.has("branches", "loading_percent")
    used, allowed = ("loading_percent", "max_loading_percent") if is_ac else ("flow_mw", "limit_mw")
    columns = by_branch(run, "flow_mw").columns
    used_, allowed_ = (by_branch(run, x).reindex(columns=columns) for x in (used, allowed))
    return 100 * used_.abs() / allowed_
