"""A fleet of any size ends near its own best response, and the summary says how near."""

import numpy as np
import pytest

import flexmarket
from device_program import Battery, Case, Ev, Generator, Line
from flexmarket.results.wording import remarks
from oracles import BATTERY, EV
from studies import as_scenario, by_bus, random_case, schedules_kw

RUNS = [
    ("nodal", "equilibrium"),
    ("nodal", "one-shot"),
    ("nodal", "swaps"),
    ("price-curve", "equilibrium"),
    ("price-curve", "swaps"),
    ("tariff", "equilibrium"),
    ("tariff", "swaps"),
]


def study(seed, share, market, coordination, folder):
    """EVs that draw `share` of the load. Where they may, large batteries trade beside them."""
    case = random_case(seed, slots=8)
    rng = np.random.default_rng(seed)
    case.lines = [line._replace(limit_mw=4 * line.limit_mw) for line in case.lines]
    case.batteries = [Battery(1, 12.0, 5.0, 6.0)] * (coordination != "swaps")
    energy_mwh = share * case.slot_hours * case.demand_mw.sum() / 6
    case.evs = [
        Ev(int(rng.integers(3)), first, first + 5, energy_mwh, energy_mwh * rng.uniform(0.6, 2), 0)
        for first in rng.integers(4, size=6).tolist()
    ]
    scenario = as_scenario(case, folder, coordination=coordination)
    keys = {
        "nodal": scenario["market"],
        "price-curve": {"curve": [[0, 10], [200, 40], [300, 90]]},
        "tariff": {"price": rng.uniform(10, 90, 8).tolist()},
    }
    scenario["market"] = keys[market] | {"kind": market, "coordination": coordination}
    return case, scenario


def true_gap(results, case, fleet):
    """From the written schedules and prices, with a linear program for each device."""
    devices, (bill, least_bill, _) = (case.evs, EV) if fleet == "evs" else (case.batteries, BATTERY)
    price = by_bus(results, "price")
    reserve_price = results.system.reserve_price.to_numpy()
    regret = 0.0
    for device, power_kw in zip(devices, schedules_kw(results, fleet), strict=True):
        # In units of its rating, so that the program's tolerance fits a device of any size.
        sizes = [key for key in device._fields if key.endswith(("_mw", "_mwh"))]
        unit = device._replace(**{key: getattr(device, key) / device.power_mw for key in sizes})
        terms = price[device.bus], reserve_price, case.slot_hours
        own = bill(unit, power_kw / 1000 / device.power_mw, *terms)
        regret += device.power_mw * (own - least_bill(unit, *terms))
    rows = results.fleets[results.fleets.fleet == fleet]
    payments = np.abs(price[rows.bus - 1, rows.slot] * rows.power_mw)
    payments += reserve_price[rows.slot] * rows.reserve_mw
    return regret / (case.slot_hours * payments.sum())


@pytest.mark.parametrize(("seed", "share"), list(enumerate([1e-9, 1e-7, 1e-5, 1e-3, 0.5])))
@pytest.mark.parametrize(("market", "coordination"), RUNS)
def test_a_fleet_of_any_size_ends_near_its_best_response(
    seed, share, market, coordination, tmp_path
):
    case, scenario = study(seed, share, market, coordination, tmp_path)
    results = flexmarket.run(scenario, schedules=True)
    for name, fleet in results.summary["fleets"].items():
        assert fleet["gap"] < 1e-3
        assert fleet["gap"] == pytest.approx(true_gap(results, case, name), abs=1e-7)


@pytest.mark.parametrize("share", [1e-9, 1e-4])
@pytest.mark.parametrize("market", ["nodal", "price-curve", "tariff"])
def test_so_it_does_in_a_receding_run(share, market, tmp_path):
    case, scenario = study(7, share, market, "equilibrium", tmp_path)
    scenario["receding"] = {"window_slots": 8, "every_slots": 2}
    results = flexmarket.run(scenario, schedules=True)
    assert results.summary["fleets"]["evs"]["gap"] < 1e-3
    assert true_gap(results, case, "evs") < 1e-3


def test_a_baseline_reports_its_fleets_gaps_without_a_remark(tmp_path):
    case, scenario = study(0, 0.1, "tariff", "flat", tmp_path)
    results = flexmarket.run(scenario, schedules=True)
    fleets = results.summary["fleets"]
    assert fleets["evs"]["gap"] == pytest.approx(true_gap(results, case, "evs"))
    assert fleets["batteries"]["gap"] == 1
    assert not any("best response" in remark for remark in remarks(results.summary))


def test_a_fleet_that_is_left_far_off_is_named(tmp_path):
    _, scenario = study(0, 1e-7, "price-curve", "equilibrium", tmp_path)
    scenario["fleet"].pop()
    summary = flexmarket.run(scenario, overrides={"market.max_rounds": 1}).summary
    assert summary["converged"] and summary["fleets"]["evs"]["gap"] > 0.01
    assert any(remark.startswith("evs: this fleet is not near") for remark in remarks(summary))


def small_fleet(demand_mw, market, arrival, **ev):
    return {
        "time": {"start": "2024-01-15 00:00", "slot_minutes": 60, "slots": len(demand_mw)},
        "demand": {"total_mw": demand_mw},
        "market": market,
        "fleet": [{"name": "evs", "kind": "ev", "count": 20, "arrival": arrival, **ev}],
    }


def test_twenty_evs_in_a_national_market_charge_in_its_cheapest_slot():
    market = {"kind": "price-curve", "curve": [[0, 12], [50_000, 100]]}
    demand_mw = [44_000, 40_000, 23_000, 30_000]
    ev = {"energy_kwh": 10, "power_kw": 10}
    summary = flexmarket.run(small_fleet(demand_mw, market, "00:00", stay_h=4, **ev)).summary
    price = 12 + 88 * 23_000.2 / 50_000
    assert summary["fleets"]["evs"]["mean_bill"] == pytest.approx(0.01 * price, rel=1e-4)


@pytest.mark.parametrize("demand_mw", [0, 40_000])
def test_other_demand_does_not_change_a_bill_under_a_tariff(demand_mw):
    market = {"kind": "tariff", "price": [150, 80, 20, 20, 20, 30]}
    ev = {"stay_h": 6, "energy_kwh": 20, "power_kw": 11}
    summary = flexmarket.run(small_fleet([demand_mw] * 6, market, "00:00", **ev)).summary
    assert summary["fleets"]["evs"]["mean_bill"] == pytest.approx(0.4)


def test_prices_of_zero_leave_no_gap(tmp_path):
    case, _ = study(0, 0.1, "nodal", "equilibrium", tmp_path)
    case.generators = [g._replace(linear=0, quadratic=0, reserve=(0, 0)) for g in case.generators]
    summary = flexmarket.run(as_scenario(case, tmp_path)).summary
    assert max(fleet["gap"] for fleet in summary["fleets"].values()) < 1e-4


@pytest.mark.parametrize(("seed", "scale"), [(0, 1e5), (2, 1e6)])
def test_tiny_batteries_behind_a_line_that_is_just_full(seed, scale, tmp_path):
    load = np.array([8, 10, 10, 6, 12, 20, 10, 5, 5, 10, 15, 10.0])
    units = [Generator(0, 0, 30 * scale, 50, 0, (4, 0)), Generator(1, 0, 11 * scale, 80, 0, (9, 0))]
    lines = [Line(0, 1, 0.1, 10 * scale)]
    case = Case(1.0, np.outer([0, scale], load), np.full(12, scale), units, lines)
    batteries = {"name": "b", "kind": "battery", "bus": 2, "count": 5}
    ranges = {"capacity_kwh": (5, 15), "initial_kwh": (0, 5), "power_kw": (2, 5)}
    batteries |= {name: {"low": low, "high": high} for name, (low, high) in ranges.items()}
    scenario = as_scenario(case, tmp_path) | {"seed": seed, "fleet": [batteries]}
    summary = flexmarket.run(scenario).summary
    assert summary["gap"] <= 1e-6 and summary["fleets"]["b"]["gap"] <= 1e-4
