"""Repeating a failed run with other keys, to learn whether they would help.

A trial runs in this process, against new aggregators, and writes nothing.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from time import perf_counter

from flexmarket.coordination.negotiation import Participant, converse
from flexmarket.errors import NoSolutionError, SolverError
from flexmarket.protocol.signals import Signal
from flexmarket.scenario.build import RunBuilder

# A user who waits for an error message must not wait for several long runs.
MOST_SECONDS = 30.0
MOST_DEVICES = 200_000


class _OutOfTimeError(Exception):
    pass


class Trials:
    """All trials of one failed run share `MOST_SECONDS`."""

    def __init__(
        self, builder: RunBuilder, participants: Sequence[Participant], can_repeat: bool
    ) -> None:
        """Without `can_repeat`, the run depends on other simulators' power."""
        self._builder, self._participants, self._can_repeat = builder, participants, can_repeat
        self._deadline = perf_counter() + MOST_SECONDS

    def slots_solved(self, tables: Mapping[str, object]) -> tuple[int, bool]:
        """How many slots have a solution with these top-level tables of the scenario replaced.

        The second value is false if the trial could not be made or finished, so that more slots
        may have one.
        """
        if not self._can_repeat or not self._has_own_fleets() or perf_counter() > self._deadline:
            return 0, False
        builder = self._builder.with_tables(tables)
        buses, groups = builder.new_market().bus_numbers, defaultdict(list)
        for name in builder.participant_names:
            for group in builder.participants(name):
                groups[name, group.bus].append(group)
        places = [(fleet, int(buses[connection.bus])) for fleet, connection in self._participants]
        if any(len(groups[place]) < count for place, count in Counter(places).items()):
            return 0, False
        aggregators = [groups[place].pop(0).new_aggregator() for place in places]

        def answer(slot: int, index: int, signal: Signal[object]) -> object:
            self._check_time()
            return aggregators[index].answer(slot, signal)

        simulation = builder.new_simulation(
            builder.market.coordination, self._participants, lambda _: None
        )
        for slot in range(builder.timeline.slots):
            try:
                self._check_time()
                converse(simulation.run_slot(slot), partial(answer, slot))
            except (_OutOfTimeError, NoSolutionError, SolverError):
                return slot, False
            if not simulation.feasible:
                return slot, True
        return builder.timeline.slots, True

    def _check_time(self) -> None:
        if perf_counter() > self._deadline:
            raise _OutOfTimeError

    def _has_own_fleets(self) -> bool:
        """Whether every fleet is the scenario's, is not split, and is small enough to copy."""
        builder, names = self._builder, {each.fleet for each in self._participants}
        if names != set(builder.participant_names) or any(map(builder.addresses, names)):
            return False
        fleets = (builder.fleet(index) for index in range(len(builder.fleet_names)))
        return sum(len(fleet.bus) for fleet in fleets) <= MOST_DEVICES
