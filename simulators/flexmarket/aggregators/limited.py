"""The cheapest plan of one fleet whose power is limited."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from flexmarket import highs
from flexmarket.aggregators.planners.planner import Planner
from flexmarket.arrays import Floats
from flexmarket.errors import SolverError
from flexmarket.protocol.quantities import FLAT, Policy, Prices

MOST_ROUNDS = 60
GAP = 1e-4
# Power beyond the limit costs this many times the highest price.
PENALTY = 100.0


def mix_within_limit(
    planner: Planner,
    prices: Prices,
    limit_mw: float,
    slot_hours: float,
    earlier: Sequence[Policy],
) -> tuple[list[Policy], Floats]:
    """Rules and their weights, whose mix has the least bill with |power| ≤ limit in every slot.

    This is column generation. A linear program mixes the answers so far. Its duals are added to the
    prices, and the fleet's answer to those joins the others. `earlier` rules give it a start.
    """
    quote = partial(planner.quote, may_estimate=True)
    answers = [quote(prices)]
    if np.abs(answers[0].power_mw).max() <= limit_mw:
        return [prices], np.ones(1)
    rules: list[Policy] = [prices, FLAT, *earlier]
    answers += map(quote, rules[1:])
    slots = len(prices.price)
    unit_mw = np.abs(answers[0].power_mw).max()
    unit_price = np.abs(prices.price).max() or 1.0
    # An excess now is certain and a later one is not, so the earlier costs more.
    penalties = PENALTY * np.linspace(1.0, 0.5, slots)
    for _ in range(MOST_ROUNDS):
        count = len(answers)
        power = np.array([each.power_mw for each in answers]).T / unit_mw
        bills = np.array([each.bill(prices, slot_hours) for each in answers])
        costs = np.r_[bills / (unit_mw * unit_price * slot_hours), penalties]
        best = _cheapest_mix(costs, power, limit_mw / unit_mw)
        below, above = -best.duals[:-1].reshape(2, slots)
        rule = Prices.for_energy(prices.price + unit_price * (below - above))
        least = min(each.bill(rule, slot_hours) for each in answers)
        rules.append(rule)
        answers.append(quote(rule))
        saving = least - answers[-1].bill(rule, slot_hours)
        if saving <= GAP * answers[0].turnover(prices, slot_hours):
            break
    used = np.flatnonzero(best.values[:count] > 1e-9)
    return [rules[each] for each in used], best.values[used] / best.values[used].sum()


def _cheapest_mix(costs: Floats, power: Floats, limit: float) -> highs.Solution:
    """The variables are the answers' weights, and then each slot's excess over the limit."""
    slots, count = power.shape
    weights = np.r_[np.ones(count), np.zeros(slots)]
    rows = np.block([[power, -np.eye(slots)], [-power, -np.eye(slots)], [weights]])
    model = highs.Model(
        costs,
        lower=np.zeros(len(costs)),
        upper=np.full(len(costs), np.inf),
        matrix=sparse.csc_array(rows),
        row_lower=np.r_[np.full(2 * slots, -np.inf), 1.0],
        row_upper=np.r_[np.full(2 * slots, limit), 1.0],
    )
    found = highs.solve(model)
    if found is None:
        raise SolverError("it found no mix of a fleet's schedules")
    return found
