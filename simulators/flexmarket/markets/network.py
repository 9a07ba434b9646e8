"""The part of the nodal market's program that does not depend on its generators and fleets.

That is the rows for balance, limits and reserve, the DC lines, and the variables that break a row
at a penalty. `opf.py` has the equations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.grid.model import GridModel
from flexmarket.markets.limits import GridLimits
from flexmarket.markets.market import Clearing, Demand, Dispatch, Offer
from flexmarket.markets.penalties import Penalties
from flexmarket.markets.price_parts import PriceParts
from flexmarket.markets.solver import Program
from flexmarket.markets.supply import ReserveTerms, Supply
from flexmarket.protocol.quantities import Totals


class PowerSystem(NamedTuple):
    """All that the program of one window needs besides the fleets."""

    slot_hours: float
    grid: GridModel
    supply: Supply
    demand: Demand
    reserve: ReserveTerms
    penalties: Penalties
    limits: GridLimits
    price_unit: float
    """In which tolerances on prices count, as `currency.py` explains."""


@dataclass(frozen=True)
class Duals:
    """The duals of the program's rows, and the prices that follow from them."""

    values: Floats
    """Kinds of row × slots: the islands' balances, the watched limits, and the reserve."""
    active: Mask
    """Which of those rows there are."""
    per_mw: Floats
    """What a MW that is fed in at each bus adds to each kind of row."""
    per_mvar: Floats
    limit_labels: list[str]
    limit_rows: Ints
    price_unit: float

    def clearing(
        self,
        offers: Sequence[Offer],
        weights: list[Floats],
        mixes: list[Totals],
        dispatch: Dispatch,
    ) -> Clearing:
        """These mixes and this dispatch, at the prices of these duals."""
        connections, unpriced = [offer.connection for offer in offers], np.zeros(0)
        return self.applied_to(Clearing(unpriced, unpriced, connections, weights, mixes, dispatch))

    def applied_to(self, clearing: Clearing) -> Clearing:
        """The same dispatch, at the prices of these duals."""
        duals, islands = self.values, len(self.values) - len(self.limit_labels) - 1
        energy = -self.per_mw[:islands].T @ duals[:islands]
        limits = slice(islands, -1)
        return replace(
            clearing,
            price=-self.per_mw.T @ duals,
            reactive_price=-self.per_mvar.T @ duals,
            reserve_price=np.maximum(duals[-1], 0.0),
            parts=PriceParts(
                energy,
                self.limit_labels,
                duals[limits],
                -self.per_mw[limits],
                self.limit_rows,
                self.price_unit,
            ),
        )


class NetworkProgram:
    """A subclass adds generators and fleets. The attributes hold the solution, as rows × slots.

    `shed_mw` is load left unserved, or (negative) surplus taken, at the shortage price.
    `mismatch_mw` is the same as a last resort, spread over an island like its load.
    `injection` holds the MW and then the MVar of each bus.
    """

    def __init__(self, system: PowerSystem) -> None:
        self._system = system
        grid = system.grid
        reserve = system.reserve
        limits = system.limits
        self._offers: Sequence[Offer] = ()
        watched, shares = np.flatnonzero(limits.watched.any(axis=1)), grid.slacks.share
        self._watched, self._required = limits.watched[watched], reserve.required_mw > 0
        self._watched_rows, self._slots = watched, len(reserve.required_mw)
        self._labels = [limits.label(row) for row in watched.tolist()]
        balances = np.ones((len(shares), self._slots), bool)
        self._active = np.vstack([balances, self._watched, self._required])
        is_balance = np.arange(len(self._active)) < len(shares)
        self._program = Program(np.zeros(self._active.shape), self._active, is_balance)
        per_mw, per_mvar = np.hsplit(limits.sensitivities(watched), 2)
        self._per_mw = np.vstack([shares, per_mw, 0 * shares[0]])
        self._per_mvar = np.vstack([0 * shares, per_mvar, 0 * shares[0]])
        self._per_reserve = -np.eye(len(self._active))[:, -1:]

    def was_watched(self, rows: int) -> Mask:
        """Which of so many limits are in this program, in each slot."""
        cells = np.zeros((rows, self._slots), bool)
        cells[self._watched_rows] = self._watched
        return cells

    def _enter_offers(self, offers: Sequence[Offer]) -> Floats:
        """The right-hand sides, as kinds of row × slots.

        Each offer's last answer is taken as fixed; the others enter as differences from it.
        """
        grid = self._system.grid
        reserve = self._system.reserve
        limits = self._system.limits
        self._offers, last = offers, [offer.answers[-1] for offer in offers]
        fixed = self._injection(last, np.zeros((len(grid.dc_lines.number), self._slots)))
        room_mw = (limits.allowed_mw - limits.values_mw(*fixed))[self._watched_rows]
        spare_mw = sum(totals.reserve_mw for totals in last) - reserve.required_mw
        return np.concatenate([grid.slacks.supply_mw(-fixed[0]), room_mw, spare_mw[None]])

    def _add_network(self) -> None:
        self._dc_lines = self._add_dc_lines()
        self._shedding, self._mismatch = self._add_shedding(), self._add_mismatch()
        self._overloads, self._short = self._add_violations()

    def _read_network(self, values: Floats, drawn: Sequence[Totals], segment_mw: Floats) -> None:
        units, none_mw = self._system.supply.units, 0 * self._system.demand.net_mw
        self.reserve_short_mw = np.maximum(values[self._short[0]], 0.0)
        self.shed_mw, self.mismatch_mw = (
            sum((by_bus @ values[each] for by_bus, each in parts), none_mw)
            for parts in (self._shedding, self._mismatch)
        )
        self.dc_flow_mw = values[self._dc_lines]
        self.injection = self._injection(drawn, self.dc_flow_mw)
        self.injection[0] += self.shed_mw + self.mismatch_mw
        np.add.at(self.injection[0], units.bus[units.segment_owner], segment_mw)

    def _duals(self, values: Floats) -> Duals:
        return Duals(
            values,
            self._active,
            self._per_mw,
            self._per_mvar,
            self._labels,
            self._watched_rows,
            self._system.price_unit,
        )

    def _penalised(self) -> Ints:
        """The kinds of variable that break a row."""
        imbalances = [each for _, each in self._shedding + self._mismatch]
        return np.concatenate([self._overloads, self._short, *imbalances])

    def _forbidden(self) -> tuple[Ints, Ints]:
        """The kinds and slots of the variables that make a clearing infeasible."""
        penalties = self._system.penalties
        kinds = [self._overloads, *(each for _, each in self._mismatch)]
        kinds += [self._short] * (penalties.shortage_price is None)
        kind, slot = np.meshgrid(np.concatenate(kinds), np.flatnonzero(~penalties.open_slots))
        return kind, slot

    def _can_hold(self) -> Mask:
        """Where each generator that offers reserve can hold some."""
        supply, holders = self._system.supply, self._system.reserve.generator
        return self._required & (supply.min_mw < supply.capacity_mw)[holders]

    def _per_fleet_mw(self, offer: Offer) -> Floats:
        """What a MW that the fleet feeds in adds to each kind of row."""
        bus, mvar_per_mw = offer.connection
        per_mw = self._per_mw[:, bus]
        return per_mw + mvar_per_mw * self._per_mvar[:, bus] if mvar_per_mw else per_mw

    def _injection(self, drawn: Sequence[Totals], dc_flow_mw: Floats) -> Floats:
        injection = -np.array([self._system.demand.net_mw, self._system.demand.inflexible_mvar])
        injection[0] += self._system.grid.dc_lines.infeed_mw(dc_flow_mw, injection.shape[1])
        for offer, totals in zip(self._offers, drawn, strict=True):
            bus, mvar_per_mw = offer.connection
            injection[0, bus] -= totals.power_mw
            if mvar_per_mw:
                injection[1, bus] -= mvar_per_mw * totals.power_mw
        return injection

    def _add_dc_lines(self) -> Ints:
        lines, per_mw = self._system.grid.dc_lines, self._per_mw
        effects = per_mw[:, lines.to_bus] * (1 - lines.loss_share) - per_mw[:, lines.from_bus]
        return self._program.variables(
            effects * ~lines.is_standing,
            lines.cost_per_mwh[:, None],
            lower=lines.min_mw[:, None],
            upper=lines.max_mw[:, None],
        )

    def _add_shedding(self) -> list[tuple[Floats, Ints]]:
        """Each bus may drop its inflexible load, or spill all that is fed in there unasked."""
        demand, open_slots = self._system.demand, self._system.penalties.open_slots
        if not open_slots.any():
            return []
        spill_mw = np.maximum(demand.renewable_mw, 0.0) - np.minimum(demand.inflexible_mw, 0.0)
        np.add.at(
            spill_mw, self._system.supply.units.bus, np.maximum(self._system.supply.min_mw, 0.0)
        )
        parts, price = [], self._system.penalties.shortage_price or 0.0
        for sign, most_mw in ((1.0, np.maximum(demand.net_mw, 0.0)), (-1.0, spill_mw)):
            buses = (most_mw * open_slots).any(axis=1)
            by_bus = sign * np.equal.outer(np.arange(len(most_mw)), np.flatnonzero(buses))
            upper = most_mw[buses] * open_slots
            variables = self._program.variables(self._per_mw @ by_bus, price, upper=upper)
            parts.append((by_bus, variables))
        return parts

    def _add_mismatch(self) -> list[tuple[Floats, Ints]]:
        shares = self._system.grid.island_rows
        weight = shares * np.maximum(self._system.grid.load_mw, 0.0)
        weight += shares * ~weight.any(axis=1, keepdims=True)
        spread = (weight / weight.sum(axis=1, keepdims=True)).T
        return [
            (
                by_bus,
                self._program.variables(self._per_mw @ by_bus, self._system.penalties.mismatch),
            )
            for by_bus in (spread, -spread)
        ]

    def _add_violations(self) -> tuple[Ints, Ints]:
        """Overloads, and missing reserve."""
        watched = self._watched
        overloads = -np.eye(len(self._per_mw))[:, -1 - len(watched) : -1]
        penalties, variables = self._system.penalties, self._program.variables
        over = variables(overloads, penalties.overload, upper=np.where(watched, np.inf, 0.0))
        upper = np.where(self._required, np.inf, 0.0)
        return over, variables(self._per_reserve, penalties.reserve, upper=upper)
