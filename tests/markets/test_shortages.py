"""Problems with no solution, shortage prices, and rounds that run out."""

import numpy as np
import pytest

import device_program
import flexmarket
from device_program import Battery, Ev
from studies import as_scenario, by_bus, random_case, two_buses


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        (two_buses([50, 90, 95], reserve_mw=20), "reserve is short by up to 15 MW in slots 1-2"),
        (two_buses([50, 112]), "energy at bus 2 is short by 12 MW in slot 1, 2030-03-04 13:00"),
        (two_buses([67, 50], limit_mw=60), r"line 1-2 \(branch 1\) is over its limit by 7 MW"),
        (two_buses([50, 22], min_mw=30), "energy at bus 2 is in surplus by 8 MW in slot 1"),
    ],
)
def test_no_solution_names_what_is_short(case, expected, tmp_path):
    with pytest.raises(flexmarket.NoSolutionError, match=expected):
        flexmarket.run(as_scenario(case, tmp_path))


@pytest.mark.parametrize(
    ("case", "unserved_mw", "reserve_short_mw", "price"),
    [
        (two_buses([50, 90], reserve_mw=20), 0, 10, 500),
        (two_buses([50, 112]), 12, 0, 500),
        (two_buses([50, 112], reserve_mw=20), 12, 20, 500),
        (two_buses([50, 67], limit_mw=60), 7, 0, 500),
        (two_buses([50, 22], min_mw=30), -8, 0, -500),
    ],
)
def test_a_shortage_price_lets_the_run_go_on(case, unserved_mw, reserve_short_mw, price, tmp_path):
    results = flexmarket.run(as_scenario(case, tmp_path, shortage_price=500))
    assert by_bus(results, "unserved_mw").sum(axis=0) == pytest.approx([0, unserved_mw], abs=1e-6)
    assert results.system.reserve_short_mw.tolist() == pytest.approx([0, reserve_short_mw])
    assert by_bus(results, "price")[1] == pytest.approx([25, price])
    assert results.summary["shortages"][0]["slots"] == [1]
    assert (results.branches.flow_mw <= results.branches.limit_mw + 1e-6).all()


def test_devices_lessen_a_shortage_as_far_as_they_can(tmp_path):
    case = two_buses([50, 112, 50])
    case.batteries.append(Battery(1, 10, 5, 4))
    with pytest.raises(flexmarket.NoSolutionError, match="short by 8 MW in slot 1"):
        flexmarket.run(as_scenario(case, tmp_path))
    results = flexmarket.run(as_scenario(case, tmp_path, shortage_price=500))
    assert results.summary["costs"]["shortage"] == pytest.approx(8 * 500)


@pytest.mark.parametrize("coordination", ["equilibrium", "swaps", "one-shot"])
def test_a_baseline_that_the_grid_cannot_carry_is_shown_as_such(coordination, tmp_path):
    case = two_buses([50, 104, 50], reserve_mw=[0, 1, 0])
    case.batteries.append(Battery(1, 10, 5, 8))
    scenario = as_scenario(case, tmp_path, compare=["flat"], coordination=coordination)
    summary = flexmarket.run(scenario).summary
    assert summary["total_cost"] == pytest.approx(device_program.solve(case).total_cost, rel=2e-6)
    flat = summary["compared"]["flat"]
    assert (flat["feasible"], flat["converged"], flat["total_cost"]) == (False, False, None)
    assert flat["shortages"]


def test_a_dear_way_out_is_not_taken_for_a_shortage(tmp_path):
    case = two_buses([99, 50])
    case.evs.append(Ev(1, 0, 2, 4.0, 4.0, 1e5))
    summary = flexmarket.run(as_scenario(case, tmp_path)).summary
    assert summary["total_cost"] == pytest.approx(device_program.solve(case).total_cost, rel=2e-6)


@pytest.mark.parametrize("seed", range(6))
def test_feasibility_is_judged_like_the_device_by_device_program(seed, tmp_path):
    case = random_case(seed, slots=6)
    low = 0.0
    high = 1000.0
    for _ in range(14):
        case.reserve_mw = np.full(6, (low + high) / 2)
        feasible = device_program.solve(case, tolerance=1e-7).feasible
        low, high = (case.reserve_mw[0], high) if feasible else (low, case.reserve_mw[0])
    case.reserve_mw = np.full(6, low - 0.01)
    summary = flexmarket.run(as_scenario(case, tmp_path)).summary
    expected = device_program.solve(case).total_cost
    assert summary["total_cost"] == pytest.approx(expected, abs=2e-6 * summary["cost_scale"])
    case.reserve_mw = np.full(6, high + 0.01)
    with pytest.raises(flexmarket.NoSolutionError, match="reserve is short"):
        flexmarket.run(as_scenario(case, tmp_path))


@pytest.mark.parametrize("coordination", ["equilibrium", "swaps"])
def test_rounds_that_run_out_keep_the_best_feasible_result(coordination, tmp_path):
    case = random_case(1)
    with pytest.raises(flexmarket.NoSolutionError, match="ran out after 3") as caught:
        flexmarket.run(as_scenario(case, tmp_path, max_rounds=3, coordination=coordination))
    results = caught.value.results
    summary = results.summary
    assert not summary["converged"] and summary["gap"] > 1e-6
    assert summary["total_cost"] <= results.rounds.total_cost.min() + 1e-6
    excess = summary["total_cost"] - device_program.solve(case).total_cost
    assert 0 < excess <= summary["gap"] * summary["cost_scale"]


def test_spilled_surplus_is_priced_at_the_shortage_price(tmp_path):
    scenario = as_scenario(two_buses([50, 50]), tmp_path, shortage_price=1000)
    scenario["demand"]["renewable_mw"] = [60, 20]
    results = flexmarket.run(scenario)
    assert results.buses.query("bus == 2").price.tolist() == pytest.approx([-1000, 23])
    assert results.summary["costs"]["shortage"] == pytest.approx(10_000)
