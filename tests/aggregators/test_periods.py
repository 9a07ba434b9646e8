"""A long window gives the same in periods as in one piece."""

import numpy as np
import pandas as pd
import pytest

import flexmarket
from flexmarket.aggregators import periods
from flexmarket.aggregators.planners import by_period, sample

DAYS = 6
STAYS = {"arrival": {"mean": "19:00", "sd_h": 2}, "stay_h": {"low": 6, "high": 14}, "count": 40}
EVS = {"kind": "ev", "energy_kwh": {"low": 50, "high": 500}, "power_kw": 110} | STAYS
FLEETS = {
    "plain": EVS | {"discomfort": 2},
    "metered": EVS | {"tariff": {"fee": 30}},
    "two-way": EVS | {"discharge_kw": 70, "capacity_kwh": 900, "charge_efficiency": 0.9},
    "appliances": {"kind": "appliance", "power_kw": 90, "run_h": {"low": 1, "high": 3}} | STAYS,
}


def week(fleet, **market):
    hours = np.arange(24 * DAYS)
    demand_mw = 8 + 2 * np.cos(hours * np.pi / 12) + np.random.default_rng(0).random(len(hours))
    return {
        "time": {"start": "2024-06-03 12:00", "slot_minutes": 60, "slots": len(hours)},
        "demand": {"total_mw": demand_mw.tolist()},
        "market": {"kind": "price-curve", "curve": [[0, 10], [20, 110]], "gap": 1e-9} | market,
        "fleet": [{"name": "all"} | fleet],
    }


@pytest.fixture
def in_periods(monkeypatch):
    """Makes even a small fleet go in periods, and lists the plans that do."""
    made = []
    original = by_period.PeriodPlanner.__init__

    def start():
        monkeypatch.setattr(periods, "FEWEST_CELLS", 0)
        monkeypatch.setattr(
            by_period.PeriodPlanner, "__init__", lambda *x: made.append(original(*x))
        )
        return made

    return start


@pytest.mark.parametrize("name", ["plain", "metered", "two-way"])
def test_prices_bills_and_schedules_are_those_of_the_whole_window(name, in_periods):
    scenario = week(FLEETS[name], compare=["flat", "price-greedy"])
    whole = flexmarket.run(scenario, schedules=True)
    made = in_periods()
    split = flexmarket.run(scenario, schedules=True)
    assert made and split.summary["gap"] < 1e-8
    assert split.buses.price.to_numpy() == pytest.approx(whole.buses.price, abs=2e-2)
    assert split.devices.bill.to_numpy() == pytest.approx(whole.devices.bill, rel=1e-3)
    assert split.devices.energy_mwh.to_numpy() == pytest.approx(whole.devices.energy_mwh, rel=1e-2)
    for scheme, summary in whole.summary["compared"].items():
        cost = split.summary["compared"][scheme]["total_cost"]
        assert cost == pytest.approx(summary["total_cost"], rel=1e-12)
    assert_schedules_add_up(split)


def test_sampled_periods_reach_the_same_cost(in_periods, monkeypatch):
    scenario = week(FLEETS["two-way"], gap=1e-5)
    whole = flexmarket.run(scenario)
    made = in_periods()
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 12)
    monkeypatch.setattr(sample, "MOST_EXACT_ROWS", 30)
    split = flexmarket.run(scenario, schedules=True)
    assert made and split.summary["gap"] < 1e-3
    above = split.summary["total_cost"] / whole.summary["total_cost"] - 1
    assert -1e-5 <= above <= split.summary["gap"]
    assert_schedules_add_up(split)


@pytest.mark.parametrize("gap", [0.1, 1e-8])
def test_devices_are_opened_again_only_while_the_real_gap_is_too_wide(gap, monkeypatch):
    scenario = week(FLEETS["two-way"] | {"count": 100}, gap=gap)
    scenario["time"]["slots"] = 24
    scenario["demand"]["total_mw"][24:] = []
    whole = flexmarket.run(scenario)
    reopened = []
    original = sample.SamplePlanner._reopen_worst
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 12)
    monkeypatch.setattr(sample, "MOST_EXACT_ROWS", 30)
    monkeypatch.setattr(
        sample.SamplePlanner,
        "_reopen_worst",
        lambda *x: reopened.append(original(*x)) or reopened[-1],
    )
    sampled = flexmarket.run(scenario).summary
    assert any(reopened) == (gap < 1e-3)
    above = sampled["total_cost"] / whole.summary["total_cost"] - 1
    assert -gap <= above <= sampled["gap"] + 1e-12


def test_appliances_in_periods_keep_their_proof(in_periods):
    scenario = week(FLEETS["appliances"], gap=1e-5)
    whole = flexmarket.run(scenario)
    made = in_periods()
    split = flexmarket.run(scenario, schedules=True)
    gap = max(whole.summary["gap"], split.summary["gap"])
    assert made and gap < 1e-3
    assert split.summary["total_cost"] == pytest.approx(whole.summary["total_cost"], rel=gap)
    assert split.devices.energy_mwh.to_numpy() == pytest.approx(whole.devices.energy_mwh)
    assert_schedules_add_up(split)


@pytest.mark.parametrize("name", ["plain", "two-way"])
def test_the_tables_of_schedules_and_states_are_those_of_the_whole_window(name, in_periods):
    scenario = week(FLEETS[name], coordination="time-greedy")
    whole = flexmarket.run(scenario, schedules=True)
    made = in_periods()
    split = flexmarket.run(scenario, schedules=True)
    assert made and ("states" in whole.tables) == (name == "two-way")
    for table in whole.tables.keys() & {"schedules", "states", "sample_schedules"}:
        pd.testing.assert_frame_equal(split.tables[table], whole.tables[table], obj=table)


def assert_schedules_add_up(results):
    schedules = results.schedules
    price = results.buses.price.to_numpy()
    power_mw = np.bincount(schedules.slot, schedules.power_kw, len(price)) / 1000
    assert power_mw == pytest.approx(results.buses.flexible_mw, abs=1e-9)
    energy_mwh = schedules.groupby("device").power_kw.sum().to_numpy() / 1000
    assert energy_mwh == pytest.approx(results.devices.energy_mwh)
