"""The program of the nodal market: equations (1)–(3), with devices as mixes of their answers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.markets.limits import Limits
from flexmarket.markets.market import Demand, Offer
from flexmarket.markets.penalties import Penalties
from flexmarket.markets.price_parts import PriceParts
from flexmarket.markets.program import Program, Term, entries
from flexmarket.markets.supply import Supply
from flexmarket.network.grid import Grid


@dataclass(frozen=True)
class Reserve:
    """The requirement per slot, and the hourly cost of each generator that offers reserve."""

    required_mw: Floats
    generator: Ints
    linear: Floats
    quadratic: Floats


@dataclass(frozen=True)
class OpfSolution:
    """Arrays are rows × slots."""

    price: Floats
    reactive_price: Floats
    reserve_price: Floats
    parts: PriceParts
    weights: list[Floats]
    segment_mw: Floats
    reserve_mw: Floats
    reserve_short_mw: Floats
    shed_mw: Floats
    """Load left unserved, or (negative) surplus taken, at the shortage price."""
    mismatch_mw: Floats
    """The same as a last resort, spread over an island like its load."""
    injection: Floats
    """MW, and then MVar: 2 × buses × slots."""


class Opf:
    """Costs are per hour, so duals are per MWh whatever the slot length.

    There is one balance row per slack and slot, and a row for each watched limit. Both are given
    per cell: a MW or a MVar injected at one bus in one slot.
    """

    def __init__(
        self, grid: Grid, supply: Supply, demand: Demand, reserve: Reserve, penalties: Penalties
    ) -> None:
        self._grid, self._supply, self._reserve, self._penalties = grid, supply, reserve, penalties
        self._demand, self._fixed = demand, -np.array([demand.net_mw, demand.inflexible_mvar])
        self._cells = np.arange(self._fixed.size).reshape(self._fixed.shape)
        self._cell, self._mvar_cell = self._cells
        self._slots = np.arange(self._cell.shape[1])
        self._program = Program()
        self._missing_reserve_mw = reserve.required_mw
        self._injections: list[Term] = []
        self._reserves: list[Term] = []

    def solve(
        self, offers: Sequence[Offer], limits: Limits, bound_mw: Floats, slot_hours: float
    ) -> OpfSolution:
        segments, reserves = self._add_generators()
        weights = [self._add_offer(offer, slot_hours) for offer in offers]
        shed, mismatch = self._add_shedding(), self._add_mismatch()
        injections = self._matrix(self._injections)
        balances = self._add_balances(injections)
        watched = np.flatnonzero(limits.watched.any(axis=1))
        per_cell = limits.sensitivities(watched)
        room_mw = (bound_mw - limits.values_mw(*self._fixed))[watched]
        limit_rows = self._add_limits(injections, per_cell, limits.watched[watched], room_mw)
        required = np.flatnonzero(self._reserve.required_mw > 0)
        requirements, reserve_short = self._add_requirement(required)

        solution = self._program.solve()
        values, duals = solution.values, solution.duals

        def injected(matrix: sparse.csr_array) -> Floats:
            return np.asarray(matrix @ values[: matrix.shape[1]]).reshape(self._cells.shape)

        def by_slot(where_required: Floats) -> Floats:
            spread = np.zeros((*where_required.shape[:-1], len(self._slots)))
            spread[..., required] = np.maximum(where_required, 0.0)
            return spread

        energy = -self._grid.supply_shares.T @ duals[balances].reshape(-1, len(self._slots))
        worth = np.zeros(room_mw.shape)
        worth[limits.watched[watched]] = duals[limit_rows]
        congestion, reactive = -(per_cell.T @ worth).reshape(self._cells.shape)
        labels = [limits.label(row) for row in watched.tolist()]
        return OpfSolution(
            price=energy + congestion,
            reactive_price=reactive,
            reserve_price=by_slot(duals[requirements]),
            parts=PriceParts(energy, labels, worth, -per_cell[:, : len(energy)]),
            weights=[solution.weights(mix) for mix in weights],
            segment_mw=values[segments],
            reserve_mw=by_slot(values[reserves]),
            reserve_short_mw=by_slot(values[reserve_short]),
            shed_mw=injected(self._matrix(shed))[0],
            mismatch_mw=injected(self._matrix(mismatch))[0],
            injection=self._fixed + injected(injections),
        )

    def _add_generators(self) -> tuple[Ints, Ints]:
        units, reserve = self._supply.units, self._reserve
        segments = self._program.variables(
            (len(units.segment_owner), len(self._slots)),
            self._supply.segment_linear,
            units.segment_quadratic[:, None],
            *self._supply.segment_limits_mw(),
        )
        self._injections.append((self._cell[units.bus[units.segment_owner]], segments, 1.0))
        required = np.flatnonzero(reserve.required_mw > 0)
        reserves = self._program.variables(
            (len(reserve.generator), len(required)),
            reserve.linear[:, None],
            reserve.quadratic[:, None],
        )
        self._reserves.append((required, reserves, 1.0))

        capped = np.isfinite(self._supply.max_mw[reserve.generator]).all(axis=1)
        holders = reserve.generator[capped]
        rows = np.arange(reserves[capped].size).reshape(reserves[capped].shape)
        holder, segment = np.nonzero(holders[:, None] == units.segment_owner)
        headroom = [
            (rows, reserves[capped], 1.0),
            (rows[holder], segments[segment][:, required], 1),
        ]
        self._program.constrain(headroom, self._supply.max_mw[holders][:, required].ravel())
        return segments, reserves

    def _add_offer(self, offer: Offer, slot_hours: float) -> Ints:
        power_mw = np.array([answer.power_mw for answer in offer.answers])
        reserve_mw = np.array([answer.reserve_mw for answer in offer.answers])
        discomfort = np.array([answer.discomfort for answer in offer.answers])
        # Answers enter as differences from the last one, which makes the columns sparse and small.
        bus, mvar_per_mw = offer.site
        self._fixed[:, bus] -= np.outer([1, mvar_per_mw], power_mw[-1])
        self._missing_reserve_mw = self._missing_reserve_mw - reserve_mw[-1]
        if len(offer.answers) == 1:
            return np.zeros(0, np.int64)
        weights = self._program.mix((discomfort - discomfort[-1]) / slot_hours)
        less_mw = power_mw[-1] - power_mw
        self._injections.append((self._cell[bus], weights[:, None], less_mw))
        if mvar_per_mw:
            self._injections.append((self._mvar_cell[bus], weights[:, None], mvar_per_mw * less_mw))
        self._reserves.append((self._slots, weights[:, None], reserve_mw - reserve_mw[-1]))
        return weights

    def _add_shedding(self) -> list[Term]:
        """Each bus may drop its inflexible load, or spill what it must inject."""
        grid, price = self._grid, self._penalties.shortage_price or 0.0
        spill_mw = np.maximum(-self._demand.net_mw, 0.0)
        np.add.at(spill_mw, grid.generators.bus, np.maximum(self._supply.min_mw, 0.0))
        terms: list[Term] = []
        for sign, most_mw in ((1.0, self._demand.net_mw), (-1.0, spill_mw)):
            chosen = (most_mw > 0) & self._penalties.open_slots
            amounts = self._program.variables(int(chosen.sum()), price, upper=most_mw[chosen])
            terms.append((self._cell[chosen], amounts, sign))
        self._injections += terms
        return terms

    def _add_mismatch(self) -> list[Term]:
        island = self._grid.island
        weight = np.maximum(self._grid.load_mw, 0.0)
        weight += np.bincount(island, weight)[island] == 0
        share = weight / np.bincount(island, weight)[island]
        shape = island.max() + 1, len(self._slots)
        terms: list[Term] = []
        for sign in (1.0, -1.0):
            amounts = self._program.variables(shape, self._penalties.mismatch)
            terms.append((self._cell, amounts[island], sign * share[:, None]))
        self._injections += terms
        return terms

    def _add_balances(self, injections: sparse.csr_array) -> Ints:
        shares, slots = self._grid.supply_shares, len(self._slots)
        per_cell, everywhere = np.hstack([shares, 0 * shares]), np.ones((len(shares), slots), bool)
        side = self._grid.slack_offset_mw[:, None] - shares @ self._fixed[0]
        terms = [self._through(injections, per_cell, everywhere)]
        return self._program.constrain(terms, side.ravel(), equal=True)

    def _add_limits(
        self, injections: sparse.csr_array, per_cell: Floats, watched: Mask, room_mw: Floats
    ) -> Ints:
        _, slot = np.nonzero(watched)
        overload = self._program.variables(len(slot), self._penalties.overload[slot])
        terms = [self._through(injections, per_cell, watched), (np.arange(len(slot)), overload, -1)]
        return self._program.constrain(terms, room_mw[watched])

    def _add_requirement(self, required: Ints) -> tuple[Ints, Ints]:
        short = self._program.variables(len(required), self._penalties.reserve[required])
        terms = [*self._reserves, (required, short, 1.0)]
        held = self._matrix(terms, (len(self._slots), self._program.size))[required].tocoo()
        side = -self._missing_reserve_mw[required]
        return self._program.constrain([(held.row, held.col, -held.data)], side), short

    def _through(self, injections: sparse.csr_array, per_cell: Floats, chosen: Mask) -> Term:
        """Rows that are given per cell, in their `chosen` slots, in terms of the variables."""
        row, slot = np.nonzero(chosen)
        by_bus = sparse.csr_array(per_cell)[row]
        columns = by_bus.indices * len(self._slots) + np.repeat(slot, np.diff(by_bus.indptr))
        by_cell = sparse.csr_array(
            (by_bus.data, columns, by_bus.indptr), (len(row), self._cells.size)
        )
        by_variable = (by_cell @ injections).tocoo()
        return by_variable.row, by_variable.col, by_variable.data

    def _matrix(self, terms: list[Term], shape: tuple[int, int] | None = None) -> sparse.csr_array:
        rows, columns, coefficients = entries(terms)
        shape = shape or (self._cells.size, self._program.size)
        return sparse.csr_array((coefficients, (rows, columns)), shape)
