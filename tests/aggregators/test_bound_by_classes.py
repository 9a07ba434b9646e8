"""A receding plan's bills are bounded through its classes. Each device's own bill checks that."""

import numpy as np
import pandas as pd
import pytest

import flexmarket
from aggregating import aggregator_of, random_batteries, random_evs, random_prices
from flexmarket.aggregators.bills import invoice
from flexmarket.aggregators.planners import classes
from flexmarket.protocol.quantities import FLAT

SLOTS = 12
HOURS = 0.5


def bound_and_own_bills(devices, rules, weights, prices):
    known = aggregator_of(devices).fleet.responses
    schedules = known.schedules(rules, np.array(weights))
    own = invoice(known.tasks, lambda chunk, rows: devices.simulate(chunk, schedules(rows)), prices)
    return known.bound_bills(schedules, prices, offers_reserve=True), own


@pytest.mark.parametrize("random_devices", [random_evs, random_batteries])
def test_no_device_pays_more_than_its_bound_under_any_mix(random_devices, monkeypatch):
    monkeypatch.setattr(classes, "NEARLY_EXACT", 1e12)
    rng = np.random.default_rng(0)
    slack = 0.0
    for _ in range(30):
        _, devices, _ = random_devices(rng, SLOTS, HOURS)
        prices, *rules = *(random_prices(rng, SLOTS) for _ in range(3)), FLAT
        (totals, bound), own = bound_and_own_bills(devices, rules, rng.dirichlet([1] * 3), prices)
        assert (own.bills <= bound + 1e-9).all()
        assert totals.power_mw == pytest.approx(own.totals.power_mw, abs=1e-9)
        assert (totals.reserve_mw <= own.totals.reserve_mw + 1e-9).all()
        assert totals.bill(prices, HOURS) == pytest.approx(bound.sum())
        slack += (bound - own.bills).sum()
    assert slack > 1, "such mixes should show that it is only a bound"


@pytest.mark.parametrize("random_devices", [random_evs, random_batteries])
def test_the_bound_is_used_only_near_the_best_response(random_devices):
    rng = np.random.default_rng(1)
    for _ in range(10):
        (_, devices, _) = random_devices(rng, SLOTS, HOURS)
        prices = random_prices(rng, SLOTS)
        (_, bound), own = bound_and_own_bills(devices, [prices], [1.0], prices)
        assert bound == pytest.approx(own.bills, abs=1e-9)
        assert bound_and_own_bills(devices, [FLAT], [1.0], prices)[0] is None


def test_a_run_has_the_regrets_that_billing_each_device_gives(monkeypatch):
    fewer = {f"fleet.{name}.count": 300 for name in ("evs-2", "evs-3", "evs-4", "batteries")}
    overrides = fewer | {"time.slots": 48, "receding.every_slots": 8, "event": []}
    bounded = flexmarket.run("pjm5-week", overrides=overrides)
    monkeypatch.setattr(classes, "NEARLY_EXACT", -1.0)
    exact = flexmarket.run("pjm5-week", overrides=overrides)
    assert (bounded.devices.regret >= exact.devices.regret - 1e-12).all()
    pd.testing.assert_frame_equal(bounded.devices, exact.devices, atol=1e-6)
    assert bounded.summary["gap"] == pytest.approx(exact.summary["gap"], rel=1e-3)
    assert bounded.summary["compared"]["flat"]["gap"] == exact.summary["compared"]["flat"]["gap"]
