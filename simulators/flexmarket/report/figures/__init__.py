"""Every figure of a run, in the report's order. Each is None where it has nothing to show."""

from __future__ import annotations

from collections.abc import Callable

from flexmarket.report.chart import Chart
from flexmarket.report.figures import (
    bidding,
    convergence,
    demand,
    devices,
    flows,
    grid_map,
    houses,
    prices,
    receding,
    supply,
    valleys,
    voltages,
)
from flexmarket.report.run import Run

FIGURES: dict[str, Callable[[Run], Chart | None]] = {
    "demand": demand.total,
    "demand-by-bus": demand.by_bus,
    "supply-limit": houses.supply_limit,
    "deficit": bidding.deficit,
    "prices": prices.over_time,
    "price-parts": prices.parts,
    "map": grid_map.draw,
    "flows": flows.draw,
    "voltages": voltages.over_time,
    "voltage-profile": voltages.profile,
    "dispatch": supply.dispatch,
    "reserve": supply.reserve,
    "plan": receding.plan,
    "events": receding.events,
    "valley-capacity": valleys.capacity,
    "demand-by-q": valleys.sorted_demand,
    "valley": valleys.edges,
    "density": valleys.density,
    "bids": bidding.bids,
    "market-power": bidding.market_power,
    "revenues": bidding.revenues,
    "temperatures": houses.temperatures,
    "bills": devices.bills,
    "schedules": devices.schedules,
    "convergence": convergence.draw,
    "demand-by-round": convergence.demand,
}
