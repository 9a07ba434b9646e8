"""What the two markets that clear each slot alone need of a kind of device."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.devices.costs import Cost, Flaw, flaw
from flexmarket.devices.kind import DeviceKind


class Sheddable(DeviceKind):
    """Devices that shed or add load at a convex cost, and so can bid a supply function."""

    @property
    @abstractmethod
    def limit_mw(self) -> Floats:
        """The most that each can give."""

    @abstractmethod
    def shedding_cost(self, needed_mw: float) -> Cost:
        """Each one's cost per hour for an amount in MW, up to its limit or the need."""

    def cost_flaw(self, most_needed_mw: float) -> str | None:
        """What is wrong with a cost function from Python, and the fix."""
        if self.data.cost_function is None:
            return None
        cost = self.shedding_cost(most_needed_mw)
        nothing = np.zeros_like(cost.upper)
        found = flaw(cost.value, nothing, cost.upper, rising=True)
        at_zero = cost.value(nothing)
        if at_zero.any():
            found = Flaw(int((at_zero != 0).argmax()), "is not 0 at 0")
        if found is None:
            return None
        return (
            f"for customer {self.data.numbers[found.device]} it {found.problem} MW; give a cost "
            "that is 0 at 0, convex and rising up to limit_mw or the largest deficit"
        )


class Thermostatic(DeviceKind):
    """Devices that weigh one slot's comfort against its price, as real-time pricing asks."""

    @abstractmethod
    def comfort_cost(self, slot: int) -> tuple[Cost, Floats]:
        """Each one's cost for a load in kWh, and the load that would reach its set point."""

    def to_stages(self, load_kwh: Floats, rounding: np.ufunc = np.rint) -> Floats:
        """The loads that the devices can really draw."""
        return load_kwh
