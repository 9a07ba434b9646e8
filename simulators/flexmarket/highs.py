"""The one place that calls HiGHS, for linear, quadratic and mixed-integer programs.

Every solve gets a thread of its own, for two reasons. HiGHS fixes its number of workers at a
thread's first solve, and fails any later one that names another number. So we must not share a
thread with the user's own solves. And the caller's thread stays free to take a Ctrl-C.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from threading import Event, Thread
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from flexmarket.arrays import Floats, Mask
from flexmarket.errors import SolverError

SECONDS_BETWEEN_REPORTS = 0.2
# Some steps cannot be interrupted. After this long, such a step is left to end by itself.
SECONDS_TO_STOP = 1.0
# Tangents are added until they miss at most this share of the costs.
TANGENTS_GAP = 1e-11
MOST_TANGENTS = 60

# HiGHS keeps each row to within this.
_ROW_TOLERANCE = 1e-7
_Status = highspy.HighsModelStatus
_INFEASIBLE = (_Status.kInfeasible, _Status.kUnboundedOrInfeasible)
_ENDED_EARLY = (_Status.kInterrupt, _Status.kSolutionLimit, _Status.kTimeLimit)
# Each is tried only if those before it have failed.
_ATTEMPTS: tuple[Mapping[str, float | str], ...] = (
    {},
    {"random_seed": 1},
    {"random_seed": 2, "presolve": "off"},
)


@dataclass(frozen=True)
class Model:
    """Minimise constant + linear·x + quadratic·x², within the bounds on x and on matrix·x."""

    linear: Floats
    lower: Floats
    upper: Floats
    matrix: sparse.sparray | sparse.spmatrix
    row_lower: Floats
    row_upper: Floats
    constant: float = 0.0
    quadratic: Floats | None = None
    is_whole: Mask | None = None
    """Only without `quadratic`."""
    cost_unit: float = 1.0
    """HiGHS sees costs in this unit, because its tolerances are absolute."""

    @property
    def has_integers(self) -> bool:
        return self.is_whole is not None and bool(self.is_whole.any())


class Bounds(NamedTuple):
    """The cost of the best solution so far, and the least that any solution can cost."""

    upper: float = np.inf
    lower: float = -np.inf


@dataclass(frozen=True)
class Search:
    """Where the search for whole values begins, and when it ends."""

    absolute_gap: float = 0.0
    relative_gap: float = 0.0
    most_nodes: int = highspy.kHighsIInf
    seconds: float = np.inf
    """Unlike `is_enough`, this also ends a linear program that has stalled within the search."""
    is_enough: Callable[[Bounds], bool] = lambda bounds: False
    start: Floats | None = None
    """A value for each whole variable."""


class Solution(NamedTuple):
    """The variables' values. Without integers, also the rise of the cost with each row's bound."""

    values: Floats
    duals: Floats
    bounds: Bounds


def solve(
    model: Model,
    search: Search | None = None,
    report: Callable[[Bounds], None] = lambda bounds: None,
) -> Solution | None:
    """The best solution. None if there is none, or if `search` ended before it had one.

    `report` is called often in the caller's thread. If it raises, the solver stops.

    A solve that fails is repeated with other settings. If all fail, the best whole solution that
    they came across is returned, with no lower bound. Without one, SolverError is raised.
    """
    if model.quadratic is not None and model.quadratic.any():
        return _solve_by_tangents(model, model.quadratic)
    search = search or Search()
    seen: list[Solution] = []
    for number, options in enumerate(_ATTEMPTS):
        attempt = _Attempt(model, search, options)
        # HiGHS has failed on starts that were feasible only within its tolerances.
        if number == 0 and search.start is not None:
            attempt.start_from(search.start)
        status = attempt.run(report)
        if status in _INFEASIBLE:
            return None
        if status == _Status.kOptimal or status in _ENDED_EARLY:
            return attempt.solution() or _cheapest(seen)
        if attempt.incumbent is not None:
            seen.append(attempt.incumbent)
    if not seen:
        raise SolverError(f"HiGHS ended with the status {status.name.removeprefix('k')}")
    return _cheapest(seen)


def _solve_by_tangents(model: Model, quadratic: Floats) -> Solution | None:
    """Kelley's cutting planes: each square x² becomes a variable z ≥ 2·a·x − a², for ever more a.

    HiGHS has a method for squares, but that can go round in circles and cannot be interrupted.
    """
    curved = np.flatnonzero(quadratic)
    rows, columns = model.matrix.shape
    picks = sparse.eye_array(columns, format="csr")[curved]
    squares = sparse.eye_array(len(curved))
    linear = replace(
        model,
        linear=np.r_[model.linear, quadratic[curved]],
        lower=np.r_[model.lower, np.zeros(len(curved))],
        upper=np.r_[model.upper, np.full(len(curved), np.inf)],
        matrix=sparse.hstack([model.matrix, sparse.csr_array((rows, len(curved)))]),
        quadratic=None,
    )
    for _ in range(MOST_TANGENTS):
        if (found := solve(linear)) is None:
            return None
        values = found.values[:columns]
        at = values[curved]
        missed = float(quadratic[curved] @ np.maximum(at**2 - found.values[columns:], 0.0))
        cost = found.bounds.upper + missed
        allowed = TANGENTS_GAP * (np.abs(linear.linear) @ np.abs(found.values))
        if missed <= allowed + _ROW_TOLERANCE * quadratic.sum():
            return Solution(values, found.duals[:rows], Bounds(cost, found.bounds.lower))
        tangents = sparse.hstack([sparse.diags_array(2 * at) @ picks, -squares])
        linear = replace(
            linear,
            matrix=sparse.vstack([linear.matrix, tangents]),
            row_lower=np.r_[linear.row_lower, np.full(len(curved), -np.inf)],
            row_upper=np.r_[linear.row_upper, at**2],
        )
    raise SolverError("its tangents did not close in on the quadratic costs")


def _cheapest(solutions: list[Solution]) -> Solution | None:
    return min(solutions, key=lambda solution: solution.bounds.upper, default=None)


class _Attempt:
    """One run of HiGHS."""

    def __init__(self, model: Model, search: Search, options: Mapping[str, float | str]) -> None:
        self._model = model
        self._search = search
        self._bounds = Bounds()
        self._is_abandoned = Event()
        self.incumbent: Solution | None = None
        """The best whole solution so far, which HiGHS itself forgets when it fails."""

        self._highs = highspy.Highs()
        self._highs.silent()
        settings: dict[str, float | str] = {
            "threads": 1,
            "mip_abs_gap": search.absolute_gap / model.cost_unit,
            "mip_rel_gap": search.relative_gap,
            "mip_max_nodes": search.most_nodes,
            "time_limit": search.seconds,
            **options,
        }
        for option, value in settings.items():
            self._highs.setOptionValue(option, value)
        self._highs.passModel(_as_highs_model(model))

    def start_from(self, whole_values: Floats) -> None:
        assert self._model.is_whole is not None
        positions = np.flatnonzero(self._model.is_whole).astype(np.int32)
        self._highs.setSolution(len(positions), positions, whole_values)

    def run(self, report: Callable[[Bounds], None]) -> highspy.HighsModelStatus:
        ended: Future[None] = Future()
        try:
            Thread(target=self._work, args=[ended], name="flexmarket-highs", daemon=True).start()
            while not wait([ended], SECONDS_BETWEEN_REPORTS).done:
                report(self._bounds)
        finally:
            self._is_abandoned.set()
            wait([ended], SECONDS_TO_STOP)
        ended.result()
        return self._highs.getModelStatus()

    def solution(self) -> Solution | None:
        found = self._highs.getSolution()
        if not found.value_valid:
            return None
        info = self._highs.getInfo()
        unit = self._model.cost_unit
        cost = unit * info.objective_function_value
        least_cost = unit * info.mip_dual_bound if self._model.has_integers else cost
        duals = unit * np.array(found.row_dual)
        return Solution(np.array(found.col_value), duals, Bounds(cost, least_cost))

    def _work(self, ended: Future[None]) -> None:
        highs = self._highs
        # Each method has its own callback.
        highs.cbSimplexInterrupt.subscribe(self._on_iteration)
        highs.cbIpmInterrupt.subscribe(self._on_iteration)
        highs.cbMipInterrupt.subscribe(self._on_node)
        highs.cbMipImprovingSolution.subscribe(self._on_incumbent)
        try:
            highs.run()
            # The callbacks refer to this object, and the cycle would keep the program in memory.
            highs.clearCallbacks()
        except BaseException as error:
            ended.set_exception(error)
        else:
            ended.set_result(None)

    def _on_iteration(self, event: highspy.HighsCallbackEvent) -> None:
        event.interrupt(self._is_abandoned.is_set())

    def _on_node(self, event: highspy.HighsCallbackEvent) -> None:
        unit = self._model.cost_unit
        found = event.data_out
        self._bounds = Bounds(unit * found.mip_primal_bound, unit * found.mip_dual_bound)
        event.interrupt(self._is_abandoned.is_set() or self._search.is_enough(self._bounds))

    def _on_incumbent(self, event: highspy.HighsCallbackEvent) -> None:
        values = np.array(event.data_out.mip_solution)
        cost = self._model.cost_unit * event.data_out.objective_function_value
        self.incumbent = Solution(values, np.zeros(len(self._model.row_lower)), Bounds(cost))


def _as_highs_model(model: Model) -> highspy.HighsLp:
    matrix = sparse.csc_array(model.matrix)
    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = matrix.shape
    program.offset_ = model.constant / model.cost_unit
    program.col_cost_ = model.linear / model.cost_unit
    program.col_lower_ = model.lower
    program.col_upper_ = model.upper
    program.row_lower_ = model.row_lower
    program.row_upper_ = model.row_upper
    program.a_matrix_.start_ = matrix.indptr
    program.a_matrix_.index_ = matrix.indices
    program.a_matrix_.value_ = matrix.data
    if model.is_whole is not None and model.has_integers:
        kinds = highspy.HighsVarType
        program.integrality_ = [
            kinds.kInteger if is_whole else kinds.kContinuous for is_whole in model.is_whole
        ]
    return program
