"""The one loop of every run. Runs differ in their windows, which `Horizon` gives."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import cast

from flexmarket.arrays import Columns, Rows, State
from flexmarket.coordination.negotiation import Negotiation, Participant, Round, Search, among
from flexmarket.coordination.scheme import Coordination
from flexmarket.coordination.settlement import Agreement, Settlement
from flexmarket.markets.market import Demand, Tables
from flexmarket.protocol.signals import Exchange, OpenWindow
from flexmarket.simulation.accounts import Accounts
from flexmarket.simulation.balancing import Balancing
from flexmarket.simulation.event_log import EventLog
from flexmarket.simulation.forecast import Forecast
from flexmarket.simulation.outturn import Outturn
from flexmarket.simulation.plan import PlanInForce
from flexmarket.simulation.scarcity import Scarcity


class Simulation:
    """The market's side of one coordination, slot by slot."""

    def __init__(
        self,
        coordination: Coordination,
        participants: Sequence[Participant],
        forecast: Forecast,
        bidding_fleets: Collection[str] = (),
        on_round: Callable[[Round], None] = lambda _: None,
    ) -> None:
        """`bidding_fleets` do not plan, but bid for the shortfalls of a receding run."""
        self.coordination, self._forecast, self._on_round = coordination, forecast, on_round
        self._market, self._horizon = coordination.whole_run, forecast.horizon
        fleets = [each.fleet for each in participants]
        self._accounts = Accounts(self._market.timeline, fleets, self._horizon.is_receding)
        self._balancing = Balancing(
            self._market, participants, bidding_fleets, coordination.options
        )
        self._planners = [participants[index] for index in self._balancing.planners]
        self._plan = PlanInForce()
        self._scarcity = Scarcity(self._market)
        self._outturn: Outturn | None = None
        self._final_agreement: Agreement | None = None
        self.unsolved: Tables = {}
        """Once it is not feasible: the nearest solution's tables, from the slot that failed."""

    @property
    def feasible(self) -> bool:
        return self._accounts.feasible

    def run_slot(self, slot: int) -> Exchange[Rows]:
        """Clear a window if one is due, carry the slot out, and return its rows."""
        began, rows, accounts = perf_counter(), Rows(), self._accounts
        log, outturn = EventLog(self._horizon.calendar, slot), None
        if self._horizon.is_clearing_due(slot):
            plan = yield from among(self._clear(slot), self._balancing.planners)
            accounts.add_plan(plan, slot, self._balancing.planners)
            self._scarcity.note_plan(plan, slot)
            if not self.feasible:
                self.unsolved = plan.market.tables(plan.clearing)
            log.note_messages([each.fleet for each in self._planners])
            rows |= {"rounds": plan.rounds} if plan.rounds else {}
            if self._horizon.is_receding:
                self._plan.replace_by(plan, slot)
            else:
                outturn, self._final_agreement = Outturn.as_planned(plan, slot), plan.agreement
        if self._horizon.is_receding and self.feasible:
            if self._outturn is None or slot >= self._outturn.first_slot + self._outturn.slots:
                outturn = yield from self._balancing.run(
                    slot, self._plan, self._forecast, accounts, log
                )
            self._balancing.note_events_ahead(slot, log)
            rows["events"], self.unsolved = log.columns, self._balancing.unsolved
        if outturn is not None:
            accounts.add_outturn(outturn)
            self._scarcity.note_outturn(outturn)
            self._outturn = outturn
        accounts.add("run", {"seconds": perf_counter() - began})
        if self._outturn is not None and self.feasible:
            rows |= self._outturn.rows(slot)
        return rows

    def measure(self, now: Demand, expected: Demand) -> None:
        """Before a slot: other simulators' power in it, and in each slot of a window from it."""
        self._forecast = replace(self._forecast, injected=now, injected_ahead=expected)

    def summary(self) -> dict[str, object]:
        findings = self._final_agreement.findings if self._final_agreement else {}
        summary = self._accounts.summary()
        if self.feasible:
            summary |= self._scarcity.summary(cast(list[Columns], summary["shortages"]))
        return summary | findings | self.coordination.findings()

    def run_tables(self) -> Rows:
        """The tables that have no row for each slot."""
        return self._final_agreement.run_tables if self._final_agreement else {}

    def state(self) -> State:
        """For a checkpoint of a receding run."""
        return self._accounts.state() | {
            "plan": self._plan.state(),
            "scarcity": self._scarcity.state(),
        }

    def restore(self, state: State) -> None:
        self._accounts.restore(state)
        self._plan.restore(state["plan"])
        self._scarcity.restore(state.get("scarcity", {}))

    def _clear(self, slot: int) -> Exchange[Settlement]:
        slots_per_day = max(round(24 / self._market.timeline.slot_hours), 1)
        conditions = self._plan.as_reference(self._forecast.expected(slot), slots_per_day)
        conditions = replace(conditions, on_search=lambda gap: self._on_round(Search(gap)))
        negotiation = Negotiation(
            self._planners,
            partial(self._market.over, conditions),
            self.coordination.options,
            slot,
            self._on_round,
            self._plan.earlier_rules(conditions.slots, slots_per_day),
        )
        if not self._horizon.calendar.calls_for_clearing(slot):
            negotiation.keep_prices = partial(self._plan.keep_prices, slot, negotiation.market)
        if self._horizon.is_receding:
            slots = conditions.slots.stop - slot
            yield from negotiation.ask_each(OpenWindow(slots, self.coordination.is_eager))
            negotiation.messages = 0
        return (yield from self.coordination.clear(negotiation))
