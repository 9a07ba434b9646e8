"""When each key of a scenario counts. A test fails until a new key has its entry here."""

from __future__ import annotations

from collections.abc import Sequence

from pydantic import BaseModel

from flexmarket.scenario import schema
from flexmarket.scenario.ignored_keys import conditions as when
from flexmarket.scenario.ignored_keys.conditions import Condition
from flexmarket.scenario.ignored_keys.written import WHOLE_TABLE
from flexmarket.scenario.schema import devices

Conditions = dict[str, Sequence[Condition]]
"""A key counts if all of its conditions hold. "a.b" is a key within `a`, and "a.*" any such."""


def _always(*names: str) -> Conditions:
    """Keys that reach the results wherever they are allowed, if only as a label or one figure."""
    return dict.fromkeys(names, ())


def _or_refused(*names: str) -> Conditions:
    """Keys that are an error wherever they would not count."""
    return dict.fromkeys(names, ())


def _for_reading(*names: str) -> Conditions:
    """Keys that say how to read some data. It is no slip if that data would be read so anyway."""
    return dict.fromkeys(names, ())


_TIMES_IN_A_FILE = _for_reading("zone", "stamps", "time", "day_first")
_ADJUSTING = _always("scale", "offset") | _for_reading("interpolate")
_STAYS = _always("arrival", "departure", "stay_h")

CATALOGUE: dict[type[BaseModel], Conditions] = {
    schema.TopLevel: {
        **_always("format", "name", "currency"),
        # These are tables, whose own keys have entries.
        **_always("time", "market", "grid", "feeder", "demand", "weather"),
        **_always("site", "fleet", "receding", "event", "mosaik"),
        "seed": [when.has_chance],
    },
    schema.Time: _always("start", "zone", "slot_minutes", "slots"),
    schema.Mosaik: _always("fleets"),
    schema.Weather: {"outdoor_c": [when.needs_weather]},
    schema.Market: {
        # Even without rounds, the gap decides whether the report calls a result an equilibrium.
        **_always("kind", "coordination", "compare", "gap"),
        "max_rounds": [when.has_rounds],
    },
    schema.NodalMarket: {
        **_always("reserve_mw", "reserve_share", "shortage_price", "commitment"),
        "reserve_offer": [when.needs_reserve],
        "group_size": [when.has_swaps],
        "commitment_gap": [when.searches_commitment],
        "commitment_seconds": [when.searches_commitment],
        "co2_price": [when.has_emissions],
    },
    schema.ReserveOffer: _always("bus", "linear", "quadratic"),
    schema.CommitmentFile: _always("file") | _TIMES_IN_A_FILE,
    schema.OnePriceMarket: _or_refused("signals"),
    schema.PriceCurveMarket: {
        **_always("curve"),
        **_or_refused("signal"),
        "signal.scale": [when.may_reorder],
        "signal.offset": [when.may_reorder],
    },
    schema.TariffMarket: _always("price"),
    schema.SupplyFunctionMarket: _always("deficit_mw", "behaviour", "step", "start_price"),
    schema.RealTimePricingMarket: {
        **_always("supply_mw", "base_price"),
        "slope": [when.has_rounds],
        "step": [when.has_rounds],
    },
    schema.Network: {
        **_always("case"),
        **_or_refused("min_vm_pu", "max_vm_pu"),
        "max_loading_percent": [when.has_ratings],
    },
    schema.Grid: {
        **_always("power_flow"),
        **_or_refused("generator", "generator_file", "security"),
        "import_price": [when.prices_a_slack],
    },
    schema.Feeder: _always("name", "bus"),
    schema.Generator: {
        **_always("generator", "bus", "available_mw", "price", "name", "fuel", "co2_t_per_mwh"),
        "element": [when.is_picked_by_number],
        "ramp_mw_per_h": [when.has_several_slots],
        "min_up_h": [when.switches_generators, when.is_committable],
        "min_down_h": [when.switches_generators, when.is_committable],
        "start_cost": [when.switches_generators, when.is_committable],
    },
    schema.Demand: {
        **_always("peak_mw", "renewable_mw", "by_bus"),
        **_for_reading("profiles"),
        "total_mw": [when.sets_size_of_demand],
        "total_mw.scale": [when.sets_size_of_demand],
    },
    schema.Receding: {
        **_always("window_slots", "every_slots"),
        **_or_refused("demand_forecast_mw", "renewable_forecast_mw"),
        "foresight": [when.has_unknowns],
        "demand_error": [when.has_demand],
        "renewable_error": [when.has_renewables],
        "outdoor_forecast_c": [when.needs_weather],
        "outdoor_error_c": [when.needs_weather],
        "bidding": [when.has_bidders],
    },
    schema.receding.Event: _always("kind", "time", "rate_per_day"),
    schema.LastingEvent: _always("duration_h"),
    schema.GeneratorTrip: _always("generator", "element"),
    schema.LineOutage: _always("branch", "element"),
    schema.RenewableShortfall: _or_refused("share"),
    schema.MessageDelay: {WHOLE_TABLE: [when.covers_a_clearing], **_always("fleet", "delay_slots")},
    schema.EarlyDeparture: _always("fleet", "share"),
    schema.PlugIn: _always("energy_kwh", "stay_h"),
    schema.Site: {
        **_always("name", "count", "load_kw", "tariff"),
        **_or_refused("feeder"),
        "bus": [when.has_buses],
        # A site's own load is refused if it breaks a limit, so only devices can meet one.
        "import_limit_kw": [when.devices_draw],
        "export_limit_kw": [when.devices_feed_in],
    },
    schema.Tariff: {
        "price": [when.meets_the_price],
        "fee": [when.imports],
        "export_price": [when.exports],
        "peak_charge": [when.imports],
        "peak_period": [when.imports, when.charges_peaks],
    },
    devices.PlacedFleet: {
        WHOLE_TABLE: [when.may_shed],
        **_always("name", "kind", "count", "file", "devices", "addresses"),
        **_always("responsive_share", "tariff", "site"),
        **_or_refused("columns", "cost", "feeder", "per_site"),
        "columns.*": [when.is_not_overruled],
        "bus": [when.has_buses],
        "placement": [when.is_spread],
        "zone": [when.has_times],
        "day_first": [when.reads_times],
        "swapped_dates": [when.reads_times],
        "decimal": [when.has_file],
        **_or_refused("where", "year"),
        "broken_share": [when.has_file],
        "power_factor": [when.has_ac_flow],
    },
    devices.EV: {
        **_STAYS,
        **_always("energy_kwh", "power_kw", "discomfort", "discharge_kw", "min_power_kw"),
        # Without discharge, these still give the stored energy that is reported.
        **_always("capacity_kwh", "initial_kwh", "charge_efficiency"),
        "min_kwh": [when.discharges],
        "discharge_efficiency": [when.discharges],
        "wear_cost": [when.discharges],
    },
    # Under a baseline, a battery's values still give its regret.
    devices.Battery: {
        **_always("capacity_kwh", "initial_kwh", "min_kwh", "power_kw", "discharge_kw"),
        **_always("charge_efficiency", "discharge_efficiency", "self_discharge_per_h", "wear_cost"),
    },
    devices.HeatPump: {
        **_always("power_kw", "heat_loss_kw_per_c", "heat_capacity_kwh_per_c", "gains_kw"),
        **_always("setpoint_c", "band_c", "initial_c", "comfort_cost", "mode", "cop"),
        "flow_c": [when.follows_cop_curve],
    },
    devices.WaterHeater: {
        **_always("power_kw", "capacity_kwh", "initial_kwh", "draw_kwh_per_day"),
        **_always("self_discharge_per_h", "cop"),
        "profile": [when.shapes_the_draw],
        "profile.scale": [when.shapes_the_draw],
    },
    devices.PV: _always("power_kw", "profile"),
    devices.Appliance: _STAYS | _always("run_h", "power_kw"),
    devices.Hvac: {
        **_always("power_kw", "setpoint_c", "initial_c", "leak_per_h", "gain_c_per_kwh"),
        **_or_refused("comfort_cost", "stages"),
    },
    devices.Curtailable: _always("limit_mw", "linear", "quadratic"),
    devices.Density: _always("energy_mwh", "task_h", "start_h"),
    schema.SeriesFile: {
        **_always("file", "column", "where"),
        **_ADJUSTING,
        **_TIMES_IN_A_FILE,
        **_for_reading("unit", "fill", "decimal", "hours_across", "swapped_dates"),
        **_for_reading("year", "running_total"),
    },
    schema.ByBus: _always("bus_column"),
    schema.SeriesValues: _ADJUSTING | _always("values") | _for_reading("every_minutes", "repeat"),
    schema.SeriesTimes: {
        **_always("times", "values"),
        **_ADJUSTING,
        **_for_reading("ends", "stamps", "zone", "unit", "fill", "year", "running_total"),
    },
}
"""By the class of a table. Its subclasses have the same entries."""


def conditions_of(model: type[BaseModel]) -> Conditions:
    """The conditions of all keys of a table."""
    found: Conditions = {}
    for base in reversed(model.__mro__):
        found |= CATALOGUE.get(base, {})
    return found
