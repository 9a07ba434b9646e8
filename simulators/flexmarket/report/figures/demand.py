"""Demand, and each fleet's share of it."""

from __future__ import annotations

from collections import Counter

import pandas as pd

from flexmarket.report.run import FinishedRun
from flexmarket.report.style import BLACK, BLUE, GREY, INDIGO, MOST_LINES, PALE, RED, dash
from flexmarket.report.thinning import Layer, largest, with_rest
from flexmarket.report.time_chart import TimeChart

MOST_BUSES = 4
MOST_FLEETS = 5
HARD_TO_SEE = 0.05
_COMPARED = (RED, INDIGO, GREY)


def total(run: FinishedRun) -> TimeChart | None:
    """Inflexible demand and each fleet's, stacked."""
    if run.summary["market"] == "supply-function":
        return None
    fleets = run.wide("fleets", "power_mw", "fleet")
    inflexible = run.total("inflexible_mw")
    flexible = run.total("flexible_mw")
    drawn = fleets.abs().sum(axis=1)
    if drawn.any():
        on_top = ", on top of inflexible demand" if inflexible.any() else ""
        fed_back = "; power fed back lies below zero" if fleets.min().min() < 0 else ""
        caption = f"What the fleets draw{on_top}{fed_back}."
    else:
        caption = "No fleet draws any power."
    compared = run.compared("flexible_mw")
    if compared:
        caption += " Broken lines are the total under the compared schemes."
    chart = TimeChart("Total demand", caption, run.timeline)
    chart.panel("Demand (MW)", height=320)
    others = {name: table.sum(axis=1) for name, table in compared.items()}
    _draw(chart, run, inflexible, flexible, fleets, others)
    if 0 < drawn.max() < HARD_TO_SEE * inflexible.max():
        chart.panel("MW", "the fleets alone", height=160)
        chart.stack(fleet_parts(run, fleets))
    return chart


def by_bus(run: FinishedRun) -> TimeChart | None:
    """The same as `total`, at the few buses where fleets draw most."""
    inflexible = run.at_buses("inflexible_mw")
    flexible = run.at_buses("flexible_mw")
    buses = largest(flexible, MOST_BUSES) or largest(inflexible, MOST_BUSES)
    if inflexible.shape[1] == 1 or not buses or run.summary["market"] == "supply-function":
        return None
    caption = "Demand at each bus where fleets draw power."
    loaded = int(flexible.any().sum())
    if loaded > len(buses):
        caption = f"Demand at the {len(buses)} of {loaded:,} buses where fleets draw most."
    elif not loaded:
        caption = "The buses with the most demand."
    chart = TimeChart("Demand by bus", caption, run.timeline)
    compared = run.compared("flexible_mw")
    for bus in buses:
        chart.panel("MW", run.bus_name(bus), height=150)
        fleets = run.wide("fleets", "power_mw", "fleet", bus=bus)
        others = {name: table[bus] for name, table in compared.items()}
        _draw(chart, run, inflexible[bus], flexible[bus], fleets, others)
    return chart


def fleet_parts(run: FinishedRun, by_fleet: pd.DataFrame) -> list[Layer]:
    """A fleet has the same colour in every figure. Too many fleets are added up by kind."""
    power_mw = run.wide("fleets", "power_mw", "fleet")
    if power_mw.shape[1] > MOST_FLEETS and _by_kind(run, power_mw).shape[1] > 1:
        by_fleet = _by_kind(run, by_fleet)
        power_mw = _by_kind(run, power_mw)
    return with_rest(by_fleet, largest(power_mw, MOST_FLEETS), "other fleets")


def by_kind(run: FinishedRun) -> TimeChart | None:
    """A panel for each kind of device, so that a small kind is as plain to see as a large one."""
    power_mw = _by_kind(run, run.wide("fleets", "power_mw", "fleet"))
    if power_mw.shape[1] < 2 or run.timeline.slots == 1:
        return None
    caption = "What each kind of device draws, on a scale of its own. Below zero it feeds in."
    chart = TimeChart("Power by kind of device", caption, run.timeline)
    for name in power_mw.columns[:MOST_LINES]:
        chart.panel("MW", name, height=90, nticks=4)
        chart.stack([Layer("power", power_mw[name].to_numpy(), BLUE)])
    return chart


def _by_kind(run: FinishedRun, by_fleet: pd.DataFrame) -> pd.DataFrame:
    """The sums over the fleets of each kind. A fleet that is alone in its kind keeps its name."""
    kinds = {name: each.get("kind") or name for name, each in run.summary["fleets"].items()}
    sizes = Counter(kinds.values())
    labels = [
        name if sizes[kinds[name]] == 1 else f"{kinds[name]} ({sizes[kinds[name]]:,} fleets)"
        for name in by_fleet.columns
    ]
    return by_fleet.T.groupby(pd.Index(labels), sort=False).sum().T


def compared_pen(position: int) -> dict[str, str]:
    """The line of the compared scheme at this position, the same in every figure."""
    return {"color": _COMPARED[position % len(_COMPARED)], "dash": dash(position)}


def _draw(
    chart: TimeChart,
    run: FinishedRun,
    inflexible: pd.Series,
    flexible: pd.Series,
    fleets: pd.DataFrame,
    others: dict[str, pd.Series],
) -> None:
    chart.stack([Layer("inflexible", inflexible.to_numpy(), PALE), *fleet_parts(run, fleets)])
    for position, (name, other) in enumerate(others.items()):
        chart.steps(f"total, {name}", inflexible + other, width=1.5, **compared_pen(position))
    chart.steps(f"total, {run.summary['coordination']}", inflexible + flexible, BLACK, width=1.5)
