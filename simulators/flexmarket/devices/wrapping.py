"""Stays that go on past the end of a run that repeats, and so continue at its start.

In a run of T slots, a stay's slot T + t is the run's slot t. The kinds' own code knows nothing of
that. It is handed a longer window in which the prices repeat, and its schedules are folded back.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np

from flexmarket.arrays import Floats, Ints
from flexmarket.devices.program import Program
from flexmarket.devices.staying import StayingKind
from flexmarket.devices.tasks import (
    Classes,
    Constraints,
    Observations,
    TotalResponse,
    Trajectory,
    Window,
)
from flexmarket.protocol.quantities import Prices, Totals


@cache
def wrapping(kind: type[StayingKind]) -> type[StayingKind]:
    """The same kind, for a run that is planned as one window and whose stays wrap round."""
    return type(kind.__name__, (_Wrapping, kind), {})


class _Wrapping(StayingKind):
    """It stands before a kind in the order of base classes, so `super()` is that kind."""

    @property
    def last_edge(self) -> int:
        """No stay is longer than the run, so none reaches this far."""
        return 2 * self.data.timeline.slots + 2

    def tasks(self, window: Window) -> Constraints:
        tasks = super().tasks(self._unending(window))
        fixed = tasks.fixed._replace(slot=tasks.fixed.slot % window.slots)
        return replace(tasks, window=window, fixed=fixed)

    def advance(self, tasks: Constraints, end_state: Mapping[str, Floats]) -> None:
        super().advance(replace(tasks, window=self._unending(tasks.window)), end_state)

    @classmethod
    def slots_used(cls, tasks: Constraints) -> tuple[Ints, Ints]:
        """A stay that wraps needs both ends of the run."""
        first, end = cls._stays(tasks)
        wraps = end > tasks.window.slots
        return np.where(wraps, 0, first), np.minimum(end, tasks.window.slots)

    @classmethod
    def best_response(cls, tasks: Constraints, prices: Prices) -> Floats:
        longer = cls._unrolled(tasks)
        power_kw = super().best_response(longer, _repeated_prices(prices, longer))
        return _folded(power_kw, tasks)

    @classmethod
    def baseline(cls, tasks: Constraints, name: str) -> Floats:
        return _folded(super().baseline(cls._unrolled(tasks), name), tasks)

    @classmethod
    def least_course(cls, tasks: Constraints, prices: Prices) -> Trajectory:
        longer = cls._unrolled(tasks)
        course = super().least_course(longer, _repeated_prices(prices, longer))
        reserve_kw = None if course.reserve_kw is None else _folded(course.reserve_kw, tasks)
        return replace(course, power_kw=_folded(course.power_kw, tasks), reserve_kw=reserve_kw)

    @classmethod
    def simulate(
        cls, tasks: Constraints, planned_kw: Floats, reserve_call: float = 0.0
    ) -> Trajectory:
        """Often only a few of millions of rows wrap, so only those are followed past the end.

        The last column of their state is the one in which their stay ends.
        """
        course = super().simulate(tasks, planned_kw, reserve_call)
        _, end = cls._stays(tasks)
        rows = np.flatnonzero(end > tasks.window.slots)
        if not len(rows):
            return course
        longer = cls._unrolled(tasks.take(rows))
        whole = super().simulate(longer, _repeated(planned_kw[rows], longer), reserve_call)
        course.power_kw[rows] = _folded(whole.power_kw, tasks)
        if course.reserve_kw is not None and whole.reserve_kw is not None:
            course.reserve_kw[rows] = _folded(whole.reserve_kw, tasks)
        if course.cost is not None and whole.cost is not None:
            course.cost[rows] = whole.cost
        for name, state in course.state.items():
            state[rows, -1] = whole.state[name][:, -1]
        return course

    @classmethod
    def classes(cls, tasks: Constraints) -> Classes | None:
        found = super().classes(tasks)
        if found is None or found.total is None:
            return found
        return found._replace(total=partial(cls._folded_total, found.total))

    @classmethod
    def restrict(
        cls, tasks: Constraints, mixed_kw: Floats, lowest_net_price: Floats
    ) -> Constraints:
        longer = cls._unrolled(tasks)
        first, end = cls._stays(tasks)
        slots = np.arange(longer.window.slots)
        is_there = (first[:, None] <= slots) & (slots < end[:, None])
        mixed_kw = np.where(is_there, _repeated(mixed_kw, longer), 0.0)
        restricted = super().restrict(longer, mixed_kw, _repeated(lowest_net_price, longer))
        return replace(restricted, window=tasks.window)

    @classmethod
    def add_constraints(cls, program: Program, tasks: Constraints) -> None:
        super().add_constraints(program, cls._unrolled(tasks))

    def with_part_slots(self, tasks: Constraints, room_kw: Floats) -> Constraints | None:
        longer = replace(tasks, window=self._unending(tasks.window))
        found = super().with_part_slots(longer, room_kw)
        return None if found is None else replace(found, window=tasks.window)

    def observe(self, tasks: Constraints, course: Trajectory) -> Observations:
        if not super().observe(tasks, course).by_slot:
            return Observations()
        seen = super().observe(*self._unrolled_course(tasks, course))
        by_slot = {name: _folded(sums, tasks) for name, sums in seen.by_slot.items()}
        return Observations(by_slot, seen.by_row)

    def states(self, tasks: Constraints, course: Trajectory) -> Mapping[str, Floats]:
        states = super().states(*self._unrolled_course(tasks, course))
        return {name: _folded(values, tasks, np.fmax) for name, values in states.items()}

    def _unending(self, window: Window) -> Window:
        return replace(window, slots=self.last_edge, end=self.last_edge, known_slots=self.last_edge)

    def _unrolled_course(
        self, tasks: Constraints, course: Trajectory
    ) -> tuple[Constraints, Trajectory]:
        longer = self._unrolled(tasks)
        return longer, self.simulate(longer, _repeated(course.power_kw, longer))

    @classmethod
    def _stays(cls, tasks: Constraints) -> tuple[Ints, Ints]:
        """Each row's first slot and the one after its last, which may lie past the window."""
        found = super().slots_used(tasks)
        assert found is not None
        return found

    @classmethod
    def _unrolled(cls, tasks: Constraints) -> Constraints:
        """The same rows in a window that holds each stay whole."""
        if "direction" in tasks.columns:
            # Those choices were made for each slot of such a window.
            slots = tasks["direction"].shape[1]
        else:
            _, end = cls._stays(tasks)
            slots = int(end.max(initial=tasks.window.slots))
        return replace(tasks, window=replace(tasks.window, slots=slots))

    @classmethod
    def _folded_total(
        cls, total: TotalResponse, classes: Constraints, weights: Floats, prices: Prices
    ) -> Totals:
        longer = cls._unrolled(classes)
        found = total(longer, weights, _repeated_prices(prices, longer))
        return replace(found, traded_mw=_folded(found.traded_mw, classes))


def _repeated(by_slot: Floats, longer: Constraints) -> Floats:
    """Values for the run's slots, continued from its start until they fill the longer window."""
    return by_slot.take(np.arange(longer.window.slots), axis=-1, mode="wrap")


def _repeated_prices(prices: Prices, longer: Constraints) -> Prices:
    return prices.over(np.arange(longer.window.slots) % len(prices.price))


def _folded(by_slot: Floats, tasks: Constraints, combine: np.ufunc = np.add) -> Floats:
    """Values for a longer window, with those past the run's end moved to its start."""
    slots = tasks.window.slots
    if by_slot.shape[-1] == slots:
        return by_slot
    folded = by_slot[..., :slots].copy()
    past_the_end = by_slot[..., slots:]
    at_the_start = folded[..., : past_the_end.shape[-1]]
    combine(at_the_start, past_the_end, out=at_the_start)
    return folded
