"""A market stage, and the simplest one: the market whose plans are final."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

from flexmarket.arrays import Rows, State
from flexmarket.coordination.agreement import Agreement
from flexmarket.coordination.negotiation import Negotiation, Participant, Round, Search
from flexmarket.coordination.scheme import Coordination
from flexmarket.markets.market import Conditions, Tables
from flexmarket.protocol.signals import Exchange
from flexmarket.simulation.books import Books
from flexmarket.simulation.forecast import Forecast
from flexmarket.simulation.outturn import Outturn


class MarketStage(ABC):
    """One market of a run, with a horizon and a slot length of its own.

    A stage that trades ahead enters a `Position` in `books.ledger`. The last stage of a run carries
    the slots out, and gives `books.deliver` their `Outturn`.
    """

    name: ClassVar[str]
    """What a checkpoint calls its state."""

    def __init__(
        self,
        coordination: Coordination,
        participants: Sequence[Participant],
        forecast: Forecast,
        on_round: Callable[[Round], None],
    ) -> None:
        self.coordination = coordination
        self.participants = participants
        self.forecast = forecast
        self.market = coordination.whole_run
        self.horizon = forecast.horizon
        self.timeline = self.market.timeline
        self._on_round = on_round
        self.unsolved: Tables = {}
        """If it has found no feasible solution: the nearest one's tables, from that slot on."""

    @abstractmethod
    def run_slot(self, slot: int, books: Books) -> Exchange[Rows]:
        """Do what is due in this slot of the run, and return its rows for the tables."""

    def summary(self, books: Books) -> dict[str, object]:
        """The keys that it adds to the run's summary."""
        return {}

    def fleet_figures(self) -> dict[str, float]:
        """Figures that it adds to each fleet's summary, for a fleet that reports none."""
        return {}

    def run_tables(self) -> Rows:
        """The tables that have no row for each slot."""
        return {}

    def state(self) -> State:
        """What it needs to go on after a checkpoint."""
        return {}

    def restore(self, state: State) -> None:  # noqa: B027
        """Go on from a `state`."""

    def _negotiation(
        self, conditions: Conditions, participants: Sequence[Participant]
    ) -> Negotiation:
        """For one window, which `coordination.clear` then clears."""
        conditions = replace(conditions, on_search=lambda gap: self._on_round(Search(gap)))
        return Negotiation(
            participants,
            new_market=partial(self.market.over, conditions),
            options=self.coordination.options,
            first_slot=conditions.slots.start,
            on_round=self._on_round,
        )


class AdvanceStage(MarketStage):
    """Nothing unforeseen happens, so each window is carried out just as it was cleared.

    It has one window for the whole run. A market that does not plan ahead has one for each slot.
    """

    name = "advance"
    _outturn: Outturn
    _agreement: Agreement | None = None

    def run_slot(self, slot: int, books: Books) -> Exchange[Rows]:
        rows: Rows = {}
        if self.horizon.is_clearing_due(slot):
            negotiation = self._negotiation(self.forecast.expected(slot), self.participants)
            plan = yield from self.coordination.clear(negotiation)
            books.add_plan(plan, slot, range(len(self.participants)))
            books.stop = plan.stop
            if plan.rounds:
                rows["rounds"] = plan.rounds
            self._agreement = plan.agreement
            self._outturn = Outturn.as_planned(plan, slot)
            books.deliver(self._outturn)
            if not books.feasible:
                self.unsolved = plan.market.tables(plan.clearing)
                return rows
        return rows | self._outturn.rows(slot)

    def summary(self, books: Books) -> dict[str, object]:
        findings = self._agreement.findings if self._agreement else {}
        return {"peak_to_average": books.peak_to_average} | findings

    def run_tables(self) -> Rows:
        return self._agreement.run_tables if self._agreement else {}
