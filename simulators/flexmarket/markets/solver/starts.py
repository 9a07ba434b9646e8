"""Where the interior-point method begins: far inside the bounds, or near an earlier solution."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.markets.solver.equalities import Equalities
from flexmarket.markets.solver.points import Point, Problem, measure
from flexmarket.markets.solver.program import StandardForm

# A warm start's products s·z add up to so many times the guess's own gap.
GAP_FACTOR = 30
LEAST_GAP = 1e-7
# The stiffness k of `_near_guess`, for slots' variables and for weights. It need not be precise.
SLOT_STIFFNESS = 50
WEIGHT_STIFFNESS = 2


class Start(Enum):
    """Duals come down far more readily than they rise, so `HIGH` suits penalties that are paid."""

    WARM = auto()
    LOW = auto()
    HIGH = auto()


def starting_point(form: StandardForm, a: Equalities, problem: Problem, start: Start) -> Point:
    """`Start.WARM` needs the form's guess."""
    if start == Start.WARM:
        return _near_guess(form, a, problem)
    price = problem.price
    size = problem.size
    answers = form.answers
    product = 3 * price * size / max(len(answers.sizes) / 10, 1)
    if start == Start.HIGH:
        product = form.marginal_costs(size).max(initial=price) * size
    inset = np.minimum(product / np.maximum(np.abs(form.linear), price), size)
    inset = np.minimum(inset, (form.upper - form.lower) / 2)
    inset[len(inset) - len(answers) :] = 1 / answers.sizes[answers.owner]
    point = Point.at(np.minimum(np.maximum(form.lower + inset, 0.0), form.upper - inset), problem)
    point.multiplier[:] = product / _set_slacks(form, problem, point)
    return point


def _near_guess(form: StandardForm, a: Equalities, problem: Problem) -> Point:
    """The guess, moved so far inside its bounds that every s·z is at least some μ.

    Let d be a variable's reduced cost, and k its stiffness. Its slack from the nearer bound becomes
    the root of  s − μ/(k·s) = s_guess − d/k,  unless it is larger already. μ follows from the gap
    of the guess: what the new answers would save, and what the new limits would cost.
    """
    guess = form.guess
    answers = form.answers
    assert guess is not None
    point = Point.at(guess.x.copy(), problem)
    owner = answers.owner
    caps = len(guess.cap_duals)
    x = point.x
    count = len(point.x) - len(answers)
    weights = x[count:]
    slacks = x[: len(form.slack_rows)]
    weights += 1e-12
    weights /= np.bincount(owner, weights)[owner]
    slacks[:] = 0
    point.row_duals[:] = -guess.row_duals
    point.group_duals[:caps] = -guess.cap_duals
    measure(a, problem, point)
    slacks[:] = point.row_residual[form.slack_rows]
    reduced = -point.dual_residual
    cheapest = np.minimum.reduceat(reduced[count:], np.cumsum(answers.sizes) - answers.sizes)
    point.group_duals[caps:-1] = cheapest
    reduced[count:] -= cheapest[owner]

    gap = (weights * reduced[count:]).sum() - problem.price / 2 * np.minimum(slacks, 0.0).sum()
    mu = GAP_FACTOR * max(gap, LEAST_GAP * problem.price * problem.size) / len(point.slack)
    stiffness = np.full(len(x), SLOT_STIFFNESS * problem.price / problem.size)
    stiffness[count:] = WEIGHT_STIFFNESS * mu * answers.sizes[owner] ** 2
    aim = x - reduced / stiffness
    is_low = aim - form.lower <= form.upper - aim
    bound = np.where(is_low, form.lower, form.upper)
    side = np.where(is_low, 1.0, -1.0)
    with np.errstate(all="ignore"):
        slack = np.maximum(_positive_root(side * (aim - bound), mu / stiffness), side * (x - bound))
        inside = bound + side * np.minimum(slack, (form.upper - form.lower) / 2)
    np.copyto(x, inside, where=np.isfinite(bound))
    weights /= np.bincount(owner, weights)[owner]
    with np.errstate(divide="ignore"):
        centred = mu / _set_slacks(form, problem, point)
    point.multiplier[:] = np.maximum(centred, problem.sign * reduced[problem.bounded])
    return point


def _positive_root(sum_of_roots: Floats, less_product: Floats) -> Floats:
    """Of s² − sum_of_roots·s − less_product, without cancellation."""
    larger = (np.abs(sum_of_roots) + np.sqrt(sum_of_roots**2 + 4 * less_product)) / 2
    return np.where(sum_of_roots > 0, larger, less_product / larger)


def _set_slacks(form: StandardForm, problem: Problem, point: Point) -> Floats:
    from_bounds = point.x - form.lower, form.upper - point.x
    point.slack[:] = np.concatenate([each[each < np.inf] for each in from_bounds])
    return point.slack
