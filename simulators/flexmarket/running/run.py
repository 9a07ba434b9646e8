"""One run of a scenario: the market's side of it, stepped slot by slot."""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Columns, Rows, State
from flexmarket.coordination.negotiation import Participant, Round
from flexmarket.markets.market import Demand, Tables
from flexmarket.protocol.signals import Exchange, Signal
from flexmarket.protocol.wire import Json
from flexmarket.results.states import as_text, encode
from flexmarket.running.checkpoints import MARKET, is_checkpoint
from flexmarket.scenario.build import RunBuilder


class Request(NamedTuple):
    """Signals that the market sends, and waits to have answered."""

    slot: int
    compared: str | None
    """The compared scheme that sends them. None stands for the run's own."""
    signals: Mapping[int, Signal[object]]
    """By the position of each one's participant."""


Answers = dict[int, object]
"""By the position of each one's participant."""
Conversation = Generator[Request, Answers, Rows]


class Run:
    """The run's own scheme and those that it is compared with go through the slots side by side.

    A run does not know where its participants are. `step` takes a function that answers for them.
    A driver that cannot answer at once, such as mosaik, holds the `conversation` itself.
    """

    def __init__(
        self,
        builder: RunBuilder,
        participants: Sequence[Participant],
        on_round: Callable[[str, Round], None] = lambda *_: None,
        compares: bool = True,
    ) -> None:
        """`on_round` is told of each round, with its scheme's name."""
        self.builder = builder
        self.participants = participants
        self.slot = 0
        """The next slot. Once the run is not feasible, the slot that has no solution."""
        market = builder.market
        self._own = builder.new_simulation(
            market.coordination, participants, partial(on_round, market.coordination)
        )
        names = market.compare if compares else []
        self._compared = {
            name: builder.new_simulation(name, participants, partial(on_round, name))
            for name in names
        }

    @property
    def feasible(self) -> bool:
        """Whether the run's own scheme has found a solution in every slot so far."""
        return self._own.feasible

    @property
    def done(self) -> bool:
        return self.slot == self.builder.timeline.slots or not self.feasible

    @property
    def nearest_solution(self) -> Tables:
        """Of a run that is not feasible: the tables of what came nearest, from its last slot on."""
        return self._own.unsolved

    def step(self, answer: Callable[[Request], Answers]) -> Rows:
        """Run the next slot, and return its rows of the market's tables."""
        conversation = self.conversation()
        try:
            request = next(conversation)
            while True:
                request = conversation.send(answer(request))
        except StopIteration as end:
            return end.value

    def conversation(self) -> Conversation:
        """The same as a generator, which yields each request and is sent its answers."""
        others: dict[str, Rows] = {}
        # A fleet records its slot once the run's own scheme is done, so that scheme goes last.
        for name, simulation in self._compared.items():
            if simulation.feasible:
                found = yield from self._requests(simulation.run_slot(self.slot), name)
                if simulation.feasible:
                    others[name] = found
        rows = yield from self._requests(self._own.run_slot(self.slot), None)
        if not self.feasible:
            return rows
        if others:
            rows |= _side_by_side(others)
        if "flat" in others:
            self._own.coordination.set_beside_flat(rows, others["flat"])
        self.slot += 1
        return rows

    def measure(self, now: Demand, expected: Demand) -> None:
        """Before a slot: other simulators' power in it, and in each slot of a window from it."""
        for simulation in (self._own, *self._compared.values()):
            simulation.measure(now, expected)

    def summary(self) -> Json:
        """The figures of the slots so far."""
        compared = {name: each.summary() for name, each in self._compared.items()}
        return self._own.summary() | {"compared": compared}

    def record(self, rows: Rows) -> Json:
        """What the results take of the slot that has just been run, as plain data."""
        record: Json = {"rows": _plain(rows)}
        if self.done:
            record["summary"] = self.summary()
            record["tables"] = _plain(self._own.run_tables())
        if is_checkpoint(self.builder, self.slot - 1):
            record["states"] = {MARKET: as_text(encode(self.state()))}
        return record

    def state(self) -> State:
        """All that a receding run needs to go on from `slot`. Participants keep their own."""
        compared = {name: each.state() for name, each in self._compared.items()}
        return {"main": self._own.state(), "compared": compared}

    def restore(self, state: State, slot: int) -> None:
        """Go on from the slot before which `state` was taken."""
        self.slot = slot
        self._own.restore(state["main"])
        for name, simulation in self._compared.items():
            simulation.restore(state["compared"][name])

    def _requests(self, exchange: Exchange[Rows], compared: str | None) -> Conversation:
        try:
            signals = next(exchange)
            while True:
                answers = yield Request(self.slot, compared, signals)
                signals = exchange.send(answers)
        except StopIteration as end:
            return end.value


def _side_by_side(others: dict[str, Rows]) -> Rows:
    """The compared schemes' rows, in tables that have a column for the scheme."""

    def joined(table: str, *columns: str) -> Columns:
        parts = [rows[table] for rows in others.values()]
        names = np.repeat(list(others), len(parts[0][columns[0]]))
        cells = {column: np.concatenate([part[column] for part in parts]) for column in columns}
        return {"coordination": names, **cells}

    buses = joined("buses", "bus", "flexible_mw", "price")
    reserve_price = joined("system", "reserve_price")["reserve_price"]
    buses["reserve_price"] = np.repeat(reserve_price, len(buses["bus"]) // len(others))
    tables = {"compared": buses}
    if all("branches" in rows for rows in others.values()):
        tables["compared_flows"] = joined(
            "branches", "branch", "element", "from_bus", "to_bus", "market_flow_mw"
        )
        by_fuel = [_by_fuel(name, rows["generators"]) for name, rows in others.items()]
        tables["compared_fuels"] = {
            key: np.concatenate([each[key] for each in by_fuel]) for key in by_fuel[0]
        }
    return tables


def _by_fuel(coordination: str, generators: Columns) -> Columns:
    fuels, fuel = np.unique(generators["fuel"], return_inverse=True)
    summed = ("power_mw", "start", "curtailed_mw", "co2_t")
    sums = {key: np.bincount(fuel, generators[key]) for key in summed}
    return {"coordination": [coordination] * len(fuels), "fuel": fuels, **sums}


def _plain(rows: Rows) -> Rows:
    return {
        name: {key: np.asarray(cells).tolist() for key, cells in table.items()}
        for name, table in rows.items()
    }
