"""The plan in force in a receding run, and what the next clearing takes from it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flexmarket.arrays import Columns, Floats, State
from flexmarket.coordination.settlement import Settlement
from flexmarket.markets.commitment.rules import UnitSchedule, UnitStates
from flexmarket.markets.market import Clearing, Conditions, Market
from flexmarket.markets.price_parts import PriceParts
from flexmarket.protocol.quantities import Baseline, Prices, Rule, later_slots, shifted
from flexmarket.protocol.wire import from_wire, to_wire

MOST_EARLIER_RULES = 8
# A participant is on its plan while its payments differ by less than this share of its turnover.
ON_PLAN = 1e-3
SOLVER_NOISE = 1e-8


class PlanInForce:
    """The last clearing's prices and powers. Their last axis counts the slots from its start."""

    def __init__(self) -> None:
        self._start, self._turnover = 0, np.zeros(1)
        self._rules: list[list[Rule]] = []
        self._latest: dict[str, Floats] = {}
        self._first: dict[str, Floats] = {}
        """As the first window that held each slot had it."""
        self._parts: PriceParts | None = None
        self._units: UnitStates | None = None
        """As the last slot really left them."""
        self._repriced: dict[int, Clearing] = {}
        """By slot: the clearing whose prices replace the plan's. It is needed in that slot only."""
        self.draws_ahead = False
        """Whether every participant can carry out several of its slots at once."""

    def latest(self, key: str, slot: int, slots: int = 1) -> Floats:
        return self._latest[key][..., slot - self._start :][..., :slots]

    def prices(self, slot: int, slots: int = 1) -> Floats:
        """Like `Clearing.all_prices`, with 0 for the slots that the plan does not hold."""
        rest = self._rest(slot, slots)
        prices = np.vstack([rest["price"], rest["reserve_price"]])
        return np.hstack([prices, np.zeros((len(prices), slots - prices.shape[1]))])

    def is_short(self, slot: int, slots: int = 1) -> bool:
        """Whether the plan has a shortage in any of these slots."""
        return "short_mw" in self._latest and bool(self.latest("short_mw", slot, slots).any())

    def reprice(self, slot: int, real: Clearing) -> None:
        """From now on, this slot is `priced` as that clearing is."""
        self._repriced = {slot: real}

    def with_units(self, conditions: Conditions) -> Conditions:
        """The same slots, with the generators' states before them, and the plan for them."""
        first, planned = conditions.slots.start - self._start, None
        if "on" in self._latest and first < self._latest["on"].shape[1]:
            on, above_min_mw = (self._latest[key][:, first:] for key in UnitSchedule._fields)
            planned = UnitSchedule(on > 0, above_min_mw)
        return replace(conditions, units_before=self._units, planned_units=planned)

    def advance(self, real: Clearing) -> None:
        """Take note of what the generators did in a slot."""
        if real.dispatch.units is not None:
            self._units = UnitStates.after(self._units, real.dispatch.units)

    def priced(self, clearing: Clearing, slot: int) -> Clearing:
        """A clearing from this slot on, at the plan's prices."""
        if (real := self._repriced.get(slot)) is not None:
            return replace(real, mixes=clearing.mixes, dispatch=clearing.dispatch)
        slots, parts = len(clearing.reserve_price), self._parts
        rest, held = self._rest(slot, slots), slice(slot - self._start, slot - self._start + slots)
        return replace(
            clearing,
            price=rest["price"],
            reserve_price=rest["reserve_price"],
            reactive_price=rest.get("reactive_price"),
            unique=rest["unique"].astype(bool) if "unique" in rest else None,
            parts=parts
            and parts._replace(energy=parts.energy[:, held], worth=parts.worth[:, held]),
        )

    def first_columns(self, slot: int, slots: int) -> Columns:
        """For the table `buses`."""
        held = slice(slot - self._start, slot - self._start + slots)
        return {f"planned_{key}": x[:, held] for key, x in self._first.items()}

    def as_reference(self, conditions: Conditions, slots_per_day: int) -> Conditions:
        """The next window, with the prices that its price rule stays near to, and likely limits."""
        slot, slots = conditions.slots.start, conditions.slots.stop - conditions.slots.start
        prices, limits = self.prices(slot, slots) if self._latest else None, None
        if self._parts is not None:
            shift = self._parts.energy.shape[1], slot - self._start, slots, slots_per_day
            limits = self._parts.likely_limits(later_slots(*shift))
        return replace(self.with_units(conditions), reference_prices=prices, likely_limits=limits)

    def earlier_rules(self, slots: slice, slots_per_day: int) -> list[list[Rule]]:
        """Rounds for the next window to begin with."""
        shift = slots.start - self._start, slots.stop - slots.start, slots_per_day
        return [[shifted(rule, *shift) for rule in each] for each in self._rules]

    def lacking_weather_mw(self, slot: int, real_mw: Floats) -> float:
        """What wind and solar generators lack of their planned output, given their `weather_mw`.

        One that has more than was expected makes up for the others.
        """
        # A checkpoint of an earlier release has no such plan.
        if "weather_mw" not in self._latest:
            return 0.0
        expected_mw = self.latest("weather_mw", slot)[:, 0]
        used_mw = self.latest("weather_used_mw", slot)[:, 0]
        lacking_mw = np.maximum(used_mw - real_mw, np.minimum(expected_mw - real_mw, 0.0))
        # A generator that has tripped is expected to give nothing, whatever the weather.
        return float(lacking_mw[expected_mw > 0].sum())

    def keep_prices(self, slot: int, market: Market, clearing: Clearing) -> Clearing:
        """A window that has learned nothing new keeps the last one's prices.

        They still clear it. But what the devices have done since is now fixed, so other prices may
        clear it too, which would not have cleared the earlier slots.
        """
        demand = market.demand
        units = clearing.dispatch.units
        rest = self._rest(slot, len(self._latest.get("reserve_price", ())))
        weather_mw = market.weather_mw
        is_known = (
            clearing.feasible
            and "payments" in rest
            and np.array_equal(rest["inflexible_mw"], demand.inflexible_mw)
            and np.array_equal(rest["renewable_mw"], demand.renewable_mw)
            and np.array_equal(rest.get("weather_mw", weather_mw), weather_mw)
            and (units is None or np.array_equal(rest["on"], units.on))
        )
        if not is_known or clearing.parts is None:
            return clearing
        kept = replace(self.priced(clearing, slot), marginal=clearing.marginal or clearing)
        change = np.abs((_payments(kept) - rest["payments"]).sum(axis=1))
        noise = SOLVER_NOISE * (
            np.abs(kept.price * demand.net_mw).sum() + clearing.parts.price_unit
        )
        return kept if (change <= ON_PLAN * self._turnover + noise).all() else clearing

    def replace_by(self, settlement: Settlement, slot: int) -> None:
        clearing, demand = settlement.clearing, settlement.market.demand
        plan = {
            "price": clearing.price,
            "flexible_mw": clearing.flexible_mw,
            "inflexible_mw": demand.inflexible_mw,
            "renewable_mw": demand.renewable_mw,
        }
        for key, cells in plan.items():
            kept = self._first.get(key, cells[:, :0])[:, slot - self._start :]
            self._first[key] = np.hstack([kept, cells[:, kept.shape[1] :]])
        own = [clearing.prices_at(connection).price for connection in clearing.connections]
        self._latest = plan | {
            "reserve_price": clearing.reserve_price,
            "site_price": np.reshape(own, (-1, len(clearing.reserve_price))),
            "unique": clearing.unique_prices.astype(float),
            "payments": _payments(clearing),
            "short_mw": _short_mw(settlement),
            "weather_mw": settlement.market.weather_mw,
            "weather_used_mw": settlement.market.weather_used_mw(clearing),
        }
        if clearing.dispatch.units is not None:
            self._latest |= {key: 1.0 * x for key, x in clearing.dispatch.units._asdict().items()}
        if clearing.reactive_price is not None:
            self._latest["reactive_price"] = clearing.reactive_price
        self._turnover = np.maximum(np.abs(self._latest["payments"]).sum(axis=1), self._turnover)
        self.draws_ahead = all(getattr(x, "draws_ahead", False) for x in settlement.statements)
        self._start, self._rules, self._parts = slot, _rules_in_use(settlement), clearing.parts

    def state(self) -> State:
        arrays: State = {"latest": self._latest, "first": self._first, "turnover": self._turnover}
        arrays |= {"units": self._units, "draws_ahead": self.draws_ahead}
        return arrays | {"start": self._start, "rules": to_wire(self._rules), "parts": self._parts}

    def restore(self, state: State) -> None:
        self._start, self._latest, self._first = state["start"], state["latest"], state["first"]
        self._turnover = state.get("turnover", self._turnover)
        self.draws_ahead = state.get("draws_ahead", False)
        self._parts = state.get("parts") and PriceParts(*state["parts"])
        self._units = state.get("units") and UnitStates(*state["units"])
        self._rules = [
            [from_wire(Prices, x) if "price" in x else from_wire(Baseline, x) for x in each]
            for each in state["rules"]
        ]

    def _rest(self, slot: int, slots: int) -> dict[str, Floats]:
        first = slot - self._start
        return {key: cells[..., first : first + slots] for key, cells in self._latest.items()}


def _payments(clearing: Clearing) -> Floats:
    """What each participant pays an hour: participants × slots."""
    each = zip(map(clearing.prices_at, clearing.connections), clearing.mixes, strict=True)
    paid = [own.price * mix.power_mw - own.reserve_price * mix.reserve_mw for own, mix in each]
    return np.reshape(paid, (-1, len(clearing.reserve_price)))


def _short_mw(settlement: Settlement) -> Floats:
    """The sum of all shortages in each slot."""
    short_mw = np.zeros(settlement.market.timeline.slots)
    for shortage in settlement.priced_shortages:
        short_mw[shortage["slots"]] += shortage["mw"]
    return short_mw


def _rules_in_use(settlement: Settlement) -> list[list[Rule]]:
    """As rounds for the next clearing: the last prices, and each participant's weightiest rules."""
    assert settlement.agreement is not None
    clearing, by_participant = settlement.clearing, list[list[Rule]]()
    for connection, (rules, weights) in zip(
        clearing.connections, settlement.agreement.mixes, strict=True
    ):
        used = [rules[n] for n in np.argsort(-weights, kind="stable") if weights[n] > 1e-3]
        by_participant.append([clearing.prices_at(connection), *used])
    rounds = min(max(map(len, by_participant), default=0), MOST_EARLIER_RULES)
    return [[rules[min(n, len(rules) - 1)] for rules in by_participant] for n in range(rounds)]
