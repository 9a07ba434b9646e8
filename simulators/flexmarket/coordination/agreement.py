"""How every window ends: each device is billed, and the gap is proved on the real schedules."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Columns, Floats, Rows
from flexmarket.coordination.gaps import gap_of
from flexmarket.coordination.negotiation import Negotiation, Round
from flexmarket.markets.market import Clearing, Market, Tables
from flexmarket.protocol.bidding import SlotStatement
from flexmarket.protocol.quantities import Policy, Totals
from flexmarket.protocol.signals import Exchange, FixSchedules, Statement
from flexmarket.protocol.traded import ENERGY, RESERVES, ROW, Traded


class Stop(StrEnum):
    """Why the rounds ended."""

    GAP_REACHED = "gap reached"
    ANSWERED_ONCE = "devices answer once"
    SWAPS_STALLED = "swaps stalled"
    NO_MOVE_LEFT = "no move left"
    LOSSES = "losses leave a gap"
    SLOTS_CLEARED = "every slot cleared"
    OUT_OF_ROUNDS = "rounds ran out"
    INFEASIBLE = "no feasible solution"


class Mix(NamedTuple):
    """What an aggregator is to run: its quotes for some rules, with their weights."""

    rules: list[Policy]
    weights: Floats


HELD = Mix([], np.zeros(0))
"""For an aggregator whose devices hold their schedules already."""


@dataclass(frozen=True)
class Agreement:
    """What a scheme arrives at."""

    clearing: Clearing
    mixes: list[Mix]
    stop: Stop
    offers_reserve: bool = True
    messages: int | None = None
    """As its paper counts them, if that is not the messages that were sent."""
    findings: dict[str, object] = field(default_factory=dict)
    """What it adds to the summary of a run in advance."""
    run_tables: Rows = field(default_factory=dict)
    unsettled: str | None = None
    """Why the rounds were broken off, if it was not for their number."""


@dataclass(frozen=True)
class ClearedWindow:
    """One window as it was agreed. The lists have an entry for each participant."""

    market: Market
    clearing: Clearing
    """With the devices' real schedules."""
    statements: Sequence[Statement]
    regrets: Sequence[float]
    turnovers: Sequence[float]
    proved_regret: dict[str, float]
    """That of the `devices` and of the `generators`, at the marginal costs."""
    stop: Stop
    rounds: Columns
    messages: int
    unsettled: str | None = None
    """Why the rounds did not end, if the coordination can say."""
    slot_tables: Tables = field(default_factory=dict)
    """Columns and tables besides the market's."""
    agreement: Agreement | None = None
    charges_in_bound: float = 0.0
    """The charges of tariffs that the market's bound on any commitment counts as costs."""
    priced_shortages: Sequence[Columns] = ()
    """Those of the clearing that set the prices. The real schedules may have mended them."""

    @property
    def gap(self) -> float:
        return gap_of(sum(self.proved_regret.values()), self.clearing.cost_scale)


def fix_schedules(negotiation: Negotiation, agreement: Agreement) -> Exchange[ClearedWindow]:
    """Tell each aggregator its mix and the final prices, and take its regret."""
    market = negotiation.market
    agreed = negotiation.keep_prices(agreement.clearing)
    messages = negotiation.messages + 2 * len(negotiation.participants)
    marginal = agreed.marginal or agreed
    if agreed.marginal:
        best = yield from negotiation.exact_responses(marginal)
    else:
        best = yield from negotiation.best_responses(marginal)
    offers_reserve = agreement.offers_reserve and market.buys_reserve
    answers = yield from negotiation.ask_all(
        [
            FixSchedules(prices.price, prices.reserve_price, offers_reserve, mix.rules, mix.weights)
            for mix, prices in zip(agreement.mixes, negotiation.prices_of(agreed), strict=True)
        ]
    )
    priced_shortages = market.shortages(agreed) if agreed.feasible else []
    proved, generators_regret = _around(negotiation, marginal, list(answers))
    clearing = replace(agreed, mixes=proved.mixes, dispatch=proved.dispatch)
    regrets = [answer.regret for answer in answers]
    # Only regrets at the marginal costs bound the total cost.
    devices_regret = max(negotiation.regret(proved, best), 0.0) if agreed.marginal else sum(regrets)
    if not negotiation.rounds:
        negotiation.log_round(clearing, devices_regret + generators_regret)

    charges_in_bound = 0.0
    if negotiation.charges_left_out is not None:
        charges = sum(answer.market_charges for answer in answers)
        charges_in_bound = charges - negotiation.charges_left_out
    rounds = {key: [getattr(each, key) for each in negotiation.rounds] for key in Round._fields}
    found = ClearedWindow(
        market=market,
        clearing=clearing,
        statements=answers,
        regrets=regrets,
        turnovers=negotiation.turnovers(clearing, best),
        proved_regret={"devices": devices_regret, "generators": generators_regret},
        stop=agreement.stop,
        rounds=_numbered(rounds),
        messages=messages if agreement.messages is None else agreement.messages,
        unsettled=agreement.unsettled,
        slot_tables=_round_demand(negotiation),
        priced_shortages=priced_shortages,
        agreement=agreement,
        charges_in_bound=charges_in_bound,
    )
    misses_gap = found.gap > 1.01 * negotiation.options.gap or not clearing.feasible
    if found.stop == Stop.GAP_REACHED and misses_gap:
        return replace(found, stop=Stop.LOSSES)
    return found


def fix_slot(
    negotiation: Negotiation,
    price: float,
    price_is_unique: bool,
    totals: list[Totals],
    answers: Sequence[SlotStatement],
    trace: Sequence[Mapping[str, object]],
    unsettled: str | None,
    slot_tables: Tables,
) -> ClearedWindow:
    """For a market that clears each slot alone. `trace` has an entry for each round."""
    market = negotiation.market
    regrets = [answer.regret for answer in answers]
    clearing = market.clear_fixed(negotiation.connections, totals)
    unique = clearing.unique_prices
    unique[: len(clearing.price)] = price_is_unique
    clearing = replace(clearing, price=clearing.price + price, unique=unique)
    last = negotiation.log_round(clearing, sum(regrets))
    rounds: Columns = {}
    if trace:
        # Costs are known only once the slot's schedules are fixed.
        unknown = [np.nan] * (len(trace) - 1)
        costs = {"total_cost": [*unknown, last.total_cost], "gap": [*unknown, last.gap]}
        traced = {key: [each[key] for each in trace] for key in trace[0]}
        rounds = _numbered(costs | traced)
    return ClearedWindow(
        market=market,
        clearing=clearing,
        statements=answers,
        regrets=regrets,
        turnovers=negotiation.turnovers(clearing, totals),
        proved_regret={"devices": sum(regrets), "generators": 0.0},
        stop=Stop.OUT_OF_ROUNDS if unsettled else Stop.SLOTS_CLEARED,
        rounds=rounds,
        messages=negotiation.messages,
        unsettled=unsettled,
        slot_tables=slot_tables,
    )


def why_unsettled(negotiation: Negotiation, figures: str, fix: str) -> str:
    """For a slot whose rounds ran out."""
    return (
        f"slot {negotiation.first_slot} ({negotiation.market.timeline.label(0)}) did not settle in "
        f"{negotiation.options.max_rounds} rounds: {figures}. {fix}. The trace is in the table "
        "`rounds`; the default method then cleared that slot and the rest."
    )


def _round_demand(negotiation: Negotiation) -> Tables:
    """The table of the system's demand after some of the rounds."""
    # A tariff market needs only one round, but programs may rely on its having this table.
    is_tariff = negotiation.may_estimate and negotiation.market.given_prices is not None
    if len(negotiation.rounds) <= 1 and not is_tariff:
        return {}
    by_round = negotiation.demand_mw
    demand_mw = np.array(list(by_round.values()))
    return {"round_demand": {"round": list(by_round), "demand_mw": demand_mw}}


def _numbered(rounds: Columns) -> Columns:
    return {"round": np.arange(len(rounds["gap"])) + 1, **rounds}


def _around(
    negotiation: Negotiation, agreed: Clearing, real: list[Totals]
) -> tuple[Clearing, float]:
    """Dispatch the generators around the real schedules, and say what they regret by that.

    A mixed schedule can hold more reserve than the mix of its parts, and with losses draw less. The
    agreed prices stand: at a kink, the duals of a new clearing could be others, that no device has
    answered. The generators' regret at those prices keeps the gap a true bound.
    """
    draws_less = _differs(agreed, real, ENERGY)
    anew = agreed
    if draws_less or any(_differs(agreed, real, reserve) for reserve in RESERVES):
        anew = negotiation.market.clear_fixed(agreed.connections, real)
    dispatch = anew.dispatch if anew.feasible or draws_less else agreed.dispatch
    clearing = replace(agreed, mixes=real, dispatch=dispatch)
    if anew is agreed:
        return clearing, 0.0
    saved = agreed.total_cost - clearing.total_cost
    at_market_prices = replace(agreed, mixes=[replace(x, metering=None) for x in agreed.mixes])
    regret = negotiation.regret(at_market_prices, [replace(x, metering=None) for x in real])
    return clearing, max(regret - saved, 0.0)


def _differs(agreed: Clearing, real: list[Totals], traded: Traded) -> bool:
    """Whether any participant's real quantity is not the agreed one, beyond rounding."""
    if not agreed.feasible:
        return False
    for mix, own in zip(agreed.mixes, real, strict=True):
        real_mw = own.traded_mw[ROW[traded]]
        agreed_mw = mix.traded_mw[ROW[traded]]
        if np.abs(agreed_mw - real_mw).max() > 1e-8 * np.abs(real_mw).max() + 1e-12:
            return True
    return False
