"""Single devices: how their bills spread, and what a few of them do."""

from __future__ import annotations

import numpy as np
import pandas as pd

from flexmarket.report.chart import Chart
from flexmarket.report.figures.demand import compared_pen
from flexmarket.report.figures.sampling import evenly
from flexmarket.report.run import FinishedRun
from flexmarket.report.style import BLACK, BLUE, MOST_LINES, ORANGE, colour, faint, symbol
from flexmarket.report.thinning import Layer
from flexmarket.report.time_chart import TimeChart
from flexmarket.results.wording import billed_fleets, countable_fleets, mean_payment

MOST_BILLS = 100_000
MOST_DEVICES = 6
MOST_STAYS = 40


def bills(run: FinishedRun) -> Chart | None:
    """A box plot of each fleet's payments."""
    fleets = billed_fleets(run.summary)
    shown = set(sorted(fleets, key=lambda name: -fleets[name]["devices"])[:MOST_LINES])
    names = [name for name in fleets if name in shown]
    # Folders of older releases have no column `payment`.
    has_payments = run.has("devices", "payment")
    columns = ["payment"] if has_payments else ["bill", "discomfort_cost"]
    found = evenly(run, names, columns, MOST_BILLS) if names else {}
    if not found:
        return None
    caption = (
        "What each device pays over the run; below zero it earns. A box holds the middle half of "
        "a fleet and its median, and the whiskers reach the extremes."
    )
    if len(fleets) > MOST_LINES:
        caption += f" These are the {MOST_LINES} largest of {len(fleets):,} fleets."
    if any(fleets[name]["devices"] > MOST_BILLS for name in found):
        caption += f" The boxes of large fleets come from a sample of {MOST_BILLS:,}."
    chart = Chart("Bills", caption, run.money("Payment"))
    chart.rows_panel(list(found))
    rows = np.arange(len(found))
    if has_payments:
        payments = [devices.payment for devices in found.values()]
    else:
        payments = [devices.bill - devices.discomfort_cost for devices in found.values()]
    _add_boxes(chart, payments)
    means = np.array([mean_payment(fleets[name]) for name in found], float)
    chart.points(f"mean, {run.summary['coordination']}", means, rows, BLACK)
    if any(fleets[name]["mean_discomfort_cost"] for name in found):
        means = np.array([fleets[name]["mean_bill"] for name in found], float)
        chart.points("mean with wear and discomfort", means, rows, BLACK, symbol="circle-open")
    for position, (scheme, other) in enumerate(run.summary["compared"].items()):
        if other["feasible"]:
            means = np.array([mean_payment(other["fleets"][name]) for name in found], float)
            color = compared_pen(position)["color"]
            mark = symbol(position + 1)
            chart.points(f"mean, {scheme}", means, rows, color, symbol=mark)
    return chart


def _add_boxes(chart: Chart, samples: list[pd.Series]) -> None:
    """A box in each row, with whiskers that reach the extremes."""
    quantiles = np.array([np.quantile(each, [0, 0.25, 0.5, 0.75, 1]) for each in samples])
    least, lower_quartile, median, upper_quartile, greatest = quantiles.T
    chart.add(
        "",
        type="box",
        orientation="h",
        y=np.arange(len(samples)),
        width=0.55,
        hoverinfo="x",
        lowerfence=least,
        q1=lower_quartile,
        median=median,
        q3=upper_quartile,
        upperfence=greatest,
        line={"color": BLUE},
        fillcolor=faint(BLUE),
    )


def schedules(run: FinishedRun) -> TimeChart | None:
    """The power of a few devices, under their prices."""
    if run.timeline.slots == 1:
        return None
    rows = run.read("sample_schedules", "fleet", "device", "slot", "power_kw")
    rows = rows[rows.fleet.isin(list(countable_fleets(run.summary)))]
    wanted = _few_devices(rows, list(run.summary["fleets"]))
    if not wanted:
        return None
    devices = run.devices(wanted, "bus")
    stays = {(fleet, device): _stays(run, fleet, device) for fleet, device in wanted}
    caption = "What a few devices draw, under the market's prices."
    if (rows.power_kw < 0).any():
        caption += " Below zero they give power, or shed load."
    if any(stays.values()):
        caption += " Shades are a device's planned stays."
    chart = TimeChart("A few devices", caption, run.timeline)
    chart.panel(run.money("", "MWh").strip(" ()"), "price", height=110)
    prices = run.at_buses("price")
    for position, bus in enumerate(devices.bus.unique()):
        name = f"price, {run.bus_name(bus)}" if prices.shape[1] > 1 else "price"
        chart.steps(name, prices[bus], colour(position + 2), width=1.5)
    for fleet, device in wanted:
        own = rows[(rows.fleet == fleet) & (rows.device == device)]
        power = np.zeros(len(prices))
        power[own.slot] = own.power_kw
        bus = int(devices.bus[fleet, device])
        where = f", {run.bus_name(bus)}" if prices.shape[1] > 1 else ""
        chart.panel("kW", f"{fleet} no. {device}{where}", height=70, nticks=4)
        chart.stack([Layer("power", power, BLUE)])
        for arrival, departure in stays[fleet, device]:
            chart.shade("plugged in", arrival, departure, ORANGE)
    return chart


def _few_devices(rows: pd.DataFrame, fleets: list[str]) -> list[tuple[str, int]]:
    """The first device of every fleet, then the second of every fleet, until there are enough.

    They are returned by fleet and number.
    """
    place = {name: position for position, name in enumerate(fleets)}
    devices = rows[["fleet", "device"]].drop_duplicates()
    devices = devices.iloc[np.lexsort((devices.device, devices.fleet.astype(str).map(place)))]
    place_in_fleet = devices.groupby("fleet", observed=True).cumcount().to_numpy()
    chosen = np.argsort(place_in_fleet, kind="stable")[:MOST_DEVICES]
    return list(devices.iloc[np.sort(chosen)].itertuples(index=False, name=None))


def _stays(run: FinishedRun, fleet: str, device: int) -> list[tuple[str, str]]:
    """A device's arrivals and departures, unless they are too many to be told apart."""
    if not run.has("sample_stays"):
        return []
    stays = run.read("sample_stays")
    own = stays[(stays.fleet == fleet) & (stays.device == device)]
    if len(own) > MOST_STAYS:
        return []
    arrivals = own.arrival.dt.strftime("%Y-%m-%d %H:%M:%S")
    departures = own.departure.dt.strftime("%Y-%m-%d %H:%M:%S")
    return list(zip(arrivals, departures, strict=True))
