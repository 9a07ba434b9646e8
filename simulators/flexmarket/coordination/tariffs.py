"""Clearing a market among answers from behind meters.

A meter chooses by its bill, which is p·billed + charges + discomfort. The market chooses by
p·power + discomfort. The two agree if the market is given, as an answer's discomfort,

    discomfort + charges + p̂·(billed − power),   where p̂ is the price p that it then finds.

Mostly billed − power is the same in all answers, and p̂ does not matter. It does where imports pay
the market's price and exports do not. The clearing is then repeated with the last price as p̂.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.markets.market import Clearing, Market, Offer
from flexmarket.protocol.quantities import Totals

MOST_REPEATS = 30


def as_the_market_weighs(
    answer: Totals, less: float, price_per_slot: Floats | float = 0.0
) -> Totals:
    """`less` is taken off its charges. `price_per_slot` is p̂ times the slot's hours."""
    if answer.metering is None:
        return answer
    if answer.has_own_price:
        return replace(answer, metering=None)
    charges = answer.charges - less + np.sum(price_per_slot * (answer.billed_mw - answer.power_mw))
    return replace(answer, own_cost=answer.own_cost + charges, metering=None)


def weighed(offers: Sequence[Offer], less: Sequence[float]) -> list[Offer]:
    """Offers in which billed − power is the same in all answers, as the market weighs them."""
    return [
        Offer(connection, [as_the_market_weighs(each, own) for each in answers])
        for (connection, answers), own in zip(offers, less, strict=True)
    ]


def clear_with_tariffs(
    market: Market, offers: Sequence[Offer], tolerance: float, last: Clearing | None, gap: float
) -> Clearing:
    """`last` gives the first p̂. Repeats end once no offered answer saves more than `gap`."""
    metered = [n for n, offer in enumerate(offers) if offer.answers[0].metering]
    hours = market.timeline.slot_hours
    shown = list(offers)
    for _ in range(MOST_REPEATS):
        for index in metered:
            connection, answers = offers[index]
            price = hours * last.prices_at(connection).price if last else 0.0
            shown[index] = Offer(connection, [as_the_market_weighs(x, 0.0, price) for x in answers])
        last = market.clear(shown, tolerance, warm_start=last)
        for index in metered:
            last.mixes[index] = Totals.mix(offers[index].answers, last.weights[index])
        savings = (max(last.saving(n, x, hours) for x in offers[n].answers) for n in metered)
        if not last.feasible or sum(savings) <= max(gap, 10 * tolerance) * last.cost_scale:
            break
    assert last is not None
    return last
