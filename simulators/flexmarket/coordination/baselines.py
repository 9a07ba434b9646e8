"""Schemes in which each device decides once, blind to the others."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flexmarket.coordination.agreement import Agreement, Mix, Stop
from flexmarket.coordination.negotiation import Negotiation
from flexmarket.coordination.scheme import Scheme
from flexmarket.protocol.quantities import FLAT, TIME_GREEDY, Policy, Prices
from flexmarket.protocol.signals import Exchange


def answer_once(
    negotiation: Negotiation, rules: Sequence[Policy], offers_reserve: bool
) -> Exchange[Agreement]:
    """Each aggregator follows one rule, and the market clears around that."""
    market = negotiation.market
    totals = yield from negotiation.quote(rules)
    if not offers_reserve:
        totals = [answer.without_reserve() for answer in totals]
    clearing = market.priced(market.clear_fixed(negotiation.connections, totals))
    stop = Stop.ANSWERED_ONCE if clearing.feasible else Stop.INFEASIBLE
    broadcasts = 1 if any(isinstance(rule, Prices) for rule in rules) else 0
    mixes = [Mix([rule], np.ones(1)) for rule in rules]
    return Agreement(clearing, mixes, stop, offers_reserve, messages=broadcasts)


class Flat(Scheme):
    """No flexibility: devices spread their needs evenly, and offer no reserve."""

    baseline = FLAT

    def negotiate(self, negotiation: Negotiation) -> Exchange[Agreement]:
        rules = [self.baseline] * len(negotiation.participants)
        return answer_once(negotiation, rules, offers_reserve=False)


class TimeGreedy(Flat):
    """No flexibility: devices meet their needs as early as they can."""

    baseline = TIME_GREEDY
    is_eager = True


class PriceGreedy(Scheme):
    """Each device answers the prices that inflexible demand alone would have."""

    def negotiate(self, negotiation: Negotiation) -> Exchange[Agreement]:
        market = negotiation.new_market()
        without_devices = market.priced(market.clear_fixed([], []))
        return answer_once(negotiation, negotiation.prices_of(without_devices), offers_reserve=True)
