"""A controller is one more planner. Quotes, bills and regrets then follow without more code."""

import numpy as np
import pytest

from aggregating import aggregator_of, make_devices
from flexmarket.aggregators.planners.planner import Planner
from flexmarket.protocol.quantities import Prices, Totals
from flexmarket.protocol.signals import FixSchedules, Quote


class LastMinute(Planner):
    """Charges at full power in the last slot, whatever the prices are."""

    def __init__(self, exact):
        self._exact = exact
        self._power_kw = np.zeros((len(exact.tasks), exact.tasks.window.slots))
        self._power_kw[:, -1] = exact.tasks["rating_kw"]

    def quote(self, rule, may_estimate=False):
        return Totals(self._power_kw.sum(axis=0) / 1000)

    def schedules(self, rules, weights):
        return lambda rows: self._power_kw[rows]

    def least_bills(self, prices):
        return self._exact.least_bills(prices)


def test_a_controller_is_billed_and_its_regret_is_proved():
    sizes = np.array([10.0, 20.0])
    stays = {"arrival": np.zeros(2), "departure": np.full(2, 3.0)}
    evs = make_devices("ev", stays | {"energy_kwh": sizes, "power_kw": sizes}, 1.0, 3)
    aggregator = aggregator_of(evs, new_planner=LastMinute)
    prices = Prices.for_energy([50.0, 20.0, 80.0])

    assert aggregator.answer(0, Quote(prices)).power_mw == pytest.approx([0, 0, 0.03])
    signal = FixSchedules(prices.price, prices.reserve_price, False, [prices], np.ones(1))
    settled = aggregator.answer(0, signal)
    assert settled.power_mw == pytest.approx([0, 0, 0.03])
    assert settled.regret == pytest.approx(0.03 * (80 - 20))
    assert aggregator.fleet.group.device_columns()["bill"] == pytest.approx([0.8, 1.6])
