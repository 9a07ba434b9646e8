"""The directions in which a program's solution can be changed, and what each one costs."""

from __future__ import annotations

from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flexmarket.arrays import Floats, Mask
from flexmarket.markets.solver.program import Program, Solution


class Directions(NamedTuple):
    """Each direction raises one variable of a slot, lowers one, or trades two under one cap.

    Row duals y are optimal if `cost + effects.T @ (y - the solver's duals)` is at least 0 for
    every direction that is feasible. It is then exactly 0 for those that are also reversible.
    The dual of a link that is met adds to that in the same way, and may not fall below 0.
    """

    effects: Floats
    """Kinds of row × directions."""
    cost: Floats
    """The reduced cost at the solver's duals. This and the next two are directions × slots."""
    feasible: Mask
    reversible: Mask
    link_effects: sparse.csr_array
    """A row for each direction and slot, and a column for each link that is met."""
    link_duals: Floats


def directions(
    program: Program, solution: Solution, can_rise: Mask, can_fall: Mask, noise: float
) -> Directions:
    """The directions at a solution. The masks are kinds of variable × slots."""
    variables = program.all_variables()
    values = solution.values
    slots = values.shape[1]
    marginal_cost = variables.linear + 2 * variables.quadratic * values
    reduced_cost = marginal_cost + variables.effects.T @ solution.duals
    links = None
    met = np.zeros(0, bool)
    if program.links is not None:
        links = program.links.matrix(values.size + slots)
        reduced_cost += (solution.link_duals @ links)[: values.size].reshape(values.shape)
        met = links[:, : values.size] @ values.ravel() > program.links.most - noise

    # One more variable, which is free and does nothing, is the partner of those under no cap.
    nothing = len(values)
    effects = np.hstack([variables.effects, np.zeros((len(variables.effects), 1))])
    reduced_cost = np.vstack([reduced_cost, np.zeros(slots)])
    can_rise = np.vstack([can_rise, np.ones(slots, bool)])
    can_fall = np.vstack([can_fall, np.ones(slots, bool)])

    groups = program.capped_variables()
    alone = set(range(nothing)).difference(*groups)
    groups += [[variable, nothing] for variable in sorted(alone)]
    up, down = np.array([pair for group in groups for pair in permutations(group, 2)]).T
    feasible = can_rise[up] & can_fall[down]
    link_effects = _without_links(feasible.size)
    if links is not None:
        by_variable = sparse.csr_array(links[np.flatnonzero(met)].T)
        raised = np.add.outer(up * slots, np.arange(slots)).ravel()
        lowered = np.add.outer(down * slots, np.arange(slots)).ravel()
        link_effects = by_variable[raised] - by_variable[lowered]
    return Directions(
        effects[:, up] - effects[:, down],
        reduced_cost[up] - reduced_cost[down],
        feasible,
        feasible & can_rise[down] & can_fall[up],
        link_effects,
        solution.link_duals[met],
    )


@lru_cache(2)
def _without_links(rows: int) -> sparse.csr_array:
    """Even an empty sparse matrix is slow to make."""
    return sparse.csr_array((rows, 0))
