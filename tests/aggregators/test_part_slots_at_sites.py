"""A site whose limit binds uses the slots in which its EVs arrive and leave."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import flexmarket

START = pd.Timestamp("2030-01-15")
HORIZONS = {
    "in advance": {},
    "receding": {"receding": {"window_slots": 8, "every_slots": 2}},
    "forecast": {"receding": {"window_slots": 8, "foresight": "forecast"}},
}


def run(cars, limit_kw, slots=3, **more):
    scenario = {
        "time": {"start": str(START), "slot_minutes": 60, "slots": slots},
        "demand": {"total_mw": 0},
        "market": {"kind": "tariff", "price": list(range(10, 10 + slots)), "compare": ["flat"]},
        "site": [{"name": "home", "import_limit_kw": limit_kw}],
        "fleet": [{"name": "cars", "kind": "ev", "site": "home", "power_kw": 11} | cars],
    }
    return flexmarket.run(scenario | more, schedules=True)


def one_car(**keys):
    return {"count": 1, "arrival": "2030-01-15 00:30", "stay_h": 2, "energy_kwh": 10} | keys


@pytest.mark.parametrize("horizon", HORIZONS)
@pytest.mark.parametrize("battery", [{}, {"capacity_kwh": 40, "charge_efficiency": 0.9}])
def test_a_limit_that_just_fits_the_stay_delivers_all(battery, horizon):
    results = run(one_car(**battery), 5, **HORIZONS[horizon])
    assert results.schedules.power_kw.tolist() == pytest.approx([2.5, 5, 2.5])
    assert results.summary["sites"]["home"]["unmet_kwh"] == pytest.approx(0, abs=1e-5)
    assert results.summary["compared"]["flat"]["fleets"]["cars"]["energy_mwh"] == pytest.approx(
        0.01
    )


def test_part_slots_stay_empty_while_the_whole_ones_suffice():
    assert run(one_car(), 10).schedules.power_kw.tolist() == pytest.approx([10])


@pytest.mark.parametrize("energy_kwh", [12, 20])
def test_what_fits_nowhere_is_reported(energy_kwh):
    results = run(one_car(energy_kwh=energy_kwh), 5)
    assert results.schedules.power_kw.tolist() == pytest.approx([2.5, 5, 2.5])
    assert results.devices.unmet_kwh[0] == pytest.approx(energy_kwh - 10)


def test_a_daily_stay_that_wraps_round_uses_its_part_slots():
    results = run(one_car(arrival="22:30"), 5, slots=24)
    drawn_kw = results.schedules.set_index("slot").power_kw.to_dict()
    assert drawn_kw == pytest.approx({22: 2.5, 23: 5, 0: 2.5})


@pytest.mark.parametrize("seed", range(5))
def test_several_cars_miss_no_more_than_a_linear_program(seed, tmp_path):
    rng = np.random.default_rng(seed)
    cars = 5
    slots = 8
    limit_kw = 12
    arrival_h = rng.integers(0, 40, cars) / 10
    stay_h = rng.integers(5, 40, cars) / 10
    energy_kwh = rng.uniform(0.3, 1, cars) * 11 * stay_h
    table = {"arrival": START + pd.to_timedelta(np.round(60 * arrival_h), "min"), "stay_h": stay_h}
    pd.DataFrame(table | {"energy_kwh": energy_kwh}).to_csv(tmp_path / "cars.csv", index=False)
    results = run({"file": str(tmp_path / "cars.csv")}, limit_kw, slots)

    edges = np.arange(slots)
    leaves_h = np.minimum((arrival_h + stay_h)[:, None], edges + 1)
    most_kw = 11 * np.maximum(leaves_h - np.maximum(arrival_h[:, None], edges), 0)
    sums = np.vstack([np.kron(np.eye(cars), np.ones(slots)), np.tile(np.eye(slots), cars)])
    limits = np.r_[energy_kwh, np.full(slots, limit_kw)]
    bounds = [(0, most) for most in most_kw.ravel()]
    delivered_kwh = -linprog(-np.ones(cars * slots), sums, limits, bounds=bounds).fun

    schedules = results.schedules
    assert schedules.power_kw.sum() == pytest.approx(delivered_kwh, abs=1e-4)
    assert results.devices.unmet_kwh.sum() == pytest.approx(
        energy_kwh.sum() - delivered_kwh, abs=1e-4
    )
    assert (schedules.power_kw <= most_kw[schedules.device, schedules.slot] + 1e-6).all()
    assert schedules.groupby("slot").power_kw.sum().max() <= limit_kw + 1e-5
