"""A user's kind gets its optimiser from its limits, and an optimiser of its own is checked."""

import numpy as np
import pytest
from scipy.optimize import linprog

import flexmarket as fm
from pool_pump import PoolPump

PRICES = 40 + 30 * np.sin(np.arange(24) / 2.1)
TIME = fm.Time(start="2024-01-15 00:00", slot_minutes=30, slots=24)
USE = 1 + np.cos(np.arange(24) / 3)


class Flywheel(fm.StorageDevice):
    name = "test-flywheel"
    parameters = (fm.Parameter("size", above=0), fm.Parameter("feed_kw", at_least=0))
    keys = (fm.FleetKey("use", is_series=True, is_required=True),)

    def limits(self):
        return fm.StorageLimits(
            power_kw=3,
            capacity_kwh=self.data.values["size"],
            initial_kwh=2,
            min_kwh=1,
            final_kwh=3,
            discharge_kw=self.data.values["feed_kw"],
            charge_efficiency=0.9,
            discharge_efficiency=0.8,
            self_discharge_per_h=0.02,
            wear_cost=4,
            draw_kw=0.5,
            draw_profile=self.data.series["use"],
        )


class Backwards(PoolPump):
    name = "test-backwards"

    @classmethod
    def best_response(cls, tasks, prices):
        return cls.fill(tasks, ranking=-prices.price)


class Unsound(PoolPump):
    name = "test-unsound"

    @classmethod
    def best_response(cls, tasks, prices):
        return np.nan * super().best_response(tasks, prices)


def run(kind, market=None, receding=None, **keys):
    fleet = fm.Fleet(name="own", kind=kind.name, count=4, **keys)
    market = market or fm.TariffMarket(price=PRICES)
    return fm.run(fm.Scenario(time=TIME, market=market, receding=receding, fleet=[fleet]))


def least_bill(size_kwh, feed_kw):
    kept = 0.98**0.5
    left = np.tril(kept ** np.subtract.outer(np.arange(24.0), np.arange(24)))
    idle_kwh = 2 * kept ** np.arange(1, 25) - left @ (0.25 * USE)
    moves = 0.5 * np.hstack([0.9 * left, -left / 0.8])
    return linprog(
        np.r_[PRICES, 4 - PRICES] / 2000,
        np.vstack([moves, -moves]),
        np.r_[size_kwh - idle_kwh, idle_kwh - np.r_[np.ones(23), 3]],
        bounds=[(0, 3)] * 24 + [(0, feed_kw)] * 24,
    ).fun


@pytest.mark.parametrize("feed_kw", [0, 2])
@pytest.mark.parametrize("receding", [None, fm.Receding(window_slots=24, every_slots=5)])
def test_limits_alone_give_the_bill_of_a_linear_program(feed_kw, receding):
    keys = {"size": {"low": 4, "high": 9}, "feed_kw": feed_kw, "use": USE}
    devices = run(Flywheel, receding=receding, **keys).devices
    assert devices.bill.tolist() == pytest.approx([least_bill(x, feed_kw) for x in devices["size"]])


def test_impossible_limits_are_refused():
    with pytest.raises(fm.InputError, match="need final_kwh between min_kwh and capacity_kwh"):
        run(Flywheel, size=2.5, feed_kw=0, use=1)


@pytest.mark.parametrize("market", [None, fm.PriceCurveMarket(curve=[[0, 10], [1, 90]])])
def test_a_best_response_that_is_not_the_best_is_an_error(market):
    with pytest.raises(fm.FlexmarketError, match=r"Backwards.best_response is not the best"):
        run(Backwards, market, power_kw=2)


def test_a_response_that_is_no_number_is_named():
    with pytest.raises(fm.FlexmarketError, match=r"'own'.*`power_mw\[0\]` is nan"):
        run(Unsound, power_kw=2)
