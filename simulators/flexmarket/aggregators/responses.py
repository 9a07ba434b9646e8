"""How an aggregator's devices respond to prices in one window."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit

from flexmarket.aggregators.bills import Invoice, fixed_totals, invoice
from flexmarket.aggregators.chunks import map_chunks
from flexmarket.aggregators.periods import by_row, joined_totals, periods_of
from flexmarket.arrays import Floats, Ints
from flexmarket.devices import DeviceKind
from flexmarket.devices.tasks import Classes, Course, RowChoice, Tasks, TotalResponse
from flexmarket.protocol.quantities import TIME_GREEDY, Prices, Rule, Totals

Schedules = Callable[[RowChoice], Floats]
"""Gives some rows' power in kW, as rows × slots. They are worked out only when asked for."""
Physics = DeviceKind | type[DeviceKind]

# Up to this size the classes' schedules are kept; beyond it, they are worked out chunk by chunk.
MOST_CLASS_CELLS = 2**24


@dataclass(frozen=True)
class DeviceClasses:
    """Weighted rows that stand for all of an aggregator's devices. A round needs no more."""

    kind: Physics
    tasks: Tasks
    weights: Floats
    """One for each row; or none, if each counts once."""
    fixed: Totals
    total: TotalResponse | None = None

    def quote(self, rule: Rule) -> Totals:
        """The sum of the devices' schedules under a rule."""
        return self.flexible(rule) + self.fixed

    def flexible(self, rule: Rule) -> Totals:
        """The same without their fixed power."""
        if self.total and self.tasks.window.contract.offers_reserve and isinstance(rule, Prices):
            return self.total(self.tasks, self.weights, rule)
        return self.priced(rule).totals

    def priced(self, rule: Rule) -> Invoice:
        """What each row does under a rule, and pays at its prices."""

        def course(chunk: Tasks, _: slice) -> Course:
            if isinstance(rule, Prices):
                return self.kind.least_course(chunk, chunk.window.retail(rule))
            return self.kind.simulate(chunk, self.kind.baseline(chunk, rule.baseline))

        prices = rule if isinstance(rule, Prices) else Prices.for_energy(0 * self.fixed.power_mw)
        return invoice(self.tasks, course, prices, weights=self.weights)

    def mixed_kw(self, tasks: Tasks, rules: Sequence[Rule], weights: Floats) -> Floats:
        """The mix of the schedules that the rules give some of the rows."""
        each = (
            self.kind.best_response(tasks, tasks.window.retail(rule))
            if isinstance(rule, Prices)
            else self.kind.baseline(tasks, rule.baseline)
            for rule in rules
        )
        return self.kind.mix(tasks, each, weights)


@dataclass(frozen=True)
class ByClass:
    """`Schedules` that are weighted sums of the classes' schedules."""

    power_kw: Floats
    corners: Ints
    shares: Floats

    def __call__(self, rows: RowChoice) -> Floats:
        return _weighted(self.power_kw, self.corners[rows], self.shares[rows])


def first_slots(schedules: Schedules, slots: int) -> Schedules:
    """The same schedules, cut short."""
    if isinstance(schedules, ByClass):
        return replace(schedules, power_kw=schedules.power_kw[:, :slots].copy())
    return lambda rows: schedules(rows)[:, :slots]


class _Least(NamedTuple):
    prices: Prices
    bills: Floats
    totals: Totals


class Responses:
    """Quotes come from the classes. Each device's own schedule is a weighted sum of theirs."""

    def __init__(self, kind: DeviceKind, tasks: Tasks, may_split: bool = True) -> None:
        self._kind, self.tasks = kind, tasks
        self._least: _Least | None = None
        self.periods = periods_of(kind, tasks) if may_split else []

    @cached_property
    def of_periods(self) -> list[Responses]:
        return [
            Responses(self._kind, x.tasks(self._kind, self.tasks), may_split=False)
            for x in self.periods
        ]

    @cached_property
    def _members(self) -> Classes | None:
        return self._kind.classes(self.tasks) if len(self.tasks) else None

    @property
    def has_classes(self) -> bool:
        return self._members is not None

    @cached_property
    def classes(self) -> DeviceClasses:
        if self._members is None:
            return DeviceClasses(self._kind, self.tasks, np.ones(0), fixed_totals(self.tasks))
        tasks, corners, weights, total = self._members
        sums = np.bincount(corners.ravel(), weights.ravel(), len(tasks)).astype(float)
        return DeviceClasses(self._kind, tasks, sums, fixed_totals(self.tasks), total)

    @cached_property
    def time_greedy(self) -> Totals:
        """The one answer of devices that do not respond."""
        return self.quote(TIME_GREEDY)

    def quote(self, rule: Rule) -> Totals:
        """The sum of all devices' schedules under a rule."""
        if self.periods:
            each = zip(self.periods, self.of_periods, strict=True)
            parts = [own.quote(period.rule(rule)) for period, own in each]
            return joined_totals(self.periods, parts, fixed_totals(self.tasks))
        if self.has_classes or not isinstance(rule, Prices):
            return self.classes.quote(rule)
        # Every row has to be solved, which also gives its least bill.
        self.least_bills(rule)
        assert self._least is not None
        return self._least.totals + self.classes.fixed

    def schedules(self, rules: Sequence[Rule], weights: Floats) -> Schedules:
        """Each device runs this mix of the schedules that the rules give it."""
        classes = self.classes
        if self._members is None:
            return lambda rows: classes.mixed_kw(self.tasks.take(rows), rules, weights)
        _, corners, shares, _ = self._members
        if len(classes.tasks) * self.tasks.window.slots <= MOST_CLASS_CELLS:
            parts = map_chunks(lambda own, _: classes.mixed_kw(own, rules, weights), classes.tasks)
            return ByClass(np.vstack(parts), corners, shares)

        def of_chunk(rows: RowChoice) -> Floats:
            used, within = np.unique(corners[rows], return_inverse=True)
            power_kw = classes.mixed_kw(classes.tasks.take(used), rules, weights)
            return _weighted(power_kw, within, shares[rows])

        return of_chunk

    def least_bills(self, prices: Prices) -> Floats:
        """Each row's least bill at these prices, without its fixed power."""
        if self.periods:
            each = zip(self.periods, self.of_periods, strict=True)
            return by_row(self.periods, (own.least_bills(x.prices(prices)) for x, own in each))
        if self._least is None or self._least.prices != prices:
            found = self.classes.priced(prices)
            bills = found.bills
            if self._members is not None:
                bills = _weighted(bills[:, None], *self._members[1:3])[:, 0]
            self._least = _Least(prices, bills, found.totals)
        return self._least.bills


@njit(cache=True, nogil=True)
def _weighted(by_class: Floats, corners: Ints, weights: Floats) -> Floats:
    mixed, count = np.zeros((len(corners), by_class.shape[1])), corners.shape[1]
    for row in range(len(corners)):
        # Two corners in one pass take hardly longer than one.
        for corner in range(0, count, 2):
            second = min(corner + 1, count - 1)
            one, other = corners[row, corner], corners[row, second]
            share, rest = weights[row, corner], weights[row, second] * (second > corner)
            for slot in range(by_class.shape[1]):
                mixed[row, slot] += share * by_class[one, slot] + rest * by_class[other, slot]
    return mixed
