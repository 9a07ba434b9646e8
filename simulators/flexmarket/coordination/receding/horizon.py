"""The rules of a receding run, and what is known when."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.coordination.receding.calendar import OUTAGE, SHORTFALL, TRIP, Calendar
from flexmarket.devices.census import Rule
from flexmarket.markets.market import Demand, Outlook
from flexmarket.network.grid import Grid


@dataclass(frozen=True)
class Horizon:
    slots: int
    window_slots: int
    every_slots: int
    foresees_arrivals: bool
    calendar: Calendar


@dataclass(frozen=True)
class Prospects:
    horizon: Horizon
    real: Demand
    forecast: Demand
    drift: Floats
    """For demand and renewables, a random walk along the slots' edges. A forecast is off by the
    share that the walk moves between now and its slot's end."""
    standing_mw: Floats
    """The part of demand that is never in doubt."""
    grid_without: Callable[[tuple[int, ...]], Grid | None]

    def expected(self, slot: int) -> Outlook:
        """What is out now is taken to stay out: nobody knows when it will be back."""
        calendar = self.horizon.calendar
        slots = slice(slot, min(slot + self.horizon.window_slots, self.horizon.slots))
        factor = np.maximum(1 + self.drift[:, 1:][:, slots] - self.drift[:, [slot]], 0.0)
        forecast = self.forecast.over(slots)
        error_mw = (forecast.inflexible_mw - self.standing_mw[:, None]) * (factor[0] - 1)
        demand = Demand(forecast.inflexible_mw + error_mw, forecast.renewable_mw * factor[1])
        grid = self.grid_without(tuple(calendar.known_out(slot, OUTAGE)))
        return Outlook(slots, demand, grid, calendar.known_out(slot, TRIP))

    def actual(self, slot: int) -> Outlook:
        calendar, slots = self.horizon.calendar, slice(slot, slot + 1)
        real = self.real.over(slots)
        renewable_mw = real.renewable_mw
        for shortfall in calendar.during(slot, SHORTFALL):
            renewable_mw = renewable_mw * (1 - shortfall.spec.share)
        grid = self.grid_without(tuple(calendar.out(slot, OUTAGE)))
        return Outlook(
            slots, Demand(real.inflexible_mw, renewable_mw), grid, calendar.out(slot, TRIP)
        )


def shifted(rule: Rule, by: int, slots: int, day: int = 1) -> Rule:
    """A rule for a window that begins later. New slots repeat those of a day before."""
    if "price" not in rule:
        return rule
    known = len(rule["price"])
    wanted = np.arange(by, by + slots)
    period = day if day <= known else 1
    wanted -= period * np.maximum(-((known - 1 - wanted) // period), 0)
    return {key: np.array(prices)[wanted].tolist() for key, prices in rule.items()}
