"""One broadcast to devices with an earliest start: a signal with a single valley.

For each width q, the valley's edges θ_L and θ_R = θ_L + q are put where total demand is equal, by
equation (56). That is an equilibrium if the valleys nest (46) and that demand rises with q.
Positions here count slots, from the middle of the first.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.coordination.assumptions import stay_to_the_end
from flexmarket.coordination.broadcast import gap_at_scale, send
from flexmarket.coordination.emulation import CENSUS_HANDLERS, take_census
from flexmarket.coordination.scheme import Agreement, Negotiation, Scheme, Talk
from flexmarket.devices.census import Census
from flexmarket.markets.one_price import CurveMarket

# Its tables have slots × slots entries.
MOST_SLOTS = 5000
ROUNDING = 1e-9
NO_GAP = 1e-13


def negotiate(talk: Negotiation) -> Talk[Agreement]:
    market = talk.market
    assert isinstance(market, CurveMarket)
    censuses = yield from take_census(talk)
    base_mw = sum((census.fixed_mw for census in censuses), market.base_mw)
    left, level_mw = _edges(base_mw, *_populations(censuses, len(base_mw)))
    width = np.arange(1, len(base_mw))
    steps = np.diff(left)
    faults = {
        "the valley's edges do not both move outwards": (steps > ROUNDING)
        | (steps < -1 - ROUNDING),
        "total demand falls as the valley widens": np.diff(level_mw) < -ROUNDING * np.ptp(base_mw),
    }
    signal = _signal(left, len(base_mw))
    agreement = yield from send(talk, signal, censuses)
    # Widths that no device reaches do not count.
    running = agreement.clearing.flexible_mw.sum(axis=0) > 0
    reached = int(signal[running].max(initial=0))
    failures = sorted(
        (int(at.argmax()) + 2, why) for why, at in faults.items() if at[:reached].any()
    )
    gap = gap_at_scale(market, censuses, agreement.clearing.flexible_mw.sum(axis=0), 1.0)
    if gap <= NO_GAP:
        failures = []
    elif not failures and gap > talk.setting.options.gap:
        why = "some devices still gain by another slot, outside the valley or too long for its edge"
        failures = [(reached + 1, why)]

    hours = market.timeline.slot_hours
    verdict = {
        "exists": not failures,
        "t0_h": hours * float(left[0] + 1 if len(left) else 0.5),
        "fails_at_q_h": round(failures[0][0] * hours, 9) if failures else None,
        "reason": failures[0][1] if failures else None,
    }
    table = {
        "q_h": hours * width,
        "theta_left_h": hours * (left + 0.5),
        "theta_right_h": hours * (left + 0.5 + width),
        "demand_mw": level_mw,
    }
    findings = agreement.findings | {"single_valley": verdict}
    return replace(agreement, findings=findings, tables={"valley": table})


def _populations(censuses: Sequence[Census], slots: int) -> tuple[Floats, Floats]:
    """The rating of the devices that can start by slot s, in two tables.

    [s, q] of the first counts those that need q slots or more. [s, t] of the second counts those
    that are still running in slot t, if they start as soon as they can.
    """
    by_need, by_end = np.zeros((2, slots + 1, slots + 2))
    for census in censuses:
        first, need = census.classes.first_slot, census.classes.top_level.astype(np.int64)
        np.add.at(by_need, (first, need), census.rating_mw)
        np.add.at(by_end, (first, first + need), census.rating_mw)
    at_least, ending_by = (np.cumsum(t[:, ::-1], axis=1)[:, ::-1] for t in (by_need, by_end))
    return np.cumsum(at_least, axis=0), np.cumsum(ending_by[:, 1:], axis=0)


def _edges(base_mw: Floats, needing_mw: Floats, running_mw: Floats) -> tuple[Floats, Floats]:
    """The left edge for each width from one slot on, and total demand at the edges."""
    slots = len(base_mw)
    edges, levels_mw = np.zeros((2, slots - 1))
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
        edges[width - 1], levels_mw[width - 1] = resting[chosen], resting_mw[chosen]
    return edges, levels_mw


def _resting_points(tilt_mw: Floats) -> Floats:
    """Where the right edge turns from cheaper than the left to dearer, and the ends if it is so."""
    padded = np.r_[-np.inf, tilt_mw, np.inf]
    before = np.flatnonzero((padded[:-1] < 0) & (padded[1:] >= 0)) - 1
    inside = (before >= 0) & (before < len(tilt_mw) - 1)
    points = np.maximum(before, 0).astype(float)
    low, high = tilt_mw[before[inside]], tilt_mw[before[inside] + 1]
    points[inside] += low / (low - high)
    return points


def _signal(edges: Floats, slots: int) -> Floats:
    """Each slot's place in the order in which the valley takes it in, as near as nesting allows."""
    rank = np.zeros(slots)
    left = right = round(edges[0] + 0.5) if slots > 1 else 0
    for width in range(1, slots):
        if left > 0 and (right == slots - 1 or edges[width - 1] < left - 0.5):
            left -= 1
            rank[left] = width
        else:
            right += 1
            rank[right] = width
    return rank


def _objection(census: Census) -> str | None:
    if len(census.fixed_mw) > MOST_SLOTS:
        return f'it takes at most {MOST_SLOTS} slots; use fewer, or "one-shot"'
    return stay_to_the_end(census)


SINGLE_VALLEY = Scheme(negotiate, CENSUS_HANDLERS, _objection)
