"""Several runs side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from flexmarket.report.chart import LEAST_GAP, LOG_AXIS, Chart, rows_of
from flexmarket.report.findings import are_comparable, differences
from flexmarket.report.page import Page
from flexmarket.report.run import Run
from flexmarket.report.settings import differing_keys
from flexmarket.report.single import notes, reserve_price_rows
from flexmarket.report.style import BLUE, MOST_LINES, amount, colour, pen, shortened, symbol
from flexmarket.report.thinning import first_fleets
from flexmarket.report.time_chart import TimeChart
from flexmarket.results.wording import bill_payers, comparison, mean_payment

Runs = Mapping[str, Run]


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
        "cost": partial(_bars, runs, "Total cost", _money(runs, "Total cost"), "total_cost"),
        "peak": partial(_bars, runs, "Peak demand", "Peak (MW)", "peak_mw"),
        "demand": partial(_demand, lines),
        "prices": partial(_prices, lines),
        "bills": partial(_bills, lines),
        "market-power": partial(_market_power, runs),
        "convergence": partial(_convergence, lines),
    }
    first = next(iter(runs))
    setting = f"{len(runs)} runs side by side. Comparable costs are set against {first}."
    page = Page("Comparison", setting, _table(runs), charts, _headlines(runs), remarks)
    if len(runs) == 2:
        page.findings = differences(*runs.items())
    return page


def _headlines(runs: Runs) -> list[tuple[str, str, str]]:
    base = next(iter(runs.values()))
    found = []
    first = base.summary
    for name, run in list(runs.items())[:MOST_LINES]:
        own = run.summary
        note = "total cost"
        if own is not first and are_comparable(base, run) and first["total_cost"]:
            note += f", {(own['total_cost'] - first['total_cost']) / abs(first['total_cost']):+.2%}"
        if own["market"] != "supply-function":
            note += f"; peak {amount(own['peak_mw'])} MW"
        found.append((shortened(name), f"{amount(own['total_cost'])} {own['currency']}", note))
    return found


def _table(runs: Runs) -> list[list[str]]:
    columns = []
    for run in runs.values():
        own = run.summary
        head = {"scenario": own["name"], "market": own["market"], "scheme": own["coordination"]}
        columns.append(head | {row[0]: row[1] for row in comparison(own)[1:]} | _market(run))
    # A row that only later runs have goes after the row that it follows there.
    labels: list[str] = []
    for column in columns:
        place = 0
        for label in column:
            if label not in labels:
                labels.insert(place, label)
            place = labels.index(label) + 1
    rows = [[label, *(x.get(label, "–") for x in columns)] for label in labels]
    return [["", *runs], *differing_keys(runs), *rows]


def _market(run: Run) -> dict[str, str]:
    """What a run did to prices and to the grid, by the label of each row."""
    prices = run.at_buses("price").to_numpy()
    grid = run.summary.get("grid", {})
    rows = {
        run.money("lowest price", "MWh"): amount(np.nanmin(prices)),
        run.money("highest price", "MWh"): amount(np.nanmax(prices)),
    }
    rows |= {row[0]: row[1] for row in reserve_price_rows(run)}
    labels = {
        "broken_limits": "broken limits",
        "max_percent_of_limit": "fullest branch (% of its limit)",
        "min_vm_pu": "lowest voltage (pu)",
        "max_vm_pu": "highest voltage (pu)",
    }
    return rows | {label: amount(grid[key]) for key, label in labels.items() if key in grid}


def _bars(runs: Runs, title: str, x_title: str, key: str) -> Chart | None:
    if key == "peak_mw" and all(x.summary["market"] == "supply-function" for x in runs.values()):
        return None
    values = [run.summary[key] for run in runs.values()]
    chart = Chart(title, f"Each run's {title.lower()}.", x_title)
    chart.panel(**rows_of(list(runs)))
    bars = {"text": list(map(amount, values)), "marker": {"color": BLUE}, "hoverinfo": "x"}
    chart.add("", type="bar", orientation="h", x=values, y=np.arange(len(runs)), **bars)
    return chart


def _demand(runs: Runs) -> Chart | None:
    def demand(run: Run) -> pd.Series:
        return run.total("inflexible_mw") + run.total("flexible_mw")

    return _over_time(runs, "Demand", "Inflexible and flexible together.", "Demand (MW)", demand)


def _prices(runs: Runs) -> Chart | None:
    caption = "The price of energy, as a mean over the buses."
    title = _money(runs, "Price", "MWh")
    return _over_time(runs, "Prices", caption, title, lambda x: x.at_buses("price").mean(axis=1))


def _over_time(
    runs: Runs, title: str, caption: str, y_title: str, values: Callable[[Run], pd.Series]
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
    payers = [bill_payers(run.summary) for run in runs.values()]
    bills = [{name: mean_payment(x) for name, x in each.items()} for each in payers]
    if not (fleets := list(dict.fromkeys(name for each in bills for name in each))):
        return None
    caption = (
        "What each fleet or group of sites pays on average, without wear and discomfort. "
        "Below zero they earn."
    )
    fleets, remark = first_fleets(fleets, most=MOST_LINES)
    chart = Chart("Bills", caption + remark, _money(runs, "Mean payment"))
    chart.panel(**rows_of(fleets))
    for position, (name, own) in enumerate(zip(runs, bills, strict=True)):
        x = np.array(list(map(own.get, fleets)), float)
        y = np.arange(len(fleets)) + 0.4 * ((position + 0.5) / len(runs) - 0.5)
        chart.points(name, x, y, colour(position), symbol=symbol(position), size=10)
    return chart


def _market_power(runs: Runs) -> Chart | None:
    found = {name: x.summary["market_power"] for name, x in runs.items() if x.has("market_power")}
    if not found:
        return None
    caption = "The largest ratio of the strategic equilibrium to the competitive one."
    chart = Chart("Market power", caption, "Strategic over competitive")
    chart.panel(**rows_of(list(found)))
    for position, what in enumerate(("price", "cost")):
        x = np.array([each[f"max_{what}_ratio"] for each in found.values()], float)
        chart.points(what, x, range(len(x)), colour(position), symbol=symbol(position), size=10)
    return chart


def _convergence(runs: Runs) -> Chart | None:
    chart = Chart("Convergence", "The gap after each round.", "Round")
    is_empty = True
    chart.panel("Gap", **LOG_AXIS)
    for position, (name, run) in enumerate(runs.items()):
        # Receding runs and slot-by-slot markets clear many times, so they have no single line.
        if run.has("rounds") and not run.has("rounds", "price") and "clearings" not in run.summary:
            gaps = run.read("rounds", "gap").gap.clip(lower=LEAST_GAP)
            chart.line(name, np.arange(len(gaps)) + 1, gaps, dots=True, **pen(position))
            is_empty &= len(gaps) < 2
    return None if is_empty else chart


def _one_currency(runs: Runs) -> bool:
    return len({run.summary["currency"] for run in runs.values()}) == 1


def _money(runs: Runs, title: str, per: str = "") -> str:
    if _one_currency(runs):
        return next(iter(runs.values())).money(title, per)
    return f"{title} (own currency{f'/{per}' * bool(per)})"
