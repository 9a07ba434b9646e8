"""The exact response of devices to prices, worked out for a few classes that stand for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit

from flexmarket.aggregators.bills import Invoice, fixed_totals, invoice
from flexmarket.aggregators.chunks import map_chunks
from flexmarket.aggregators.periods import Period, periods_of
from flexmarket.aggregators.planners.planner import Planner, Schedules
from flexmarket.arrays import Floats, Index, Ints
from flexmarket.devices import DeviceKind
from flexmarket.devices.tasks import Classes, Constraints, RowChoice, TotalResponse, Trajectory
from flexmarket.protocol.quantities import Policy, Prices, Totals

Physics = DeviceKind | type[DeviceKind]

# Up to this size the classes' schedules are kept; beyond it, they are worked out chunk by chunk.
MOST_CLASS_CELLS = 2**24
# The classes' bills stand for the devices' only if they regret less than this share of turnover.
NEARLY_EXACT = 1e-3


@dataclass(frozen=True)
class DeviceClasses:
    """Weighted rows that stand for all of an aggregator's devices. A round needs no more."""

    kind: Physics
    tasks: Constraints
    weights: Floats
    """One for each row; or none, if each counts once."""
    fixed: Totals
    total: TotalResponse | None = None

    def quote(self, rule: Policy) -> Totals:
        """The sum of the devices' schedules under a rule."""
        return self.flexible(rule) + self.fixed

    def flexible(self, rule: Policy) -> Totals:
        """The same without their fixed power."""
        if self.total and self.tasks.window.contract.offers_reserve and isinstance(rule, Prices):
            return self.total(self.tasks, self.weights, rule)
        return self.priced(rule).totals

    def priced(self, rule: Policy) -> Invoice:
        """What each row does under a rule, and pays at its prices."""

        def course(chunk: Constraints, _: slice) -> Trajectory:
            if isinstance(rule, Prices):
                return self.kind.least_course(chunk, chunk.window.retail(rule))
            return self.kind.simulate(chunk, self.kind.baseline(chunk, rule.baseline))

        if isinstance(rule, Prices):
            return invoice(self.tasks, course, rule, weights=self.weights)
        free = Prices.for_energy(np.zeros(self.tasks.window.slots))
        return invoice(self.tasks, course, free, weights=self.weights)

    def mixed_kw(self, tasks: Constraints, rules: Sequence[Policy], weights: Floats) -> Floats:
        """The mix of the schedules that the rules give some of the rows."""

        def power_kw(rule: Policy) -> Floats:
            if isinstance(rule, Prices):
                return self.kind.best_response(tasks, tasks.window.retail(rule))
            return self.kind.baseline(tasks, rule.baseline)

        return self.kind.mix(tasks, map(power_kw, rules), weights)


@dataclass(frozen=True)
class ByClass:
    """`Schedules` that are weighted sums of the classes' schedules."""

    power_kw: Floats
    corners: Ints
    shares: Floats

    def __call__(self, rows: RowChoice) -> Floats:
        return _weighted(self.power_kw, self.corners[rows], self.shares[rows])


def first_slots_kw(schedules: Schedules, tasks: Constraints, slots: int) -> Floats:
    """The power in the first `slots` slots. `tasks` are the schedules' first rows."""
    if isinstance(schedules, ByClass):
        cut = replace(schedules, power_kw=schedules.power_kw[:, :slots].copy())
        return cut(slice(len(tasks)))
    power_kw = np.empty((len(tasks), slots))

    def fill(_: Constraints, rows: slice) -> None:
        power_kw[rows] = schedules(rows)[:, :slots]

    map_chunks(fill, tasks)
    return power_kw


class _Best(NamedTuple):
    """The classes' best responses to some prices."""

    prices: Prices
    bills: Floats
    totals: Totals


class ClassPlanner(Planner):
    """Quotes come from the classes. Each device's own schedule is a weighted sum of theirs.

    In a kind without classes, each row is its own. It remembers no negotiation, so several
    coordinations can share it.
    """

    def __init__(self, kind: DeviceKind, tasks: Constraints) -> None:
        self.kind = kind
        self.tasks = tasks
        self._best: _Best | None = None

    @cached_property
    def periods(self) -> list[Period]:
        """Those in which a long window is best worked on. A short one has none."""
        return periods_of(self.kind, self.tasks)

    @cached_property
    def of_periods(self) -> list[ClassPlanner]:
        return [ClassPlanner(self.kind, x.tasks(self.kind, self.tasks)) for x in self.periods]

    @cached_property
    def _members(self) -> Classes | None:
        return self.kind.classes(self.tasks) if len(self.tasks) else None

    @property
    def has_classes(self) -> bool:
        return self._members is not None

    @cached_property
    def classes(self) -> DeviceClasses:
        if self._members is None:
            return DeviceClasses(self.kind, self.tasks, np.ones(0), fixed_totals(self.tasks))
        tasks, corners, weights, total = self._members
        sums = np.bincount(corners.ravel(), weights.ravel(), len(tasks)).astype(float)
        return DeviceClasses(self.kind, tasks, sums, fixed_totals(self.tasks), total)

    def quote(self, rule: Policy, may_estimate: bool = False) -> Totals:
        if self.has_classes or not isinstance(rule, Prices):
            return self.classes.quote(rule)
        # Every row has to be solved, so its least bill is kept too.
        return self._best_at(rule).totals + self.classes.fixed

    def schedules(self, rules: Sequence[Policy], weights: Floats) -> Schedules:
        """Each device runs this mix of the schedules that the rules give it."""
        classes = self.classes
        if self._members is None:
            return lambda rows: classes.mixed_kw(self.tasks.take(rows), rules, weights)
        corners = self._members.corners
        shares = self._members.weights
        if len(classes.tasks) * self.tasks.window.slots <= MOST_CLASS_CELLS:
            parts = map_chunks(lambda own, _: classes.mixed_kw(own, rules, weights), classes.tasks)
            return ByClass(np.concatenate(parts), corners, shares)

        def of_chunk(rows: RowChoice) -> Floats:
            used, within = np.unique(corners[rows], return_inverse=True)
            power_kw = classes.mixed_kw(classes.tasks.take(used), rules, weights)
            return _weighted(power_kw, within, shares[rows])

        return of_chunk

    def least_bills(self, prices: Prices) -> Floats:
        """Each row's least bill at these prices, without its fixed power."""
        return self._by_row(self._best_at(prices).bills)

    def bound_bills(
        self, schedules: Schedules, prices: Prices, offers_reserve: bool
    ) -> tuple[Totals, Floats] | None:
        """The totals of a plan and the most that each row pays, from its classes alone.

        A bill is convex in the schedule, so a row pays at most the weighted sum of its classes'
        bills. That bound is too high by no more than their regret. Returns None if that regret is
        not tiny, or if the schedules are not made of these classes.
        """
        if not isinstance(schedules, ByClass) or schedules.corners is not self._corners:
            return None
        classes = self.classes

        def course(chunk: Constraints, rows: slice) -> Trajectory:
            return self.kind.simulate(chunk, schedules.power_kw[rows])

        found = invoice(classes.tasks, course, prices, offers_reserve, classes.weights)
        bills = found.bills
        hours = self.tasks.window.slot_hours
        regret = (classes.weights * (bills - self._best_at(prices).bills)).sum()
        is_tight = regret <= NEARLY_EXACT * found.totals.turnover(prices, hours)
        return (found.totals, self._by_row(bills)) if is_tight else None

    @property
    def _corners(self) -> Ints | None:
        return None if self._members is None else self._members.corners

    def _best_at(self, prices: Prices) -> _Best:
        if self._best is None or self._best.prices != prices:
            found = self.classes.priced(prices)
            self._best = _Best(prices, found.bills, found.totals)
        return self._best

    def _by_row(self, by_class: Floats) -> Floats:
        if self._members is None:
            return by_class
        return _weighted_values(by_class, self._members.corners, self._members.weights)


@njit(cache=True, nogil=True)
def _weighted_values(by_class: Floats, corners: Ints, weights: Floats) -> Floats:
    values = np.empty(len(corners))
    for row in range(len(corners)):
        value = 0.0
        for corner in range(corners.shape[1]):
            value += weights[row, corner] * by_class[Index(corners[row, corner])]
        values[row] = value
    return values


@njit(cache=True, nogil=True)
def _weighted(by_class: Floats, corners: Ints, weights: Floats) -> Floats:
    mixed = np.zeros((len(corners), by_class.shape[1]))
    count = corners.shape[1]
    for row in range(len(corners)):
        # Two corners in one pass take hardly longer than one.
        for corner in range(0, count, 2):
            second = min(corner + 1, count - 1)
            one = corners[row, corner]
            other = corners[row, second]
            share = weights[row, corner]
            rest = weights[row, second] * (second > corner)
            for slot in range(by_class.shape[1]):
                mixed[row, slot] += share * by_class[one, slot] + rest * by_class[other, slot]
    return mixed
