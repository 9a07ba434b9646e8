"""Price rounds to a certified gap: Dantzig–Wolfe decomposition.

The market mixes each participant's answers so far, and its duals are the next prices. What the
new answers would save against that mix is the sum of all regrets. Once that is within the gap,
the rounds go on until each fleet is also near its own best response.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flexmarket.coordination.accuracy import Accuracy
from flexmarket.coordination.agreement import Agreement, Mix, Stop
from flexmarket.coordination.gaps import gap_of
from flexmarket.coordination.negotiation import Negotiation, is_power_of_two
from flexmarket.coordination.offer_columns import (
    Answer,
    OfferColumns,
    add_answers,
    drop_unresolved,
    mix_of,
    offers_of,
    still_in_use,
)
from flexmarket.coordination.scheme import Scheme
from flexmarket.coordination.tariffs import as_the_market_weighs, clear_with_tariffs, weighed
from flexmarket.coordination.trial_prices import TrialPrices
from flexmarket.errors import SolverError
from flexmarket.markets.market import Clearing, Inquiries, Offer
from flexmarket.protocol.quantities import FLAT, Policy, Prices, Totals
from flexmarket.protocol.signals import Exchange, FixDevices, Quote

# A violation is beyond the devices once all that they could save is this share of its penalty.
HOPELESS = 1e-3
SOLVER_NOISE_GAP = 1e-9
# Once the gap is reached, the rounds end if so many do not bring the farthest fleet a tenth nearer.
FLEET_PATIENCE = 30
TINY_SHARE_OF_PEAK = 1e-7
# Where devices are fixed in stages, the open ones get this share of the gap.
OPEN_SHARE_OF_GAP = 0.3


@dataclass
class _Nearest:
    """Of the rounds that reached the gap, the one in which the farthest fleet was nearest."""

    agreement: Agreement | None = None
    fleet_gap: float = np.inf
    last_progress: int = 0

    def is_stalled(self, round_number: int) -> bool:
        return self.agreement is not None and round_number >= self.last_progress + FLEET_PATIENCE

    def offer(self, agreement: Agreement, fleet_gap: float, round_number: int) -> None:
        if fleet_gap < 0.9 * self.fleet_gap:
            self.last_progress = round_number
        if fleet_gap < self.fleet_gap:
            self.agreement = agreement
            self.fleet_gap = fleet_gap


class _Round(NamedTuple):
    """A clearing, and how the participants answered its prices."""

    clearing: Clearing
    offers: list[Offer]
    answers: list[Totals]
    mixes: list[Mix]
    """Only of an exact clearing."""
    gap: float
    is_exact: bool
    is_stuck: bool
    """Whether it breaks a limit that the devices cannot mend."""


class Equilibrium(Scheme):
    """The default in every market that plans ahead."""

    def negotiate(self, negotiation: Negotiation) -> Exchange[Agreement]:
        negotiation.may_estimate = True
        columns = yield from _first_answers(negotiation)
        return (yield from _Rounds(negotiation, columns).hold())


class _Rounds:
    """The rounds of one window."""

    def __init__(self, negotiation: Negotiation, columns: OfferColumns) -> None:
        self._negotiation = negotiation
        self._options = negotiation.options
        self._columns = columns
        self._target = negotiation.options.gap
        self._accuracy = Accuracy(self._target, len(columns))
        self._trials = TrialPrices()
        self._nearest = _Nearest()
        self._best: _Round | None = None
        """The latest exact round, unless only an earlier one was feasible."""
        self._clearing: Clearing | None = None
        # Only changes in charges matter, and the whole of them would swell a commitment's cost.
        self._usual_charges = [pool[0].totals.market_charges for pool in columns]

    def hold(self) -> Exchange[Agreement]:
        negotiation = self._negotiation
        unsettled = None
        try:
            agreement = yield from self._all_rounds()
            if agreement is not None:
                return agreement
        except SolverError:
            if self._best is None or not self._best.clearing.feasible:
                raise
            unsettled = (
                f"the solver failed in round {len(negotiation.rounds) + 1} of the clearing in slot "
                f"{negotiation.first_slot}, and the best plan until then was used. Check that no "
                "cost or size is off by many orders of magnitude."
            )
        if self._nearest.agreement:
            return (yield from _free_the_tiny(negotiation, self._nearest.agreement))
        best = self._best
        assert best is not None
        clearing, _ = yield from negotiation.choose_prices(best.clearing, best.offers, best.answers)
        return Agreement(clearing, best.mixes, Stop.OUT_OF_ROUNDS, unsettled=unsettled)

    def _all_rounds(self) -> Exchange[Agreement | None]:
        """None if they run out, or stall."""
        for rounds_left in reversed(range(self._options.max_rounds)):
            if rounds_left == 0:
                self._accuracy.be_exact()
            yield from self._choose_units()
            agreement = yield from self._one_round()
            if agreement is not None:
                return agreement
            if self._nearest.is_stalled(len(self._negotiation.rounds)):
                break
        return None

    def _choose_units(self) -> Exchange[None]:
        negotiation = self._negotiation
        charges = self._usual_charges
        offers = weighed(offers_of(negotiation, self._columns), charges)
        if inquiries := negotiation.market.commit_units(offers):
            self._columns = yield from _commit_units(negotiation, self._columns, inquiries, charges)
            self._best = None
            self._trials = TrialPrices()
            self._nearest = _Nearest()

    def _one_round(self) -> Exchange[Agreement | None]:
        negotiation = self._negotiation
        market = self._negotiation.market
        accuracy = self._accuracy
        offers = offers_of(negotiation, self._columns)
        clearing = clear_with_tariffs(
            market, offers, accuracy.tolerance, self._clearing, self._target / 10
        )
        self._clearing = clearing
        rules = negotiation.prices_of(clearing)
        trial = self._trials.after(rules, clearing.feasible, len(negotiation.rounds) + 1)
        # Another round always follows a rough one, so the trial prices go in the same message.
        trial_answers = None
        if trial and not accuracy.is_exact:
            answers, trial_answers = yield from negotiation.quote_each([rules, trial])
        else:
            answers = yield from negotiation.quote(rules)
        latest = self._judge(clearing, offers, answers)

        is_reached = clearing.feasible and latest.gap <= self._target and latest.is_exact
        # Corrections come early too, so that few rounds go into a model that is then changed.
        # They thin out, since each costs a power flow and later rounds move less.
        is_due = is_reached or latest.is_stuck or is_power_of_two(len(negotiation.rounds))
        if is_due and market.correct(clearing):
            self._nearest = _Nearest()
        elif is_reached:
            agreement, has_changed = yield from self._try_to_agree(latest)
            if agreement or has_changed:
                return agreement
        elif latest.is_stuck and not market.revise(clearing):
            stop = Stop.LOSSES if negotiation.has_fixed_devices else Stop.INFEASIBLE
            return Agreement(clearing, latest.mixes, stop)
        if self._nearest.is_stalled(len(negotiation.rounds)):
            return None
        if trial:
            if trial_answers is None:
                trial_answers = yield from negotiation.quote(trial)
            add_answers(self._columns, trial, trial_answers)
        add_answers(self._columns, rules, answers)
        self._set_accuracy(latest)
        return None

    def _judge(self, clearing: Clearing, offers: list[Offer], answers: list[Totals]) -> _Round:
        """Log the round, and drop the answers that are no longer in use."""
        negotiation = self._negotiation
        accuracy = self._accuracy
        is_exact = self._accuracy.is_exact
        if any(answer.is_provisional for answer in answers):
            self._target = OPEN_SHARE_OF_GAP * self._options.gap
        regret = negotiation.regret(clearing, answers)
        # What generators may regret after a rough clearing belongs to the round's bound.
        negotiation.log_round(clearing, regret + accuracy.regret_share * clearing.cost_scale)
        gap = gap_of(regret, clearing.cost_scale)
        is_idle = regret <= HOPELESS * clearing.dispatch.violation_cost or gap <= SOLVER_NOISE_GAP
        is_stuck = is_idle and is_exact and not clearing.feasible
        mixes = list(map(mix_of, self._columns, clearing.weights)) if is_exact else []
        latest = _Round(clearing, offers, answers, mixes, gap, is_exact, is_stuck)
        best = self._best
        if is_exact and (clearing.feasible or best is None or not best.clearing.feasible):
            self._best = latest
        self._columns = still_in_use(self._columns, clearing.weights, accuracy.tolerance)
        return latest

    def _try_to_agree(self, latest: _Round) -> Exchange[tuple[Agreement | None, bool]]:
        """The gap is reached. Returns any agreement, and whether devices were fixed instead."""
        negotiation = self._negotiation
        options = self._options
        columns = self._columns
        chosen, responses = yield from negotiation.choose_prices(
            latest.clearing, latest.offers, latest.answers
        )
        agreement = Agreement(chosen, latest.mixes, Stop.GAP_REACHED)
        marginal = chosen.marginal or chosen
        rounds = len(negotiation.rounds)
        fleet_gap = negotiation.largest_fleet_gap(marginal, responses)
        is_near = fleet_gap <= options.fleet_gap * self._target / options.gap
        if is_near or self._nearest.is_stalled(rounds + 1):
            has_changed = yield from _fix_devices(
                negotiation, columns, marginal, responses, latest.mixes
            )
            if has_changed:
                self._nearest = _Nearest()
                self._trials = TrialPrices()
                return None, True
            if is_near:
                return agreement, False
        self._nearest.offer(agreement, fleet_gap, rounds)
        drop_unresolved(columns, negotiation, marginal, responses)
        add_answers(columns, negotiation.prices_of(marginal), responses)
        self._accuracy.note_far_fleet(latest.gap / self._target)
        return None, False

    def _set_accuracy(self, latest: _Round) -> None:
        """The rounds are as far from their end as the whole system is, or the farthest fleet."""
        distance = latest.gap / self._target
        if self._accuracy.may_wait_for_fleets(distance):
            fleet_gap = self._negotiation.largest_fleet_gap(latest.clearing, latest.answers)
            distance = max(distance, fleet_gap / self._options.fleet_gap)
        self._accuracy.follow(latest.clearing, latest.gap, distance)


def _first_answers(negotiation: Negotiation) -> Exchange[OfferColumns]:
    """Flat schedules are the likeliest to be feasible, so the first prices are already sensible.

    Where the prices are given, only the answer to those matters.
    """
    columns: OfferColumns = [[] for _ in negotiation.participants]
    given = negotiation.market.given_prices
    rounds: list[Sequence[Policy]]
    if given is None:
        rounds = [[FLAT] * len(columns), *negotiation.earlier_rules]
    else:
        rounds = [[given] * len(columns)]
    by_round = yield from negotiation.quote_each(rounds)
    for rules, quoted in zip(rounds, by_round, strict=True):
        add_answers(columns, rules, quoted)
    has_own_price = [pool[0].totals.has_own_price for pool in columns]
    if given is None and any(has_own_price):
        # Meters with a price of their own give the same answer to all of the market's prices.
        any_price = Prices.for_energy(np.zeros(negotiation.market.timeline.slots))
        rules = [any_price if each else FLAT for each in has_own_price]
        quoted = yield from negotiation.quote(rules)
        add_answers(columns, rules, quoted)
    return columns


def _commit_units(
    negotiation: Negotiation,
    columns: OfferColumns,
    inquiries: Inquiries,
    usual_charges: list[float],
) -> Exchange[OfferColumns]:
    """Pass on the market's questions while it chooses which generators are on."""
    negotiation.charges_left_out = sum(usual_charges)
    try:
        inquiry = next(inquiries)
        while True:
            prices = inquiry.prices
            if inquiry.is_exact:
                answers = yield from negotiation.ask_all([Quote(each) for each in prices])
            else:
                answers = yield from negotiation.quote(prices)
                for pool, rule, totals in zip(columns, prices, answers, strict=True):
                    pool.append(Answer(rule, totals))
                # Devices whose schedules are fixed may be far from their best responses.
                if negotiation.has_fixed_devices:
                    answers = [replace(each, is_provisional=True) for each in answers]
            inquiry = inquiries.send(list(map(as_the_market_weighs, answers, usual_charges)))
    except StopIteration as end:
        return [[pool[n] for n in kept] for pool, kept in zip(columns, end.value, strict=True)]


def _fix_devices(
    negotiation: Negotiation,
    columns: OfferColumns,
    clearing: Clearing,
    best: list[Totals],
    mixes: list[Mix],
) -> Exchange[bool]:
    """Have provisional participants fix more of their devices. Says if any has new answers.

    Once all are fixed, they may open some again if the real gap is too wide. The share of the gap
    that the rounds leave unused is then shared among them, by their turnovers.
    """
    provisional = [
        n
        for n, pool in enumerate(columns)
        if best[n].is_provisional or any(x.totals.is_provisional for x in pool)
    ]
    if not provisional:
        return False
    options = negotiation.options
    prices = negotiation.prices_of(clearing)
    signals = {n: FixDevices(mixes[n].rules, mixes[n].weights, prices[n]) for n in provisional}
    changed = yield from negotiation.fix_devices(signals)
    if not changed:
        is_proved = yield from _is_proved(negotiation, clearing)
        if is_proved:
            return False
        turnovers = np.array(negotiation.turnovers(clearing, best))
        by_turnover = options.gap * clearing.cost_scale / max(turnovers[provisional].sum(), 1e-300)
        allowed = (1 - OPEN_SHARE_OF_GAP) * min(by_turnover, options.fleet_gap) * turnovers
        signals = {n: replace(signals[n], allowed_regret=float(allowed[n])) for n in provisional}
        changed = yield from negotiation.fix_devices(signals)
    for index, quotes in changed.items():
        columns[index] = list(map(Answer, mixes[index].rules, quotes))
    return bool(changed)


def _is_proved(negotiation: Negotiation, clearing: Clearing) -> Exchange[bool]:
    """Whether both gaps hold against the best response of every device."""
    options = negotiation.options
    best = yield from negotiation.exact_responses(clearing)
    return (
        gap_of(negotiation.regret(clearing, best), clearing.cost_scale) <= options.gap
        and negotiation.largest_fleet_gap(clearing, best) <= options.fleet_gap
    )


def _free_the_tiny(negotiation: Negotiation, agreement: Agreement) -> Exchange[Agreement]:
    """Participants whose whole choice is within the solver's noise just take their best response.

    At a limit that is met exactly, they would otherwise chase a price that they tip themselves.
    """
    clearing = agreement.clearing.marginal or agreement.clearing
    market = negotiation.market
    best = yield from negotiation.best_responses(clearing)
    share = min(TINY_SHARE_OF_PEAK, negotiation.options.gap / 10)
    tiny_mw = share * np.abs(market.demand_mw(clearing)).max()
    totals = list(clearing.mixes)
    mixes = list(agreement.mixes)
    for index, prices in enumerate(negotiation.prices_of(clearing)):
        if np.abs(best[index].power_mw - totals[index].power_mw).max() <= tiny_mw:
            totals[index] = best[index]
            mixes[index] = Mix([prices], np.ones(1))
    is_feasible = market.clear_fixed(negotiation.connections, totals).feasible
    return replace(agreement, mixes=mixes) if is_feasible else agreement
