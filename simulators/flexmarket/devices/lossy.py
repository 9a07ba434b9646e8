"""The best response of a battery with losses or unequal limits, one device at a time.

The least cost from a slot onwards is convex and piecewise linear in the level. It is carried
backwards as a list of pieces with rising slopes. Where wasting energy pays, a slot's cost is not
convex; the straight line between full charging and full discharging stands in for it.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from flexmarket.arrays import Floats
from flexmarket.devices.chain import Chain

TINY = 1e-13


@njit(cache=True, nogil=True)
def cheapest_changes(chain: Chain, net_price: Floats, reserve_price: Floats) -> Floats:
    slots = len(net_price)
    change = np.zeros((len(chain.first_slot), slots))
    slope, length = np.empty(3 * slots + 2), np.empty(3 * slots + 2)
    charge_to, discharge_to = np.empty(slots), np.empty(slots)
    for row in range(len(change)):
        up, back, limit = chain.losses[row]
        down, top = limit / back, chain.top_level[row]
        lowest = highest = chain.end_level[row]
        count = 0
        for slot in range(slots - 1, -1, -1):
            buying, selling = net_price[slot] / up, net_price[slot] * back
            if net_price[slot] < 0:
                buying = selling = net_price[slot] * (1 + limit) / (up + down)
            charge_to[slot] = lowest + _insert(slope, length, count, -buying, up)
            discharge_to[slot] = lowest - up + _insert(slope, length, count + 1, -selling, down)
            if net_price[slot] < 0:
                charge_to[slot] = lowest + _length_below(slope, length, count + 2, -buying)
            count = _trim(slope, length, count + 2, up - lowest, highest + down - top)
            lowest, highest = max(lowest - up, 0.0), min(highest + down, top)
            # Below one slot's full discharge, each unit of level is also reserve.
            if lowest < down and reserve_price[slot] > 0:
                count = _tilt(slope, length, count, down - lowest, reserve_price[slot] * back)
        level = chain.start_level[row]
        for slot in range(slots):
            # Any level between the two is as good as it gets.
            least = min(max(charge_to[slot] - level, -down), up)
            most = max(min(max(discharge_to[slot] - level, -down), up), least)
            change[row, slot] = min(max(0.0, least), most)
            if net_price[slot] < 0:
                # The nearer to full power, the more of the stand-in's gain is real.
                lost_if_least, lost_if_most = _lost(least, up, down), _lost(most, up, down)
                change[row, slot] = least if lost_if_least < lost_if_most else most
            level += change[row, slot]
    return change


@njit(cache=True, nogil=True, inline="always")
def _insert(
    slope: Floats, length: Floats, count: int, new_slope: float, new_length: float
) -> float:
    """Put a piece in its place, after any that are as steep. Returns the length before it."""
    at = count
    while at > 0 and slope[at - 1] > new_slope:
        slope[at], length[at] = slope[at - 1], length[at - 1]
        at -= 1
    slope[at], length[at] = new_slope, new_length
    before = 0.0
    for piece in range(at):
        before += length[piece]
    return before


@njit(cache=True, nogil=True, inline="always")
def _length_below(slope: Floats, length: Floats, count: int, limit: float) -> float:
    below = 0.0
    for piece in range(count):
        below += length[piece] * (slope[piece] < limit - TINY * abs(limit))
    return below


@njit(cache=True, nogil=True, inline="always")
def _lost(change: float, up: float, down: float) -> float:
    return 1 - max(change / up, -change / down)


@njit(cache=True, nogil=True, inline="always")
def _trim(slope: Floats, length: Floats, count: int, front: float, rear: float) -> int:
    while rear > 0 and count > 0:
        cut = min(rear, length[count - 1])
        length[count - 1] -= cut
        rear -= cut
        count -= length[count - 1] <= TINY
    first = 0
    while front > 0 and first < count:
        cut = min(front, length[first])
        length[first] -= cut
        front -= cut
        first += length[first] <= TINY
    if first:
        for piece in range(first, count):
            slope[piece - first], length[piece - first] = slope[piece], length[piece]
    return count - first


@njit(cache=True, nogil=True, inline="always")
def _tilt(slope: Floats, length: Floats, count: int, reach: float, by: float) -> int:
    """Lower the slope along the first `reach`, cutting a piece in two where that ends."""
    at = 0
    while at < count and reach > TINY:
        if length[at] > reach + TINY:
            for piece in range(count, at, -1):
                slope[piece], length[piece] = slope[piece - 1], length[piece - 1]
            length[at], length[at + 1] = reach, length[at] - reach
            count += 1
        slope[at] -= by
        reach -= length[at]
        at += 1
    return count
