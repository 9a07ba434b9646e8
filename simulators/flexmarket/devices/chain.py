"""EVs and batteries in one notation: a level that each slot's duty raises or lowers.

Duty is power as a share of the rating P, and levels are energy in units of P·Δt. Devices of
equal shape then have equal schedules, whatever their size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit

from flexmarket.arrays import Floats, Ints


class Chain(NamedTuple):
    """One row per device or class. Every schedule of a row ends at the same level.

    A slot's shortfall is how far the level before it lies under the knee. An EV suffers
    discomfort from it; a battery has that much less reserve to offer.
    """

    first_slot: Ints
    end_slot: Ints
    start_level: Floats
    top_level: Floats
    last_knee: Floats
    discomfort_per_mwh: Floats
    knee_rise: float
    """How much lower the knee lies for each slot that is left."""
    min_duty: float
    reserve_per_shortfall: float

    def take(self, rows: slice | Ints) -> Chain:
        return Chain._make(part[rows] if isinstance(part, np.ndarray) else part for part in self)


class Tally(NamedTuple):
    """Sums per slot, and each row's costs per MW of its rating and hour of slot length."""

    power_mw: Floats
    reserve_mw: Floats
    energy_cost: Floats
    reserve_income: Floats
    discomfort: Floats


@njit(cache=True, nogil=True, inline="always")
def knee(chain: Chain, row: int, slot: int) -> float:
    return chain.last_knee[row] - chain.knee_rise * (chain.end_slot[row] - 1 - slot)


@njit(cache=True, nogil=True)
def tally(
    chain: Chain, duty: Floats, rating_mw: Floats, price: Floats, reserve_price: Floats
) -> Tally:
    """Follow each row's schedule, and add up its power, reserve and costs."""
    rows, slots = duty.shape
    sums = Tally(np.zeros(slots), np.zeros(slots), np.zeros(rows), np.zeros(rows), np.zeros(rows))
    for row in range(rows):
        level = chain.start_level[row]
        energy_cost = reserve_income = shortfalls = 0.0
        for slot in range(chain.first_slot[row], chain.end_slot[row]):
            drawn = duty[row, slot]
            shortfall = max(0.0, knee(chain, row, slot) - level)
            reserve = drawn - chain.min_duty - chain.reserve_per_shortfall * shortfall
            sums.power_mw[slot] += rating_mw[row] * drawn
            sums.reserve_mw[slot] += rating_mw[row] * reserve
            energy_cost += price[slot] * drawn
            reserve_income += reserve_price[slot] * reserve
            shortfalls += shortfall
            level += drawn
        sums.energy_cost[row] = energy_cost
        sums.reserve_income[row] = reserve_income
        sums.discomfort[row] = chain.discomfort_per_mwh[row] * shortfalls
    return sums
