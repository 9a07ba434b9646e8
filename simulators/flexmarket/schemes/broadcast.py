"""One broadcast to devices that are always available: is that enough for an equilibrium?

With the slots sorted by the signal, a device with task time τ runs in those up to q = τ. It has
no regret if total demand before that cut is nowhere above total demand after it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.coordination.agreement import Agreement
from flexmarket.coordination.baselines import answer_once
from flexmarket.coordination.gaps import gap_of
from flexmarket.coordination.negotiation import Negotiation
from flexmarket.coordination.scheme import Scheme
from flexmarket.markets.one_price import Curve, CurveMarket
from flexmarket.protocol.quantities import Prices
from flexmarket.protocol.signals import Exchange
from flexmarket.schemes.assumptions import always_available
from flexmarket.schemes.emulation import ClassTable, SendClasses

# Differences below this share of demand are rounding.
ROUNDING = 1e-12


def send(
    negotiation: Negotiation, signal: Floats, tables: Sequence[ClassTable]
) -> Exchange[Agreement]:
    """Devices answer one signal, which only ranks the slots."""
    rule = Prices.for_energy(signal)
    agreement = yield from answer_once(negotiation, [rule] * len(tables), offers_reserve=False)
    # Each participant's density, and the one broadcast.
    return replace(agreement, messages=len(tables) + 1)


def gap_at_scale(
    market: CurveMarket, tables: Sequence[ClassTable], flexible_mw: Floats, scale: float
) -> float:
    """The gap that these schedules leave, if there are `scale` times as many devices."""
    demand_mw = market.base_mw + scale * flexible_mw
    hours = market.timeline.slot_hours
    prices = Prices.for_energy(market.price(demand_mw))
    least = sum(table.classes.quote(prices).bill(prices, hours) for table in tables)
    regret = scale * (hours * float(prices.price @ flexible_mw) - least)
    return gap_of(regret, hours * float(np.abs(market.cost_per_h(demand_mw)).sum()))


class Broadcast(Scheme):
    """From De Paola, Angeli and Strbac, "On Distributed Scheduling of Flexible Demand and Nash
    Equilibria in the Electricity Market"."""

    needs_whole_run = True
    needs_single_devices = True
    objection = staticmethod(always_available)

    def negotiate(self, negotiation: Negotiation) -> Exchange[Agreement]:
        market = negotiation.market
        assert isinstance(market, CurveMarket)
        tables = yield from negotiation.ask_each(SendClasses())
        signal = market.base_mw if market.signal is None else market.signal
        agreement = yield from send(negotiation, signal, tables)

        hours = market.timeline.slot_hours
        slots = market.timeline.slots
        order = np.argsort(signal, kind="stable")
        base_mw = market.base_mw[order]
        flexible_mw = agreement.clearing.flexible_mw.sum(axis=0)[order]
        stopping_mw = np.zeros(slots + 1)
        for table in tables:
            np.add.at(stopping_mw, table.columns["end_low"].astype(np.int64), table.weights / 1000)
        cuts = np.flatnonzero(stopping_mw[1:-1] > 0) + 1
        capacity = _rise_at(base_mw, cuts) / hours
        density = stopping_mw[cuts] / hours
        rounding = ROUNDING * np.abs(base_mw + flexible_mw).max() / hours
        fails = density > capacity + rounding

        total_mw = base_mw + flexible_mw
        holds = not fails.any()
        rebound_peak_mw = float(total_mw[flexible_mw > 0].max()) if flexible_mw.any() else None
        verdict: dict[str, object] = {
            "holds": holds,
            "failing_q_h": _ranges(cuts, fails, hours),
            "margin_mw_per_h": float((capacity - density).min()) if len(cuts) else None,
            "largest_fall_mw": float((np.maximum.accumulate(total_mw) - total_mw).max()),
            "pareto_optimal": holds and _is_pareto(market.curve, total_mw, flexible_mw, cuts),
            "rebound_peak_mw": rebound_peak_mw,
        }
        energy_mwh = hours * float(flexible_mw.sum())
        gap = negotiation.options.gap
        strict = max(float((capacity / density).min()), 0.0) if len(cuts) else None
        gap_at = partial(gap_at_scale, market, tables, agreement.clearing.flexible_mw.sum(axis=0))
        verdict |= _population(strict, tables, energy_mwh)
        within_gap = None if strict is None else _last_within(gap_at, gap)
        population = _population(within_gap, tables, energy_mwh)
        verdict["within_gap"] = {"holds": gap_at(1.0) <= gap} | population
        by_q = {
            "q_h": cuts * hours,
            "valley_capacity_mw_per_h": capacity,
            "power_density_mw_per_h": density,
        }
        return replace(agreement, findings={"broadcast": verdict}, run_tables={"broadcast": by_q})


def _rise_at(values: Floats, cuts: Ints) -> Floats:
    """From the highest value since the cut before, to the lowest until the next."""
    starts = np.r_[0, cuts]
    return np.minimum.reduceat(values, starts)[1:] - np.maximum.reduceat(values, starts)[:-1]


def _ranges(cuts: Ints, fails: Mask, hours: float) -> list[list[float]]:
    edges = np.flatnonzero(np.diff(fails, prepend=False, append=False)).reshape(-1, 2)
    q_h = np.round(cuts * hours, 9).tolist()
    return [[q_h[first], q_h[end - 1]] for first, end in edges]


def _is_pareto(curve: Curve, total_mw: Floats, flexible_mw: Floats, cuts: Ints) -> bool:
    """Condition (32): the devices' marginal payment rises along q, under a convex curve."""
    slopes = curve.slopes
    marginal = curve.price(total_mw) + slopes[curve.piece(total_mw)] * flexible_mw
    rises = _rise_at(marginal, cuts) >= -ROUNDING * np.abs(marginal).max()
    return bool(rises.all() and (np.diff(slopes) >= -1e-9 * slopes.max()).all())


def _last_within(gap_at: Callable[[float], float], gap: float) -> float | None:
    """The largest scale at which the gap is kept, by bisection. None if every scale keeps it."""
    low = 0.0
    high = 1.0
    while gap_at(high) <= gap:
        low = high
        if low > 1e12:
            return None
        high *= 2
    for _ in range(20):
        middle = (low + high) / 2
        if gap_at(middle) <= gap:
            low = middle
        else:
            high = middle
    return low


def _population(
    scale: float | None, tables: Sequence[ClassTable], energy_mwh: float
) -> dict[str, object]:
    """The largest of the same make-up for which a test holds; None if any would."""
    if scale is None:
        return dict.fromkeys(("largest_scale", "largest_energy_mwh", "largest_devices"))
    countable = not any(table.classes.kind.is_continuum for table in tables)
    devices = sum(table.devices for table in tables)
    return {
        "largest_scale": scale,
        "largest_energy_mwh": scale * float(energy_mwh),
        "largest_devices": int(scale * devices * (1 + 1e-9)) if countable else None,
    }
