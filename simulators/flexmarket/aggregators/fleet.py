"""The devices of one fleet at one bus, each of which has a bill of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from flexmarket.aggregators.audit import audit_best_response
from flexmarket.aggregators.bills import Invoice, fixed_totals, regrets_of
from flexmarket.aggregators.device_group import DeviceGroup, SchemeMemory
from flexmarket.aggregators.periods import ByPeriod, joined_invoice
from flexmarket.aggregators.planners.baseline import BaselinePlanner
from flexmarket.aggregators.planners.by_period import PeriodPlanner
from flexmarket.aggregators.planners.classes import ClassPlanner
from flexmarket.aggregators.planners.planner import Planner, Schedules
from flexmarket.aggregators.planners.sample import SamplePlanner
from flexmarket.aggregators.portfolio import Portfolio
from flexmarket.aggregators.standing_plan import StandingPlan
from flexmarket.arrays import Floats, State
from flexmarket.devices.kind import DeviceKind
from flexmarket.devices.tasks import Constraints, Window
from flexmarket.protocol.contract import Contract
from flexmarket.protocol.quantities import Prices, Totals
from flexmarket.protocol.signals import Figure, FixedSchedules, FixSchedules, Statement

T = TypeVar("T")


def usual_planner(exact: ClassPlanner) -> Planner:
    """The one that suits the window's length and the devices' contract."""
    planner = PeriodPlanner(exact) if exact.periods else SamplePlanner(exact)
    return planner if exact.tasks.window.contract.responds else BaselinePlanner(planner)


def whole_run_responses(devices: DeviceKind, contract: Contract) -> ClassPlanner:
    """The exact responses in a run that is cleared in advance, which is one window."""
    timeline = devices.data.timeline
    window = Window.to_plan(0, timeline.slots, timeline.slot_hours, foresees=True)
    return ClassPlanner(devices, devices.tasks(replace(window, contract=contract)))


class _NextSlots(NamedTuple):
    """What the standing plan says of some slots."""

    tasks: Constraints
    schedules: Schedules
    offers_reserve: bool


class FleetPortfolio(Portfolio):
    """For devices that follow a controller and not the prices, give it another `new_planner`."""

    draws_ahead = True

    def __init__(
        self,
        group: DeviceGroup,
        contract: Contract,
        responses: ClassPlanner | None = None,
        new_planner: Callable[[ClassPlanner], Planner] = usual_planner,
    ) -> None:
        """`responses` are those of the whole run, if they are known already."""
        self.group = group
        self.groups = [group]
        self.devices = group.devices
        self.contract = contract
        self.slot_hours = group.devices.data.timeline.slot_hours
        self._responses = responses
        self._new_planner = new_planner
        self._planner: Planner | None = None

    def open(self, window: Window) -> None:
        tasks = self.devices.tasks(replace(window, contract=self.contract))
        self._responses = ClassPlanner(self.devices, tasks)
        self._planner = None

    @property
    def responses(self) -> ClassPlanner:
        """The exact ones in the open window. If none was opened, that is the whole run."""
        if self._responses is None:
            self._responses = whole_run_responses(self.devices, self.contract)
        return self._responses

    @property
    def planner(self) -> Planner:
        if self._planner is None:
            self._planner = self._new_planner(self.responses)
        return self._planner

    @property
    def window(self) -> Window:
        return self.responses.tasks.window

    def fix_schedules(
        self, schedules: Schedules, signal: FixSchedules, is_final: bool
    ) -> FixedSchedules:
        tasks = self.responses.tasks
        prices = signal.prices
        bound = None
        if not is_final:
            bound = self.responses.bound_bills(schedules, prices, signal.offers_reserve)
        if bound is not None:
            totals, bills = bound
            totals += fixed_totals(tasks)
        else:
            found = self._window_invoice(schedules, prices, signal.offers_reserve, is_final)
            # Like the least bills, these leave out the fixed power.
            bills = found.bills
            if is_final:
                totals = self.group.carry_out(tasks, schedules, prices, found)
            else:
                totals = found.totals + fixed_totals(tasks)

        least_bills = self.planner.least_bills(prices)
        audit_best_response(self.devices, tasks, prices, least_bills, bills)
        regrets = regrets_of(bills, least_bills)
        # Windows overlap, so a device keeps its largest regret and not their sum.
        max_regret = self.group.bills.keep_largest("regret", tasks.device, regrets)
        statement = replace(self.statement(), max_regret=max_regret)
        return FixedSchedules(
            **vars(totals),
            **vars(statement),
            regret=float(regrets.sum()) if self.contract.responds else 0.0,
            unmet_kwh=statement.figures.get("unmet_kwh", Figure(0.0)).value,
        )

    def keep(self, schedules: Schedules, plan: StandingPlan) -> None:
        plan.keep(self.responses.tasks, schedules)

    def peek(self, plan: StandingPlan, slot: int) -> Totals:
        tasks, schedules, offers_reserve = self._next_slots(plan, slot, 1)
        return self._totals(tasks, schedules, offers_reserve)

    def draw(self, plan: StandingPlan, slot: int, prices: Prices, call: float) -> Totals:
        self._responses = None
        self._planner = None
        self.memory = SchemeMemory()
        tasks, schedules, offers_reserve = self._next_slots(plan, slot, len(prices.price))
        if not offers_reserve:
            call = 0.0
        found = self.group.invoice(
            tasks, schedules, prices, offers_reserve, is_final=True, reserve_call=call
        )
        by_slot = {"delivered_mw": call * found.totals.reserve_mw, **found.by_slot}
        return self.group.carry_out(tasks, schedules, prices, replace(found, by_slot=by_slot), call)

    def statement(self) -> Statement:
        return self.group.statement()

    def power_mw(self, slot: int) -> float | None:
        return self.group.power_mw(slot)

    def state(self) -> State:
        return self.group.state()

    def restore(self, state: State) -> None:
        self.group.restore(state)

    # For the schemes that work on single devices

    @property
    def memory(self) -> SchemeMemory:
        return self.group.memory

    @memory.setter
    def memory(self, memory: SchemeMemory) -> None:
        self.group.memory = memory

    def recall(self, kind: type[T]) -> T:
        """The memory, or else the devices, as the class that a scheme knows them to be."""
        found = self.memory if issubclass(kind, SchemeMemory) else self.devices
        assert isinstance(found, kind), f"this aggregator has no {kind.__name__}"
        return found

    def evaluate(self, schedules: Schedules) -> Totals:
        """What schedules for the window add up to."""
        return self._totals(self.responses.tasks, schedules, offers_reserve=True)

    def book(self, power_kw: Floats, price: float, least_bills: Floats) -> tuple[Totals, float]:
        """Carry out one slot of a market that does not look ahead. Returns it and its regret."""
        group = self.group
        tasks = self.devices.tasks(Window(group.slot, 1, self.slot_hours, None))
        prices = Prices.for_energy([price])
        schedules = power_kw[:, None].__getitem__
        found = group.invoice(tasks, schedules, prices, offers_reserve=False, is_final=True)
        regrets = regrets_of(found.bills, least_bills)
        group.bills.add(tasks.device, {"regret": regrets})
        return group.carry_out(tasks, schedules, prices, found), float(regrets.sum())

    def _totals(self, tasks: Constraints, schedules: Schedules, offers_reserve: bool) -> Totals:
        free = Prices.for_energy(np.zeros(tasks.window.slots))
        found = self.group.invoice(tasks, schedules, free, offers_reserve)
        return found.totals + fixed_totals(tasks)

    def _window_invoice(
        self, schedules: Schedules, prices: Prices, offers_reserve: bool, is_final: bool
    ) -> Invoice:
        """Schedules that come in periods are billed in periods."""
        tasks = self.responses.tasks
        if not isinstance(schedules, ByPeriod):
            return self.group.invoice(tasks, schedules, prices, offers_reserve, is_final)
        invoices = []
        for period, own, part in zip(
            schedules.periods, self.responses.of_periods, schedules.parts, strict=True
        ):
            own_prices = prices.over(period.slots)
            invoices.append(
                self.group.invoice(own.tasks, part, own_prices, offers_reserve, is_final)
            )
        of_no_rows = fixed_totals(tasks.take(slice(0)))
        return joined_invoice(schedules.periods, invoices, of_no_rows)

    def _next_slots(self, plan: StandingPlan, slot: int, slots: int) -> _NextSlots:
        window = Window(
            start=slot,
            slots=slots,
            slot_hours=self.slot_hours,
            end=self.group.run_slots,
            known_slots=slots,
            contract=self.contract,
        )
        tasks = self.devices.tasks(window)
        power_kw = plan.power_kw(self.devices, tasks, self._new_planner)
        was_sold = plan.heard is not None and plan.heard.offers_reserve
        return _NextSlots(tasks, power_kw.__getitem__, was_sold and self.contract.offers_reserve)
