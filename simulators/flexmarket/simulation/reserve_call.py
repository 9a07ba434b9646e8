"""A generator trips, and calls the upward reserve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.markets.market import Conditions, Market, Tables
from flexmarket.protocol.quantities import Connection, Totals
from flexmarket.simulation.real_time_dispatch import RealTimeDispatch

NOISE_MW = 1e-9


@dataclass(frozen=True)
class ReserveCall:
    """Everyone who sold upward reserve, of whatever product, delivers the same share of it."""

    before: RealTimeDispatch
    """The slot as it would have been without the trip."""
    tripping: Sequence[int]

    @property
    def lost_mw(self) -> dict[int, float]:
        """By generator."""
        power_mw = self._units("power_mw")
        return {unit: power_mw[unit] for unit in self.tripping}

    @property
    def sold_mw(self) -> Floats:
        """By the generators that are left."""
        sold_mw = self._units("reserve_mw").copy()
        sold_mw[list(self.tripping)] = 0.0
        return sold_mw

    @property
    def called_mw(self) -> float:
        """Devices may offer more than is required, but no more than that is called."""
        required_mw = self._tables["system"]["reserve_required_mw"].item()
        return float(np.clip(sum(self.lost_mw.values()), 0.0, required_mw))

    @property
    def share(self) -> float:
        sold_mw = self.sold_mw.sum() + self._sold_by_devices_mw
        if sold_mw <= NOISE_MW:
            return 0.0
        return float(min(self.called_mw / sold_mw, 1.0))

    def answer(
        self, whole_run: Market, real: Conditions, at: Sequence[Connection], drawn: Sequence[Totals]
    ) -> RealTimeDispatch:
        """Where the grid cannot carry equal shares, generators are dispatched freely."""
        using_reserve = replace(real, holds_reserve=False)
        least_mw = (self._units("power_mw") + self.share * self.sold_mw) * (1 - 1e-9)
        equal = RealTimeDispatch.of(whole_run, replace(using_reserve, least_mw=least_mw), at, drawn)
        if equal.market.shortages(equal.clearing):
            return RealTimeDispatch.of(whole_run, using_reserve, at, drawn)
        return equal

    def delivered_mw(self, power_mw: Floats) -> Floats:
        """By each generator, given what it gives after the trip."""
        raised_mw = np.clip(power_mw - self._units("power_mw"), 0.0, self.sold_mw)
        # Dispatched freely, a unit may also rise to replace another, which answers no call.
        owed_mw = self.called_mw - self.share * self._sold_by_devices_mw
        return raised_mw * float(np.clip(owed_mw / max(raised_mw.sum(), NOISE_MW), 0.0, 1.0))

    @property
    def _sold_by_devices_mw(self) -> float:
        return self.before.clearing.device_reserve_mw.item()

    @cached_property
    def _tables(self) -> Tables:
        return self.before.market.tables(self.before.clearing)

    def _units(self, column: str) -> Floats:
        return np.asarray(self._tables["generators"][column][:, 0])
