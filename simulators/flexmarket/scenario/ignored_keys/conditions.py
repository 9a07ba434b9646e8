"""What has to hold for a key to count, each with the words for when it does not.

A remark must never be false. So a condition holds wherever the key might matter.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flexmarket.coordination.baselines import Flat, PriceGreedy
from flexmarket.devices import KINDS, DeviceKind
from flexmarket.devices.abilities import Sheddable
from flexmarket.devices.staying import StayingKind
from flexmarket.horizon import SHORTFALL
from flexmarket.scenario.build_fleets import FleetBuilder
from flexmarket.scenario.fleets.sources import Distribution, GivenValues
from flexmarket.scenario.fleets.specification import LIKE_THE_LOADS, FleetSpecification
from flexmarket.scenario.ignored_keys.written import WrittenKey
from flexmarket.scenario.metering.meters import has_own_terms
from flexmarket.scenario.system.generators import positions_of
from flexmarket.schemes.broadcast import Broadcast
from flexmarket.schemes.retail_pricing import FlatPrice
from flexmarket.schemes.single_valley import SingleValley

_WITHOUT_ROUNDS = (Flat, PriceGreedy, Broadcast, SingleValley, FlatPrice)
_ERRORS = ("demand_error", "renewable_error", "outdoor_error_c")
_FORECASTS = ("demand_forecast_mw", "renewable_forecast_mw", "outdoor_forecast_c")


@dataclass(frozen=True)
class Condition:
    """Unless it `holds`, a key does not count. `because` says why, and `fix` what to change."""

    holds: Callable[[WrittenKey], object]
    because: str
    fix: str
    effect: str
    """What the key still has on the run, in words that follow "has"."""


def condition(
    because: str, fix: str, effect: str = "no effect on this run"
) -> Callable[[Callable[[WrittenKey], object]], Condition]:
    """Make a condition of a function whose result is true if the key may count."""
    return lambda holds: Condition(holds, because, fix, effect)


# Chance


@condition("nothing in the scenario is drawn at random", "Give a device value as a distribution")
def has_chance(key: WrittenKey) -> bool:
    run = key.run
    if run.receding and any(getattr(run.receding, name) for name in _ERRORS):
        return True
    if any("rate_per_day" in each or "share" in each for each in run.top.event):
        return True
    if any(each.get("bus") == LIKE_THE_LOADS for each in run.top.site):
        return True
    fleets = (run.fleet(n, share=None).specification for n in range(len(run.top.fleet)))
    return any(_is_drawn(run, each) or each.is_nested for each in fleets)


@condition("nothing in the fleet is drawn or spread", 'Set bus = "loads", or name a site')
def is_spread(key: WrittenKey) -> bool:
    return "site" in key.table or _is_drawn(key.run, _fleet(key))


def _is_drawn(run: FleetBuilder, fleet: FleetSpecification) -> bool:
    keys = fleet.section
    if KINDS[keys.kind].is_continuum:
        return False
    has_distribution = any(isinstance(each, Distribution) for each in fleet.sources.values())
    # A receding run forecasts a log's stays from a sample of its earlier rows.
    samples_rows = keys.file is not None and (keys.count is not None or run.receding is not None)
    draws_places = keys.per_site is not None or (fleet.bus is None and keys.site is None)
    return has_distribution or samples_rows or draws_places or keys.responsive_share < 1


# The market


@condition("no scheme of this run goes through rounds", 'Run or compare the scheme "equilibrium"')
def has_rounds(key: WrittenKey) -> bool:
    return not all(issubclass(each, _WITHOUT_ROUNDS) for each in key.run.coordinations.values())


@condition('only the scheme "swaps" moves devices in groups', "Run or compare that scheme")
def has_swaps(key: WrittenKey) -> bool:
    return "swaps" in key.run.coordinations


@condition("the run does not search for the best commitment", 'Set market.commitment = "optimal"')
def searches_commitment(key: WrittenKey) -> bool:
    return key.table.get("commitment") == "optimal"


@condition("no generator has a co2_t_per_mwh", "Give the rates in [[grid.generator]]")
def has_emissions(key: WrittenKey) -> object:
    return key.run.grid is not None and key.run.grid.generators.co2_t_per_mwh.any()


@condition("no reserve is required", "Give market.reserve_mw or market.reserve_share")
def needs_reserve(key: WrittenKey) -> bool:
    return bool(key.table.get("reserve_mw") or key.table.get("reserve_share"))


@condition("only the order of the signal's values counts", "Change that order")
def may_reorder(key: WrittenKey) -> bool:
    return bool(key.table["signal"].get("scale", 1) <= 0)


# The grid and its demand


@condition(
    'all generators stay on under market.commitment = "all"', 'Set it to "optimal", or to a file'
)
def switches_generators(key: WrittenKey) -> bool:
    return getattr(key.run.market, "commitment", "all") != "all"


@condition(
    "the generator is never switched: it must run, has no finite range, or is on for free",
    "Give it a finite range and a cost of being on, and let it be controlled",
)
def is_committable(key: WrittenKey) -> object:
    assert key.run.grid is not None
    # A start cost of 0 may be the very reason why it is on for free.
    return key.value == 0 or key.run.grid.generators.is_committable[key.position]


@condition("the run has only one slot", "Raise time.slots")
def has_several_slots(key: WrittenKey) -> bool:
    return key.run.timeline.slots > 1


@condition("the generator is not picked by its number", "Give that number as `generator`")
def is_picked_by_number(key: WrittenKey) -> bool:
    return isinstance(key.table.get("generator"), int)


@condition("no branch of this grid has a rating", "Give the ratings in the grid's file")
def has_ratings(key: WrittenKey) -> object:
    assert key.run.grids is not None
    branches = key.run.grids.parts[key.position].grid.branches
    return np.isfinite([branches.rating_mw, branches.limit_mw]).any()


@condition("each slack has a price in [[grid.generator]]", "Take that price out")
def prices_a_slack(key: WrittenKey) -> bool:
    run = key.run
    assert run.grids is not None
    if "power_flow" not in key.table and not run.top.feeder:
        return True  # It then chooses the AC power flow.
    units = run.grids.system().generators
    entries = positions_of(run.grids.generators, units, run.label)
    repriced = {entry.position for entry in entries if entry.keys.price is not None}
    return not repriced.issuperset(np.flatnonzero(units.is_slack).tolist())


@condition("peak_mw rescales the total", "Change peak_mw instead, or take it out")
def sets_size_of_demand(key: WrittenKey) -> bool:
    if _gives_a_shape(key) or "peak_mw" not in key.table:
        return True
    # The forecast is rescaled by the same factor as the real total.
    receding = key.run.receding
    return receding is not None and receding.demand_forecast_mw is not None


@condition("there is no [grid]", "Add one")
def has_buses(key: WrittenKey) -> bool:
    return key.run.grids is not None or key.value != LIKE_THE_LOADS


def _gives_a_shape(key: WrittenKey) -> bool:
    """Whether a series, or its `scale`, says more than how large that series is."""
    if key.path[-1] != "scale":
        return isinstance(key.value, list | dict)
    series = key.table[key.path[0]]
    return bool(series.get("offset", 0) != 0 or series["scale"] <= 0)


# Forecasts and events


@condition(
    "no forecast or error is given, and no fleet has arrivals to foresee",
    "Give a key such as receding.demand_error",
)
def has_unknowns(key: WrittenKey) -> bool:
    if key.run.has_own_kinds or any(issubclass(each, StayingKind) for each in _kinds(key.run)):
        return True
    has_error = any(key.table.get(name) for name in _ERRORS)
    return has_error or any(name in key.table for name in _FORECASTS)


@condition("the run has no inflexible demand", "Give demand.total_mw")
def has_demand(key: WrittenKey) -> object:
    return key.run.forecast.given.inflexible_mw.any()


@condition(
    "the run has no renewable output",
    "Give demand.renewable_mw, or a wind or solar generator with available_mw",
)
def has_renewables(key: WrittenKey) -> object:
    return key.run.forecast.given.renewable_mw.any() or key.run.new_market().weather_mw.any()


@condition("no fleet depends on the weather", 'Add a fleet of kind "heat-pump" or "hvac"')
def needs_weather(key: WrittenKey) -> bool:
    return any(each.needs_weather for each in _kinds(key.run))


@condition(
    "no fleet can bid", 'Add a "curtailable" fleet without a site, a tariff or a responsive_share'
)
def has_bidders(key: WrittenKey) -> bool:
    fleets = (each for each in key.run.top.fleet if not has_own_terms(each))
    return any(issubclass(KINDS[each["kind"]], Sheddable) for each in fleets)


@condition(
    "its customers bid only when renewable output falls short of the plan, and nothing but another "
    "simulator could cause that here",
    'Set receding.bidding = "market", or add a "renewable-shortfall" event',
)
def may_shed(key: WrittenKey) -> bool:
    run = key.run
    if run.receding is None or run.fleet_names[key.position] not in run.bidding_fleets:
        return True
    is_forecast = run.receding.renewable_error > 0 or run.receding.renewable_forecast_mw is not None
    return is_forecast or any(each["kind"] == SHORTFALL for each in run.top.event)


@condition(
    "the market does not clear while this message-delay lasts, so it sends no signal",
    "Let the event cover a clearing, or clear more often with receding.every_slots",
)
def covers_a_clearing(key: WrittenKey) -> bool:
    if "rate_per_day" in key.table:
        return True
    horizon = key.run.horizon
    return any(
        horizon.is_clearing_due(slot)
        for each in horizon.calendar.occurrences
        if each.number == key.position
        for slot in range(each.start, each.end)
    )


def _kinds(run: FleetBuilder) -> list[type[DeviceKind]]:
    return [KINDS[each["kind"]] for each in run.top.fleet]


# Fleets


@condition("the fleet has no file", "Give its devices in one")
def has_file(key: WrittenKey) -> bool:
    return "file" in key.table


@condition("the fleet reads no times from a file", "Give its arrivals in a column")
def reads_times(key: WrittenKey) -> bool:
    fleet = _fleet(key)
    return any(_has_column(fleet, name) for name in _times_of(fleet))


@condition("the fleet's devices have no times of arrival", "Give a series its own zone instead")
def has_times(key: WrittenKey) -> bool:
    return bool(_times_of(_fleet(key)))


@condition("the fleet's own key of that name overrules the column", "Take that key out")
def is_not_overruled(key: WrittenKey) -> bool:
    # Two times that share a column of dates may move a departure, whatever else is given.
    mapped = key.table["columns"].keys()
    overruled = (mapped & key.table.keys()) - {"arrival", "departure"}
    # Any entry makes the file a log, so the last ones still count for that.
    return key.path[-1] not in overruled or overruled == mapped


@condition(
    "no AC power flow runs",
    'To let it move voltages and currents, give a grid.case and set grid.power_flow = "ac"',
    effect="an effect only on the reported reactive power",
)
def has_ac_flow(key: WrittenKey) -> bool:
    return key.run.grid is not None and key.run.grid.ac


@condition("these EVs cannot discharge", "Give them a discharge_kw above 0")
def discharges(key: WrittenKey) -> bool:
    fleet = _fleet(key)
    discharge_kw = fleet.sources.get("discharge_kw")
    if discharge_kw is not None:
        _, most_kw = discharge_kw.span
        if most_kw > 0:
            return True
    return _may_reject_devices(fleet, key.name)


@condition("cop gives the coefficient of performance itself", "Take cop out")
def follows_cop_curve(key: WrittenKey) -> bool:
    return "cop" not in key.table


@condition(
    "draw_kwh_per_day sets the size of the draw, and the profile only its shape",
    "Change draw_kwh_per_day instead, or the profile's values from slot to slot",
)
def shapes_the_draw(key: WrittenKey) -> bool:
    return _gives_a_shape(key)


def _fleet(key: WrittenKey) -> FleetSpecification:
    return key.run.fleet(key.position, share=None).specification


def _times_of(fleet: FleetSpecification) -> list[str]:
    return [each.name for each in KINDS[fleet.section.kind].parameters if each.is_time]


def _has_column(fleet: FleetSpecification, name: str) -> bool:
    source = fleet.sources.get(name)
    return isinstance(source, GivenValues) and source.column is not None


def _may_reject_devices(fleet: FleetSpecification, name: str) -> bool:
    """Even a value that no device uses can break a row of the file, or spoil a draw."""
    source = fleet.sources[name]
    if _has_column(fleet, name) and fleet.broken:
        return True
    (parameter,) = (x for x in KINDS[fleet.section.kind].parameters if x.name == name)
    if parameter.out_of_range(np.array(source.span)).any():
        return True
    capacity_kwh = fleet.sources.get("capacity_kwh")
    if name != "min_kwh" or capacity_kwh is None:
        return False
    _, highest_min_kwh = source.span
    least_capacity_kwh, _ = capacity_kwh.span
    return highest_min_kwh > least_capacity_kwh


# Meters


@condition("no peak_charge is given", "Give one above 0")
def charges_peaks(key: WrittenKey) -> bool:
    return bool(key.table.get("peak_charge"))


@condition("nothing behind the meter draws power", "Put the fleet at a [[site]] with a load")
def imports(key: WrittenKey) -> object:
    if key.site is not None and key.run.sites[key.site].data.load_shapes_kw.any():
        return True
    return devices_draw.holds(key)


@condition("nothing behind the meter feeds in", "Add PV, a battery, or EVs with a discharge_kw")
def exports(key: WrittenKey) -> object:
    if key.site is not None:
        sites = key.run.sites[key.site].data
        if (sites.load_shapes_kw < 0).any() or (sites.load_factor < 0).any():
            return True
    return devices_feed_in.holds(key)


@condition("the devices only feed in, and earn the export_price", "Take export_price out")
def meets_the_price(key: WrittenKey) -> object:
    return key.site is not None or "export_price" not in key.table or imports.holds(key)


@condition("no device at these sites draws power", "Name them as the site of a fleet that does")
def devices_draw(key: WrittenKey) -> bool:
    return any(KINDS[key.run.top.fleet[each]["kind"]].can_draw for each in _behind_the_meter(key))


@condition("no device at these sites feeds in", "Add PV, a battery, or EVs with a discharge_kw")
def devices_feed_in(key: WrittenKey) -> bool:
    run = key.run
    for position in _behind_the_meter(key):
        # Of a fleet that is split among simulators, only a sample may have been drawn here.
        if run.addresses(run.fleet_names[position]):
            return True
        fleet = run.fleet(position)
        if any(fleet.kind(group.data).can_feed_in for group in run.groups(fleet)):
            return True
    return False


def _behind_the_meter(key: WrittenKey) -> list[int]:
    """The positions of the fleets at the key's sites, or else that of its own fleet."""
    if key.site is None:
        return [key.position]
    return [n for n, each in enumerate(key.run.top.fleet) if each.get("site") == key.site]
