"""The answers that each participant has given so far, which the market may mix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.coordination.agreement import Mix
from flexmarket.coordination.negotiation import Negotiation
from flexmarket.markets.market import Clearing, Offer
from flexmarket.protocol.quantities import Policy, Prices, Totals

UNUSED_WEIGHT = 1e-6
ROUNDS_KEPT_UNUSED = 3
# Dropping answers can cost many rounds, and saves nothing in a program this small.
ALWAYS_KEPT = 100
# With this many answers the program is slow, so unused ones are dropped sooner.
MANY_ANSWERS = 5000
# With this many participants, each has few devices and often gives the same answer to different
# prices. Only the newest of equal answers is then kept.
MANY_PARTICIPANTS = 50


@dataclass
class Answer:
    """What a participant would draw under a rule."""

    rule: Policy
    totals: Totals
    rounds_unused: int = 0

    @cached_property
    def outcome(self) -> object:
        """Equal for two answers only if either can stand for the other."""
        totals = self.totals
        if not isinstance(self.rule, Prices) or totals.is_provisional or totals.metering:
            return self.rule
        return totals.traded_mw.tobytes(), totals.own_cost


OfferColumns = list[list[Answer]]
"""Each participant's answers so far."""


def offers_of(negotiation: Negotiation, columns: OfferColumns) -> list[Offer]:
    """The columns as the market takes them."""
    each = zip(negotiation.connections, columns, strict=True)
    return [Offer(connection, [answer.totals for answer in pool]) for connection, pool in each]


def drop_unresolved(
    columns: OfferColumns, negotiation: Negotiation, clearing: Clearing, best: Sequence[Totals]
) -> None:
    """Take away the dear answers of participants that are too small for the solver to weigh.

    An exact solution mixes only a participant's cheapest answers. The solver is exact only beside
    the whole system's cost, so it leaves a tiny participant some weight on every answer.
    """
    hours = negotiation.market.timeline.slot_hours
    turnovers = negotiation.turnovers(clearing, best)
    for index, (pool, turnover) in enumerate(zip(columns, turnovers, strict=True)):
        savings = np.array([clearing.saving(index, each.totals, hours) for each in pool])
        allowed = negotiation.options.fleet_gap * turnover / 4
        if savings.max() > allowed:
            pool[:] = compress(pool, savings >= savings.max() - allowed)


def add_answers(columns: OfferColumns, rules: Sequence[Policy], quoted: Sequence[Totals]) -> None:
    """Add one answer to each participant's columns, unless it is there already."""
    for pool, rule, totals in zip(columns, rules, quoted, strict=True):
        if totals.has_own_price and isinstance(rule, Prices):
            # Such meters leave the market no choice.
            pool[:] = [Answer(rule, totals)]
        else:
            new = Answer(rule, totals)
            if any(rule == answer.rule for answer in pool):
                continue
            if len(columns) >= MANY_PARTICIPANTS:
                pool[:] = [answer for answer in pool if answer.outcome != new.outcome]
            pool.append(new)


def still_in_use(
    columns: OfferColumns, weights: Sequence[Floats], tolerance: float
) -> OfferColumns:
    """The columns without the answers that the last few clearings have not used."""
    count = sum(map(len, columns))
    least = 0.0
    if count > ALWAYS_KEPT:
        # A rough clearing leaves some weight on every answer.
        least = np.clip(1e3 * tolerance, UNUSED_WEIGHT, 1e-3)
    kept = ROUNDS_KEPT_UNUSED if count < MANY_ANSWERS else 1
    for answer, weight in zip(chain(*columns), chain(*weights), strict=True):
        if weight < least:
            answer.rounds_unused += 1
        else:
            answer.rounds_unused = 0
    return [[each for each in pool if each.rounds_unused <= kept] for pool in columns]


def mix_of(pool: list[Answer], weights: Floats) -> Mix:
    """An interior-point solver leaves dust on every answer; schedules are cleaner without it."""
    used = weights > 1e-10
    return Mix(
        [answer.rule for answer in compress(pool, used)], weights[used] / weights[used].sum()
    )
