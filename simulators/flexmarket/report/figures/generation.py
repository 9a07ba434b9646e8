"""Dispatch by fuel, starts, emissions and curtailment, beside those of the compared schemes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from flexmarket.report.figures.demand import compared_pen
from flexmarket.report.run import Run
from flexmarket.report.style import BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY, amount
from flexmarket.report.time_chart import TimeChart

# From the bottom of the stack to its top.
_COLOURS = {"nuclear": PINK, "coal": "#4d4d4d", "hydro": BLUE, "gas": ORANGE, "oil": RED}
_COLOURS |= {"wind": SKY, "solar": "#F0E442"}
_FURTHER_COLOURS = (GREEN, "#332288", "#882255", "#999933", GREY)


def by_fuel(run: Run) -> TimeChart | None:
    """A stack of the fuels for each scheme."""
    tables = _by_scheme(run, "power_mw")
    own = next(iter(tables.values()))
    if list(own) == [""]:
        return None
    caption = "The generators' output, added up by their fuel."
    caption += " Each scheme has its own panel." * (len(tables) > 1)
    chart = TimeChart("Dispatch by fuel", caption, run.timeline)
    known = [fuel for name in _COLOURS for fuel in own if fuel.lower() == name]
    colours = {fuel: _COLOURS[fuel.lower()] for fuel in known}
    for position, fuel in enumerate(each for each in own if each not in known):
        colours[fuel] = _FURTHER_COLOURS[position % len(_FURTHER_COLOURS)]
    for name, table in tables.items():
        chart.panel("Power (MW)", name * (len(tables) > 1), height=220)
        chart.stack([(x or "other", table[x].to_numpy(), colour) for x, colour in colours.items()])
    return chart


def operation(run: Run) -> TimeChart | None:
    """Starts so far, emissions and curtailment, with a line for each scheme."""
    caption = "What the schemes mean for the generators. Each heading gives the run's totals."
    chart = TimeChart("Starts, emissions and curtailment", caption, run.timeline)
    hours = run.timeline.slot_hours
    for column, axis, unit, to_total, to_line in (
        ("start", "Starts so far", "starts", 1.0, np.cumsum),
        ("co2_t", "CO2 (t/h)", "t of CO2", 1.0, lambda co2_t: co2_t / hours),
        ("curtailed_mw", "Curtailed (MW)", "MWh curtailed", hours, np.asarray),
    ):
        series = {name: x.sum(axis=1).to_numpy() for name, x in _by_scheme(run, column).items()}
        if not np.any(list(series.values())):
            continue
        totals = " against ".join(amount(to_total * each.sum()) for each in series.values())
        chart.panel(axis, f"{totals} {unit}", height=170)
        (main, own), *others = series.items()
        chart.steps(main, to_line(own), BLUE)
        for position, (name, other) in enumerate(others):
            chart.steps(name, to_line(other), width=1.5, **compared_pen(position))
    return chart if chart.has_panels else None


def _by_scheme(run: Run, column: str) -> dict[str, pd.DataFrame]:
    """Slots × fuels, for the run's own scheme and then the others."""
    own = run.wide("generators", column, "fuel").fillna(0)
    main = run.summary["coordination"]
    others = run.compared(column, "compared_fuels", "fuel")
    return {main: own} | {name: table for name, table in others.items() if name != main}
