"""A fleet without a market, which follows prices, a limit or a set point slot by slot."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from flexmarket.aggregators.bills import fixed_totals
from flexmarket.aggregators.limited import mix_within_limit
from flexmarket.aggregators.responses import Responses
from flexmarket.aggregators.sharing import power_range, share_kw
from flexmarket.aggregators.stages import Stages
from flexmarket.aggregators.standing_plan import Instruction, StandingPlan
from flexmarket.arrays import Floats
from flexmarket.devices import DeviceKind
from flexmarket.devices.tasks import Course, PowerRange, Tasks, Window
from flexmarket.protocol.quantities import KW_PER_MW, Prices, Rule, shifted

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
        self.devices, self.slot = devices, 0
        self.power_mw, self.mismatch_mw, self.state_of_charge = 0.0, 0.0, 0.0
        self.figures: dict[str, float] = {}
        """What the kind observed in the last slot."""
        self._hours = devices.data.timeline.slot_hours
        self._slots_per_day = max(round(24 / self._hours), 1)
        self._past_prices = deque[float](maxlen=self._slots_per_day)
        self._rules: list[Rule] = []
        self._keys, self._first_needs_kwh = np.zeros(0, np.int64), np.zeros(0)

    @property
    def slots_ahead(self) -> int:
        """How far it looks without a forecast: a day, unless the slots are very short."""
        return min(self._slots_per_day, MOST_SLOTS_AHEAD)

    def range_mw(self) -> tuple[float, float]:
        """The least and the most power in the next slot."""
        tasks, room = self._next_slot()
        least_mw, most_mw = fixed_totals(tasks).power_mw[0] + np.sum(room[:2], axis=1) / KW_PER_MW
        return float(least_mw), float(most_mw)

    def step(self, orders: Orders) -> None:
        """Carry out one slot."""
        kind, prices = self.devices, self._prices(orders)
        tasks, room = self._next_slot()
        standing_mw, wanted_mw = float(fixed_totals(tasks).power_mw[0]), orders.set_mw
        if wanted_mw is not None:
            wanted_mw = _within(wanted_mw, orders.limit_mw)
        else:
            planned_kw = self._planned_kw(tasks, prices, orders.limit_mw)
            power_kw = np.clip(planned_kw, room.least_kw, room.most_kw)
            free_mw = standing_mw + power_kw.sum() / KW_PER_MW
            if (allowed_mw := _within(free_mw, orders.limit_mw)) != free_mw:
                side = "most_kw" if allowed_mw < free_mw else "least_kw"
                wanted_mw, room = allowed_mw, room._replace(**{side: power_kw})
        if wanted_mw is not None:
            power_kw = share_kw(kind, tasks, room, KW_PER_MW * (wanted_mw - standing_mw))
        course = kind.simulate(tasks, kind.nearest_kw(tasks, power_kw)[:, None])
        self.power_mw = standing_mw + float(course.power_kw.sum()) / KW_PER_MW
        if orders.set_mw is None:
            self.mismatch_mw = self.power_mw - _within(self.power_mw, orders.limit_mw)
        else:
            self.mismatch_mw = self.power_mw - orders.set_mw
        self.mismatch_mw *= abs(self.mismatch_mw) > 1e-9 * (1 + abs(self.power_mw))
        self._observe(tasks, course)
        kind.advance(tasks, {name: each[:, -1] for name, each in course.state.items()})
        self.slot += 1

    def _next_slot(self) -> tuple[Tasks, PowerRange]:
        """Only series, such as the weather, can make a later slot limit this one."""
        kind, last = self.devices, self.devices.data.timeline.slots
        tasks = kind.tasks(Window(self.slot, 1, self._hours, last))
        ahead = Window(self.slot, self.slots_ahead, self._hours, last)
        return tasks, power_range(kind, kind.tasks(ahead) if tasks.series else tasks)

    def _prices(self, orders: Orders) -> Prices | None:
        """Without a forecast, a slot is expected to cost what it did a day before, or the mean."""
        price, forecast, past = orders.price, orders.price_forecast, self._past_prices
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

    def _planned_kw(self, now: Tasks, prices: Prices | None, limit_mw: float | None) -> Floats:
        kind, earlier, self._rules = self.devices, self._rules, []
        if prices is None or not len(now):
            return kind.baseline(now, "time-greedy")[:, 0]
        slots = len(prices.price)
        # Devices that have yet to arrive matter only if they will share a limit.
        known_slots = 1 if limit_mw is None else slots
        tasks = kind.tasks(Window(self.slot, slots, self._hours, self.slot + slots, known_slots))
        rules, weights = list[Rule]([prices]), np.ones(1)
        stages = Stages(kind, Responses(kind, tasks))
        if limit_mw is not None:
            start = [shifted(rule, 1, slots) for rule in earlier]
            rules, weights = mix_within_limit(
                stages.quote, prices, abs(limit_mw), self._hours, start
            )
            self._rules = rules
        plan = StandingPlan(kept_slots=1)
        plan.send(Instruction(self.slot, slots, False, rules, weights, False))
        plan.keep(tasks, stages.schedules(rules, weights))
        return plan.power_kw(kind, now)[:, 0]

    def _observe(self, tasks: Tasks, course: Course) -> None:
        """While no device is connected, the state of charge keeps its last value."""
        seen = self.devices.observe(tasks, course).by_slot
        self.figures = {name: float(each[0]) for name, each in seen.items()}
        part, whole = (self.figures.get(name, 0.0) for name in ("stored_mwh", "capacity_mwh"))
        if not seen and self.devices.has_deadline:
            # Without a known battery, it is the share of the stays' energy that has been drawn.
            needs_kwh = self.devices.needs_kwh(tasks)
            first_kwh = needs_kwh.copy()
            first_kwh[np.isin(tasks.keys, self._keys)] = self._first_needs_kwh[
                np.isin(self._keys, tasks.keys)
            ]
            self._keys, self._first_needs_kwh, whole = tasks.keys, first_kwh, first_kwh.sum()
            part = whole - needs_kwh.sum() + course.power_kw.sum() * self._hours
        if whole > 0:
            self.state_of_charge = float(np.clip(part / whole, 0.0, 1.0))


def _within(power_mw: float, limit_mw: float | None) -> float:
    """A limit holds in both directions. A negative one asks for just that much feed-in."""
    return power_mw if limit_mw is None else min(max(power_mw, -abs(limit_mw)), limit_mw)
