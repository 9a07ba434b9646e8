"""What markets and aggregators trade in: prices one way, and summed schedules the other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Annotated, NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Ints
from flexmarket.protocol.wire import Check

KW_PER_MW = 1000

PerSlot = Annotated[Floats, Check.LENGTH]
# Energy counts in a turnover at no less than this, so that a price of 0 is not divided by.
LEAST_PRICE = 1e-3


class Connection(NamedTuple):
    """Where an aggregator draws: its bus, by position, and the reactive power that goes along."""

    bus: int
    mvar_per_mw: float = 0.0


@dataclass(frozen=True, eq=False)
class Prices:
    """The prices at one bus, one value a slot: per MWh, and per MW of reserve and hour."""

    price: PerSlot
    reserve_price: PerSlot
    export_discount: Floats | None = None
    """Only behind a meter: how much less than `price` an export earns."""

    @classmethod
    def for_energy(cls, price: Floats | Sequence[float]) -> Prices:
        return cls(np.asarray(price, float), np.zeros(len(price)))

    def towards(self, other: Prices, share: float) -> Prices:
        """The prices that lie this share of the way to the other ones."""
        return Prices(
            self.price + share * (other.price - self.price),
            self.reserve_price + share * (other.reserve_price - self.reserve_price),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prices) and self._bytes == other._bytes

    @cached_property
    def _bytes(self) -> tuple[bytes, bytes]:
        return self.price.tobytes(), self.reserve_price.tobytes()


@dataclass(frozen=True)
class Baseline:
    """A schedule blind to prices: "flat" spreads a need evenly, "time-greedy" meets it first."""

    baseline: str


Rule = Prices | Baseline
"""How a device picks a schedule: as its best response to prices, or by a baseline."""
FLAT, TIME_GREEDY = Baseline("flat"), Baseline("time-greedy")


def shifted(rule: Rule, by: int, slots: int, day: int = 1) -> Rule:
    """A rule for a window that begins later. New slots repeat those of a day before."""
    if not isinstance(rule, Prices):
        return rule
    wanted = later_slots(len(rule.price), by, slots, day)
    return Prices(rule.price[wanted], rule.reserve_price[wanted])


@lru_cache(16)
def later_slots(known: int, by: int, slots: int, day: int) -> Ints:
    """Which of so many `known` slots stands for each slot of a window that begins later."""
    wanted, period = np.arange(by, by + slots), day if day <= known else 1
    return wanted - period * np.maximum(-((known - 1 - wanted) // period), 0)


@dataclass(frozen=True)
class Metering:
    """What some meters pay under their tariff."""

    billed_mw: PerSlot
    """The power that is paid for at the market's price."""
    charges: float
    """All other payments, over all the slots. They are transfers, and no cost to the system."""
    has_own_price: bool = False
    """If so, the market's prices change nothing."""


@dataclass(frozen=True)
class Totals:
    """The sum over some devices' schedules. Consumption is positive."""

    power_mw: PerSlot
    reserve_mw: Annotated[Floats, Check.LENGTH, Check.NOT_NEGATIVE]
    discomfort: float = 0.0
    """The devices' own costs, such as discomfort and wear, over all the slots."""
    is_provisional: bool = False
    """In an answer: it rests on a sample, or on schedules that cannot all be mixed."""
    metering: Metering | None = None
    """None if the devices just pay the market's price for their power."""

    def __add__(self, other: Totals) -> Totals:
        if self.metering is not None:
            return Totals.mix([self, other], np.ones(2))
        power_mw, reserve_mw = self.power_mw + other.power_mw, self.reserve_mw + other.reserve_mw
        return Totals(power_mw, reserve_mw, self.discomfort + other.discomfort)

    @property
    def billed_mw(self) -> Floats:
        return self.power_mw if self.metering is None else self.metering.billed_mw

    @property
    def charges(self) -> float:
        return 0.0 if self.metering is None else self.metering.charges

    @property
    def market_charges(self) -> float:
        """Those that depend on how the market clears."""
        return 0.0 if self.has_own_price else self.charges

    @property
    def has_own_price(self) -> bool:
        return self.metering is not None and self.metering.has_own_price

    @classmethod
    def of_one_slot(cls, power_mw: float, reserve_mw: float = 0.0, cost: float = 0.0) -> Totals:
        return cls(np.array([power_mw]), np.array([reserve_mw]), cost)

    @classmethod
    def mix(cls, parts: Sequence[Totals], weights: Floats) -> Totals:
        metering = parts[0].metering and Metering(
            weights @ np.array([part.billed_mw for part in parts]),
            float(weights @ np.array([part.charges for part in parts])),
            parts[0].has_own_price,
        )
        return cls(
            weights @ np.array([part.power_mw for part in parts]),
            weights @ np.array([part.reserve_mw for part in parts]),
            float(weights @ np.array([part.discomfort for part in parts])),
            metering=metering,
        )

    @classmethod
    def in_turn(cls, parts: Sequence[Totals]) -> Totals:
        """Those of some spans of slots that follow one another."""
        metering = parts[0].metering and Metering(
            np.concatenate([part.billed_mw for part in parts]),
            sum(part.charges for part in parts),
            parts[0].has_own_price,
        )
        return cls(
            np.concatenate([part.power_mw for part in parts]),
            np.concatenate([part.reserve_mw for part in parts]),
            sum(part.discomfort for part in parts),
            metering=metering,
        )

    def payments(self, prices: Prices, slot_hours: float) -> tuple[float, float]:
        """What the devices pay for energy, and what they earn with reserve."""
        return (
            slot_hours * float(prices.price @ self.billed_mw) + self.charges,
            slot_hours * float(prices.reserve_price @ self.reserve_mw),
        )

    def bill(self, prices: Prices, slot_hours: float) -> float:
        energy_cost, reserve_income = self.payments(prices, slot_hours)
        return energy_cost - reserve_income + self.discomfort

    def turnover(self, prices: Prices, slot_hours: float) -> float:
        """The sum of the absolute payments and costs, slot by slot."""
        per_hour = np.maximum(np.abs(prices.price), LEAST_PRICE) @ np.abs(self.billed_mw)
        per_hour += prices.reserve_price @ np.abs(self.reserve_mw)
        return float(slot_hours * per_hour + abs(self.discomfort) + abs(self.charges))
