"""A run of many weeks at a glance. Its single slots are too many to tell apart in one figure."""

from __future__ import annotations

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexmarket.report.chart import Chart
from flexmarket.report.figures.demand import compared_pen
from flexmarket.report.run import FinishedRun
from flexmarket.report.style import BLACK

FEWEST_DAYS = 21


class _Line(NamedTuple):
    """One scheme's values by slot, and how they are drawn."""

    scheme: str
    values: pd.Series
    pen: dict[str, str]


def mean_day(run: FinishedRun) -> Chart | None:
    """Demand and price by the hour of the day, as means over all days."""
    if not _is_long(run):
        return None
    caption = "The mean of all days, by the local clock. The price is a mean over the buses too."
    chart = Chart("The average day", caption, "Hour of the day", range=[0, 24], dtick=3)
    # A slot of several hours counts in each of them, since a clock change shifts its start.
    parts = ceil(run.timeline.slot_hours)
    timeline = run.timeline
    moments = replace(
        timeline, slot_minutes=timeline.slot_minutes / parts, slots=timeline.slots * parts
    )
    hours = moments.starts.hour.to_numpy()
    for title, lines in (
        ("Demand (MW)", _demand(run)),
        (run.money("Price", "MWh"), _price(run)),
    ):
        chart.panel(title, height=180)
        for name, values, pen in lines:
            means = values.repeat(parts).groupby(hours).mean()
            x = np.r_[means.index, 24]
            y = np.r_[means, means.iloc[-1]]
            chart.line(name, x, y, dots=False, shape="hv", **pen)
    return chart


def by_day(run: FinishedRun) -> Chart | None:
    """Each day's peak demand and mean price."""
    if not _is_long(run):
        return None
    chart = Chart("Day by day", "Each day's highest demand and mean price.", "Day", type="date")
    days = run.timeline.starts.tz_localize(None).normalize().to_numpy()
    panels = [("Peak (MW)", _demand(run), "max"), (run.money("Price", "MWh"), _price(run), "mean")]
    for title, lines, how in panels:
        chart.panel(title, height=180)
        for name, values, pen in lines:
            daily = values.groupby(days).agg(how)
            chart.line(name, daily.index.to_numpy(), daily, dots=False, width=1.5, **pen)
    return chart


def duration(run: FinishedRun) -> Chart | None:
    """The load duration curve."""
    if not _is_long(run):
        return None
    caption = "The slots sorted by demand. The curve shows for how long each level is exceeded."
    chart = Chart("Load duration", caption, "Hours")
    chart.panel("Demand (MW)")
    hours = run.timeline.slot_hours * np.arange(1, run.timeline.slots + 1)
    for name, values, pen in _demand(run):
        chart.line(name, hours, np.sort(values)[::-1], dots=False, **pen)
    return chart


def _is_long(run: FinishedRun) -> bool:
    hours = run.timeline.slot_hours
    has_demand = run.summary["market"] != "supply-function"
    return has_demand and hours < 24 and hours * run.timeline.slots >= 24 * FEWEST_DAYS


def _demand(run: FinishedRun) -> list[_Line]:
    inflexible = run.total("inflexible_mw")
    others = {name: inflexible + x.sum(axis=1) for name, x in run.compared("flexible_mw").items()}
    return _with_pens(run, run.demand_mw(), others)


def _price(run: FinishedRun) -> list[_Line]:
    others = {name: table.mean(axis=1) for name, table in run.compared("price").items()}
    return _with_pens(run, run.mean_price(), others)


def _with_pens(run: FinishedRun, own: pd.Series, others: dict[str, pd.Series]) -> list[_Line]:
    lines = [
        _Line(name, values, compared_pen(position))
        for position, (name, values) in enumerate(others.items())
    ]
    return [*lines, _Line(run.summary["coordination"], own, {"color": BLACK})]
