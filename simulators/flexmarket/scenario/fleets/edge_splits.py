"""How much a stay that shifts its load would draw before an edge of the run.

Each rule is given the `slots` that the stays cover, counted from the edge, and how dear each is.
It returns what each stay draws before the edge, in slots at full power.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Ints

# The dearest slot still gets this share of the weight by which the cheapest one exceeds it.
LEAST_WEIGHT = 0.1


class CrossingStays(NamedTuple):
    """Stays whose whole slots, from `first` to `end`, lie on both sides of the edge."""

    first: Floats
    end: Floats
    need: Floats
    """The energy that each needs, in slots at full power."""

    @property
    def before_on_arrival(self) -> Floats:
        """What they draw before the edge if they begin at once."""
        return np.minimum(-self.first, self.need)


def in_cheapest_slots(stays: CrossingStays, slots: Ints, dearness: Floats) -> Floats:
    """Each stay takes its cheapest slots, and of equal ones the earliest."""
    left = stays.need.copy()
    before = np.zeros(len(left))
    for slot in slots[np.argsort(dearness, kind="stable")]:
        is_there = (stays.first <= slot) & (slot < stays.end)
        taken = np.where(is_there, np.minimum(left, 1.0), 0.0)
        left -= taken
        if slot < 0:
            before += taken
    return before


def filling_the_valley(stays: CrossingStays, slots: Ints, dearness: Floats) -> Floats:
    """The cheaper a slot, the more each stay draws there. So a fleet fills the valley."""
    depth = dearness.max() - dearness
    weights = depth + LEAST_WEIGHT * depth.max() if depth.any() else np.ones(len(slots))
    at_first = _sum_until(stays.first, slots, weights)
    at_edge = _sum_until(0.0, slots, weights)
    at_end = _sum_until(stays.end, slots, weights)
    before = stays.need * (at_edge - at_first) / (at_end - at_first)
    return np.clip(before, stays.need - stays.end, -stays.first)


def from_cheapest_start(stays: CrossingStays, slots: Ints, dearness: Floats) -> Floats:
    """Each stay runs without a break from its cheapest start, which may be across the edge."""
    least_cost = np.full(len(stays.need), np.inf)
    best_start = stays.first.copy()
    for start in slots:
        cost = _sum_until(start + stays.need, slots, dearness) - _sum_until(start, slots, dearness)
        is_possible = (stays.first <= start) & (start + np.ceil(stays.need) <= stays.end)
        # Of starts that differ only by rounding, the earliest stays.
        is_better = is_possible & (cost + 1e-9 * np.abs(cost) < least_cost)
        least_cost[is_better] = cost[is_better]
        best_start[is_better] = start
    return np.clip(-best_start, 0.0, stays.need)


def on_one_side(stays: CrossingStays, slots: Ints, dearness: Floats) -> Floats:
    """Each stay runs without a break. So many run after the edge that a fleet fills the valley."""
    share_before = filling_the_valley(stays, slots, dearness) / stays.need
    # The lot is a hash of the stay between 0 and 1, so both copies of a stay draw the same one.
    lot = (1e4 * np.sqrt(2) * stays.need + np.sqrt(3) * stays.first + np.sqrt(5) * stays.end) % 1
    is_after = (lot >= share_before) & (np.ceil(stays.need) <= stays.end)
    return np.where(is_after, 0.0, stays.before_on_arrival)


def _sum_until(time: Floats | float, slots: Ints, values: Floats) -> Floats:
    """The sum of the slots' values up to a time, which may lie within a slot."""
    edges = np.r_[slots, slots[-1] + 1]
    return np.asarray(np.interp(time, edges, np.r_[0.0, np.cumsum(values)]))
