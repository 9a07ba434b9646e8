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
        self._feeders = feeders
        self._size = len(no_load_pu)
        own_pu_per_mw = np.zeros(self._size)
        lateral = np.zeros(self._size, np.int64)
        for span, flow in feeders:
            own_pu_per_mw[span] = flow.own_pu_per_mw()
            first_lateral = lateral[: span.start].max(initial=-1) + 1
            lateral[span] = first_lateral + flow.laterals()
        self.buses = np.flatnonzero(own_pu_per_mw > 1e-12)
        """The positions of the buses whose voltage can move."""
        self.no_load_pu = no_load_pu[self.buses]
        self.pu_per_mw = own_pu_per_mw[self.buses]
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
        per_mw = np.zeros((len(rows), self._size))
        per_mvar = np.zeros((len(rows), self._size))
        buses = self.buses[rows]
        for span, flow in self._feeders:
            here = (span.start <= buses) & (buses < span.stop)
            if here.any():
                own_buses = buses[here] - span.start
                per_mw[here, span], per_mvar[here, span] = flow.voltage_rows(own_buses)
        return np.hstack([per_mw, per_mvar])
