"""Energy and reserve at nodal prices: clearing, costs, shortages and payments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from flexmarket.arrays import Columns, Floats, Mask
from flexmarket.currency import price_unit
from flexmarket.grid.feeders import System
from flexmarket.markets.clearing_prices import ClearingPrices
from flexmarket.markets.commitment.rules import Adherence, CommitmentTerms, UnitRules
from flexmarket.markets.diagnosis import Diagnosis
from flexmarket.markets.generation import Generation
from flexmarket.markets.limits import GridLimits
from flexmarket.markets.market import (
    Clearing,
    Conditions,
    Demand,
    Dispatch,
    Inquiries,
    Market,
    Offer,
    PriceTrials,
    Tables,
)
from flexmarket.markets.network import PowerSystem
from flexmarket.markets.opf import Opf
from flexmarket.markets.penalties import Penalties
from flexmarket.markets.price_rule import UNIQUE_WITHIN, PriceRule
from flexmarket.markets.shortages import list_shortages
from flexmarket.markets.supply import ReserveTerms, Supply, dc_line_table
from flexmarket.protocol.quantities import Connection, Totals
from flexmarket.timeline import Timeline

# Less than this share of peak demand is the solver's noise, not a shortage.
NOISE = 1e-8
# One more MW counts as not to be had if it costs this many times the dearest generator's.
HIGHEST_COST_FACTOR = 1e3
# A clearing is rough if its tolerance is ROUGH or more. It may then exceed a limit that it did not
# watch by the share SLIGHT_EXCESS. The next clearing keeps that limit.
ROUGH, SLIGHT_EXCESS = 1e-8, 0.05
MANY_OFFERS = 200
# If every generator is free, the dearest counts as costing this share of the shortage price.
FREE_SHARE_OF_SHORTAGE_PRICE = 1e-4


@dataclass(frozen=True)
class _Details:
    """What the market keeps of a dispatch. Arrays are rows × slots."""

    generation: Generation
    limited_mw: Floats
    """The value of each limit's row; the branches' flows come first."""
    reserve_short_mw: Floats
    overload_mw: Floats
    strain_mw: Floats
    """By slot: all overloads, and all demand that does not match supply."""
    opf: Opf


class NodalMarket(Market):
    """Dispatches generators and reserve at least cost within the grid's limits.

    `opf.py` has the equations. A limit enters the program only once a solution breaks it.
    """

    def __init__(
        self,
        timeline: Timeline,
        grid: System,
        supply: Supply,
        demand: Demand,
        reserve: ReserveTerms,
        shortage_price: float | None = None,
        commitment: CommitmentTerms = CommitmentTerms(),  # noqa: B008
        conditions: Conditions | None = None,
    ) -> None:
        """`supply` is what the generators could do if all were on."""
        self.timeline, self.grid, self.demand, self.reserve = timeline, grid, demand, reserve
        self.bus_numbers, self.supply, self._commitment = grid.bus_numbers, supply, commitment
        self._conditions = conditions = conditions or Conditions(slice(timeline.slots), demand)
        # Slots that were planned before are unlikely to pay penalties.
        self._strained, self._noise_mw = conditions.reference_prices is None, NOISE * demand.peak_mw
        self._opf: Opf | None = None
        """The program without any offers, which the rounds reuse."""
        self._latest: Opf | None = None
        """The last solved program, near whose solution the solver starts."""
        costs = self._highest_marginal_costs(shortage_price)
        self._price_unit = price_unit(costs)
        self._dearest_cost = float(costs.max() + np.abs(grid.dc_lines.cost_per_mwh).sum())
        self._device_cost: float | None = None
        """The highest discomfort per MWh among the first answers."""
        is_reserve_free = bool((reserve.linear + reserve.quadratic == 0).any())
        self._penalties = Penalties(
            self._dearest_cost, shortage_price, timeline.slots, is_reserve_free
        )
        is_secured = grid.is_secured and conditions.holds_security
        self._limits = GridLimits(grid, timeline.slots, is_secured)
        if conditions.likely_limits is not None:
            self._limits.expect(*conditions.likely_limits)
        before, self._has_asked_fleets = conditions.units_before, False
        self._rules = UnitRules.of(supply.units, commitment, timeline.slot_hours, before)
        self._committed = None if (on := self._known_commitment()) is None else self._with(on)

    def over(self, conditions: Conditions) -> NodalMarket:
        tripped = np.isin(np.arange(len(self.supply.min_mw)), conditions.tripped)
        reserve, given = self.reserve, self._commitment.given
        up = ~tripped[reserve.generator]
        held = 1.0 if conditions.holds_reserve else 0.0
        return NodalMarket(
            self.timeline.over(conditions.slots),
            conditions.grid or self.grid,
            self.supply.over(conditions.slots, tripped).mistaken(conditions.weather_error),
            conditions.demand,
            ReserveTerms(
                held * reserve.required_mw[conditions.slots],
                reserve.generator[up],
                reserve.linear[up],
                reserve.quadratic[up],
                held * reserve.by_share_mw[conditions.slots],
            ),
            self._penalties.shortage_price,
            self._commitment._replace(given=None if given is None else given[:, conditions.slots]),
            conditions,
        )

    def commit_units(self, offers: Sequence[Offer]) -> Inquiries | None:
        self._note_device_cost(offers)
        return None if self._committed else self._search(offers, may_ask=True)

    def clear(self, offers: Sequence[Offer], tolerance: float = 0.0) -> Clearing:
        if self._committed is None:
            next(self._search(offers, may_ask=False), None)
        assert self._committed is not None
        return self._clear(self._committed, offers, tolerance)

    def choose_prices(
        self, clearing: Clearing, offers: Sequence[Offer], regrets: Sequence[float]
    ) -> PriceTrials:
        if not clearing.feasible:
            return clearing
        details: _Details = clearing.dispatch.details
        cap, chosen = self._penalties.shortage_price or np.inf, clearing
        noise_mw = max(self._noise_mw, NOISE * np.abs(clearing.flexible_mw).sum(axis=0).max())
        directions = details.opf.directions(noise_mw)
        hours, reference = self.timeline.slot_hours, self._conditions.reference_prices
        prices = ClearingPrices(clearing, details.opf.duals, directions, offers, hours, noise_mw)
        if prices.dimension:
            reference = 0 * clearing.all_prices if reference is None else reference
            highest_cost = HIGHEST_COST_FACTOR * max(self._dearest_cost, self._device_cost or 0.0)
            rule = PriceRule(clearing, prices, regrets, reference, cap, highest_cost)
            chosen = yield from rule.choose()
        is_above_cap = chosen.all_prices.max() > cap * (1 + NOISE)
        return replace(chosen.capped(cap), marginal=chosen if is_above_cap else None)

    def clear_fixed(self, connections: Sequence[Connection], totals: Sequence[Totals]) -> Clearing:
        """Schedules that stand are held to the limits themselves, without a plan's margin."""
        self._limits.is_planning = False
        try:
            return super().clear_fixed(connections, totals)
        finally:
            self._limits.is_planning = True

    def correct(self, clearing: Clearing) -> bool:
        if not self.grid.ac:
            return False
        details: _Details = clearing.dispatch.details
        load_mw, load_mvar = -details.opf.injection
        is_out = ~details.generation.on
        ac = self.grid.solve_ac(load_mw - self.grid.standing_mw[:, None], load_mvar, is_out)
        return self._limits.correct(details.limited_mw, ac)

    def revise(self, clearing: Clearing) -> bool:
        is_revised = self._revise_limits(clearing.dispatch.details)
        # A commitment that fleets have agreed to stays while their schedules are settled.
        is_agreed = self._has_asked_fleets and not self._limits.is_planning
        if is_revised and self.commitment_bound is not None and not is_agreed:
            self._committed = None
        return is_revised

    def _revise_limits(self, details: _Details) -> bool:
        if self._limits.use_margin(details.limited_mw, details.overload_mw):
            return True
        if self._limits.give_up(details.overload_mw > 0):
            return True
        violation_mw = float((details.strain_mw + details.reserve_short_mw).sum())
        return self._penalties.revise(details.strain_mw > 0, violation_mw, self._device_cost or 0.0)

    def describe(self) -> list[str]:
        required_mw, holders = self.reserve.required_mw, len(self.reserve.generator)
        ends = dict.fromkeys(f"{mw:,.6g}" for mw in (required_mw.min(), required_mw.max()))
        return [
            f"reserve of {' to '.join(ends)} MW; {holders} generators offer it",
            *self._commitment.describe(int(self._rules.switches.sum())),
        ]

    def shortages(self, clearing: Clearing) -> list[Columns]:
        details: _Details = clearing.dispatch.details
        if not (details.strain_mw.any() or clearing.dispatch.costs["shortage"]):
            return []
        generation, ramp_mw = details.generation, self._rules.ramp_mw[:, None]
        # An output has to stay within a ramp of those in the slots on either side.
        supply, unknown = generation.supply, [(0, 0), (1, 1)]
        around_mw = np.pad(generation.schedule.above_min_mw, unknown, constant_values=np.nan)
        for beside_mw in (around_mw[:, :-2], around_mw[:, 2:]):
            low_mw = np.fmax(supply.base_mw + beside_mw - ramp_mw, -np.inf)
            supply = supply.narrowed(low_mw, np.fmin(supply.base_mw + beside_mw + ramp_mw, np.inf))
        diagnosis = Diagnosis(
            self.grid,
            self._limits,
            supply,
            np.where(generation.on, 0.0, self.supply.capacity_mw),
            self._rules.switches,
            self.demand,
            self.reserve,
            generation.power_mw,
            details.opf.dc_flow_mw,
            clearing.flexible_mw,
            clearing.flexible_mvar,
            clearing.dispatch.unserved_mw,
            self._limits.values_mw(*details.opf.injection),
            tolerance_mw=100 * self._noise_mw,
        )
        return list_shortages(diagnosis, details.reserve_short_mw, details.overload_mw)

    def scarce_slots(self, all_prices: Floats) -> Mask:
        shortage_price = self._penalties.shortage_price
        if shortage_price is None:
            return super().scarce_slots(all_prices)
        # Missing reserve costs at least half of the shortage price.
        usual_price = min(1.01 * self._dearest_cost, 0.49 * shortage_price)
        return np.asarray(np.abs(all_prices).max(axis=0) > usual_price)

    def capped_slots(self, clearing: Clearing) -> Mask:
        cap = self._penalties.shortage_price or np.inf
        highest = (clearing.marginal or clearing).all_prices.max(axis=0)
        return np.asarray(highest > cap * (1 + UNIQUE_WITHIN))

    @property
    def weather_mw(self) -> Floats:
        return self.supply.weather_mw

    def weather_used_mw(self, clearing: Clearing) -> Floats:
        details: _Details = clearing.dispatch.details
        return np.clip(details.generation.power_mw, 0.0, self.weather_mw)

    def payments(self, clearing: Clearing) -> dict[str, float]:
        details: _Details = clearing.dispatch.details
        paid, per_mw = super().payments(clearing), self.timeline.slot_hours * clearing.reserve_price
        # What a DC line earns between its ends is congestion rent, not a sale.
        infeed_mw = self.grid.dc_lines.infeed_mw(details.opf.dc_flow_mw, len(self.bus_numbers))
        paid["energy_sold"] -= float(self.timeline.slot_hours * (clearing.price * infeed_mw).sum())
        return paid | {
            "congestion_rent": paid["energy_bought"] - paid["energy_sold"],
            "reserve_to_generators": float(per_mw @ details.generation.reserve_mw.sum(axis=0)),
            "reserve_to_devices": float(per_mw @ clearing.device_reserve_mw),
        }

    def tables(self, clearing: Clearing) -> Tables:
        details: _Details = clearing.dispatch.details
        branches, tolerance_mw = self.grid.branches, 100 * self._noise_mw
        tables = super().tables(clearing) | self._limits.tables(details.opf.injection, tolerance_mw)
        tables["system"] |= {
            "reserve_required_mw": self.reserve.required_mw[None],
            "generator_reserve_mw": details.generation.reserve_mw.sum(axis=0, keepdims=True),
            "device_reserve_mw": clearing.device_reserve_mw[None],
            "reserve_short_mw": details.reserve_short_mw[None],
        }
        tables["generators"] = details.generation.table(clearing, self.bus_numbers, tolerance_mw)
        tables["branches"] = {
            "branch": branches.number,
            "element": branches.element,
            "from_bus": branches.from_bus,
            "to_bus": branches.to_bus,
            "market_flow_mw": details.limited_mw[: len(branches.number)],
        }
        return tables | dc_line_table(self.grid.dc_lines, self.bus_numbers, details.opf.dc_flow_mw)

    def _known_commitment(self) -> Mask | None:
        """None if it is this market's to choose."""
        available, conditions, rules = self.supply.running > 0, self._conditions, self._rules
        if self._commitment.given is not None:
            return rules.nearest(self._commitment.given, available)
        if self._commitment.gap is None:
            return available
        if conditions.planned_units is None or conditions.adherence == Adherence.NONE:
            return None
        planned = conditions.planned_units.on[:, : self.timeline.slots]
        return rules.nearest(planned | ~rules.switches[:, None], available)

    def _with(self, on: Mask) -> Supply:
        """What the generators can do under a commitment."""
        supply, conditions = self.supply.committed(on).within_ramps(self._rules), self._conditions
        if conditions.adherence == Adherence.RAMPS and conditions.planned_units is not None:
            next_mw = conditions.planned_units.above_min_mw[:, 1:2]
            if next_mw.size:
                aim_mw, ramp_mw = supply.base_mw + next_mw, self._rules.ramp_mw[:, None]
                supply = supply.narrowed(aim_mw - ramp_mw, aim_mw + ramp_mw)
        if conditions.least_mw is not None:
            supply = supply.narrowed(conditions.least_mw[:, None], supply.max_mw)
        return supply

    def _system(self, supply: Supply) -> PowerSystem:
        parts = self.demand, self.reserve, self._penalties, self._limits
        return PowerSystem(self.timeline.slot_hours, self.grid, supply, *parts, self._price_unit)

    def _search(self, offers: Sequence[Offer], may_ask: bool) -> Inquiries:
        # Only runs that commit units wait for the import of HiGHS.
        from flexmarket.markets.commitment.search import CommitmentSearch

        def clear(on: Mask, offers: Sequence[Offer]) -> Clearing:
            return self._clear(self._with(on), offers, 0.0)

        self._has_asked_fleets = may_ask
        planned, report = self._conditions.planned_units, self._conditions.on_search
        parts = self._system(self.supply), self._rules, self._commitment
        search = CommitmentSearch(*parts, clear, report)
        kept = yield from search.run(
            offers, may_ask, planned and planned.on[:, : self.timeline.slots]
        )
        self._committed, self.commitment_bound = self._with(search.on), search.bound
        return kept

    def _clear(self, supply: Supply, offers: Sequence[Offer], tolerance: float) -> Clearing:
        system = self._system(supply)
        # An AC correction needs flows near their limits. Without it, a dear solve is not repeated.
        allowed_excess = SLIGHT_EXCESS if self.grid.ac or len(offers) < MANY_OFFERS else np.inf
        for attempt in count():
            if self._opf is None or not self._opf.fits(supply):
                self._opf = Opf(system, self._rules.ramp_mw)
            # Limits that are newly watched may well be beyond the answers so far.
            may_strain = self._strained or attempt > 0
            opf = self._latest = self._opf.solved(offers, tolerance, may_strain, self._latest)
            # A limit that is met exactly costs nothing, but bounds the prices.
            values_mw, excess = self._limits.watch(opf.injection, self._noise_mw, 3**attempt)
            if not excess or (tolerance >= ROUGH and excess <= allowed_excess):
                break
        if tolerance >= ROUGH:
            self._limits.release(values_mw)
        generation = Generation(system, self._rules, opf.segment_mw, opf.reserve_mw)
        dispatch = self._dispatch(opf, generation, values_mw)
        self._strained = dispatch.costs["shortage"] > 0
        # Prices at a penalty are too far from any others to start from.
        self._latest = None if self._strained else opf
        return opf.duals.clearing(offers, opf.weights, opf.mixes, dispatch)

    def _dispatch(self, opf: Opf, generation: Generation, values_mw: Floats) -> Dispatch:
        hours, lines = self.timeline.slot_hours, self.grid.dc_lines
        carrying = lines.cost_per_h[:, None] + lines.cost_per_mwh[:, None] * opf.dc_flow_mw
        energy = np.vstack([generation.energy_cost, hours * carrying])
        generation_mw = lines.infeed_mw(opf.dc_flow_mw, len(self.bus_numbers))
        np.add.at(generation_mw, self.supply.units.bus, generation.power_mw)

        beyond_mw = np.maximum(values_mw - self._limits.allowed_mw, 0.0)
        beyond_mw[~opf.was_watched(len(beyond_mw))] = 0.0
        short_mw, shed_mw, mismatch_mw, overload_mw = (
            np.where(np.abs(amount_mw) > self._noise_mw, amount_mw, 0.0)
            for amount_mw in (opf.reserve_short_mw, opf.shed_mw, opf.mismatch_mw, beyond_mw)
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
        costs = {
            "reserve": float(generation.reserve_cost.sum()),
            "start": float(generation.start_cost.sum()),
            "shortage": shortage_cost,
        }
        is_linked = self._commitment.switches_units or np.isfinite(self._rules.ramp_mw).any()
        return Dispatch(
            {"energy": float(energy.sum()), **costs},
            float(np.abs(energy).sum()) + sum(costs.values()),
            generation_mw,
            shed_mw + mismatch_mw,
            violation_cost,
            _Details(generation, values_mw, short_mw, overload_mw, strain_mw, opf),
            generation.schedule if is_linked else None,
        )

    def _highest_marginal_costs(self, shortage_price: float | None) -> Floats:
        """Of each segment's energy and each offer of reserve. If all are free, a stand-in."""
        units = self.supply.units
        most_mw = np.minimum(np.abs(units.segment_max_mw), 2 * self.demand.peak_mw)
        linear = np.abs(self.supply.segment_linear).max(axis=1)
        energy = linear + 2 * units.segment_quadratic * most_mw
        reserve = self.reserve.linear + 2 * self.reserve.quadratic * self.reserve.required_mw.max()
        costs = np.concatenate([energy, reserve])
        if costs.any():
            return costs
        return np.array([FREE_SHARE_OF_SHORTAGE_PRICE * shortage_price if shortage_price else 1.0])

    def _note_device_cost(self, offers: Sequence[Offer]) -> None:
        """Where generators cost next to nothing, only this shows how dear a penalty has to be."""
        if self._device_cost is not None:
            return
        self._device_cost = 0.0
        for offer in offers:
            for answer in offer.answers:
                energy_mwh = self.timeline.slot_hours * float(np.abs(answer.power_mw).sum())
                if energy_mwh > self._noise_mw:
                    self._device_cost = max(self._device_cost, answer.discomfort / energy_mwh)
