"""A kind that is defined in one file outside the package works everywhere, with no other change."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w

import flexmarket
import pool_pump
from studies import by_bus, schedules_kw

SHAPE = 1 + 0.3 * np.sin(np.arange(48) / 3.7) + 0.002 * np.arange(48)
MARKETS = {
    "nodal": {"reserve_mw": 50, "reserve_offer": [{"linear": 5}]},
    "price-curve": {"curve": [[0, 10], [1000, 90]]},
    "tariff": {"price": (40 * SHAPE).tolist()},
}
KILLED = """
import os, signal, sys
import flexmarket, pool_pump
from flexmarket.results.collector import Collector

add = Collector.add
Collector.add = lambda self, slot, records: (
    os.kill(os.getpid(), signal.SIGKILL) if slot == 20 else add(self, slot, records)
)
flexmarket.run(sys.argv[1], sys.argv[2], schedules=True)
"""


def scenario(market, **tables):
    pumps = {
        "name": "pools",
        "kind": "pool-pump",
        "count": 30,
        "power_kw": {"low": 500, "high": 4000},
    }
    on_a_grid = {"grid": {"case": "pjm5"}} if market == "nodal" else {}
    return {
        "time": {"start": "2030-06-01 00:00", "slot_minutes": 60, "slots": 48},
        "demand": {"total_mw": (500 * SHAPE).tolist()},
        "market": {"kind": market, "compare": ["flat"], **MARKETS[market]},
        "fleet": [pumps | ({"bus": "loads"} if on_a_grid else {})],
        **on_a_grid,
        **tables,
    }


def assert_six_hours_a_day(results):
    rating_kw = results.devices.power_kw.to_numpy()[:, None]
    power = schedules_kw(results, "pools") / rating_kw
    assert power.min() >= 0 and power.max() <= 1 + 1e-9
    assert power.reshape(30, 2, 24).sum(axis=2) == pytest.approx(6)
    return power * rating_kw


@pytest.mark.parametrize("market", MARKETS)
def test_each_pump_pays_for_its_six_cheapest_hours(market, tmp_path):
    results = flexmarket.run(scenario(market), tmp_path, schedules=True)
    devices = results.devices
    power_kw = assert_six_hours_a_day(results)
    price = by_bus(results, "price")[devices.bus - (market == "nodal")]
    cheapest = np.sort(price.reshape(30, 2, 24), axis=2)[:, :, :6].sum(axis=(1, 2))
    assert devices.bill.to_numpy() == pytest.approx((price * power_kw).sum(axis=1) / 1000)
    assert devices.bill.to_numpy() == pytest.approx(cheapest * devices.power_kw / 1000, rel=2e-4)
    summary = results.summary
    assert (
        summary["gap"] <= 1e-6 and summary["total_cost"] < summary["compared"]["flat"]["total_cost"]
    )
    assert results.states.done_h.max() == pytest.approx(6)
    assert {"bills", "schedules"} <= set(results.figures())
    assert "Mean payment, pools" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_receding_run_is_killed_and_resumed(tmp_path):
    receding = {"window_slots": 30, "every_slots": 3}
    (file := tmp_path / "pools.toml").write_text(
        tomli_w.dumps(scenario("price-curve", receding=receding))
    )
    command = [sys.executable, "-c", KILLED, file, tmp_path / "out"]
    assert (
        subprocess.run(command, cwd=Path(pool_pump.__file__).parent).returncode == -signal.SIGKILL
    )
    assert list((tmp_path / "out").glob("*/checkpoint.zip"))
    resumed = flexmarket.run(file, tmp_path / "out", schedules=True, resume=True)
    assert_six_hours_a_day(resumed)
    for name, table in flexmarket.run(file, schedules=True).tables.items():
        pd.testing.assert_frame_equal(resumed.tables[name], table)
