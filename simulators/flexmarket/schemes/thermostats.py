"""The houses' side of real-time pricing. Loads are kWh, and prices per kWh."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexmarket.aggregators.aggregator import Aggregator, answers
from flexmarket.aggregators.device_group import SchemeMemory
from flexmarket.arrays import Floats
from flexmarket.devices.abilities import Thermostatic
from flexmarket.devices.costs import Cost
from flexmarket.protocol import real_time as signals
from flexmarket.protocol.real_time import KWH_PER_MWH, Loaded
from flexmarket.protocol.signals import Nothing


@dataclass
class _Houses(SchemeMemory):
    """One slot's comfort costs, the loads that the houses aim at, and where play has got to."""

    cost: Cost
    least_curvature: Floats
    most_curvature: Floats
    load_kwh: Floats
    played_kwh: Floats
    step: Floats | float = 0.0


@answers(signals.OpenSlot)
def _open(aggregator: Aggregator, signal: signals.OpenSlot) -> signals.Opened:
    """Sums over the houses are all that the closed form needs."""
    cost, wanted_kwh = aggregator.fleet.recall(Thermostatic).comfort_cost(aggregator.slot)
    least, most = cost.curvatures()
    aggregator.fleet.memory = _Houses(cost, least, most, load_kwh=wanted_kwh, played_kwh=wanted_kwh)
    kwh_per_price = float((1 / np.maximum(most, 1e-12)).sum())
    return signals.Opened(
        **vars(_rest(aggregator, signals.Rest(signal.price, 0.0))),
        devices=len(wanted_kwh),
        unbounded_kwh=float(wanted_kwh.sum()) - signal.price * kwh_per_price,
        kwh_per_price=kwh_per_price,
    )


@answers(signals.Rest)
def _rest(aggregator: Aggregator, signal: signals.Rest) -> Loaded:
    cost = aggregator.fleet.recall(_Houses).cost
    load_kwh = cost.best(-signal.price, signal.slope)
    at_the_margin = (load_kwh > 0) & (load_kwh < cost.upper)
    return Loaded(float(load_kwh.sum()), int(at_the_margin.sum()))


@answers(signals.Aim)
def _aim(aggregator: Aggregator, signal: signals.Aim) -> signals.Aimed:
    houses = aggregator.fleet.recall(_Houses)
    parts = [each.weight * houses.cost.best(-each.price, each.slope) for each in signal.terms]
    houses.load_kwh = sum(parts[1:], start=parts[0])
    # Conditions (7) and (16).
    unique = (signal.houses - 3) * signal.slope <= houses.least_curvature.min()
    return signals.Aimed(float(houses.load_kwh.sum()), bool(unique))


@answers(signals.StartPlay)
def _start_play(aggregator: Aggregator, signal: signals.StartPlay) -> Loaded:
    houses = aggregator.fleet.recall(_Houses)
    curvature = houses.most_curvature + (signal.houses + 1) * signal.slope
    houses.step = signal.step * 2 / np.maximum(curvature, 1e-12)
    houses.played_kwh = np.clip(houses.played_kwh, 0.0, houses.cost.upper)
    return Loaded(float(houses.played_kwh.sum()))


@answers(signals.Play)
def _play(aggregator: Aggregator, signal: signals.Play) -> signals.Played:
    """Gradient play: l ← l + step · ∂payoff/∂l, equation (20)."""
    houses = aggregator.fleet.recall(_Houses)
    load_kwh = houses.played_kwh
    gradient = -houses.cost.slope(load_kwh) - signal.slope * load_kwh - signal.price
    houses.played_kwh = np.clip(load_kwh + houses.step * gradient, 0.0, houses.cost.upper)
    distance_kwh = float(np.abs(houses.played_kwh - houses.load_kwh).max())
    return signals.Played(float(houses.played_kwh.sum()), distance_kwh)


@answers(signals.KeepPlay)
def _keep_play(aggregator: Aggregator, signal: signals.KeepPlay) -> Nothing:
    houses = aggregator.fleet.recall(_Houses)
    houses.load_kwh = houses.played_kwh
    return Nothing()


@answers(signals.DrawLoad)
def _draw(aggregator: Aggregator, signal: signals.DrawLoad) -> Loaded:
    houses = aggregator.fleet.recall(_Houses)
    houses.load_kwh = aggregator.fleet.recall(Thermostatic).to_stages(houses.load_kwh)
    return Loaded(float(houses.load_kwh.sum()))


@answers(signals.Bill)
def _bill(aggregator: Aggregator, signal: signals.Bill) -> signals.Billed:
    """A house's least bill is what it could reach alone, knowing its effect on the price."""
    houses = aggregator.fleet.recall(_Houses)
    devices = aggregator.fleet.recall(Thermostatic)
    slope = signal.slope
    without_it = signal.price - slope * houses.load_kwh
    best_kwh = houses.cost.best(-without_it, 2 * slope)

    def bill_for(load_kwh: Floats) -> Floats:
        return houses.cost.value(load_kwh) + (without_it + slope * load_kwh) * load_kwh

    below_kwh = devices.to_stages(best_kwh, np.floor)
    above_kwh = devices.to_stages(best_kwh, np.ceil)
    least_bills = bill_for(below_kwh)
    # Without stages, both are the best load itself.
    if above_kwh is not below_kwh:
        least_bills = np.minimum(least_bills, bill_for(above_kwh))
    power_kw = houses.load_kwh / devices.data.timeline.slot_hours
    totals, regret = aggregator.fleet.book(power_kw, KWH_PER_MWH * signal.price, least_bills)
    return signals.Billed(cost=totals.own_cost, regret=regret, **vars(aggregator.fleet.statement()))
