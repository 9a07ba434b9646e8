"""One broadcast to devices with an earliest start: a signal with a single valley.

For each width q, the valley's edges θ_L and θ_R = θ_L + q are put where total demand is equal, by
equation (56). That is an equilibrium if the valleys nest (46) and that demand rises with q.
Positions here count slots, from the middle of the first.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexmarket.aggregators.planners.classes import DeviceClasses
from flexmarket.arrays import Floats
from flexmarket.coordination.agreement import Agreement
from flexmarket.coordination.negotiation import Negotiation
from flexmarket.coordination.scheme import Scheme
from flexmarket.markets.one_price import CurveMarket
from flexmarket.protocol.signals import Exchange
from flexmarket.schemes.assumptions import stay_to_the_end
from flexmarket.schemes.broadcast import gap_at_scale, send
from flexmarket.schemes.emulation import ClassTable, SendClasses

# Its tables have slots × slots entries.
MOST_SLOTS = 5000
ROUNDING = 1e-9
NO_GAP = 1e-13


class _Failure(NamedTuple):
    """Why the valley is no equilibrium, and from which width on, in slots."""

    width: int
    reason: str


class SingleValley(Scheme):
    """Section 8 of the paper that `Broadcast` follows."""

    needs_whole_run = True
    needs_single_devices = True

    @staticmethod
    def objection(classes: DeviceClasses) -> str | None:
        if classes.tasks.window.slots > MOST_SLOTS:
            return f'it takes at most {MOST_SLOTS} slots; use fewer, or "one-shot"'
        return stay_to_the_end(classes)

    def negotiate(self, negotiation: Negotiation) -> Exchange[Agreement]:
        market = negotiation.market
        assert isinstance(market, CurveMarket)
        tables = yield from negotiation.ask_each(SendClasses())
        base_mw = sum((each.fixed_mw for each in tables), market.base_mw)
        needing_mw, running_mw = _populations(tables, len(base_mw))
        left, level_mw = _edges(base_mw, needing_mw, running_mw)
        width = np.arange(1, len(base_mw))
        signal = _signal(left, len(base_mw))
        agreement = yield from send(negotiation, signal, tables)
        flexible_mw = agreement.clearing.flexible_mw.sum(axis=0)
        # Widths that no device reaches do not count.
        reached = int(signal[flexible_mw > 0].max(initial=0))
        failure = _first_failure(base_mw, left, level_mw, reached)
        gap = gap_at_scale(market, tables, flexible_mw, 1.0)
        if gap <= NO_GAP:
            failure = None
        elif failure is None and gap > negotiation.options.gap:
            why = "some devices still gain by moving outside the valley, or overlap its edge"
            failure = _Failure(reached + 1, why)

        hours = market.timeline.slot_hours
        verdict = {
            "exists": failure is None,
            "t0_h": hours * float(left[0] + 1 if len(left) else 0.5),
            "fails_at_q_h": round(failure.width * hours, 9) if failure else None,
            "reason": failure.reason if failure else None,
        }
        table = {
            "q_h": hours * width,
            "theta_left_h": hours * (left + 0.5),
            "theta_right_h": hours * (left + 0.5 + width),
            "demand_mw": level_mw,
        }
        return replace(agreement, findings={"single_valley": verdict}, run_tables={"valley": table})


def _first_failure(base_mw: Floats, left: Floats, level_mw: Floats, widest: int) -> _Failure | None:
    """The narrowest valley that breaks a condition for an equilibrium."""
    steps = np.diff(left)
    moves_inwards = (steps > ROUNDING) | (steps < -1 - ROUNDING)
    falls = np.diff(level_mw) < -ROUNDING * np.ptp(base_mw)
    faults = {
        "the valley's edges do not both move outwards": moves_inwards,
        "total demand falls as the valley widens": falls,
    }
    # The first step is the one to a width of 2.
    failures = [
        _Failure(int(at.argmax()) + 2, reason) for reason, at in faults.items() if at[:widest].any()
    ]
    return min(failures, default=None)


def _populations(tables: Sequence[ClassTable], slots: int) -> tuple[Floats, Floats]:
    """The rating of the devices that can start by slot s, in two tables.

    [s, q] of the first counts those that need q slots or more. [s, t] of the second counts those
    that are still running in slot t, if they start as soon as they can.
    """
    by_need = np.zeros((slots + 1, slots + 2))
    by_end = np.zeros_like(by_need)
    for each in tables:
        first = each.columns["first_slot"]
        need = each.columns["end_low"].astype(np.int64)
        np.add.at(by_need, (first, need), each.weights / 1000)
        np.add.at(by_end, (first, first + need), each.weights / 1000)
    needing_mw = _from_each_column_on(by_need)
    running_mw = _from_each_column_on(by_end)[:, 1:]
    return np.cumsum(needing_mw, axis=0), np.cumsum(running_mw, axis=0)


def _from_each_column_on(table: Floats) -> Floats:
    """Each cell plus all those to its right."""
    return np.cumsum(table[:, ::-1], axis=1)[:, ::-1]


def _edges(base_mw: Floats, needing_mw: Floats, running_mw: Floats) -> tuple[Floats, Floats]:
    """The left edge for each width from one slot on, and total demand at the edges."""
    slots = len(base_mw)
    edges = np.zeros(slots - 1)
    levels_mw = np.zeros(slots - 1)
    for width in range(1, slots):
        left = np.arange(slots - width)
        right = left + width
        # The devices that need just this width run in half of each edge's slot.
        left_mw = base_mw[left] + needing_mw[left, width : width + 2].mean(axis=1)
        tilt_mw = (
            base_mw[right] - base_mw[left] + running_mw[right, right] - running_mw[left, right]
        )
        resting = _resting_points(tilt_mw)
        resting_mw = np.interp(resting, left, left_mw)
        # Where the run's start stops the valley, only its right edge still marks the level.
        resting_mw[resting == 0] += max(tilt_mw[0], 0.0)
        if width == 1:
            chosen = resting_mw.argmin()
        else:
            chosen = np.abs(resting - (edges[width - 2] - 0.5)).argmin()
        edges[width - 1] = resting[chosen]
        levels_mw[width - 1] = resting_mw[chosen]
    return edges, levels_mw


def _resting_points(tilt_mw: Floats) -> Floats:
    """Where the right edge turns from cheaper than the left to dearer, and the ends if it is so."""
    padded = np.r_[-np.inf, tilt_mw, np.inf]
    before = np.flatnonzero((padded[:-1] < 0) & (padded[1:] >= 0)) - 1
    inside = (before >= 0) & (before < len(tilt_mw) - 1)
    points = np.maximum(before, 0).astype(float)
    low = tilt_mw[before[inside]]
    high = tilt_mw[before[inside] + 1]
    points[inside] += low / (low - high)
    return points


def _signal(edges: Floats, slots: int) -> Floats:
    """Each slot's place in the order in which the valley takes it in, as near as nesting allows."""
    rank = np.zeros(slots)
    left = round(edges[0] + 0.5) if slots > 1 else 0
    right = left
    for width in range(1, slots):
        if left > 0 and (right == slots - 1 or edges[width - 1] < left - 0.5):
            left -= 1
            rank[left] = width
        else:
            right += 1
            rank[right] = width
    return rank
