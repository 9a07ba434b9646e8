"""Several runs side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from flexmarket.report.chart import LEAST_GAP, LOG_AXIS, Chart
from flexmarket.report.findings import are_comparable, differences
from flexmarket.report.page import Page
from flexmarket.report.run import FinishedRun
from flexmarket.report.settings import differing_keys
from flexmarket.report.single import notes, reserve_price_rows
from flexmarket.report.style import BLUE, MOST_LINES, amount, colour, pen, shortened, symbol
from flexmarket.report.thinning import first_names
from flexmarket.report.time_chart import TimeChart
from flexmarket.results.verdicts import Headline
from flexmarket.results.wording import bill_payers, comparison, mean_payment

Runs = Mapping[str, FinishedRun]


def page_of(runs: Runs) -> Page:
    """The page that compares these runs, by name. The first is the baseline."""
    remarks = [
        f"{name}: {note}" for name, run in runs.items() for note in notes(run.summary, run.timeline)
    ]
    lines = dict(list(runs.items())[:MOST_LINES])
    if len(runs) > MOST_LINES:
        remarks.insert(0, f"Figures with a line or mark for each run show the first {MOST_LINES}.")
    if not _one_currency(runs):
        remarks.insert(0, "The runs have different currencies, and nothing is converted.")
    charts: dict[str, Callable[[], Chart | None]] = {
        "cost": partial(_costs, runs),
        "peak": partial(_peaks, runs),
        "demand": partial(_demand, lines),
        "prices": partial(_prices, lines),
        "bills": partial(_bills, lines),
        "market-power": partial(_market_power, runs),
        "convergence": partial(_convergence, lines),
    }
    first = next(iter(runs))
    setting = f"{len(runs)} runs side by side. Comparable costs are set against {first}."
    return Page(
        title="Comparison",
        setting=setting,
        table=_table(runs),
        charts=charts,
        headlines=_headlines(runs),
        notes=remarks,
        findings=differences(runs) if len(runs) == 2 else [],
    )


def _headlines(runs: Runs) -> list[Headline]:
    base = next(iter(runs.values()))
    base_cost = base.summary["total_cost"]
    found = []
    for name, run in list(runs.items())[:MOST_LINES]:
        own = run.summary
        note = "total cost"
        if own is not base.summary and are_comparable(base, run) and base_cost:
            note += f", {(own['total_cost'] - base_cost) / abs(base_cost):+.2%}"
        if own["market"] != "supply-function":
            note += f"; peak {amount(own['peak_mw'])} MW"
        cost = f"{amount(own['total_cost'])} {own['currency']}"
        found.append(Headline(shortened(name), cost, note))
    return found


def _table(runs: Runs) -> list[list[str]]:
    columns = [_column(run) for run in runs.values()]
    rows = [[label, *(column.get(label, "–") for column in columns)] for label in _labels(columns)]
    return [["", *runs], *differing_keys(runs), *rows]


def _column(run: FinishedRun) -> dict[str, str]:
    """A run's cells, by the label of each row."""
    own = run.summary
    cells = {"scenario": own["name"], "market": own["market"], "scheme": own["coordination"]}
    _header, *rows = comparison(own)
    for label, cell, *_compared in rows:
        cells[label] = cell
    return cells | _market(run)


def _labels(columns: list[dict[str, str]]) -> list[str]:
    """The rows of all columns. A row that only a later run has keeps its place in that run."""
    labels: list[str] = []
    for column in columns:
        place = 0
        for label in column:
            if label not in labels:
                labels.insert(place, label)
            place = labels.index(label) + 1
    return labels


def _market(run: FinishedRun) -> dict[str, str]:
    """What a run did to prices and to the grid, by the label of each row."""
    prices = run.at_buses("price").to_numpy()
    grid = run.summary.get("grid", {})
    rows = {
        run.money("lowest price", "MWh"): amount(np.nanmin(prices)),
        run.money("highest price", "MWh"): amount(np.nanmax(prices)),
    }
    for label, cell, *_compared in reserve_price_rows(run):
        rows[label] = cell
    labels = {
        "broken_limits": "broken limits",
        "max_percent_of_limit": "fullest branch (% of its limit)",
        "min_vm_pu": "lowest voltage (pu)",
        "max_vm_pu": "highest voltage (pu)",
    }
    return rows | {label: amount(grid[key]) for key, label in labels.items() if key in grid}


def _costs(runs: Runs) -> Chart:
    return _bars(runs, "Total cost", _money(runs, "Total cost"), "total_cost")


def _peaks(runs: Runs) -> Chart | None:
    if all(run.summary["market"] == "supply-function" for run in runs.values()):
        return None
    return _bars(runs, "Peak demand", "Peak (MW)", "peak_mw")


def _bars(runs: Runs, title: str, x_title: str, key: str) -> Chart:
    """A bar for each run, with one figure of its summary."""
    values = [run.summary[key] for run in runs.values()]
    chart = Chart(title, f"Each run's {title.lower()}.", x_title)
    chart.rows_panel(list(runs))
    chart.add(
        "",
        type="bar",
        orientation="h",
        x=values,
        y=np.arange(len(runs)),
        text=[amount(value) for value in values],
        marker={"color": BLUE},
        hoverinfo="x",
    )
    return chart


def _demand(runs: Runs) -> Chart | None:
    caption = "Inflexible and flexible together."
    return _over_time(runs, "Demand", caption, "Demand (MW)", FinishedRun.demand_mw)


def _prices(runs: Runs) -> Chart | None:
    caption = "The price of energy, as a mean over the buses."
    title = _money(runs, "Price", "MWh")
    return _over_time(runs, "Prices", caption, title, FinishedRun.mean_price)


def _over_time(
    runs: Runs, title: str, caption: str, y_title: str, values: Callable[[FinishedRun], pd.Series]
) -> Chart | None:
    timelines = [run.timeline for run in runs.values()]
    if all(each.slots == 1 for each in timelines):
        return None
    if all(each == timelines[0] for each in timelines):
        shared = TimeChart(title, caption, timelines[0])
        shared.panel(y_title, height=300)
        for position, (name, run) in enumerate(runs.items()):
            shared.steps(name, values(run), **pen(position))
        return shared
    chart = Chart(title, f"{caption} The runs' slots differ.", "Hours from each run's start")
    chart.panel(y_title, height=300)
    for position, (name, run) in enumerate(runs.items()):
        hours = run.timeline.slot_hours * (np.arange(run.timeline.slots) + 0.5)
        chart.line(name, hours, values(run), dots=len(hours) == 1, **pen(position))
    return chart


def _bills(runs: Runs) -> Chart | None:
    payers = {name: bill_payers(run.summary) for name, run in runs.items()}
    fleets = list(dict.fromkeys(fleet for each in payers.values() for fleet in each))
    if not fleets:
        return None
    caption = (
        "What each fleet or group of sites pays on average, without wear and discomfort. "
        "Below zero they earn."
    )
    fleets, remark = first_names(fleets, most=MOST_LINES)
    chart = Chart("Bills", caption + remark, _money(runs, "Mean payment"))
    chart.rows_panel(fleets)
    for position, (name, own) in enumerate(payers.items()):
        x = np.array([mean_payment(own.get(fleet, {})) for fleet in fleets], float)
        # Each run's marks lie at their own height within a fleet's row.
        y = np.arange(len(fleets)) + 0.4 * ((position + 0.5) / len(runs) - 0.5)
        chart.points(name, x, y, colour(position), symbol=symbol(position), size=10)
    return chart


def _market_power(runs: Runs) -> Chart | None:
    found = {name: x.summary["market_power"] for name, x in runs.items() if x.has("market_power")}
    if not found:
        return None
    caption = "The largest ratio of the strategic equilibrium to the competitive one."
    chart = Chart("Market power", caption, "Strategic over competitive")
    chart.rows_panel(list(found))
    for position, what in enumerate(("price", "cost")):
        x = np.array([each[f"max_{what}_ratio"] for each in found.values()], float)
        chart.points(what, x, range(len(x)), colour(position), symbol=symbol(position), size=10)
    return chart


def _convergence(runs: Runs) -> Chart | None:
    chart = Chart("Convergence", "The gap after each round.", "Round")
    most_rounds = 0
    chart.panel("Gap", **LOG_AXIS)
    for position, (name, run) in enumerate(runs.items()):
        # Receding runs and slot-by-slot markets clear many times, so they have no single line.
        if run.has("rounds") and not run.has("rounds", "price") and "clearings" not in run.summary:
            gaps = run.read("rounds", "gap").gap.clip(lower=LEAST_GAP)
            chart.line(name, np.arange(len(gaps)) + 1, gaps, dots=True, **pen(position))
            most_rounds = max(most_rounds, len(gaps))
    return chart if most_rounds > 1 else None


def _one_currency(runs: Runs) -> bool:
    return len({run.summary["currency"] for run in runs.values()}) == 1


def _money(runs: Runs, title: str, per: str = "") -> str:
    if _one_currency(runs):
        return next(iter(runs.values())).money(title, per)
    unit = f"own currency/{per}" if per else "own currency"
    return f"{title} ({unit})"
