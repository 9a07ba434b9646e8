"""Rounds on a sample, proof on every device; and schedules that cannot be mixed.

Devices without exact classes would each be solved in every round. Instead:

1. The rounds run on a sample, which is weighted to stand for all rows that are still open.
2. Three quarters of the open rows are then fixed. Each runs one whole answer, and they are
   shared among the answers by the mix's weights. Their real sum becomes fixed demand.
3. That is repeated until the open rows are the sample.
4. If the open rows have choices that cannot be mixed, such as a start, those are made.
5. Every fixed row's regret is worked out. If it is too high, the worst are opened again.

The rounds go on after each step, so the open rows and the generators make up for its errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flexmarket.aggregators.bills import Invoice, fixed_totals, invoice
from flexmarket.aggregators.chunks import map_chunks
from flexmarket.aggregators.planners.classes import ClassPlanner
from flexmarket.aggregators.planners.planner import Planner, Schedules
from flexmarket.arrays import Floats, Ints
from flexmarket.devices.tasks import Constraints, RowChoice, Trajectory
from flexmarket.protocol.quantities import Policy, Prices, Totals
from flexmarket.protocol.signals import FixDevices
from flexmarket.protocol.traded import RESERVES, ROW

SAMPLE_ROWS = 2000
# With fewer rows than this, rounds on all of them are quick enough.
MOST_EXACT_ROWS = 10_000
MOST_REOPENINGS = 5


class SamplePlanner(Planner):
    """One aggregator's rows in one negotiation: those that are fixed, and the open rest.

    With classes or with few rows, the sample is the whole, and only step 4 can be left to do.
    """

    def __init__(self, whole: ClassPlanner) -> None:
        self._whole = whole
        self._kind = whole.kind
        self._tasks = whole.tasks
        self._lowest_net_price = np.full(self._tasks.window.slots, np.inf)
        self._fixed = fixed_totals(self._tasks)
        """The power that no row can shift, and all power of the rows that have been fixed."""
        self._power_kw: Floats | None = None
        """Of the fixed rows."""
        self._open: Ints | None = None
        """None while all rows are open, in their own order."""
        self._sample = whole
        self._scale = 1.0
        """How many times as large as the sample the open rows are."""
        self._is_restricted = False
        """Whether the open rows' choices that cannot be mixed have been made."""
        self._regrets: list[float] = []
        """Of the fixed rows, each time that some were opened again."""
        self._has_quoted = False

    def quote(self, rule: Policy, may_estimate: bool = False) -> Totals:
        """An estimate is the sum as far as it is known at this step."""
        if not may_estimate:
            return self._whole.quote(rule)
        is_large = not self._whole.has_classes and len(self._tasks) > MOST_EXACT_ROWS
        if is_large and not self._has_quoted:
            self._reopen(np.random.default_rng(0).permutation(len(self._tasks)))
        self._has_quoted = True
        self._note([rule])
        of_open_rows = self._sample.classes.flexible(self._possible(rule))
        if self._scale != 1:
            of_open_rows = Totals.mix([of_open_rows], np.full(1, self._scale))
        totals = self._fixed + of_open_rows
        is_provisional = self._open is not None or not self._mixes_freely()
        return replace(totals, is_provisional=True) if is_provisional else totals

    def fix_devices(self, signal: FixDevices) -> bool:
        """Take the next step. Says if there was one."""
        if self._is_sampled:
            assert self._open is not None
            kept = max(len(self._open) // 4, SAMPLE_ROWS)
            self._fix_rows(self._open[kept:], signal.rules, signal.weights)
            self._reopen(self._open[:kept])
            return True
        return self._restrict(signal.rules, signal.weights) or self._reopen_worst(signal)

    def schedules(self, rules: Sequence[Policy], weights: Floats) -> Schedules:
        """Every row's final schedule. Steps that the rounds did not take are taken at once."""
        if self._is_sampled:
            assert self._open is not None
            self._fix_rows(self._open[SAMPLE_ROWS:], rules, weights)
            self._reopen(self._open[:SAMPLE_ROWS])
        if any(isinstance(rule, Prices) for rule in rules):
            self._restrict(rules, weights)
        own = self._sample.schedules([self._possible(rule) for rule in rules], weights)
        if self._open is None:
            return own
        _fill(self._stored_kw, self._open, self._sample.tasks, own)
        return self._stored_kw.__getitem__

    def least_bills(self, prices: Prices) -> Floats:
        return self._whole.least_bills(prices)

    @property
    def _is_sampled(self) -> bool:
        return self._open is not None and len(self._open) > len(self._sample.tasks)

    @property
    def _stored_kw(self) -> Floats:
        if self._power_kw is None:
            self._power_kw = np.zeros((len(self._tasks), self._tasks.window.slots))
        return self._power_kw

    def _note(self, rules: Sequence[Policy]) -> None:
        """Whether schedules can be mixed depends on the lowest price that they answer."""
        for rule in rules:
            if isinstance(rule, Prices):
                prices = self._tasks.window.retail(rule)
                net_price = prices.price - prices.reserve_price
                self._lowest_net_price = np.minimum(self._lowest_net_price, net_price)

    def _mixes_freely(self) -> bool:
        return self._is_restricted or self._kind.mixes_freely(
            self._sample.tasks, self._lowest_net_price
        )

    def _possible(self, rule: Policy) -> Policy:
        """A baseline would ignore the choices that were made, so even prices stand in for it."""
        if self._is_restricted and not isinstance(rule, Prices):
            return Prices.for_energy(np.ones(self._tasks.window.slots))
        return rule

    def _reopen(self, rows: Ints) -> None:
        """These rows are open. They are in a random order, so the first ones are a fair sample."""
        sample = rows if len(rows) <= 2 * SAMPLE_ROWS else rows[:SAMPLE_ROWS]
        size = self._tasks.columns.get("rating_kw", np.ones(1))
        size = np.broadcast_to(size, len(self._tasks))
        self._open = rows
        self._scale = float(size[rows].sum() / size[sample].sum())
        self._sample = ClassPlanner(self._kind, self._tasks.take(sample))
        self._is_restricted = False

    def _fix_rows(self, rows: Ints, rules: Sequence[Policy], weights: Floats) -> None:
        """Each row runs the whole answer to one rule, and the weights share the rows out."""
        edges = np.rint(np.cumsum(weights)[:-1] * len(rows)).astype(int)
        for rule, share in zip(rules, np.split(rows, edges), strict=True):
            if len(share):
                in_order = np.sort(share)
                tasks = self._tasks.take(in_order)
                planner = SamplePlanner(ClassPlanner(self._kind, tasks))
                _fill(self._stored_kw, in_order, tasks, planner.schedules([rule], np.ones(1)))
        self._add_fixed(np.sort(rows), 1.0)

    def _add_fixed(self, rows: Ints, sign: float) -> None:
        free = Prices.for_energy(np.zeros(self._tasks.window.slots))
        parts = [self._fixed, self._invoice(rows, free).totals]
        self._fixed = Totals.mix(parts, np.array([1.0, sign]))
        for reserve in RESERVES:
            # Taking rows out again can leave rounding below 0.
            reserve_mw = self._fixed.traded_mw[ROW[reserve]]
            np.maximum(reserve_mw, 0.0, out=reserve_mw)

    def _invoice(self, rows: Ints, prices: Prices) -> Invoice:
        def course(chunk: Constraints, part: slice) -> Trajectory:
            return self._kind.simulate(chunk, self._stored_kw[rows[part]])

        return invoice(self._tasks.take(rows), course, prices)

    def _restrict(self, rules: Sequence[Policy], weights: Floats) -> bool:
        """Only the rules that are in use decide whether the open rows need it."""
        if self._is_restricted:
            return False
        self._lowest_net_price[:] = np.inf
        self._note(rules)
        if self._mixes_freely():
            return False
        mixed_kw = self._sample.schedules(rules, weights)(slice(None))
        tasks = self._kind.restrict(self._sample.tasks, mixed_kw, self._lowest_net_price)
        self._sample = ClassPlanner(self._kind, tasks)
        self._is_restricted = True
        return True

    def _reopen_worst(self, signal: FixDevices) -> bool:
        """It gives up when that no longer helps: whole answers can leave a regret that stays."""
        allowed = signal.allowed_regret
        if allowed is None or self._open is None or len(self._regrets) >= MOST_REOPENINGS:
            return False
        rows = np.delete(np.arange(len(self._tasks)), self._open)
        bills = self._invoice(rows, signal.prices).bills
        regrets = bills - self.least_bills(signal.prices)[rows]
        total = float(regrets.sum())
        has_stalled = bool(self._regrets) and total > 0.8 * self._regrets[-1]
        if total <= allowed or has_stalled:
            return False
        self._regrets.append(total)
        order = np.argsort(-regrets, kind="stable")
        # The rows that stay fixed keep a quarter of the regret that is allowed.
        count = np.searchsorted(np.cumsum(regrets[order]), total - allowed / 4) + 1
        worst = np.sort(rows[order[:count]])
        self._add_fixed(worst, -1.0)
        self._reopen(np.random.default_rng(len(worst)).permutation(np.r_[worst, self._open]))
        return True


def _fill(power_kw: Floats, rows: Ints, tasks: Constraints, schedules: Schedules) -> None:
    def fill(_: Constraints, part: RowChoice) -> None:
        power_kw[rows[part]] = schedules(part)

    map_chunks(fill, tasks)
