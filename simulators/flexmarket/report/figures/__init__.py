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
    generation,
    grid_map,
    houses,
    overview,
    prices,
    receding,
    sites,
    states,
    supply,
    valleys,
    voltages,
)
from flexmarket.report.run import FinishedRun

Plot = Callable[[FinishedRun], Chart | None]


def _given(plot: Plot, table: str, *columns: str) -> Plot:
    """The figure, for just those runs that have rows in this table, with these columns."""
    return lambda run: plot(run) if run.has(table, *columns) else None


_BY_SECTION: dict[str, dict[str, Plot]] = {
    "The whole run at a glance": {
        "average-day": overview.mean_day,
        "day-by-day": overview.by_day,
        "duration": overview.duration,
    },
    "Demand": {
        "demand": demand.total,
        "demand-by-kind": demand.by_kind,
        "demand-by-bus": demand.by_bus,
        "supply-limit": _given(houses.supply_limit, "system", "supply_mw", "wanted_mw"),
        "deficit": _given(bidding.deficit, "system", "deficit_mw"),
    },
    "Prices": {
        "prices": prices.over_time,
        "price-parts": _given(prices.parts, "price_parts"),
    },
    "The grid": {
        "map": _given(grid_map.draw, "branches", "flow_mw"),
        "flows": _given(flows.draw, "branches", "flow_mw"),
        "voltages": _given(voltages.over_time, "buses", "vm_pu"),
        "voltage-profile": _given(voltages.profile, "buses", "vm_pu"),
    },
    "Generators": {
        "dispatch": _given(supply.dispatch, "generators", "element"),
        "fuels": _given(generation.by_fuel, "generators", "fuel"),
        "operation": _given(generation.operation, "generators", "fuel"),
        "reserve": _given(supply.reserve, "system", "reserve_required_mw"),
    },
    "Forecasts and events": {
        "plan": _given(receding.plan, "buses", "planned_price"),
        "events": _given(receding.events, "events"),
    },
    "One signal for all": {
        "valley-capacity": _given(valleys.capacity, "broadcast"),
        "demand-by-q": valleys.sorted_demand,
        "valley": _given(valleys.edges, "valley"),
        "density": _given(valleys.density, "devices", "task_h", "start_h", "energy_mwh"),
    },
    "Bidding": {
        "bids": _given(bidding.bids, "devices", "last_bid"),
        "market-power": _given(bidding.market_power, "market_power"),
        "revenues": _given(bidding.revenues, "devices", "strategic_net_revenue"),
    },
    "Sites": {
        "site-bills": _given(sites.bill_parts, "sites"),
        "site-gains": _given(sites.gains, "sites"),
        "site-peaks": _given(sites.peaks, "sites"),
    },
    "Devices": {
        "temperatures": _given(houses.temperatures, "fleets", "mean_indoor_c"),
        "state-of-charge": _given(states.state_of_charge, "fleets", "stored_mwh"),
        "curtailment": _given(states.curtailment, "fleets", "curtailed_mw"),
        "bills": _given(devices.bills, "devices", "bill"),
        "schedules": _given(devices.schedules, "sample_schedules"),
    },
    "Convergence": {
        "convergence": _given(convergence.draw, "rounds"),
        "demand-by-round": _given(convergence.demand, "round_demand"),
    },
}
FIGURES = {name: plot for plots in _BY_SECTION.values() for name, plot in plots.items()}
SECTIONS = {name: heading for heading, plots in _BY_SECTION.items() for name in plots}
"""The heading under which each figure stands."""
