"""The generators' variables, and the limits that tie them together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Ints
from flexmarket.markets.formulation.rows import Block, Rows
from flexmarket.markets.formulation.system import PowerSystem
from flexmarket.markets.solver.program import Links, Program


class RampLimits(NamedTuple):
    """For each entry, a unit's output above its minimum in slot `high` may exceed that in the
    neighbouring slot `low` by at most its ramp.
    """

    unit: Ints
    high: Ints
    low: Ints


class GeneratorBlock:
    """A kind of variable for each segment of a cost curve, and one for each offer of reserve."""

    def __init__(self, program: Program, rows: Rows, system: PowerSystem) -> None:
        self._program = program
        self._system = system
        supply = system.supply
        units = supply.units
        reserves = system.reserves
        first = program.variable_kinds

        lower_mw, upper_mw = supply.segment_limits_mw
        self.segments = program.variables(
            rows.per_mw[:, units.bus[units.segment_owner]],
            supply.segment_linear,
            units.segment_quadratic[:, None],
            lower_mw,
            upper_mw,
        )
        is_required = (reserves.required_mw > 0)[reserves.product]
        can_hold = is_required & (supply.min_mw < supply.capacity_mw)[reserves.generator]
        self.holds = np.zeros(supply.capacity_mw.shape, bool)
        """Generators × slots: where one can hold any product."""
        np.logical_or.at(self.holds, reserves.generator, can_hold)
        self.reserves = program.variables(
            rows.relief(Block.RESERVES)[:, reserves.product],
            reserves.linear[:, None],
            reserves.quadratic[:, None],
            upper=np.where(can_hold, np.inf, 0.0),
        )
        self._add_headroom()
        self.kinds = slice(first, program.variable_kinds)
        """All its kinds of variable."""

        self.rises, self.falls = self._ramp_limits()
        self._add_ramps()

    def _add_headroom(self) -> None:
        """A generator's output and all its reserves together stay within its capacity."""
        supply = self._system.supply
        generator = self._system.reserves.generator
        holds = self.holds
        is_capped = np.asarray(np.isfinite(supply.capacity_mw).all(axis=1) & holds.any(axis=1))
        capped = np.flatnonzero(is_capped)

        offers = np.flatnonzero(is_capped[generator])
        cap_of_offer = np.searchsorted(capped, generator[offers])
        cap_of_segment, segments = supply.units.segments_of(capped)
        # Where no reserve is held the cap is idle, and loose, so that it has an inside.
        most_mw = np.where(holds, supply.capacity_mw, supply.capacity_mw + 1.0)
        self._program.cap(
            np.append(self.reserves[offers], self.segments[segments]),
            np.append(cap_of_offer, cap_of_segment),
            most_mw[capped],
        )

    def _ramp_limits(self) -> tuple[RampLimits, RampLimits]:
        """Those on rises and those on falls, wherever a unit's own limits allow a steeper ramp."""
        supply = self._system.supply
        ramp_mw = self._system.rules.ramp_mw[:, None] * (1 + 1e-12)
        lowest_mw = supply.min_mw - supply.base_mw
        highest_mw = supply.max_mw - supply.base_mw
        unit, slot = np.nonzero(highest_mw[:, 1:] - lowest_mw[:, :-1] > ramp_mw)
        rises = RampLimits(unit, high=slot + 1, low=slot)
        unit, slot = np.nonzero(highest_mw[:, :-1] - lowest_mw[:, 1:] > ramp_mw)
        falls = RampLimits(unit, high=slot, low=slot + 1)
        return rises, falls

    def _add_ramps(self) -> None:
        unit = np.append(self.rises.unit, self.falls.unit)
        if not len(unit):
            return
        high = np.append(self.rises.high, self.falls.high)
        low = np.append(self.rises.low, self.falls.low)
        supply = self._system.supply
        base_step_mw = supply.base_mw[unit, high] - supply.base_mw[unit, low]
        link, segment = supply.units.segments_of(unit)
        in_first_slot = self.segments[segment] * self._system.slots
        self._program.links = Links(
            row=np.tile(link, 2),
            variable=np.append(in_first_slot + high[link], in_first_slot + low[link]),
            coefficient=np.repeat([1.0, -1.0], len(link)),
            most=self._system.rules.ramp_mw[unit] + base_step_mw,
        )
