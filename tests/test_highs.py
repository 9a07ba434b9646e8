"""HiGHS keeps out of the user's way, stops on Ctrl-C, and survives its own failures."""

import ast
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import highspy
import numpy as np
import pytest
from scipy import sparse

import flexmarket
import homes
from flexmarket import highs
from flexmarket.errors import SolverError
from small_systems import Plant, one_bus_study
from solver_faults import fail_highs

# The best whole choice is the last two items. With parts, it is the first and 3/4 of the second.
KNAPSACK = highs.Model(
    linear=-np.array([10.0, 7.0, 6.0]),
    lower=np.zeros(3),
    upper=np.ones(3),
    matrix=sparse.csc_array([[5.0, 4.0, 4.0]]),
    row_lower=np.array([-np.inf]),
    row_upper=np.array([8.0]),
    is_whole=np.ones(3, bool),
)


def users_own_solve(threads):
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("threads", threads)
    solver.addVar(1, 2)
    solver.run()
    return solver.getModelStatus()


def in_a_new_thread(work):
    """HiGHS remembers a thread's first solve, so each test needs one that has had none."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def large_program(size):
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((size, size), density=0.02, rng=rng)
    bounds = np.zeros(size), np.ones(size)
    return highs.Model(-rng.random(size), *bounds, matrix, np.full(size, -np.inf), np.ones(size))


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_costs_and_duals_come_back_in_the_callers_unit(unit):
    model = replace(KNAPSACK, linear=unit * KNAPSACK.linear, constant=unit, cost_unit=unit)
    whole = highs.solve(model)
    assert whole.values == pytest.approx([0, 1, 1])
    assert np.array(whole.bounds) / unit == pytest.approx([-12, -12])
    assert highs.solve(replace(model, is_whole=None)).duals / unit == pytest.approx([-7 / 4])


def test_a_program_without_a_solution():
    assert highs.solve(replace(KNAPSACK, row_upper=np.array([-1.0]))) is None


def test_the_users_earlier_solve_does_not_change_the_bills_of_sites():
    scenario = homes.study(names=("washers", "chargers"), site={"import_limit_kw": 5})

    def after_the_users_solve():
        assert users_own_solve(threads=2) == highspy.HighsModelStatus.kOptimal
        return flexmarket.run(scenario)

    alone = in_a_new_thread(lambda: flexmarket.run(scenario))
    assert in_a_new_thread(after_the_users_solve).sites.bill.tolist() == alone.sites.bill.tolist()


@pytest.mark.parametrize("study", ["sites", "commitment and price rule"])
def test_the_user_can_solve_after_a_run(study, tmp_path):
    scenario = homes.study(names=("washers", "chargers"), site={"import_limit_kw": 5})
    if study != "sites":
        plants = [Plant(10, 100, min_mw=20), Plant(50, 100)]
        scenario = one_bus_study(tmp_path, [100, 10], plants, commitment="optimal")

    def run_and_then_solve():
        flexmarket.run(scenario)
        return users_own_solve(threads=2)

    assert in_a_new_thread(run_and_then_solve) == highspy.HighsModelStatus.kOptimal


def test_no_other_module_calls_highs():
    """SciPy's `linprog` and `milp` are HiGHS too."""
    package = Path(flexmarket.__file__).parent
    callers = set()
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = {getattr(node, "module", None), *(alias.name for alias in node.names)}
                if names & {"highspy", "linprog", "milp"}:
                    callers.add(path.relative_to(package).as_posix())
    assert callers == {"highs.py"}


@pytest.mark.parametrize("method", ["simplex", "ipm", "search"])
def test_ctrl_c_stops_every_method(method, monkeypatch):
    model = large_program(1500)
    if method == "search":
        model = replace(large_program(300), is_whole=np.ones(300, bool))
    else:
        monkeypatch.setattr(highs, "_ATTEMPTS", [{"solver": method}])
    solvers = []
    run = highspy.Highs.run
    monkeypatch.setattr(highspy.Highs, "run", lambda self: solvers.append(self) or run(self))
    monkeypatch.setattr(highs, "SECONDS_BETWEEN_REPORTS", 0.001)
    monkeypatch.setattr(highs, "SECONDS_TO_STOP", None)

    def press_ctrl_c(bounds):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        highs.solve(model, report=press_ctrl_c)
    assert [each.getModelStatus() for each in solvers] == [highspy.HighsModelStatus.kInterrupt]


def test_ctrl_c_does_not_wait_for_a_step_that_cannot_be_interrupted(monkeypatch):
    may_end = threading.Event()
    has_ended = threading.Event()

    def long_step(solver):
        may_end.wait(60)
        has_ended.set()

    def press_ctrl_c(bounds):
        raise KeyboardInterrupt

    monkeypatch.setattr(highspy.Highs, "run", long_step)
    monkeypatch.setattr(highs, "SECONDS_TO_STOP", 0.0)
    with pytest.raises(KeyboardInterrupt):
        highs.solve(KNAPSACK, report=press_ctrl_c)
    assert not has_ended.is_set()
    may_end.set()


def test_a_failed_solve_is_repeated(monkeypatch):
    fail_highs(monkeypatch, lambda number, model: number == 0)
    found = highs.solve(KNAPSACK, highs.Search(start=np.array([1.0, 0.0, 0.0])))
    assert found.bounds == pytest.approx((-13, -13))


def test_the_best_solution_outlives_a_failure_but_proves_nothing(monkeypatch):
    model = replace(large_program(40), is_whole=np.ones(40, bool))
    least_cost = highs.solve(model).bounds.upper
    fail_highs(monkeypatch, lambda number, model: True, at_the_end=True)
    found = highs.solve(model)
    assert model.linear @ found.values == pytest.approx(least_cost)
    assert found.bounds == pytest.approx((least_cost, -np.inf))


def test_a_failure_is_not_taken_for_a_program_without_a_solution(monkeypatch):
    fail_highs(monkeypatch, lambda number, model: True)
    with pytest.raises(SolverError, match="may still have a solution"):
        highs.solve(KNAPSACK)
