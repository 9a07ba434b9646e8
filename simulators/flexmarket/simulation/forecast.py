"""What is expected of a window, and what really happens in a slot."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.grid.feeders import System
from flexmarket.horizon import OUTAGE, SHORTFALL, TRIP, Horizon
from flexmarket.markets.market import Conditions, Demand


@dataclass(frozen=True)
class Forecast:
    """Demand, renewable output and the grid, as they are known at each slot's start."""

    horizon: Horizon
    real: Demand
    given: Demand
    """The scenario's own forecast, before any random error."""
    drift: Floats
    """For demand and renewables, a random walk along the slots' edges. A forecast is off by the
    share that the walk moves between now and its slot's end."""
    standing_mw: Floats
    """The part of demand that is never in doubt."""
    grid_without: Callable[[tuple[int, ...]], System | None]
    injected: Demand | None = None
    """From other simulators, in this slot."""
    injected_ahead: Demand | None = None
    """What they expect in the window that begins with this slot."""

    def expected(self, slot: int) -> Conditions:
        """The conditions that are expected in the window that begins with this slot.

        What is out now is taken to stay out: nobody knows when it will be back.
        """
        calendar = self.horizon.calendar
        slots = slice(slot, min(slot + self.horizon.window_slots, self.horizon.slots))
        drift_at_slot_ends = self.drift[:, 1:]
        moved = drift_at_slot_ends[:, slots] - self.drift[:, [slot]]
        # The errors are shares, so one below −1 would turn the forecast's sign.
        load_error, renewable_error = np.maximum(moved, -1.0)
        forecast = self.given.over(slots)
        loads_mw = forecast.inflexible_mw - self.standing_mw[:, None]
        renewable_error_mw = forecast.renewable_mw * renewable_error
        demand = _plus(forecast, loads_mw * load_error, renewable_error_mw, self.injected_ahead)
        grid = self.grid_without(tuple(calendar.known_out(slot, OUTAGE)))
        tripped = calendar.known_out(slot, TRIP)
        return Conditions(slots, demand, grid, tripped, weather_error=renewable_error)

    def actual(self, slot: int, count: int = 1) -> Conditions:
        """Several slots have to be without events."""
        calendar = self.horizon.calendar
        slots = slice(slot, slot + count)
        demand = _plus(self.real.over(slots), 0.0, -self.shortfall_mw(slot), self.injected)
        grid = self.grid_without(tuple(calendar.out(slot, OUTAGE)))
        # In the slot of a failure, the grid uses the margin that N-1 security has kept for it.
        is_intact = all(
            calendar.out(slot, x) == calendar.known_out(slot, x) for x in (OUTAGE, TRIP)
        )
        return Conditions(slots, demand, grid, calendar.out(slot, TRIP), holds_security=is_intact)

    def shortfall_mw(self, slot: int) -> Floats:
        left = prod(1 - e.share for e in self.horizon.calendar.during(slot, SHORTFALL))
        return np.asarray((1 - left) * self.real.renewable_mw[:, [slot]])


def _plus(
    demand: Demand, load_mw: Floats | float, renewable_mw: Floats, more: Demand | None
) -> Demand:
    if more is not None:
        load_mw = load_mw + more.inflexible_mw
        renewable_mw = renewable_mw + more.renewable_mw
    return replace(
        demand,
        inflexible_mw=demand.inflexible_mw + load_mw,
        renewable_mw=demand.renewable_mw + renewable_mw,
    )
