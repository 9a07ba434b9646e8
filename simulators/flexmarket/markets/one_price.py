"""Markets with one price for all buses and no reserve: a price curve, and a tariff."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexmarket.arrays import Floats, Ints
from flexmarket.markets.market import (
    Clearing,
    Conditions,
    CopperPlate,
    Dispatch,
    Market,
    Offer,
    Tables,
)
from flexmarket.markets.solver import Program, solve
from flexmarket.protocol.quantities import Prices, Totals


@dataclass(frozen=True)
class Curve:
    """The price p(D) per MWh at a total demand of D MW. Supplying D costs ∫₀ᴰ p per hour.

    The points rise, and are joined and continued by straight lines.
    """

    mw: Floats
    prices: Floats

    @property
    def slopes(self) -> Floats:
        return np.diff(self.prices) / np.diff(self.mw)

    def piece(self, demand_mw: Floats) -> Ints:
        return np.searchsorted(self.mw[1:-1], demand_mw, "right")

    def price(self, demand_mw: Floats) -> Floats:
        piece = self.piece(demand_mw)
        return self.prices[piece] + self.slopes[piece] * (demand_mw - self.mw[piece])

    def cost_per_h(self, demand_mw: Floats) -> Floats:
        """The area from 0 MW."""
        return self._area(demand_mw) - self._area(np.zeros(1))

    def _area(self, demand_mw: Floats) -> Floats:
        whole = np.cumsum(np.r_[0, np.diff(self.mw) * (self.prices[1:] + self.prices[:-1]) / 2])
        piece = self.piece(demand_mw)
        mean_price = (self.prices[piece] + self.price(demand_mw)) / 2
        return np.asarray(whole[piece] + (demand_mw - self.mw[piece]) * mean_price)


class OnePriceMarket(Market):
    """A market in which the price depends on nothing but the slot and its total demand."""

    buys_reserve = False

    def __init__(self, plate: CopperPlate) -> None:
        self.timeline = plate.timeline
        self.bus_numbers = plate.bus_numbers
        self.demand = plate.demand
        self._infeed = plate.infeed
        self.base_mw = self.demand.net_mw.sum(axis=0) - self._infeed.fixed_mw

    def plate_over(self, conditions: Conditions) -> CopperPlate:
        timeline = self.timeline.over(conditions.slots)
        infeed = self._infeed.over(conditions.slots, conditions.grid)
        infeed = infeed.mistaken(conditions.weather_error)
        return CopperPlate(timeline, self.bus_numbers, conditions.demand, infeed)

    @property
    def weather_mw(self) -> Floats:
        return self._infeed.weather_mw

    def tables(self, clearing: Clearing) -> Tables:
        return super().tables(clearing) | self._infeed.tables(self.bus_numbers)

    @abstractmethod
    def price(self, demand_mw: Floats) -> Floats:
        """The price per MWh in each slot. It must not fall as demand rises."""

    @abstractmethod
    def cost_per_h(self, demand_mw: Floats) -> Floats:
        """The integral of the price up to that demand."""

    @abstractmethod
    def best_weights(self, offers: Sequence[Offer]) -> list[Floats]:
        """For each offer, the shares of its answers that cost least in all. They add up to 1."""

    def clear(
        self, offers: Sequence[Offer], tolerance: float = 0.0, warm_start: Clearing | None = None
    ) -> Clearing:
        has_choice = any(len(offer.answers) > 1 for offer in offers)
        weights = self.best_weights(offers) if has_choice else [np.ones(1) for _ in offers]
        mixes = [
            Totals.mix(offer.answers, shares).without_reserve()
            for offer, shares in zip(offers, weights, strict=True)
        ]
        demand_mw = sum((mix.power_mw for mix in mixes), self.base_mw)
        cost = self.timeline.slot_hours * self.cost_per_h(demand_mw)
        net_load_mw = self.demand.net_mw
        for offer, mix in zip(offers, mixes, strict=True):
            net_load_mw[offer.connection.bus] += mix.power_mw
        generation_mw = self._infeed.generation_mw(net_load_mw)
        costs = {"energy": float(cost.sum())}
        unserved_mw = np.zeros_like(generation_mw)
        dispatch = Dispatch(costs, float(np.abs(cost).sum()), generation_mw, unserved_mw)
        price = np.tile(self.price(demand_mw), (len(self.bus_numbers), 1))
        reserve_prices = np.zeros((1, self.timeline.slots))
        connections = [offer.connection for offer in offers]
        return Clearing(price, reserve_prices, connections, weights, mixes, dispatch)


class CurveMarket(OnePriceMarket):
    """The price in slot t is p(B_t + U_t), where B is `base_mw` and U the devices' demand in MW.

    Clearing minimises the area under the curve p, summed over the slots, plus the own costs.
    Source: De Paola, Angeli and Strbac, "Price-based Schemes for Distributed Coordination of
    Flexible Demand in the Electricity Market".
    """

    def __init__(self, plate: CopperPlate, curve: Curve, signal: Floats | None = None) -> None:
        """`signal` is for a broadcast, in place of inflexible demand."""
        super().__init__(plate)
        self.curve = curve
        self.signal = signal

    def over(self, conditions: Conditions) -> CurveMarket:
        signal = None if self.signal is None else self.signal[conditions.slots]
        return CurveMarket(self.plate_over(conditions), self.curve, signal)

    def price(self, demand_mw: Floats) -> Floats:
        return self.curve.price(demand_mw)

    def cost_per_h(self, demand_mw: Floats) -> Floats:
        return self.curve.cost_per_h(demand_mw)

    def describe(self) -> list[str]:
        price = self.price(self.base_mw)
        return [f"without devices, prices are {price.min():,.6g} to {price.max():,.6g}"]

    def best_weights(self, offers: Sequence[Offer]) -> list[Floats]:
        """Demand is the least that the answers allow, plus a share of each piece above that."""
        powers_mw = [np.array([each.power_mw for each in offer.answers]) for offer in offers]
        least_mw = self.base_mw + sum(power_mw.min(axis=0) for power_mw in powers_mw)
        most_mw = self.base_mw + sum(power_mw.max(axis=0) for power_mw in powers_mw)
        # In these units the program is the same for a street and for a country.
        unit_mw = float((most_mw - least_mw).max()) or 1.0
        edges_mw = np.clip(np.r_[-np.inf, self.curve.mw[1:-1], np.inf][:, None], least_mw, most_mw)
        widths = np.diff(edges_mw, axis=0) / unit_mw
        used = widths.any(axis=1)
        slots = self.timeline.slots
        program = Program(np.zeros((1, slots)), np.ones((1, slots), bool), np.ones(1, bool))
        price = self.price(edges_mw[:-1][used])
        bend = unit_mw * self.curve.slopes[used, None] / 2
        program.variables(-np.ones((1, used.sum())), price, bend, upper=widths[used])
        # A dear mismatch gives a variable even to slots in which all answers agree.
        dearest = np.abs(self.price(np.array([least_mw, most_mw]))).max()
        program.variables(np.array([[-1.0, 1.0]]), 10 * dearest or 1.0)
        for offer, power_mw in zip(offers, powers_mw, strict=True):
            own_costs = np.array([each.own_cost for each in offer.answers])
            above = (power_mw - power_mw.min(axis=0)) / unit_mw
            program.mix(own_costs / (unit_mw * self.timeline.slot_hours), [above], [np.ones(1)])
        return solve(program).weights


class TariffMarket(OnePriceMarket):
    """Each slot has a given price per MWh, which demand does not move."""

    def __init__(self, plate: CopperPlate, tariff: Floats) -> None:
        super().__init__(plate)
        self.tariff = tariff
        self.given_prices = Prices.for_energy(tariff)

    def over(self, conditions: Conditions) -> TariffMarket:
        return TariffMarket(self.plate_over(conditions), self.tariff[conditions.slots])

    def price(self, demand_mw: Floats) -> Floats:
        return self.tariff

    def cost_per_h(self, demand_mw: Floats) -> Floats:
        return self.tariff * demand_mw

    def describe(self) -> list[str]:
        return [f"prices are {self.tariff.min():,.6g} to {self.tariff.max():,.6g}"]

    def best_weights(self, offers: Sequence[Offer]) -> list[Floats]:
        prices = Prices.for_energy(self.tariff)
        hours = self.timeline.slot_hours
        bills = [[each.bill(prices, hours) for each in offer.answers] for offer in offers]
        return [np.eye(len(by_answer))[np.argmin(by_answer)] for by_answer in bills]
