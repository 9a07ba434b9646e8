"""The plan in force in a receding run, and what the next clearing takes from it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flexmarket.arrays import Columns, State
from flexmarket.coordination.agreement import ClearedWindow
from flexmarket.markets.commitment.rules import UnitStates
from flexmarket.markets.market import Clearing, Conditions, Market
from flexmarket.markets.price_parts import PriceParts
from flexmarket.protocol.quantities import Baseline, Policy, Prices, later_slots, shifted
from flexmarket.protocol.wire import Json, from_wire, to_wire
from flexmarket.simulation.plan import BusPlan, Plan, hourly_payments

MOST_EARLIER_RULES = 8
# The next clearing begins with the rules that had more weight than this.
LEAST_WEIGHT = 1e-3
# A participant is on its plan while its payments differ by less than this share of its turnover.
ON_PLAN = 1e-3
SOLVER_NOISE = 1e-8


class PlanInForce:
    """The last clearing's `Plan`. Its methods count slots from the run's start."""

    def __init__(self, slots_per_day: int) -> None:
        self._slots_per_day = slots_per_day
        self._start = 0
        self._plan: Plan | None = None
        self._first: BusPlan | None = None
        """The same slots, as the first window that held each had it."""
        self._turnover = np.zeros(1)
        """Each participant's largest in any window."""
        self._rules: list[list[Policy]] = []
        self._units: UnitStates | None = None
        """As the last slot really left them."""
        self.draws_ahead = False
        """Whether every participant can carry out several of its slots at once."""

    def over(self, slot: int, slots: int = 1) -> Plan:
        """The plan for so many slots from this one on, as far as it goes."""
        assert self._plan is not None
        return self._plan.over(self._columns(slot, slots))

    def first_columns(self, slot: int, slots: int) -> Columns:
        """For the table `buses`."""
        assert self._first is not None
        first = self._first.over(self._columns(slot, slots))
        return {f"planned_{name}": cells for name, cells in first._asdict().items()}

    def with_units(self, conditions: Conditions) -> Conditions:
        """The same slots, with the generators' states before them, and the plan for them."""
        planned = None
        if self._plan is not None and self._plan.units is not None:
            rest = self.over(conditions.slots.start, self._plan.slots)
            planned = rest.units if rest.slots else None
        return replace(conditions, units_before=self._units, planned_units=planned)

    def advance(self, real: Clearing) -> None:
        """Take note of what the generators did in a slot."""
        if real.dispatch.units is not None:
            self._units = UnitStates.after(self._units, real.dispatch.units)

    def as_reference(self, conditions: Conditions) -> Conditions:
        """The next window, with the prices that its price rule stays near to, and likely limits."""
        if self._plan is None:
            return conditions
        slot = conditions.slots.start
        slots = conditions.slots.stop - slot
        known = self.over(slot, slots).all_prices
        prices = np.zeros((len(known), slots))
        prices[:, : known.shape[1]] = known
        limits = None
        if self._plan.parts is not None:
            columns = later_slots(self._plan.slots, slot - self._start, slots, self._slots_per_day)
            limits = self._plan.parts.likely_limits(columns)
        return replace(self.with_units(conditions), reference_prices=prices, likely_limits=limits)

    def earlier_rules(self, window: slice) -> list[list[Policy]]:
        """Rounds for the next window to begin with."""
        later_by = window.start - self._start
        slots = window.stop - window.start
        return [
            [shifted(rule, later_by, slots, self._slots_per_day) for rule in rules]
            for rules in self._rules
        ]

    def keep_prices(self, slot: int, market: Market, clearing: Clearing) -> Clearing:
        """A window that has learned nothing new keeps the last one's prices.

        They still clear it. But what the devices have done since is now fixed, so other prices may
        clear it too, which would not have cleared the earlier slots.
        """
        if self._plan is None or not clearing.feasible or clearing.parts is None:
            return clearing
        rest = self.over(slot, self._plan.slots)
        if rest.payments is None or not _expects_the_same(rest, market, clearing):
            return clearing
        kept = replace(rest.priced(clearing), marginal=clearing.marginal or clearing)
        change = np.abs((hourly_payments(kept) - rest.payments).sum(axis=1))
        scale = np.abs(kept.price * market.demand.net_mw).sum() + clearing.parts.price_unit
        is_on_plan = change <= ON_PLAN * self._turnover + SOLVER_NOISE * scale
        return kept if is_on_plan.all() else clearing

    def replace_by(self, cleared: ClearedWindow, slot: int) -> None:
        plan = Plan.of(cleared)
        if self._first is None:
            self._first = plan.buses
        else:
            kept = self._first.over(slice(slot - self._start, None))
            self._first = kept.followed_by(plan.buses.over(slice(kept.slots, None)))
        assert plan.payments is not None
        self._turnover = np.maximum(np.abs(plan.payments).sum(axis=1), self._turnover)
        self.draws_ahead = all(getattr(x, "draws_ahead", False) for x in cleared.statements)
        self._start = slot
        self._plan = plan
        self._rules = _rules_in_use(cleared)

    def state(self) -> State:
        state: State = {
            "start": self._start,
            "turnover": self._turnover,
            "units": self._units,
            "draws_ahead": self.draws_ahead,
            "rules": to_wire(self._rules),
        }
        if self._plan is not None and self._first is not None:
            state["latest"] = self._plan.state()
            state["parts"] = self._plan.parts
            state["first"] = self._first._asdict()
        return state

    def restore(self, state: State) -> None:
        self._start = state["start"]
        self._turnover = state.get("turnover", self._turnover)
        self.draws_ahead = state.get("draws_ahead", False)
        self._rules = [[_rule_from_wire(rule) for rule in rules] for rules in state["rules"]]
        if state.get("units"):
            self._units = UnitStates(*state["units"])
        if state.get("latest"):
            parts = PriceParts(*state["parts"]) if state.get("parts") else None
            self._plan = Plan.from_state(state["latest"], parts)
            self._first = BusPlan(**state["first"])

    def _columns(self, slot: int, slots: int) -> slice:
        first = slot - self._start
        return slice(first, first + slots)


def _expects_the_same(plan: Plan, market: Market, clearing: Clearing) -> bool:
    """Whether a new clearing has the plan's demand, weather and commitment, slot for slot."""
    if plan.weather is not None and not np.array_equal(plan.weather.expected_mw, market.weather_mw):
        return False
    units = clearing.dispatch.units
    if units is not None and (plan.units is None or not np.array_equal(plan.units.on, units.on)):
        return False
    has_same_load = np.array_equal(plan.buses.inflexible_mw, market.demand.inflexible_mw)
    return has_same_load and np.array_equal(plan.buses.renewable_mw, market.demand.renewable_mw)


def _rule_from_wire(data: Json) -> Policy:
    if "price" in data:
        return from_wire(Prices, data)
    return from_wire(Baseline, data)


def _rules_in_use(cleared: ClearedWindow) -> list[list[Policy]]:
    """As rounds for the next clearing: the last prices, and each participant's weightiest rules."""
    assert cleared.agreement is not None
    clearing = cleared.clearing
    by_participant: list[list[Policy]] = []
    for connection, mix in zip(clearing.connections, cleared.agreement.mixes, strict=True):
        by_weight = np.argsort(-mix.weights, kind="stable")
        used = [mix.rules[index] for index in by_weight if mix.weights[index] > LEAST_WEIGHT]
        by_participant.append([clearing.prices_at(connection), *used])
    rounds = min(max(map(len, by_participant), default=0), MOST_EARLIER_RULES)
    # A participant with fewer rules repeats its last one.
    return [[rules[min(n, len(rules) - 1)] for rules in by_participant] for n in range(rounds)]
