"""The market's one kind of participant: it quotes, agrees on a plan, and carries it out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from flexmarket.aggregators.fleet import FleetPortfolio
from flexmarket.aggregators.migration import from_format_1
from flexmarket.aggregators.portfolio import Portfolio
from flexmarket.aggregators.sites.portfolio import SitePortfolio
from flexmarket.aggregators.standing_plan import Instruction, StandingPlan
from flexmarket.arrays import State
from flexmarket.devices.tasks import Window
from flexmarket.horizon import Horizon
from flexmarket.protocol import signals
from flexmarket.protocol.quantities import TIME_GREEDY, Prices, Totals
from flexmarket.protocol.signals import EventEffect, Signal

S = TypeVar("S", bound=Signal[object])
A = TypeVar("A")
T = TypeVar("T")
_HANDLERS: dict[type, Callable[[Any, Any], object]] = {}


def answers(kind: type[S]) -> Callable[[Callable[[T, S], A]], Callable[[T, S], A]]:
    """Make a function of an aggregator and a signal the answer to that kind of signal."""

    def register(handler: Callable[[T, S], A]) -> Callable[[T, S], A]:
        _HANDLERS[kind] = handler
        return handler

    return register


class Aggregator:
    """One participant at one bus, in one coordination. Its portfolio is a fleet or some sites."""

    def __init__(self, portfolio: Portfolio, horizon: Horizon) -> None:
        self.portfolio = portfolio
        self.groups = portfolio.groups
        self.slot = -1
        self._horizon = horizon
        self._fleet_names = [group.fleet for group in self.groups]
        self._may_be_late = any(horizon.may_delay(name) for name in self._fleet_names)
        kept_slots = max((horizon.slots_to_keep(name) for name in self._fleet_names), default=1)
        self._plan = StandingPlan(kept_slots if horizon.is_receding else 0)

    def answer(self, slot: int, signal: Signal[A]) -> A:
        if slot != self.slot:
            self.slot = slot
            for group in self.groups:
                group.enter(slot)
            self._plan.receive(slot)
        return _HANDLERS[type(signal)](self, signal)  # type: ignore[return-value]

    @property
    def fleet(self) -> FleetPortfolio:
        """For the schemes that work on single devices. The scenario keeps sites from those."""
        assert isinstance(self.portfolio, FleetPortfolio)
        return self.portfolio

    @property
    def sites(self) -> SitePortfolio:
        """For the tables that only sites have."""
        assert isinstance(self.portfolio, SitePortfolio)
        return self.portfolio

    def power_mw(self, slot: int) -> float | None:
        """Of the devices, without any site's own load; None while rounds go on."""
        return self.portfolio.power_mw(slot)

    def state(self) -> State:
        plan = self._plan.state(with_schedules=not self._is_plan_replaced_next())
        return self.portfolio.state() | {"plan": plan}

    def restore(self, state: State) -> None:
        if "plan" not in state:
            state = from_format_1(state)
        self.portfolio.restore(state)
        self._plan.restore(state["plan"])

    # The signals of every market that plans ahead

    @answers(signals.OpenWindow)
    def _open_window(self, signal: signals.OpenWindow) -> signals.Nothing:
        portfolio = self.portfolio
        foresees = self._horizon.foresees_arrivals
        eager = signal.eager or not portfolio.contract.responds
        portfolio.open(
            Window.to_plan(self.slot, signal.slots, portfolio.slot_hours, foresees, eager)
        )
        return signals.Nothing()

    @answers(signals.Quote)
    def _quote(self, signal: signals.Quote) -> Totals:
        return self.portfolio.planner.quote(signal.rule, signal.may_estimate)

    @answers(signals.QuoteEach)
    def _quote_each(self, signal: signals.QuoteEach) -> signals.Quoted:
        planner = self.portfolio.planner
        return signals.Quoted([planner.quote(rule, signal.may_estimate) for rule in signal.rules])

    @answers(signals.FixDevices)
    def _fix_devices(self, signal: signals.FixDevices) -> signals.Quoted:
        planner = self.portfolio.planner
        if not planner.fix_devices(signal):
            return signals.Quoted([])
        return signals.Quoted([planner.quote(rule, may_estimate=True) for rule in signal.rules])

    @answers(signals.FixSchedules)
    def _fix_schedules(self, signal: signals.FixSchedules) -> signals.FixedSchedules:
        portfolio = self.portfolio
        if not portfolio.contract.responds:
            signal = replace(signal, rules=[TIME_GREEDY], weights=np.ones(1))
        if signal.rules:
            schedules = portfolio.planner.schedules(signal.rules, signal.weights)
        else:
            schedules = self.fleet.memory.power_kw
        if not self._horizon.is_receding:
            return portfolio.fix_schedules(schedules, signal, is_final=True)

        fixed = portfolio.fix_schedules(schedules, signal, is_final=False)
        is_heard = self._plan.send(Instruction.of(portfolio.window, signal), self._delay_slots())
        if is_heard:
            portfolio.keep(schedules, self._plan)
        return replace(fixed, draws_ahead=portfolio.draws_ahead and not self._may_be_late)

    @answers(signals.Peek)
    def _peek(self, signal: signals.Peek) -> signals.Peeked:
        totals = self.portfolio.peek(self._plan, self.slot)
        return signals.Peeked(float(totals.power_mw[0]), float(totals.reserve_mw[0]))

    @answers(signals.Draw)
    def _draw(self, signal: signals.Draw) -> signals.Drawn:
        return self._follow_plan(signal.prices, signal.call).one_slot(0)

    @answers(signals.DrawAhead)
    def _draw_ahead(self, signal: signals.DrawAhead) -> signals.DrawnAhead:
        return self._follow_plan(signal.prices, call=0.0)

    def _follow_plan(self, prices: Prices, call: float) -> signals.DrawnAhead:
        """Carry out a slot for each price. Events change the rows, so they part the slots."""
        first = self.slot
        slots = len(prices.price)
        with_events = [n for n in range(1, slots) if self._has_events(first + n)]
        events: list[list[EventEffect]] = [[] for _ in range(slots)]
        parts = []
        for start, end in pairwise([0, *with_events, slots]):
            if start > 0:
                self.slot = first + start
                for group in self.groups:
                    group.undergo(self.slot)
            events[start] = [event for group in self.groups for event in group.events]
            own_prices = prices.over(slice(start, end))
            parts.append(self.portfolio.draw(self._plan, self.slot, own_prices, call))
        totals = Totals.in_turn(parts)
        return signals.DrawnAhead(**vars(totals), **vars(self.portfolio.statement()), events=events)

    def _has_events(self, slot: int) -> bool:
        return any(group.events_in(slot) for group in self.groups)

    def _delay_slots(self) -> float:
        """How late an instruction that is sent now reaches the devices."""
        if not self.portfolio.contract.follows_market:
            return 0
        calendar = self._horizon.calendar
        return max((calendar.delay(self.slot, name) for name in self._fleet_names), default=0)

    def _is_plan_replaced_next(self) -> bool:
        """Whether the slot after those that were just carried out is sure to bring a new plan."""
        last_slot = self.groups[0].last_slot_carried_out if self.groups else None
        if last_slot is None or self._may_be_late:
            return False
        return self._horizon.is_clearing_due(last_slot + 1)
