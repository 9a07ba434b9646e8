"""What markets and aggregators trade in: prices one way, and summed schedules the other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Annotated, NamedTuple, Self

import numpy as np

from flexmarket.arrays import Floats, Ints
from flexmarket.protocol.traded import (
    ENERGY,
    OWN_COST,
    RESERVES,
    ROW,
    TRADED,
    UPWARD_RESERVE,
    Traded,
    make_bill,
)
from flexmarket.protocol.wire import Check, Key, RowKeys

KW_PER_MW = 1000

PerSlot = Annotated[Floats, Check.LENGTH]
# Energy counts in a turnover at no less than this, so that a price of 0 is not divided by.
LEAST_PRICE = 1e-3

OwnCost = Annotated[float, Key("discomfort")]
_NotNegativePerSlot = Annotated[Floats, Check.LENGTH, Check.NOT_NEGATIVE]
_PRICE_KEYS = RowKeys({each.price_key: PerSlot for each in TRADED})
_QUANTITY_KEYS = RowKeys(
    {each.quantity_key: PerSlot if each.may_be_negative else _NotNegativePerSlot for each in TRADED}
)
_ENERGY_ROW = ROW[ENERGY]
_UPWARD_ROW = ROW[UPWARD_RESERVE]


class Connection(NamedTuple):
    """Where an aggregator draws: its bus, by position, and the reactive power that goes along."""

    bus: int
    mvar_per_mw: float = 0.0


def on_axis(rows: Mapping[Traded, Floats | None]) -> Floats:
    """Values for each slot, as `TRADED` × slots. Energy has to be there, and the rest may be 0."""
    energy = rows[ENERGY]
    assert energy is not None
    matrix = np.zeros((len(TRADED), len(energy)))
    for traded, values in rows.items():
        if values is not None:
            matrix[ROW[traded]] = values
    return matrix


@dataclass(frozen=True, eq=False, init=False)
class Prices:
    """The prices at one bus, one value a slot: per MWh, and per MW of reserve and hour.

    Make them of `price` and `reserve_price`, or of the whole matrix `traded`.
    """

    traded: Annotated[Floats, _PRICE_KEYS]
    """`TRADED` × slots."""
    export_discount: Floats | None = None
    """Only behind a meter: how much less than `price` an export earns."""

    def __init__(
        self,
        price: Floats | None = None,
        reserve_price: Floats | None = None,
        export_discount: Floats | None = None,
        *,
        traded: Floats | None = None,
    ) -> None:
        if traded is None:
            traded = on_axis({ENERGY: price, UPWARD_RESERVE: reserve_price})
        vars(self).update(traded=traded, export_discount=export_discount)

    @classmethod
    def for_energy(cls, price: Floats | Sequence[float]) -> Prices:
        return cls(np.asarray(price, float))

    @property
    def price(self) -> Floats:
        return self.traded[_ENERGY_ROW]

    @property
    def reserve_price(self) -> Floats:
        return self.traded[_UPWARD_ROW]

    def over(self, slots: slice | Ints) -> Prices:
        """Those of some slots."""
        traded = np.ascontiguousarray(self.traded[:, slots])
        discount = None if self.export_discount is None else self.export_discount[slots]
        return Prices(traded=traded, export_discount=discount)

    def with_price(self, price: Floats) -> Prices:
        """The same with another price for energy."""
        traded = self.traded.copy()
        traded[_ENERGY_ROW] = price
        return Prices(traded=traded)

    def towards(self, other: Prices, share: float) -> Prices:
        """The prices that lie this share of the way to the other ones."""
        return Prices(traded=self.traded + share * (other.traded - self.traded))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prices) and self._bytes == other._bytes

    @cached_property
    def _bytes(self) -> bytes:
        return self.traded.tobytes()


@dataclass(frozen=True)
class Baseline:
    """A schedule blind to prices: "flat" spreads a need evenly, "time-greedy" meets it first."""

    baseline: str


Policy = Prices | Baseline
"""How a device picks a schedule: as its best response to prices, or by a baseline."""
FLAT = Baseline("flat")
TIME_GREEDY = Baseline("time-greedy")


def shifted(rule: Policy, by: int, slots: int, day: int = 1) -> Policy:
    """A rule for a window that begins later. New slots repeat those of a day before."""
    if not isinstance(rule, Prices):
        return rule
    wanted = later_slots(len(rule.price), by, slots, day)
    return rule.over(wanted)


@lru_cache(16)
def later_slots(known: int, by: int, slots: int, day: int) -> Ints:
    """Which of so many `known` slots stands for each slot of a window that begins later."""
    wanted = np.arange(by, by + slots)
    period = day if day <= known else 1
    periods_too_late = -((known - 1 - wanted) // period)
    return wanted - period * np.maximum(periods_too_late, 0)


@dataclass(frozen=True)
class Metering:
    """What some meters pay under their tariff."""

    billed_mw: PerSlot
    """The power that is paid for at the market's price."""
    charges: float
    """All other payments, over all the slots. They are transfers, and no cost to the system."""
    has_own_price: bool = False
    """If so, the market's prices change nothing."""


@dataclass(frozen=True, init=False)
class Totals:
    """The sum over some devices' schedules. Consumption is positive.

    Make it of `power_mw` and `reserve_mw`, or of the whole matrix `traded_mw`.
    """

    traded_mw: Annotated[Floats, _QUANTITY_KEYS]
    """`TRADED` × slots."""
    own_cost: OwnCost = 0.0
    """The devices' own costs, such as discomfort and wear, over all the slots."""
    is_provisional: bool = False
    """In an answer: it rests on a sample, or on schedules that cannot all be mixed."""
    metering: Metering | None = None
    """None if the devices just pay the market's price for their power."""

    def __init__(
        self,
        power_mw: Floats | None = None,
        reserve_mw: Floats | None = None,
        own_cost: float = 0.0,
        is_provisional: bool = False,
        metering: Metering | None = None,
        *,
        traded_mw: Floats | None = None,
    ) -> None:
        if traded_mw is None:
            traded_mw = on_axis({ENERGY: power_mw, UPWARD_RESERVE: reserve_mw})
        elif power_mw is not None or reserve_mw is not None:
            raise TypeError("give either traded_mw or its rows")
        vars(self).update(
            traded_mw=traded_mw, own_cost=own_cost, is_provisional=is_provisional, metering=metering
        )

    def __add__(self, other: Totals) -> Totals:
        if self.metering is not None:
            return Totals.mix([self, other], np.ones(2))
        own_cost = self.own_cost + other.own_cost
        return Totals(traded_mw=self.traded_mw + other.traded_mw, own_cost=own_cost)

    @property
    def power_mw(self) -> Floats:
        return self.traded_mw[_ENERGY_ROW]

    @property
    def reserve_mw(self) -> Floats:
        return self.traded_mw[_UPWARD_ROW]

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
        """Their weighted sum."""
        metering = None
        if parts[0].metering is not None:
            metering = Metering(
                weights @ np.array([part.billed_mw for part in parts]),
                float(weights @ np.array([part.charges for part in parts])),
                parts[0].has_own_price,
            )
        return Totals(
            traded_mw=weights @ np.array([part.traded_mw for part in parts]).swapaxes(0, 1),
            own_cost=float(weights @ np.array([part.own_cost for part in parts])),
            metering=metering,
        )

    @classmethod
    def in_turn(cls, parts: Sequence[Totals]) -> Totals:
        """Those of some spans of slots that follow one another."""
        metering = None
        if parts[0].metering is not None:
            metering = Metering(
                np.concatenate([part.billed_mw for part in parts]),
                sum(part.charges for part in parts),
                parts[0].has_own_price,
            )
        return Totals(
            traded_mw=np.concatenate([part.traded_mw for part in parts], axis=1),
            own_cost=sum(part.own_cost for part in parts),
            metering=metering,
        )

    def without_reserve(self) -> Self:
        """The same power, from devices that sell no reserve."""
        return replace(self, traded_mw=on_axis({ENERGY: self.power_mw}))

    def amounts(self, prices: Prices, slot_hours: float) -> dict[str, float]:
        """The lines of their bill, by account, as `make_bill` takes them."""
        energy_cost = slot_hours * float(prices.price @ self.billed_mw) + self.charges
        amounts = {ENERGY.account: energy_cost}
        for reserve in RESERVES:
            row = ROW[reserve]
            amounts[reserve.account] = slot_hours * float(prices.traded[row] @ self.traded_mw[row])
        amounts[OWN_COST] = self.own_cost
        return amounts

    def bill(self, prices: Prices, slot_hours: float) -> float:
        """What the devices pay, and their own cost."""
        return make_bill(self.amounts(prices, slot_hours)).total

    def turnover(self, prices: Prices, slot_hours: float) -> float:
        """The sum of the absolute payments and costs, slot by slot."""
        per_hour = np.maximum(np.abs(prices.price), LEAST_PRICE) @ np.abs(self.billed_mw)
        for reserve in RESERVES:
            row = ROW[reserve]
            per_hour += prices.traded[row] @ np.abs(self.traded_mw[row])
        return float(slot_hours * per_hour + abs(self.own_cost) + abs(self.charges))
