"""Sites against a general solver, in each market, in advance and receding."""

import json

import numpy as np
import pandas as pd
import pytest

import flexmarket
from homes import (
    FLEETS,
    HOURS,
    MARKETS,
    SHAPE,
    SLOTS,
    SUN,
    USUAL,
    between,
    checked_bills,
    devices_of,
    study,
)
from resuming import assert_same, interrupt
from studies import by_bus, schedules_kw

TARIFF = {"fee": 30, "export_price": 12, "peak_charge": 0.04, "peak_period": "day"}
LIMITS = {"import_limit_kw": 7, "export_limit_kw": 2}


def assert_least_bills(scenario, results, within=2e-6):
    price = by_bus(results, "price")[min(1, results.buses.bus.nunique() - 1)]
    for row in results.sites.itertuples():
        devices = list(devices_of(results, row.number))
        paid, least = checked_bills(devices, scenario["site"][0], price)
        assert row.bill == pytest.approx(paid, abs=1e-6)
        assert least - 2e-6 <= row.bill <= least + row.regret + 2e-6
        assert row.regret <= within


def random_home(seed):
    rng = np.random.default_rng(seed)
    is_convex = seed % 2 == 0
    kinds = [x for x in FLEETS if x not in (("chargers", "washers") if is_convex else ("cosy",))]
    price = rng.uniform(5 if is_convex else -40, 120, SLOTS).round(-(seed % 3 == 0))
    tariff = {
        "price": rng.choice([60.0, 200.0], SLOTS).tolist(),
        "fee": rng.choice([0.0, 50.0], SLOTS).tolist(),
        "export_price": 4.0 if is_convex else rng.uniform(0, 90, SLOTS).tolist(),
        "peak_charge": rng.choice([0.01, 2.0]),
        "peak_period": rng.choice(["run", "day", "month"]),
    }
    tariff = {key: x for key, x in tariff.items() if rng.random() < 0.6}
    limits = {"import_limit_kw": 12, "export_limit_kw": rng.choice([0, 3])}
    limits = {key: x for key, x in limits.items() if rng.random() < 0.6}
    names = rng.choice(kinds, rng.integers(1, 5), replace=False).tolist()
    return study("tariff", names, 2, limits, tariff, price=price.tolist()) | {"seed": seed}


@pytest.mark.parametrize("seed", range(24))
def test_random_sites_have_the_least_bill(seed):
    scenario = random_home(seed)
    results = flexmarket.run(scenario, schedules=True, report=False)
    assert_least_bills(scenario, results)
    assert results.summary["sites"]["homes"]["mean_bill"] == pytest.approx(
        results.sites.bill.mean()
    )


def test_the_reference_homes(shared):
    results = flexmarket.run(shared / "cases/homes", schedules=True)
    expected = json.loads((shared / "cases/homes/expected.json").read_text())["mean_bill"]
    assert results.summary["sites"]["homes"]["mean_bill"] == pytest.approx(expected, rel=1e-6)

    site = flexmarket.Scenario.load(shared / "cases/homes").site[0]
    price = by_bus(results, "price")
    net_kw = site.load_kw + sum(schedules_kw(results, name) for name in results.summary["fleets"])
    paid = np.maximum(net_kw, 0) @ (price[0] + site.tariff.fee)
    paid = (paid - np.maximum(-net_kw, 0) @ site.tariff.export_price) / 2000
    own = results.devices.groupby("site_number").discomfort_cost.sum()
    assert (paid + 0.15 * net_kw.max(axis=1) + own).mean() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("tariff", [{}, {"fee": 30, "peak_charge": 0.04}, TARIFF])
def test_homes_that_move_the_price_reach_an_equilibrium(tariff):
    scenario = study("price-curve", site=LIMITS, tariff=tariff, curve=[[0, 20], [0.05, 120]])
    scenario["demand"]["total_mw"] = (0.01 * SHAPE).tolist()
    results = flexmarket.run(scenario, schedules=True)
    assert_least_bills(scenario, results, within=1e-5)
    demand_mw = 0.01 * SHAPE + results.site_schedules.groupby("slot").net_kw.sum() / 1000
    assert by_bus(results, "price")[0] == pytest.approx(20 + 2000 * demand_mw, abs=1e-4)
    # Fees and charges are transfers, so the total cost is the area under the curve.
    supply = HOURS * (20 * demand_mw + 1000 * demand_mw**2).sum()
    total = supply + results.sites.discomfort_cost.sum()
    assert results.summary["total_cost"] == pytest.approx(total)
    assert results.summary["gap"] <= 1e-6


@pytest.mark.slow
def test_a_site_without_fees_or_limits_acts_like_its_devices_alone():
    scenario = study("price-curve", curve=[[0, 20], [0.05, 120]], gap=1e-7)
    scenario["demand"]["total_mw"] = 0
    together = flexmarket.run(scenario, report=False)
    scenario["demand"]["total_mw"] = (3 * SHAPE**2 / 1000).tolist()
    del scenario["site"]
    for fleet in scenario["fleet"]:
        del fleet["site"], fleet["per_site"]
        fleet["count"] = 3
    apart = flexmarket.run(scenario, report=False)
    assert together.summary["total_cost"] == pytest.approx(apart.summary["total_cost"], rel=1e-6)
    assert by_bus(together, "price") == pytest.approx(by_bus(apart, "price"), abs=0.05)


@pytest.mark.parametrize("market", MARKETS)
@pytest.mark.parametrize(
    "names", [USUAL, pytest.param(("chargers", "washers", "v2g"), marks=pytest.mark.slow)]
)
def test_full_windows_give_the_bills_of_the_run_in_advance(market, names):
    scenario = study(market, names, 2, LIMITS, TARIFF, compare=["flat", "time-greedy"])
    advance = flexmarket.run(scenario, schedules=True)
    assert_least_bills(scenario, advance, within=1e-4)
    scenario["receding"] = {"window_slots": SLOTS, "every_slots": 5}
    receding = flexmarket.run(scenario, schedules=True)
    assert_least_bills(scenario, receding, within=1e-4)
    assert receding.sites.bill.tolist() == pytest.approx(advance.sites.bill.tolist(), abs=1e-4)
    assert (advance.sites.bill < advance.sites.bill_time_greedy).all()


def test_a_price_of_their_own_makes_sites_demand_that_the_market_must_serve():
    night = np.where(np.arange(SLOTS) >= 7, 10.0, 200.0).tolist()
    scenario = study("price-curve", ["cars"], 5, tariff={"price": night}, curve=[[0, 0], [1, 9e4]])
    scenario["demand"]["total_mw"] = 0
    results = flexmarket.run(scenario, schedules=True)
    assert_least_bills(scenario, results)
    assert results.system.demand_mw.argmax() == 7
    charged_kw = np.minimum(results.devices.energy_kwh, 7).sum()
    assert results.summary["peak_mw"] == pytest.approx(
        (charged_kw + 5 * SHAPE[7] ** 2) / 1000, rel=1e-4
    )


def depot(limit_kw, **keys):
    scenario = study(
        names=["cars"], count=1, site={"import_limit_kw": limit_kw, "load_kw": 2}, **keys
    )
    scenario["fleet"][0] |= {"per_site": 10, "energy_kwh": 22, "discomfort": 0}
    return scenario


@pytest.mark.parametrize("coordination", ["equilibrium", "time-greedy", "flat"])
@pytest.mark.parametrize("receding", [None, {"window_slots": SLOTS, "every_slots": 3}])
@pytest.mark.parametrize(("limit_kw", "unmet_kwh"), [(22, 0), (12, 110), (2, 220)])
def test_a_limit_that_leaves_cars_short_is_kept_and_reported(
    coordination, receding, limit_kw, unmet_kwh
):
    scenario = depot(limit_kw, coordination=coordination) | {"receding": receding}
    results = flexmarket.run(scenario, report=False)
    assert results.sites.peak_kw[0] == pytest.approx(limit_kw, abs=1e-4)
    assert results.devices.unmet_kwh.sum() == pytest.approx(unmet_kwh, abs=1e-3)
    assert results.summary["fleets"]["cars"]["unmet_kwh"] == pytest.approx(unmet_kwh, abs=1e-3)
    assert results.devices.energy_mwh.sum() == pytest.approx((220 - unmet_kwh) / 1000, abs=1e-6)


def test_power_in_the_part_slots_of_a_stay_keeps_the_limit_too():
    scenario = depot(9)
    scenario["fleet"][0] |= {
        "per_site": 4,
        "arrival": "2030-01-31 18:30",
        "stay_h": 1,
        "energy_kwh": 7,
    }
    results = flexmarket.run(scenario, report=False)
    assert results.sites.peak_kw[0] == pytest.approx(9)
    assert results.devices.unmet_kwh.tolist() == pytest.approx([3.5] * 4)


def test_a_demand_charge_spreads_a_depots_charging_evenly():
    results = flexmarket.run(depot(100, tariff={"peak_charge": 9, "peak_period": "run"}))
    assert results.sites.peak_kw[0] == pytest.approx(2 + 220 / 11)
    assert results.sites.peak_cost[0] == pytest.approx(9 * 22)


def test_the_peak_that_is_set_is_free_for_the_rest_of_its_period():
    load_kw = np.where(np.arange(SLOTS) == 0, 5.0, 0.0).tolist()
    price = np.where(np.arange(SLOTS) == 6, 1.0, 50.0).tolist()
    tariff = {"peak_charge": 9, "peak_period": "run"}
    scenario = study("tariff", ["cars"], 1, {"load_kw": load_kw}, tariff, price=price)
    scenario["fleet"][0] |= {"energy_kwh": 9, "discomfort": 0}
    scenario["receding"] = {"window_slots": 13, "every_slots": 2}
    results = flexmarket.run(scenario, schedules=True)
    assert schedules_kw(results, "cars")[0, 6] == pytest.approx(5)
    assert results.sites.peak_cost[0] == pytest.approx(45)


def eventful_street():
    scenario = study("price-curve", ["cars", "batteries", "pumps", "roofs", "washers"], 3)
    scenario["site"][0] |= {"import_limit_kw": 5, "export_limit_kw": 1, "tariff": TARIFF}
    scenario["market"] |= {"gap": 1e-4, "compare": ["time-greedy"]}
    scenario["fleet"][0] |= {"arrival": {"mean": "19:00", "sd_h": 1.5}, "stay_h": between(4, 7)}
    errors = {"foresight": "forecast", "outdoor_error_c": 4}
    scenario["receding"] = {"window_slots": 9, "every_slots": 3, **errors}
    scenario["event"] = [
        {"kind": "plug-in", "time": "2030-02-01 04:00", "energy_kwh": 9, "stay_h": 2, "share": 1},
        {"kind": "early-departure", "time": "2030-01-31 22:00", "share": 0.5},
        {"kind": "message-delay", "time": "2030-01-31 19:00", "duration_h": 4, "delay_slots": 2},
    ]
    return scenario


@pytest.mark.slow
def test_limits_hold_through_events_and_a_resume_changes_nothing(tmp_path, monkeypatch):
    expected = flexmarket.run(eventful_street(), tmp_path / "whole", schedules=True)
    net_kw = expected.site_schedules.net_kw
    assert net_kw.max() == pytest.approx(5, abs=1e-4) and net_kw.min() >= -1 - 1e-4
    cars = expected.devices[expected.devices.fleet == "cars"]
    assert (1000 * cars.energy_mwh + cars.unmet_kwh).tolist() == pytest.approx(
        cars.requested_kwh.tolist(), abs=1e-4
    )
    interrupt(eventful_street(), tmp_path / "broken", 7, monkeypatch, schedules=True)
    resumed = flexmarket.run(eventful_street(), tmp_path / "broken", schedules=True, resume=True)
    assert_same(resumed, expected)
    assert resumed.summary["sites"] == expected.summary["sites"]


@pytest.mark.slow
def test_sites_in_another_process_give_the_same_tables(tmp_path):
    expected = flexmarket.run(eventful_street(), tmp_path / "here", schedules=True)
    apart = eventful_street() | {"mosaik": {"fleets": "cmd"}}
    assert_same(flexmarket.run(apart, tmp_path / "apart", schedules=True), expected)


def test_devices_that_do_not_respond_run_as_under_time_greedy():
    scenario = study(names=["cars", "batteries"], count=4, tariff=TARIFF)
    greedy = flexmarket.run(
        scenario, overrides={"market.coordination": "time-greedy"}, schedules=True
    )
    scenario["fleet"][0]["responsive_share"] = 0.5
    results = flexmarket.run(scenario, schedules=True)
    cars = results.devices[results.devices.fleet == "cars"]
    is_same = np.isclose(schedules_kw(results, "cars"), schedules_kw(greedy, "cars")).all(axis=1)
    assert is_same.tolist() == (~cars.responsive.astype(bool)).tolist() and is_same.sum() == 2
    assert_least_bills(scenario, results, within=np.inf)
    assert (results.sites.regret > 0.01).sum() == 2 and results.summary["gap"] < 1e-9


def test_self_consumption_and_the_parts_of_the_bill():
    scenario = study(names=["roofs"], count=1, site={"load_kw": 2}, tariff=TARIFF)
    scenario["fleet"][0]["power_kw"] = 5
    site = flexmarket.run(scenario).sites.iloc[0]
    net_kw = 2 - 5 * SUN
    bought = np.maximum(net_kw, 0)
    sold = np.maximum(-net_kw, 0)
    expected = {
        "import_kwh": bought.sum(),
        "export_kwh": sold.sum(),
        "energy_cost": bought @ (40 * SHAPE) / 1000,
        "fee_cost": 0.03 * bought.sum(),
        "export_income": 0.012 * sold.sum(),
        "peak_cost": 0.04 * 2 * 2,
        "peak_kw": 2,
        "self_consumption": np.minimum(5 * SUN, 2).sum() / (5 * SUN).sum(),
    }
    assert site[list(expected)].to_dict() == pytest.approx(expected, abs=1e-6)


def test_each_load_of_a_feeder_becomes_a_site_whose_net_power_the_ac_flow_sees():
    import pandapower as pp
    import pandapower.networks

    scenario = study("nodal", ["cars", "roofs"], tariff={"fee": 30}, reserve_mw=0, reserve_offer=[])
    scenario["grid"] = {"case": "create_kerber_landnetz_kabel_1", "power_flow": "ac"}
    scenario["grid"]["import_price"] = (40 * SHAPE).tolist()
    net = pandapower.networks.create_kerber_landnetz_freileitung_1()
    scenario["grid"]["case"] = net
    scenario["demand"]["total_mw"] = (0.02 * SHAPE).tolist()
    scenario["site"] = [{"name": "homes", "bus": "loads", "tariff": {"fee": 30}}]
    results = flexmarket.run(scenario, schedules=True)
    assert results.sites.number.tolist() == net.load.index.tolist()
    assert results.sites.bus.tolist() == net.load.bus.tolist()
    assert results.buses.inflexible_mw.sum() == pytest.approx(0.02 * SHAPE.sum())

    net_kw = results.site_schedules.pivot(index="number", columns="slot", values="net_kw")
    slot = int(net_kw.sum().argmax())
    net.load["p_mw"] = net_kw[slot] / 1000
    pp.runpp(net, numba=False)
    assert by_bus(results, "vm_pu")[:, slot] == pytest.approx(
        net.res_bus.vm_pu.to_numpy(), abs=1e-5
    )


def test_a_table_gives_each_site_its_own_load(tmp_path):
    times = pd.date_range("2030-01-31 16:00", periods=SLOTS, freq="h")
    loads = pd.DataFrame({"time": times, "a": SHAPE, "b (W)": 3000 * SUN, "c [kWh]": 2.0})
    loads.assign(remarks="checked").to_csv(tmp_path / "loads.csv")
    scenario = study(names=[], site={"count": None, "load_kw": {"file": tmp_path / "loads.csv"}})
    expected_kwh = [SHAPE.sum(), 3 * SUN.sum(), 2 * SLOTS]
    assert flexmarket.run(scenario).sites.import_kwh.tolist() == pytest.approx(expected_kwh)
    scenario["site"][0]["load_kw"] = loads.set_index("time")
    assert flexmarket.run(scenario).sites.import_kwh.tolist() == pytest.approx(expected_kwh)


def test_sites_keep_their_plan_when_a_generator_trips():
    scenario = study("nodal", tariff=TARIFF, site=LIMITS)
    scenario["event"] = [{"kind": "generator-trip", "generator": 1, "time": "2030-01-31 20:00"}]
    results = flexmarket.run(scenario, schedules=True, report=False)
    assert results.system.reserve_called_mw[4] > 0 and not results.fleets.reserve_mw.any()
    # The trip changes the later prices, so hindsight could do a little better.
    for row in results.sites.itertuples():
        devices = list(devices_of(results, row.number))
        paid, least = checked_bills(devices, scenario["site"][0], by_bus(results, "price")[1])
        assert row.bill == pytest.approx(paid, abs=1e-6) and paid >= least - 1e-6
