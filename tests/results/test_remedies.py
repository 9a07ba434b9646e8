"""The message of a run without a solution: it names what binds, and each of its remedies works.

Each case lists every remedy that is advised, as a phrase of the message and the overrides that
follow it. A remedy that a case does not list fails the test.
"""

import json
import re
from copy import deepcopy

import pandapower as pp
import pandapower.networks as networks
import pytest

import flexmarket
from flexmarket.diagnosis.infeasibility import shortage_lines
from flexmarket.running import trials
from flexmarket.simulation.shortages import add_shortages
from studies import as_scenario, two_buses

PRICED = {"market.shortage_price": {"market.shortage_price": 1000}}
DC = {'power_flow = "dc"': {"grid.power_flow": "dc"}}
EVS = {"name": "evs", "kind": "ev", "arrival": "2030-01-01 00:00", "power_kw": 5, "bus": 1}


def study(net, slots=1, **tables):
    time = {"start": "2030-01-01", "slot_minutes": 60, "slots": slots}
    tables["grid"] = {"case": net} | tables.get("grid", {})
    return {"time": time, **tables, "market": {"kind": "nodal"} | tables.get("market", {})}


def add_line(net, one, other, limit_mw):
    current_ka = limit_mw / 110 / 3**0.5
    pp.create_line_from_parameters(
        net, one, other, 1, 0.01, 0.3, 0, current_ka, max_loading_percent=100
    )


def add_island(net, load_mw, limit_mw=500, min_mw=0, max_mw=100):
    one, other = pp.create_buses(net, 2, 110)
    substation = pp.create_ext_grid(net, one, min_p_mw=min_mw, max_p_mw=max_mw)
    pp.create_poly_cost(net, substation, "ext_grid", 10)
    pp.create_load(net, other, load_mw)
    add_line(net, one, other, limit_mw)
    return net


def link(load_mw=50, local_mw=None, fixed_mw=None, **limits):
    """A substation at bus 0, and one line to the load at bus 1. Generator 5 may stand there."""
    net = add_island(pp.create_empty_network(), load_mw, **limits)
    if local_mw is not None:
        pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=local_mw, controllable=True, index=5)
        pp.create_poly_cost(net, 5, "gen", 50)
    if fixed_mw is not None:
        pp.create_sgen(net, 1, fixed_mw, index=5)
    return net


def village(load_mw=0.01, solar_mw=0.0):
    """A transformer, and 400 m of cable to a load and a solar plant at bus 2."""
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, kv) for kv in (20, 0.4, 0.4)]
    pp.create_ext_grid(net, buses[0])
    pp.create_transformer(net, *buses[:2], "0.63 MVA 20/0.4 kV")
    pp.create_line_from_parameters(net, *buses[1:], 0.4, 0.2, 0.08, 0, 0.6)
    pp.create_load(net, 2, load_mw)
    if solar_mw:
        pp.create_sgen(net, 2, solar_mw)
    return net


def unit(**keys):
    return {"grid.generator": [keys]}


def message_of(scenario):
    with pytest.raises(flexmarket.NoSolutionError) as caught:
        flexmarket.run(scenario)
    return str(caught.value)


def changed(scenario, overrides):
    scenario = deepcopy(scenario)
    for path, value in overrides.items():
        table, _, key = path.partition(".")
        if table == "feeder":
            scenario["feeder"][0][key.partition(".")[2]] = value
        elif key:
            scenario.setdefault(table, {})[key] = value
        else:
            scenario[table] = value
    return scenario


def check(scenario, says, fixes):
    """The message matches `says`, advises just the `fixes`, and each of them solves the run."""
    message = message_of(scenario)
    assert re.search(says, message, re.S), message
    advice = re.findall(r"^(?: +- |The run has|Slots 0|It may|To run on).*", message, re.M)
    assert all(any(phrase in line for phrase in fixes) for line in advice), message
    for phrase, overrides in fixes.items():
        assert any(phrase in line for line in advice), message
        summary = flexmarket.run(changed(scenario, overrides)).summary
        assert summary["converged"], phrase
        assert bool(summary["shortages"]) == (phrase in PRICED), phrase
    return message


def test_a_substation_at_its_maximum():
    net = link(6, max_mw=10)
    add_line(net, 1, pp.create_bus(net, 110), 500)
    pp.create_load(net, 2, 6)
    fixes = {
        "Lower the demand with demand.peak_mw": {"demand.peak_mw": 10},
        "higher available_mw to generator 0": unit(generator=0, available_mw=12),
        "available_mw at buses 1, 2": {
            "grid.generator": [{"bus": bus, "available_mw": 1} for bus in (1, 2)]
        },
    }
    says = "exists.*by 1 MW in slot 0.*generator 0 at bus 0 is at its maximum of 10 MW"
    check(study(net), says, fixes | PRICED)


def test_a_generator_that_available_mw_holds_back():
    grid = {"generator": [{"generator": 0, "available_mw": [80, 45]}]}
    fixes = {
        "demand.total_mw": {"demand.total_mw": [50, 45]},
        "higher available_mw": unit(generator=0, available_mw=50),
        "at bus 1": {"grid.generator": [*grid["generator"], {"bus": 1, "available_mw": 5}]},
    }
    scenario = study(link(), 2, grid=grid, demand={"total_mw": 50})
    check(scenario, "by 5 MW in slot 1.*at its available output of 45 MW", fixes | PRICED)


def test_only_the_generators_of_the_short_island_are_named():
    fixes = {
        "demand.peak_mw": {"demand.peak_mw": 60},
        "higher available_mw to generator 1 at bus 2.": unit(generator=1, available_mw=30),
        "at bus 3": unit(bus=3, available_mw=10),
    }
    scenario = study(add_island(link(60, max_mw=60), 30, max_mw=20))
    assert "generator 0" not in check(scenario, "bus 3 is short by 10 MW", fixes | PRICED)


def test_a_line_that_load_overloads_and_the_generator_behind_it():
    fixes = {
        "demand.peak_mw": {"demand.peak_mw": 70},
        "higher available_mw to generator 5": unit(generator=5, available_mw=20),
        "Add a [[grid.generator]] with available_mw at bus 1": unit(bus=1, available_mw=10),
        "grid.max_loading_percent": {"grid.max_loading_percent": 120},
    }
    scenario = study(link(80, local_mw=10, limit_mw=60))
    says = "70 MW towards bus 1, and may carry 60 MW; generator 5 at bus 1 is at its maximum of 10"
    check(scenario, says, fixes | PRICED)
    priced = flexmarket.run(changed(scenario, {"market.shortage_price": 1000})).summary
    [line] = shortage_lines(priced["shortages"], None)
    assert re.search(r"short by 10 MW.*line 0-1 .* has to carry 70 MW.*; generator 5 ", line)
    assert "generator 0" not in line


def test_a_line_that_generation_overloads():
    fixes = {
        "give available_mw to generator 5": unit(generator=5, available_mw=90),
        "grid.max_loading_percent": {"grid.max_loading_percent": 140},
    }
    scenario = study(link(10, fixed_mw=90, limit_mw=60, min_mw=-100))
    check(scenario, "by 20 MW.*towards bus 0.*fixed output of 90 MW", fixes | PRICED)


def test_a_line_that_is_overloaded_both_ways_has_both_causes():
    demand = {"total_mw": [70, 10], "renewable_mw": [0, 90]}
    scenario = study(link(limit_mw=60, min_mw=-100), 2, demand=demand)
    fixes = {
        "demand.total_mw": {"demand.total_mw": [60, 10]},
        "demand.renewable_mw": {"demand.renewable_mw": [0, 70]},
    }
    message = message_of(scenario)
    assert re.search("In slot 0, .*towards bus 1.*In slot 1, .*towards bus 0", message)
    assert all(phrase in message for phrase in fixes)
    flexmarket.run(changed(scenario, fixes["demand.total_mw"] | fixes["demand.renewable_mw"]))


@pytest.mark.parametrize(
    ("keys", "demand", "says", "fixes"),
    [
        ({"min_mw": 58}, {}, "generator 0 at bus 0 is at its minimum of 58 MW", {}),
        (
            {"fixed_mw": 58},
            {},
            "generator 5 at bus 1 has a fixed output of 58 MW",
            {"give available_mw to generator 5": unit(generator=5, available_mw=58)},
        ),
        (
            {},
            {"renewable_mw": 58},
            "58 MW of renewable output",
            {"Lower demand.renewable_mw": {"demand.renewable_mw": 50}},
        ),
    ],
)
def test_a_surplus(keys, demand, says, fixes):
    lowered = link(**keys | {"min_mw": keys.get("min_mw", 0) - 8})
    fixes = fixes | {
        "Raise the demand with demand.peak_mw": {"demand.peak_mw": 58},
        "In grid.case, lower the minimum": {"grid.case": lowered},
    }
    check(study(link(**keys), demand=demand), f"surplus by 8 MW.*{says}", fixes | PRICED)


def test_solar_power_that_raises_the_voltage():
    net = village(solar_mw=0.25)
    fixes = {
        'give available_mw to generator 0 (element "sgen")': unit(
            generator=0, element="sgen", available_mw=0.25
        ),
        "grid.max_vm_pu": {"grid.max_vm_pu": 1.15},
    }
    scenario = study(net, grid={"import_price": 50})
    message = check(scenario, "upper voltage limit of 1.1 pu at bus 2", fixes | PRICED)
    pp.runpp(net, numba=False)
    above_pu = float(re.search(r"is broken by (\S+) pu", message)[1])
    assert above_pu == pytest.approx(net.res_bus.vm_pu[2] - 1.1, abs=5e-4)


def test_load_that_lowers_the_voltage_of_a_feeder():
    feeder = {"name": "village", "case": village(0.2), "bus": 1}
    fixes = {
        "feeder.village.peak_mw": {"feeder.village.peak_mw": 0.15},
        "at bus 1002": unit(bus=1002, available_mw=0.05),
        "feeder.village.min_vm_pu": {"feeder.village.min_vm_pu": 0.85},
    }
    says = r"lower voltage limit of 0.9 pu at bus 1002 is broken by 0.0\d+ pu"
    check(study(link(), feeder=[feeder]), says, fixes | PRICED)


def test_low_voltage_at_many_buses_is_one_cause():
    """So many limits are broken that the market would rather leave load unserved."""
    net = networks.case33bw()
    grid = {"import_price": 50, "min_vm_pu": 0.96}
    fixes = {
        "demand.peak_mw": {"demand.peak_mw": 1.5},
        "grid.min_vm_pu": {"grid.min_vm_pu": 0.9},
        "at buses 14, 15, 16, 17, 28, 29, 30, 31, 32": {
            "grid.generator": [
                {"bus": bus, "available_mw": 0.3} for bus in (14, 15, 16, 17, 28, 29, 30, 31, 32)
            ]
        },
    }
    message = check(study(net, grid=grid), "voltage limit of 0.96 pu at bus 17", fixes | PRICED)
    pp.runpp(net, numba=False)
    lowest_pu = float(re.search(r"would be about (\S+) pu", message)[1])
    assert lowest_pu == pytest.approx(net.res_bus.vm_pu.min(), abs=5e-3)


def test_reserve_that_nobody_offers():
    fixes = {
        "Lower market.reserve_mw": {"market.reserve_mw": 0},
        "[[market.reserve_offer]] for bus 0": {"market.reserve_offer": [{"bus": 0}]},
    }
    scenario = study(link(), market={"reserve_mw": 20})
    check(scenario, "short by 20 MW.*no generator in service offers reserve", fixes | PRICED)


def test_reserve_without_room():
    fixes = {
        "Lower market.reserve_mw": {"market.reserve_mw": 10},
        "demand.peak_mw": {"demand.peak_mw": 80},
        "higher available_mw to generator 0": unit(generator=0, available_mw=110),
    }
    scenario = study(link(90), market={"reserve_mw": 20, "reserve_offer": [{"linear": 1}]})
    check(scenario, "has 10 MW of room below its maximum of 100 MW", fixes | PRICED)


def evening(peak_mw=58, **tables):
    """EVs need 200 MWh, and the line of 60 MW has room for that only in the first six hours."""
    demand = {"total_mw": [20] * 6 + [peak_mw] * 6}
    fleet = EVS | {"count": 10_000, "stay_h": 12, "energy_kwh": 20}
    return study(link(limit_mw=60), 12, demand=demand, fleet=[fleet], **tables)


ROOM_FOR_EVS = {
    "demand.total_mw": {"demand.total_mw": 20},
    "fewer devices": {"fleet": [evening()["fleet"][0] | {"count": 300}]},
    "available_mw at bus 1": unit(bus=1, available_mw=50),
    "grid.max_loading_percent": {"grid.max_loading_percent": 200},
} | PRICED


@pytest.mark.slow
def test_a_window_that_is_too_short():
    scenario = evening(receding={"window_slots": 4})
    message = message_of(scenario)
    slots = int(
        re.search(r"has a solution if you raise .*window_slots from 4 to (\d+)", message)[1]
    )
    fixes = ROOM_FOR_EVS | {"receding.window_slots": {"receding.window_slots": slots}}
    assert "exists" not in check(scenario, "In the window from slot", fixes)


def test_demand_and_devices_that_each_overload_a_line_have_to_fall_together():
    fleet = EVS | {"count": 14_000, "stay_h": 1, "energy_kwh": 5}
    both = {"demand.peak_mw": 30, "fleet": [fleet | {"count": 6000}]}
    fixes = {
        "demand.peak_mw, and also give the fleets fewer devices": both,
        "available_mw at bus 1": unit(bus=1, available_mw=80),
        "grid.max_loading_percent": {"grid.max_loading_percent": 240},
    }
    check(study(link(70, limit_mw=60, max_mw=200), fleet=[fleet]), "by 80 MW", fixes | PRICED)


def test_a_window_is_not_blamed_if_no_longer_one_helps():
    message = message_of(evening(peak_mw=65, receding={"window_slots": 4}))
    assert "window_slots" not in message and "line 0-1" in message


def test_a_scheme_is_blamed_only_if_the_equilibrium_has_a_solution():
    flat = {"coordination": "flat"}
    fixes = ROOM_FOR_EVS | {'"equilibrium"': {"market.coordination": "equilibrium"}}
    check(evening(market=flat), "No feasible solution was found under flat", fixes)
    assert "equilibrium" not in message_of(evening(peak_mw=65, market=flat))


def test_changes_that_help_only_together_are_advised_together():
    scenario = evening(market={"coordination": "flat"}, receding={"window_slots": 4})
    assert re.search('if you set .*"equilibrium", and raise .* to 12', message_of(scenario))
    both = {"market.coordination": "equilibrium", "receding.window_slots": 12}
    assert flexmarket.run(changed(scenario, both)).summary["converged"]


def test_rounds_that_run_out_before_any_solution():
    scenario = evening(market={"max_rounds": 1})
    fixes = {phrase: each for phrase, each in ROOM_FOR_EVS.items() if phrase not in PRICED}
    message = message_of(scenario)
    assert "solution if you raise market.max_rounds to 500" in message
    assert "shortage_price" not in message and all(phrase in message for phrase in fixes)
    assert flexmarket.run(changed(scenario, {"market.max_rounds": 500})).summary["converged"]


def test_a_change_that_could_not_be_tried_is_not_promised(monkeypatch):
    monkeypatch.setattr(trials, "MOST_DEVICES", 10)
    message = message_of(evening(receding={"window_slots": 4}))
    assert "It may help to raise receding.window_slots" in message
    assert "has a solution" not in message


def test_a_forecast_that_is_too_high():
    receding = {"window_slots": 2, "foresight": "forecast", "demand_forecast_mw": [50, 110]}
    fixes = {
        "receding.demand_forecast_mw.": {"receding.demand_forecast_mw": [50, 100]},
        "higher available_mw": unit(generator=0, available_mw=110),
        "at bus 1": unit(bus=1, available_mw=10),
        'foresight = "perfect" and take out demand_forecast_mw': {"receding": {"window_slots": 2}},
    }
    scenario = study(link(), 2, receding=receding, demand={"total_mw": 50})
    message = message_of(scenario)
    assert "exists" not in message and all(phrase in message for phrase in fixes)
    for overrides in (*fixes.values(), {"market.shortage_price": 1000}):
        assert not flexmarket.run(changed(scenario, overrides)).summary["shortages"]


@pytest.mark.slow
def test_a_forecast_that_is_too_low_leaves_the_evs_no_time():
    receding = {"window_slots": 12, "foresight": "forecast", "demand_forecast_mw": 20}
    fixes = ROOM_FOR_EVS | {'foresight = "perfect"': {"receding": {"window_slots": 12}}}
    check(evening(receding=receding), "In the real course of slot 6", fixes)


def test_a_trip_is_named_and_its_generator_is_not_offered_as_a_remedy():
    trip = {"kind": "generator-trip", "generator": 5, "time": "2030-01-01 01:00"}
    fixes = {
        "demand.peak_mw": {"demand.peak_mw": 100},
        "higher available_mw to generator 0 at bus 0.": unit(generator=0, available_mw=120),
        "Add a [[grid.generator]]": unit(bus=1, available_mw=20),
        "take out the [[event]]": {"event": []},
    }
    says = (
        r"generator 5 at bus 1 is unavailable.*event\[0\], generator 5 at bus 1 is out from slot 1"
    )
    check(study(link(120, local_mw=30), 3, event=[trip]), says, fixes | PRICED)


def test_a_compared_scheme_says_what_binds(tmp_path):
    flexmarket.run(evening(market={"compare": ["flat"]}), out=tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    [line] = shortage_lines(summary["compared"]["flat"]["shortages"], None)
    assert re.search("slots 6-11.*has to carry 74.67 MW towards bus 1, and may carry 60 MW", line)


def test_stored_shortages_without_the_added_keys_are_continued_and_shown():
    what = "the lower voltage limit of 0.9 pu at bus 2 is broken, in terms of load,"
    stored = {what: {"what": what, "slots": [1], "mw": [0.5]}}
    assert [*shortage_lines(list(stored.values()), None)] == [f"{what} by 0.5 MW in slot 1"]
    cause = {"kind": "low voltage", "slot": 0, "mw": 2, "binds": ["it is low"], "changes": {}}
    new = {"what": what, "slots": [0], "mw": [2], "pu": [0.1], "causes": [cause]}
    add_shortages(stored, [new], 4)
    [line] = shortage_lines(list(stored.values()), None)
    assert line == f"{what} by up to 2 MW in slots 1, 4 (most in slot 4). In slot 4, it is low"


@pytest.mark.parametrize(
    ("demand", "says", "key"),
    [
        ({"total_mw": 40}, "40 MW that are drawn", "demand.total_mw"),
        ({"total_mw": 3, "renewable_mw": 903}, "900 MW that are fed in", "demand.renewable_mw"),
    ],
)
@pytest.mark.slow
def test_a_power_flow_that_does_not_converge(demand, says, key):
    scenario = study(networks.case33bw(), grid={"power_flow": "ac"}, demand=demand)
    scenario["market"] = {"kind": "tariff", "price": 50}
    share = float(re.search(r"about (\d+)%", message_of(scenario))[1]) / 100
    less = {key: 0.9 * share * demand[key.partition(".")[2]]}
    check(scenario, says, {key: less} | DC)


def test_a_power_flow_that_a_fleet_keeps_from_converging():
    fleet = EVS | {"count": 1000, "stay_h": 1, "energy_kwh": 5, "bus": 2}
    scenario = study(village(), grid={"power_flow": "ac"}, fleet=[fleet])
    scenario["market"] = {"kind": "tariff", "price": 50}
    fixes = {"fewer devices. They draw most at bus 2": {"fleet": [fleet | {"count": 50}]}}
    check(scenario, "5.01 MW that are drawn", fixes | DC)


def test_a_power_flow_that_the_grids_own_generation_keeps_from_converging():
    scenario = study(village(solar_mw=20), grid={"power_flow": "ac"})
    scenario["market"] = {"kind": "tariff", "price": 50}
    fixes = {"generators. Most is fed in at bus 2": {"grid.case": village(solar_mw=1)}}
    check(scenario, "19.99 MW that are fed in", fixes | DC)


def test_an_angle_limit(tmp_path):
    """With a reactance of 0.1 pu, 2 degrees let about 35 MW through."""
    scenario = as_scenario(two_buses([50]), tmp_path)
    text = (tmp_path / "grid.m").read_text()
    (tmp_path / "wide.m").write_text(text)
    (tmp_path / "grid.m").write_text(text.replace("-360.0 360.0", "-2 2"))
    fixes = {
        "demand.total_mw": {"demand.total_mw": 34},
        "available_mw at bus 2": unit(bus=2, available_mw=16),
        "Widen the angle limit": {"grid.case": str(tmp_path / "wide.m")},
    }
    check(scenario, "angle limit of 2 degrees on line 1-2 .* by 15.09 MW", fixes | PRICED)


def test_bidders_that_cannot_take_a_surplus():
    fleet = {"name": "plants", "kind": "curtailable", "count": 3, "limit_mw": 3, "quadratic": 1}
    scenario = {
        "time": {"start": "2030-01-01", "slot_minutes": 60, "slots": 1},
        "market": {"kind": "supply-function", "deficit_mw": -10},
        "fleet": [fleet],
    }
    says = "1 MW less\nRaise limit_mw or add customers in fleet 'plants', or bring .* nearer to 0"
    assert re.search(says, message_of(scenario))
    for fix in ({"fleet.plants.limit_mw": 4}, {"fleet.plants.count": 4}, {"market.deficit_mw": -9}):
        assert flexmarket.run(scenario, overrides=fix).summary["converged"]

    strategic = changed(scenario, {"market.deficit_mw": -9, "market.behaviour": "strategic"})
    assert re.search("limit_mw of half the need, or set market.behaviour", message_of(strategic))
    for fix in ({"fleet.plants.limit_mw": 4.5}, {"market.behaviour": "competitive"}):
        assert flexmarket.run(strategic, overrides=fix).summary["converged"]

    dear = changed(scenario, {"market.deficit_mw": 1, "market.start_price": 1e-200})
    assert re.search("high enough .* In slot 0 .* 1 MW are needed", message_of(dear))


def test_houses_without_supply():
    houses = {"name": "houses", "kind": "hvac", "count": 2, "power_kw": 3, "setpoint_c": 22}
    houses |= {"initial_c": 15, "leak_per_h": 0.1, "gain_c_per_kwh": 1, "comfort_cost": 1}
    scenario = {
        "time": {"start": "2030-01-01", "slot_minutes": 60, "slots": 3},
        "weather": {"outdoor_c": 0},
        "market": {"kind": "real-time-pricing", "supply_mw": 0, "base_price": 100},
        "fleet": [houses],
    }
    assert re.search("want 0.006 MW.*market.supply_mw .* 2 later slots", message_of(scenario))
    assert flexmarket.run(scenario, overrides={"market.supply_mw": 0.001}).summary["converged"]
