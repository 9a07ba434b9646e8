"""Energy and reserve at nodal prices: clearing, costs, shortages and payments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.exchange import Totals
from flexmarket.markets.market import Clearing, Demand, Dispatch, Market, Offer, Outlook, Tables
from flexmarket.markets.opf import Opf, OpfSolution, Reserve
from flexmarket.markets.penalties import Penalties
from flexmarket.markets.supply import Supply
from flexmarket.network.grid import Grid
from flexmarket.timeline import Timeline

# Less than this share of peak demand is the solver's noise, not a shortage.
NOISE = 1e-8
# Once a branch is overloaded, its nearly full slots are watched too: that saves solves.
NEARLY_FULL = 0.95


@dataclass(frozen=True)
class _Details:
    """Arrays are rows × slots."""

    power_mw: Floats
    reserve_mw: Floats
    flow_mw: Floats
    reserve_short_mw: Floats
    overload_mw: Floats
    strain_mw: Floats


class NodalMarket(Market):
    def __init__(
        self,
        timeline: Timeline,
        grid: Grid,
        supply: Supply,
        demand: Demand,
        reserve: Reserve,
        shortage_price: float | None = None,
    ) -> None:
        self.timeline, self.grid, self.demand, self.reserve = timeline, grid, demand, reserve
        self.bus_numbers, self.supply = grid.bus_numbers, supply
        self._peak_mw = max(np.abs(demand.net_mw).sum(axis=0).max(), 1e-3)
        self._penalties = Penalties(self._dearest_cost(), shortage_price, timeline.slots)
        self._watched = np.zeros((2, len(grid.branches.number), timeline.slots), bool)

    def over(self, outlook: Outlook) -> NodalMarket:
        tripped = np.isin(np.arange(len(self.supply.min_mw)), outlook.tripped)
        supply, reserve = self.supply.over(outlook.slots, tripped), self.reserve
        up = ~tripped[reserve.generator]
        required_mw = reserve.required_mw[outlook.slots] * outlook.holds_reserve
        if outlook.least_mw is not None:
            supply = supply.at_least(outlook.least_mw)
        return NodalMarket(
            self.timeline.over(outlook.slots),
            outlook.grid or self.grid,
            supply,
            outlook.demand,
            Reserve(required_mw, reserve.generator[up], reserve.linear[up], reserve.quadratic[up]),
            self._penalties.shortage_price,
        )

    def clear(self, offers: Sequence[Offer]) -> Clearing:
        limit_mw = self.grid.branches.limit_mw[:, None]
        while True:
            opf = Opf(self.grid, self.supply, self.demand.net_mw, self.reserve, self._penalties)
            solution = opf.solve(offers, self._watched, self.timeline.slot_hours)
            loading = np.array([solution.flow_mw, -solution.flow_mw]) / limit_mw
            missed = (loading > 1) & ~self._watched
            if not missed.any():
                break
            self._watched |= missed.any(axis=2, keepdims=True) & (loading > NEARLY_FULL)
        mixes = [
            Totals.mix(offer.answers, weights)
            for offer, weights in zip(offers, solution.weights, strict=True)
        ]
        sites = [offer.site for offer in offers]
        dispatch = self._dispatch(solution)
        return Clearing(
            solution.price, solution.reserve_price, sites, solution.weights, mixes, dispatch
        )

    def revise(self, clearing: Clearing) -> bool:
        details: _Details = clearing.dispatch.details
        violation_mw = float((details.strain_mw + details.reserve_short_mw).sum())
        return self._penalties.revise(details.strain_mw > 0, violation_mw)

    def describe(self) -> list[str]:
        required_mw, holders = self.reserve.required_mw, len(self.reserve.generator)
        return [
            f"reserve of {required_mw.min():,.6g} to {required_mw.max():,.6g} MW; "
            f"{holders} generators offer it"
        ]

    def shortages(self, clearing: Clearing) -> list[dict[str, Any]]:
        details: _Details = clearing.dispatch.details
        unserved_mw = clearing.dispatch.unserved_mw
        branches = self.grid.branches
        amounts = {"reserve is short": details.reserve_short_mw}
        for bus in np.flatnonzero(unserved_mw.any(axis=1)):
            amounts[f"energy at bus {self.bus_numbers[bus]} is short"] = unserved_mw[bus]
            amounts[f"energy at bus {self.bus_numbers[bus]} is in surplus"] = -unserved_mw[bus]
        for branch in np.flatnonzero(details.overload_mw.any(axis=1)).tolist():
            amounts[f"{branches.label(branch)} is over its limit"] = details.overload_mw[branch]
        return [
            {
                "what": what,
                "slots": np.flatnonzero(by_slot > 0).tolist(),
                "mw": by_slot[by_slot > 0].tolist(),
            }
            for what, by_slot in amounts.items()
            if (by_slot > 0).any()
        ]

    def payments(self, clearing: Clearing) -> dict[str, float]:
        details: _Details = clearing.dispatch.details
        hours, branches = self.timeline.slot_hours, self.grid.branches
        price = dict(zip(self.bus_numbers, clearing.price, strict=True))
        rent = sum(
            flow_mw @ (price[to_bus] - price[from_bus])
            for flow_mw, from_bus, to_bus in zip(
                details.flow_mw, branches.from_bus, branches.to_bus, strict=True
            )
            if from_bus in price and to_bus in price
        )
        per_mw = hours * clearing.reserve_price
        return {
            **super().payments(clearing),
            "congestion_rent": float(hours * rent),
            "reserve_to_generators": float(per_mw @ details.reserve_mw.sum(axis=0)),
            "reserve_to_devices": float(per_mw @ clearing.device_reserve_mw),
        }

    def tables(self, clearing: Clearing) -> Tables:
        details: _Details = clearing.dispatch.details
        units, branches = self.grid.generators, self.grid.branches
        tables = super().tables(clearing)
        tables["system"] |= {
            "reserve_required_mw": self.reserve.required_mw[None],
            "generator_reserve_mw": details.reserve_mw.sum(axis=0, keepdims=True),
            "device_reserve_mw": clearing.device_reserve_mw[None],
            "reserve_short_mw": details.reserve_short_mw[None],
        }
        tables["generators"] = {
            "generator": units.number,
            "element": units.element,
            "bus": self.bus_numbers[units.bus],
            "power_mw": details.power_mw,
            "reserve_mw": details.reserve_mw,
        }
        tables["branches"] = {
            "branch": branches.number,
            "element": branches.element,
            "market_flow_mw": details.flow_mw,
        }
        return tables

    def _dispatch(self, solution: OpfSolution) -> Dispatch:
        units, hours = self.grid.generators, self.timeline.slot_hours
        segment_mw, held_mw = solution.segment_mw, solution.reserve_mw
        energy = hours * self.supply.hourly_cost(segment_mw)
        per_mw = self.reserve.linear[:, None] + self.reserve.quadratic[:, None] * held_mw
        reserve_cost = float(hours * (per_mw * held_mw).sum())

        power_mw = units.sum_segments(segment_mw)
        reserve_mw, generation_mw = np.zeros_like(power_mw), np.zeros_like(solution.price)
        reserve_mw[self.reserve.generator] = held_mw
        np.add.at(generation_mw, units.bus, power_mw)

        beyond_mw = np.maximum(np.abs(solution.flow_mw) - self.grid.branches.limit_mw[:, None], 0)
        short_mw, shed_mw, mismatch_mw, overload_mw = (
            np.where(np.abs(amount_mw) > NOISE * self._peak_mw, amount_mw, 0.0)
            for amount_mw in (
                solution.reserve_short_mw,
                solution.shed_mw,
                solution.mismatch_mw,
                beyond_mw,
            )
        )
        penalties = self._penalties
        off_mw, over_mw = np.abs(mismatch_mw).sum(axis=0), overload_mw.sum(axis=0)
        strain_mw = off_mw + over_mw
        strain_cost = hours * (penalties.mismatch * off_mw + penalties.overload * over_mw)
        shortage_cost = float(hours * penalties.reserve @ short_mw + strain_cost.sum())
        violation_cost = shortage_cost
        if penalties.shortage_price is not None:
            shortage_cost += float(hours * penalties.shortage_price * np.abs(shed_mw).sum())
            violation_cost = float(strain_cost[~penalties.open_slots].sum())
        return Dispatch(
            {"energy": float(energy.sum()), "reserve": reserve_cost, "shortage": shortage_cost},
            float(np.abs(energy).sum()) + reserve_cost + shortage_cost,
            generation_mw,
            shed_mw + mismatch_mw,
            violation_cost,
            _Details(power_mw, reserve_mw, solution.flow_mw, short_mw, overload_mw, strain_mw),
        )

    def _dearest_cost(self) -> float:
        """A bound on any generator's marginal cost of energy or reserve."""
        units = self.grid.generators
        most_mw = np.minimum(np.abs(units.segment_max_mw), 2 * self._peak_mw)
        energy = (
            np.abs(self.supply.segment_linear).max(axis=1) + 2 * units.segment_quadratic * most_mw
        )
        reserve = self.reserve.linear + 2 * self.reserve.quadratic * self.reserve.required_mw.max()
        return float(max(energy.max(), reserve.max(initial=0.0), 1.0))
