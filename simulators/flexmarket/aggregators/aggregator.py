"""The devices of one fleet at one bus: they quote, settle on a plan, and carry it out."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from flexmarket.aggregators.audit import audit_best_response
from flexmarket.aggregators.bills import fixed_totals, regrets_of
from flexmarket.aggregators.delivery import Delivery
from flexmarket.aggregators.device_group import DeviceGroup, RandomStream
from flexmarket.aggregators.migration import from_format_1
from flexmarket.aggregators.responses import Responses, Schedules
from flexmarket.aggregators.stages import Stages
from flexmarket.aggregators.standing_plan import Instruction, StandingPlan
from flexmarket.aggregators.window_plan import PlanInPeriods, window_invoice, window_plan
from flexmarket.arrays import Columns, Floats, Rows, State
from flexmarket.devices.kind import DeviceKind
from flexmarket.devices.tasks import RowChoice, Tasks, Window
from flexmarket.horizon import Horizon
from flexmarket.protocol import signals
from flexmarket.protocol.contract import Contract
from flexmarket.protocol.quantities import TIME_GREEDY, Prices, Totals
from flexmarket.protocol.signals import Figure, Signal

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


class SchemeMemory:
    """What a coordination scheme keeps at an aggregator from one signal to the next."""

    def power_kw(self, rows: RowChoice) -> Floats:
        """The schedules that the devices hold, for a `Settle` without rules."""
        raise NotImplementedError

    def tables(self, delivery: Delivery) -> Iterator[tuple[str, Columns]]:
        """More tables with a `device` column, for slots that were just carried out."""
        return iter(())

    def sample(self, slot: int) -> Rows:
        """More tables on the first few devices, for the report."""
        return {}


class Aggregator(DeviceGroup):
    """One participant in one coordination."""

    def __init__(
        self,
        devices: DeviceKind,
        horizon: Horizon,
        fleet: str,
        stream: RandomStream,
        contract: Contract | None = None,
        responses: Responses | None = None,
    ) -> None:
        """`responses` are those of the whole run, if they are known already."""
        super().__init__(devices, horizon, fleet, stream)
        self.memory, self.groups = SchemeMemory(), [self]
        self._contract, self._responses = contract or Contract(), responses
        self._plan = StandingPlan(horizon.slots_to_keep(fleet) * horizon.is_receding)
        self._stages: Stages | PlanInPeriods | None = None
        self._may_be_late = horizon.may_delay(fleet)

    def answer(self, slot: int, signal: Signal[A]) -> A:
        if slot != self.slot:
            self.enter(slot)
            self._plan.receive(slot)
        return _HANDLERS[type(signal)](self, signal)  # type: ignore[return-value]

    @property
    def responses(self) -> Responses:
        """Of the window that is being planned. If none was opened, that is the whole run."""
        if self._responses is None:
            self._responses = whole_run_responses(self.devices, self._contract)
        return self._responses

    def recall(self, kind: type[T]) -> T:
        """The memory, or else the devices, as the class that a scheme knows them to be."""
        found = self.memory if issubclass(kind, SchemeMemory) else self.devices
        assert isinstance(found, kind), f"this aggregator has no {kind.__name__}"
        return found

    def evaluate(self, schedules: Schedules) -> Totals:
        """What schedules for the window add up to."""
        tasks = self.responses.tasks
        prices = Prices.for_energy(np.zeros(tasks.window.slots))
        return self._invoice(tasks, schedules, prices).with_fixed_power(tasks, prices).totals

    def book(self, power_kw: Floats, price: float, least_bills: Floats) -> tuple[Totals, float]:
        """Carry out one slot of a market that does not look ahead. Returns it and its regret."""
        tasks = self.devices.tasks(Window(self.slot, 1, self._hours, None))
        prices, schedules = Prices.for_energy([price]), power_kw[:, None].__getitem__
        found = self._invoice(tasks, schedules, prices, offers_reserve=False, is_final=True)
        regrets = regrets_of(found.bills, least_bills)
        self.bills.add(tasks.device, {"regret": regrets})
        return self._carry_out(tasks, schedules, prices, found), float(regrets.sum())

    # The signals of every market that plans ahead

    @answers(signals.OpenWindow)
    def _open_window(self, signal: signals.OpenWindow) -> signals.Nothing:
        foresees, eager = (
            self._horizon.foresees_arrivals,
            signal.eager or not self._contract.responds,
        )
        window = Window.to_plan(self.slot, signal.slots, self._hours, foresees, eager)
        window = replace(window, contract=self._contract)
        self._responses = Responses(self.devices, self.devices.tasks(window), may_split=True)
        self._stages = None
        return signals.Nothing()

    @answers(signals.Quote)
    def _quote(self, signal: signals.Quote) -> Totals:
        if not self._contract.responds:
            return self.responses.time_greedy
        if signal.may_estimate:
            return self._staged.quote(signal.rule)
        return self.responses.quote(signal.rule)

    @answers(signals.QuoteEach)
    def _quote_each(self, signal: signals.QuoteEach) -> signals.Quoted:
        return signals.Quoted([self._quote(each) for each in signal.singly])

    @answers(signals.Commit)
    def _commit(self, signal: signals.Commit) -> signals.Quoted:
        has_changed = self._staged.commit(signal)
        return signals.Quoted([self._staged.quote(rule) for rule in signal.rules if has_changed])

    @answers(signals.Settle)
    def _settle(self, signal: signals.Settle) -> signals.Settled:
        if not self._contract.responds:
            signal = replace(signal, rules=[TIME_GREEDY], weights=np.ones(1))
        responses, prices, is_final = self.responses, signal.prices, not self._horizon.is_receding
        tasks = responses.tasks
        schedules: Schedules = self.memory.power_kw
        if signal.rules:
            schedules = self._staged.schedules(signal.rules, signal.weights)
        totals, bills = (self._deliver if is_final else self._instruct)(schedules, signal)
        audit_best_response(self.devices, responses, prices, bills)
        regrets = regrets_of(bills, responses.least_bills(prices))
        # Windows overlap, so a device keeps its largest regret and not their sum.
        max_regret = self.bills.keep_largest("regret", tasks.device, regrets)
        statement = replace(self.statement(), max_regret=max_regret)
        unmet_kwh = statement.figures.get("unmet_kwh", Figure(0.0)).value
        regret = float(regrets.sum()) * self._contract.responds
        return signals.Settled(
            **vars(totals),
            **vars(statement),
            regret=regret,
            unmet_kwh=unmet_kwh,
            draws_ahead=not is_final and not self._may_be_late,
        )

    @answers(signals.Peek)
    def _peek(self, signal: signals.Peek) -> signals.Peeked:
        tasks, schedules, offers_reserve = self._as_planned(1)
        prices = Prices.for_energy([0.0])
        found = self._invoice(tasks, schedules, prices, offers_reserve)
        totals = found.with_fixed_power(tasks, prices).totals
        return signals.Peeked(float(totals.power_mw[0]), float(totals.reserve_mw[0]))

    @answers(signals.Draw)
    def _draw(self, signal: signals.Draw) -> signals.Drawn:
        prices = Prices(np.array([signal.price]), np.array([signal.reserve_price]))
        totals = self._follow_plan(prices, signal.call)
        return signals.Drawn(
            power_mw=float(totals.power_mw[0]),
            reserve_mw=float(totals.reserve_mw[0]),
            own_cost=totals.own_cost,
            events=self.events,
            metering=totals.metering,
            **vars(self.statement()),
        )

    @answers(signals.DrawAhead)
    def _draw_ahead(self, signal: signals.DrawAhead) -> signals.DrawnAhead:
        first, prices, parts = self.slot, signal.prices, list[Totals]()
        slots, events = len(prices.price), [self.events]
        # An event changes the rows, so the slots are carried out from one event to the next.
        starts = [n for n in range(1, slots) if self._events_in(first + n)]
        for start, end in pairwise([0, *starts, slots]):
            if start:
                self._undergo(first + start)
                events.append(self.events)
            own = prices.over(slice(start, end))
            parts.append(self._follow_plan(own, 0.0))
            events += [[]] * (end - start - 1)
        totals = Totals.in_turn(parts)
        return signals.DrawnAhead(**vars(totals), **vars(self.statement()), events=events)

    # What the results take

    def power_mw(self, slot: int) -> float | None:
        """None while rounds go on."""
        return delivery.power_mw(slot) if (delivery := self._holding(slot)) else None

    def device_tables(self, slot: int, schedules: bool) -> Iterator[tuple[str, Columns]]:
        yield from super().device_tables(slot, schedules)
        if delivery := self._ending_in(slot):
            yield from self.memory.tables(delivery)

    def sample(self, slot: int) -> Rows:
        return self.memory.sample(slot) | super().sample(slot)

    def state(self) -> State:
        next_slot = self._deliveries[-1].last_slot + 1 if self._deliveries else 0
        is_replaced = self._horizon.is_clearing_due(next_slot) and not self._may_be_late
        return super().state() | {"plan": self._plan.state(with_schedules=not is_replaced)}

    def restore(self, state: State) -> None:
        state = state if "bills" in state else from_format_1(state)
        super().restore(state)
        self._plan.restore(state["plan"])

    @property
    def _hours(self) -> float:
        return self.devices.data.timeline.slot_hours

    @property
    def _staged(self) -> Stages | PlanInPeriods:
        if self._stages is None:
            self._stages = window_plan(self.devices, self.responses)
        return self._stages

    def _deliver(self, schedules: Schedules, signal: signals.Settle) -> tuple[Totals, Floats]:
        """Carry out a whole run. Returns its totals, and each row's bill without fixed power."""
        bill = partial(self._invoice, offers_reserve=signal.offers_reserve, is_final=True)
        found = window_invoice(self.responses, schedules, signal.prices, bill)
        bills = found.bills
        return self._carry_out(self.responses.tasks, schedules, signal.prices, found), bills

    def _instruct(self, schedules: Schedules, signal: signals.Settle) -> tuple[Totals, Floats]:
        """Send a window's plan to the devices. Returns the same, for all of that plan."""
        responses, prices, tasks = self.responses, signal.prices, self.responses.tasks
        delay = self._horizon.calendar.delay(self.slot, self.fleet)
        instruction = Instruction.of(tasks.window, signal)
        if self._plan.send(instruction, delay if self._contract.follows_market else 0):
            self._plan.keep(tasks, schedules)
        if (planned := responses.bound_bills(schedules, prices, signal.offers_reserve)) is None:
            bill = partial(self._invoice, offers_reserve=signal.offers_reserve)
            found = window_invoice(responses, schedules, prices, bill)
            planned = found.totals, found.bills
        return planned[0] + fixed_totals(tasks), planned[1]

    def _follow_plan(self, prices: Prices, call: float) -> Totals:
        """Carry out a slot for each price."""
        self._responses, self._stages, self.memory = None, None, SchemeMemory()
        tasks, schedules, offers_reserve = self._as_planned(len(prices.price))
        call *= offers_reserve
        found = self._invoice(tasks, schedules, prices, offers_reserve, True, call)
        delivered = {"delivered_mw": call * found.totals.reserve_mw}
        found = replace(found, by_slot={**delivered, **found.by_slot})
        return self._carry_out(tasks, schedules, prices, found, call)

    def _as_planned(self, slots: int) -> tuple[Tasks, Schedules, bool]:
        """The next slots' tasks, their planned power, and whether reserve is held."""
        timing = self.slot, slots, self._hours, self._horizon.slots
        tasks = self.devices.tasks(Window(*timing, known_slots=slots, contract=self._contract))
        heard, power_kw = self._plan.heard, self._plan.power_kw(self.devices, tasks)
        offers_reserve = heard is not None and heard.offers_reserve
        return tasks, power_kw.__getitem__, offers_reserve and self._contract.offers_reserve


def whole_run_responses(devices: DeviceKind, contract: Contract) -> Responses:
    """The responses in a run that is cleared in advance, which is one window."""
    timeline = devices.data.timeline
    window = Window.to_plan(0, timeline.slots, timeline.slot_hours, foresees=True)
    return Responses(devices, devices.tasks(replace(window, contract=contract)), may_split=True)
