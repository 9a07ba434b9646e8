"""Fleets from parameters alone, against linear programs and the devices' own equations."""

import time

import numpy as np
import pandas as pd
import pytest
from mosaik.exceptions import SimulationError
from scipy.optimize import linprog

import flexmarket
import pool_pump
from flexmarket import InputError
from neighbours import IN_PROCESS, START, neighbour, quiet_world, run_fleet

PRICES = (50 + 30 * np.sin(np.arange(24) / 2.3) + 0.1 * np.arange(24)).tolist()
OUTDOOR_C = (2 + 5 * np.sin(np.arange(24) / 4)).tolist()
FORECAST = {"price_forecast[/MWh]": lambda n: PRICES[n:]}
WEATHER = {"T_air_forecast[C]": lambda n: OUTDOOR_C[n:]}
STAY = {"arrival": {"low": "01:00", "high": "05:00"}, "stay_h": {"low": 9, "high": 14}}
CARS = {**STAY, "energy_kwh": {"low": 10, "high": 40}, "power_kw": 7}
STORE = {"capacity_kwh": {"low": 8, "high": 14}, "initial_kwh": 5, "power_kw": 3}
HOUSES = {"power_kw": 4, "heat_loss_kw_per_c": {"low": 0.1, "high": 0.25}, "setpoint_c": 20}
HOUSES["heat_capacity_kwh_per_c"] = 8
SHOWERS = {
    "values": [0] * 7 + [9, 3] + [0] * 10 + [6] + [0] * 4,
    "every_minutes": 60,
    "repeat": True,
}
TANKS = {**STORE, "power_kw": 1, "draw_kwh_per_day": 9, "profile": SHOWERS}
SUN = np.clip(np.sin((np.arange(24) - 6) * np.pi / 12), 0, 1).tolist()
FLEETS = {
    "cars": ("EV", CARS),
    "feeding back": ("EV", CARS | {"discharge_kw": 7, "capacity_kwh": 70, "wear_cost": 5}),
    "minimum power": ("EV", CARS | {"min_power_kw": 4.2}),
    "batteries": ("Battery", STORE),
    "lossy batteries": ("Battery", STORE | {"charge_efficiency": 0.9}),
    "heat pumps": ("HeatPump", HOUSES),
    "tanks": ("WaterHeater", TANKS),
    "roofs": ("PV", {"power_kw": {"low": 3, "high": 9}, "profile": SUN}),
    "washers": ("Appliance", {**STAY, "run_h": 2, "power_kw": 2}),
}
ONE_BATTERY = {"count": 1, "capacity_kwh": 10, "initial_kwh": 5, "power_kw": 2}


def fleet(name):
    model, keys = FLEETS[name]
    return model, keys | {"name": "fleet", "count": 40}, WEATHER if model == "HeatPump" else {}


def random_cars(seed, count=25):
    """Whole hours, so that a linear program can be written down."""
    rng = np.random.default_rng(seed)
    first = rng.integers(0, 10, count)
    stay = rng.integers(6, 14, count)
    power_kw = rng.choice([3.7, 7.0, 11.0], count)
    cars = pd.DataFrame({"stay_h": stay, "power_kw": power_kw})
    cars["arrival"] = pd.Timestamp(START) + pd.to_timedelta(first, "h")
    cars["energy_kwh"] = power_kw * stay * rng.uniform(0.1, 0.6, count)
    there = (first[:, None] <= np.arange(24)) & (np.arange(24) < (first + stay)[:, None])
    return cars, there * power_kw[:, None]


def least_bill(cars, most_kw, limit_kw):
    """None if the limit is too low."""
    found = linprog(
        np.tile(PRICES, len(cars)) / 1000,
        np.tile(np.eye(24), len(cars)),
        np.full(24, limit_kw),
        np.kron(np.eye(len(cars)), np.ones(24)),
        cars.energy_kwh,
        [(0, each) for each in most_kw.ravel()],
    )
    return found.fun


@pytest.mark.parametrize("name", [name for name in FLEETS if name != "minimum power"])
def test_on_a_forecast_every_kind_pays_what_it_would_under_that_tariff(name):
    model, keys, weather = fleet(name)
    seen = run_fleet(model, keys, 24, FORECAST | weather)
    scenario = flexmarket.Scenario(
        time=flexmarket.Time(start=START, slot_minutes=60, slots=24),
        market=flexmarket.TariffMarket(price=PRICES),
        weather=flexmarket.Weather(outdoor_c=OUTDOOR_C),
        fleet=[getattr(flexmarket, model)(**keys)],
    )
    expected_mw = flexmarket.run(scenario).fleets.power_mw
    assert np.ptp(expected_mw) > 0.01
    assert seen.P.values == pytest.approx(expected_mw.values, abs=1e-7)


@pytest.mark.parametrize("name", FLEETS)
def test_a_set_point_is_met_within_the_announced_range_and_needs_come_first(name):
    model, keys, weather = fleet(name)
    wanted_mw = np.random.default_rng(1).uniform(-0.25, 0.2, 24)
    seen = run_fleet(model, keys, 24, {"P_set[MW]": lambda n: wanted_mw[n]} | weather)
    possible_mw = np.clip(wanted_mw[1:], seen.P_min[:-1], seen.P_max[:-1])
    one_device_mw = {"minimum power": 0.01, "washers": 0.002}.get(name, 1e-9)
    assert seen.P[1:].values == pytest.approx(possible_mw.values, abs=one_device_mw)
    assert (seen.P - seen.P_mismatch).values == pytest.approx(wanted_mw)
    assert (seen.P_max - seen.P_min).max() > 0.01
    if "E_unmet" in seen:
        unsteered = run_fleet(model, keys, 24)
        assert seen.P.sum() == pytest.approx(unsteered.P.sum())
        assert seen.E_unmet.iloc[-1] == pytest.approx(unsteered.E_unmet.iloc[-1])


@pytest.mark.parametrize("wanted_mw", [0.0, 1.0])
def test_a_building_follows_its_equation_and_stays_in_its_band(wanted_mw):
    keys = HOUSES | {"count": 1, "heat_loss_kw_per_c": 0.2, "cop": 3}
    gives = {"P_set[MW]": lambda n: wanted_mw, "T_air[C]": lambda n: OUTDOOR_C[n]}
    seen = run_fleet("HeatPump", keys, 24, gives)
    indoor_c = 20.0
    kept = np.exp(-0.2 / 8)
    for row, outdoor_c in zip(seen.itertuples(), OUTDOOR_C, strict=True):
        indoor_c = kept * indoor_c + (1 - kept) * (outdoor_c + 3 * 1000 * row.P / 0.2)
        assert row.T_indoor == pytest.approx(indoor_c)
    assert indoor_c == pytest.approx(21 if wanted_mw else 19)


def test_a_tank_that_is_told_to_draw_nothing_still_heats_ahead_of_the_showers():
    keys = TANKS | {"count": 1, "capacity_kwh": 10, "initial_kwh": 1}
    seen = run_fleet("WaterHeater", keys, 24, {"P_set[MW]": lambda n: 0})
    level_kwh = 1 + np.cumsum(1000 * seen.P - np.array(SHOWERS["values"]) / 2)
    assert level_kwh.min() == pytest.approx(0, abs=1e-9)
    assert seen.SoC.values == pytest.approx(level_kwh.values / 10)


def test_a_battery_is_not_bound_by_the_end_of_the_world():
    seen = run_fleet("Battery", ONE_BATTERY, 4, {"P_set[MW]": lambda n: 0.002})
    assert seen.P.tolist() == pytest.approx([0.002, 0.002, 0.001, 0])
    assert seen.SoC.tolist() == pytest.approx([0.7, 0.9, 1, 1])
    assert seen.P_mismatch.tolist() == pytest.approx([0, 0, -0.001, -0.002])
    assert seen.P_min.tolist() == pytest.approx([-0.002] * 4)


def test_an_evs_state_is_the_share_of_its_energy_that_it_has_drawn():
    keys = {"count": 1, "arrival": "2024-01-15 01:00", "stay_h": 9, "energy_kwh": 20, "power_kw": 8}
    assert run_fleet("EV", keys, 5).SoC.tolist() == pytest.approx([0, 0.4, 0.8, 1, 1])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("prices", [FORECAST, {}], ids=["on prices", "at once"])
def test_a_tight_limit_is_held_and_every_car_is_charged(seed, prices):
    cars, most_kw = random_cars(seed)
    tightest_kw = next(x for x in range(10, 200) if least_bill(cars, most_kw, x) is not None)
    limit_kw = 1.1 * tightest_kw
    seen = run_fleet(
        "EV", {"devices": cars}, 24, {"P_limit[MW]": lambda n: limit_kw / 1000} | prices
    )
    assert seen.P.max() == pytest.approx(limit_kw / 1000) and not seen.P_mismatch.any()
    assert 1000 * seen.P.sum() == pytest.approx(cars.energy_kwh.sum())
    if prices:
        assert pytest.approx(least_bill(cars, most_kw, limit_kw), rel=1e-3) == seen.P @ PRICES


def test_a_limit_that_is_too_low_is_reported():
    cars, _ = random_cars(0)
    seen = run_fleet("EV", {"devices": cars}, 24, {"P_limit[MW]": lambda n: 0.01})
    assert seen.P_mismatch.values == pytest.approx(np.maximum(seen.P - 0.01, 0).values, abs=1e-9)
    assert seen.P_mismatch.max() > 0.01
    assert 1000 * seen.P.sum() == pytest.approx(cars.energy_kwh.sum())


def test_a_limit_curtails_feed_in_too():
    keys = {"count": 10, "power_kw": 10, "profile": SUN}
    seen = run_fleet("PV", keys, 24, {"P_limit[MW]": lambda n: 0.06})
    assert seen.P.values == pytest.approx(-np.minimum(0.1 * np.array(SUN), 0.06))


def test_on_prices_alone_the_second_day_is_as_cheap_as_with_a_forecast():
    model, keys, _ = fleet("cars")
    blind = run_fleet(model, keys, 48, {"price[/MWh]": lambda n: PRICES[n % 24]})
    told = run_fleet(model, keys, 48, {"price_forecast[/MWh]": lambda n: (PRICES * 3)[n:][:24]})
    assert blind.P[24:].values == pytest.approx(told.P[24:].values)
    assert blind.P.sum() == pytest.approx(told.P.sum())


def test_an_hourly_forecast_steers_a_fleet_of_quarter_hours():
    cars, most_kw = random_cars(3)
    keys = {"devices": cars, "forecast_step_size": 3600}
    seen = run_fleet("EV", keys, 96, FORECAST, step_s=900, their_step_s=3600)
    assert seen.P @ np.repeat(PRICES, 4) / 4 == pytest.approx(least_bill(cars, most_kw, 1e9))


def test_a_users_own_kind_has_a_model_too():
    seen = run_fleet(pool_pump.PoolPump.__name__, {"count": 2, "power_kw": 1}, 24, FORECAST)
    assert set(np.flatnonzero(seen.P)) == set(np.argsort(PRICES)[:6])


@pytest.mark.filterwarnings("ignore:Simulation too slow")
def test_debugging_and_real_time_change_nothing():
    expected = run_fleet("Battery", ONE_BATTERY, 5, FORECAST)
    assert run_fleet("Battery", ONE_BATTERY, 5, FORECAST, debug=True).equals(expected)
    began = time.perf_counter()
    assert run_fleet("Battery", ONE_BATTERY, 5, FORECAST, rt_factor=0.1 / 3600).equals(expected)
    assert time.perf_counter() - began > 0.39


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("price[/MWh]", float("nan"), "Source.one gave nan as price"),
        ("price[/MWh]", None, "gave None as price"),
        ("P_set[MW]", "3", "gave '3' as P_set"),
        ("P_limit[MW]", [1], r"gave \[1\] as P_limit"),
        ("price_forecast[/MWh]", 30, "gave 30 as price_forecast.*give a list"),
        ("price_forecast[/MWh]", [], "give a list"),
        ("price_forecast[/MWh]", [1, float("inf")], r"gave inf as price_forecast\[/MWh\]\[1\]"),
    ],
)
def test_a_bad_input_names_the_entity_and_the_time(name, value, expected):
    good = [1.0] if "forecast" in name else 1.0
    when = r"Fleets.Battery-0, at time 7200 \(2024-01-15 02:00\): .*"
    with pytest.raises(InputError, match=when + expected):
        run_fleet("Battery", ONE_BATTERY, 4, {name: lambda n: value if n == 2 else good})


@pytest.mark.parametrize(
    ("model", "keys", "gives", "expected"),
    [
        ("HeatPump", HOUSES | {"count": 1}, {}, r"HeatPump-0, at time 0 .*connect T_air\[C\]"),
        ("HeatPump", HOUSES | {"count": 1}, {"T_air[C]": lambda n: 280}, "give it in °C"),
        ("Battery", ONE_BATTERY, {"SoC": lambda n: 1}, "SoC is not one of its inputs"),
        ("Battery", ONE_BATTERY | {"power_kw": -1}, {}, "Battery-0, power_kw: is -1"),
        ("EV", {"powr_kw": 1}, {}, "Fleets.EV-0, powr_kw: unknown key; did you mean 'power_kw'"),
        ("Battery", ONE_BATTERY | {"feeder": "a"}, {}, "feeder: unknown key"),
        ("Battery", {"count": 1}, {}, "Battery-0, capacity_kwh: is missing"),
        ("PV", {"count": 1, "power_kw": 1, "profile": [1, 1]}, {}, "PV-0, profile: has 2 values"),
    ],
)
def test_a_wrong_fleet_or_connection(model, keys, gives, expected):
    with pytest.raises(InputError, match=expected):
        run_fleet(model, keys, 4, gives)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"start_date": START}, "give it start_date and step_size, or a scenario"),
        ({"start_date": START, "stepsize": 60}, "did you mean 'step_size'"),
        ({"start_date": "noon", "step_size": 60}, "start_date: 'noon' is not a time"),
        ({"start_date": START, "step_size": 1.5}, "time_resolution"),
    ],
)
def test_wrong_settings(settings, expected):
    with quiet_world({"F": IN_PROCESS}) as world, pytest.raises(InputError, match=expected):
        world.start("F", **settings)


@pytest.mark.slow
def test_another_process_gives_the_same_and_its_error_ends_the_script(capfd):
    config = {"F": {"cmd": "%(python)s -m mosaik_components.flexmarket %(addr)s"}}
    gives = {"price_forecast[/MWh]": lambda n: PRICES[n:] if n < 8 else "soon"}
    seen = []
    with quiet_world(config, mosaik_config={"start_timeout": 90}) as world:
        simulator = world.start("F", "Far", start_date=START, step_size=3600)
        battery = simulator.Battery(**ONE_BATTERY)
        world.connect(neighbour(world, "Source", 3600, gives=gives), battery, *gives)
        world.connect(battery, neighbour(world, "Recorder", 3600, seen=seen), "P[MW]")
        with pytest.raises(SimulationError, match="Far"):
            world.run(until=24 * 3600, print_progress=False)
        message = simulator.last_error()
    assert "Far.Battery-0, at time 28800" in message and message in capfd.readouterr().err
    assert [x["P[MW]"] for x in seen] == run_fleet("Battery", ONE_BATTERY, 8, FORECAST).P.tolist()
