"""The linear model of the voltages that the market keeps within limits: those of feeders."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from flexmarket.arrays import Floats, Ints

if TYPE_CHECKING:  # it imports pandapower, which takes seconds
    from flexmarket.grid.ac import AcFlow


class Voltages:
    """vm_pu = no_load_pu + per_mw · P + per_mvar · Q,  with a row for each of `buses`.

    P and Q are the MW and MVar injected at each bus of the system. The slopes are those of the AC
    power flow without load. They are dense, so they are worked out only for the rows that are used.
    """

    def __init__(self, feeders: Sequence[tuple[slice, AcFlow]], no_load_pu: Floats) -> None:
        """Each feeder comes with its span among all buses, and `no_load_pu` has all buses too."""
        self._feeders, self._size = feeders, len(no_load_pu)
        own, lateral = np.zeros(self._size), np.zeros(self._size, np.int64)
        for span, flow in feeders:
            own[span], lateral[span] = flow.own_pu_per_mw(), flow.laterals()
            lateral[span] += lateral[: span.start].max(initial=-1) + 1
        self.buses = np.flatnonzero(own > 1e-12)
        self.no_load_pu = no_load_pu[self.buses]
        self.pu_per_mw = own[self.buses]
        """About the largest slope of each row, which is that of its own bus."""
        self.lateral = lateral[self.buses]
        """Voltages on one line out of a substation move together."""

    def rise_pu(self, injection_mw: Floats, injection_mvar: Floats) -> Floats:
        """Rows × slots, for injections that are buses × slots."""
        rise_pu = np.zeros(injection_mw.shape)
        for span, flow in self._feeders:
            rise_pu[span] = flow.voltage_rise_pu(injection_mw[span], injection_mvar[span])
        return rise_pu[self.buses]

    def slopes(self, rows: Ints) -> Floats:
        """Rows × (each bus's MW, then each bus's MVar)."""
        slopes, buses = np.zeros((len(rows), 2, self._size)), self.buses[rows]
        for span, flow in self._feeders:
            if (here := (span.start <= buses) & (buses < span.stop)).any():
                slopes[here, :, span] = np.stack(flow.voltage_rows(buses[here] - span.start), 1)
        return slopes.reshape(len(rows), -1)
