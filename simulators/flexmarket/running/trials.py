"""Repeating a failed run with other keys, to learn whether they would help.

A trial runs in this process, with new fleets, and writes nothing.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from time import perf_counter

from flexmarket.diagnosis.infeasibility import why_infeasible
from flexmarket.errors import NoSolutionError, SolverError
from flexmarket.running.fleets import Fleets
from flexmarket.running.run import Answers, Request, Run

# A user who waits for an error message must not wait for several long runs.
MOST_SECONDS = 30.0
MOST_DEVICES = 200_000


def no_solution(failed: Run, can_repeat: bool = True) -> NoSolutionError:
    """The error of a run that is not feasible: what is short, and which changes would help.

    Without `can_repeat`, the run depends on other simulators' power, so no change can be tried.
    """
    builder = failed.builder
    trial = _Trials(failed, can_repeat).slots_solved
    summary = failed.summary()
    return NoSolutionError(
        why_infeasible(summary, builder.record, builder.grid, builder.calendar, failed.slot, trial)
    )


class _OutOfTimeError(Exception):
    pass


class _Trials:
    """All trials of one failed run share `MOST_SECONDS`."""

    def __init__(self, failed: Run, can_repeat: bool) -> None:
        self._failed = failed
        self._can_repeat = can_repeat
        self._deadline = perf_counter() + MOST_SECONDS

    def slots_solved(self, tables: Mapping[str, object]) -> tuple[int, bool]:
        """How many slots have a solution with these top-level tables of the scenario replaced.

        The second value is false if the trial could not be made or finished, so that more slots
        may have one.
        """
        if not self._can_repeat or not self._has_own_fleets() or perf_counter() > self._deadline:
            return 0, False
        builder = self._failed.builder.with_tables(tables)
        fleets = Fleets(builder)
        if Counter(fleets.participants) != Counter(self._failed.participants):
            return 0, False

        def answer_in_time(request: Request) -> Answers:
            self._check_time()
            return fleets.answer(request)

        run = Run(builder, fleets.participants, compares=False)
        try:
            while not run.done:
                self._check_time()
                run.step(answer_in_time)
        except (_OutOfTimeError, NoSolutionError, SolverError):
            return run.slot, False
        return run.slot, True

    def _check_time(self) -> None:
        if perf_counter() > self._deadline:
            raise _OutOfTimeError

    def _has_own_fleets(self) -> bool:
        """Whether every fleet is the scenario's, is not split, and is small enough to copy."""
        builder = self._failed.builder
        names = {each.fleet for each in self._failed.participants}
        if names != set(builder.participant_names) or any(map(builder.addresses, names)):
            return False
        fleets = (builder.fleet(index) for index in range(len(builder.fleet_names)))
        return sum(len(fleet.bus) for fleet in fleets) <= MOST_DEVICES
