"""Our market among other simulators: their forecasts, debugging, real time, and no grid of ours."""

import numpy as np
import pytest

import flexmarket
from flexmarket import InputError
from mosaik_components.flexmarket import connect_fleets
from neighbours import START, neighbour, quiet_world

CONFIG = {
    name: {"python": f"mosaik_components.flexmarket:{name}Simulator"}
    for name in ("Market", "Fleet", "Grid", "Results")
}
SUN_MW = [0.0, 1.0, 5.0, 6.0, 2.0, 0.0]
CARS = {"name": "cars", "kind": "ev", "count": 500, "arrival": START, "stay_h": 6}
CURVE = {
    "time": {"start": START, "slot_minutes": 60, "slots": 6},
    "demand": {"total_mw": 10},
    "market": {"kind": "price-curve", "curve": [[0, 0], [10, 50]], "gap": 1e-10},
    "fleet": [CARS | {"energy_kwh": 14, "power_kw": 11}],
}
RECEDING = {"receding": {"window_slots": 6}}
FORECAST = {"P_gen_forecast[MW]": lambda n: SUN_MW[n:]}


def run(out, scenario, gives=None, their_step_s=3600, debug=False, **injection):
    with quiet_world(CONFIG, max_loop_iterations=10**9, debug=debug) as world:
        with world.group():
            market_simulator = world.start("Market", scenario=scenario)
            fleets = world.start("Fleet", scenario=scenario).Fleets(schedules=True)
        connect_fleets(world, market_simulator, fleets.children)
        results = world.start("Results", scenario=scenario).Results(out=str(out))
        for entity in (market_simulator.Market(), fleets):
            world.connect(entity, results, "record")
        if gives:
            sun = neighbour(world, "Sun", their_step_s, gives=gives)
            world.connect(sun, market_simulator.Injection(**injection), *gives)
        world.run(until=6 * 3600, print_progress=False)
    return flexmarket.open_results(out)


@pytest.mark.parametrize("tables", [RECEDING, {}], ids=["receding", "in advance"])
def test_a_forecast_moves_the_charging_into_the_sun(tables, tmp_path):
    results = run(tmp_path, CURVE | tables, FORECAST)
    # 7 MWh fill the valley of net demand up to 8 MW.
    assert results.fleets.power_mw.tolist() == pytest.approx([0, 0, 3, 4, 0, 0], abs=1e-3)
    assert results.buses.renewable_mw.tolist() == pytest.approx(SUN_MW)


def test_the_plan_follows_the_forecast_and_the_outturn_the_measured_power(tmp_path):
    gives = FORECAST | {"P_gen[MW]": lambda n: SUN_MW[n] / 2, "P_load[MW]": lambda n: 1.0}
    buses = run(tmp_path, CURVE | RECEDING, gives).buses
    assert buses.planned_renewable_mw.tolist() == pytest.approx(SUN_MW)
    assert buses.renewable_mw.values == pytest.approx(np.array(SUN_MW) / 2)
    assert buses.inflexible_mw.tolist() == pytest.approx([11] * 6)


def test_a_forecast_in_other_steps(tmp_path):
    gives = {"P_load_forecast[MW]": lambda n: [3.0, 0.0, 2.0][n:]}
    buses = run(tmp_path, CURVE | RECEDING, gives, 7200, forecast_step_size=7200).buses
    assert buses.inflexible_mw.tolist() == buses.planned_inflexible_mw.tolist()
    assert buses.inflexible_mw.tolist() == pytest.approx([13, 13, 10, 10, 12, 12])


@pytest.mark.parametrize(
    ("tables", "gives", "expected"),
    [
        (RECEDING, {"P_gen_forecast[MW]": lambda n: 3.0}, "at time 0 .*give a list"),
        ({}, {"P_gen_forecast[MW]": lambda n: [1.0, 2.0]}, "does not cover them"),
        ({}, FORECAST | {"P_gen[MW]": lambda n: 0.0}, "at time 3600 .*not what was forecast"),
    ],
)
def test_a_forecast_that_cannot_be_used(tables, gives, expected, tmp_path):
    with pytest.raises(InputError, match=f"Market-0.Injection-0 at bus 0, .*{expected}"):
        run(tmp_path / "out", CURVE | tables, gives)


@pytest.mark.parametrize("tables", [RECEDING, {}], ids=["receding", "in advance"])
def test_debugging_changes_nothing(tables, tmp_path):
    scenario = CURVE | tables | {"market": CURVE["market"] | {"gap": 1e-4}}
    debugged, plain = (run(tmp_path / str(x), scenario, debug=x) for x in (True, False))
    assert debugged.devices.equals(plain.devices) and debugged.schedules.equals(plain.schedules)


@pytest.mark.parametrize(
    "tables",
    [
        {"grid": {"case": "pjm5"}, "market": {"kind": "nodal", "compare": ["flat"]}},
        {"grid": {"case": "pjm5"}},
        {"grid": {"case": "case33bw", "import_price": 50}, "market": {"kind": "nodal"}},
    ],
)
def test_results_open_without_our_grid_simulator(tables, tmp_path, command):
    cars = CURVE["fleet"][0] | {"bus": 2, "count": 50}
    scenario = CURVE | tables | {"demand": {}, "fleet": [cars]}
    results = run(tmp_path, scenario)
    whole = flexmarket.run(scenario)
    assert results.summary["total_cost"] == pytest.approx(whole.summary["total_cost"])
    assert "grid" not in results.summary and "prices" in results.figures()
    assert "could not be drawn" not in (tmp_path / "report.html").read_text("utf-8")
    assert command("report", tmp_path).exit_code == 0


@pytest.mark.filterwarnings("ignore:Simulation too slow")
def test_a_market_without_fleets_runs_in_real_time(tmp_path):
    scenario = CURVE | RECEDING | {"fleet": []}
    with quiet_world(CONFIG) as world:
        market_simulator = world.start("Market", scenario=scenario)
        results = world.start("Results", scenario=scenario).Results(out=str(tmp_path))
        world.connect(market_simulator.Market(), results, "record")
        sun = neighbour(world, "Sun", 3600, gives=FORECAST)
        world.connect(sun, market_simulator.Injection(), *FORECAST)
        world.run(until=6 * 3600, rt_factor=0.05 / 3600, print_progress=False)
    prices = flexmarket.open_results(tmp_path).buses.price
    assert prices.values == pytest.approx(5 * (10 - np.array(SUN_MW)))
