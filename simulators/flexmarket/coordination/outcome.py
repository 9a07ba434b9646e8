"""How every scheme ends: each device is billed, and the gap is proved on the real schedules."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from flexmarket.coordination.scheme import (
    Agreement,
    Negotiation,
    Round,
    Scheme,
    Setting,
    Stop,
    Talk,
    gap_of,
)
from flexmarket.exchange import Message, Totals
from flexmarket.markets.market import Clearing, Market

_NULL_IF_INFEASIBLE = (
    "total_cost",
    "gap",
    "max_regret",
    "cost_scale",
    "costs",
    "regret",
    "payments",
)


@dataclass(frozen=True)
class Outcome:
    market: Market
    clearing: Clearing
    rounds: list[Round]
    summary: dict[str, Any]
    tables: dict[str, dict[str, Any]]


def coordinate(scheme: Scheme, setting: Setting, commit: bool) -> Talk[Outcome]:
    """Run a scheme. With `commit`, the devices go on to carry out its schedules."""
    began = perf_counter()
    talk = Negotiation(setting, setting.new_market())
    agreement = yield from scheme.negotiate(talk)
    agreed = agreement.clearing
    offers_reserve = agreement.offers_reserve and talk.market.buys_reserve
    terms = {"kind": "settle", "offers_reserve": offers_reserve, "commit": commit}
    answers = yield from talk.ask_all(
        [
            {**terms, **plan, **prices}
            for plan, prices in zip(agreement.plans, talk.price_rules(agreed), strict=True)
        ]
    )
    clearing, generators_regret = _around(talk, agreed, list(map(Totals.from_message, answers)))
    regret = {"devices": sum(each["regret"] for each in answers), "generators": generators_regret}
    if not talk.rounds:
        talk.log_round(clearing, sum(regret.values()))
    summary = _summarise(talk, agreement, clearing, regret, answers)
    summary["seconds"] = {"clearing": perf_counter() - began}
    return Outcome(talk.market, clearing, talk.rounds, summary, agreement.tables)


def _around(talk: Negotiation, agreed: Clearing, real: list[Totals]) -> tuple[Clearing, float]:
    """A mixed schedule can hold more reserve than the mix of its parts, so generators hold less.

    The agreed prices stand: at a kink, the duals of a new clearing could be others, that no
    device has answered. What generators regret at the agreed prices is returned, to keep the
    gap a true bound.
    """
    anew = talk.market.clear_fixed(agreed.buses, real) if _differs(agreed, real) else agreed
    dispatch = anew.dispatch if anew.feasible == agreed.feasible else agreed.dispatch
    clearing = Clearing(
        agreed.price, agreed.reserve_price, agreed.buses, agreed.weights, real, dispatch
    )
    if anew is agreed:
        return clearing, 0.0
    saved = agreed.total_cost - clearing.total_cost
    return clearing, max(talk.regret(agreed, real) - saved, 0.0)


def _differs(agreed: Clearing, real: list[Totals]) -> bool:
    return agreed.feasible and not all(
        np.allclose(mix.reserve_mw, totals.reserve_mw, rtol=1e-9, atol=1e-12)
        for mix, totals in zip(agreed.mixes, real, strict=True)
    )


def _summarise(
    talk: Negotiation,
    agreement: Agreement,
    clearing: Clearing,
    regret: dict[str, float],
    answers: list[Message],
) -> dict[str, Any]:
    market = talk.market
    summary = {
        "converged": clearing.feasible and agreement.stop != Stop.OUT_OF_ROUNDS,
        "feasible": clearing.feasible,
        "stop_reason": str(agreement.stop),
        "total_cost": clearing.total_cost,
        "gap": gap_of(sum(regret.values()), clearing),
        "rounds": len(talk.rounds),
        "messages": talk.messages,
        "max_regret": max((answer["max_regret"] for answer in answers), default=0.0),
        "peak_mw": float((market.demand.inflexible_mw + clearing.flexible_mw).sum(axis=0).max()),
        "cost_scale": clearing.cost_scale,
        "costs": clearing.dispatch.costs | {"discomfort": clearing.discomfort},
        "regret": regret,
        "payments": market.payments(clearing),
        "shortages": market.shortages(clearing),
        "fleets": _by_fleet(talk, clearing, answers),
        **agreement.findings,
    }
    if not clearing.feasible:
        summary |= dict.fromkeys(_NULL_IF_INFEASIBLE)
    return summary


def _by_fleet(talk: Negotiation, clearing: Clearing, answers: list[Message]) -> dict[str, Any]:
    hours = talk.market.timeline.slot_hours
    parts = defaultdict(list)
    for (name, bus), totals, answer in zip(
        talk.setting.participants, clearing.mixes, answers, strict=True
    ):
        prices = clearing.prices_at(bus)
        parts[name].append(
            answer
            | {
                "bill": totals.bill(prices, hours),
                "energy_cost": hours * float(prices.energy @ totals.power_mw),
                "reserve_income": hours * float(prices.reserve @ totals.reserve_mw),
                "discomfort_cost": totals.discomfort,
                "energy_mwh": hours * float(totals.power_mw.sum()),
            }
        )
    return {name: _fleet(at_buses, clearing.feasible) for name, at_buses in parts.items()}


def _fleet(at_buses: list[Message], feasible: bool) -> dict[str, Any]:
    devices = sum(part["devices"] for part in at_buses)
    money = {
        f"mean_{key}": sum(part[key] for part in at_buses) / devices
        for key in ("bill", "energy_cost", "reserve_income", "discomfort_cost")
    } | {"max_regret": max(part["max_regret"] for part in at_buses)}
    finishing = sum(part["finishing"] for part in at_buses)
    finish_h = sum(part["finish_h"] for part in at_buses)
    return {
        "devices": devices,
        "energy_mwh": sum(part["energy_mwh"] for part in at_buses),
        "mean_finish_h": finish_h / finishing if finishing else None,
        **(money if feasible else dict.fromkeys(money)),
        "unmet_kwh": sum(part["unmet_kwh"] for part in at_buses),
    }
