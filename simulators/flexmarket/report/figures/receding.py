"""A receding run's plans against what happened, and its events."""

from __future__ import annotations

from math import ceil

import numpy as np

from flexmarket.report.run import FinishedRun
from flexmarket.report.style import BLUE, GREEN, ORANGE, RED, colour, label
from flexmarket.report.thinning import MOST_POINTS
from flexmarket.report.time_chart import TimeChart

MOST_MARKED = 20
MOST_EVENTS = MOST_POINTS // 2
"""Of one kind."""
_FAILURES = ("generator-trip", "line-outage", "renewable-shortfall")


def plan(run: FinishedRun) -> TimeChart:
    """What happened, against the first plan for each slot."""
    caption = (
        "What happened, against the first plan that held each slot. Prices are means over the "
        "buses: bills are at the last clearing's, and the real-time price is the real dispatch's."
    )
    chart = TimeChart("Plan and outcome", caption, run.timeline)
    failures = []
    if run.has("events"):
        happened = run.read("events", "slot", "kind")
        failures = happened.slot[happened.kind.isin(_FAILURES)].unique()[:MOST_MARKED]
    for heading, column in (
        ("inflexible demand", "inflexible_mw"),
        ("renewable output", "renewable_mw"),
        ("fleets", "flexible_mw"),
    ):
        real = run.total(column)
        planned = run.total(f"planned_{column}")
        if real.any() or planned.any():
            chart.panel("MW", heading, height=130)
            chart.steps("first plan", planned, ORANGE, width=1.5)
            chart.steps("outcome", real, BLUE, width=1.5)
    chart.panel(run.money("Price", "MWh"), "price", height=160)
    for name, column, color in (
        ("first plan", "planned_price", ORANGE),
        ("real-time price", "real_time_price", GREEN),
        ("outcome", "price", BLUE),
    ):
        chart.steps(name, run.at_buses(column).mean(axis=1), color, width=1.5)
    name = "failure" if len(failures) < MOST_MARKED else f"first {MOST_MARKED} failures"
    line = {"color": RED, "width": 1.5, "dash": "dot"}
    for x in map(str, chart.edges[failures]):
        chart.shape(name, type="line", x0=x, x1=x, y0=0, y1=1, yref="paper", line=line)
    return chart


def events(run: FinishedRun) -> TimeChart:
    """When events took effect, and the reserve that they called."""
    happened = run.read("events", "slot", "kind", "what")
    kinds = happened.kind.unique().tolist()
    caption = "When each kind of event took effect; point at a mark to see what it affected."
    happened = happened.drop_duplicates(["kind", "slot"])
    if happened.kind.value_counts().max() > MOST_EVENTS:
        caption += " Marks that would cover each other are drawn as one."
    chart = TimeChart("Events", caption, run.timeline)
    chart.rows_panel(kinds)
    slots_per_mark = ceil(run.timeline.slots / MOST_EVENTS)
    for row, kind in enumerate(kinds):
        own = happened[happened.kind == kind]
        if len(own) > MOST_EVENTS:
            own = own[~(own.slot // slots_per_mark).duplicated()]
        chart.add(
            "",
            x=chart.edges[own.slot.to_numpy()],
            y=np.full(len(own), row),
            mode="markers",
            marker={
                "symbol": "line-ns-open",
                "size": 16,
                "color": colour(row),
                "line": {"width": 2},
            },
            hovertext=[label(what) for what in own.what],
            hoverinfo="x+text",
        )
    if run.has("system", "reserve_called_mw") and run.series("reserve_called_mw").any():
        chart.panel("Reserve (MW)", height=130)
        chart.steps("reserve called", run.series("reserve_called_mw"), RED, width=4)
        chart.steps("delivered", run.series("reserve_delivered_mw"), BLUE, width=1.5)
    if run.has("system", "shed_mw"):
        shed_mw = np.nan_to_num(run.series("shed_mw"))
        if shed_mw.any():
            chart.panel("Shed (MW)", height=130)
            chart.steps("shed by bidders", shed_mw, GREEN)
    return chart
