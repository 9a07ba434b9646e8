"""A grid's own generators where no market dispatches them, and while they are out."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import flexmarket
from matpower_cases import bus, gen, linear, scenario
from studies import by_bus

TIME = {"start": "2024-01-15 00:00", "zone": "UTC", "slot_minutes": 60, "slots": 2}
CURVE = {"kind": "price-curve", "curve": [[0, 0], [100, 200]]}
RECEDING = {"receding": {"window_slots": 2, "every_slots": 1}}
EVS = {"kind": "ev", "arrival": "00:00", "stay_h": 2, "energy_kwh": 500, "power_kw": 400}
HOUSES = {"kind": "hvac", "power_kw": 5, "leak_per_h": 0.1, "gain_c_per_kwh": -1}
HOUSES |= {"setpoint_c": 22, "initial_c": 23, "comfort_cost": 1}


def run(study, **overrides):
    return flexmarket.run(study, overrides=overrides, report=False)


def town():
    """Its fixed generation is 4 · 0.5 + 1 − 0.7 MW, and 2 MW more with the profile's factor."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 10)
    for one, other in ((0, 1), (1, 2), (2, 3), (3, 0)):
        pp.create_line(net, one, other, 4, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_loads(net, [1, 2], [9, 5], q_mvar=1)
    pp.create_sgen(net, 1, 4, 0.8, scaling=0.5)
    pp.create_sgen(net, 2, 2, profile="sun")
    pp.create_gen(net, 2, 1, 0.995, controllable=False)
    dispatched = pp.create_gen(net, 3, 3, 1.005, controllable=True, min_p_mw=0, max_p_mw=8)
    pp.create_poly_cost(net, dispatched, "gen", 30)
    pp.create_load(net, 3, 0.7, controllable=True, min_p_mw=0.7, max_p_mw=0.7)
    pp.create_storage(net, 3, -0.4, 1)
    pp.create_ward(net, 1, -0.6, 0, 0, 0)
    times = ["2024-01-15 00:00", "2024-01-15 01:00"]
    net["profiles"] = {"renewables": pd.DataFrame({"time": times, "sun": [0.25, 1.5]})}
    return net


def in_town(**keys):
    return {"time": TIME, "grid": {"case": town()}, "demand": {"profiles": True}} | keys


def with_fleet(**fleet):
    return {"fleet": [{"name": "own", "count": 3, "bus": 2} | fleet]}


@pytest.mark.parametrize(
    ("power_flow", "keys"),
    [
        ("ac", {"market": {"kind": "tariff", "price": 5}} | with_fleet(**EVS)),
        ("dc", {"market": {"kind": "tariff", "price": 5}} | with_fleet(**EVS) | RECEDING),
        ("dc", {"market": CURVE} | with_fleet(**EVS)),
        ("ac", {"market": CURVE} | with_fleet(**EVS) | RECEDING),
        (
            "ac",
            {"market": {"kind": "supply-function", "deficit_mw": 1}}
            | with_fleet(kind="curtailable", linear=1, quadratic=2),
        ),
        (
            "dc",
            {"market": {"kind": "real-time-pricing", "supply_mw": 0.01, "base_price": 50}}
            | {"weather": {"outdoor_c": 35}}
            | with_fleet(**HOUSES),
        ),
    ],
)
def test_every_market_gives_the_flows_of_pandapower(power_flow, keys):
    results = run(in_town(**keys), **{"grid.power_flow": power_flow})
    net = town()
    fleet = pp.create_load(net, 2, 0)
    for slot, sun in enumerate((0.25, 1.5)):
        buses, branches = (x[x.slot == slot] for x in (results.buses, results.branches))
        net.sgen.loc[1, "p_mw"] = 2 * sun
        net.load.loc[fleet, "p_mw"] = buses.flexible_mw.sum()
        pp.rundcpp(net, numba=False)
        expected_mw = [net.res_ext_grid.p_mw[0], 2, 1 + 2 * sun, 3 - 0.7]
        assert buses.generation_mw.tolist() == pytest.approx(expected_mw)
        if power_flow == "ac":
            pp.runpp(net, numba=False)
            assert buses.vm_pu.to_numpy() == pytest.approx(net.res_bus.vm_pu, abs=1e-6)
        assert branches.flow_mw.to_numpy() == pytest.approx(net.res_line.p_from_mw, abs=1e-5)


@pytest.mark.parametrize("keys", [{}, RECEDING])
def test_only_fixed_generation_moves_the_price(keys):
    results = run(in_town(market=CURVE) | keys)
    left_mw = 14 - 0.4 - 0.6 - (2 + 1 - 0.7) - 2 * np.array([0.25, 1.5])
    assert by_bus(results, "price")[0] == pytest.approx(2 * left_mw)
    assert results.summary["total_cost"] == pytest.approx((left_mw**2).sum())


def street():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [20, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer_from_parameters(net, 0, 1, 0.25, 20, 0.4, 1.2, 4, 0, 0)
    pp.create_line_from_parameters(net, 1, 2, 0.4, 0.2, 0.08, 0, 0.27)
    pp.create_load(net, 2, 0.01)
    pp.create_sgen(net, 2, 0.25)
    return net


def test_a_solar_plant_breaks_a_street_s_limits_under_a_tariff():
    grid = {"case": street(), "power_flow": "ac"}
    found = run({"time": TIME, "grid": grid, "market": {"kind": "tariff", "price": 50}})
    figures = found.summary["grid"]
    assert figures["max_vm_pu"] == pytest.approx(1.11506, abs=1e-5)
    assert figures["max_percent_of_limit"] == pytest.approx(115.06, abs=0.01)
    assert figures["broken_limits"] == 2


def test_a_feeder_s_generation_and_each_island_s_slack():
    main = town()
    pp.create_ext_grid(main, pp.create_bus(main, 20))
    pp.create_load(main, 4, 1.5)
    feeder = {"name": "street", "case": street(), "bus": 1}
    results = run({"time": TIME, "grid": {"case": main}, "feeder": [feeder], "market": CURVE})
    buses = results.buses.query("slot == 0").set_index("bus")
    assert buses.generation_mw[[0, 4, 1002]].tolist() == pytest.approx([5.7 - 0.24, 1.5, 0.25])
    assert buses.vm_pu[1002] == pytest.approx(1.11506, abs=1e-5)


def test_a_matpower_generator_stays_at_its_set_point(tmp_path):
    study = scenario(tmp_path, gen=[gen(1, set_mw=55), gen(2, set_mw=30)]) | {"market": CURVE}
    results = run(study)
    assert results.branches.flow_mw.tolist() == pytest.approx([70])
    assert results.buses.price[0] == pytest.approx(200)


BENT = [1, 0, 0, 4, 10, 1400, 20, 1800, 40, 2800, 60, 4200]


@pytest.mark.parametrize(
    ("unit", "cost", "available_mw", "load_mw", "total"),
    [
        (gen(2), linear(40, 1000), [0, 200], 5, 1100),
        (gen(2, min_mw=-20), linear(40, 1000), [0, 0], 5, 100),
        (gen(2, 10, 60), BENT, [0, 60], 50, 500 + 400 + 1400),
        (gen(2, -20, 60), [1, 0, 0, 3, -20, 0, -10, 50, 60, 2850], [0, 0], 50, 1000),
        # Below its minimum a unit cannot run. The curve holds above the file's maximum.
        (gen(2, 50, 60), BENT, [30, 0], 50, 500 + 500),
        (gen(2, 10, 15), BENT, [60, 60], 230, 2 * (2000 + 2300)),
    ],
)
@pytest.mark.parametrize("keys", [{}, RECEDING])
def test_costs_follow_what_is_available(unit, cost, available_mw, load_mw, total, keys, tmp_path):
    tables = {"bus": [bus(1, kind=3), bus(2, load_mw)], "gen": [gen(1), unit]}
    study = scenario(tmp_path, 2, gencost=[linear(10), cost], **tables) | keys
    results = run(study, **{"grid.generator": [{"generator": 2, "available_mw": available_mw}]})
    assert results.summary["total_cost"] == pytest.approx(total)


def test_a_tripped_generator_costs_nothing(tmp_path):
    curve = [1, 0, 0, 3, -20, 700, -10, 900, 60, 3700]
    study = scenario(tmp_path, 2, gencost=[linear(10), curve])
    trip = {"kind": "generator-trip", "generator": 2, "time": "2024-01-15 01:00"}
    assert run(study, event=[trip]).summary["total_cost"] == pytest.approx(2 * 1000 + 1300)


def test_a_substation_that_may_not_import_still_exports():
    grid = {"case": street(), "import_price": 50, "power_flow": "dc"}
    grid["generator"] = [{"generator": 0, "element": "ext_grid", "available_mw": 0}]
    results = run({"time": TIME, "grid": grid, "market": {"kind": "nodal"}})
    assert results.summary["total_cost"] == pytest.approx(-2 * 0.24 * 50)


@pytest.mark.parametrize("cause", ["available_mw", "profile", "trip"])
def test_a_unit_that_is_out_holds_no_voltage_and_pays_no_no_load_cost(cause):
    net = town()
    net.poly_cost.loc[1, "cp0_eur"] = 1000.0
    study = in_town(market={"kind": "nodal"}, grid={"case": net, "power_flow": "ac"})
    units = [{"generator": 1, "element": "gen"}, {"generator": 0, "element": "sgen"}]
    if cause == "available_mw":
        study["grid"]["generator"] = [unit | {"available_mw": [2, 0]} for unit in units]
    elif cause == "profile":
        net.profiles["renewables"]["off"] = [1, 0]
        net.gen["profile"] = [None, "off"]
        net.sgen.loc[0, "profile"] = "off"
    else:
        when = {"kind": "generator-trip", "time": "2024-01-15 01:00"}
        study["event"] = [unit | when for unit in units]
    results = run(study)
    expected = copy.deepcopy(net)
    assert results.summary["total_cost"] == pytest.approx(1000 + 10 * (10.2 + 9.7))
    expected.gen.loc[1, "p_mw"] = 0.0
    for slot, sun in enumerate((0.25, 1.5)):
        expected.sgen.loc[1, "p_mw"] = 2 * sun
        expected.gen.loc[1, "in_service"] = expected.sgen.loc[0, "in_service"] = slot == 0
        pp.runpp(expected, numba=False)
        assert by_bus(results, "vm_pu")[:, slot] == pytest.approx(expected.res_bus.vm_pu, abs=1e-6)
