"""Feeders and AC limits, against pandapower's own power flow of the published loads."""

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
import pytest

import flexmarket
from studies import as_scenario, by_bus, random_case, two_buses


def run_published_loads(net, buses):
    """The lowest voltage, highest loading and losses of each slot."""
    net.load["in_service"] = False
    loads = pp.create_loads(net, buses.bus.unique(), p_mw=0.0)
    found = []
    for _, rows in buses.groupby("slot"):
        net.load.loc[loads, "p_mw"] = (rows.inflexible_mw + rows.flexible_mw).to_numpy()
        net.load.loc[loads, "q_mvar"] = (rows.inflexible_mvar + rows.flexible_mvar).to_numpy()
        pp.runpp(net, numba=False)
        assert rows.vm_pu.to_numpy() == pytest.approx(net.res_bus.vm_pu[rows.bus], abs=1e-5)
        branches = pd.concat([net.res_line, net.res_trafo.reindex(columns=net.res_line.columns)])
        found.append(
            [net.res_bus.vm_pu.min(), branches.loading_percent.max(), branches.pl_mw.sum()]
        )
    return np.array(found).T


def hourly(name, **overrides):
    return flexmarket.run(name, overrides={"time.slot_minutes": 60, "time.slots": 24} | overrides)


@pytest.mark.parametrize(
    ("name", "case"),
    [
        pytest.param("feeder-33", "case33bw", marks=pytest.mark.slow),
        ("feeder-cigre-lv", "create_cigre_network_lv"),
    ],
)
def test_the_market_keeps_the_limits_that_greedy_charging_breaks(name, case):
    results = hourly(name)
    vm_pu, loading, losses_mw = run_published_loads(getattr(networks, case)(), results.buses)
    assert vm_pu.min() > 0.899 and loading.max() < 101
    assert vm_pu.min() < 0.901 or loading.max() > 99
    assert results.system.losses_mw.to_numpy() == pytest.approx(losses_mw, rel=1e-3)
    summary = results.summary
    assert summary["gap"] <= 1e-6 and not summary["grid"]["violations"]
    assert not any(run["feasible"] for run in summary["compared"].values())
    assert np.ptp(by_bus(results, "price"), axis=0).max() > 0.5
    fleets = results.fleets.query("fleet == 'evs'")
    assert results.buses.flexible_mvar.sum() == pytest.approx(fleets.power_mw.sum() * 0.20306, 1e-4)


@pytest.mark.slow
def test_a_rating_holds_in_the_ac_flow_with_a_receding_horizon_too():
    looser = {"grid.min_vm_pu": 0.7, "market.compare": [], "fleet.0.power_factor": 0.8}
    results = hourly("feeder-cigre-lv", **looser, receding={"window_slots": 16, "every_slots": 8})
    _, loading, _ = run_published_loads(networks.create_cigre_network_lv(), results.buses)
    assert 99 < loading.max() <= 100.1
    assert "transformer" in " ".join(results.price_parts.limit.unique())


@pytest.mark.slow
def test_feeders_clear_with_the_grid_that_they_hang_from():
    results = hourly("pjm5-feeders")
    buses = results.buses
    summary = results.summary
    assert not summary["grid"]["violations"]
    assert not any(run["feasible"] for run in summary["compared"].values())
    town = buses.query("feeder == 'town'")
    vm_pu, *_ = run_published_loads(networks.case33bw(), town.assign(bus=town.own_bus))
    assert vm_pu.min() == pytest.approx(0.9, abs=1e-3)
    price = buses.pivot(index="slot", columns="bus", values="price")
    assert price[1000].to_numpy() == pytest.approx(price[2])
    load_mw = (buses.inflexible_mw + buses.flexible_mw).groupby(buses.slot).sum()
    assert results.generators.groupby("slot").power_mw.sum().to_numpy() == pytest.approx(load_mw)

    branches = hourly("pjm5-feeders", **{"grid.power_flow": "dc", "market.compare": []}).branches
    assert branches.flow_mw.to_numpy() == pytest.approx(branches.market_flow_mw, abs=1e-6)


def test_a_tariff_only_reports_what_it_breaks():
    tariff = {"kind": "tariff", "price": 50, "coordination": "time-greedy"}
    results = hourly("feeder-33", market=tariff, **{"grid.import_price": None})
    worst = min(each["worst"] for each in results.summary["grid"]["violations"])
    assert worst == results.buses.vm_pu.min() < 0.89


def test_a_power_flow_that_does_not_converge_names_its_slot():
    scenario = {
        "time": {"start": "2030-01-01", "slot_minutes": 60, "slots": 3},
        "grid": {"case": networks.case33bw(), "power_flow": "ac"},
        "demand": {"total_mw": [3, 40, 3]},
        "market": {"kind": "tariff", "price": 50},
    }
    with pytest.raises(flexmarket.NoSolutionError, match=r"not converge in slot 1 \(2030-01-01 01"):
        flexmarket.run(scenario)


def test_a_price_is_its_energy_part_plus_a_part_for_each_binding_limit(tmp_path):
    results = flexmarket.run(as_scenario(random_case(12), tmp_path))
    buses = results.buses.set_index(["slot", "bus"])
    parts = results.price_parts
    due = parts.groupby(["slot", "bus"]).price.sum().reindex(buses.index, fill_value=0)
    assert (buses.energy_price + due).to_numpy() == pytest.approx(buses.price, abs=1e-3)
    full = results.branches.query("abs(flow_mw) > limit_mw - 1e-4")
    named = zip(parts.slot, parts.limit.str.extract(r"branch (\d+)")[0].astype(int), strict=True)
    assert set() < set(named) <= set(zip(full.slot, full.branch, strict=True))


def test_generators_follow_their_series(tmp_path):
    scenario = as_scenario(two_buses([50, 50, 50]), tmp_path)
    scenario["grid"]["generator"] = [
        {"generator": 1, "price": [30, 40, 5], "available_mw": [100, 100, 45]},
        {"bus": 2, "available_mw": [70, 20, 20], "price": 9},
    ]
    results = flexmarket.run(scenario)
    power_mw = results.generators.pivot(index="generator", columns="slot", values="power_mw")
    assert power_mw.to_numpy() == pytest.approx(np.array([[0, 30, 45], [50, 20, 5]]), abs=1e-5)
    assert by_bus(results, "price")[1] == pytest.approx([9, 40, 9])


@pytest.mark.parametrize("long", [False, True])
def test_demand_from_a_table_of_buses(long, tmp_path):
    times = pd.date_range("2030-03-04 12:00", periods=2, freq="h", name="time")
    table = pd.DataFrame({"Bus 1": [1.0, 2], "2": [30.0, 40]}, times)
    keys = {}
    if long:
        table = table.melt(ignore_index=False, var_name="node", value_name="MW")
        keys = {"column": "MW", "bus_column": "node"}
    table.to_csv(tmp_path / "loads.csv")
    scenario = as_scenario(two_buses([50, 50]), tmp_path)
    scenario["demand"] = {"by_bus": {"file": tmp_path / "loads.csv", **keys}}
    assert by_bus(flexmarket.run(scenario), "inflexible_mw").tolist() == [[1, 2], [30, 40]]


@pytest.mark.parametrize(
    ("name", "overrides", "expected"),
    [
        ("feeder-cigre-lv", {"grid.import_price": None}, "ext_grid 0 can be dispatched but has no"),
        ("feeder-33", {"grid.power_flow": "dc", "grid.min_vm_pu": 0.95}, "DC flow has no voltages"),
        ("feeder-33", {"grid.min_vm_pu": 1.2}, "not below max_vm_pu"),
        ("feeder-33", {"grid.generator": [{"generator": 7, "price": 1}]}, "no generator 7"),
        ("feeder-33", {"grid.generator": [{"bus": 3}]}, "available_mw: a new generator needs it"),
        ("feeder-33", {"demand.profiles": True}, "one of total_mw, by_bus and profiles"),
        ("pjm5-feeders", {"feeder.town.bus": 9}, "9 is not in the grid"),
        ("pjm5-feeders", {"fleet.0.feeder": "twon"}, "did you mean 'town'"),
    ],
)
def test_bad_grids_and_feeders(name, overrides, expected):
    with pytest.raises(flexmarket.InputError, match=expected):
        flexmarket.run(name, overrides=overrides)


def test_rounds_that_run_out_during_the_ac_corrections_say_so(tmp_path):
    scenario = {
        "time": {"start": "2030-01-01 00:00", "slot_minutes": 60, "slots": 1},
        "grid": {"case": "case5", "power_flow": "ac"},
        "market": {"kind": "nodal", "max_rounds": 1},
    }
    with pytest.raises(flexmarket.NoSolutionError, match="still being fitted to the AC power flow"):
        flexmarket.run(scenario, tmp_path / "out")
