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
from flexmarket.markets.formulation.system import PowerSystem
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
from flexmarket.markets.opf import Opf
from flexmarket.markets.penalties import Penalties
from flexmarket.markets.price_rule import UNIQUE_WITHIN, PriceRule
from flexmarket.markets.reserves import ReserveProduct, Reserves
from flexmarket.markets.shortages import list_shortages
from flexmarket.markets.supply import Supply, dc_line_table
from flexmarket.protocol.quantities import Connection, Totals
from flexmarket.timeline import Timeline

# Less than this share of peak demand is the solver's noise, not a shortage.
NOISE = 1e-8
# One more MW counts as not to be had if it costs this many times the dearest generator's.
HIGHEST_COST_FACTOR = 1e3
# A clearing is rough if its tolerance is ROUGH or more. It may then exceed a limit that it did not
# watch by the share SLIGHT_EXCESS. The next clearing keeps that limit.
ROUGH = 1e-8
SLIGHT_EXCESS = 0.05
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
    """By product."""
    overload_mw: Floats
    strain_mw: Floats
    """By slot: all overloads, and all demand that does not match supply."""
    opf: Opf


class NodalMarket(Market):
    """Dispatches generators and reserve at least cost within the grid's limits.

    `formulation/` has the equations. A limit enters the program only once a solution breaks it.
    """

    def __init__(
        self,
        timeline: Timeline,
        grid: System,
        supply: Supply,
        demand: Demand,
        products: Sequence[ReserveProduct],
        shortage_price: float | None = None,
        commitment: CommitmentTerms = CommitmentTerms(),  # noqa: B008
        conditions: Conditions | None = None,
    ) -> None:
        """`supply` is what the generators could do if all were on."""
        conditions = conditions or Conditions(slice(timeline.slots), demand)
        self.timeline = timeline
        self.grid = grid
        self.bus_numbers = grid.bus_numbers
        self.supply = supply
        self.demand = demand
        self.reserves = Reserves(products)
        self._commitment = commitment
        self._conditions = conditions
        self._noise_mw = NOISE * demand.peak_mw

        costs = self._highest_marginal_costs(shortage_price)
        self._price_unit = price_unit(costs)
        self._dearest_cost = float(costs.max() + np.abs(grid.dc_lines.cost_per_mwh).sum())
        self._device_cost: float | None = None
        """The highest own cost per MWh among the first answers."""
        self._penalties = Penalties(
            self._dearest_cost, shortage_price, timeline.slots, self.reserves.has_free_offer
        )

        is_secured = grid.is_secured and conditions.holds_security
        self._limits = GridLimits(grid, timeline.slots, is_secured)
        if conditions.likely_limits is not None:
            self._limits.expect(*conditions.likely_limits)

        self._rules = UnitRules.of(
            supply.units, commitment, timeline.slot_hours, conditions.units_before
        )
        self._has_asked_fleets = False
        on = self._known_commitment()
        self._committed = None if on is None else self._with(on)

    def over(self, conditions: Conditions) -> NodalMarket:
        slots = conditions.slots
        tripped = np.isin(np.arange(len(self.supply.min_mw)), conditions.tripped)
        products = [product.over(slots, tripped) for product in self.reserves.products]
        if not conditions.holds_reserve:
            products = [product.waived() for product in products]
        commitment = self._commitment
        if commitment.given is not None:
            commitment = commitment._replace(given=commitment.given[:, slots])
        return NodalMarket(
            self.timeline.over(slots),
            conditions.grid or self.grid,
            self.supply.over(slots, tripped).mistaken(conditions.weather_error),
            conditions.demand,
            products,
            self._penalties.shortage_price,
            commitment,
            conditions,
        )

    def commit_units(self, offers: Sequence[Offer]) -> Inquiries | None:
        self._note_device_cost(offers)
        return None if self._committed else self._search(offers, may_ask=True)

    def clear(
        self, offers: Sequence[Offer], tolerance: float = 0.0, warm_start: Clearing | None = None
    ) -> Clearing:
        if self._committed is None:
            # A search that may not ask the fleets ends without yielding.
            next(self._search(offers, may_ask=False), None)
        assert self._committed is not None
        return self._clear(self._committed, offers, tolerance, warm_start)

    def choose_prices(
        self, clearing: Clearing, offers: Sequence[Offer], regrets: Sequence[float]
    ) -> PriceTrials:
        if not clearing.feasible:
            return clearing
        details: _Details = clearing.dispatch.details
        cap = self._penalties.shortage_price or np.inf
        noise_mw = max(self._noise_mw, NOISE * np.abs(clearing.flexible_mw).sum(axis=0).max())
        directions = details.opf.directions(noise_mw)
        prices = ClearingPrices(
            clearing, details.opf.duals, directions, offers, self.timeline.slot_hours, noise_mw
        )
        chosen = clearing
        if prices.dimension:
            reference = self._conditions.reference_prices
            if reference is None:
                reference = np.zeros_like(clearing.all_prices)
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
        injection = details.opf.outcome.injection
        load_mw = -injection.mw - self.grid.standing_mw[:, None]
        is_out = ~details.generation.on
        ac = self.grid.solve_ac(load_mw, -injection.mvar, is_out)
        return self._limits.correct(details.limited_mw, ac)

    def revise(self, clearing: Clearing) -> bool:
        is_revised = self._revise_limits(clearing.dispatch.details)
        # A commitment that fleets have agreed to stays while their schedules are being fixed.
        is_agreed = self._has_asked_fleets and not self._limits.is_planning
        if is_revised and self.commitment_bound is not None and not is_agreed:
            self._committed = None
        return is_revised

    def _revise_limits(self, details: _Details) -> bool:
        if self._limits.use_margin(details.limited_mw, details.overload_mw):
            return True
        if self._limits.give_up(details.overload_mw > 0):
            return True
        violation_mw = float((details.strain_mw + details.reserve_short_mw.sum(axis=0)).sum())
        return self._penalties.revise(details.strain_mw > 0, violation_mw, self._device_cost or 0.0)

    def describe(self) -> list[str]:
        labelled = zip(self.reserves.products, self.reserves.labels, strict=True)
        lines = [product.describe(label) for product, label in labelled]
        return lines + self._commitment.describe(int(self._rules.switches.sum()))

    def shortages(self, clearing: Clearing) -> list[Columns]:
        details: _Details = clearing.dispatch.details
        if not (details.strain_mw.any() or clearing.dispatch.costs["shortage"]):
            return []
        generation = details.generation
        outcome = details.opf.outcome
        diagnosis = Diagnosis(
            grid=self.grid,
            limits=self._limits,
            supply=generation.supply.near_neighbours(generation.schedule, self._rules),
            off_mw=np.where(generation.on, 0.0, self.supply.capacity_mw),
            switches=self._rules.switches,
            demand=self.demand,
            power_mw=generation.power_mw,
            dc_flow_mw=outcome.dc_flow_mw,
            flexible_mw=clearing.flexible_mw,
            flexible_mvar=clearing.flexible_mvar,
            unserved_mw=clearing.dispatch.unserved_mw,
            limited_mw=self._limits.values_mw(outcome.injection),
            tolerance_mw=100 * self._noise_mw,
        )
        return list_shortages(
            diagnosis, self.reserves, details.reserve_short_mw, details.overload_mw
        )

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
        hours = self.timeline.slot_hours
        paid = super().payments(clearing)
        # What a DC line earns between its ends is congestion rent, not a sale.
        dc_flow_mw = details.opf.outcome.dc_flow_mw
        infeed_mw = self.grid.dc_lines.infeed_mw(dc_flow_mw, len(self.bus_numbers))
        paid["energy_sold"] -= float(hours * (clearing.price * infeed_mw).sum())
        return paid | {
            "congestion_rent": paid["energy_bought"] - paid["energy_sold"],
            "reserve_to_generators": float(details.generation.reserve_income(clearing).sum()),
            "reserve_to_devices": float(
                hours * clearing.reserve_price @ clearing.device_reserve_mw
            ),
        }

    def tables(self, clearing: Clearing) -> Tables:
        details: _Details = clearing.dispatch.details
        outcome = details.opf.outcome
        branches = self.grid.branches
        tolerance_mw = 100 * self._noise_mw
        tables = super().tables(clearing) | self._limits.tables(outcome.injection, tolerance_mw)
        tables["system"] |= self._reserve_columns(clearing)
        tables["generators"] = details.generation.table(clearing, self.bus_numbers, tolerance_mw)
        tables["branches"] = {
            "branch": branches.number,
            "element": branches.element,
            "from_bus": branches.from_bus,
            "to_bus": branches.to_bus,
            "market_flow_mw": details.limited_mw[: len(branches.number)],
        }
        return tables | dc_line_table(self.grid.dc_lines, self.bus_numbers, outcome.dc_flow_mw)

    def _reserve_columns(self, clearing: Clearing) -> Columns:
        """For the table `system`: the sums over the products, and then each product's own."""
        details: _Details = clearing.dispatch.details
        amounts_mw = {
            "reserve_required_mw": self.reserves.required_mw,
            "generator_reserve_mw": details.generation.held_mw.sum(axis=1),
            "device_reserve_mw": _shared_mw(
                clearing.device_reserve_mw, details.opf.outcome.room_shares_mw
            ),
            "reserve_short_mw": details.reserve_short_mw,
        }
        prices: Columns = {
            "reserve_price": clearing.reserve_prices,
            "reserve_price_unique": clearing.is_reserve_price_unique,
        }
        sums_mw = {column: mw.sum(axis=0, keepdims=True) for column, mw in amounts_mw.items()}
        return sums_mw | self.reserves.columns({**prices, **amounts_mw})

    def _known_commitment(self) -> Mask | None:
        """None if it is this market's to choose."""
        available = self.supply.running > 0
        conditions = self._conditions
        rules = self._rules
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
        supply = self.supply.committed(on).within_ramps(self._rules)
        conditions = self._conditions
        if conditions.adherence == Adherence.RAMPS and conditions.planned_units is not None:
            next_mw = conditions.planned_units.above_min_mw[:, 1:2]
            if next_mw.size:
                aim_mw = supply.base_mw + next_mw
                ramp_mw = self._rules.ramp_mw[:, None]
                supply = supply.narrowed(aim_mw - ramp_mw, aim_mw + ramp_mw)
        if conditions.least_mw is not None:
            supply = supply.narrowed(conditions.least_mw[:, None], supply.max_mw)
        return supply

    def _system(self, supply: Supply) -> PowerSystem:
        return PowerSystem(
            slot_hours=self.timeline.slot_hours,
            grid=self.grid,
            supply=supply,
            rules=self._rules,
            demand=self.demand,
            reserves=self.reserves,
            penalties=self._penalties,
            limits=self._limits,
            price_unit=self._price_unit,
        )

    def _search(self, offers: Sequence[Offer], may_ask: bool) -> Inquiries:
        # Only runs that commit units wait for the import of HiGHS.
        from flexmarket.markets.commitment.search import CommitmentSearch

        def clear(on: Mask, offers: Sequence[Offer], warm_start: Clearing | None) -> Clearing:
            return self._clear(self._with(on), offers, 0.0, warm_start)

        self._has_asked_fleets = may_ask
        planned = self._conditions.planned_units
        planned_on = None if planned is None else planned.on[:, : self.timeline.slots]
        search = CommitmentSearch(
            self._system(self.supply), self._commitment, clear, self._conditions.on_search
        )
        kept = yield from search.run(offers, may_ask, planned_on)
        self._committed = self._with(search.on)
        self.commitment_bound = search.bound
        return kept

    def _clear(
        self, supply: Supply, offers: Sequence[Offer], tolerance: float, warm_start: Clearing | None
    ) -> Clearing:
        """Solve, watch the limits that the solution breaks, and solve again until none is."""
        system = self._system(supply)
        # Slots that were planned before are unlikely to pay penalties.
        pays_penalties = self._conditions.reference_prices is None
        opf: Opf | None = None
        if warm_start is not None:
            pays_penalties = warm_start.dispatch.costs["shortage"] > 0
            # Prices at a penalty are too far from any others to start from.
            if not pays_penalties:
                opf = warm_start.dispatch.details.opf

        is_rough = tolerance >= ROUGH
        # An AC correction needs flows near their limits. Without it, a dear solve is not repeated.
        allowed_excess = SLIGHT_EXCESS if self.grid.ac or len(offers) < MANY_OFFERS else np.inf
        for attempt in count():
            opf = Opf(system, offers, tolerance, pays_penalties, earlier=opf)
            # A limit that is met exactly costs nothing, but bounds the prices.
            values_mw, excess = self._limits.watch(
                opf.outcome.injection, self._noise_mw, most=3**attempt
            )
            if not excess or (is_rough and excess <= allowed_excess):
                break
            # Limits that are newly watched may well be beyond the answers so far.
            pays_penalties = True
        assert opf is not None
        if is_rough:
            self._limits.release(values_mw)
        dispatch = self._dispatch(opf, Generation(system, opf.outcome), values_mw)
        return opf.duals.clearing(offers, opf.weights, opf.mixes, dispatch)

    def _dispatch(self, opf: Opf, generation: Generation, values_mw: Floats) -> Dispatch:
        hours = self.timeline.slot_hours
        lines = self.grid.dc_lines
        outcome = opf.outcome
        carrying = lines.cost_per_h[:, None] + lines.cost_per_mwh[:, None] * outcome.dc_flow_mw
        energy = np.vstack([generation.energy_cost, hours * carrying])
        generation_mw = lines.infeed_mw(outcome.dc_flow_mw, len(self.bus_numbers))
        np.add.at(generation_mw, self.supply.units.bus, generation.power_mw)

        beyond_mw = np.maximum(values_mw - self._limits.allowed_mw, 0.0)
        was_watched = opf.formulation.rows.watched_cells(len(beyond_mw))
        overload_mw = self._without_noise(np.where(was_watched, beyond_mw, 0.0))
        short_mw = self._without_noise(outcome.reserve_short_mw)
        shed_mw = self._without_noise(outcome.shed_mw)
        mismatch_mw = self._without_noise(outcome.mismatch_mw)

        penalties = self._penalties
        all_mismatch_mw = np.abs(mismatch_mw).sum(axis=0)
        all_overload_mw = overload_mw.sum(axis=0)
        strain_mw = all_mismatch_mw + all_overload_mw
        strain_cost = hours * (
            penalties.mismatch * all_mismatch_mw + penalties.overload * all_overload_mw
        )
        shortage_cost = float(hours * penalties.reserve @ short_mw.sum(axis=0) + strain_cost.sum())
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
            costs={"energy": float(energy.sum()), **costs},
            absolute_cost=float(np.abs(energy).sum()) + sum(costs.values()),
            generation_mw=generation_mw,
            unserved_mw=shed_mw + mismatch_mw,
            violation_cost=violation_cost,
            details=_Details(generation, values_mw, short_mw, overload_mw, strain_mw, opf),
            units=generation.schedule if is_linked else None,
        )

    def _without_noise(self, amount_mw: Floats) -> Floats:
        return np.where(np.abs(amount_mw) > self._noise_mw, amount_mw, 0.0)

    def _highest_marginal_costs(self, shortage_price: float | None) -> Floats:
        """Of each segment's energy and each offer of reserve. If all are free, a stand-in."""
        units = self.supply.units
        most_mw = np.minimum(np.abs(units.segment_max_mw), 2 * self.demand.peak_mw)
        linear = np.abs(self.supply.segment_linear).max(axis=1)
        energy = linear + 2 * units.segment_quadratic * most_mw
        costs = np.concatenate([energy, self.reserves.highest_marginal_costs])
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
                    self._device_cost = max(self._device_cost, answer.own_cost / energy_mwh)


def _shared_mw(room_mw: Floats, shares_mw: Floats | None) -> Floats:
    """The fleets' room as products × slots. Room that no product needs counts for the first."""
    if shares_mw is None:
        return room_mw[None]
    shared_mw = shares_mw.copy()
    shared_mw[0] = np.maximum(room_mw - shares_mw[1:].sum(axis=0), 0.0)
    return shared_mw
