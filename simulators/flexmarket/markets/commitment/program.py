"""The optimal power flow with units that start and stop, as a mixed-integer linear program.

It has the rows of `opf.py`. A unit is on (u), starts (v) or stops (w), and gives its minimum times
u, plus q. R is its reserve. U and D are its minimum times, and r its ramp, all by slots.

    u_t − u_(t−1) = v_t − w_t        Σ_(t−U<τ≤t) v_τ ≤ u_t        Σ_(t−D<τ≤t) w_τ ≤ 1 − u_t
    q_t + R_t ≤ (G_max − G_min) · u_t
    q_t − q_(t−1) ≤ r · u_t        q_(t−1) − q_t ≤ r · u_(t−1)

Each cost segment is at most its width times u. A square x² in a cost is replaced by a variable
z ≥ 2·a·x − a²·u, for several points a. That never overstates the cost.

A fleet takes one of two forms. As a mix of its answers, it can certainly do what is asked of it.
As any schedule whose bill is at least its least bill at all prices so far, it can do no better, so
the program's optimum is a lower bound.

Sources: Rajan and Takriti (2005), "Minimum Up/Down Polytopes of the Unit Commitment Problem with
Start-Up Costs"; Frangioni and Gentile (2006), "Perspective cuts for a class of convex 0–1 mixed
integer programs".
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.currency import USUAL_PRICE
from flexmarket.highs import Solution
from flexmarket.markets.commitment.rules import UnitRules
from flexmarket.markets.market import Clearing, Dispatch, Offer
from flexmarket.markets.network import NetworkProgram, PowerSystem
from flexmarket.markets.solver.integer_program import IntegerProgram
from flexmarket.protocol.quantities import Prices, Totals

FIRST_TANGENTS = 9
# The dual simplex method stalls on cuts among variables without bounds. So a fleet is taken to move
# at most this many times the sum of the system's peak and its own largest answer.
REACH = 100.0


class Cut(NamedTuple):
    """What a fleet's best response to some prices proves: no schedule has a lower bill."""

    prices: Prices
    answer: Totals
    is_limit: bool
    """The prices are so high that discomfort does not count, so this is a limit of the devices."""


class Proposal(NamedTuple):
    """A solution of the program."""

    on: Floats
    """Generators × slots. It lies between 0 and 1 where that was allowed."""
    clearing: Clearing
    """At the program's own cost. Its prices mean something only if no variable was an integer."""
    injection: Floats
    squared_mw: Floats
    """The value of each variable that has a quadratic cost, per unit that is on."""


class CommitmentProgram(NetworkProgram):
    """Builds `milp`, whose costs are per hour."""

    def __init__(
        self,
        system: PowerSystem,
        offers: Sequence[Offer],
        rules: UnitRules,
        on_bounds: tuple[Mask, Mask],
        tangents_mw: Sequence[Floats],
        cuts: Sequence[Sequence[Cut]] | None = None,
    ) -> None:
        """`tangents_mw` are earlier `squared_mw`. `cuts` ask for the lower bound."""
        super().__init__(system)
        self.milp = IntegerProgram(system.price_unit)
        self._rules = rules
        self._network_rows = np.full(self._active.shape, -1)
        rhs = self._enter_offers(offers)[self._active]
        self._network_rows[self._active] = self.milp.rows(rhs, rhs)
        self._add_network()
        effects, (linear, _, lower, upper) = self._program.all_variables()
        self._network = self._enter(effects, self.milp.variables(linear, lower, upper))
        self.milp.constant += self._slots * system.grid.dc_lines.cost_per_h.sum()
        self._add_units(on_bounds, tangents_mw)
        self._more_mw: list[Ints] = []
        self._weights = [
            self._add_fleet(offer, cuts[index] if cuts else None)
            for index, offer in enumerate(offers)
        ]
        self.integers = self._on[rules.switches]
        self.violations = self._network[self._forbidden()]
        self.shortages = self._network[self._penalised()]
        """The violations, and what may be short at the shortage price."""

    def read(self, solution: Solution) -> Proposal:
        """The solution in the market's terms."""
        values, system = solution.values, self._system
        on, units = values[self._on], system.supply.units
        weights = [values[each] if each.size else np.ones(1) for each in self._weights]
        mixes = [
            Totals(offer.answers[-1].power_mw + values[more])
            for offer, more in zip(self._offers, self._more_mw, strict=True)
        ]
        segment_mw = self._least_mw * on[units.segment_owner] + values[self._segments]
        self._read_network(values[self._network], mixes, segment_mw)
        mixes = [
            Totals.mix(offer.answers[-len(shares) :], shares)
            for offer, shares in zip(self._offers, weights, strict=True)
        ]
        cost = system.slot_hours * solution.bounds.upper - sum(mix.discomfort for mix in mixes)
        dispatch = Dispatch({"all": cost}, abs(cost), np.zeros(0), np.zeros(0))
        duals = np.where(self._active, -solution.duals[self._network_rows], 0.0)
        clearing = self._duals(duals).clearing(self._offers, weights, mixes, dispatch)
        squared_mw = values[self._squared] / np.maximum(values[self._squared_on], 1e-6)
        return Proposal(on, clearing, self.injection, squared_mw)

    def _enter(self, effects: Floats, variables: Ints, factor: Floats | float = 1.0) -> Ints:
        """Put kinds of variable × slots into the rows of the grid and the reserve."""
        factor = np.broadcast_to(factor, variables.shape)
        for rows, active, own in zip(self._network_rows, self._active, effects, strict=True):
            cells = np.ix_(own != 0, active)
            self.milp.add(rows[active], (own[own != 0, None] * factor[cells], variables[cells]))
        return variables

    def _add_units(self, on_bounds: tuple[Mask, Mask], tangents_mw: Sequence[Floats]) -> None:
        milp, supply, reserve = self.milp, self._system.supply, self._system.reserve
        units, owner, holder = supply.units, supply.units.segment_owner, reserve.generator
        lower_mw, upper_mw = supply.segment_limits_mw
        self._least_mw = least_mw = np.where(np.isfinite(lower_mw), lower_mw, 0.0)
        self._on = on = milp.variables(supply.hourly_cost(least_mw), *on_bounds)
        slope = supply.segment_linear + 2 * units.segment_quadratic[:, None] * least_mw
        width_mw = upper_mw - least_mw
        self._segments = segments = milp.variables(slope, lower_mw - least_mw, width_mw)
        self._enter(self._per_mw[:, units.bus], on, supply.base_mw)
        self._enter(self._per_mw[:, units.bus[owner]], segments)
        switched = self._rules.switches[owner, None] & (width_mw > 0)
        milp.at_most(0.0, (1.0, segments[switched]), (-width_mw[switched], on[owner][switched]))

        reserves, room_mw = self._add_reserves()

        # Squares of the segments, and then of the reserves.
        weight = np.r_[units.segment_quadratic, reserve.quadratic]
        curved, most_mw = weight > 0, 2 * self._system.demand.peak_mw
        self._squared = np.vstack([segments, reserves])[curved]
        self._squared_on = on[np.r_[owner, holder]][curved]
        low_mw = np.maximum(np.vstack([lower_mw - least_mw, 0 * room_mw])[curved], -most_mw)
        high_mw = np.vstack([width_mw, room_mw])[curved]
        squares = milp.variables(np.repeat(weight[curved, None], self._slots, axis=1))
        spread_mw = np.linspace(low_mw, np.minimum(high_mw, most_mw), FIRST_TANGENTS)
        at_mw = np.array([*spread_mw, *tangents_mw])
        tangent = (2 * at_mw, self._squared), (-(at_mw**2), self._squared_on)
        milp.at_most(0.0, *tangent, (-1.0, squares))
        self._add_ramps(*self._add_starts())

    def _add_reserves(self) -> tuple[Ints, Floats]:
        """Returns each holder's variables, and the most that it can usefully hold.

        Holders with the same linear cost share their variables, which speeds up the search.
        """
        milp, supply, reserve = self.milp, self._system.supply, self._system.reserve
        alone = (reserve.quadratic > 0) * (1 + np.arange(len(reserve.generator)))
        offers, group = np.unique([reserve.linear, alone], axis=1, return_inverse=True)
        room_mw = np.where(
            self._can_hold(), (supply.capacity_mw - supply.base_mw)[reserve.generator], 0.0
        )
        shared_mw = np.zeros((offers.shape[1], self._slots))
        np.add.at(shared_mw, group := group.ravel(), room_mw)
        reserves = milp.variables(offers[0, :, None] * (shared_mw > 0), 0.0, shared_mw)
        self._enter(np.repeat(self._per_reserve, len(reserves), axis=1), reserves)
        headroom = milp.at_most(np.where(np.isinf(shared_mw), np.inf, 0.0), (1.0, reserves))
        holder, slot = np.nonzero((room_mw > 0) & np.isfinite(room_mw))
        rows, unit = headroom[group[holder], slot], reserve.generator[holder]
        milp.add(rows, (-room_mw[holder, slot], self._on[unit, slot]))
        self._add_output(rows, 1.0, unit, slot)
        return reserves[group], np.minimum(room_mw, reserve.required_mw)

    def _add_output(self, rows: Ints, sign: float, unit: Ints, slot: Ints) -> None:
        """Add to each row the output above its minimum of one unit in one slot."""
        row, segment = self._system.supply.units.segments_of(unit)
        self.milp.add(rows[row], (sign, self._segments[segment, slot[row]]))

    def _add_starts(self) -> tuple[Ints, Ints]:
        """Returns the starts and the stops of the units that switch."""
        milp, rules, system = self.milp, self._rules, self._system
        on, slot = self._on[rules.switches], np.arange(self._slots)
        cost = system.supply.units.start_cost[rules.switches, None] / system.slot_hours
        counts = np.ones(on.shape) * ((slot > 0) | (rules.before is not None))
        starts, stops = (milp.variables(each * counts, 0, counts) for each in (cost, 0.0))
        was_on = np.zeros(on.shape)
        if rules.before is not None:
            was_on[:, 0] = rules.before.on[rules.switches]
        changes = milp.rows(was_on, was_on)
        milp.add(changes, (counts, on), (-1.0, starts), (1.0, stops))
        milp.add(changes[:, 1:], (-1.0, on[:, :-1]))
        # An outage may cut a minimum time on short.
        is_out = system.supply.running[rules.switches] == 0
        for rows, changed, least in (
            (milp.at_most(1.0 * is_out, (-1.0, on)), starts, rules.up_slots),
            (milp.at_most(1.0, (1.0, on)), stops, rules.down_slots),
        ):
            for lag in range(min(least[rules.switches].max(initial=0), self._slots)):
                lasts = 1.0 * (least[rules.switches, None] > lag)
                milp.add(rows[:, lag:], (lasts, changed[:, : self._slots - lag]))
        return starts, stops

    def _add_ramps(self, starts: Ints, stops: Ints) -> None:
        milp, rules, supply = self.milp, self._rules, self._system.supply
        range_mw, is_switched = supply.max_mw - supply.base_mw, rules.switches
        steep = (supply.max_mw - supply.min_mw) > rules.ramp_mw[:, None]
        position = np.cumsum(is_switched) - 1
        for step, changes in ((1, starts), (-1, stops)):
            # `slot` has the higher output, and `other` is the one before it or after it.
            unit, slot = np.nonzero(steep)
            inside = (slot - step >= 0) & (slot - step < self._slots)
            unit, slot, other = unit[inside], slot[inside], slot[inside] - step
            rows = milp.at_most(0.0, (-rules.ramp_mw[unit], self._on[unit, slot]))
            self._add_output(rows, 1.0, unit, slot)
            self._add_output(rows, -1.0, unit, other)
            # This follows from the above for whole u, and tightens the relaxation.
            unit, slot, other = (each[is_switched[unit]] for each in (unit, slot, other))
            change = changes[position[unit], np.maximum(slot, other)]
            unused = range_mw[unit, slot] - rules.ramp_mw[unit], change
            rows = milp.at_most(0.0, (-range_mw[unit, slot], self._on[unit, slot]), unused)
            self._add_output(rows, 1.0, unit, slot)
        if rules.before is not None:
            # In the first slots, the output before the window bounds the output.
            reach = supply.within_ramps(rules)
            for sign, bound_mw in ((1.0, reach.max_mw), (-1.0, reach.min_mw)):
                unit = np.flatnonzero(np.isfinite(rules.ramp_mw))
                most_mw = sign * (bound_mw - supply.base_mw)[unit, 0]
                rows = milp.at_most(0.0, (-most_mw, self._on[unit, 0]))
                self._add_output(rows, sign, unit, 0 * unit)

    def _add_fleet(self, offer: Offer, cuts: Sequence[Cut] | None) -> Ints:
        """Its power, reserve and discomfort are counted from its last answer. Returns weights."""
        milp, last, hours = self.milp, offer.answers[-1], self._system.slot_hours
        milp.constant += last.discomfort / hours
        is_free = bool(cuts) or len(offer.answers) > 1
        # No row may hold money, so discomfort is divided by the price unit.
        unit = self._system.price_unit
        answers = np.array(
            [[*x.power_mw, *x.reserve_mw, x.discomfort / unit] for x in offer.answers]
        )
        reach_mw = 0.0
        most_saved = 0.0
        if is_free:
            reach_mw = REACH * (self._system.demand.peak_mw + np.abs(answers[:, :-1]).max())
            most_saved = reach_mw * self._slots * USUAL_PRICE + REACH * np.abs(answers[:, -1]).max()
        more = milp.variables(np.zeros((2, self._slots)), -reach_mw, reach_mw)
        most_added = np.inf if is_free else 0.0
        discomfort = milp.variables(np.array([unit / hours]), -most_saved, most_added)
        self._enter(np.column_stack([-self._per_fleet_mw(offer), self._per_reserve]), more)
        self._more_mw.append(more[0])
        if cuts:
            self._add_cuts(cuts, last, more, discomfort, reach_mw)
        if cuts or not is_free:
            return np.zeros(0, np.int64)
        weights = milp.variables(np.zeros(len(offer.answers)))
        milp.add(milp.rows(1.0, 1.0), (1.0, weights))
        sums = milp.rows(0 * answers[-1], 0.0)
        milp.add(sums, (-1.0, np.r_[more.ravel(), discomfort]))
        milp.add(sums, (answers - answers[-1], weights[:, None]))
        return weights

    def _add_cuts(
        self, cuts: Sequence[Cut], last: Totals, more: Ints, discomfort: Ints, reach_mw: float
    ) -> None:
        milp, hours = self.milp, self._system.slot_hours
        unit = self._system.price_unit
        # In terms of the energy so far, a price that is level over many slots has two entries.
        most_so_far = reach_mw * np.arange(1, self._slots + 1)
        so_far = milp.variables(np.zeros(self._slots), -most_so_far, most_so_far)
        milp.add(sums := milp.rows(np.zeros(self._slots), 0.0), (1.0, more[0]), (-1.0, so_far))
        milp.add(sums[1:], (1.0, so_far[:-1]))
        for prices, answer, is_limit in cuts:
            steps = -np.diff(prices.price, append=0.0)
            is_level = np.count_nonzero(steps) < np.count_nonzero(prices.price)
            price, power = (steps, so_far) if is_level else (prices.price, more[0])
            saving = last.bill(prices, hours) - answer.bill(prices, hours)
            saving -= is_limit * (last.discomfort - answer.discomfort)
            scale = hours * max(np.abs(price).max(), prices.reserve_price.max(), unit)
            per_discomfort = 0.0 if is_limit else -unit / scale
            row = milp.at_most(saving / scale, (per_discomfort, discomfort))
            terms = (-hours * price / scale, power), (hours * prices.reserve_price / scale, more[1])
            milp.add(row, *terms)
