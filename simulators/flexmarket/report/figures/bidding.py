"""Supply-function bidding: who sheds, what they bid, and what market power does."""

from __future__ import annotations

import numpy as np
import pandas as pd

from flexmarket.report.chart import Chart, named_ticks
from flexmarket.report.figures.demand import fleet_parts
from flexmarket.report.figures.sampling import evenly
from flexmarket.report.run import FinishedRun
from flexmarket.report.style import BLACK, BLUE, GREY, ORANGE, PALETTE, amount, colour
from flexmarket.report.time_chart import TimeChart

MOST_CUSTOMERS = 300
_BEHAVIOUR_COLOURS = {"competitive": BLUE, "strategic": ORANGE}


def deficit(run: FinishedRun) -> TimeChart | None:
    """The load that each fleet sheds, and the price."""
    if run.timeline.slots == 1:
        return None
    caption = "Who covers the deficit, and at what price. Below zero, load is added to a surplus."
    chart = TimeChart("Shed load", caption, run.timeline)
    chart.panel("Shed (MW)", height=220)
    chart.stack(fleet_parts(run, -run.wide("fleets", "power_mw", "fleet")))
    chart.steps("deficit", run.series("deficit_mw"), BLACK, width=1.5)
    chart.panel(run.money("Price", "MWh"), height=160)
    chart.steps("price", run.mean_price(), GREY)
    return chart


def bids(run: FinishedRun) -> Chart | None:
    """The customers' last bids, from the highest down."""
    customers, note = _customers(run, "last_bid")
    if not customers:
        return None
    caption = "Each customer's last bid b: it sheds b times the price. Low costs make high bids."
    chart = Chart("Bids", caption + note, "Customers, by their bid", showticklabels=False, ticks="")
    chart.panel("Bid (MW per unit of price)", rangemode="tozero")
    all_bids = pd.concat(customers).last_bid
    ranks = all_bids.rank(method="first", ascending=False)
    for position, (name, own) in enumerate(customers.items()):
        chart.add(
            name,
            type="bar",
            x=ranks.loc[name].to_numpy(),
            width=0.85,
            hoverinfo="y+name",
            y=own.last_bid.to_numpy(),
            marker={"color": colour(position)},
        )
    chart.layout["barmode"] = "overlay"
    return chart


def market_power(run: FinishedRun) -> Chart:
    """Price and cost at the competitive and the strategic equilibrium."""
    table = run.read("market_power").set_index("slot")
    caption = "The equilibrium if customers take the price as given, and if they bid strategically."
    figures = (("price", run.money("Price", "MWh")), ("cost", run.money("Customers' cost")))
    if run.timeline.slots > 1:
        table = table.reindex(range(run.timeline.slots))
        over_time = TimeChart("Market power", caption, run.timeline)
        for figure, title in figures:
            over_time.panel(title, height=170)
            for name, color in _BEHAVIOUR_COLOURS.items():
                over_time.steps(name, table[f"{name}_{figure}"], color)
        return over_time
    chart = Chart("Market power", caption, **named_ticks(list(_BEHAVIOUR_COLOURS)))
    for figure, title in figures:
        chart.panel(title, height=150)
        values = np.array([table[f"{name}_{figure}"].iloc[0] for name in _BEHAVIOUR_COLOURS], float)
        chart.add(
            "",
            type="bar",
            x=[0, 1],
            y=values,
            text=["" if np.isnan(value) else amount(value) for value in values],
            hoverinfo="y",
            marker={"color": list(_BEHAVIOUR_COLOURS.values())},
            width=0.5,
        )
    return chart


def revenues(run: FinishedRun) -> Chart | None:
    """Each customer's net revenue at the two equilibria."""
    customers, note = _customers(run, "competitive_net_revenue", "strategic_net_revenue")
    if not customers:
        return None
    caption = "Each customer's revenue less its cost. Above the line, it gains by market power."
    chart = Chart("Who gains", caption + note, run.money("Net revenue, competitive"))
    chart.panel(run.money("Net revenue, strategic"), height=280)
    most = max(own.competitive_net_revenue.max() for own in customers.values())
    chart.line("no gain", [0, most], [0, most], GREY, dash="dot", width=1)
    for position, (name, own) in enumerate(customers.items()):
        chart.points(
            name,
            own.competitive_net_revenue,
            own.strategic_net_revenue,
            colour(position),
            opacity=0.8,
        )
    return chart


def _customers(run: FinishedRun, *columns: str) -> tuple[dict[str, pd.DataFrame], str]:
    """A sample of the devices that have these columns, by fleet, and a note on its size."""
    bidders = evenly(run, list(run.summary["fleets"]), columns, MOST_CUSTOMERS)
    count = sum(run.summary["fleets"][name]["devices"] for name in bidders)
    found = dict(list(bidders.items())[: len(PALETTE)])
    shown = sum(map(len, found.values()))
    note = f" A sample of {shown:,} of the {count:,} is drawn." if shown < count else ""
    return found, note
