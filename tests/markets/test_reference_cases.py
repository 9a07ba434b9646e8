"""Inputs whose right answers come from a separate solver, and the built-in case."""

import json

import numpy as np
import pytest

import flexmarket
from studies import by_bus


@pytest.mark.parametrize("name", ["pjm5-small", "pjm5-tight", "pjm5-negative", "ieee30"])
def test_nodal_case(name, shared):
    expected = json.loads((shared / "cases" / name / "expected.json").read_text())
    results = flexmarket.run(shared / "cases" / name / "scenario.toml")
    tolerance = 2e-6 * expected["cost_scale"]
    assert results.summary["total_cost"] == pytest.approx(expected["total_cost"], abs=tolerance)
    assert results.summary["cost_scale"] == pytest.approx(expected["cost_scale"], rel=1e-3)
    mean_price = by_bus(results, "price").mean(axis=1)
    assert mean_price == pytest.approx(np.mean(expected["price"], axis=1), rel=0.01)
    mean_reserve_price = results.system.reserve_price.mean()
    assert mean_reserve_price == pytest.approx(np.mean(expected["reserve_price"]), rel=0.01)


def test_pjm5_short_has_no_solution(shared):
    with pytest.raises(flexmarket.NoSolutionError, match=r"reserve is short .* in slots 8-13"):
        flexmarket.run(shared / "cases/pjm5-short/scenario.toml")


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("5_pjm", 17_479.90),
        ("14_ieee", 2_051.53),
        ("24_ieee_rts", 61_001.24),
        ("30_ieee", 7_504.44),
        ("118_ieee", 93_132.68),
        ("300_ieee", 517_585.53),
        ("1354_pegase", 1_218_096.86),
    ],
)
def test_an_hour_of_a_pglib_grid(name, cost, shared):
    scenario = {
        "time": {"start": "2020-01-01", "slot_minutes": 60, "slots": 1},
        "grid": {"case": shared / f"data/grids/pglib_opf_case{name}.m"},
        "market": {"kind": "nodal"},
    }
    results = flexmarket.run(scenario)
    assert results.summary["total_cost"] == pytest.approx(cost, rel=1e-5)
    branches = results.branches
    assert branches.flow_mw.to_numpy() == pytest.approx(branches.market_flow_mw, abs=1e-4)


def test_pjm5_on_the_operators_own_file(shared):
    demand = {"file": shared / "data/series/neso_demanddata_2019.csv", "column": "ND"}
    results = flexmarket.run("pjm5", overrides={"demand.total_mw": demand, "market.gap": 1e-4})
    total_mw = by_bus(results, "inflexible_mw").sum(axis=0)
    assert total_mw.max() == pytest.approx(850)
    assert total_mw[:2].mean() / total_mw[10:12].mean() == pytest.approx(38.8 / 44.2, rel=3e-3)


def test_pjm5_shows_what_the_paper_shows():
    results = flexmarket.run("pjm5")
    summary = results.summary
    flat = results.summary["compared"]["flat"]
    assert len(results.devices) == 37_800 and summary["gap"] <= 1e-6
    assert 1 - summary["total_cost"] / flat["total_cost"] == pytest.approx(0.05, abs=0.005)
    line = results.branches.query("from_bus == 4 and to_bus == 5")
    assert line.flow_mw.to_numpy() == pytest.approx(-100)
    flat_reserve_price = results.compared.query("bus == 1").reserve_price.to_numpy()
    assert (results.system.reserve_price < flat_reserve_price).all()
