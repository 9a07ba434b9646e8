"""The one loop of every run: a sequence of market stages, with one set of books."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter

from flexmarket.arrays import Rows, State
from flexmarket.markets.market import Demand, Tables
from flexmarket.protocol.signals import Exchange
from flexmarket.simulation.books import Books
from flexmarket.simulation.stage import MarketStage


class Simulation:
    """The market's side of one coordination, slot by slot."""

    def __init__(self, stages: Sequence[MarketStage]) -> None:
        """In each slot the stages act in this order. The last one carries the slot out."""
        self._stages = stages
        delivering = stages[-1]
        self.coordination = delivering.coordination
        fleets = [each.fleet for each in delivering.participants]
        self._books = Books(delivering.market, fleets)
        self.unsolved: Tables = {}
        """Once it is not feasible: the nearest solution's tables, from the slot that failed."""

    @property
    def feasible(self) -> bool:
        return self._books.feasible

    def run_slot(self, slot: int) -> Exchange[Rows]:
        """Clear the windows that are due, carry the slot out, and return its rows."""
        began = perf_counter()
        rows: Rows = {}
        for stage in self._stages:
            rows |= yield from stage.run_slot(slot, self._books)
            if not self.feasible:
                self.unsolved = stage.unsolved
                break
        self._books.add("run", {"seconds": perf_counter() - began})
        return rows

    def measure(self, now: Demand, expected: Demand) -> None:
        """Before a slot: other simulators' power in it, and in each slot of a window from it."""
        delivering = self._stages[-1]
        delivering.forecast = replace(delivering.forecast, injected=now, injected_ahead=expected)

    def summary(self) -> dict[str, object]:
        fleet_figures: dict[str, float] = {}
        for stage in self._stages:
            fleet_figures |= stage.fleet_figures()
        summary = self._books.summary(fleet_figures)
        for stage in self._stages:
            summary |= stage.summary(self._books)
        return summary | self.coordination.findings()

    def run_tables(self) -> Rows:
        """The tables that have no row for each slot."""
        tables: Rows = {}
        for stage in self._stages:
            tables |= stage.run_tables()
        return tables

    def state(self) -> State:
        """For a checkpoint."""
        return self._books.state() | {stage.name: stage.state() for stage in self._stages}

    def restore(self, state: State) -> None:
        self._books.restore(state)
        for stage in self._stages:
            stage.restore(state[stage.name])
