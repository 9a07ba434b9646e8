"""The market stage whose windows overlap, and whose slots can turn out otherwise than planned."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial

from flexmarket.arrays import Rows, State
from flexmarket.coordination.agreement import ClearedWindow, Stop
from flexmarket.coordination.negotiation import Participant, Round, among
from flexmarket.coordination.scheme import Coordination
from flexmarket.protocol.signals import Exchange, OpenWindow
from flexmarket.simulation.balancing import Balancing
from flexmarket.simulation.books import Books
from flexmarket.simulation.event_log import EventLog
from flexmarket.simulation.forecast import Forecast
from flexmarket.simulation.outturn import Outturn
from flexmarket.simulation.plan_in_force import PlanInForce
from flexmarket.simulation.stage import MarketStage


class RecedingStage(MarketStage):
    """Each clearing gives a plan, and `Balancing` carries out its slots until the next one."""

    name = "plan"

    def __init__(
        self,
        coordination: Coordination,
        participants: Sequence[Participant],
        forecast: Forecast,
        on_round: Callable[[Round], None],
        bidding_fleets: Collection[str] = (),
    ) -> None:
        """`bidding_fleets` do not plan, but bid for shortfalls of renewable output."""
        super().__init__(coordination, participants, forecast, on_round)
        self._plan = PlanInForce(slots_per_day=max(round(24 / self.timeline.slot_hours), 1))
        self._balancing = Balancing(
            self.market, self._plan, participants, bidding_fleets, coordination.options
        )
        self._planners = [participants[index] for index in self._balancing.planners]
        self._outturn: Outturn | None = None

    def run_slot(self, slot: int, books: Books) -> Exchange[Rows]:
        rows: Rows = {}
        log = EventLog(self.horizon.calendar, slot)
        if self.horizon.is_clearing_due(slot):
            plan = yield from among(self._clear(slot), self._balancing.planners)
            self._adopt(plan, slot, books)
            log.note_messages([each.fleet for each in self._planners])
            if plan.rounds:
                rows["rounds"] = plan.rounds
            if not books.feasible:
                return rows
        if self._outturn is None or not self._outturn.holds(slot):
            self._outturn = yield from self._balancing.run(slot, self.forecast, books, log)
            if self._outturn is None:
                self.unsolved = self._balancing.unsolved
                return rows | {"events": log.columns}
            books.deliver(self._outturn)
        self._balancing.note_events_ahead(slot, log)
        return rows | {"events": log.columns} | self._outturn.rows(slot)

    def summary(self, books: Books) -> dict[str, object]:
        return {
            "clearings": books.sums("plans").get("clearings", 0),
            "largest_gap": books.largest_gap,
            "first_plan": books.first_plan,
            "reserve_calls": books.sums("calls") or None,
        }

    def fleet_figures(self) -> dict[str, float]:
        return {"missed_kwh": 0.0}

    def state(self) -> State:
        return self._plan.state()

    def restore(self, state: State) -> None:
        self._plan.restore(state)

    def _clear(self, slot: int) -> Exchange[ClearedWindow]:
        conditions = self._plan.as_reference(self.forecast.expected(slot))
        negotiation = self._negotiation(conditions, self._planners)
        negotiation.earlier_rules = self._plan.earlier_rules(conditions.slots)
        if not self.horizon.calendar.calls_for_clearing(slot):
            negotiation.keep_prices = partial(self._plan.keep_prices, slot, negotiation.market)
        slots = conditions.slots.stop - slot
        yield from negotiation.ask_each(OpenWindow(slots, self.coordination.is_eager))
        # Opening the window is no part of its rounds.
        negotiation.messages = 0
        return (yield from self.coordination.clear(negotiation))

    def _adopt(self, plan: ClearedWindow, slot: int, books: Books) -> None:
        """Put a plan in force, or end the run if it is not feasible."""
        books.add_plan(plan, slot, self._balancing.planners)
        window = f"the window from slot {slot} ({self.timeline.label(slot)})"
        if not books.feasible:
            books.fail_in(window, slot, plan.market.shortages(plan.clearing))
            self.unsolved = plan.market.tables(plan.clearing)
            return
        if plan.stop == Stop.OUT_OF_ROUNDS:
            books.note_unsettled(
                f"the rounds of {window} ran out at a gap of {plan.gap:.1e}, and its best feasible "
                "plan was used. Raise market.max_rounds or market.gap."
            )
        self._plan.replace_by(plan, slot)
