"""A fleet without a market, which follows prices, a limit or a set point slot by slot."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from flexmarket.aggregators.bills import fixed_totals
from flexmarket.aggregators.limited import mix_within_limit
from flexmarket.aggregators.planners.classes import ClassPlanner
from flexmarket.aggregators.planners.sample import SamplePlanner
from flexmarket.aggregators.sharing import power_range, share_kw
from flexmarket.aggregators.standing_plan import Instruction, StandingPlan
from flexmarket.arrays import Floats
from flexmarket.devices import DeviceKind
from flexmarket.devices.tasks import Constraints, PowerRange, Trajectory, Window
from flexmarket.protocol.quantities import KW_PER_MW, Policy, Prices, shifted

MOST_SLOTS_AHEAD = 288


class Orders(NamedTuple):
    """What a fleet is told in one slot. Prices are per MWh, and the forecast begins now."""

    price: float | None = None
    price_forecast: Floats | None = None
    set_mw: float | None = None
    limit_mw: float | None = None


class SteeredFleet:
    """The devices' needs come first, then the limit, then the set point, and then prices."""

    def __init__(self, devices: DeviceKind) -> None:
        self.devices = devices
        self.slot = 0
        self.power_mw = 0.0
        self.mismatch_mw = 0.0
        self.state_of_charge = 0.0
        self.figures: dict[str, float] = {}
        """What the kind observed in the last slot."""
        self._hours = devices.data.timeline.slot_hours
        self._slots_per_day = max(round(24 / self._hours), 1)
        self._past_prices = deque[float](maxlen=self._slots_per_day)
        self._rules: list[Policy] = []
        self._keys = np.zeros(0, np.int64)
        self._first_needs_kwh = np.zeros(0)

    @property
    def slots_ahead(self) -> int:
        """How far it looks without a forecast: a day, unless the slots are very short."""
        return min(self._slots_per_day, MOST_SLOTS_AHEAD)

    def range_mw(self) -> tuple[float, float]:
        """The least and the most power in the next slot."""
        tasks, room = self._next_slot()
        fixed_mw = fixed_totals(tasks).power_mw[0]
        least_mw = fixed_mw + room.least_kw.sum() / KW_PER_MW
        most_mw = fixed_mw + room.most_kw.sum() / KW_PER_MW
        return float(least_mw), float(most_mw)

    def step(self, orders: Orders) -> None:
        """Carry out one slot."""
        kind = self.devices
        tasks, room = self._next_slot()
        fixed_mw = float(fixed_totals(tasks).power_mw[0])
        power_kw = self._wanted_kw(tasks, room, fixed_mw, orders)
        course = kind.simulate(tasks, kind.nearest_kw(tasks, power_kw)[:, None])
        self.power_mw = fixed_mw + float(course.power_kw.sum()) / KW_PER_MW
        if orders.set_mw is None:
            mismatch_mw = self.power_mw - _within(self.power_mw, orders.limit_mw)
        else:
            mismatch_mw = self.power_mw - orders.set_mw
        is_rounding = abs(mismatch_mw) <= 1e-9 * (1 + abs(self.power_mw))
        self.mismatch_mw = 0.0 if is_rounding else mismatch_mw
        self._observe(tasks, course)
        kind.advance(tasks, course.end_state)
        self.slot += 1

    def _wanted_kw(
        self, tasks: Constraints, room: PowerRange, fixed_mw: float, orders: Orders
    ) -> Floats:
        """Each row's power in the next slot: its share of the set point, or else as planned."""
        prices = self._prices(orders)
        if orders.set_mw is not None:
            total_mw = _within(orders.set_mw, orders.limit_mw)
            return share_kw(self.devices, tasks, room, KW_PER_MW * (total_mw - fixed_mw))
        planned_kw = self._planned_kw(tasks, prices, orders.limit_mw)
        power_kw = np.clip(planned_kw, room.least_kw, room.most_kw)
        planned_mw = fixed_mw + power_kw.sum() / KW_PER_MW
        total_mw = _within(planned_mw, orders.limit_mw)
        if total_mw == planned_mw:
            return power_kw
        # The limit moves every row the same way from its plan.
        if total_mw < planned_mw:
            room = room._replace(most_kw=power_kw)
        else:
            room = room._replace(least_kw=power_kw)
        return share_kw(self.devices, tasks, room, KW_PER_MW * (total_mw - fixed_mw))

    def _next_slot(self) -> tuple[Constraints, PowerRange]:
        """Only series, such as the weather, can make a later slot limit this one."""
        kind = self.devices
        last = self.devices.data.timeline.slots
        tasks = kind.tasks(Window(self.slot, 1, self._hours, last))
        ahead = Window(self.slot, self.slots_ahead, self._hours, last)
        return tasks, power_range(kind, kind.tasks(ahead) if tasks.series else tasks)

    def _prices(self, orders: Orders) -> Prices | None:
        """Without a forecast, a slot is expected to cost what it did a day before, or the mean."""
        price = orders.price
        forecast = orders.price_forecast
        past = self._past_prices
        if forecast is not None:
            forecast = np.r_[forecast[0] if price is None else price, forecast[1:]]
            past.append(forecast[0])
            return Prices.for_energy(forecast)
        if price is None:
            past.clear()
            return None
        past.append(price)
        unknown = np.full(self._slots_per_day - len(past), np.mean(past))
        return Prices.for_energy(np.r_[price, unknown, list(past)][: self.slots_ahead])

    def _planned_kw(
        self, now: Constraints, prices: Prices | None, limit_mw: float | None
    ) -> Floats:
        kind = self.devices
        earlier_rules = self._rules
        self._rules = []
        if prices is None or not len(now):
            return kind.baseline(now, "time-greedy")[:, 0]
        slots = len(prices.price)
        # Devices that have yet to arrive matter only if they will share a limit.
        known_slots = 1 if limit_mw is None else slots
        tasks = kind.tasks(Window(self.slot, slots, self._hours, self.slot + slots, known_slots))
        planner = SamplePlanner(ClassPlanner(kind, tasks))
        rules: list[Policy] = [prices]
        weights = np.ones(1)
        if limit_mw is not None:
            start = [shifted(rule, 1, slots) for rule in earlier_rules]
            rules, weights = mix_within_limit(planner, prices, abs(limit_mw), self._hours, start)
            self._rules = rules
        plan = StandingPlan(kept_slots=1)
        plan.send(
            Instruction(
                self.slot, slots, eager=False, rules=rules, weights=weights, offers_reserve=False
            )
        )
        plan.keep(tasks, planner.schedules(rules, weights))
        return plan.power_kw(kind, now)[:, 0]

    def _observe(self, tasks: Constraints, course: Trajectory) -> None:
        """While no device is connected, the state of charge keeps its last value."""
        seen = self.devices.observe(tasks, course).by_slot
        self.figures = {name: float(each[0]) for name, each in seen.items()}
        part = self.figures.get("stored_mwh", 0.0)
        whole = self.figures.get("capacity_mwh", 0.0)
        if not seen and self.devices.has_deadline:
            # Without a known battery, it is the share of the stays' energy that has been drawn.
            needs_kwh = self.devices.needs_kwh(tasks)
            first_kwh = needs_kwh.copy()
            was_there = np.isin(tasks.keys, self._keys)
            is_still_there = np.isin(self._keys, tasks.keys)
            first_kwh[was_there] = self._first_needs_kwh[is_still_there]
            self._keys = tasks.keys
            self._first_needs_kwh = first_kwh
            whole = first_kwh.sum()
            part = whole - needs_kwh.sum() + course.power_kw.sum() * self._hours
        if whole > 0:
            self.state_of_charge = float(np.clip(part / whole, 0.0, 1.0))


def _within(power_mw: float, limit_mw: float | None) -> float:
    """A limit holds in both directions. A negative one asks for just that much feed-in."""
    return power_mw if limit_mw is None else min(max(power_mw, -abs(limit_mw)), limit_mw)
