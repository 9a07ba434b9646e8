"""The keys of `[market]`, checked and read into the terms of a market."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.errors import Faults, InputError
from flexmarket.grid.model import GridModel
from flexmarket.markets.commitment.rules import UnitRules
from flexmarket.markets.market import CopperPlate, Demand, Market
from flexmarket.markets.nodal import NodalMarket
from flexmarket.markets.one_price import Curve, CurveMarket, TariffMarket
from flexmarket.markets.reserves import ReserveProduct
from flexmarket.markets.slot_markets import BiddingMarket, RetailPricingMarket
from flexmarket.markets.supply import Supply
from flexmarket.scenario import schema
from flexmarket.scenario.fleets.specification import name_buses
from flexmarket.scenario.series import SeriesReader
from flexmarket.scenario.system.commitment import read_commitment
from flexmarket.scenario.system.grids import ScenarioGrids
from flexmarket.scenario.system.supply import Availability, read_supply


def read_nodal_market(
    spec: schema.NodalMarket,
    grids: ScenarioGrids,
    available: Availability,
    demand: Demand,
    series: SeriesReader,
    faults: Faults,
) -> Callable[[], Market]:
    """Read the generators' costs, the reserve and the commitment. The result makes the market."""
    grid = grids.system()
    timeline = series.timeline
    by_share_mw = spec.reserve_share * np.maximum(demand.inflexible_mw.sum(axis=0), 0.0)
    required_mw = by_share_mw.copy()
    with faults.collect():
        required_mw += series.read(spec.reserve_mw, "market.reserve_mw", at_least=0.0)
    co2_price = series.read(spec.co2_price, "market.co2_price", "price", at_least=0.0)
    supply = read_supply(grids, available, co2_price, series)
    place = f"{series.label}, market.reserve_offer"
    offers = _offers_by_generator(spec.reserve_offer, place, grid, supply, faults)
    products = [_reserve_product("upward", required_mw, by_share_mw, offers)]
    terms = read_commitment(spec, grid, series)
    # A unit has to ramp down for a stop or an outage that lies beyond a window.
    on = supply.running > 0 if terms.given is None else terms.given
    rules = UnitRules.of(supply.units, terms, timeline.slot_hours, None)
    reach_mw = supply.committed(on).within_ramps(rules).max_mw
    supply = replace(supply, max_mw=np.where(on, reach_mw, supply.max_mw))
    return partial(
        NodalMarket, timeline, grid, supply, demand, products, spec.shortage_price, terms
    )


def _offers_by_generator(
    offers: list[schema.ReserveOffer], key: str, grid: GridModel, supply: Supply, faults: Faults
) -> dict[int, schema.ReserveOffer]:
    """Who offers reserve, and at what cost. An offer with no bus is for the rest."""
    units = grid.generators
    bus_of_unit = grid.bus_numbers[units.bus].tolist()
    by_bus: dict[int | None, schema.ReserveOffer] = {}
    for index, offer in enumerate(offers):
        place = f"{key}[{index}].bus"
        if offer.bus in by_bus:
            which = "no bus" if offer.bus is None else f"bus {offer.bus}"
            faults.add(place, f"an earlier offer has {which} too; keep one of them")
        elif offer.bus is not None and offer.bus not in bus_of_unit:
            what = "has no generator" if offer.bus in grid.bus_numbers else "is not in the grid"
            faults.add(place, f"bus {offer.bus} {what}; {name_buses(bus_of_unit)}")
        by_bus[offer.bus] = offer
    by_generator = {}
    for unit, bus in enumerate(bus_of_unit):
        chosen = by_bus.get(bus, by_bus.get(None))
        can_move = (supply.min_mw[unit] < supply.max_mw[unit]).any()
        if chosen is not None and can_move:
            by_generator[unit] = chosen
    return by_generator


def _reserve_product(
    name: str, required_mw: Floats, by_share_mw: Floats, offers: dict[int, schema.ReserveOffer]
) -> ReserveProduct:
    return ReserveProduct(
        name=name,
        required_mw=required_mw,
        by_share_mw=by_share_mw,
        generator=np.array(list(offers), np.int64),
        linear=np.array([offer.linear for offer in offers.values()]),
        quadratic=np.array([offer.quadratic for offer in offers.values()]),
    )


def read_one_price_market(
    spec: schema.Market, series: SeriesReader, faults: Faults
) -> Callable[[CopperPlate], Market]:
    """Read the series of a market that ignores the grid's limits. The result makes that market."""
    place = f"{series.label}, market."

    def require_scheme(key: str, scheme: str, *running: str) -> None:
        if scheme not in running:
            fix = f'only coordination = "{scheme}" uses it; choose that, or take this key out'
            faults.add(place + key, fix)

    if isinstance(spec, schema.OnePriceMarket) and spec.signals:
        require_scheme("signals", "one-shot", spec.coordination)
    if isinstance(spec, schema.TariffMarket):
        tariff = series.read(spec.price, "market.price", "price")
        return lambda plate: TariffMarket(plate, tariff)
    if isinstance(spec, schema.SupplyFunctionMarket):
        deficit_mw = series.read(spec.deficit_mw, "market.deficit_mw")
        return lambda plate: BiddingMarket(plate, deficit_mw)
    if isinstance(spec, schema.RealTimePricingMarket):
        supply_mw = series.read(spec.supply_mw, "market.supply_mw", at_least=0.0)
        base_price = series.read(spec.base_price, "market.base_price", "price")
        return lambda plate: RetailPricingMarket(plate, supply_mw, base_price)
    assert isinstance(spec, schema.PriceCurveMarket)
    points = np.array(spec.curve)
    signal = None
    for index in np.flatnonzero((np.diff(points, axis=0) <= 0).any(axis=1)) + 1:
        faults.add(
            f"{place}curve[{index}]",
            f"{spec.curve[index]} does not rise above {spec.curve[index - 1]}; both MW and price "
            'must rise. For a price that demand does not move, use kind = "tariff"',
        )
    if spec.signal is not None:
        require_scheme("signal", "broadcast", spec.coordination, *spec.compare)
        try:
            signal = series.read(spec.signal, "market.signal", "power")
        except InputError:
            signal = series.read(spec.signal, "market.signal", "price")
    curve = Curve(mw=points[:, 0], prices=points[:, 1])
    return lambda plate: CurveMarket(plate, curve, signal)
