"""The kinds that have markets of their own, in the markets that plan ahead."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import flexmarket
from studies import by_bus, schedules_kw

SHAPE = 1 + 0.5 * np.sin(np.arange(12) / 1.3)
OUTDOOR_C = 30 + 3 * np.sin(np.arange(12) / 4)
HOUSE = {"power_kw": 3, "setpoint_c": 22, "initial_c": 27, "leak_per_h": 0.1}
HOUSE |= {"gain_c_per_kwh": -0.6, "comfort_cost": 0.02}
MARKETS = {
    "nodal": {},
    "price-curve": {"curve": [[0, 10], [1000, 90]]},
    "tariff": {"price": (40 * SHAPE).tolist()},
}


def run(market, fleet, **tables):
    if market == "nodal":
        tables = tables | {"grid": {"case": "pjm5"}}
        fleet = fleet | {"bus": 2}
    scenario = {
        "time": {"start": "2030-07-01 08:00", "slot_minutes": 60, "slots": 12},
        "demand": {"total_mw": (500 * SHAPE).tolist()},
        "weather": {"outdoor_c": OUTDOOR_C.tolist()},
        "market": {"kind": market, **MARKETS[market]},
        "fleet": [{"name": "all", "count": 3, **fleet}],
    }
    results = flexmarket.run(scenario | tables, schedules=True)
    return results, by_bus(results, "price")[int(market == "nodal")]


@pytest.mark.parametrize("market", MARKETS)
def test_a_customer_sheds_until_its_marginal_cost_is_the_price(market):
    fleet = {"kind": "curtailable", "linear": 20, "quadratic": 2, "limit_mw": 6}
    results, price = run(market, fleet)
    shed_mw = np.clip((price - 20) / 4, 0, 6)
    least = (20 * shed_mw + 2 * shed_mw**2 - price * shed_mw).sum()
    assert shed_mw.any() and results.devices.bill.to_numpy() == pytest.approx(least, rel=2e-4)
    assert -schedules_kw(results, "all")[0] / 1000 == pytest.approx(shed_mw, abs=0.2)


@pytest.mark.parametrize("market", MARKETS)
def test_a_house_cools_as_a_bounded_least_squares_problem_says(market):
    results, price = run(market, {"kind": "hvac", **HOUSE})
    since = np.subtract.outer(np.arange(12), np.arange(12))
    decay = np.tril(0.9 ** np.abs(since))
    idle_error_c = 27 * 0.9 ** np.arange(1, 13) + decay @ (0.1 * OUTDOOR_C) - 22
    gain = -0.6 * decay
    # Completing the square moves the price into the target.
    target = -idle_error_c - np.linalg.solve(gain.T, price / 1000) / (2 * 0.02)
    best_kw = lsq_linear(gain, target, (0, 3), method="bvls").x
    least = price @ best_kw / 1000 + 0.02 * ((gain @ best_kw + idle_error_c) ** 2).sum()
    assert results.devices.bill.to_numpy() == pytest.approx(least, rel=2e-4)
    indoor_c = results.states.query("device == 0").indoor_c.to_numpy()
    assert indoor_c == pytest.approx(22 + idle_error_c + gain @ schedules_kw(results, "all")[0])


def test_a_house_carries_its_temperature_from_window_to_window():
    fleet = {"kind": "hvac", **HOUSE}
    receding, _ = run("tariff", fleet, receding={"window_slots": 12, "every_slots": 3})
    in_advance, _ = run("tariff", fleet)
    assert receding.devices.bill.to_numpy() == pytest.approx(in_advance.devices.bill, rel=2e-4)
