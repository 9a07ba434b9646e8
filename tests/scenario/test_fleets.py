"""From a `[[fleet]]` table to each device's values."""

import numpy as np
import pandas as pd
import pytest

import flexmarket
from studies import schedules_kw

EVS = {
    "name": "evs",
    "kind": "ev",
    "bus": "loads",
    "count": 2000,
    "arrival": {"mean": "20:30", "sd_h": 1.0},
    "stay_h": {"mean": 9, "sd": 1},
    "energy_kwh": {"mean": 30, "sd": 2},
    "power_kw": 11,
}


def run(*fleets, seed=0, **time):
    scenario = {
        "seed": seed,
        "time": {"start": "2024-01-10 12:00", "slot_minutes": 60, "slots": 24, **time},
        "grid": {"case": "pjm5"},
        "demand": {"total_mw": 600},
        "market": {"kind": "nodal", "coordination": "time-greedy"},
        "fleet": list(fleets),
    }
    return flexmarket.run(scenario, schedules=True)


def clock_h(times):
    return times.dt.hour + times.dt.minute / 60


def test_draws_follow_their_distributions():
    cut = {"mean": 7, "sd": 3, "low": 7, "high": 20}
    devices = run(EVS | {"power_kw": cut, "discomfort": {"low": 1, "high": 3}}).devices
    assert devices.bus.value_counts().to_dict() == {2: 600, 3: 600, 4: 800}
    assert clock_h(devices.arrival).median() == pytest.approx(20.5, abs=0.1)
    assert (devices.energy_kwh.mean(), devices.energy_kwh.std()) == pytest.approx((30, 2), abs=0.15)
    assert devices.power_kw.min() >= 7
    assert devices.power_kw.mean() == pytest.approx(7 + 3 * np.sqrt(2 / np.pi), abs=0.15)
    assert devices.discomfort.std() == pytest.approx(2 / np.sqrt(12), abs=0.03)


def test_the_seed_decides_and_other_fleets_do_not():
    alone = run(EVS).devices
    beside = run(EVS | {"name": "others"}, EVS).devices
    assert beside.query("fleet == 'evs'").energy_kwh.tolist() == alone.energy_kwh.tolist()
    assert beside.query("fleet == 'others'").energy_kwh.tolist() != alone.energy_kwh.tolist()
    assert run(EVS, seed=1).devices.energy_kwh.tolist() != alone.energy_kwh.tolist()


def test_impossible_draws_are_drawn_again_and_counted():
    results = run(EVS | {"stay_h": 3, "power_kw": 10})
    assert results.devices.energy_kwh.max() <= 30
    assert results.summary["fleets"]["evs"]["redrawn"] == pytest.approx(1000, abs=80)
    assert results.summary["fleets"]["evs"]["unmet_kwh"] == 0
    assert schedules_kw(results, "evs").sum(axis=1) == pytest.approx(results.devices.energy_kwh)


def test_evs_come_back_each_day_by_the_local_clock():
    fleet = EVS | {"count": 3, "arrival": "20:00", "departure": "07:00", "energy_kwh": 11}
    del fleet["stay_h"]
    results = run(fleet, start="2024-03-30 12:00", zone="Europe/Berlin", slots=47)
    slots = np.flatnonzero(schedules_kw(results, "evs")[0])
    assert [f"{time:%d %H}" for time in results.system.time[slots]] == ["30 20", "31 20"]
    assert results.devices.stay_h.tolist() == [10 + 11] * 3


def test_a_run_from_midnight_has_last_evenings_evs():
    fleet = EVS | {"count": 1, "arrival": "22:00", "stay_h": 8, "energy_kwh": 28, "power_kw": 11}
    power_kw = schedules_kw(run(fleet, start="2024-01-10 00:00"), "evs")[0]
    drawn_kw = {slot: kw for slot, kw in enumerate(power_kw) if kw}
    assert drawn_kw == pytest.approx({0: 6, 22: 11, 23: 11})


def test_a_file_with_its_own_names_zone_and_count(tmp_path):
    (tmp_path / "log.csv").write_text(
        "id,day,in,hours,Energy (Wh),node\n"
        "a,2024-01-10,15:00,4,5000,2\n"
        "b,2024-01-10,16:00,1,9000,3\n"
    )
    fleet = {
        "name": "log",
        "kind": "ev",
        "file": tmp_path / "log.csv",
        "zone": "America/New_York",
        "columns": {"arrival": ["day", "in"], "stay_h": "hours", "energy_kwh": "Energy (Wh)"},
        "bus": "node",
        "power_kw": 7,
    }
    devices = run(fleet).devices
    assert devices.arrival[0] == pd.Timestamp("2024-01-10 20:00", tz="UTC")
    assert devices[["bus", "energy_kwh", "unmet_kwh"]].to_numpy() == pytest.approx(
        np.array([[2, 5, 0], [3, 9, 2]])
    )
    many = run(fleet | {"count": 1000}).devices
    assert many.file_row[:2].tolist() == [0, 1]
    assert many.energy_kwh.tolist() == [[5, 9][row] for row in many.file_row]
    assert many.file_row.mean() == pytest.approx(0.5, abs=0.05)
