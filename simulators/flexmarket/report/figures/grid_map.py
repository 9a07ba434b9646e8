"""The grid, with each bus's mean price and the branches that fill up."""

from __future__ import annotations

import numpy as np
import pandas as pd

from flexmarket.arrays import Ints
from flexmarket.report.chart import Chart, Plain
from flexmarket.report.figures.flows import by_branch, percent_of_limit
from flexmarket.report.layout import graph_of, positions, segments
from flexmarket.report.run import FinishedRun
from flexmarket.report.style import BLACK, RED, amount, label

MOST_NAMED = 40
MOST_BUSES = 12_000
FULL_PERCENT = 99.5


def draw(run: FinishedRun) -> Chart | None:
    """The buses in the colours of their mean prices, joined by the branches."""
    prices = run.at_buses("price").mean()
    if not 2 <= len(prices) <= MOST_BUSES:
        return None
    used = percent_of_limit(run)
    one, other = links(run, prices.index)
    x, y = positions(graph_of(len(prices), one, other)).T.round(2)
    caption = (
        "Each bus in the colour of its mean price, and the branches that reach their limit in "
        "some slot. The drawing shows what is connected, not where it lies."
    )
    chart = Chart("Map of prices", caption, visible=False)
    chart.panel("", height=320 if len(prices) <= 10 else 460, visible=False)
    # The ties follow the branches, and have no limit.
    is_full = np.zeros(len(one), bool)
    is_full[: used.shape[1]] = used.max().to_numpy() >= FULL_PERCENT
    plain = {"color": "#999", "width": 1.5 if len(prices) < 300 else 0.7}
    for name, which, line in (
        ("branch or switch" if run.has("ties") else "branch", ~is_full, plain),
        ("reaches its limit", is_full, {"color": RED, "width": 4}),
    ):
        if which.any():
            chart.add(
                name,
                mode="lines",
                line=line,
                hoverinfo="skip",
                x=segments(x, one[which], other[which]),
                y=segments(y, one[which], other[which]),
            )
    is_named = len(prices) <= MOST_NAMED and prices.index.max() < 100
    marker = _marker(run, prices)
    font = {"color": _inks(marker), "size": 13 if len(prices) <= 10 else 9}
    chart.add(
        "",
        x=x,
        y=y,
        mode="markers+text" if is_named else "markers",
        text=[str(bus) for bus in prices.index] if is_named else None,
        textfont=font if is_named else None,
        cliponaxis=False,
        hovertext=[label(f"{run.bus_name(bus)}: {amount(p)}") for bus, p in prices.items()],
        hoverinfo="text",
        marker=marker,
    )
    chart.layout["margin"] = {"l": 16, "r": 16, "t": 44, "b": 56}
    return chart


def links(run: FinishedRun, buses: pd.Index) -> tuple[Ints, Ints]:
    """The positions among the buses of the two ends of each branch, and then of each tie."""
    branches = by_branch(run, "flow_mw").columns
    pairs = [(from_bus, to_bus) for _, _, from_bus, to_bus in branches]
    if run.has("ties"):
        pairs += run.read("ties", "from_bus", "to_bus").to_numpy().tolist()
    from_buses, to_buses = np.array(pairs).T
    return buses.get_indexer(from_buses), buses.get_indexer(to_buses)


def _inks(marker: Plain) -> list[str]:
    """The colour of each bus's number. It is white on the dark half of the scale."""
    middle = (marker["cmin"] + marker["cmax"]) / 2
    return [BLACK if price > middle else "white" for price in marker["color"]]


def _marker(run: FinishedRun, prices: pd.Series) -> Plain:
    # Rounding errors are not to fill the whole scale.
    middle = (prices.max() + prices.min()) / 2
    reach = max(prices.max() - middle, 0.005 * abs(middle), 1e-6)
    title = {"text": label(run.money("Mean price", "MWh")), "side": "bottom"}
    bar = {"orientation": "h", "y": 0, "yanchor": "top", "thickness": 12, "len": 0.8}
    return {
        "color": prices.to_numpy(),
        "colorscale": "Viridis",
        "cmin": middle - reach,
        "cmax": middle + reach,
        "size": float(np.clip(90 / np.sqrt(len(prices)), 5, 26)),
        "line": {"color": BLACK, "width": 0.5 if len(prices) < 300 else 0},
        "colorbar": bar | {"title": title, "outlinewidth": 0},
    }
