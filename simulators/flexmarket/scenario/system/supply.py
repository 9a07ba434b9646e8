"""The generators' limits and costs, with the series that the scenario gives them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Mask
from flexmarket.errors import InputError
from flexmarket.grid.feeders import System
from flexmarket.grid.model import Generators
from flexmarket.markets.supply import Infeed, Supply
from flexmarket.scenario.series import SeriesReader
from flexmarket.scenario.system.generators import positions_of
from flexmarket.scenario.system.grids import ScenarioGrids

RENEWABLE_FUELS = ("wind", "solar", "pv")
ROUNDING = 1e-9


class Availability(NamedTuple):
    """What each generator can give in each slot: generators × slots."""

    min_mw: Floats
    max_mw: Floats
    is_out: Mask
    follows_series: Mask


def read_availability(
    grids: ScenarioGrids, profile_mw: Floats, series: SeriesReader
) -> Availability:
    """A generator is out while its series is 0, or its `available_mw` is below its minimum."""
    units = grids.system().generators
    slots = series.timeline.slots
    min_mw = np.repeat(units.min_mw[:, None], slots, axis=1)
    max_mw = np.repeat(units.max_mw[:, None], slots, axis=1)
    follows = ~np.isnan(profile_mw)
    is_fixed = (units.min_mw == units.max_mw)[:, None]
    followed_min_mw = np.where(is_fixed, profile_mw, np.minimum(min_mw, profile_mw))
    min_mw = np.where(follows, followed_min_mw, min_mw)
    max_mw = np.where(follows, profile_mw, max_mw)
    for at, unit, key in positions_of(grids.generators, units, series.label):
        if unit.available_mw is not None:
            max_mw[at] = series.read(unit.available_mw, f"{key}.available_mw", at_least=0.0)
            if is_fixed[at]:
                min_mw[at] = 0.0
            else:
                max_mw[at, max_mw[at] < units.min_mw[at] * (1 - ROUNDING)] = 0.0
                min_mw[at] = np.minimum(min_mw[at], max_mw[at])
            follows[at] = True
    # A substation that may not import can still export, and a consumer can still draw.
    consumes = units.is_slack | (units.max_mw <= 0) | np.isin(units.element, ("load", "storage"))
    is_out = follows & (max_mw == 0) & ~(consumes[:, None] & (min_mw < 0))
    return Availability(np.where(is_out, 0.0, min_mw), max_mw, is_out, follows)


def scheduled_infeed(grid: System, profile_mw: Floats) -> Infeed:
    """For a market that dispatches nothing: each generator follows its profile or its set point."""
    units = grid.generators
    follows = ~np.isnan(profile_mw) & ~units.is_slack[:, None]
    power_mw = np.where(follows, profile_mw, units.set_point_mw[:, None])
    # Generators that could be dispatched are among the suppliers for whom the price stands.
    is_supplier = ((units.min_mw < units.max_mw) & (units.set_point_mw > 0))[:, None] & ~follows
    flow_mw = grid.dc_lines.set_flows_mw(profile_mw.shape[1])
    scheduled_mw = grid.dc_lines.infeed_mw(flow_mw, len(grid.bus_numbers))
    fixed_mw = np.where(is_supplier, 0.0, power_mw).sum(axis=0) + scheduled_mw.sum(axis=0)
    np.add.at(scheduled_mw, units.bus, power_mw)
    is_weather = follows & _is_renewable(units, np.zeros(power_mw.shape), power_mw)[:, None]
    weather_mw = np.zeros(scheduled_mw.shape)
    np.add.at(weather_mw, units.bus, np.where(is_weather, np.maximum(power_mw, 0.0), 0.0))
    return Infeed(grid.slacks, scheduled_mw, fixed_mw, weather_mw, grid.dc_lines)


def read_supply(
    grids: ScenarioGrids, available: Availability, co2_price: Floats, series: SeriesReader
) -> Supply:
    """For the nodal market, in which every generator that can be dispatched needs a cost."""
    spec = grids.spec
    units = grids.system().generators
    min_mw = available.min_mw
    max_mw = available.max_mw
    price = np.full(min_mw.shape, np.nan)
    elements = np.array(units.element)
    if spec.import_price is not None:
        price[units.is_slack] = series.read(spec.import_price, "grid.import_price", "price")
    for at, unit, key in positions_of(grids.generators, units, series.label):
        if unit.price is not None:
            price[at] = series.read(unit.price, f"{key}.price", "price")

    repriced = ~np.isnan(price[:, 0])
    is_dispatchable = (min_mw < max_mw).any(axis=1) & (units.min_mw < units.max_mw)
    lacks_cost = is_dispatchable & ~units.priced & ~repriced
    if lacks_cost.any():
        lacking = zip(elements[lacks_cost], units.number[lacks_cost], strict=True)
        names = [f"{element} {number}" for element, number in lacking]
        listed = ", ".join(names[:12])
        if len(names) > 12:
            listed += " and more"
        raise InputError(
            f"{series.label}, grid.case: {listed} "
            "can be dispatched but has no cost. Give costs in the file, grid.import_price for a "
            "substation, or a price in [[grid.generator]]"
        )
    # A price in the scenario replaces the unit's cost curve, and enters as its surcharge.
    keeps_segment = ~repriced[units.segment_owner]
    units = replace(
        units,
        cost_per_h=np.where(repriced, 0.0, units.cost_per_h),
        segment_linear=np.where(keeps_segment, units.segment_linear, 0.0),
        segment_quadratic=np.where(keeps_segment, units.segment_quadratic, 0.0),
    )
    price = np.nan_to_num(price)
    is_weather = (
        available.follows_series & (max_mw > 0) & _is_renewable(units, price, max_mw)[:, None]
    )
    return Supply(
        units,
        min_mw,
        max_mw,
        base_mw=np.where(np.isfinite(min_mw), min_mw, 0.0),
        capacity_mw=max_mw,
        surcharge=price + units.co2_t_per_mwh[:, None] * co2_price,
        running=np.where(available.is_out, 0.0, 1.0),
        renewable_mw=np.where(is_weather & (min_mw < max_mw), max_mw, 0.0),
        weather_mw=np.where(is_weather, max_mw, 0.0),
    )


def _is_renewable(units: Generators, price: Floats, max_mw: Floats) -> Mask:
    """Where no fuel is given: those that are free, and added ones whose availability varies."""
    is_dear = (units.segment_linear > 0) | (units.segment_quadratic > 0)
    is_free = (np.bincount(units.segment_owner, is_dear) == 0) & (price <= 0).all(axis=1)
    varies = (np.array(units.element) == "added") & (max_mw != max_mw[:, :1]).any(axis=1)
    fuel = np.char.lower(units.fuel)
    is_likely = (is_free | varies) & (units.co2_t_per_mwh == 0) & ~units.is_slack
    is_likely &= ~np.isin(units.element, ("load", "storage"))
    return np.asarray(np.isin(fuel, RENEWABLE_FUELS) | ((fuel == "") & is_likely))
