"""All that an aggregator asks of whatever plans its devices."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from flexmarket.arrays import Floats
from flexmarket.devices.tasks import RowChoice
from flexmarket.protocol.quantities import Policy, Prices, Totals
from flexmarket.protocol.signals import FixDevices

Schedules = Callable[[RowChoice], Floats]
"""Gives some rows' power in kW, as rows × slots. They are worked out only when asked for."""


class Planner(ABC):
    """Plans some devices in one window. A row is a device, or one stay of a device."""

    @abstractmethod
    def quote(self, rule: Policy, may_estimate: bool = False) -> Totals:
        """The sum of the rows' schedules under a rule. An estimate is marked as provisional."""

    def fix_devices(self, signal: FixDevices) -> bool:
        """Fix more of what is provisional. Says if that changes the quotes."""
        return False

    @abstractmethod
    def schedules(self, rules: Sequence[Policy], weights: Floats) -> Schedules:
        """Every row's final schedule, once the market has chosen this mix of the quotes."""

    @abstractmethod
    def least_bills(self, prices: Prices) -> Floats:
        """What no schedule can beat, for each row or else for each site. It proves the regret."""
