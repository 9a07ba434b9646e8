"""Batteries with losses and unequal limits, against linear programs."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import linprog

import flexmarket
from aggregating import make_devices, settled
from flexmarket import threads
from flexmarket.protocol.quantities import Prices
from studies import as_scenario, by_bus, days_of_evs, random_case, schedules_kw

LOSSY = {
    "charge_efficiency": {"low": 0.7, "high": 1},
    "discharge_efficiency": {"low": 0.7, "high": 1},
    "discharge_kw": {"low": 500, "high": 8000},
}


def least_bill(battery, price, reserve_price, hours):
    """In kW. It may charge for a part of a slot and discharge for the rest, so this is a bound."""
    n = len(price)
    up = battery["charge_efficiency"]
    back = battery["discharge_efficiency"]
    most = battery["power_kw"]
    least = battery["discharge_kw"]
    initial = battery["initial_kwh"]
    level = hours * np.hstack([up * np.tri(n), -np.tri(n) / back, np.zeros((n, n))])
    before = np.vstack([np.zeros(3 * n), level[:-1]])
    eye = np.eye(n)
    found = linprog(
        hours * np.r_[price - reserve_price, reserve_price - price, -reserve_price],
        A_ub=np.vstack(
            [
                level,
                -level,
                np.hstack([0 * eye, 0 * eye, eye]) - before * back / hours,
                np.hstack([eye / most, eye / least, 0 * eye]),
            ]
        ),
        b_ub=np.repeat([battery["capacity_kwh"] - initial, initial, initial * back / hours, 1], n),
        A_eq=level[-1:],
        b_eq=[0],
        bounds=[(0, None)] * (2 * n) + [(0, least)] * n,
    )
    return found.fun / 1000


def bill_of(battery, power_kw, price, reserve_price, hours):
    """Also checks the limits, and that one power a slot gives the levels."""
    up = battery["charge_efficiency"]
    back = battery["discharge_efficiency"]
    level = battery["initial_kwh"] + hours * np.cumsum(
        power_kw * np.where(power_kw > 0, up, 1 / back)
    )
    assert (
        -battery["discharge_kw"] - 1e-6
        <= power_kw.min()
        <= power_kw.max()
        <= battery["power_kw"] + 1e-6
    )
    assert -1e-6 <= level.min() <= level.max() <= battery["capacity_kwh"] + 1e-6
    assert level[-1] == pytest.approx(battery["initial_kwh"], abs=1e-5)
    before = np.r_[battery["initial_kwh"], level[:-1]]
    reserve_kw = power_kw + np.minimum(battery["discharge_kw"], before * back / hours)
    return hours * (price @ power_kw - reserve_price @ reserve_kw) / 1000, reserve_kw


@pytest.mark.parametrize("seed", range(16))
def test_the_kernel_matches_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    slots = 1 + 3 * seed
    hours = [0.25, 1, 3][seed % 3]
    values = {
        "capacity_kwh": rng.uniform(0, 30, 8) * (np.arange(8) > 0),
        "power_kw": rng.uniform(1, 9, 8),
        "discharge_kw": rng.uniform(1, 9, 8),
        "charge_efficiency": np.minimum(rng.uniform(0.5, 1.1, 8), 1),
        "discharge_efficiency": np.minimum(rng.uniform(0.5, 1.1, 8), 1),
    }
    values["initial_kwh"] = values["capacity_kwh"] * np.clip(rng.uniform(-0.3, 1.3, 8), 0, 1)
    pays_to_waste = seed % 2
    price = rng.integers(10 - 30 * pays_to_waste, 30, slots).astype(float)
    prices = Prices(price, rng.integers(0, 3, slots) * 5.0)
    _, bills, schedules = settled(make_devices("battery", values, hours, slots), prices, prices)
    for row, power_kw in enumerate(schedules):
        battery = {key: numbers[row] for key, numbers in values.items()}
        bill, _ = bill_of(battery, power_kw, price, prices.reserve_price, hours)
        least = least_bill(battery, price, prices.reserve_price, hours)
        assert (bills.bill[row], bills.regret[row]) == pytest.approx((bill, bill - least), abs=1e-8)
    assert pays_to_waste or bills.regret.max() < 1e-9


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"market.coordination": "one-shot"},
        {"receding": {"window_slots": 5, "every_slots": 2}},
        {"market": {"kind": "tariff", "price": [30, -20, -5, 60] * 3}},
        {"market": {"kind": "price-curve", "curve": [[130, -30], [200, 60]]}},
    ],
)
def test_what_is_sold_is_what_real_schedules_give(change, tmp_path):
    case = random_case(1)
    scenario = as_scenario(case, tmp_path)
    scenario["fleet"][1] |= LOSSY
    results = flexmarket.run(scenario, overrides=change, schedules=True)
    price = by_bus(results, "price")
    reserve_price = results.system.reserve_price.to_numpy()
    batteries = results.devices.query("fleet == 'batteries'")
    regret = 0.0
    held_kw = 0.0
    for (_, row), power_kw in zip(
        batteries.iterrows(), schedules_kw(results, "batteries"), strict=True
    ):
        bill, reserve_kw = bill_of(row, power_kw, price[row.bus - 1], reserve_price, 0.5)
        assert row.bill == pytest.approx(bill, abs=1e-6)
        regret = regret + bill - least_bill(row, price[row.bus - 1], reserve_price, 0.5)
        held_kw = held_kw + reserve_kw
    buses = results.buses.groupby("slot").sum(numeric_only=True)
    summary = results.summary
    drawn_mw = results.schedules.groupby("slot").power_kw.sum() / 1000
    assert buses.generation_mw.to_numpy() == pytest.approx(buses.inflexible_mw + drawn_mw, abs=1e-5)
    if summary["market"] == "nodal":
        sold_mw = results.fleets.query("fleet == 'batteries'").groupby("slot").reserve_mw.sum()
        assert 1000 * sold_mw.to_numpy() == pytest.approx(held_kw, abs=1e-4)
    if "receding" not in change:
        assert summary["converged"] and regret <= summary["gap"] * summary["cost_scale"] + 1e-6
        assert (summary["stop_reason"] == "losses leave a gap") == (summary["gap"] > 1.01e-6)


def test_swaps_are_refused(scenario_file):
    overrides = {"fleet.batteries.discharge_kw": 900, "market.coordination": "swaps"}
    with pytest.raises(
        flexmarket.InputError, match='charges and discharges at one rating; use "eq'
    ):
        flexmarket.run(scenario_file, overrides=overrides)


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_threads(monkeypatch):
    scenario = days_of_evs("2024-06-03 12:00", 24, gap=1e-4)
    scenario["fleet"][0]["count"] = 50_000
    scenario["fleet"][1] |= {"count": 9000, "charge_efficiency": LOSSY["charge_efficiency"]}
    found = []
    for count in (1, 5):
        monkeypatch.setattr(threads, "config", SimpleNamespace(NUMBA_NUM_THREADS=count))
        found.append(flexmarket.run(scenario).devices)
    assert found[0].equals(found[1])


def test_at_a_negative_price_a_battery_takes_turns_at_charging_and_discharging():
    battery = {"capacity_kwh": 1000, "initial_kwh": 1000, "power_kw": 500, "count": 1}
    battery |= {"charge_efficiency": 0.8, "discharge_efficiency": 0.8}
    scenario = {
        "time": {"start": "2024-06-01", "slot_minutes": 60, "slots": 6},
        "market": {"kind": "tariff", "price": -100},
        "fleet": [{"name": "b", "kind": "battery", **battery}],
    }
    # The best that a mixed-integer program finds is −56.25.
    assert -56.25 - 1e-9 <= flexmarket.run(scenario).summary["total_cost"] < -45
