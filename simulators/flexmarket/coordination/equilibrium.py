"""Price rounds to a certified gap: Dantzig–Wolfe decomposition.

The market mixes each participant's answers so far, and its duals are the next prices. What the
new answers would save against that mix is the sum of all regrets.
"""

from __future__ import annotations

from dataclasses import dataclass

from flexmarket.arrays import Floats, Mask
from flexmarket.coordination.scheme import Agreement, Negotiation, Scheme, Stop, Talk
from flexmarket.devices.census import Rule
from flexmarket.exchange import Message, Totals
from flexmarket.markets.market import Offer

UNUSED_WEIGHT = 1e-6
ROUNDS_KEPT_UNUSED = 5
# Dropping answers can cost many rounds, and saves nothing in a program this small.
ALWAYS_KEPT = 100
# A violation is beyond the devices once all that they could save is this share of its penalty.
HOPELESS = 1e-3
SOLVER_NOISE_GAP = 1e-9
EXACT_SHARE_OF_GAP, ROUGH_SHARE_OF_GAP = 1e-4, 1e-2


@dataclass
class _Answer:
    rule: Rule
    totals: Totals
    rounds_unused: int = 0


def negotiate(talk: Negotiation) -> Talk[Agreement]:
    setting, market = talk.setting, talk.market
    # Flat schedules are the likeliest to be feasible, so the first prices are already sensible.
    flat = {"baseline": "flat"}
    first = yield from talk.quote([flat] * len(setting.sites))
    pools = [[_Answer(flat, totals)] for totals in first]
    for earlier in setting.earlier_rules:
        quoted = yield from talk.quote(earlier)
        for pool, rule, totals in zip(pools, earlier, quoted, strict=True):
            if all(rule != answer.rule for answer in pool):
                pool.append(_Answer(rule, totals))
    # Far from the equilibrium a rough clearing will do, but only an exact one proves anything.
    best, exact = None, EXACT_SHARE_OF_GAP * min(setting.options.gap, 1e-5)
    tolerance = exact
    for _ in range(setting.options.max_rounds):
        clearing = market.clear(
            [
                Offer(site, [answer.totals for answer in pool])
                for site, pool in zip(setting.sites, pools, strict=True)
            ],
            tolerance,
        )
        rules = talk.price_rules(clearing)
        answers = yield from talk.quote(rules)
        regret = talk.regret(clearing, answers)
        gap = talk.log_round(clearing, regret).gap
        plans = [_plan(pool, mix) for pool, mix in zip(pools, clearing.weights, strict=True)]
        reached = clearing.feasible and gap <= setting.options.gap and tolerance <= exact
        stuck = regret <= HOPELESS * clearing.dispatch.violation_cost or gap <= SOLVER_NOISE_GAP
        stuck = stuck and not clearing.feasible and tolerance <= exact
        # A rough clearing leaves some weight on every answer.
        unused = max(UNUSED_WEIGHT, 1e3 * tolerance) * (sum(map(len, pools)) > ALWAYS_KEPT)
        is_far = clearing.feasible and gap > 5 * setting.options.gap
        tolerance = max(min(ROUGH_SHARE_OF_GAP * gap, 1e-6) * is_far, exact)
        if clearing.feasible or best is None or not best.clearing.feasible:
            best = Agreement(clearing, plans, Stop.OUT_OF_ROUNDS)
        # Corrections come early too, so that few rounds go into a model that is then changed.
        is_due = reached or stuck or len(talk.rounds).bit_count() == 1
        if not (is_due and market.correct(clearing)):
            if reached:
                return Agreement(clearing, plans, Stop.GAP_REACHED)
            if stuck and not market.revise(clearing):
                return Agreement(clearing, plans, Stop.INFEASIBLE)
        pools = [
            [*_still_in_use(pool, weights < unused), _Answer(rule, totals)]
            for pool, weights, rule, totals in zip(
                pools, clearing.weights, rules, answers, strict=True
            )
        ]
    assert best is not None
    return best


def _still_in_use(pool: list[_Answer], unused: Mask) -> list[_Answer]:
    for answer, is_unused in zip(pool, unused, strict=True):
        answer.rounds_unused = answer.rounds_unused + 1 if is_unused else 0
    return [answer for answer in pool if answer.rounds_unused <= ROUNDS_KEPT_UNUSED]


def _plan(pool: list[_Answer], weights: Floats) -> Message:
    """An interior-point solver leaves dust on every answer; schedules are cleaner without it."""
    used = weights > 1e-10
    return {
        "rules": [answer.rule for answer, is_used in zip(pool, used, strict=True) if is_used],
        "weights": (weights[used] / weights[used].sum()).tolist(),
    }


EQUILIBRIUM = Scheme(negotiate)
