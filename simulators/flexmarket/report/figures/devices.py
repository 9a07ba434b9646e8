"""Single devices: how their bills spread, and what a few of them do."""

from __future__ import annotations

import numpy as np

from flexmarket.report.chart import Chart, rows_of
from flexmarket.report.figures.demand import compared_pen
from flexmarket.report.figures.sampling import evenly
from flexmarket.report.run import Run
from flexmarket.report.style import BLACK, BLUE, MOST_LINES, ORANGE, colour, faint, symbol
from flexmarket.report.time_chart import TimeChart
from flexmarket.results.wording import countable_fleets, mean_payment

MOST_BILLS = 100_000
MOST_DEVICES = 6
MOST_STAYS = 40


def bills(run: Run) -> Chart | None:
    """A box plot of each fleet's payments."""
    fleets = {name: x for name, x in countable_fleets(run.summary).items() if "site" not in x}
    shown = set(sorted(fleets, key=lambda name: -fleets[name]["devices"])[:MOST_LINES])
    names = [name for name in fleets if name in shown]
    # Folders of older releases have no column `payment`.
    has_payments = run.has("devices", "payment")
    columns = ["payment"] if has_payments else ["bill", "discomfort_cost"]
    if not names or not (found := evenly(run, names, columns, MOST_BILLS)):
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
    chart.panel(**rows_of(list(found)))
    payments = [x.payment if has_payments else x.bill - x.discomfort_cost for x in found.values()]
    marks = np.array([np.quantile(each, [0, 0.25, 0.5, 0.75, 1]) for each in payments])
    box = dict(zip(("lowerfence", "q1", "median", "q3", "upperfence"), marks.T, strict=True))
    rows = np.arange(len(found))
    look = {"line": {"color": BLUE}, "fillcolor": faint(BLUE)}
    chart.add("", type="box", orientation="h", y=rows, width=0.55, hoverinfo="x", **box, **look)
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


def schedules(run: Run) -> TimeChart | None:
    """The power of a few devices, under their prices."""
    if run.timeline.slots == 1:
        return None
    rows = run.read("sample_schedules", "fleet", "device", "slot", "power_kw")
    rows = rows[rows.fleet.isin(list(countable_fleets(run.summary)))]
    # The first of every fleet, then the second of every fleet, and so on.
    place = {name: position for position, name in enumerate(run.summary["fleets"])}
    keys = rows[["fleet", "device"]].drop_duplicates()
    keys = keys.iloc[np.lexsort((keys.device, keys.fleet.astype(str).map(place)))]
    turn = keys.groupby("fleet", observed=True).cumcount().to_numpy()
    chosen = keys.iloc[np.sort(np.argsort(turn, kind="stable")[:MOST_DEVICES])]
    if not (wanted := list(chosen.itertuples(index=False, name=None))):
        return None
    devices = run.devices(wanted, "bus")
    windows = {key: _windows(run, *key) for key in wanted}
    caption = "What a few devices draw, under the market's prices."
    if (rows.power_kw < 0).any():
        caption += " Below zero they give power, or shed load."
    if any(windows.values()):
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
        where = f", {run.bus_name(bus)}" * (prices.shape[1] > 1)
        chart.panel("kW", f"{fleet} no. {device}{where}", height=70, nticks=4)
        chart.stack([("power", power, BLUE)])
        for window in windows[fleet, device]:
            chart.shade("plugged in", *window, ORANGE)
    return chart


def _windows(run: Run, fleet: str, device: int) -> list[tuple[str, str]]:
    """None where they are too many to be told apart."""
    if not run.has("sample_stays"):
        return []
    stays = run.read("sample_stays")
    own = stays[(stays.fleet == fleet) & (stays.device == device)]
    times = (own[key].dt.strftime("%Y-%m-%d %H:%M:%S") for key in ("arrival", "departure"))
    return list(zip(*times, strict=True)) if len(own) <= MOST_STAYS else []
