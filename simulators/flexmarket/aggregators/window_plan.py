"""An aggregator's rows in one negotiation, from the first quote to their final schedules."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from flexmarket.aggregators.bills import Invoice, fixed_totals
from flexmarket.aggregators.periods import ByPeriod, joined_invoice, joined_totals
from flexmarket.aggregators.responses import Responses, Schedules
from flexmarket.aggregators.stages import Stages
from flexmarket.arrays import Floats
from flexmarket.devices import DeviceKind
from flexmarket.devices.tasks import Tasks
from flexmarket.protocol.quantities import Prices, Rule, Totals
from flexmarket.protocol.signals import Commit

Billing = Callable[[Tasks, Schedules, Prices], Invoice]


class WindowPlan(Stages):
    """A window that is worked on in one piece."""

    def settle(
        self, rules: Sequence[Rule], weights: Floats, prices: Prices, bill: Billing
    ) -> tuple[Schedules, Invoice]:
        """The final schedules, and what `bill` makes of them."""
        schedules = self.schedules(rules, weights)
        return schedules, bill(self._tasks, schedules, prices)


class PlanInPeriods:
    """The same for a long window. Each period has its own sample and its own stages."""

    def __init__(self, kind: DeviceKind, responses: Responses) -> None:
        self._tasks, self._periods = responses.tasks, list(responses.periods)
        self._plans = [WindowPlan(kind, each) for each in responses.of_periods]
        self._fixed = fixed_totals(self._tasks)

    def quote(self, rule: Rule) -> Totals:
        each = zip(self._periods, self._plans, strict=True)
        parts = [plan.quote(period.rule(rule)) for period, plan in each]
        return joined_totals(self._periods, parts, self._fixed)

    def commit(self, signal: Commit) -> bool:
        has_changed = False
        for period, plan in zip(self._periods, self._plans, strict=True):
            share = len(period.rows) / len(self._tasks)
            allowed = signal.allowed_regret and share * signal.allowed_regret
            rules, prices = list(map(period.rule, signal.rules)), period.prices(signal.prices)
            has_changed |= plan.commit(
                replace(signal, rules=rules, prices=prices, allowed_regret=allowed)
            )
        return has_changed

    def settle(
        self, rules: Sequence[Rule], weights: Floats, prices: Prices, bill: Billing
    ) -> tuple[Schedules, Invoice]:
        periods = self._periods
        parts = [
            plan.settle(list(map(period.rule, rules)), weights, period.prices(prices), bill)
            for period, plan in zip(periods, self._plans, strict=True)
        ]
        schedules, invoices = zip(*parts, strict=True)
        nothing = fixed_totals(self._tasks.take(slice(0)))
        whole = ByPeriod(periods, schedules, self._tasks.window.slots)
        return whole, joined_invoice(periods, invoices, nothing)


def window_plan(kind: DeviceKind, responses: Responses) -> WindowPlan | PlanInPeriods:
    """The one that suits the window's length."""
    return (PlanInPeriods if responses.periods else WindowPlan)(kind, responses)
