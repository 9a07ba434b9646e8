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


class PlanInPeriods:
    """`Stages` for a long window. Each period has its own sample and its own stages."""

    def __init__(self, kind: DeviceKind, responses: Responses) -> None:
        self._tasks, self._periods = responses.tasks, list(responses.periods)
        self._plans = [Stages(kind, each) for each in responses.of_periods]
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

    def schedules(self, rules: Sequence[Rule], weights: Floats) -> Schedules:
        each = zip(self._periods, self._plans, strict=True)
        parts = [plan.schedules(list(map(period.rule, rules)), weights) for period, plan in each]
        return ByPeriod(self._periods, parts, self._tasks.window.slots)


def window_plan(kind: DeviceKind, responses: Responses) -> Stages | PlanInPeriods:
    """The one that suits the window's length."""
    return (PlanInPeriods if responses.periods else Stages)(kind, responses)


def window_invoice(
    responses: Responses, schedules: Schedules, prices: Prices, bill: Billing
) -> Invoice:
    """What `bill` makes of the final schedules, period by period if they come in periods."""
    if not isinstance(schedules, ByPeriod):
        return bill(responses.tasks, schedules, prices)
    each = zip(schedules.periods, responses.of_periods, schedules.parts, strict=True)
    invoices = [bill(own.tasks, part, period.prices(prices)) for period, own, part in each]
    nothing = fixed_totals(responses.tasks.take(slice(0)))
    return joined_invoice(schedules.periods, invoices, nothing)
