"""Ramps, starts, CO2 and N-1 security, against a program with every device written out."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest

import flexmarket
from device_program import Battery, Case, Ev, Generator, Line
from oracles import ev_bill
from studies import by_bus, schedules_kw
from unit_commitment import (
    Study,
    Unit,
    assert_costed_again,
    by_unit,
    cost_of_tables,
    optimum,
    random_study,
    scenario_of,
)


def one_bus(demand_mw, *units, reserve_mw=0.0):
    """Each unit is its minimum, maximum and price, and then a `Unit`."""
    demand_mw = np.array(demand_mw, float)
    generators = [Generator(0, *each[:3], 0.0, (1.0, 0.0)) for each in units]
    both_mw = np.array([0 * demand_mw, demand_mw])
    lines = [Line(0, 1, 0.1)]
    case = Case(1.0, both_mw, reserve_mw + 0 * demand_mw, generators, lines)
    return Study(case, [each[3] for each in units])


@pytest.mark.parametrize(
    ("seed", "keys"),
    [(0, {}), (1, {"hours": 0.5}), (2, {"is_secured": True}), (3, {"devices": 0})]
    + [pytest.param(n, {"is_secured": n % 2}, marks=pytest.mark.slow) for n in range(4, 12)],
)
def test_the_optimal_commitment_is_within_its_gap(seed, keys, tmp_path):
    study = random_study(seed, **keys)
    least, _ = optimum(study)
    results = flexmarket.run(
        scenario_of(study, tmp_path, commitment="optimal", commitment_gap=1e-3)
    )
    summary = results.summary
    assert summary["commitment_gap"] <= 1e-3 and summary["gap"] <= 1e-6
    assert summary["total_cost"] * (1 - summary["commitment_gap"] - 1e-6) <= least
    fixed, _ = optimum(study, by_unit(results, "on"))
    assert summary["total_cost"] == pytest.approx(fixed, rel=2e-6)
    assert all(fleet["gap"] <= 1e-4 for fleet in summary["fleets"].values())
    assert_costed_again(study, results)

    price = by_bus(results, "price")[[each.bus for each in study.case.generators]]
    earned = price * by_unit(results, "power_mw")
    earned += results.system.reserve_price.to_numpy() * by_unit(results, "reserve_mw")
    lost = cost_of_tables(study, results) - study.case.slot_hours * earned.sum(axis=1)
    assert summary["payments"]["uplift"] == pytest.approx(lost.clip(0).sum(), abs=1e-3)


def test_quadratic_costs_against_every_commitment(tmp_path):
    study = one_bus([60, 130, 50], (20, 100, 10, Unit(50, 0, 45)), (15, 90, 12, Unit(90, 60)))
    study.case.generators = [
        x._replace(quadratic=0.1, reserve=(1, 0.2)) for x in study.case.generators
    ]
    study.case.reserve_mw += 12
    every = (np.reshape(on, (2, 3)) for on in product([0, 1], repeat=6))
    least = min(found[0] for on in every if (found := optimum(study, on)))
    scenario = scenario_of(study, tmp_path, commitment="optimal", commitment_gap=1e-4)
    summary = flexmarket.run(scenario).summary
    assert summary["total_cost"] == pytest.approx(least, rel=1e-6)
    assert summary["commitment_gap"] <= 1e-4


@pytest.mark.parametrize("coordination", ["equilibrium", "one-shot"])
def test_a_given_commitment_with_quadratic_costs(coordination, tmp_path):
    _, on = optimum(random_study(5, is_secured=True))
    study = random_study(5, quadratic=0.02, is_secured=True)
    results = flexmarket.run(scenario_of(study, tmp_path, on, coordination=coordination))
    assert results.summary["total_cost"] == pytest.approx(optimum(study, on)[0], rel=2e-6)
    assert (by_unit(results, "on") == on).all() and results.summary["commitment_gap"] is None
    assert_costed_again(study, results)


def test_baselines_get_their_own_commitment(tmp_path):
    schemes = ["flat", "time-greedy", "price-greedy"]
    scenario = scenario_of(random_study(0), tmp_path, commitment="optimal", compare=schemes)
    summary = flexmarket.run(scenario).summary
    for other in summary["compared"].values():
        assert other["total_cost"] > summary["total_cost"] and other["commitment_gap"] <= 0.005


def test_a_ramp_that_is_met_exactly_is_priced_at_one_more_mw(tmp_path):
    study = one_bus([10, 30, 50], (0, 100, 10, Unit(ramp_mw_per_h=20)), (0, 100, 50, Unit()))
    results = flexmarket.run(scenario_of(study, tmp_path))
    # One more MW in every slot costs 30, so no prices that clear have a higher sum.
    assert by_bus(results, "price")[1].sum() == pytest.approx(30, abs=1e-4)
    assert results.summary["slots_without_unique_price"] == [0, 1, 2]


def test_a_binding_ramp_lowers_the_price_before_it(tmp_path):
    study = one_bus([10, 40], (0, 100, 10, Unit(ramp_mw_per_h=20)), (0, 100, 50, Unit()))
    results = flexmarket.run(scenario_of(study, tmp_path))
    assert by_bus(results, "price")[1] == pytest.approx([-30, 50], abs=1e-5)
    assert results.buses.price_unique.all()


@pytest.mark.parametrize("seed", range(8))
def test_the_price_rule_holds_across_ramps(seed, tmp_path):
    """Round numbers meet many limits exactly. The prices' sum is the cost of a MW everywhere."""
    rng = np.random.default_rng(seed)
    slow = [(10, 60, 10, Unit(ramp_mw_per_h=10)), (0, 40, 20, Unit(ramp_mw_per_h=20))]
    study = one_bus(10 * rng.integers(3, 10, 6), *slow, (0, 200, 50, Unit()))
    if seed % 2:
        study.case.evs.append(Ev(1, 1, 5, 20, 10, 0))
        study.case.batteries.append(Battery(1, 10, 0, 10))
    on = np.ones((3, 6))
    results = flexmarket.run(scenario_of(study, tmp_path, gap=1e-8))
    price = by_bus(results, "price")[1]

    def marginal_cost(more_mw):
        case = replace(study.case, demand_mw=study.case.demand_mw + np.outer([0, 1e-2], more_mw))
        return (optimum(replace(study, case=case), on)[0] - optimum(study, on)[0]) / 1e-2

    assert price.sum() == pytest.approx(marginal_cost(np.ones(6)), abs=1e-2)
    for more_mw in (*np.eye(6), *-np.eye(6)):
        assert price @ more_mw <= marginal_cost(more_mw) + 1e-2


def test_contingencies_name_what_binds(tmp_path):
    study = one_bus([50, 150], (0, 200, 10, Unit()), (0, 200, 50, Unit()))
    study.case.generators[1] = study.case.generators[1]._replace(bus=1)
    study.case.lines = [Line(0, 1, 0.1, 100), Line(1, 0, 0.2, 120)]
    study.is_secured = True
    results = flexmarket.run(scenario_of(study, tmp_path))
    assert by_unit(results, "power_mw")[0] == pytest.approx([50, 100])
    (row,) = results.tables["contingencies"].itertuples()
    assert (row.slot, row.branch, row.outage) == (1, 1, 2) and row.flow_mw == pytest.approx(100)
    (label,) = results.tables["price_parts"].limit.unique()
    assert label == "line 1-2 (branch 1) after the loss of line 2-1 (branch 2)"

    study.case.generators.pop(), study.units.pop()
    with pytest.raises(flexmarket.NoSolutionError, match="after the loss of line 2-1"):
        flexmarket.run(scenario_of(study, tmp_path))
    study.case.lines = [Line(0, 1, 0.1, 150)]
    assert flexmarket.run(scenario_of(study, tmp_path)).summary["total_cost"] == pytest.approx(2000)


def test_wind_is_curtailed_above_a_minimum(tmp_path):
    study = one_bus([50, 50], (30, 100, 10, Unit(co2_t_per_mwh=0.5)))
    scenario = scenario_of(study, tmp_path)
    scenario["grid"]["generator"] = [{"bus": 2, "available_mw": [5, 45], "name": "farm"}]
    results = flexmarket.run(scenario)
    assert by_unit(results, "curtailed_mw") == pytest.approx(np.array([[0, 0], [0, 25]]))
    assert results.summary["curtailed_mwh"] == pytest.approx(25)
    assert results.summary["co2_t"] == pytest.approx(0.5 * 75)
    assert set(results.generators["name"]) == {"", "farm"}


@pytest.mark.parametrize("price", [None, 1000])
def test_a_tiny_shortage_starts_a_dear_unit_and_a_large_one_is_reported(price, tmp_path):
    units = (0, 100, 10, Unit(1)), (10, 50, 20, Unit(9000, 5000))
    keys = {"commitment": "optimal"} | ({"shortage_price": price} if price else {})
    summary = flexmarket.run(scenario_of(one_bus([50, 100.01], *units), tmp_path, **keys)).summary
    assert summary["starts"] == 1 and not summary["shortages"]
    scenario = scenario_of(one_bus([50, 160], *units), tmp_path, **keys)
    if price:
        assert flexmarket.run(scenario).summary["costs"]["shortage"] == pytest.approx(10 * price)
    else:
        with pytest.raises(flexmarket.NoSolutionError, match="short by 10 MW in slot 1"):
            flexmarket.run(scenario)


def test_a_search_that_runs_out_of_time_gives_a_true_gap(tmp_path):
    study = random_study(4)
    keys = {"commitment": "optimal", "commitment_gap": 1e-6, "commitment_seconds": 1e-6}
    results = flexmarket.run(scenario_of(study, tmp_path, **keys), tmp_path / "out")
    summary = results.summary
    assert summary["commitment_gap"] > 1e-4 and summary["gap"] <= 1e-6
    assert summary["total_cost"] * (1 - summary["commitment_gap"]) <= optimum(study)[0]
    assert "ran out of market.commitment_seconds" in (tmp_path / "out/report.html").read_text(
        "utf-8"
    )
    assert_costed_again(study, results)


@pytest.mark.slow
def test_sites_answer_the_questions_about_their_limits():
    site = {
        "name": "depots",
        "count": 2,
        "bus": 2,
        "import_limit_kw": 9e3,
        "tariff": {"peak_charge": 0.01},
    }
    store = {"name": "stores", "kind": "battery", "site": "depots", "count": 2}
    store |= {"capacity_kwh": 3e4, "power_kw": 1e4, "initial_kwh": 1e4}
    overrides = {
        "site": [site],
        "fleet": [store],
        "market.compare": [],
        "market.commitment_gap": 1e-3,
    }
    summary = flexmarket.run("unit-commitment", overrides=overrides).summary
    assert summary["commitment_gap"] <= 1e-3 and summary["gap"] <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("security", ["none", "n-1"])
def test_the_reference_case(shared, security):
    folder = shared / "cases/commitment"
    results = flexmarket.run(folder, overrides={"grid.security": security}, schedules=True)
    summary = results.summary
    expected = pd.read_json(folder / "expected.json", typ="series")
    least = expected["total_cost" if security == "none" else "total_cost_under_n_1"]
    assert summary["commitment_gap"] <= 1e-3
    assert -2e-5 <= 1 - least / summary["total_cost"] <= summary["commitment_gap"]

    def table(name):
        text = (folder / "grid.m").read_text().partition(f"mpc.{name} = [")[2].partition("]")[0]
        return np.loadtxt(text.replace(";", "").splitlines())

    keys = flexmarket.scenario.documents.document.read_document(folder).content["grid"]["generator"]
    generators = [
        Generator(0, g[9], g[8], c[4], 0, (4, 0))
        for g, c in zip(table("gen"), table("gencost"), strict=True)
    ]
    units = [
        Unit(cost[5], cost[1], **{key: x for key, x in own.items() if key != "generator"})
        for cost, own in zip(table("gencost"), keys, strict=True)
    ]
    total = cost_of_tables(Study(Case(1.0, None, None, generators, []), units, 20.0), results).sum()
    evs = pd.read_csv(folder / "evs.csv", parse_dates=[0, 1])
    start = pd.Timestamp("2019-01-15 12:00")
    for ev, power_kw in zip(evs.itertuples(), schedules_kw(results, "evs"), strict=True):
        window = [min((x - start) // pd.Timedelta(hours=1), 24) for x in (ev.arrival, ev.departure)]
        own = Ev(0, *window, ev.energy_kwh / 1000, ev.power_kw / 1000, 2.0)
        total += ev_bill(own, power_kw / 1000, np.zeros(24), np.zeros(24), 1.0)
    assert total == pytest.approx(summary["total_cost"], rel=1e-5)
