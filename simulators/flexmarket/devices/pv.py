"""Photovoltaic systems that can be curtailed."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.devices.kind import DeviceKind
from flexmarket.devices.parameters import (
    AnySeries,
    DeviceValues,
    FleetKey,
    Parameter,
    Value,
)
from flexmarket.devices.program import Program
from flexmarket.devices.tasks import Classes, Constraints, Observations, Trajectory
from flexmarket.protocol.quantities import KW_PER_MW, Prices


class PVValues(DeviceValues):
    """The value of a photovoltaic system, and the key of its fleet."""

    power_kw: Annotated[Value, Parameter(unit="kW", at_least=0)] = None
    """The peak power."""
    profile: Annotated[
        AnySeries, FleetKey(is_series=True, is_required=True, at_least=0, at_most=1.5)
    ] = None
    """A series of the output, as a share of the peak."""


class Photovoltaic(DeviceKind):
    """It feeds in up to its peak `power_kw` times the fleet's `profile`, and curtails for free.

        −P·profile_t ≤ u_t ≤ 0

    It has no state, and offers no reserve.
    """

    name = "pv"
    parameters = PVValues.parameters()
    keys = PVValues.fleet_keys()
    can_draw = False

    @classmethod
    def add_constraints(cls, program: Program, tasks: Constraints) -> None:
        available_kw = _available_kw(tasks)
        row, slot = np.nonzero(available_kw)
        share_used = program.variables(row, 0.0, 1.0)
        program.power(row, slot, share_used, -available_kw[row, slot])

    @classmethod
    def classes(cls, tasks: Constraints) -> Classes | None:
        """Every system is a multiple of one with a peak of 1 kW."""
        one = replace(tasks, device=np.zeros(1, np.int64), columns={"power_kw": np.ones(1)})
        return Classes(one, np.zeros((len(tasks), 1), np.int64), tasks["power_kw"][:, None].copy())

    @classmethod
    def best_response(cls, tasks: Constraints, prices: Prices) -> Floats:
        return np.where(prices.price >= 0, -_available_kw(tasks), 0.0)

    @classmethod
    def baseline(cls, tasks: Constraints, name: str) -> Floats:
        return -_available_kw(tasks)

    @classmethod
    def simulate(
        cls, tasks: Constraints, planned_kw: Floats, reserve_call: float = 0.0
    ) -> Trajectory:
        return Trajectory(np.clip(planned_kw, -_available_kw(tasks), 0.0))

    def observe(self, tasks: Constraints, course: Trajectory) -> Observations:
        curtailed_kw = course.power_kw + _available_kw(tasks)
        by_row = {"curtailed_kwh": curtailed_kw.sum(axis=1) * tasks.window.slot_hours}
        return Observations({"curtailed_mw": curtailed_kw.sum(axis=0) / KW_PER_MW}, by_row)


def _available_kw(tasks: Constraints) -> Floats:
    return np.outer(tasks["power_kw"], tasks["profile"])
