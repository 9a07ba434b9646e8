"""What every market offers to the coordination schemes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from flexmarket.arrays import Columns, Floats, Ints, Mask
from flexmarket.grid.feeders import System
from flexmarket.markets.commitment.rules import Adherence, UnitSchedule, UnitStates
from flexmarket.markets.price_parts import PriceParts
from flexmarket.markets.supply import Infeed
from flexmarket.protocol.quantities import Connection, Prices, Totals
from flexmarket.timeline import Timeline

Tables = dict[str, Columns]
"""Columns by table. An array of rows × slots changes with time; anything else labels the rows."""


class Offer(NamedTuple):
    """Answers from one group of devices, which the market may mix."""

    connection: Connection
    answers: Sequence[Totals]


@dataclass(frozen=True)
class Demand:
    """The load and the renewable output that no price moves. All are buses × slots."""

    inflexible_mw: Floats
    renewable_mw: Floats
    inflexible_mvar: Floats

    @property
    def net_mw(self) -> Floats:
        return self.inflexible_mw - self.renewable_mw

    @property
    def peak_mw(self) -> float:
        """The most that all buses together draw or feed in, as a measure of the system's size."""
        return float(max(np.abs(self.net_mw).sum(axis=0).max(), 1e-3))

    def over(self, slots: slice) -> Demand:
        return Demand(
            self.inflexible_mw[:, slots],
            self.renewable_mw[:, slots],
            self.inflexible_mvar[:, slots],
        )


@dataclass(frozen=True)
class Conditions:
    """Some slots of a run, as they are expected or as they turn out."""

    slots: slice
    demand: Demand
    grid: System | None = None
    tripped: Sequence[int] = ()
    """Generators, by position."""
    holds_reserve: bool = True
    least_mw: Floats | None = None
    """What each generator has to give."""
    reference_prices: Floats | None = None
    """Like `Clearing.all_prices`. A price with no highest value is the one nearest to these."""
    holds_security: bool = True
    likely_limits: tuple[Ints, Mask] | None = None
    """Rows of the grid's limits, and the slots in which to watch them from the start."""
    units_before: UnitStates | None = None
    planned_units: UnitSchedule | None = None
    """From the first of these slots on, as far as the plan in force goes."""
    adherence: Adherence = Adherence.NONE
    on_search: Callable[[float], None] = lambda gap: None
    """Is told the gap, again and again, while units are being committed."""
    weather_error: Floats | float = 0.0
    """By slot: the share by which wind and solar generators are expected to give too much."""


@dataclass(frozen=True)
class Dispatch:
    """How the supply side meets the demand."""

    costs: dict[str, float]
    absolute_cost: float
    generation_mw: Floats
    unserved_mw: Floats
    violation_cost: float = 0.0
    """The penalty on limits that may not be broken, but are."""
    details: Any = field(default=None, repr=False)
    """For the market that made this dispatch."""
    units: UnitSchedule | None = None
    """None unless one slot's dispatch binds the next."""


@dataclass(frozen=True)
class Clearing:
    """A dispatch, the mix of answers that it serves, and its prices."""

    price: Floats
    """Buses × slots."""
    reserve_prices: Floats
    """Reserve products × slots. A market that buys no reserve has one row of zeros."""
    connections: list[Connection]
    """This and the next two have one entry per offer."""
    weights: list[Floats]
    mixes: list[Totals]
    dispatch: Dispatch
    reactive_price: Floats | None = None
    """Per MVarh, where voltage limits bind."""
    parts: PriceParts | None = None
    unique: Mask | None = None
    """Which of `all_prices` are the only ones that clear the market; None if all are."""
    marginal: Clearing | None = None
    """Where the prices above are not this clearing's marginal costs: it, at those costs."""

    @property
    def reserve_price(self) -> Floats:
        """By slot: the best of the products' prices, which fleets get for their room."""
        return np.asarray(self.reserve_prices.max(axis=0))

    @property
    def all_prices(self) -> Floats:
        """A row for each bus, and then one for each reserve product."""
        return np.vstack([self.price, self.reserve_prices])

    @property
    def unique_prices(self) -> Mask:
        return np.ones(self.all_prices.shape, bool) if self.unique is None else self.unique

    @property
    def is_price_unique(self) -> Mask:
        return self.unique_prices[: len(self.price)]

    @property
    def is_reserve_price_unique(self) -> Mask:
        """Reserve products × slots."""
        return self.unique_prices[len(self.price) :]

    def with_prices(self, all_prices: Floats) -> Clearing:
        """The same dispatch at other prices, which are laid out like `all_prices`."""
        buses = len(self.price)
        return replace(self, price=all_prices[:buses], reserve_prices=all_prices[buses:])

    def saving(self, index: int, other: Totals, slot_hours: float) -> float:
        """What the devices of one offer would save at these prices by changing to `other`."""
        prices = self.prices_at(self.connections[index])
        return self.mixes[index].bill(prices, slot_hours) - other.bill(prices, slot_hours)

    def capped(self, cap: float) -> Clearing:
        """The same, with no price above `cap`. The cut comes off each price's energy part."""
        capped = self.with_prices(np.minimum(self.all_prices, cap))
        if self.parts is None:
            return capped
        energy = self.parts.energy - self.price + capped.price
        return replace(capped, parts=self.parts._replace(energy=energy))

    def prices_at(self, connection: Connection) -> Prices:
        price = self.price[connection.bus]
        if connection.mvar_per_mw and self.reactive_price is not None:
            price = price + connection.mvar_per_mw * self.reactive_price[connection.bus]
        return Prices(price, self.reserve_price)

    @property
    def feasible(self) -> bool:
        return self.dispatch.violation_cost == 0

    @property
    def own_cost(self) -> float:
        return float(sum(mix.own_cost for mix in self.mixes))

    @property
    def total_cost(self) -> float:
        return sum(self.dispatch.costs.values()) + self.own_cost

    @property
    def cost_scale(self) -> float:
        return self.dispatch.absolute_cost + self.own_cost

    @property
    def flexible_mw(self) -> Floats:
        return self._at_buses([1.0] * len(self.mixes))

    @property
    def flexible_mvar(self) -> Floats:
        return self._at_buses([connection.mvar_per_mw for connection in self.connections])

    @property
    def device_reserve_mw(self) -> Floats:
        return sum((mix.reserve_mw for mix in self.mixes), np.zeros(self.price.shape[1]))

    def _at_buses(self, per_mw: Sequence[float]) -> Floats:
        by_bus = np.zeros_like(self.price)
        for connection, mix, factor in zip(self.connections, self.mixes, per_mw, strict=True):
            by_bus[connection.bus] += factor * mix.power_mw
        return by_bus


PriceTrials = Generator[Clearing, Sequence[Totals], Clearing]
"""Yields trial prices, is sent each fleet's best response to them, and returns the final ones."""


class Inquiry(NamedTuple):
    """Prices for each fleet to answer."""

    prices: list[Prices]
    is_exact: bool
    """If so, the answers have to be those of all devices. They serve a bound, and are never run."""


Inquiries = Generator[Inquiry, Sequence[Totals], list[list[int]]]
"""Returns which answers of each offer are worth keeping. New ones count on from the offer's own."""


class CommitmentBound(NamedTuple):
    """No commitment costs less than `least_cost`. The search aimed to come within `target_gap`."""

    least_cost: float
    target_gap: float


class CopperPlate(NamedTuple):
    """For a market with one price: it dispatches no generator, and no branch limits it."""

    timeline: Timeline
    bus_numbers: Ints
    demand: Demand
    infeed: Infeed


class Market(ABC):
    """Takes offers for some slots, and gives a clearing.

    It keeps what it learns about those slots: which limits bind, how high penalties have to be,
    and which units are on. So each window of each coordination gets its own.
    """

    timeline: Timeline
    bus_numbers: Ints
    demand: Demand
    buys_reserve = True
    commitment_bound: CommitmentBound | None = None
    """None unless it has chosen which units are on."""
    given_prices: Prices | None = None
    """The market's prices, if demand cannot move them."""

    def describe(self) -> list[str]:
        """Lines for `flexmarket check`."""
        return []

    @abstractmethod
    def over(self, conditions: Conditions) -> Market:
        """A new market for just those slots."""

    @abstractmethod
    def clear(
        self, offers: Sequence[Offer], tolerance: float = 0.0, warm_start: Clearing | None = None
    ) -> Clearing:
        """The cheapest dispatch, over all mixes of each offer's answers, and its prices.

        Its cost may be too high by `tolerance`, as a share. A rough one may also miss a limit.
        `warm_start` is an earlier clearing of this market, near which its solver may start.
        """

    def commit_units(self, offers: Sequence[Offer]) -> Inquiries | None:
        """Choose which units are on, if that is still open, together with the fleets' schedules.

        Without this step, `clear` chooses them for the answers that it is offered.
        """
        return None

    def choose_prices(
        self, clearing: Clearing, offers: Sequence[Offer], regrets: Sequence[float]
    ) -> PriceTrials:
        """Where other prices would clear as well as the solver's, choose by the price rule.

        `offers` are those that were cleared, and `regrets` the fleets' at the solver's prices.
        Both are empty if the devices' schedules do not depend on the prices.
        """
        yield from ()
        return clearing

    def priced(self, clearing: Clearing) -> Clearing:
        """The price rule, for schedules that do not depend on the prices."""
        try:
            next(self.choose_prices(clearing, [], []))
        except StopIteration as end:
            return end.value
        raise AssertionError("there is no fleet to try prices on")

    def revise(self, clearing: Clearing) -> bool:
        """Devices cannot mend this clearing's violations. Says if new penalties are worth a try."""
        return False

    def correct(self, clearing: Clearing) -> bool:
        """Check a clearing against the true physics. Says if the market has to clear again."""
        return False

    def clear_fixed(self, connections: Sequence[Connection], totals: Sequence[Totals]) -> Clearing:
        """Clear around schedules that will not change."""
        offers = [
            Offer(connection, [answer])
            for connection, answer in zip(connections, totals, strict=True)
        ]
        clearing = self.clear(offers)
        while self.correct(clearing) or (not clearing.feasible and self.revise(clearing)):
            clearing = self.clear(offers, warm_start=clearing)
        return clearing

    def shortages(self, clearing: Clearing) -> list[Columns]:
        """What is short, in which slots and by how much."""
        return []

    def scarce_slots(self, all_prices: Floats) -> Mask:
        """In which slots these prices may be due to a shortage."""
        return np.zeros(all_prices.shape[1], bool)

    def capped_slots(self, clearing: Clearing) -> Mask:
        """In which slots a cap holds a price below the cost of one more MW."""
        return np.zeros(self.timeline.slots, bool)

    @property
    def weather_mw(self) -> Floats:
        """What wind and solar generators can give, as any number of rows × slots."""
        return np.zeros((0, self.timeline.slots))

    def weather_used_mw(self, clearing: Clearing) -> Floats:
        """The part of `weather_mw` that is not curtailed."""
        return self.weather_mw

    def demand_mw(self, clearing: Clearing) -> Floats:
        """Of all buses, flexible or not."""
        return np.asarray((self.demand.inflexible_mw + clearing.flexible_mw).sum(axis=0))

    def payments(self, clearing: Clearing) -> dict[str, float]:
        hours = self.timeline.slot_hours
        dispatch = clearing.dispatch
        bought_mw = self.demand.inflexible_mw + clearing.flexible_mw - dispatch.unserved_mw
        sold_mw = dispatch.generation_mw + self.demand.renewable_mw
        return {
            "energy_bought": float(hours * (clearing.price * bought_mw).sum()),
            "energy_sold": float(hours * (clearing.price * sold_mw).sum()),
        }

    def tables(self, clearing: Clearing) -> Tables:
        buses = {
            "bus": self.bus_numbers,
            "inflexible_mw": self.demand.inflexible_mw,
            "flexible_mw": clearing.flexible_mw,
            "renewable_mw": self.demand.renewable_mw,
            "generation_mw": clearing.dispatch.generation_mw,
            "unserved_mw": clearing.dispatch.unserved_mw,
            "price": clearing.price,
            "price_unique": clearing.is_price_unique,
            "inflexible_mvar": self.demand.inflexible_mvar,
            "flexible_mvar": clearing.flexible_mvar,
        }
        system = {
            "demand_mw": self.demand_mw(clearing)[None],
            "reserve_price": clearing.reserve_price[None],
            "reserve_price_unique": clearing.is_reserve_price_unique.all(axis=0, keepdims=True),
        }
        return {"buses": buses, "system": system}
