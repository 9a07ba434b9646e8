"""Price rounds to a certified gap: Dantzig–Wolfe decomposition.

The market mixes each participant's answers so far, and its duals are the next prices. What the
new answers would save against that mix is the sum of all regrets. Once that is within the gap,
the rounds go on until each fleet is also near its own best response.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flexmarket.coordination.accuracy import Accuracy
from flexmarket.coordination.gaps import gap_of
from flexmarket.coordination.negotiation import Negotiation
from flexmarket.coordination.pools import (
    Answer,
    Pools,
    add_answers,
    drop_unresolved,
    mix_of,
    offers_of,
    still_in_use,
)
from flexmarket.coordination.scheme import Scheme
from flexmarket.coordination.settlement import Agreement, Mix, Stop
from flexmarket.coordination.tariffs import as_the_market_weighs, clear_with_tariffs, weighed
from flexmarket.coordination.trial_prices import TrialPrices
from flexmarket.markets.market import Clearing, Inquiries
from flexmarket.protocol.quantities import FLAT, Prices, Totals
from flexmarket.protocol.signals import Commit, Exchange, Quote

# A violation is beyond the devices once all that they could save is this share of its penalty.
HOPELESS = 1e-3
SOLVER_NOISE_GAP = 1e-9
# Once the gap is reached, the rounds end if so many do not bring the farthest fleet a tenth nearer.
FLEET_PATIENCE = 30
TINY_SHARE_OF_PEAK = 1e-7
# Where devices are committed in stages, the open ones get this share of the gap.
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
            self.agreement, self.fleet_gap = agreement, fleet_gap


class Equilibrium(Scheme):
    """The default in every market that plans ahead."""

    def negotiate(self, negotiation: Negotiation) -> Exchange[Agreement]:
        market, options = negotiation.market, negotiation.options
        negotiation.may_estimate, target = True, options.gap
        pools = yield from _first_answers(negotiation)
        # Only changes in charges matter, and the whole of them would swell a commitment's cost.
        usual_charges = [pool[0].totals.market_charges for pool in pools]
        accuracy, trials = Accuracy(options.gap, len(pools)), TrialPrices()
        best, nearest, clearing = None, _Nearest(), None
        for rounds_left in reversed(range(options.max_rounds)):
            if not rounds_left:
                accuracy.be_exact()
            if inquiries := market.commit_units(
                weighed(offers_of(negotiation, pools), usual_charges)
            ):
                pools = yield from _commit_units(negotiation, pools, inquiries, usual_charges)
                best, trials, nearest = None, TrialPrices(), _Nearest()
            offers, is_exact = offers_of(negotiation, pools), accuracy.is_exact
            clearing = clear_with_tariffs(market, offers, accuracy.tolerance, clearing, target / 10)
            rules = negotiation.prices_of(clearing)
            further = trials.after(rules, clearing.feasible, len(negotiation.rounds) + 1)
            # Another round always follows a rough one, so the trial prices go in the same message.
            answers, *tried = yield from negotiation.quote_each([rules, *further * (not is_exact)])
            regret = negotiation.regret(clearing, answers)
            if any(answer.is_provisional for answer in answers):
                target = OPEN_SHARE_OF_GAP * options.gap
            gap = gap_of(regret, clearing.cost_scale)
            # What generators may regret after a rough clearing belongs to the round's bound.
            negotiation.log_round(clearing, regret + accuracy.regret_share * clearing.cost_scale)
            plans = [mix_of(pool, mix) for pool, mix in zip(pools, clearing.weights, strict=True)]

            reached = clearing.feasible and gap <= target and is_exact
            stuck = regret <= HOPELESS * clearing.dispatch.violation_cost or gap <= SOLVER_NOISE_GAP
            stuck = stuck and not clearing.feasible and is_exact
            if is_exact and (clearing.feasible or best is None or not best[0].feasible):
                best = clearing, offers, answers, plans
            pools = still_in_use(pools, clearing.weights, accuracy.tolerance)
            # Corrections come early too, so that few rounds go into a model that is then changed.
            is_due = reached or stuck or len(negotiation.rounds).bit_count() == 1
            if is_due and market.correct(clearing):
                nearest = _Nearest()
            elif reached:
                chosen, responses = yield from negotiation.choose_prices(clearing, offers, answers)
                agreement, chosen = (
                    Agreement(chosen, plans, Stop.GAP_REACHED),
                    chosen.marginal or chosen,
                )
                fleet_gap = negotiation.largest_fleet_gap(chosen, responses)
                is_near = fleet_gap <= options.fleet_gap * target / options.gap
                if is_near or nearest.is_stalled(len(negotiation.rounds) + 1):
                    if (yield from _commit(negotiation, pools, chosen, responses, plans)):
                        nearest, trials = _Nearest(), TrialPrices()
                        continue
                    if is_near:
                        return agreement
                nearest.offer(agreement, fleet_gap, len(negotiation.rounds))
                drop_unresolved(pools, negotiation, chosen, responses)
                add_answers(pools, negotiation.prices_of(chosen), responses)
                accuracy.note_far_fleet(gap / target)
            elif stuck and not market.revise(clearing):
                stop = Stop.LOSSES if negotiation.has_committed else Stop.INFEASIBLE
                return Agreement(clearing, plans, stop)
            if nearest.is_stalled(len(negotiation.rounds)):
                break
            if further and is_exact:
                tried = yield from negotiation.quote_each(further)
            for prices, quoted in zip([*further, rules], [*tried, answers], strict=True):
                add_answers(pools, prices, quoted)
            # The rounds are as far from their end as the whole system is, or the farthest fleet.
            distance = gap / target
            if accuracy.may_wait_for_fleets(distance):
                fleet_gap = negotiation.largest_fleet_gap(clearing, answers)
                distance = max(distance, fleet_gap / options.fleet_gap)
            accuracy.follow(clearing, gap, distance)
        if nearest.agreement:
            return (yield from _free_the_tiny(negotiation, nearest.agreement))
        assert best is not None
        clearing, _ = yield from negotiation.choose_prices(*best[:3])
        return Agreement(clearing, best[3], Stop.OUT_OF_ROUNDS)


def _first_answers(negotiation: Negotiation) -> Exchange[Pools]:
    """Flat schedules are the likeliest to be feasible, so the first prices are already sensible.

    Where the prices are given, only the answer to those matters.
    """
    pools: Pools = [[] for _ in negotiation.participants]
    rounds = negotiation.earlier_rules or [[FLAT] * len(pools)]
    if (given := negotiation.market.given_prices) is not None:
        rounds = [[given] * len(pools)]
    for rules, quoted in zip(rounds, (yield from negotiation.quote_each(rounds)), strict=True):
        add_answers(pools, rules, quoted)
    if given is None and any(has_own_price := [pool[0].totals.has_own_price for pool in pools]):
        any_price = Prices.for_energy(np.zeros(negotiation.market.timeline.slots))
        first = [any_price if each else FLAT for each in has_own_price]
        add_answers(pools, first, (yield from negotiation.quote(first)))
    return pools


def _commit_units(
    negotiation: Negotiation, pools: Pools, inquiries: Inquiries, usual_charges: list[float]
) -> Exchange[Pools]:
    """Pass on the market's questions while it chooses which generators are on."""
    negotiation.charges_left_out = sum(usual_charges)
    try:
        prices, is_exact = next(inquiries)
        while True:
            if is_exact:
                answers = yield from negotiation.ask_all([Quote(each) for each in prices])
            else:
                answers = yield from negotiation.quote(prices)
                for pool, rule, totals in zip(pools, prices, answers, strict=True):
                    pool.append(Answer(rule, totals))
                # Devices whose schedules are fixed may be far from their best responses.
                if negotiation.has_committed:
                    answers = [replace(each, is_provisional=True) for each in answers]
            prices, is_exact = inquiries.send([*map(as_the_market_weighs, answers, usual_charges)])
    except StopIteration as end:
        return [[pool[n] for n in kept] for pool, kept in zip(pools, end.value, strict=True)]


def _commit(
    negotiation: Negotiation, pools: Pools, clearing: Clearing, best: list[Totals], mixes: list[Mix]
) -> Exchange[bool]:
    """Have provisional participants fix more of their devices. Says if any has new answers.

    Once all are fixed, they may open some again if the real gap is too wide. The share of the gap
    that the rounds leave unused is then shared among them, by their turnovers.
    """
    provisional = [
        n
        for n, pool in enumerate(pools)
        if best[n].is_provisional or any(x.totals.is_provisional for x in pool)
    ]
    if not provisional:
        return False
    options, prices = negotiation.options, negotiation.prices_of(clearing)
    changed = yield from negotiation.commit({n: Commit(*mixes[n], prices[n]) for n in provisional})
    if not changed and not (yield from _is_proved(negotiation, clearing)):
        turnovers = np.array(negotiation.turnovers(clearing, best))
        by_turnover = options.gap * clearing.cost_scale / max(turnovers[provisional].sum(), 1e-300)
        allowed = (1 - OPEN_SHARE_OF_GAP) * min(by_turnover, options.fleet_gap) * turnovers
        signals = {n: Commit(*mixes[n], prices[n], float(allowed[n])) for n in provisional}
        changed = yield from negotiation.commit(signals)
    for index, quotes in changed.items():
        pools[index] = list(map(Answer, mixes[index].rules, quotes))
    return bool(changed)


def _is_proved(negotiation: Negotiation, clearing: Clearing) -> Exchange[bool]:
    """Whether both gaps hold against the best response of every device."""
    options, best = negotiation.options, (yield from negotiation.exact_responses(clearing))
    return (
        gap_of(negotiation.regret(clearing, best), clearing.cost_scale) <= options.gap
        and negotiation.largest_fleet_gap(clearing, best) <= options.fleet_gap
    )


def _free_the_tiny(negotiation: Negotiation, agreement: Agreement) -> Exchange[Agreement]:
    """Participants whose whole choice is within the solver's noise just take their best response.

    At a limit that is met exactly, they would otherwise chase a price that they tip themselves.
    """
    clearing, market = agreement.clearing.marginal or agreement.clearing, negotiation.market
    best = yield from negotiation.best_responses(clearing)
    share = min(TINY_SHARE_OF_PEAK, negotiation.options.gap / 10)
    tiny_mw = share * np.abs(market.demand_mw(clearing)).max()
    totals, mixes = list(clearing.mixes), list(agreement.mixes)
    for index, prices in enumerate(negotiation.prices_of(clearing)):
        if np.abs(best[index].power_mw - totals[index].power_mw).max() <= tiny_mw:
            totals[index], mixes[index] = best[index], Mix([prices], np.ones(1))
    is_feasible = market.clear_fixed(negotiation.connections, totals).feasible
    return replace(agreement, mixes=mixes) if is_feasible else agreement
