"""What each generator can do in each slot."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from flexmarket.arrays import Columns, Floats, Ints, Mask
from flexmarket.grid.model import DcLines, Generators, GridModel, Slacks
from flexmarket.markets.commitment.rules import UnitRules, UnitSchedule

# A narrower range of output is no range to the solver.
NARROWEST_MW = 1e-7


@dataclass(frozen=True)
class Supply:
    """The generators' limits and costs over time. Arrays are generators × slots."""

    units: Generators
    min_mw: Floats
    max_mw: Floats
    """The range of its output, which ramps and reserve calls can narrow."""
    base_mw: Floats
    """Its minimum before that, from which ramps count; 0 if it has none."""
    capacity_mw: Floats
    """Its maximum before that, up to which it can hold reserve."""
    surcharge: Floats
    """Per MWh, on top of the generator's own costs."""
    running: Floats
    """1, or 0 while it is out or off: it then costs nothing and holds no voltage."""
    renewable_mw: Floats
    """The wind or sun that is available to it and may be curtailed; 0 for other generators."""
    weather_mw: Floats
    """The same, whether it may be curtailed or has to be taken."""

    def over(self, slots: slice, tripped: Mask) -> Supply:
        names = [field.name for field in fields(self) if field.name != "units"]
        arrays: Columns = {
            name: np.where(tripped[:, None], 0.0, getattr(self, name)[:, slots]) for name in names
        }
        return replace(self, **arrays)

    def mistaken(self, error: Floats | float) -> Supply:
        """The same as it is forecast, with wind and sun too high by this share in each slot.

        No generator is expected above its rating. One that is expected below its minimum is out.
        """
        follows = self.weather_mw > 0
        if not np.any(error) or not follows.any():
            return self
        rating_mw = np.maximum(self.units.max_mw[:, None], self.weather_mw)
        is_fixed = follows & (self.renewable_mw == 0)
        # A grid's file gives a generator with a fixed output its set point, and not its rating.
        weather_mw = np.minimum(
            self.weather_mw * (1 + error), np.where(is_fixed, np.inf, rating_mw)
        )
        min_mw = np.where(is_fixed, weather_mw, self.min_mw)
        expected = replace(
            self,
            min_mw=min_mw,
            max_mw=np.where(follows, weather_mw, self.max_mw),
            base_mw=np.where(is_fixed, weather_mw, self.base_mw),
            capacity_mw=np.where(follows, weather_mw, self.capacity_mw),
            renewable_mw=np.where(is_fixed, 0.0, weather_mw),
            weather_mw=weather_mw,
        )
        return expected.committed(~follows | (weather_mw >= min_mw))

    def committed(self, on: Mask) -> Supply:
        """The same, with units off except where they are `on`."""
        names = ("min_mw", "max_mw", "base_mw", "capacity_mw", "running")
        arrays: Columns = {name: np.where(on, getattr(self, name), 0.0) for name in names}
        return replace(self, **arrays)

    def narrowed(self, low_mw: Floats, high_mw: Floats) -> Supply:
        """The same, with each generator's output in this range, or as near to it as it can get."""
        low_mw = np.clip(low_mw, self.min_mw, self.max_mw)
        high_mw = np.clip(high_mw, self.min_mw, self.max_mw)
        low_mw = np.where(low_mw > high_mw - NARROWEST_MW, high_mw, low_mw)
        return replace(self, min_mw=low_mw, max_mw=high_mw)

    def within_ramps(self, rules: UnitRules) -> Supply:
        """The same, with only the outputs that ramps can reach. Outages do not wait for them."""
        ramp_mw = rules.ramp_mw
        if np.isinf(ramp_mw).all():
            return self
        slots = self.min_mw.shape[1]
        low_mw = np.full(self.min_mw.shape, -np.inf)
        high_mw = self.max_mw - self.base_mw
        if rules.before is not None:
            before_mw = rules.before.above_min_mw
            low_mw = before_mw[:, None] - np.outer(ramp_mw, np.arange(slots) + 1)
            high_mw[:, 0] = np.minimum(high_mw[:, 0], before_mw + ramp_mw)
        # A low maximum in one slot bounds those after it, and then those before it.
        for in_order in (high_mw.T, high_mw.T[::-1]):
            for last_mw, next_mw in pairwise(in_order):
                np.minimum(next_mw, last_mw + ramp_mw, out=next_mw)
        return self.narrowed(self.base_mw + low_mw, self.base_mw + high_mw)

    def near_neighbours(self, schedule: UnitSchedule, rules: UnitRules) -> Supply:
        """The same, with each output within a ramp of those in the slots on either side."""
        ramp_mw = rules.ramp_mw[:, None]
        # Nothing is known beyond the window's ends.
        around_mw = np.pad(schedule.above_min_mw, [(0, 0), (1, 1)], constant_values=np.nan)
        supply = self
        for beside_mw in (around_mw[:, :-2], around_mw[:, 2:]):
            low_mw = np.fmax(self.base_mw + beside_mw - ramp_mw, -np.inf)
            high_mw = np.fmin(self.base_mw + beside_mw + ramp_mw, np.inf)
            supply = supply.narrowed(low_mw, high_mw)
        return supply

    @cached_property
    def segment_limits_mw(self) -> tuple[Floats, Floats]:
        """The least and the most of each segment, as segments × slots."""
        owner = self.units.segment_owner
        below_mw, least_mw, most_mw = self.units.segment_ranges_mw
        return (
            np.clip(self.min_mw[owner] - below_mw, least_mw, most_mw),
            np.clip(self.max_mw[owner] - below_mw, least_mw, most_mw),
        )

    @cached_property
    def segment_linear(self) -> Floats:
        return self.units.segment_linear[:, None] + self.surcharge[self.units.segment_owner]

    def hourly_cost(self, segment_mw: Floats) -> Floats:
        """Generators × slots: the no-load cost, plus Σ (linear + quadratic·P)·P over segments."""
        mean = self.segment_linear + self.units.segment_quadratic[:, None] * segment_mw
        no_load = self.units.cost_per_h[:, None]
        return (self.units.sum_segments(mean * segment_mw) + no_load) * self.running


@dataclass(frozen=True)
class Infeed:
    """Where power enters the grid in a market that dispatches no generator."""

    slacks: Slacks
    """They supply whatever the buses still lack."""
    scheduled_mw: Floats
    """What the grid's own generators give: buses × slots."""
    fixed_mw: Floats
    """The part of that, by slot, which the market's suppliers need not give."""
    weather_mw: Floats
    """The part of both that wind and solar generators give: buses × slots."""
    dc_lines: DcLines | None = None
    """They stay at their set points, which `scheduled_mw` includes."""

    @classmethod
    def without_grid(cls, slots: int) -> Infeed:
        return cls(Slacks.of_one_bus(), np.zeros((1, slots)), np.zeros(slots), np.zeros((1, slots)))

    def over(self, slots: slice, grid: GridModel | None) -> Infeed:
        """Some slots, on the `grid` as outages leave it."""
        return replace(
            self,
            slacks=self.slacks if grid is None else grid.slacks,
            scheduled_mw=self.scheduled_mw[:, slots],
            fixed_mw=self.fixed_mw[slots],
            weather_mw=self.weather_mw[:, slots],
        )

    def mistaken(self, error: Floats | float) -> Infeed:
        """The same as it is forecast, with wind and sun too high by this share in each slot."""
        error_mw = self.weather_mw * error
        return replace(
            self,
            scheduled_mw=self.scheduled_mw + error_mw,
            fixed_mw=self.fixed_mw + error_mw.sum(axis=0),
            weather_mw=self.weather_mw + error_mw,
        )

    def tables(self, bus_numbers: Ints) -> dict[str, dict[str, Floats | Ints]]:
        """The table of the DC lines, if the grid has any."""
        if self.dc_lines is None:
            return {}
        flow_mw = self.dc_lines.set_flows_mw(len(self.fixed_mw))
        return dc_line_table(self.dc_lines, bus_numbers, flow_mw)

    def generation_mw(self, net_load_mw: Floats) -> Floats:
        """The generation that meets this load. Both are buses × slots."""
        generation_mw = self.scheduled_mw.copy()
        generation_mw[self.slacks.bus] += self.slacks.supply_mw(net_load_mw - self.scheduled_mw)
        return generation_mw


def dc_line_table(
    lines: DcLines, bus_numbers: Ints, flow_mw: Floats
) -> dict[str, dict[str, Floats | Ints]]:
    """The table `dc_lines` for these flows, which are lines × slots. It needs a line."""
    columns: dict[str, Floats | Ints] = {
        "dc_line": lines.number,
        "from_bus": bus_numbers[lines.from_bus],
        "to_bus": bus_numbers[lines.to_bus],
        "flow_mw": flow_mw,
        "loss_mw": lines.losses_mw(flow_mw),
        "min_mw": lines.min_mw,
        "max_mw": lines.max_mw,
    }
    return {"dc_lines": columns} if len(lines.number) else {}
