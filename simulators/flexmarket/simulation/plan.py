"""One window's plan: what a clearing expects of its slots. Each array's last axis counts them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Mask, State
from flexmarket.coordination.agreement import ClearedWindow
from flexmarket.markets.commitment.rules import UnitSchedule
from flexmarket.markets.market import Clearing
from flexmarket.markets.price_parts import PriceParts
from flexmarket.protocol.quantities import Prices
from flexmarket.protocol.traded import ROW, TRADED, make_bill


class BusPlan(NamedTuple):
    """Each is buses × slots."""

    price: Floats
    flexible_mw: Floats
    inflexible_mw: Floats
    renewable_mw: Floats

    @property
    def slots(self) -> int:
        return int(self.price.shape[1])

    def over(self, slots: slice) -> BusPlan:
        return BusPlan._make(cells[:, slots] for cells in self)

    def followed_by(self, later: BusPlan) -> BusPlan:
        return BusPlan._make(np.hstack(pair) for pair in zip(self, later, strict=True))


class WeatherPlan(NamedTuple):
    """What wind and solar generators are expected to have, and how much of that is used."""

    expected_mw: Floats
    used_mw: Floats


@dataclass(frozen=True)
class Plan:
    """A checkpoint of an earlier release may lack any of the fields that can be None."""

    buses: BusPlan
    reserve_prices: Floats
    """The rows of `Clearing.all_prices` that follow those of the buses."""
    own_prices: Floats
    """Participants × `TRADED` × slots."""
    reactive_price: Floats | None
    unique: Mask | None
    parts: PriceParts | None
    payments: Floats | None
    """What each participant pays an hour."""
    short_mw: Floats | None
    """The sum of all shortages."""
    weather: WeatherPlan | None
    units: UnitSchedule | None

    @classmethod
    def of(cls, cleared: ClearedWindow) -> Plan:
        clearing = cleared.clearing
        market = cleared.market
        slots = market.timeline.slots
        own_prices = [clearing.prices_at(each).traded for each in clearing.connections]
        short_mw = np.zeros(slots)
        for shortage in cleared.priced_shortages:
            short_mw[shortage["slots"]] += shortage["mw"]
        return cls(
            buses=BusPlan(
                price=clearing.price,
                flexible_mw=clearing.flexible_mw,
                inflexible_mw=market.demand.inflexible_mw,
                renewable_mw=market.demand.renewable_mw,
            ),
            reserve_prices=clearing.all_prices[len(clearing.price) :],
            own_prices=np.reshape(own_prices, (-1, len(TRADED), slots)),
            reactive_price=clearing.reactive_price,
            unique=clearing.unique_prices,
            parts=clearing.parts,
            payments=hourly_payments(clearing),
            short_mw=short_mw,
            weather=WeatherPlan(market.weather_mw, market.weather_used_mw(clearing)),
            units=clearing.dispatch.units,
        )

    @property
    def slots(self) -> int:
        return self.buses.slots

    @property
    def all_prices(self) -> Floats:
        """Like `Clearing.all_prices`."""
        return np.vstack([self.buses.price, self.reserve_prices])

    @property
    def participants_prices(self) -> list[Prices]:
        return [Prices(traded=np.ascontiguousarray(own)) for own in self.own_prices]

    @property
    def is_short(self) -> bool:
        """Whether it has a shortage in any slot."""
        return self.short_mw is not None and bool(self.short_mw.any())

    def over(self, slots: slice) -> Plan:
        """Some of its slots, as far as it has them."""
        parts = self.parts
        if parts is not None:
            parts = parts._replace(energy=parts.energy[:, slots], worth=parts.worth[:, slots])
        weather = self.weather
        if weather is not None:
            weather = WeatherPlan(weather.expected_mw[:, slots], weather.used_mw[:, slots])
        units = self.units
        if units is not None:
            units = UnitSchedule(units.on[:, slots], units.above_min_mw[:, slots])
        return Plan(
            buses=self.buses.over(slots),
            reserve_prices=self.reserve_prices[:, slots],
            own_prices=self.own_prices[:, :, slots],
            reactive_price=None if self.reactive_price is None else self.reactive_price[:, slots],
            unique=None if self.unique is None else self.unique[:, slots],
            parts=parts,
            payments=None if self.payments is None else self.payments[:, slots],
            short_mw=None if self.short_mw is None else self.short_mw[slots],
            weather=weather,
            units=units,
        )

    def priced(self, clearing: Clearing) -> Clearing:
        """A clearing of the same slots, at this plan's prices."""
        priced = clearing.with_prices(self.all_prices)
        return replace(
            priced, reactive_price=self.reactive_price, unique=self.unique, parts=self.parts
        )

    def lacking_mw(self, renewable_mw: Floats, weather_mw: Floats) -> float:
        """What renewables lack of their planned output in its first slot, given what they have.

        A wind or solar generator that has more than was expected makes up for the others.
        """
        lacking_mw = float(self.buses.renewable_mw[:, :1].sum() - renewable_mw.sum())
        if self.weather is None:
            return lacking_mw
        expected_mw = self.weather.expected_mw[:, 0]
        used_mw = self.weather.used_mw[:, 0]
        by_unit_mw = np.maximum(used_mw - weather_mw, np.minimum(expected_mw - weather_mw, 0.0))
        # A generator that has tripped is expected to give nothing, whatever the weather.
        return lacking_mw + float(by_unit_mw[expected_mw > 0].sum())

    def state(self) -> State:
        """All but its `parts`, by the names that checkpoints have for them."""
        state = self.buses._asdict() | {
            "reserve_price": self.reserve_prices,
            "own_prices": self.own_prices,
            "reactive_price": self.reactive_price,
            "unique": self.unique,
            "payments": self.payments,
            "short_mw": self.short_mw,
        }
        if self.weather is not None:
            state["weather_mw"] = self.weather.expected_mw
            state["weather_used_mw"] = self.weather.used_mw
        if self.units is not None:
            state |= self.units._asdict()
        return state

    @classmethod
    def from_state(cls, state: State, parts: PriceParts | None) -> Plan:
        """Earlier releases stored truth values as numbers, and had one reserve price for all."""
        own_prices = state.get("own_prices")
        if own_prices is None:
            each = [Prices(price, state["reserve_price"]).traded for price in state["site_price"]]
            own_prices = np.reshape(each, (-1, len(TRADED), len(state["reserve_price"])))
        unique = state.get("unique")
        weather = None
        if "weather_mw" in state:
            weather = WeatherPlan(state["weather_mw"], state["weather_used_mw"])
        units = None
        if "on" in state:
            units = UnitSchedule(state["on"].astype(bool), state["above_min_mw"])
        return cls(
            buses=BusPlan._make(state[name] for name in BusPlan._fields),
            reserve_prices=np.atleast_2d(state["reserve_price"]),
            own_prices=own_prices,
            reactive_price=state.get("reactive_price"),
            unique=None if unique is None else unique.astype(bool),
            parts=parts,
            payments=state.get("payments"),
            short_mw=state.get("short_mw"),
            weather=weather,
            units=units,
        )


def hourly_payments(clearing: Clearing) -> Floats:
    """What each participant pays an hour: participants × slots."""
    payments = np.zeros((len(clearing.mixes), clearing.price.shape[1]))
    for index, mix in enumerate(clearing.mixes):
        amounts = clearing.prices_at(clearing.connections[index]).traded * mix.traded_mw
        payments[index] = make_bill({each.account: amounts[ROW[each]] for each in TRADED}).payment
    return payments
