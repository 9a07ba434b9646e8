"""Dispatch by fuel, starts, emissions and curtailment, beside those of the compared schemes."""

from __future__ import annotations

import pandas as pd

from flexmarket.report.figures.demand import compared_pen
from flexmarket.report.run import FinishedRun
from flexmarket.report.style import (
    BLUE,
    GREEN,
    GREY,
    INDIGO,
    ORANGE,
    PINK,
    RED,
    SKY,
    YELLOW,
    amount,
)
from flexmarket.report.thinning import Layer
from flexmarket.report.time_chart import TimeChart

# From the bottom of the stack to its top.
_COLOURS = {
    "nuclear": PINK,
    "coal": "#4d4d4d",
    "hydro": BLUE,
    "gas": ORANGE,
    "oil": RED,
    "wind": SKY,
    "solar": YELLOW,
}
_FURTHER_COLOURS = (GREEN, INDIGO, "#882255", "#999933", GREY)


def by_fuel(run: FinishedRun) -> TimeChart | None:
    """A stack of the fuels for each scheme."""
    tables = _by_scheme(run, "power_mw")
    fuels = list(tables[run.summary["coordination"]].columns)
    if fuels == [""]:  # No generator names its fuel.
        return None
    is_compared = len(tables) > 1
    caption = "The generators' output, added up by their fuel."
    if is_compared:
        caption += " Each scheme has its own panel."
    chart = TimeChart("Dispatch by fuel", caption, run.timeline)
    colours = _colours(fuels)
    for name, table in tables.items():
        chart.panel("Power (MW)", name if is_compared else "", height=220)
        chart.stack(
            [Layer(fuel or "other", table[fuel].to_numpy(), colours[fuel]) for fuel in colours]
        )
    return chart


def _colours(fuels: list[str]) -> dict[str, str]:
    """Each fuel's colour, in the order of the stack. Fuels that are not known lie on top."""
    known = [fuel for name in _COLOURS for fuel in fuels if fuel.lower() == name]
    further = [fuel for fuel in fuels if fuel not in known]
    colours = {fuel: _COLOURS[fuel.lower()] for fuel in known}
    for position, fuel in enumerate(further):
        colours[fuel] = _FURTHER_COLOURS[position % len(_FURTHER_COLOURS)]
    return colours


def operation(run: FinishedRun) -> TimeChart | None:
    """Starts so far, emissions and curtailment, with a line for each scheme."""
    caption = "What the schemes mean for the generators. Each heading gives the run's totals."
    chart = TimeChart("Starts, emissions and curtailment", caption, run.timeline)
    hours = run.timeline.slot_hours
    starts = _of_all_fuels(run, "start")
    co2_t = _of_all_fuels(run, "co2_t")
    curtailed_mw = _of_all_fuels(run, "curtailed_mw")
    _add_panel(chart, "Starts so far", starts.cumsum(), starts.sum(), "starts")
    _add_panel(chart, "CO2 (t/h)", co2_t / hours, co2_t.sum(), "t of CO2")
    _add_panel(chart, "Curtailed (MW)", curtailed_mw, hours * curtailed_mw.sum(), "MWh curtailed")
    return chart if chart.has_panels else None


def _add_panel(
    chart: TimeChart, y_title: str, lines: pd.DataFrame, totals: pd.Series, unit: str
) -> None:
    """A line for each scheme, under a heading with their totals. A panel of zeros is left out."""
    if not lines.to_numpy().any():
        return
    heading = " against ".join(amount(total) for total in totals)
    chart.panel(y_title, f"{heading} {unit}", height=170)
    own, *others = lines.columns
    chart.steps(own, lines[own], BLUE)
    for position, name in enumerate(others):
        chart.steps(name, lines[name], width=1.5, **compared_pen(position))


def _of_all_fuels(run: FinishedRun, column: str) -> pd.DataFrame:
    """Slots × schemes."""
    tables = _by_scheme(run, column)
    return pd.DataFrame({name: table.sum(axis=1) for name, table in tables.items()})


def _by_scheme(run: FinishedRun, column: str) -> dict[str, pd.DataFrame]:
    """Slots × fuels, for the run's own scheme and then the others."""
    own = run.wide("generators", column, "fuel").fillna(0)
    main = run.summary["coordination"]
    others = run.compared(column, "compared_fuels", "fuel")
    return {main: own} | {name: table for name, table in others.items() if name != main}
