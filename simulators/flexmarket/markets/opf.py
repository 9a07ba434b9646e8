"""The program of the nodal market: equations (1)–(3), with devices as mixes of their answers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.markets.market import Offer
from flexmarket.markets.penalties import Penalties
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
    reserve_price: Floats
    weights: list[Floats]
    segment_mw: Floats
    reserve_mw: Floats
    reserve_short_mw: Floats
    shed_mw: Floats
    """Load left unserved, or (negative) surplus taken, at the shortage price."""
    mismatch_mw: Floats
    """The same as a last resort, spread over an island like its load."""
    flow_mw: Floats


class Opf:
    """Costs are per hour, so duals are per MWh whatever the slot length.

    There is one balance row per island and slot. A branch has a row only where `watched`
    (forwards and backwards × branches × slots) asks for one.
    """

    def __init__(
        self,
        grid: Grid,
        supply: Supply,
        net_demand_mw: Floats,
        reserve: Reserve,
        penalties: Penalties,
    ) -> None:
        self._grid, self._supply, self._reserve, self._penalties = grid, supply, reserve, penalties
        self._net_demand_mw = net_demand_mw
        self._cell = np.arange(net_demand_mw.size).reshape(net_demand_mw.shape)
        self._slots = np.arange(net_demand_mw.shape[1])
        self._program = Program()
        self._fixed_injection_mw = -net_demand_mw
        self._missing_reserve_mw = reserve.required_mw
        self._injections: list[Term] = []
        self._reserves: list[Term] = []

    def solve(self, offers: Sequence[Offer], watched: Mask, slot_hours: float) -> OpfSolution:
        segments, reserves = self._add_generators()
        weights = [self._add_offer(offer, slot_hours) for offer in offers]
        shed, mismatch = self._add_shedding(), self._add_mismatch()
        balances, balance_by_cell = self._add_balances()
        limits, limit_by_cell = self._add_branch_limits(watched)
        required = np.flatnonzero(self._reserve.required_mw > 0)
        requirements, reserve_short = self._add_requirement(required)

        solution = self._program.solve()
        values, duals = solution.values, solution.duals

        def injected_mw(terms: list[Term]) -> Floats:
            return np.asarray(self._matrix(terms) @ values).reshape(self._cell.shape)

        def by_slot(where_required: Floats) -> Floats:
            spread = np.zeros((*where_required.shape[:-1], len(self._slots)))
            spread[..., required] = np.maximum(where_required, 0.0)
            return spread

        price = -(duals[balances] @ balance_by_cell + duals[limits] @ limit_by_cell)
        return OpfSolution(
            price=price.reshape(self._cell.shape),
            reserve_price=by_slot(duals[requirements]),
            weights=[solution.weights(mix) for mix in weights],
            segment_mw=values[segments],
            reserve_mw=by_slot(values[reserves]),
            reserve_short_mw=by_slot(values[reserve_short]),
            shed_mw=injected_mw(shed),
            mismatch_mw=injected_mw(mismatch),
            flow_mw=self._grid.flows_mw(self._fixed_injection_mw + injected_mw(self._injections)),
        )

    def _add_generators(self) -> tuple[Ints, Ints]:
        units, reserve = self._grid.generators, self._reserve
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
        self._fixed_injection_mw[offer.site.bus] -= power_mw[-1]
        self._missing_reserve_mw = self._missing_reserve_mw - reserve_mw[-1]
        if len(offer.answers) == 1:
            return np.zeros(0, np.int64)
        weights = self._program.mix((discomfort - discomfort[-1]) / slot_hours)
        self._injections.append(
            (self._cell[offer.site.bus], weights[:, None], power_mw[-1] - power_mw)
        )
        self._reserves.append((self._slots, weights[:, None], reserve_mw - reserve_mw[-1]))
        return weights

    def _add_shedding(self) -> list[Term]:
        """Each bus may drop its inflexible load, or spill what it must inject."""
        grid, price = self._grid, self._penalties.shortage_price or 0.0
        spill_mw = np.maximum(-self._net_demand_mw, 0.0)
        np.add.at(spill_mw, grid.generators.bus, np.maximum(self._supply.min_mw, 0.0))
        terms: list[Term] = []
        for sign, most_mw in ((1.0, self._net_demand_mw), (-1.0, spill_mw)):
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

    def _add_balances(self) -> tuple[Ints, sparse.csr_array]:
        rows = (self._grid.island[:, None] * len(self._slots) + self._slots).ravel()
        by_cell = sparse.csr_array((np.ones(len(rows)), (rows, self._cell.ravel())))
        side = -(by_cell @ self._fixed_injection_mw.ravel())
        return self._program.constrain([self._through(by_cell)], side, equal=True), by_cell

    def _add_branch_limits(self, watched: Mask) -> tuple[Ints, sparse.csr_array]:
        direction, branch, slot = np.nonzero(watched)
        sign, rows = 1.0 - 2.0 * direction, np.arange(len(branch))
        distinct, position = np.unique(branch, return_inverse=True)
        ptdf = self._grid.ptdf_rows(distinct)[position] * sign[:, None]
        ptdf[np.abs(ptdf) < 1e-12] = 0.0
        by_cell = self._matrix(
            [(rows[:, None], self._cell[:, slot].T, ptdf)], (len(rows), self._cell.size)
        )
        fixed_flow_mw = self._grid.flows_mw(self._fixed_injection_mw)[branch, slot]
        overload = self._program.variables(len(rows), self._penalties.overload[slot])
        side = self._grid.branches.limit_mw[branch] - sign * fixed_flow_mw
        return self._program.constrain(
            [self._through(by_cell), (rows, overload, -1)], side
        ), by_cell

    def _add_requirement(self, required: Ints) -> tuple[Ints, Ints]:
        short = self._program.variables(len(required), self._penalties.reserve[required])
        terms = [*self._reserves, (required, short, 1.0)]
        held = self._matrix(terms, (len(self._slots), self._program.size))[required].tocoo()
        side = -self._missing_reserve_mw[required]
        return self._program.constrain([(held.row, held.col, -held.data)], side), short

    def _through(self, by_cell: sparse.csr_array) -> Term:
        """Rows that are given per MW injected, in terms of the variables."""
        by_variable = (by_cell @ self._matrix(self._injections)).tocoo()
        return by_variable.row, by_variable.col, by_variable.data

    def _matrix(self, terms: list[Term], shape: tuple[int, int] | None = None) -> sparse.csr_array:
        rows, columns, coefficients = entries(terms)
        shape = shape or (self._cell.size, self._program.size)
        return sparse.csr_array((coefficients, (rows, columns)), shape)
