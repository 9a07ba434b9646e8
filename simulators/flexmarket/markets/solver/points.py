"""A point of the interior-point method, and how far it is from the optimum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Ints
from flexmarket.markets.solver.equalities import (
    Equalities,
    columns_of,
    inner_kernel,
    kernel,
    rows_of,
    sums_of,
)
from flexmarket.markets.solver.program import StandardForm


class Problem(NamedTuple):
    linear: Floats
    quadratic: Floats
    rhs: Floats
    group_sum: Floats
    bounded: Ints
    """The variable of each finite bound."""
    sign: Floats
    size: float
    """A usual power. Weights count in units of 1 instead."""
    price: float
    relaxation: float
    """Loosens optimality, but not the rows."""

    @classmethod
    def of(cls, form: StandardForm, relaxation: float) -> Problem:
        low = np.flatnonzero(form.lower > -np.inf)
        high = np.flatnonzero(form.upper < np.inf)
        size = float(max(np.abs(form.rhs).max(), form.answers.largest, 1e-9))
        # A low price is the cost that a tenth of the variables stay below.
        costs = form.marginal_costs(size)
        costs = costs[costs > 0]
        tenth = (len(costs) - 1) // 10
        price = float(np.partition(costs, tenth)[tenth]) if len(costs) else 1.0
        return cls(
            linear=form.linear,
            quadratic=form.quadratic,
            rhs=form.rhs,
            group_sum=form.group_sum,
            bounded=np.concatenate([low, high]),
            sign=np.repeat([1.0, -1.0], [len(low), len(high)]),
            size=size,
            price=price,
            relaxation=relaxation,
        )


class Point(NamedTuple):
    """The current x, y, s and z, and what `measure` finds there. All change in place."""

    x: Floats
    row_duals: Floats
    group_duals: Floats
    """With a last 0 for the variables that are in no group."""
    slack: Floats
    multiplier: Floats
    row_residual: Floats
    group_residual: Floats
    dual_residual: Floats
    scaling: Floats
    """1 / each variable's curvature, barriers included."""

    @classmethod
    def at(cls, x: Floats, problem: Problem) -> Point:
        """With duals of 0. The slacks and multipliers are yet to be set."""
        rows = len(problem.rhs)
        groups = len(problem.group_sum)
        return cls(
            x=x,
            row_duals=np.zeros(rows),
            group_duals=np.zeros(groups + 1),
            slack=np.ones(len(problem.sign)),
            multiplier=np.ones(len(problem.sign)),
            row_residual=np.zeros(rows),
            group_residual=np.zeros(groups),
            dual_residual=np.zeros(len(x)),
            scaling=np.zeros(len(x)),
        )


@kernel
def measure(a: Equalities, problem: Problem, point: Point) -> float:
    """Work out the residuals and the scaling. Returns the largest scaled residual."""
    x = point.x
    size = problem.size
    count = len(a.variable_cell)
    rows = rows_of(a, x)
    sums = sums_of(a.group, x, len(problem.group_sum))
    error = 0.0
    price = problem.price
    is_sound = 0.0
    for row in range(len(rows)):
        point.row_residual[row] = problem.rhs[row] - rows[row]
        error = max(error, abs(point.row_residual[row]) / size)
        price = max(price, abs(point.row_duals[row]))
    first_mix = a.group[count] if count < len(x) else len(sums)
    for group in range(len(problem.group_sum)):
        point.group_residual[group] = problem.group_sum[group] - sums[group]
        error = max(error, abs(point.group_residual[group]) / (size if group < first_mix else 1.0))
    of_bounds = np.zeros(len(x))
    barrier = np.zeros(len(x))
    products = 0.0
    for bound, variable in enumerate(problem.bounded):
        of_bounds[variable] += problem.sign[bound] * point.multiplier[bound]
        barrier[variable] += point.multiplier[bound] / point.slack[bound]
        products += point.multiplier[bound] * point.slack[bound]
    columns = columns_of(a, point.row_duals)
    loosened = max(10.0, problem.relaxation)
    for n in range(len(x)):
        unit = size if n < count else 1.0
        curvature = 2 * problem.quadratic[n]
        marginal = problem.linear[n] + curvature * x[n]
        point.dual_residual[n] = columns[n] + point.group_duals[a.group[n]] - marginal
        stationarity = point.dual_residual[n] + of_bounds[n]
        error = max(error, abs(stationarity) / (price * size / unit + abs(marginal)) / loosened)
        # A variable with no bound and no curvature still has to resist a step a little.
        point.scaling[n] = 1 / (curvature + 1e-12 * problem.price * size / unit**2 + barrier[n])
        is_sound += stationarity
    error = max(error, products / (cost_scale(problem, x) * problem.relaxation))
    return error if np.isfinite(is_sound + products) else np.inf


@inner_kernel
def cost_scale(problem: Problem, x: Floats) -> float:
    scale = 1e-3 * problem.price * problem.size
    for n in range(len(x)):
        scale += abs((problem.linear[n] + 2 * problem.quadratic[n] * x[n]) * x[n])
    return scale
