"""The storage model in kW and kWh, as the base of a user's own kind of device."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from flexmarket.arrays import Column, Floats
from flexmarket.devices.storage.kind import NEGLIGIBLE, StorageKind, final_shortfall_kwh
from flexmarket.devices.tasks import Constraints, Observations, Trajectory, Window
from flexmarket.errors import InputError
from flexmarket.protocol.quantities import KW_PER_MW


@dataclass(frozen=True, kw_only=True)
class StorageLimits:
    """Each field is one number for all devices, or an array with a number for each."""

    power_kw: ArrayLike
    """The most that a device can draw."""
    capacity_kwh: ArrayLike
    """The most that it can store."""
    initial_kwh: ArrayLike
    """What is stored at the run's start."""
    min_kwh: ArrayLike = 0.0
    """The least that has to stay stored."""
    final_kwh: ArrayLike | None = None
    """The least that is stored at the end of each plan. Absent: `initial_kwh`."""
    discharge_kw: ArrayLike = 0.0
    """The most that a device can feed in."""
    charge_efficiency: ArrayLike = 1.0
    """It may be above 1, as the coefficient of performance of a heat pump is."""
    discharge_efficiency: ArrayLike = 1.0
    """The share of the released energy that is fed in."""
    self_discharge_per_h: ArrayLike = 0.0
    """The share of the stored energy that is lost in an hour."""
    wear_cost: ArrayLike = 0.0
    """Per MWh fed in."""
    draw_kw: ArrayLike = 0.0
    """What its use takes out of the store. A negative value is an inflow."""
    draw_profile: ArrayLike = 1.0
    """A factor on `draw_kw`. Unlike the others, it has a number for each slot of the run."""


class StorageDevice(StorageKind):
    """A kind of device that is a store. A subclass gives its `name`, `parameters` and `limits`.

        E_t = (1 − σ)^Δt·E_(t−1) + Δt·(η_c·c_t − d_t/η_d − w_t),   `min_kwh` ≤ E_t ≤ `capacity_kwh`

    E is the stored energy in kWh. The device draws c or feeds in d, in kW, with the efficiencies
    η_c and η_d. σ is its self-discharge, and w its draw. Its best response, its baselines and its
    reserve follow from that. Without flexibility it holds the level `final_kwh`.
    """

    @abstractmethod
    def limits(self) -> StorageLimits:
        """Made from `self.data.values`, which has an array for each parameter, and its `series`."""

    def initial_state(self) -> dict[str, Column]:
        return {"initial": self._given["initial_kwh"]}

    def objections(self, plans_ahead: bool) -> Iterator[tuple[str, str]]:
        given = self._given
        low = given["min_kwh"]
        high = given["capacity_kwh"]
        loss = given["self_discharge_per_h"]
        efficiency = given["discharge_efficiency"]
        round_trip = np.where(given["discharge_kw"] > 0, efficiency * given["charge_efficiency"], 0)
        is_right = {
            f"{name} between min_kwh and capacity_kwh": (low <= given[name]) & (given[name] <= high)
            for name in ("initial_kwh", "final_kwh")
        }
        is_right |= {f"{x} above 0": given[x] > 0 for x in ("power_kw", "charge_efficiency")}
        is_right |= {f"{x} at least 0": given[x] >= 0 for x in ("discharge_kw", "wear_cost")}
        is_right["self_discharge_per_h from 0 to 1"] = (loss >= 0) & (loss <= 1)
        gains_nothing = (efficiency > 0) & (round_trip <= 1)
        is_right["discharge_efficiency above 0, and a round trip that gains no energy"] = (
            gains_nothing
        )
        for rule, holds in is_right.items():
            if not holds.all():
                device = self.data.numbers[holds.argmin()]
                yield "kind", f"the limits of device {device} are impossible; they need {rule}"

    def tasks(self, window: Window) -> Constraints:
        profile = self._given["draw_profile"][window.span]
        columns = self._columns | self.state
        return replace(super().tasks(window), columns=columns, series={"inflow_profile": profile})

    def observe(self, tasks: Constraints, course: Trajectory) -> Observations:
        energy_kwh = course.state["initial"]
        lacking_kwh = tasks["low"][:, None] - np.column_stack([tasks["initial"], energy_kwh])
        unmet_kwh = np.diff(np.maximum(lacking_kwh, 0.0), axis=1)
        unmet_kwh[unmet_kwh < NEGLIGIBLE] = 0.0
        by_slot = {"stored_mwh": energy_kwh.sum(axis=0) / KW_PER_MW}
        by_slot["capacity_mwh"] = np.full(tasks.window.slots, tasks["high"].sum() / KW_PER_MW)
        by_row = {
            "missed_draw_kwh": unmet_kwh.sum(axis=1),
            "unmet_kwh": final_shortfall_kwh(tasks, course),
        }
        return Observations(by_slot, by_row)

    def states(self, tasks: Constraints, course: Trajectory) -> Mapping[str, Floats]:
        return {"energy_kwh": course.state["initial"]}

    def columns(self) -> dict[str, Floats]:
        return {"final_kwh": self.state["initial"]}

    @cached_property
    def _given(self) -> dict[str, Floats]:
        limits = self.limits()
        arrays = {}
        if limits.final_kwh is None:
            limits = replace(limits, final_kwh=limits.initial_kwh)
        for name, value in vars(limits).items():
            is_series = name == "draw_profile"
            numbers = np.asarray(value, float)
            count = self.data.timeline.slots if is_series else self.data.count
            if numbers.shape not in ((), (count,)) or not np.isfinite(numbers).all():
                raise InputError(
                    f"{type(self).__name__}.limits, {name}: should be one finite number, or "
                    f"{count}: one for each {'slot' if is_series else 'device'}"
                )
            arrays[name] = np.full(count, numbers)
        return arrays

    @cached_property
    def _columns(self) -> dict[str, Floats]:
        given = self._given
        hours = self.data.timeline.slot_hours
        columns = {
            "rating_kw": given["power_kw"],
            "low": given["min_kwh"],
            "high": given["capacity_kwh"],
            "end_low": given["final_kwh"],
            "setpoint": given["final_kwh"],
            "retention": (1 - given["self_discharge_per_h"]) ** hours,
            "inflow_scale": -given["draw_kw"] * hours,
            "charge_gain": given["power_kw"] * hours * given["charge_efficiency"],
        }
        if given["discharge_kw"].any():
            columns["discharge_limit"] = given["discharge_kw"] / given["power_kw"]
            drain = given["power_kw"] * hours / given["discharge_efficiency"]
            columns["discharge_drain"] = np.maximum(drain, columns["charge_gain"])
            columns["wear_cost"] = given["wear_cost"]
        return columns
