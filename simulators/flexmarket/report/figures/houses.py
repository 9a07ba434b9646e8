"""Real-time pricing: load against supply, and what that does indoors."""

from __future__ import annotations

from flexmarket.report.run import FinishedRun
from flexmarket.report.style import BLACK, BLUE, ORANGE, RED, colour
from flexmarket.report.thinning import first_names
from flexmarket.report.time_chart import TimeChart

# How each temperature of a fleet is combined over its buses.
_OVER_BUSES = {
    "outdoor_c": "first",
    "mean_indoor_c": "mean",
    "min_indoor_c": "min",
    "max_indoor_c": "max",
}


def supply_limit(run: FinishedRun) -> TimeChart:
    """What the houses want and draw, against the supply."""
    caption = (
        "Where the houses would want more than the supply at the base price, the price rises "
        "until their load meets it."
    )
    chart = TimeChart("Load and supply", caption, run.timeline)
    chart.panel("Power (MW)", rangemode="tozero")
    chart.steps("wanted at the base price", run.series("wanted_mw"), ORANGE)
    chart.steps("drawn", run.total("flexible_mw"), BLUE, width=3)
    chart.steps("supply", run.series("supply_mw"), RED, dash="dash", width=1.5)
    return chart


def temperatures(run: FinishedRun) -> TimeChart | None:
    """The indoor temperatures of each fleet that reports them."""
    rows = run.read("fleets", "slot", "fleet", *_OVER_BUSES).dropna()
    housed = set(rows.fleet.unique())
    names = [name for name in run.summary["fleets"] if name in housed]
    if not names:
        return None
    caption = "Indoor temperatures at the end of each slot: the mean, and the range of all houses."
    names, remark = first_names(names, most=4)
    if run.at_buses("price").shape[1] > 1:
        caption += " The mean is that of the buses' means."
    chart = TimeChart("Temperatures", caption + remark, run.timeline)
    for position, name in enumerate(names):
        by_slot = rows[rows.fleet == name].groupby("slot").agg(_OVER_BUSES)
        own = by_slot.reindex(range(run.timeline.slots))
        chart.panel("Temperature (°C)", name if len(names) > 1 else "", height=220)
        chart.band(f"{name}, range", own.min_indoor_c, own.max_indoor_c, colour(position))
        chart.steps(f"{name}, mean", own.mean_indoor_c, colour(position))
        chart.steps("outdoors", own.outdoor_c, BLACK, dash="dot", width=1.5)
    return chart
