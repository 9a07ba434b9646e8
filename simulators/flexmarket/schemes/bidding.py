"""The supply-function market: an auction in each slot, and the table of market power."""

from __future__ import annotations

from typing import NamedTuple, NoReturn

import numpy as np

from flexmarket.arrays import Floats, Mask
from flexmarket.coordination.agreement import ClearedWindow, fix_slot, why_unsettled
from flexmarket.coordination.negotiation import Negotiation, Options
from flexmarket.coordination.scheme import Coordination
from flexmarket.devices.abilities import Sheddable
from flexmarket.errors import InputError, NoSolutionError
from flexmarket.markets.market import Market, Tables
from flexmarket.markets.slot_markets import BiddingMarket
from flexmarket.protocol.bidding import Awarded, Enrol, Idle
from flexmarket.protocol.signals import Exchange
from flexmarket.schemes import bidders  # noqa: F401 - it answers the signals
from flexmarket.schemes.auction import BEHAVIOURS, Auction, can_clear
from flexmarket.schemes.search import Crossing, NoCrossingError, tolerance_for

FEWEST_STRATEGIC = 3
TOO_FEW = (
    "strategic bidding has no equilibrium with fewer than three customers, and there are {}; "
    'add some, or make them "competitive"'
)
MOST_LISTED = 12


class _Outcome(NamedTuple):
    """One slot's auction under one behaviour."""

    auction: Auction
    price: float
    awards: list[Awarded]


class Bidding(Coordination):
    """Customers shed b·p at the price p = d / Σb, where d is the deficit and b each one's bid.

    From Li, Chen and Dahleh, "Demand Response Using Linear Supply Function Bidding". Each slot is
    cleared for both behaviours, and the scenario's is carried out.
    """

    serves = Sheddable
    plans_ahead = False

    def __init__(self, whole_run: Market, options: Options) -> None:
        super().__init__(whole_run, options)
        assert isinstance(whole_run, BiddingMarket)
        self.market = whole_run
        self._customers = 0
        self._most_mw: dict[str, Floats] = {}
        """By behaviour: the most that is on offer in each slot."""
        self._possible: dict[str, Mask] = {}
        """By behaviour: the slots that can be cleared."""
        self._total_bid: dict[str, float] = {}
        self._same_bids = True
        self._unsettled: str | None = None
        self._power: list[dict[str, float]] = []

    def clear(self, negotiation: Negotiation) -> Exchange[ClearedWindow]:
        slot = negotiation.first_slot
        if slot == 0:
            yield from self._enrol(negotiation)
        deficit_mw = float(self.market.deficit_mw[slot])
        own = self.options.behaviour
        tables: Tables = {"system": {"deficit_mw": [deficit_mw]}}
        if deficit_mw == 0:
            answers = yield from negotiation.ask_each(Idle())
            outcome = _Outcome(Auction(negotiation, deficit_mw, own), 0.0, answers)
        else:
            outcomes = yield from self._clear_each_behaviour(negotiation, deficit_mw)
            outcome = outcomes[own]
            row = _market_power(outcomes, abs(deficit_mw), self._customers)
            self._power.append(row)
            tables["market_power"] = {key: [value] for key, value in row.items()}
        return fix_slot(
            negotiation,
            price=float(np.sign(deficit_mw)) * outcome.price,
            price_is_unique=outcome.auction.price_is_unique,
            totals=[each.totals for each in outcome.awards],
            answers=outcome.awards,
            trace=outcome.auction.trace,
            unsettled=self._unsettled,
            slot_tables=tables,
        )

    def findings(self) -> dict[str, object]:
        def most(key: str) -> float | None:
            return max((row[key] for row in self._power if np.isfinite(row[key])), default=None)

        power = {f"max_{key}": most(key) for key in ("price_ratio", "cost_ratio", "largest_share")}
        power["slots_without_nash"] = int((~self._possible["strategic"]).sum())
        one_set = self._same_bids and len(self._power) > 1
        own = {"behaviour": self.options.behaviour, "one_set_of_bids": one_set}
        return {**own, "market_power": power}

    def _clear_each_behaviour(
        self, negotiation: Negotiation, deficit_mw: float
    ) -> Exchange[dict[str, _Outcome]]:
        """The scenario's own goes last, since its award is carried out."""
        own = self.options.behaviour
        others = [behaviour for behaviour in BEHAVIOURS if behaviour != own]
        outcomes = {}
        for behaviour in [*others, own]:
            if self._possible[behaviour][negotiation.first_slot]:
                auction = Auction(negotiation, deficit_mw, behaviour)
                cleared = yield from self._run(negotiation, auction)
                awards = yield from auction.award(cleared, behaviour == own, self._customers)
                outcomes[behaviour] = _Outcome(auction, cleared.value, awards)
        return outcomes

    def _enrol(self, negotiation: Negotiation) -> Exchange[None]:
        needed_mw = np.abs(self.market.deficit_mw)
        behaviour = self.options.behaviour
        answers = yield from negotiation.ask_each(Enrol(needed_mw))
        self._customers = sum(each.devices for each in answers)
        if behaviour == "strategic" and self._customers < FEWEST_STRATEGIC:
            raise InputError(f"market.behaviour: {TOO_FEW.format(self._customers)}")
        for each in BEHAVIOURS:
            most_mw = sum((getattr(answer, each) for answer in answers), np.zeros_like(needed_mw))
            self._most_mw[each] = most_mw
            self._possible[each] = can_clear(each, most_mw, needed_mw)
        fleets = dict.fromkeys(each.fleet for each in negotiation.participants)
        names = " or ".join(f"'{name}'" for name in fleets)
        if fleets:
            more = f"Raise limit_mw or add customers in fleet {names}"
        else:
            more = 'Add a [[fleet]] with kind = "curtailable"'
        fix = f"{more}, or bring market.deficit_mw nearer to 0 in these slots."
        if not self._possible["competitive"].all():
            head = "No feasible solution: more is needed than the customers' limits allow."
            self._refuse("competitive", head, fix)
        if not self._possible[behaviour].all():
            head = (
                "No Nash equilibrium: a strategic customer gives less than half of what is needed, "
                "and with their limits that does not exceed the need."
            )
            fix = (
                f"In fleet {names}, give at least three customers a limit_mw of half the need, "
                'or set market.behaviour = "competitive".'
            )
            self._refuse(behaviour, head, fix)

    def _refuse(self, behaviour: str, head: str, fix: str) -> NoReturn:
        slots = np.flatnonzero(~self._possible[behaviour]).tolist()
        needed_mw = np.abs(self.market.deficit_mw)
        offered_mw = self._most_mw[behaviour]
        lines = [
            f"  slot {slot} ({self.market.timeline.label(slot)}): {needed_mw[slot]:,.6g} MW are "
            f"needed, and at most {offered_mw[slot]:,.6g} MW offered, which is "
            f"{max(needed_mw[slot] - offered_mw[slot], 0.0):,.6g} MW less"
            for slot in slots[:MOST_LISTED]
        ]
        if len(slots) > MOST_LISTED:
            lines.append(f"  and {len(slots) - MOST_LISTED:,} more slots")
        raise NoSolutionError("\n".join([head, *lines, fix]))

    def _run(self, negotiation: Negotiation, auction: Auction) -> Exchange[Crossing]:
        slot = negotiation.first_slot
        options = self.options
        is_own = auction.behaviour == self.options.behaviour
        last_bid = self._total_bid.get(auction.behaviour)
        cleared = None
        if is_own and options.step is not None and not self._unsettled:
            cleared = yield from auction.follow(
                options.start_price, options.step, options.gap, options.max_rounds
            )
            if cleared is None:
                figures, fix = _why_not(auction, options.step)
                self._unsettled = why_unsettled(negotiation, figures, fix)
        if cleared is None:
            # With purely quadratic costs, the last slot's bids clear this one at once (Theorem 6).
            start = options.start_price if last_bid is None else auction.needed_mw / last_bid
            try:
                cleared = yield from auction.search(start, tolerance_for(options.gap))
            except NoCrossingError as error:
                price = auction.trace[-1]["price"]
                offered_mw = auction.trace[-1]["offered_mw"]
                raise NoSolutionError(
                    f"{error} In slot {slot} ({self.market.timeline.label(slot)}), "
                    f"{auction.needed_mw:,.6g} MW are needed, and {offered_mw:,.6g} MW are offered "
                    f"at a price of {price:.0e}. Check the units of the customers' costs, which "
                    "are per hour for a load in MW."
                ) from None
            if is_own and len(auction.trace) > options.max_rounds:
                figures = f"it takes {len(auction.trace)}"
                why = why_unsettled(negotiation, figures, "Raise market.max_rounds")
                self._unsettled = self._unsettled or why
        most_mw = float(self._most_mw[auction.behaviour][slot])
        cleared = yield from auction.choose_price(cleared, most_mw, tolerance_for(options.gap))
        self._total_bid[auction.behaviour] = auction.needed_mw / cleared.value
        if is_own and last_bid is not None and len(auction.trace) > 1:
            self._same_bids = False
        return cleared


def _why_not(auction: Auction, step: float) -> tuple[str, str]:
    """The figures and the fix, for a fixed step that does not settle."""
    last_rounds = auction.trace[-10:]
    prices = np.array([each["price"] for each in last_rounds])
    offers_mw = np.array([each["offered_mw"] for each in last_rounds])
    figures = (
        f"with a step of {step:g}, the last prices lie between {prices.min():,.6g} and "
        f"{prices.max():,.6g}, and the offers between {offers_mw.min():,.6g} and "
        f"{offers_mw.max():,.6g} MW, where {auction.needed_mw:,.6g} MW are needed"
    )
    swings = offers_mw.min() < auction.needed_mw < offers_mw.max()
    change = "Lower market.step" if swings else "Raise market.step or market.max_rounds"
    return figures, f"{change}, or take the step out, so that it adapts"


def _market_power(
    outcomes: dict[str, _Outcome], needed_mw: float, customers: int
) -> dict[str, float]:
    """Both equilibria beside the bounds of Theorem 5, which hold only while no limit binds."""
    row: dict[str, float] = {}
    for behaviour in BEHAVIOURS:
        outcome = outcomes.get(behaviour)
        answers = outcome.awards if outcome else []
        row[f"{behaviour}_price"] = outcome.price if outcome else np.nan
        row[f"{behaviour}_cost"] = sum(each.cost for each in answers) if answers else np.nan
        row[f"{behaviour}_participants"] = sum(each.taking_part for each in answers)
    competitive = outcomes["competitive"].awards
    share = max(each.largest_mw for each in competitive) / needed_mw
    marginal = np.array([each.marginal_costs for each in competitive])
    binds = any(each.at_limit for outcome in outcomes.values() for each in outcome.awards)
    bounded = "strategic" in outcomes and not binds
    with np.errstate(divide="ignore", invalid="ignore"):
        price_bound = marginal.max() * (customers - 1) / (marginal.min() * (customers - 2))
        cost_ratio = np.divide(row["strategic_cost"], row["competitive_cost"])
    cost_bound = 1 + share / (1 - 2 * share) if share < 0.5 else np.inf
    return row | {
        "price_ratio": row["strategic_price"] / row["competitive_price"],
        "price_ratio_bound": float(price_bound) if bounded else np.nan,
        "cost_ratio": float(cost_ratio),
        "cost_ratio_bound": cost_bound if bounded else np.nan,
        "largest_share": share,
        "limits_bind": binds,
    }
