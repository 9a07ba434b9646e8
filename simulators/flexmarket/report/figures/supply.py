"""Who supplies energy, and who holds reserve."""

from __future__ import annotations

import pandas as pd

from flexmarket.report.figures.demand import compared_pen, fleet_parts
from flexmarket.report.figures.prices import NOT_UNIQUE
from flexmarket.report.run import FinishedRun
from flexmarket.report.style import BLACK, BLUE, PALE, RED, YELLOW
from flexmarket.report.thinning import Layer, largest, with_rest
from flexmarket.report.time_chart import TimeChart


def dispatch(run: FinishedRun) -> TimeChart | None:
    """Each generator's output and reserve."""
    if run.summary["market"] != "nodal":
        return None
    power_mw = _by_generator(run, "power_mw")
    reserve_mw = _by_generator(run, "reserve_mw")
    holds_reserve = reserve_mw.any(axis=None)
    shown = largest(power_mw.abs() + reserve_mw)
    caption = "The output of each generator, or what a feeder imports at its slack."
    if holds_reserve:
        caption += " Below is the reserve that each holds."
    chart = TimeChart("Dispatch", caption, run.timeline)
    chart.panel("Power (MW)")
    renewable = Layer("renewable", run.total("renewable_mw").to_numpy(), YELLOW)
    unserved = Layer("unserved or surplus", run.total("unserved_mw").to_numpy(), RED)
    chart.stack([*with_rest(power_mw, shown, "other generators"), renewable, unserved])
    if holds_reserve:
        chart.panel("Reserve (MW)", height=180)
        chart.stack(with_rest(reserve_mw, shown, "other generators"))
    return chart


def reserve(run: FinishedRun) -> TimeChart | None:
    """Who holds the required reserve, and its price."""
    required = run.series("reserve_required_mw")
    if not required.any():
        return None
    caption = (
        "Who holds the required reserve, and its price. What devices hold, generators need not."
    )
    chart = TimeChart("Reserve", caption, run.timeline)
    chart.panel("Reserve (MW)")
    generators = Layer("generators", run.series("generator_reserve_mw"), PALE)
    fleets = fleet_parts(run, run.wide("fleets", "reserve_mw", "fleet"))
    missing = Layer("missing", run.series("reserve_short_mw"), RED)
    chart.stack([generators, *fleets, missing])
    chart.steps("required", required, BLACK, width=1.5)
    chart.panel(run.money("Price", "MW/h"), height=180)
    for position, (name, other) in enumerate(run.compared("reserve_price").items()):
        chart.steps(f"price, {name}", other.mean(axis=1), width=1.5, **compared_pen(position))
    chart.steps(f"price, {run.summary['coordination']}", run.series("reserve_price"), BLUE)
    if run.has("system", "reserve_price_unique"):
        chart.mark(NOT_UNIQUE, run.series("reserve_price"), run.series("reserve_price_unique") == 0)
    return chart


def _by_generator(run: FinishedRun, column: str) -> pd.DataFrame:
    table = run.wide("generators", column, "element", "generator", "bus").fillna(0)
    kinds = {"gen": "generator", "sgen": "static generator", "ext_grid": "slack"}
    names = [f"{kinds.get(kind, kind)} {n}, {run.bus_name(bus)}" for kind, n, bus in table.columns]
    if run.has("generators", "name"):
        # The rows of the first slot have each generator once.
        given = run.read("generators", "name")["name"][: len(names)]
        names = [f"{own} ({name})" if own else name for own, name in zip(given, names, strict=True)]
    return table.set_axis(names, axis=1)
