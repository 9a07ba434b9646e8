"""Stays that cross a run's start or end: results do not depend on where a repeating day is cut."""

import tomllib

import numpy as np
import pandas as pd
import pytest
import tomli_w
from scipy.optimize import linprog

import flexmarket
from flexmarket.examples import builtin_scenarios
from flexmarket.results.wording import remarks
from resuming import interrupt

HOURS = np.arange(24)
DEMAND_MW = 2 + np.cos((HOURS - 17) * np.pi / 12) + 0.01 * np.sin(HOURS)
PRICE = 100 * DEMAND_MW
CURVE = [[0, 10], [10, 510]]
CARS = {
    "name": "cars",
    "kind": "ev",
    "count": 300,
    "arrival": {"mean": "18:00", "sd_h": 2},
    "stay_h": {"mean": 13, "sd": 1.5},
    "energy_kwh": {"mean": 20, "sd": 8, "low": 2},
    "power_kw": 7,
}
FEEDS_BACK = {"discharge_kw": 5, "capacity_kwh": 80, "charge_efficiency": 0.9, "wear_cost": 5}
WASHERS = {
    "name": "cars",
    "kind": "appliance",
    "count": 300,
    "arrival": {"mean": "20:00", "sd_h": 2},
    "stay_h": {"low": 8, "high": 12},
    "run_h": {"low": 1, "high": 3},
    "power_kw": 2,
}
FLEETS = {
    "plain": CARS,
    "feeds back": CARS | FEEDS_BACK | {"count": 40},
    "least power": CARS | {"min_power_kw": 1.4, "count": 40},
    "hurried": CARS | {"stay_h": {"low": 1, "high": 9}, "discomfort": 3},
    "appliances": WASHERS,
}
SCHEMES = ["time-greedy", "flat", "price-greedy"]


def daily(values, hour):
    return {"values": np.roll(values, -hour).tolist(), "every_minutes": 60, "repeat": True}


def study(fleet, hour, days=1, kind="tariff", **more):
    market = {"kind": kind, "compare": SCHEMES, "price": daily(PRICE, hour)}
    return {
        "time": {"start": f"2030-01-15 {hour:02}:00", "slot_minutes": 60, "slots": int(24 * days)},
        "demand": {"total_mw": daily(DEMAND_MW, hour)},
        "market": market,
        "fleet": [fleet],
    } | more


def by_scheme(results, key):
    runs = [results.summary, *results.summary["compared"].values()]
    return np.array([run["fleets"]["cars"].get(key, run.get(key)) for run in runs])


def by_clock(results, hour):
    return np.roll(results.fleets.groupby("slot").power_mw.sum().to_numpy(), hour)


@pytest.mark.parametrize("fleet", FLEETS)
def test_one_day_gives_the_same_results_wherever_it_is_cut(fleet):
    noon = flexmarket.run(study(FLEETS[fleet], 12))
    for hour in (0, 3, 19):
        other = flexmarket.run(study(FLEETS[fleet], hour), schedules=True)
        assert other.summary["gap"] <= noon.summary["gap"] + 1e-6
        for key in ("energy_mwh", "mean_bill", "peak_mw", "unmet_kwh"):
            assert by_scheme(other, key) == pytest.approx(by_scheme(noon, key), rel=1e-6), key
        assert by_clock(other, hour) == pytest.approx(by_clock(noon, 12), abs=1e-9)
        assert other.devices.bill.tolist() == pytest.approx(noon.devices.bill.tolist())
        drawn_mw = other.schedules.groupby("slot").power_kw.sum().reindex(HOURS, fill_value=0) / 1e3
        assert np.roll(drawn_mw, hour) == pytest.approx(by_clock(noon, 12), abs=1e-9)
        if "stored_mwh" in noon.fleets:
            stored_mwh = np.roll(noon.fleets.stored_mwh, 12)
            assert np.roll(other.fleets.stored_mwh, hour) == pytest.approx(stored_mwh)
            assert other.states.energy_kwh.sum() == pytest.approx(1000 * stored_mwh.sum())


@pytest.mark.parametrize("seed", range(4))
def test_over_whole_days_peak_and_energy_do_not_depend_on_the_start_hour(seed):
    rng = np.random.default_rng(seed)
    count = 3000
    fleet = [CARS, WASHERS][seed % 2] | {"count": count}
    fleet["arrival"] = {"mean": f"{rng.integers(24):02}:30", "sd_h": rng.uniform(1, 3)}
    more = {"seed": seed, "days": int(rng.integers(2, 6))}
    if seed >= 2:
        more["receding"] = {"window_slots": 36, "every_slots": 12}
    runs = [flexmarket.run(study(fleet, int(x), **more)) for x in rng.choice(24, 3, replace=False)]
    first = runs[0]
    for run in runs:
        energy_mwh = by_scheme(run, "energy_mwh")
        assert energy_mwh == pytest.approx(energy_mwh[0], rel=1e-9)
        # Other days are drawn. A mean over the fleet is then off by about 1/√count.
        noise = 2 / np.sqrt(count)
        for key in ("energy_mwh", "mean_bill", "peak_mw"):
            assert by_scheme(run, key) == pytest.approx(by_scheme(first, key), rel=noise), key


@pytest.mark.parametrize("fleet", [CARS, WASHERS], ids=["evs", "appliances"])
def test_a_receding_fleet_that_moves_the_price_serves_one_need_in_all_schemes(fleet):
    scenario = study(fleet, 0, days=2, receding={"window_slots": 24, "every_slots": 6})
    scenario["demand"]["total_mw"] = np.r_[DEMAND_MW, 1.2 * DEMAND_MW].tolist()
    scenario["market"] = {"kind": "price-curve", "curve": CURVE, "gap": 1e-3, "compare": SCHEMES}
    results = flexmarket.run(scenario)
    asked = results.devices.eval("energy_kwh" if fleet is CARS else "run_h * power_kw")
    assert 1000 * by_scheme(results, "energy_mwh") == pytest.approx(asked.sum())


def test_a_wrapped_stay_has_the_bill_of_a_linear_program():
    car = CARS | {"count": 1, "arrival": "21:00", "stay_h": 10, "energy_kwh": 40}
    results = flexmarket.run(study(car, 0), schedules=True)
    slots = np.arange(21, 31) % 24
    best = linprog(PRICE[slots] / 1000, A_eq=np.ones((1, 10)), b_eq=[40], bounds=(0, 7))
    assert results.devices.payment[0] == pytest.approx(best.fun)
    drawn_kw = results.schedules.set_index("slot").power_kw.reindex(slots, fill_value=0)
    assert drawn_kw.to_numpy() == pytest.approx(best.x)
    assert results.devices.energy_kwh[0] == 40
    assert "taken to repeat" in " ".join(remarks(results.summary))


@pytest.mark.parametrize("at_site", [False, True])
def test_a_fleet_that_moves_the_price_has_one_equilibrium_wherever_the_day_is_cut(at_site):
    def run(hour):
        scenario = study(CARS | {"count": 12 if at_site else 300}, hour)
        scenario["market"] = {"kind": "price-curve", "curve": CURVE, "compare": ["time-greedy"]}
        if at_site:
            scenario["site"] = [{"name": "depot", "import_limit_kw": 25}]
            scenario["fleet"][0]["site"] = "depot"
        return flexmarket.run(scenario)

    noon = run(12)
    midnight = run(0)
    assert by_clock(midnight, 0) == pytest.approx(by_clock(noon, 12), abs=3e-3)
    assert by_scheme(midnight, "total_cost") == pytest.approx(by_scheme(noon, "total_cost"))


@pytest.mark.parametrize("fleet", ["hurried", "feeds back"])
def test_nodal_prices_and_reserve_do_not_depend_on_the_cut(fleet):
    def run(hour):
        market = {"kind": "nodal", "reserve_mw": 100, "reserve_offer": [{"quadratic": 0.02}]}
        scenario = study(FLEETS[fleet] | {"bus": 2}, hour, grid={"case": "pjm5"}, market=market)
        return flexmarket.run(scenario | {"demand": {"total_mw": daily(280 * DEMAND_MW, hour)}})

    noon = run(12)
    midnight = run(0)
    assert midnight.summary["gap"] <= 1e-6
    for key in ("total_cost", "mean_bill", "mean_reserve_income"):
        assert by_scheme(midnight, key) == pytest.approx(by_scheme(noon, key), rel=1e-3), key


def test_a_month_from_midnight_keeps_each_stay_whole():
    results = flexmarket.run(study(CARS, 0, days=30))
    devices = results.devices
    assert (1000 * devices.energy_mwh).tolist() == pytest.approx(devices.energy_kwh.tolist())
    assert results.summary["gap"] <= 1e-6


def test_cars_that_charge_on_arrival_are_full_by_a_start_at_midnight():
    cars = CARS | {"count": 100, "energy_kwh": 11, "power_kw": 11, "departure": "07:15"}
    del cars["stay_h"]
    scenario = study(cars, 0) | {"demand": {"total_mw": 0}}
    scenario["time"] |= {"slot_minutes": 15, "slots": 192}
    scenario["market"] = {"kind": "tariff", "price": 100, "coordination": "time-greedy"}
    assert 0.15 < flexmarket.run(scenario).summary["peak_mw"] < 0.45


@pytest.mark.parametrize("fleet", [CARS, WASHERS], ids=["evs", "appliances"])
@pytest.mark.parametrize(("hour", "days"), [(0, 1), (20, 1.25), (22, 0.25), (3, 0.75)])
def test_dated_stays_are_a_slice_of_the_longer_run(fleet, hour, days, tmp_path):
    rng = np.random.default_rng(hour)
    since_h = 24 * rng.integers(0, 4, 400) + rng.normal(19, 3, 400)
    arrival = pd.Timestamp("2030-01-13") + pd.to_timedelta(np.round(60 * since_h), "min")
    stays = {"arrival": arrival, "stay_h": rng.uniform(4, 14, 400)}
    stays |= {"energy_kwh": rng.uniform(3, 28, 400)} if fleet is CARS else {"run_h": 2.5}
    pd.DataFrame(stays).to_csv(tmp_path / "stays.csv", index=False)
    dated = {key: fleet[key] for key in ("name", "kind", "power_kw")}
    dated["file"] = str(tmp_path / "stays.csv")
    greedy = {"market.coordination": "time-greedy", "market.compare": ["equilibrium", "flat"]}
    longer = study(dated, 0, days=6)
    longer["time"]["start"] = "2030-01-13 00:00"
    whole_mw = flexmarket.run(longer, overrides=greedy).fleets.power_mw.to_numpy()
    results = flexmarket.run(study(dated, hour, days), overrides=greedy)
    slice_mw = whole_mw[48 + hour :][: int(24 * days)]
    assert results.fleets.power_mw.to_numpy() == pytest.approx(slice_mw, abs=1e-9)
    assert by_scheme(results, "energy_mwh") == pytest.approx(slice_mw.sum())
    assert "cross the run's start or end" in " ".join(remarks(results.summary))


@pytest.mark.parametrize("scheme", ["swaps", "one-shot"])
def test_the_papers_schemes_serve_the_same_need_from_midnight(scheme):
    noon = flexmarket.run(study(CARS, 12))
    midnight = flexmarket.run(study(CARS, 0), overrides={"market.coordination": scheme})
    for key in ("energy_mwh", "mean_bill"):
        assert by_scheme(midnight, key) == pytest.approx(by_scheme(noon, key))


def test_an_arrival_at_the_very_start_is_one_stay():
    car = CARS | {"count": 1, "arrival": "18:20", "stay_h": 24, "energy_kwh": 30}
    scenario = study(car, 18)
    scenario["time"]["start"] = "2030-01-15 18:20"
    scenario["demand"]["total_mw"] = 0
    scenario["market"]["price"] = 100
    fleet = flexmarket.run(scenario).summary["fleets"]["cars"]
    assert fleet["energy_mwh"] == pytest.approx(0.03)
    assert fleet["stays_cut_at_an_end"] == 0


@pytest.mark.parametrize(("hour", "is_remarked"), [(6, True), (14, False)])
def test_a_peak_that_the_end_of_the_run_may_cause_is_remarked_on(
    hour, is_remarked, command, tmp_path
):
    tanks = {"name": "tanks", "kind": "water-heater", "count": 500, "power_kw": 3}
    tanks |= {"capacity_kwh": 12, "initial_kwh": 12, "draw_kwh_per_day": 2}
    (tmp_path / "study.toml").write_text(
        tomli_w.dumps(study(tanks, hour) | {"demand": {"total_mw": 0}})
    )
    said = command("run", tmp_path / "study.toml", "--out", tmp_path / "out", "--no-report").output
    results = flexmarket.open_results(tmp_path / "out")
    assert results.summary["peak_slot"] == results.system.demand_mw.argmax()
    assert ("last slot" in " ".join(said.split())) == is_remarked


@pytest.mark.slow
def test_a_resumed_run_from_midnight_splits_its_stays_alike_over_sockets(tmp_path, monkeypatch):
    scenario = study(
        CARS | {"count": 30}, 0, days=3, receding={"window_slots": 24, "every_slots": 12}
    )
    whole = flexmarket.run(scenario)
    scenario["mosaik"] = {"fleets": "cmd"}
    interrupt(scenario, tmp_path / "out", 30, monkeypatch)
    resumed = flexmarket.run(scenario, tmp_path / "out", resume=True, report=False)
    for key in ("energy_mwh", "mean_bill"):
        assert by_scheme(resumed, key) == pytest.approx(by_scheme(whole, key))


@pytest.mark.slow
def test_the_built_in_feeder_has_one_hosting_capacity_wherever_its_day_is_cut():
    def capacities(hour):
        scenario = tomllib.loads(builtin_scenarios()["hosting-capacity"].read_text("utf-8"))
        overrides = {"time.start": f"2024-01-17 {hour:02}:00"}
        for key, series in (
            ("grid.import_price", scenario["grid"]["import_price"]),
            ("demand.total_mw", scenario["demand"]["total_mw"]),
        ):
            overrides[key] = daily(series["values"], hour - 12)
        found = flexmarket.hosting_capacity(
            "hosting-capacity", "fleet.evs.count", up_to=200, seeds=1, overrides=overrides
        )
        return found.capacity.tolist()

    assert capacities(0) == capacities(12)
