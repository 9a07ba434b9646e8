"""The network's variables: DC lines, and those that break a balance or a limit at a penalty."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Ints
from flexmarket.markets.formulation.rows import Block, Rows
from flexmarket.markets.formulation.system import PowerSystem
from flexmarket.markets.solver import Program


class _Imbalance(NamedTuple):
    """Variables that feed in what is missing, or take what is in surplus."""

    by_bus: Floats
    """Buses × variables: what one unit of each feeds in."""
    variables: Ints


class NetworkBlock:
    """Shedding drops load, or takes a surplus, at the shortage price.

    A mismatch does the same as a last resort, and is spread over an island like its load.
    Methods that take `values` read a solution, as kinds of variable × slots.
    """

    def __init__(self, program: Program, rows: Rows, system: PowerSystem) -> None:
        self._program = program
        self._rows = rows
        self._system = system
        self.dc_lines = self._add_dc_lines()
        self._shedding = self._add_shedding()
        self._mismatch = self._add_mismatch()
        self._overloads = self._add_overloads()

    @property
    def violations(self) -> Ints:
        """The kinds of variable that break a row, and are allowed only in the open slots."""
        return np.concatenate([self._overloads, *(each.variables for each in self._mismatch)])

    @property
    def penalised(self) -> Ints:
        """All kinds of variable that break a row."""
        return np.concatenate([self.violations, *(each.variables for each in self._shedding)])

    def shed_mw(self, values: Floats) -> Floats:
        return self._by_bus_mw(self._shedding, values)

    def mismatch_mw(self, values: Floats) -> Floats:
        return self._by_bus_mw(self._mismatch, values)

    def _by_bus_mw(self, imbalances: list[_Imbalance], values: Floats) -> Floats:
        total_mw = np.zeros(self._system.demand.inflexible_mw.shape)
        for each in imbalances:
            total_mw += each.by_bus @ values[each.variables]
        return total_mw

    def _add_dc_lines(self) -> Ints:
        lines = self._system.grid.dc_lines
        per_mw = self._rows.per_mw
        effects = per_mw[:, lines.to_bus] * (1 - lines.loss_share) - per_mw[:, lines.from_bus]
        return self._program.variables(
            np.where(lines.is_standing, 0.0, effects),
            lines.cost_per_mwh[:, None],
            lower=lines.min_mw[:, None],
            upper=lines.max_mw[:, None],
        )

    def _add_shedding(self) -> list[_Imbalance]:
        """Each bus may drop its inflexible load, or spill all that is fed in there unasked."""
        demand = self._system.demand
        supply = self._system.supply
        penalties = self._system.penalties
        if not penalties.open_slots.any():
            return []
        load_mw = np.maximum(demand.net_mw, 0.0)
        spill_mw = np.maximum(demand.renewable_mw, 0.0) - np.minimum(demand.inflexible_mw, 0.0)
        np.add.at(spill_mw, supply.units.bus, np.maximum(supply.min_mw, 0.0))

        price = penalties.shortage_price or 0.0
        shedding = []
        for sign, possible_mw in ((1.0, load_mw), (-1.0, spill_mw)):
            most_mw = np.where(penalties.open_slots, possible_mw, 0.0)
            buses = np.flatnonzero(most_mw.any(axis=1))
            by_bus = np.zeros((len(most_mw), len(buses)))
            by_bus[buses, np.arange(len(buses))] = sign
            effects = self._rows.per_mw @ by_bus
            variables = self._program.variables(effects, price, upper=most_mw[buses])
            shedding.append(_Imbalance(by_bus, variables))
        return shedding

    def _add_mismatch(self) -> list[_Imbalance]:
        grid = self._system.grid
        weight = grid.island_rows * np.maximum(grid.load_mw, 0.0)
        # In an island without load, all buses count alike.
        weight = np.where(weight.any(axis=1, keepdims=True), weight, grid.island_rows)
        spread = (weight / weight.sum(axis=1, keepdims=True)).T
        mismatch = []
        for by_bus in (spread, -spread):
            effects = self._rows.per_mw @ by_bus
            variables = self._program.variables(effects, self._system.penalties.mismatch)
            mismatch.append(_Imbalance(by_bus, variables))
        return mismatch

    def _add_overloads(self) -> Ints:
        is_watched = self._rows.active[self._rows[Block.LIMITS]]
        return self._program.variables(
            self._rows.relief(Block.LIMITS),
            self._system.penalties.overload,
            upper=np.where(is_watched, np.inf, 0.0),
        )
