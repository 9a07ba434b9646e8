"""Planning a long window in periods, each of which has a sample of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from flexmarket.aggregators.bills import fixed_totals
from flexmarket.aggregators.periods import ByPeriod, by_row, joined_totals
from flexmarket.aggregators.planners.classes import ClassPlanner
from flexmarket.aggregators.planners.planner import Planner, Schedules
from flexmarket.aggregators.planners.sample import SamplePlanner
from flexmarket.arrays import Floats
from flexmarket.protocol.quantities import Policy, Prices, Totals
from flexmarket.protocol.signals import FixDevices


class PeriodPlanner(Planner):
    """Passes each question on to the periods' planners, cut to their own slots."""

    def __init__(self, whole: ClassPlanner) -> None:
        self._tasks = whole.tasks
        self._periods = whole.periods
        planners = map(SamplePlanner, whole.of_periods)
        self._parts = list(zip(whole.periods, planners, strict=True))
        self._fixed = fixed_totals(whole.tasks)

    def quote(self, rule: Policy, may_estimate: bool = False) -> Totals:
        parts = [planner.quote(period.rule(rule), may_estimate) for period, planner in self._parts]
        return joined_totals(self._periods, parts, self._fixed)

    def fix_devices(self, signal: FixDevices) -> bool:
        has_changed = False
        for period, planner in self._parts:
            own = replace(
                signal, rules=period.rules(signal.rules), prices=signal.prices.over(period.slots)
            )
            if signal.allowed_regret is not None:
                share = len(period.rows) / len(self._tasks)
                own = replace(own, allowed_regret=share * signal.allowed_regret)
            has_changed |= planner.fix_devices(own)
        return has_changed

    def schedules(self, rules: Sequence[Policy], weights: Floats) -> Schedules:
        parts = [planner.schedules(period.rules(rules), weights) for period, planner in self._parts]
        return ByPeriod(self._periods, parts, self._tasks.window.slots)

    def least_bills(self, prices: Prices) -> Floats:
        parts = (planner.least_bills(prices.over(period.slots)) for period, planner in self._parts)
        return by_row(self._periods, parts)
