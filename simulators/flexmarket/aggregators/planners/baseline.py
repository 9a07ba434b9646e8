"""Devices that do not respond to the market. A controller with a rule of its own looks the same."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from flexmarket.aggregators.planners.planner import Planner, Schedules
from flexmarket.arrays import Floats
from flexmarket.protocol.quantities import TIME_GREEDY, Policy, Prices, Totals


class BaselinePlanner(Planner):
    """Runs the devices as under "time-greedy", whatever it is asked."""

    def __init__(self, responsive: Planner) -> None:
        """`responsive` would plan the same devices if they did respond."""
        self._responsive = responsive

    def quote(self, rule: Policy, may_estimate: bool = False) -> Totals:
        return self._totals

    def schedules(self, rules: Sequence[Policy], weights: Floats) -> Schedules:
        return self._responsive.schedules([TIME_GREEDY], np.ones(1))

    def least_bills(self, prices: Prices) -> Floats:
        return self._responsive.least_bills(prices)

    @cached_property
    def _totals(self) -> Totals:
        return self._responsive.quote(TIME_GREEDY)
