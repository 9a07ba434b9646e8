"""Homes, depots and other sites: what their bills are made of, and who gains."""

from __future__ import annotations

import numpy as np
import pandas as pd

from flexmarket.report.chart import Chart
from flexmarket.report.findings import bill_column, gain_and_lose
from flexmarket.report.run import FinishedRun
from flexmarket.report.style import BLACK, MOST_LINES, colour, pen
from flexmarket.report.thinning import first_names

MOST_POINTS = 500
_PARTS = {
    "energy_cost": "energy",
    "fee_cost": "network fee",
    "peak_cost": "peak charge",
    "discomfort_cost": "wear and discomfort",
    "export_income": "exports",
}


def bill_parts(run: FinishedRun) -> Chart:
    """The mean bill of each group of sites, as stacked bars."""
    sites, note = _shown(run)
    caption = "The parts of a site's mean bill. What exports earn lies below zero."
    chart = Chart("Sites' bills", caption + note, run.money("Bill"))
    rows = np.arange(len(sites))
    chart.rows_panel(list(sites))
    for position, (column, name) in enumerate(_PARTS.items()):
        means = np.array([each[column].mean() for each in sites.values()])
        if column == "export_income":
            means = -means
        if means.any():
            marker = {"color": colour(position)}
            chart.add(name, type="bar", orientation="h", x=means, y=rows, marker=marker, width=0.55)
    chart.points("bill", [each.bill.mean() for each in sites.values()], rows, BLACK)
    chart.layout["barmode"] = "relative"
    return chart


def gains(run: FinishedRun) -> Chart | None:
    """What each site saves against the first compared scheme that is feasible."""
    feasible = [name for name, each in run.summary["compared"].items() if each["feasible"]]
    if not feasible:
        return None
    other = feasible[0]
    before = bill_column(other)
    sites, note = _shown(run)
    every = pd.concat(sites.values())
    caption = (
        f"How far each site's bill, with any wear and discomfort, is below that under {other}. "
        f"Of {len(every):,} sites, {gain_and_lose(every[before], every.bill)}.{note}"
    )
    chart = Chart("Who gains and who loses", caption, "Share of the sites (%)", range=[0, 100])
    chart.panel(run.money("Saving"), rangemode="tozero")
    for position, (name, rows) in enumerate(sites.items()):
        _add_ranked(chart, name, rows[before] - rows.bill, position)
    return chart


def peaks(run: FinishedRun) -> Chart:
    """Each site's highest import, and how much of its own generation it uses."""
    sites, note = _shown(run)
    caption = "The sites in the order of their highest import."
    generates = any(each.self_consumption.notna().any() for each in sites.values())
    if generates:
        caption += " Below, in the order of the share of their generation that is not exported."
    chart = Chart("Sites' peaks", caption + note, "Share of the sites (%)", range=[0, 100])
    chart.panel("Peak (kW)", height=180, rangemode="tozero")
    for position, (name, rows) in enumerate(sites.items()):
        _add_ranked(chart, name, rows.peak_kw.dropna(), position)
    if generates:
        chart.panel("Self-consumption (%)", height=180, rangemode="tozero")
        for position, (name, rows) in enumerate(sites.items()):
            _add_ranked(chart, name, 100 * rows.self_consumption.dropna(), position)
    return chart


def _shown(run: FinishedRun) -> tuple[dict[str, pd.DataFrame], str]:
    """The rows of the first few groups of sites, and a note if there are more."""
    rows = run.read("sites")
    names, note = first_names(list(run.summary["sites"]), MOST_LINES, "groups")
    return {name: rows[rows.site == name] for name in names}, note


def _add_ranked(chart: Chart, name: str, values: pd.Series, position: int) -> None:
    """A line of steps from 0 to 100%, with one for each site or for an even sample of them."""
    if values.empty:
        return
    chosen = np.linspace(0, len(values) - 1, min(len(values), MOST_POINTS)).round().astype(int)
    ranked = np.sort(values.to_numpy(float))[chosen]
    percent = np.linspace(0, 100, len(ranked) + 1)
    chart.line(name, percent, np.r_[ranked, ranked[-1]], dots=False, shape="hv", **pen(position))
