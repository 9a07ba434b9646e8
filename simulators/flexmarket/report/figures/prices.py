"""Prices over time, and what makes them differ between buses."""

from __future__ import annotations

import numpy as np
import pandas as pd

from flexmarket.report.figures.demand import compared_pen
from flexmarket.report.run import FinishedRun
from flexmarket.report.style import BLUE, GREY, PALETTE, colour
from flexmarket.report.thinning import largest, with_rest
from flexmarket.report.time_chart import TimeChart

NOT_UNIQUE = "price not unique"


def over_time(run: FinishedRun) -> TimeChart | None:
    """The price of energy, by bus where it differs."""
    if run.summary["market"] == "supply-function":
        return None
    prices = run.at_buses("price")
    compared = run.compared("price")
    if any(_differs_by_bus(table) for table in (prices, *compared.values())):
        return _by_bus(run, prices, compared)
    chart = TimeChart("Prices", "The price of energy, which all pay alike.", run.timeline)
    chart.panel(run.money("Price", "MWh"))
    for position, (name, other) in enumerate(compared.items()):
        chart.steps(name, other.mean(axis=1), width=1.5, **compared_pen(position))
    chart.steps(run.summary["coordination"], run.mean_price(), BLUE)
    _mark_chosen(chart, run, prices)
    return chart


def _by_bus(run: FinishedRun, prices: pd.DataFrame, compared: dict[str, pd.DataFrame]) -> TimeChart:
    """A line for each bus, in a panel for the run's own scheme and for up to two others."""
    title = run.money("Price", "MWh")
    own = run.summary["coordination"]
    caption = "The price of energy at each bus."
    buses = list(prices.columns)
    has_many_buses = len(buses) > len(PALETTE)
    if has_many_buses:
        by_mean = prices.mean().sort_values(kind="stable").index
        buses = [by_mean[0], by_mean[len(by_mean) // 2], by_mean[-1]]
        caption = (
            f"The range of the price of energy over all {len(by_mean):,} buses, with the buses "
            "that are cheapest, in the middle and most expensive on average."
        )
    caption += " Prices differ where a limit of the grid binds."
    compared = dict(list(compared.items())[:2])
    if compared:
        caption += " Below, the same buses under a compared scheme."
    chart = TimeChart("Prices", caption, run.timeline)
    for name, table in {own: prices, **compared}.items():
        chart.panel(title, name if compared else "", height=200 if compared else 300)
        if has_many_buses:
            chart.band("all buses", table.min(axis=1), table.max(axis=1), GREY)
        for position, bus in enumerate(buses):
            chart.steps(run.bus_name(bus), table[bus], colour(position))
        if name == own:
            _mark_chosen(chart, run, prices)
    return chart


def parts(run: FinishedRun) -> TimeChart | None:
    """What each binding limit adds to the price, at the bus where that is most."""
    if not run.has("buses", "energy_price"):
        return None
    above = run.at_buses("price") - run.at_buses("energy_price")
    bus = above.abs().sum().idxmax()
    limits = run.wide("price_parts", "price", "limit", bus=bus)
    if limits.empty:
        return None
    caption = (
        f"What each binding limit adds to the price at {run.bus_name(bus)}, or takes off it. "
        "No bus has a price farther from the energy part."
    )
    chart = TimeChart("What limits do to the price", caption, run.timeline)
    chart.panel(run.money("Part of the price", "MWh"), height=220)
    chart.stack(with_rest(limits, largest(limits), "other limits"))
    return chart


def _mark_chosen(chart: TimeChart, run: FinishedRun, prices: pd.DataFrame) -> None:
    """Mark the slots in which the price rule had to choose, at the highest such price."""
    if run.summary.get("slots_without_unique_price"):
        chosen = prices.where(run.at_buses("price_unique") == 0).max(axis=1)
        chart.mark(NOT_UNIQUE, chosen, chosen.notna())


def _differs_by_bus(prices: pd.DataFrame) -> bool:
    values = np.nan_to_num(prices.to_numpy())
    return bool(np.ptp(values, axis=1).max() > 1e-5 * np.abs(values).max())
