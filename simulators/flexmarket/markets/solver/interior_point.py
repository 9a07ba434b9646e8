"""A primal-dual interior-point method that uses the program's own structure.

For the program  min c·x + q·x²  with  A·x = b  and bounds on x, let y be the duals of A·x = b.
Each finite bound has a slack s ≥ 0 and a multiplier z ≥ 0. Newton steps follow the central path

    A·x = b,    Aᵀ·y ± z = c + 2·q·x,    s·z = μ,    with μ falling to 0.

The sign is + for a lower bound. Each step is a predictor and a corrector (Mehrotra, "On the
Implementation of a Primal-Dual Interior Point Method", 1992), with further correctors from Gondzio,
"Multiple centrality corrections in a primal-dual method for linear programming" (1996).
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from flexmarket.arrays import Floats, Ints
from flexmarket.markets.solver.equalities import (
    Equalities,
    columns_of,
    inner_kernel,
    kernel,
    rows_of,
    sums_of,
)
from flexmarket.markets.solver.factors import Factors, solve_with
from flexmarket.markets.solver.normal_equations import ByAnswers, ByRows
from flexmarket.markets.solver.points import Point, Problem, cost_scale, measure
from flexmarket.markets.solver.program import Found, StandardForm
from flexmarket.markets.solver.starts import Start, starting_point

EXACT = 1e-11
GOOD_ENOUGH = 2e-9
MOST_ITERATIONS = {Start.WARM: 50, Start.LOW: 80, Start.HIGH: 120}
PATIENCE = 4
CORRECTORS = 2
LONG_ENOUGH = 0.8
MOST_CENTRING = 0.3
TO_THE_BOUND = 0.995


def solve(
    form: StandardForm, equations: ByRows | ByAnswers, tolerance: float, start: Start
) -> Found | None:
    """The optimum, or None if the method does not converge."""
    a = Equalities.of(form)
    problem = Problem.of(form, max(tolerance / EXACT, 1.0))
    point = starting_point(form, a, problem, start)
    # Only near the limits of rounding does slow progress mean that there will be no more.
    progress = 0.5 if tolerance <= GOOD_ENOUGH else 0.95
    error = measure(a, problem, point)
    best = np.inf
    found = None
    stalled = 0
    caps = len(form.group_sum) - len(form.answers.sizes)
    # The library's threads slow small matrices down, and would make results depend on their number.
    with _libraries().limit(limits=1), np.errstate(all="ignore"):
        for _ in range(MOST_ITERATIONS[start]):
            stalled = stalled + 1 if best <= GOOD_ENOUGH and error > progress * best else 0
            if error < best:
                best = error
                if best <= GOOD_ENOUGH:
                    found = Found(point.x.copy(), -point.row_duals, -point.group_duals[:caps])
            if best <= EXACT or stalled >= PATIENCE or not np.isfinite(error):
                break
            factors = equations.factorise(point.scaling)
            if factors is None:
                break
            # With quadratic costs, unequal lengths can undo what earlier steps have gained.
            error = _advance(a, problem, point, factors, bool(error > best))
    return found


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _Step(NamedTuple):
    dx: Floats
    dy_rows: Floats
    dy_groups: Floats
    ds: Floats
    dz: Floats
    primal_length: float
    dual_length: float


@kernel
def _advance(
    a: Equalities, problem: Problem, point: Point, factors: Factors, is_cautious: bool
) -> float:
    """Take one step, and measure the new point. A cautious one moves x and y by the same share."""
    s = point.slack
    z = point.multiplier
    target = np.zeros(len(s))
    step = _newton_step(a, problem, point, factors, target)
    products = 0.0
    reached = 0.0
    primal = step.primal_length
    dual = step.dual_length
    for n in range(len(s)):
        products += s[n] * z[n]
        reached += (s[n] + primal * step.ds[n]) * (z[n] + dual * step.dz[n])
    centre = products / len(s) * min((reached / products) ** 3, MOST_CENTRING)
    trust = min(primal, dual) if is_cautious else 1.0
    for n in range(len(s)):
        target[n] = centre - trust * step.ds[n] * step.dz[n]
    step = _newton_step(a, problem, point, factors, target)
    for _ in range(CORRECTORS):
        if step.primal_length + step.dual_length > 2 * LONG_ENOUGH:
            break
        primal = min(1.5 * step.primal_length + 0.1, 1.0)
        dual = min(1.5 * step.dual_length + 0.1, 1.0)
        corrected = target.copy()
        for n in range(len(s)):
            product = (s[n] + primal * step.ds[n]) * (z[n] + dual * step.dz[n])
            corrected[n] += max(min(max(product, centre / 10), 10 * centre) - product, -10 * centre)
        tried = _newton_step(a, problem, point, factors, corrected)
        if tried.primal_length + tried.dual_length < 1.02 * (step.primal_length + step.dual_length):
            break
        step = tried
        target = corrected
    # Rounding matters only once the rows all but hold.
    is_feasible = _largest(point.row_residual) < 1e-6 * problem.size
    if is_feasible and products < 1e-4 * cost_scale(problem, point.x):
        step = _refined(a, problem, point, factors, target, step)
    primal = step.primal_length
    dual = step.dual_length
    if is_cautious:
        primal = dual = min(primal, dual)
    primal *= 1.0 if primal == 1 else TO_THE_BOUND
    dual *= 1.0 if dual == 1 else TO_THE_BOUND
    _add(point.x, primal, step.dx)
    _add(s, primal, step.ds)
    _add(point.row_duals, dual, step.dy_rows)
    _add(point.group_duals, dual, step.dy_groups)
    _add(z, dual, step.dz)
    return measure(a, problem, point)


@inner_kernel
def _newton_step(
    a: Equalities, problem: Problem, point: Point, factors: Factors, target: Floats
) -> _Step:
    """The step after which each bound's s·z would be `target`."""
    of_duals = point.dual_residual.copy()
    for bound, variable in enumerate(problem.bounded):
        of_duals[variable] += problem.sign[bound] * target[bound] / point.slack[bound]
    dx, rows, groups = _direction(
        a, point.scaling, factors, of_duals, point.row_residual, point.group_residual
    )
    return _with_bounds(problem, point, target, dx, rows, groups)


@inner_kernel
def _refined(
    a: Equalities, problem: Problem, point: Point, factors: Factors, target: Floats, step: _Step
) -> _Step:
    """One round of iterative refinement, if rounding has left the rows unmet."""
    of_rows = point.row_residual.copy()
    of_groups = point.group_residual.copy()
    _add(of_rows, -1.0, rows_of(a, step.dx))
    if not _largest(of_rows) > EXACT * problem.size / 10:
        return step
    _add(of_groups, -1.0, sums_of(a.group, step.dx, len(of_groups)))
    none = np.zeros(len(step.dx))
    dx, rows, groups = _direction(a, point.scaling, factors, none, of_rows, of_groups)
    _add(dx, 1.0, step.dx)
    _add(rows, 1.0, step.dy_rows)
    _add(groups, 1.0, step.dy_groups)
    return _with_bounds(problem, point, target, dx, rows, groups)


@inner_kernel
def _direction(
    a: Equalities,
    scaling: Floats,
    factors: Factors,
    of_duals: Floats,
    of_rows: Floats,
    of_groups: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The step dx = scaling·(of_duals + Aᵀ·dy) that removes both primal residuals, and dy."""
    group = a.group
    groups = len(of_groups)
    count = len(a.variable_cell)
    totals = sums_of(group, scaling, groups)
    dy_groups = _means(group, scaling, totals, of_duals)
    for n in range(groups):
        dy_groups[n] = of_groups[n] / totals[n] - dy_groups[n]
    dx = np.empty(len(scaling))
    rest = of_rows.copy()
    for n in range(len(dx)):
        dx[n] = scaling[n] * (of_duals[n] + dy_groups[group[n]])
    _add(rest, -1.0, rows_of(a, dx))
    unknowns = solve_with(factors, rest)
    dy_rows = unknowns[: len(rest)]
    columns = columns_of(a, dy_rows)
    means = _means(group, scaling, totals, columns)
    _add(dy_groups, -1.0, means)
    if len(unknowns) > len(rest):
        # The answers' own unknowns say the same as their columns, with far less rounding.
        for n in range(count, len(dx)):
            columns[n] = unknowns[len(rest) + n - count] / np.sqrt(scaling[n])
        means = _means(group, scaling, totals, columns)
    for n in range(len(dx)):
        dx[n] += scaling[n] * (columns[n] - means[group[n]])
    return dx, dy_rows, dy_groups


@inner_kernel
def _means(group: Ints, scaling: Floats, totals: Floats, values: Floats) -> Floats:
    """Each group's mean, weighted by the scaling; and 0 for the variables that are in none."""
    means = np.zeros(len(totals))
    for n in range(len(values)):
        means[group[n]] += scaling[n] * values[n]
    for n in range(len(means) - 1):
        means[n] /= totals[n]
    means[-1] = 0.0
    return means


@inner_kernel
def _with_bounds(
    problem: Problem, point: Point, target: Floats, dx: Floats, rows: Floats, groups: Floats
) -> _Step:
    """Add the changes of the slacks and the multipliers, and how far both stay positive."""
    s = point.slack
    z = point.multiplier
    ds = np.empty(len(s))
    dz = np.empty(len(s))
    primal = 1.0
    dual = 1.0
    for n in range(len(s)):
        ds[n] = problem.sign[n] * dx[problem.bounded[n]]
        dz[n] = (target[n] - z[n] * ds[n]) / s[n] - z[n]
        primal = max(primal, -1.0001 * ds[n] / s[n])
        dual = max(dual, -1.0001 * dz[n] / z[n])
    return _Step(dx, rows, groups, ds, dz, 1 / primal, 1 / dual)


@inner_kernel
def _add(total: Floats, factor: float, values: Floats) -> None:
    for n in range(len(total)):
        total[n] += factor * values[n]


@inner_kernel
def _largest(values: Floats) -> float:
    largest = 0.0
    for value in values:
        largest = max(largest, abs(value))
    return largest
