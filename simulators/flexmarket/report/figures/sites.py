"""Homes, depots and other sites: what their bills are made of, and who gains."""

from __future__ import annotations

import numpy as np
import pandas as pd

from flexmarket.arrays import Floats
from flexmarket.report.chart import Chart, rows_of
from flexmarket.report.run import Run
from flexmarket.report.style import BLACK, MOST_LINES, colour, pen

MOST_POINTS = 500
_PARTS = {
    "energy_cost": "energy",
    "fee_cost": "network fee",
    "peak_cost": "peak charge",
    "discomfort_cost": "wear and discomfort",
    "export_income": "exports",
}


def bill_parts(run: Run) -> Chart:
    """The mean bill of each group of sites, as stacked bars."""
    sites, note = _shown(run)
    caption = "The parts of a site's mean bill. What exports earn lies below zero."
    chart = Chart("Sites' bills", caption + note, run.money("Bill"))
    rows = np.arange(len(sites))
    chart.panel(**rows_of(list(sites)))
    for position, (column, name) in enumerate(_PARTS.items()):
        sign = -1 if column == "export_income" else 1
        if (means := sign * np.array([each[column].mean() for each in sites.values()])).any():
            look = {"marker": {"color": colour(position)}, "width": 0.55}
            chart.add(name, type="bar", orientation="h", x=means, y=rows, **look)
    chart.points("bill", [each.bill.mean() for each in sites.values()], rows, BLACK)
    chart.layout["barmode"] = "relative"
    return chart


def gains(run: Run) -> Chart | None:
    """What each site saves against the first compared scheme that is feasible."""
    feasible = (name for name, each in run.summary["compared"].items() if each["feasible"])
    if (other := next(feasible, None)) is None:
        return None
    sites, note = _shown(run)
    savings = {name: x[f"bill_{other.replace('-', '_')}"] - x.bill for name, x in sites.items()}
    every = pd.concat(savings.values())
    noise = 1e-6 * np.abs(pd.concat(sites.values()).bill).max()
    caption = (
        f"How far each site's bill, with any wear and discomfort, is below that under {other}. "
        f"Of {len(every):,} sites, {(every > noise).sum():,} gain and {(every < -noise).sum():,} "
        f"lose.{note}"
    )
    chart = Chart("Who gains and who loses", caption, "Share of the sites (%)", range=[0, 100])
    chart.panel(run.money("Saving"), rangemode="tozero")
    for position, (name, saving) in enumerate(savings.items()):
        chart.line(name, *_ranked(saving), dots=False, shape="hv", **pen(position))
    return chart


def peaks(run: Run) -> Chart:
    """Each site's highest import, and how much of its own generation it uses."""
    sites, note = _shown(run)
    caption = "The sites in the order of their highest import."
    if generates := any(each.self_consumption.notna().any() for each in sites.values()):
        caption += " Below, in the order of the share of their generation that is not exported."
    chart = Chart("Sites' peaks", caption + note, "Share of the sites (%)", range=[0, 100])
    panels = [("Peak (kW)", "peak_kw", 1), ("Self-consumption (%)", "self_consumption", 100)]
    for title, column, factor in panels[: 1 + generates]:
        chart.panel(title, height=180, rangemode="tozero")
        for position, (name, each) in enumerate(sites.items()):
            if len(values := factor * each[column].dropna()):
                chart.line(name, *_ranked(values), dots=False, shape="hv", **pen(position))
    return chart


def _shown(run: Run) -> tuple[dict[str, pd.DataFrame], str]:
    """The rows of the first few groups of sites, and a note if there are more."""
    rows = run.read("sites")
    names = list(run.summary["sites"])
    note = f" These are the first {MOST_LINES} of {len(names):,} groups." * (
        len(names) > MOST_LINES
    )
    return {name: rows[rows.site == name] for name in names[:MOST_LINES]}, note


def _ranked(values: pd.Series) -> tuple[Floats, Floats]:
    """Steps from 0 to 100%, one for each site or for an even sample of them."""
    chosen = np.linspace(0, len(values) - 1, min(len(values), MOST_POINTS)).round().astype(int)
    ranked = np.sort(values.to_numpy(float))[chosen]
    return np.linspace(0, 100, len(ranked) + 1), np.r_[ranked, ranked[-1]]
