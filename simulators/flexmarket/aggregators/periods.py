"""A long window in periods, so that a stay is worked on only in the slots around it.

Every period gets the same rule, cut to its own slots. So the sum is exactly what the whole window
would give, and the work grows with the slots and not with their square.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexmarket.aggregators.bills import Invoice
from flexmarket.arrays import Floats, Ints
from flexmarket.devices import DeviceKind
from flexmarket.devices.tasks import Constraints, RowChoice
from flexmarket.protocol.quantities import Metering, Policy, Prices, Totals

# A period holds the stays that begin within so many usual stays' lengths, and so many slots.
STAYS_PER_PERIOD = 2
FEWEST_SLOTS = 24
FEWEST_PERIODS = 4
FEWEST_CELLS = 2**16


class Period(NamedTuple):
    """Some rows of a window, and the slots in which they can draw. Periods' slots may overlap."""

    rows: Ints
    slots: slice

    def tasks(self, kind: DeviceKind, whole: Constraints) -> Constraints:
        """Its rows in a window of its own, without their fixed power."""
        own = whole.take(self.rows)
        first = self.slots.start
        window = replace(own.window, start=own.window.start + first, slots=self.slots.stop - first)
        columns = {**own.columns, **{name: own[name] - first for name in kind.slot_columns}}
        series = {name: x[self.slots] for name, x in own.series.items()}
        return replace(own, window=window, columns=columns, series=series)

    def rule(self, rule: Policy) -> Policy:
        """A rule for the whole window, cut to the period's slots."""
        return rule.over(self.slots) if isinstance(rule, Prices) else rule

    def rules(self, rules: Sequence[Policy]) -> list[Policy]:
        return [self.rule(rule) for rule in rules]


class ByPeriod:
    """`Schedules` of a whole window, of which each period holds those of its own rows."""

    def __init__(
        self, periods: Sequence[Period], parts: Sequence[Callable[[RowChoice], Floats]], slots: int
    ) -> None:
        self.periods = periods
        self.parts = parts
        self._slots = slots
        numbers = (np.full(len(each.rows), n) for n, each in enumerate(periods))
        self._period_of = by_row(periods, numbers).astype(np.int32)

    def __call__(self, rows: RowChoice) -> Floats:
        wanted = np.arange(*rows.indices(len(self._period_of))) if isinstance(rows, slice) else rows
        power_kw = np.zeros((len(wanted), self._slots))
        for positions, slots, part_kw in self.pieces(wanted):
            power_kw[positions, slots] = part_kw
        return power_kw

    def pieces(self, rows: Ints) -> Iterator[tuple[Ints, slice, Floats]]:
        """Period by period: the positions of its own among these rows, its slots, their power."""
        period_of = self._period_of[rows]
        order = np.argsort(period_of, kind="stable")
        numbers, firsts = np.unique(period_of[order], return_index=True)
        for n, positions in zip(numbers, np.split(order, firsts)[1:], strict=True):
            own = np.searchsorted(self.periods[n].rows, rows[positions])
            yield positions, self.periods[n].slots, self.parts[n](own)


def periods_of(kind: DeviceKind, tasks: Constraints) -> list[Period]:
    """None unless the window is far longer than the rows' own slots."""
    slots = tasks.window.slots
    if slots < FEWEST_PERIODS * FEWEST_SLOTS:
        return []
    used = kind.slots_used(tasks)
    if used is None:
        return []
    first, end = used
    first = np.minimum(first, slots - 1)
    end = np.clip(end, first + 1, slots)
    # The rows of a small fleet take less time than the calls for many periods would.
    for_calls = (FEWEST_CELLS * slots / max(len(tasks), 1)) ** 0.5
    # Stays that wrap round need the whole window, and say nothing of the others' length.
    usual_slots = (end - first)[end - first < slots].sum() / max(len(tasks), 1)
    length = int(max(STAYS_PER_PERIOD * usual_slots, FEWEST_SLOTS, for_calls))
    if slots < FEWEST_PERIODS * length:
        return []
    order = np.argsort(first // length, kind="stable")
    edges = np.flatnonzero(np.diff(first[order] // length)) + 1
    return [
        Period(rows, slice(int(first[rows].min()), int(end[rows].max())))
        for rows in np.split(order, edges)
    ]


def joined_totals(periods: Sequence[Period], parts: Sequence[Totals], fixed: Totals) -> Totals:
    """The periods' totals, and the whole window's fixed power."""
    slots = len(fixed.power_mw)
    metering = fixed.metering
    if metering is not None:
        billed_mw = fixed.billed_mw + _by_slot(periods, (x.billed_mw for x in parts), slots)
        charges = fixed.charges + sum(x.charges for x in parts)
        metering = Metering(billed_mw, charges, metering.has_own_price)
    traded_mw = np.zeros_like(fixed.traded_mw)
    for period, part in zip(periods, parts, strict=True):
        traded_mw[:, period.slots] += part.traded_mw
    return Totals(
        traded_mw=fixed.traded_mw + traded_mw,
        own_cost=sum(part.own_cost for part in parts),
        is_provisional=any(part.is_provisional for part in parts),
        metering=metering,
    )


def joined_invoice(periods: Sequence[Period], parts: Sequence[Invoice], nothing: Totals) -> Invoice:
    """`nothing` is the whole window's totals for no rows at all."""
    slots = len(nothing.power_mw)
    first = parts[0]
    return Invoice(
        joined_totals(periods, [x.totals for x in parts], nothing),
        {key: by_row(periods, (x.by_row[key] for x in parts)) for key in first.by_row},
        {key: _by_slot(periods, (x.by_slot[key] for x in parts), slots) for key in first.by_slot},
        {key: by_row(periods, (x.end_state[key] for x in parts)) for key in first.end_state},
    )


def by_row(periods: Sequence[Period], parts: Iterable[Floats]) -> Floats:
    """The periods' values, in the order of the whole window's rows."""
    whole = np.empty(sum(len(period.rows) for period in periods))
    for period, values in zip(periods, parts, strict=True):
        whole[period.rows] = values
    return whole


def _by_slot(periods: Sequence[Period], parts: Iterable[Floats], slots: int) -> Floats:
    whole = np.zeros(slots)
    for period, values in zip(periods, parts, strict=True):
        whole[period.slots] += values
    return whole
