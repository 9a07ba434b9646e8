"""A hosting capacity: its spread over the placements, the limits that bind, and the trials."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from flexmarket.report.chart import Chart, counting
from flexmarket.report.page import Page
from flexmarket.report.style import BLUE, GREY, MOST_LINES, ORANGE, shortened
from flexmarket.results.capacity import LOWER_BOUNDS, Status, as_text, number, overview, remarks

_COLOURS = (ORANGE, BLUE)
_EXTREMES = {
    "max_percent_of_limit": "Fullest branch (% of its limit)",
    "min_vm_pu": "Lowest voltage (pu)",
    "max_vm_pu": "Highest voltage (pu)",
}


def page_of(capacities: pd.DataFrame, trials: pd.DataFrame) -> Page:
    """The table of capacities, and its three figures."""
    about = capacities.attrs
    setting = (
        f"The hosting capacity: how far {shortened(about['key'], 200)} can rise before a limit is "
        f"broken in the AC power flow. It was searched up to {number(about['up_to'])}."
    )
    charts = {
        "capacity": partial(_spread, capacities),
        "limits": partial(_limits, capacities),
        "trials": partial(_trials, trials),
    }
    return Page(
        title=shortened(about["name"], 200),
        setting=setting,
        table=as_text(capacities),
        charts=charts,
        headlines=list(overview(capacities)),
        notes=list(remarks(capacities)),
    )


def _by_coordination(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, str]]:
    """Each coordination's name, its rows and its colour."""
    for position, (name, rows) in enumerate(table.groupby("coordination", sort=False)):
        yield name, rows, _COLOURS[position]


def _spread(capacities: pd.DataFrame) -> Chart:
    caption = (
        "Each mark is one seed's capacity. The line is the share of the seeds that host a value."
    )
    if (capacities.status == Status.NOT_REACHED).any():
        caption += " An open triangle is only a lower bound: no limit was reached."
    chart = Chart("Hosting capacity", caption, capacities.attrs["key"], rangemode="tozero")
    chart.panel("Seeds that host it (%)", height=240, range=[-5, 105])
    for name, rows, colour in _by_coordination(capacities):
        marked = rows.assign(is_bound=rows.status.isin(LOWER_BOUNDS))
        ranked = marked.sort_values(["capacity", "is_bound"])
        values = ranked.capacity.to_numpy()
        is_bound = ranked.is_bound.to_numpy()
        # The line falls at each capacity, unless that is only a lower bound.
        percent_left = 100 * (1 - np.arange(1, len(rows) + 1) / len(rows))
        percent = np.minimum.accumulate(np.r_[100, np.where(is_bound, 100, percent_left)])
        chart.line(name, np.r_[0, values], percent, colour, shape="hv")
        symbols = np.where(is_bound, "triangle-right-open", "circle")
        chart.points(name, values, percent[:-1], colour, symbol=symbols, size=10)
    return chart


def _limits(capacities: pd.DataFrame) -> Chart:
    most_often = capacities.limit.value_counts().index[:MOST_LINES].tolist()
    caption = (
        "The limit that ends each search. Reinforcing the grid there would raise the capacity."
    )
    seeds = len(capacities.attrs["seeds"])
    chart = Chart("Limits that bind", caption, "Seeds", **counting(seeds))
    names = [
        name.replace(" voltage limit of", " limit,").replace(" (branch ", " (")
        for name in most_often
    ]
    chart.rows_panel(names, longest=32)
    for name, rows, colour in _by_coordination(capacities):
        counts = rows.limit.value_counts().reindex(most_often, fill_value=0).to_numpy()
        chart.add(
            name,
            type="bar",
            orientation="h",
            x=counts,
            y=np.arange(len(counts)),
            marker={"color": colour},
        )
    return chart


def _trials(trials: pd.DataFrame) -> Chart:
    caption = (
        "Each mark is one run, with its extremes over all slots. A cross is a value that is not "
        "hosted. Where the market has no solution, its nearest one is shown."
    )
    chart = Chart("The runs of the search", caption, trials.attrs["key"])
    for column, title in _EXTREMES.items():
        # Load moves only the lowest voltage, and generation only the highest.
        varies = trials[column].max() - trials[column].min() > 1e-4
        if column in ("min_vm_pu", "max_vm_pu") and not varies:
            continue
        chart.panel(title, height=210)
        for name, rows, colour in _by_coordination(trials):
            symbols = np.where(rows.hosted, "circle", "x-thin-open")
            chart.points(name, rows.value, rows[column], colour, symbol=symbols, size=7)
        if column == "max_percent_of_limit":
            ends = [trials.value.min(), trials.value.max()]
            chart.line("limit", ends, [100, 100], GREY, dash="dash", width=1)
    return chart
