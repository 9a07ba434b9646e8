"""A receding horizon: near the one-day optimum, with no look ahead and no end effects."""

import json

import numpy as np
import pandas as pd
import pytest

import device_program
import flexmarket
import oracles
from aggregating import make_devices, settled
from flexmarket.protocol.quantities import Prices
from one_price import LINE, cost_of, random_day
from studies import as_scenario, days_of_evs, random_case, schedules_kw


@pytest.mark.parametrize("seed", range(6))
def test_batteries_with_another_last_level_match_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    slots = 3 + 2 * seed
    top = rng.uniform(0.3, 4 * slots, 12)
    start = rng.uniform(0, top)
    start[:2] = (0, top[1])
    top[2] = np.ceil(top[2])
    end = np.clip(rng.uniform(0, top), start - slots, start + slots)
    values = {
        "capacity_kwh": 1000 * top,
        "initial_kwh": 1000 * end,
        "power_kw": np.full(12, 1000.0),
    }
    batteries = make_devices("battery", values, 1.0, slots)
    batteries.state = {"initial": start}
    prices = Prices(rng.uniform(-10, 50, slots), rng.uniform(0, 15, slots))
    duty = settled(batteries, prices, prices)[2] / 1000
    for first, last, capacity, power_mw in zip(start, end, top, duty, strict=True):
        battery = device_program.Battery(0, capacity, first, 1.0)
        oracles.assert_battery_feasible(battery, power_mw, 1.0, last)
        bill = oracles.battery_bill(battery, power_mw, prices.price, prices.reserve_price, 1.0)
        least = oracles.least_battery_bill(battery, prices.price, prices.reserve_price, 1.0, last)
        assert bill == pytest.approx(least, abs=1e-7)


@pytest.mark.parametrize(("seed", "every"), [(1, 1), (2, 5)])
def test_a_window_as_long_as_the_run_gives_the_optimum(seed, every, tmp_path):
    case = random_case(seed)
    scenario = as_scenario(case, tmp_path) | {
        "receding": {"window_slots": 99, "every_slots": every}
    }
    results = flexmarket.run(scenario, schedules=True)
    summary = results.summary
    least = device_program.solve(case).total_cost
    assert -1e-7 < (summary["total_cost"] - least) / summary["cost_scale"] < 1e-5
    assert summary["first_plan"]["total_cost"] == pytest.approx(least, rel=2e-6)
    assert summary["gap"] <= 1e-6 and summary["clearings"] == -(-12 // every)
    assert summary["rounds"] < summary["clearings"] * len(results.rounds.query("slot == 0")) * 0.7
    paid = summary["payments"]
    assert paid["energy_bought"] == pytest.approx(paid["energy_sold"] + paid["congestion_rent"])
    branches = results.branches
    assert branches.flow_mw.to_numpy() == pytest.approx(branches.market_flow_mw, abs=1e-6)


@pytest.mark.parametrize("foresight", ["perfect", "forecast"])
def test_short_windows_leave_every_device_whole(foresight, tmp_path):
    case = random_case(3)
    receding = {"window_slots": 3, "every_slots": 2, "foresight": foresight}
    results = flexmarket.run(as_scenario(case, tmp_path) | {"receding": receding}, schedules=True)
    price = results.buses.pivot(index="bus", columns="slot", values="price").to_numpy()
    for fleet, devices, (bill_of, _, assert_feasible) in (
        ("evs", case.evs, oracles.EV),
        ("batteries", case.batteries, oracles.BATTERY),
    ):
        bills = results.devices.query("fleet == @fleet").bill
        for device, bill, power_kw in zip(
            devices, bills, schedules_kw(results, fleet), strict=True
        ):
            assert_feasible(device, power_kw / 1000, case.slot_hours)
            prices = price[device.bus], results.system.reserve_price.to_numpy()
            assert bill == pytest.approx(bill_of(device, power_kw / 1000, *prices, case.slot_hours))


@pytest.mark.parametrize("coordination", ["equilibrium", "swaps", "one-shot", "price-greedy"])
def test_the_total_cost_is_the_real_cost(coordination, tmp_path):
    day = random_day(2)
    scenario = day.scenario(tmp_path, coordination=coordination)
    errors = {"foresight": "forecast", "demand_error": 0.3}
    scenario["receding"] = {"window_slots": 6, "every_slots": 3, **errors}
    results = flexmarket.run(scenario, schedules=True)
    power_mw = schedules_kw(results, "evs") / 1000
    real = cost_of(LINE, day.demand_mw + power_mw.sum(axis=0), day.hours)
    assert results.summary["total_cost"] == pytest.approx(real)
    assert not np.allclose(results.buses.planned_inflexible_mw, day.demand_mw, rtol=1e-3)
    for ev, own_mw in zip(day.evs, power_mw, strict=True):
        oracles.assert_ev_feasible(ev, own_mw, day.hours)


@pytest.mark.parametrize("start", ["2024-03-29 17:00", "2024-10-25 02:00"])
def test_energy_balances_per_device_across_a_clock_change(start):
    """The baselines are the same in one piece and window by window, so those are the oracle."""
    scenario = days_of_evs(start, slots=72, compare=["flat", "time-greedy"])
    whole = flexmarket.run(scenario, schedules=True)
    receding = {"window_slots": 9, "every_slots": 4, "foresight": "forecast"}
    results = flexmarket.run(scenario | {"receding": receding}, schedules=True)
    charged_kwh = schedules_kw(results, "evs").sum(axis=1)
    assert charged_kwh == pytest.approx(schedules_kw(whole, "evs").sum(axis=1))
    evs, batteries = (results.devices.query("fleet == @name") for name in ("evs", "batteries"))
    assert charged_kwh == pytest.approx((evs.requested_kwh - evs.unmet_kwh).to_numpy())
    assert batteries.final_kwh.to_numpy() == pytest.approx(batteries.initial_kwh.to_numpy())
    assert results.compared.flexible_mw.to_numpy() == pytest.approx(whole.compared.flexible_mw)
    baselines = [run["total_cost"] for run in results.summary["compared"].values()]
    assert whole.summary["total_cost"] < results.summary["total_cost"] < min(baselines)


def test_later_arrivals_are_planned_for():
    scenario = days_of_evs("2024-06-03 12:00", slots=24)
    scenario["fleet"][0]["count"] = 4000
    scenario["fleet"][1]["power_kw"] = 1e-6
    scenario["receding"] = {"window_slots": 24, "every_slots": 24, "foresight": "forecast"}
    buses = flexmarket.run(scenario).buses
    assert buses.planned_flexible_mw.sum() == pytest.approx(buses.flexible_mw.sum(), rel=0.02)
    assert buses.planned_flexible_mw.to_numpy() == pytest.approx(buses.flexible_mw, abs=1.0)
    assert buses.flexible_mw.max() > 5


def test_nothing_from_the_future_leaks_into_a_decision(tmp_path):
    def run(future_seed):
        """Two worlds that differ from hour 40 on: in arrivals, in demand, and in an event."""
        past = np.random.default_rng(0)
        future = np.random.default_rng(future_seed)
        arrival_h = np.r_[past.uniform(0, 40, 60), future.uniform(40, 70, 20 * future_seed)]
        energy_kwh = np.r_[past.uniform(5, 30, 60), future.uniform(5, 30, 20 * future_seed)]
        arrival = pd.Timestamp("2024-06-03") + pd.to_timedelta(np.round(arrival_h * 60) + 1, "min")
        log = pd.DataFrame({"arrival": arrival, "energy_kwh": energy_kwh})
        log.to_csv(tmp_path / "log.csv", index=False)
        scenario = days_of_evs("2024-06-03 00:00", slots=72)
        forecast_mw = np.resize(scenario["demand"]["total_mw"]["values"], 72)
        fleet = {"file": tmp_path / "log.csv", "stay_h": 9, "power_kw": 11}
        scenario["fleet"][0] = {"name": "evs", "kind": "ev", **fleet}
        scenario["demand"]["total_mw"] = forecast_mw + np.r_[np.zeros(40), future.normal(0, 1, 32)]
        scenario["event"] = [
            {"kind": "early-departure", "time": "2024-06-04 16:00", "share": 1 / future_seed}
        ]
        scenario["receding"] = {"window_slots": 24, "every_slots": 3, "foresight": "forecast"}
        scenario["receding"]["demand_forecast_mw"] = forecast_mw
        return flexmarket.run(scenario, schedules=True)

    one = run(1)
    other = run(2)
    for table in ("schedules", "buses", "rounds"):
        before = [each.tables[table].query("slot < 40") for each in (one, other)]
        pd.testing.assert_frame_equal(*before, check_exact=True)
    assert not one.buses.price.equals(other.buses.price)
    # The second day's arrivals were expected, from the first day's.
    assert one.buses.query("slot >= 48").planned_flexible_mw.sum() > 0.3


@pytest.mark.slow
def test_a_forecasts_error_grows_with_its_lead_time():
    scenario = days_of_evs("2024-06-03 00:00", slots=24 * 60) | {"fleet": []}
    errors = {"foresight": "forecast", "demand_error": 0.05}
    scenario["receding"] = {"window_slots": 24, "every_slots": 24, **errors}
    buses = flexmarket.run(scenario).buses
    sds = (buses.planned_inflexible_mw / buses.inflexible_mw - 1).groupby(buses.slot % 24).std()
    assert sds[[5, 23]].tolist() == pytest.approx([0.025, 0.05], rel=0.3)


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"receding.every_slots": 9}, "slots would be left without a plan"),
        ({"receding.demand_error": 0.1}, 'needs foresight = "forecast"'),
        ({"market.coordination": "broadcast"}, "for a run that is known in advance"),
        ({"market.coordination": "swaps"}, "these do more"),
        ({"market": {"kind": "supply-function", "deficit_mw": 1}}, "clears each slot alone"),
    ],
)
def test_what_does_not_go_with_a_receding_horizon(overrides, expected):
    scenario = days_of_evs("2024-06-03 00:00", slots=24) | {"receding": {"window_slots": 4}}
    with pytest.raises(flexmarket.InputError, match=expected):
        flexmarket.run(scenario, overrides=overrides)


@pytest.mark.parametrize(
    ("receding", "tolerance"),
    [({"window_slots": 48}, 5e-5), ({"window_slots": 16, "foresight": "forecast"}, 0.02)],
)
def test_the_reference_case(receding, tolerance, shared):
    least = json.loads((shared / "cases/pjm5-small/expected.json").read_text())["total_cost"]
    overrides = {"receding": receding | {"every_slots": 2}}
    summary = flexmarket.run(shared / "cases/pjm5-small", overrides=overrides).summary
    assert -1e-6 < summary["total_cost"] / least - 1 < tolerance
