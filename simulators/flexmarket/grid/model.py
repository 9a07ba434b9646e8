"""A grid as the market sees it: plain arrays, with buses counted by position."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from flexmarket.arrays import Floats, Ints, Mask

if TYPE_CHECKING:
    from pandapower import pandapowerNet

OPERATING_DEFAULTS = {
    "name": "",
    "fuel": "",
    "ramp_mw_per_h": np.inf,
    "min_up_h": 0.0,
    "min_down_h": 0.0,
    "start_cost": 0.0,
    "co2_t_per_mwh": 0.0,
}
"""The fields of `Generators` that few grid files give, and that a scenario may set."""


@dataclass(frozen=True)
class Generators:
    """The generators of a grid, with an entry for each generator or for each cost segment.

    A generator's output is the sum of its segments' outputs p, in MW. Its cost per hour is

        cost_per_h + Σ (segment_linear · p + segment_quadratic · p²).

    The first p ends at `segment_max_mw`, and each later one runs from 0 to that. `bus` is a
    position, not a number.
    """

    number: Ints
    element: list[str]
    bus: Ints
    min_mw: Floats
    max_mw: Floats
    set_point_mw: Floats
    """What it gives where no market dispatches it; 0 for a slack."""
    cost_per_h: Floats
    segment_owner: Ints
    segment_max_mw: Floats
    segment_linear: Floats
    segment_quadratic: Floats
    priced: Mask
    """False where the grid gives no cost; the costs above are then 0."""
    is_slack: Mask
    must_run: Mask
    """True where the grid does not let it be controlled."""
    name: list[str]
    fuel: list[str]
    """Both are empty where they are not known."""
    ramp_mw_per_h: Floats
    min_up_h: Floats
    min_down_h: Floats
    start_cost: Floats
    co2_t_per_mwh: Floats

    @cached_property
    def is_committable(self) -> Mask:
        """The generators for which being on or off is a choice.

        Such a unit has a finite range that is not below 0, and it costs something to be on. A
        minimum counts as such a cost, except for a free unit with a fixed output.
        """
        has_range = (self.min_mw >= 0) & (self.max_mw > 0) & np.isfinite(self.max_mw)
        has_fuel_cost = np.bincount(self.segment_owner, self.segment_linear != 0) > 0
        has_minimum = (self.min_mw > 0) & ((self.min_mw < self.max_mw) | has_fuel_cost)
        has_cost = has_minimum | (self.cost_per_h != 0) | (self.start_cost > 0)
        return has_range & has_cost & ~self.must_run

    @cached_property
    def segment_ranges_mw(self) -> tuple[Floats, Floats, Floats]:
        """The output below each segment, and its floor and ceiling, as columns.

        A generator fills its segments in turn. Its first and last ones go on to any limit.
        """
        owner = self.segment_owner
        width_mw = self.segment_max_mw
        is_first = np.diff(owner, prepend=-1) > 0
        is_last = np.diff(owner, append=-1) != 0
        below_mw = np.zeros(len(owner))
        for segment in np.flatnonzero(~is_first):
            below_mw[segment] = below_mw[segment - 1] + width_mw[segment - 1]
        floor_mw = np.where(is_first, -np.inf, 0.0)
        ceiling_mw = np.where(is_last, np.inf, width_mw)
        return below_mw[:, None], floor_mw[:, None], ceiling_mw[:, None]

    def segments_of(self, units: Ints) -> tuple[Ints, Ints]:
        """All segments of these generators: each one's position in `units`, and its own."""
        first = np.searchsorted(self.segment_owner, units, "left")
        end = np.searchsorted(self.segment_owner, units, "right")
        owner = np.repeat(np.arange(len(units)), end - first)
        rank_in_unit = np.arange(len(owner)) - np.searchsorted(owner, owner)
        return owner, first[owner] + rank_in_unit

    def sum_segments(self, by_segment: Floats) -> Floats:
        """Add up an array of segments × slots to one of generators × slots."""
        sums = np.zeros((len(self.bus), by_segment.shape[1]))
        np.add.at(sums, self.segment_owner, by_segment)
        return sums


@dataclass(frozen=True)
class Branches:
    """Flow is positive from `from_bus` to `to_bus`, which are the user's bus numbers.

    A three-winding transformer is three branches; its star point goes by its high-voltage bus.
    """

    number: Ints
    element: list[str]
    index: Ints
    """The row of the pandapower table `element`."""
    direction: Floats
    """−1 where pandapower holds the branch the other way round."""
    from_bus: Ints
    to_bus: Ints
    limit_mw: Floats
    """What pandapower's OPF would enforce; inf if nothing."""
    rating_mw: Floats
    """The nameplate; inf if there is none."""
    circuits: Ints
    """How many equal lines or transformers lie side by side. The limits are those of all."""
    min_angle_degree: Floats
    max_angle_degree: Floats
    """Limits on the voltage angle at `from_bus` minus that at `to_bus`; infinite if none."""
    mw_per_degree: Floats
    shift_degree: Floats
    """The DC flow is mw_per_degree · (angle − shift_degree)."""

    @property
    def has_angle_limit(self) -> Mask:
        return np.isfinite(self.min_angle_degree) | np.isfinite(self.max_angle_degree)

    def label(self, position: int) -> str:
        """A branch's name for messages, such as "line 4-5 (branch 6)"."""
        kind = "line" if self.element[position] == "line" else "transformer"
        ends = f"{self.from_bus[position]}-{self.to_bus[position]}"
        return f"{kind} {ends} (branch {self.number[position]})"

    def circuit_key(self, position: int, circuit: int) -> int:
        """One number for a branch's circuit, counted from 0. That of the first is the position."""
        return position + circuit * len(self.number)

    def position_of(self, circuit_key: int) -> int:
        return circuit_key % len(self.number)

    def outage_label(self, position: int) -> str:
        """What is lost when this branch fails."""
        if self.circuits[position] == 1:
            return self.label(position)
        return f"one of the {self.circuits[position]} circuits of {self.label(position)}"


@dataclass(frozen=True)
class DcLines:
    """Lines whose flow is chosen, and does not follow from voltage angles. Buses are positions.

    A flow of F MW leaves `from_bus`, and F − L reaches `to_bus`. F may be negative. The loss in MW
    and the cost per hour are

        L = loss_mw + loss_share · F        C = cost_per_h + cost_per_mwh · F.

    Source: Zimmerman and Murillo-Sánchez, "MATPOWER User's Manual", on DC transmission lines.
    """

    number: Ints
    from_bus: Ints
    to_bus: Ints
    min_mw: Floats
    max_mw: Floats
    set_point_mw: Floats
    """The flow where no market dispatches it."""
    loss_mw: Floats
    loss_share: Floats
    cost_per_h: Floats
    cost_per_mwh: Floats
    is_standing: Mask
    """True for a line that has no range. Its ends are part of `GridModel.standing_mw`."""

    def set_flows_mw(self, slots: int) -> Floats:
        """Lines × slots, with each line at its set point."""
        return np.repeat(self.set_point_mw[:, None], slots, axis=1)

    def losses_mw(self, flow_mw: Floats) -> Floats:
        """The losses of these flows. Both are lines × slots."""
        return self.loss_mw[:, None] + self.loss_share[:, None] * flow_mw

    def infeed_mw(self, flow_mw: Floats, buses: int) -> Floats:
        """What these flows feed in, as buses × slots. Standing lines are left out."""
        infeed_mw = np.zeros((buses, flow_mw.shape[1]))
        if len(flow_mw):
            has_range = ~self.is_standing
            arriving_mw = flow_mw - self.losses_mw(flow_mw)
            np.subtract.at(infeed_mw, self.from_bus[has_range], flow_mw[has_range])
            np.add.at(infeed_mw, self.to_bus[has_range], arriving_mw[has_range])
        return infeed_mw


@dataclass(frozen=True)
class Slacks:
    """The slacks that hold a voltage angle. Between them, they supply what the buses still lack.

    In a DC flow, slack s gives  idle_mw_s + Σ_b share_sb · L_b,  where L_b is the net load at bus b
    in MW. The only such slack of an island has a share of 1 in each of its buses.
    """

    bus: Ints
    """Positions, not numbers."""
    share: Floats
    """Slacks × buses."""
    idle_mw: Floats
    """What differing angles and phase shifters drive from one slack to another."""
    dispatched_bus: Ints
    """The buses of further slacks, which hold no angle and give what a market tells them to."""

    @classmethod
    def of_one_bus(cls) -> Slacks:
        return cls(
            bus=np.zeros(1, np.int64),
            share=np.ones((1, 1)),
            idle_mw=np.zeros(1),
            dispatched_bus=np.zeros(0, np.int64),
        )

    def supply_mw(self, net_load_mw: Floats) -> Floats:
        """Slacks × slots, for a net load that is buses × slots."""
        return np.asarray(np.einsum("kb,bs->ks", self.share, net_load_mw) + self.idle_mw[:, None])


@dataclass(frozen=True)
class GridModel:
    """One grid's buses, generators and branches. Arrays by bus follow `bus_numbers`."""

    net: pandapowerNet
    """The pandapower network."""
    bus_numbers: Ints
    island: Ints
    load_mw: Floats
    load_mvar: Floats
    standing_mw: Floats
    """Shunts and the like, which do not follow the demand series."""
    min_vm_pu: Floats
    max_vm_pu: Floats
    """NaN where the grid sets none."""
    is_feeder: bool
    """True if only the slacks hold a voltage, because the grid has no `gen`."""
    slacks_share: bool
    """Whether all slacks hold their angles, as in `runpp`, or only the first of each island."""
    slacks: Slacks
    generators: Generators
    branches: Branches
    dc_lines: DcLines
    flows_mw: Callable[[Floats], Floats]
    """Injections (buses × slots) to flows (branches × slots)."""
    ptdf_rows: Callable[[Ints], Floats]
    """Some branches' flow per MW injected at each bus."""

    @cached_property
    def island_rows(self) -> Floats:
        """Islands × buses: 1 where the bus lies in the island."""
        return np.equal.outer(np.unique(self.island), self.island).astype(float)
