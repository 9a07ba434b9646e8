"""Whole runs against the device-by-device program and the model's own identities."""

import numpy as np
import pytest

import device_program
import flexmarket
import oracles
from studies import as_scenario, by_bus, random_case, schedules_kw, two_buses

COORDINATIONS = ["equilibrium", "swaps", "one-shot", "flat", "time-greedy", "price-greedy"]


@pytest.mark.parametrize("seed", range(12))
def test_equilibrium_matches_the_device_by_device_program(seed, tmp_path):
    hours = [0.25, 0.5, 2.0][seed % 3]
    scale = [1, 1e-3, 1, 300][seed % 4]
    case = random_case(seed, slot_hours=hours, scale=scale)
    optimum = device_program.solve(case)

    results = flexmarket.run(as_scenario(case, tmp_path))

    summary = results.summary
    assert summary["converged"] and summary["gap"] <= 1e-6
    excess = (summary["total_cost"] - optimum.total_cost) / summary["cost_scale"]
    assert -2e-8 <= excess <= summary["gap"] + 2e-8
    assert by_bus(results, "price") == pytest.approx(optimum.price, abs=0.1)
    assert results.system.reserve_price.to_numpy() == pytest.approx(optimum.reserve_price, abs=0.1)


@pytest.fixture(scope="module", params=COORDINATIONS)
def solved(request, tmp_path_factory):
    case = random_case(12)
    scenario = as_scenario(case, tmp_path_factory.mktemp("case"), coordination=request.param)
    return case, flexmarket.run(scenario, schedules=True)


def test_every_device_has_a_feasible_schedule_its_bill_and_its_regret(solved):
    case, results = solved
    price = by_bus(results, "price")
    reserve_price = results.system.reserve_price.to_numpy()
    paid = results.summary["coordination"] not in ("flat", "time-greedy")
    drawn_mw = np.zeros_like(price)
    for fleet, devices, (bill_of, least_bill_of, assert_feasible) in (
        ("evs", case.evs, oracles.EV),
        ("batteries", case.batteries, oracles.BATTERY),
    ):
        rows = results.devices[results.devices.fleet == fleet].itertuples()
        for device, row, power_kw in zip(devices, rows, schedules_kw(results, fleet), strict=True):
            own = price[device.bus]
            hours = case.slot_hours
            assert_feasible(device, power_kw / 1000, hours)
            bill = bill_of(device, power_kw / 1000, own, paid * reserve_price, hours)
            least = least_bill_of(device, own, reserve_price, hours)
            assert (row.bill, row.regret) == pytest.approx((bill, bill - least), abs=1e-6)
            assert row.energy_cost - row.reserve_income + row.discomfort_cost == pytest.approx(bill)
            drawn_mw[device.bus] += power_kw / 1000
    assert by_bus(results, "flexible_mw") == pytest.approx(drawn_mw, abs=1e-9)


def test_the_gap_is_the_regrets_and_bounds_the_excess_cost(solved):
    case, results = solved
    summary = results.summary
    excess = summary["total_cost"] - device_program.solve(case).total_cost
    assert -1e-4 <= excess <= summary["gap"] * summary["cost_scale"] + 1e-4
    regret = results.devices.regret.sum() + summary["regret"]["generators"]
    assert summary["regret"]["generators"] <= 1e-8 * summary["cost_scale"]
    assert summary["gap"] == pytest.approx(regret / summary["cost_scale"], rel=1e-2)
    assert summary["converged"]
    if summary["coordination"] in ("equilibrium", "swaps", "one-shot"):
        assert summary["gap"] <= 1e-6


def test_payments_add_up(solved):
    case, results = solved
    buses = results.buses
    hours = case.slot_hours
    paid = results.summary["payments"]
    price = by_bus(results, "price")
    units = results.generators
    branches = results.branches
    bought = hours * (buses.price * buses.inflexible_mw).sum() + results.devices.energy_cost.sum()
    sold = hours * price[units.bus - 1, units.slot] @ units.power_mw
    spread = price[branches.to_bus - 1, branches.slot] - price[branches.from_bus - 1, branches.slot]
    rent = hours * spread @ branches.flow_mw
    assert rent > 1
    assert bought == pytest.approx(sold + rent, rel=1e-8)
    reported = paid["energy_bought"], paid["energy_sold"], paid["congestion_rent"]
    assert reported == pytest.approx((bought, sold, rent), rel=1e-7)

    reserve_price = results.system.reserve_price.to_numpy()
    to_units = hours * reserve_price[units.slot] @ units.reserve_mw
    to_devices = results.devices.reserve_income.sum()
    assert to_units + to_devices == pytest.approx(hours * reserve_price @ case.reserve_mw, rel=1e-6)
    assert (paid["reserve_to_generators"], paid["reserve_to_devices"]) == pytest.approx(
        (to_units, to_devices)
    )


def test_pandapower_finds_the_flows_of_the_market(solved):
    branches = solved[1].branches
    assert branches.flow_mw.to_numpy() == pytest.approx(branches.market_flow_mw, abs=1e-6)
    assert (branches.flow_mw.abs() / branches.limit_mw).max() == pytest.approx(1, abs=1e-7)


def test_baselines_follow_their_rules(tmp_path):
    case = two_buses([60, 30, 50, 20])
    case.evs.append(device_program.Ev(1, 0, 4, 6.0, 4.0, 0.0))
    expected = {"flat": [1.5] * 4, "time-greedy": [4, 2, 0, 0], "price-greedy": [0, 2, 0, 4]}
    results = flexmarket.run(as_scenario(case, tmp_path, compare=list(expected)))
    for name, power_mw in expected.items():
        rows = results.compared.query("coordination == @name and bus == 2")
        assert rows.flexible_mw.tolist() == pytest.approx(power_mw)
        total_mw = case.demand_mw[1] + power_mw
        cost = (20 * total_mw + 0.05 * total_mw**2).sum()
        assert results.summary["compared"][name]["total_cost"] == pytest.approx(cost)


@pytest.mark.parametrize("hours", [0.25, 2.0])
def test_prices_are_derivatives_of_the_cost(hours, tmp_path):
    case = random_case(7, slot_hours=hours)
    base = flexmarket.run(as_scenario(case, tmp_path, gap=1e-9))
    extra_mw = 0.02
    slot = 5

    def cost_slope():
        total = flexmarket.run(as_scenario(case, tmp_path, gap=1e-9)).summary["total_cost"]
        return (total - base.summary["total_cost"]) / (extra_mw * hours)

    case.reserve_mw[slot] += extra_mw
    assert cost_slope() == pytest.approx(base.system.reserve_price[slot], abs=0.02)
    for bus in (0, 2):
        # An EV with one slot is a fixed load; the requirement rises by the reserve that it brings.
        case.evs.append(device_program.Ev(bus, slot, slot + 1, extra_mw * hours, extra_mw, 0))
        assert cost_slope() == pytest.approx(by_bus(base, "price")[bus, slot], abs=0.02)
        case.evs.pop()


def test_swaps_in_groups_never_raise_the_cost(tmp_path):
    case = random_case(2)
    results = flexmarket.run(as_scenario(case, tmp_path, coordination="swaps", group_size=3))
    assert (np.diff(results.rounds.total_cost) <= 1e-6).all()
    assert results.summary["total_cost"] == pytest.approx(device_program.solve(case).total_cost)


def test_a_run_needs_no_fleet_and_no_reserve(tmp_path):
    results = flexmarket.run(as_scenario(two_buses([40, 80]), tmp_path))
    assert by_bus(results, "price") == pytest.approx(np.array([[24, 28]] * 2))
    assert results.system.reserve_price.tolist() == [0, 0]
    assert results.summary["gap"] == 0 and results.devices.empty and results.fleets.empty


def test_swaps_that_stall_at_a_kink_report_their_true_gap(tmp_path):
    case = random_case(0)
    summary = flexmarket.run(as_scenario(case, tmp_path, coordination="swaps")).summary
    excess = summary["total_cost"] - device_program.solve(case).total_cost
    assert summary["converged"] and summary["stop_reason"] == "swaps stalled"
    assert 0 < excess <= summary["gap"] * summary["cost_scale"]
