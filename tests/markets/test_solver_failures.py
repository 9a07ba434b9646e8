"""A solver's failure is never "no solution": a run recovers, or keeps its best result so far."""

from itertools import count

import clarabel
import pytest

import device_program
import flexmarket
import homes
from flexmarket.aggregators.sites import program as site_program
from flexmarket.errors import SolverError
from flexmarket.markets import opf
from flexmarket.markets.solver import interior_point, sparse
from flexmarket.results.wording import remarks
from small_systems import Plant, one_bus_study
from solver_faults import fail_highs
from studies import as_scenario, by_bus, random_case
from unit_commitment import assert_costed_again, optimum, random_study, scenario_of


def fail_clearings(monkeypatch, fails):
    """Every solver fails on a market's program if `fails(its number)`."""
    solve = opf.solve
    numbers = count()

    def failing_solve(*arguments):
        if fails(next(numbers)):
            raise SolverError("it was made to")
        return solve(*arguments)

    monkeypatch.setattr(opf, "solve", failing_solve)


@pytest.mark.parametrize("what", ["searches", "later searches", "everything"])
def test_a_commitment_is_found_whatever_highs_fails_on(what, tmp_path, monkeypatch):
    study = random_study(0)
    least_cost, _ = optimum(study)
    searches = count()
    fails = {
        "searches": lambda number, model: model.has_integers,
        "later searches": lambda number, model: model.has_integers and next(searches) > 0,
        "everything": lambda number, model: True,
    }
    failed = fail_highs(monkeypatch, fails[what])
    results = flexmarket.run(
        scenario_of(study, tmp_path, commitment="optimal", commitment_gap=1e-5)
    )
    summary = results.summary
    assert failed
    assert_costed_again(study, results)
    assert summary["total_cost"] * (1 - summary["commitment_gap"] - 1e-6) <= least_cost
    assert "the commitment is proved within" in " ".join(remarks(summary))


def test_a_commitment_that_cannot_be_dispatched_is_passed_over(tmp_path, monkeypatch):
    study = random_study(0)
    fail_clearings(monkeypatch, lambda number: number == 0)
    results = flexmarket.run(scenario_of(study, tmp_path, commitment="optimal"))
    assert results.summary["total_cost"] == pytest.approx(optimum(study)[0], rel=0.005)


def test_a_guess_that_is_infeasible_proves_nothing(tmp_path, monkeypatch):
    """With both plants on there is a surplus, so only a search can find the solution."""
    plants = [Plant(10, 100, min_mw=60), Plant(50, 100, min_mw=5)]
    fail_highs(monkeypatch, lambda number, model: True)
    with pytest.raises(SolverError) as failure:
        flexmarket.run(one_bus_study(tmp_path, [10, 10], plants, commitment="optimal"))
    assert not isinstance(failure.value, flexmarket.NoSolutionError)


@pytest.mark.slow
def test_highs_clears_the_market_if_the_other_solvers_fail(tmp_path, monkeypatch):
    case = random_case(1, slots=4)
    usual = flexmarket.run(as_scenario(case, tmp_path))
    monkeypatch.setattr(interior_point, "solve", lambda *arguments: None)
    monkeypatch.setattr(sparse, "solve", lambda form: None)
    results = flexmarket.run(as_scenario(case, tmp_path))
    least_cost = device_program.solve(case).total_cost
    assert results.summary["total_cost"] == pytest.approx(least_cost, rel=2e-6)
    assert by_bus(results, "price") == pytest.approx(by_bus(usual, "price"), abs=0.05)


def test_the_best_round_is_kept_if_every_solver_fails(tmp_path, monkeypatch):
    case = random_case(1)
    fail_clearings(monkeypatch, lambda number: number in (5, 6))
    with pytest.raises(flexmarket.NoSolutionError, match="solver failed in round") as unconverged:
        flexmarket.run(as_scenario(case, tmp_path))
    summary = unconverged.value.results.summary
    least_cost = device_program.solve(case).total_cost
    assert summary["feasible"]
    assert 0 < summary["total_cost"] - least_cost <= summary["gap"] * summary["cost_scale"]


def test_the_solvers_own_prices_stand_if_the_price_rule_fails(tmp_path, monkeypatch):
    failed = fail_highs(monkeypatch, lambda number, model: True)
    results = flexmarket.run(one_bus_study(tmp_path, [10], [Plant(50, 10), Plant(80, 10)]))
    assert failed
    assert 50 <= results.buses.price[0] <= 80
    assert results.summary["slots_without_unique_price"] == [0]


def test_sites_are_planned_by_highs_if_the_other_solvers_fail(monkeypatch):
    scenario = homes.study(names=("cars", "cells", "cosy"), site={"import_limit_kw": 7})
    usual = flexmarket.run(scenario)
    settings = clarabel.DefaultSettings

    def hopeless_settings():
        hopeless = settings()
        hopeless.max_iter = 1
        return hopeless

    monkeypatch.setattr(site_program, "by_piqp", lambda program: None)
    monkeypatch.setattr(clarabel, "DefaultSettings", hopeless_settings)
    bills = flexmarket.run(scenario).sites.bill.tolist()
    assert bills == pytest.approx(usual.sites.bill.tolist(), rel=1e-5)


def test_a_site_whose_search_fails_owns_up_to_its_regret(monkeypatch):
    scenario = homes.study(names=("cells", "roofs"), tariff={"export_price": 45})
    least_bills = flexmarket.run(scenario).sites.bill
    failed = fail_highs(monkeypatch, lambda number, model: model.has_integers)
    sites = flexmarket.run(scenario).sites
    assert failed
    assert (sites.bill - sites.regret <= least_bills + 1e-6).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["commitment-solve-error", "commitment-solve-error-built-in"])
def test_searches_on_which_the_simplex_method_stalled(case, shared):
    scenario = shared / "cases/faults/misleading" / case / "scenario.toml"
    summary = flexmarket.run(scenario, overrides={"market.compare": ["time-greedy"]}).summary
    assert summary["commitment_gap"] <= 0.02
    assert summary["total_cost"] < summary["compared"]["time-greedy"]["total_cost"]
