"""The market's formulation with units that start and stop, as a mixed-integer linear program.

A unit is on (u), starts (v) or stops (w), and gives its minimum times u, plus q. R is its reserve.
U and D are its minimum times, and r its ramp, all by slots. The formulation's limits on a generator
are multiplied by u, and the rows of its starts are added:

    q_t + Σ R_t ≤ (G_max − G_min) · u_t
    q_t − q_(t−1) ≤ r · u_t        q_(t−1) − q_t ≤ r · u_(t−1)
    u_t − u_(t−1) = v_t − w_t        Σ_(t−U<τ≤t) v_τ ≤ u_t        Σ_(t−D<τ≤t) w_τ ≤ 1 − u_t

Each cost segment is at most its width times u. A square x² in a cost is replaced by a variable
z ≥ 2·a·x − a²·u, for several points a. That never overstates the cost.

Sources: Rajan and Takriti (2005), "Minimum Up/Down Polytopes of the Unit Commitment Problem with
Start-Up Costs"; Frangioni and Gentile (2006), "Perspective cuts for a class of convex 0–1 mixed
integer programs".
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.highs import Solution
from flexmarket.markets.commitment.fleets import Cut, FleetVariables
from flexmarket.markets.formulation import Formulation
from flexmarket.markets.formulation.generators import RampLimits
from flexmarket.markets.limits import Injection
from flexmarket.markets.market import Clearing, Dispatch
from flexmarket.markets.solver.integer_program import IntegerProgram

FIRST_TANGENTS = 9


class Proposal(NamedTuple):
    """A solution of the program."""

    on: Floats
    """Generators × slots. It lies between 0 and 1 where that was allowed."""
    clearing: Clearing
    """At the program's own cost. Its prices mean something only if no variable was an integer."""
    injection: Injection
    squared_mw: Floats
    """The value of each variable that has a quadratic cost, per unit that is on."""


class CommitmentProgram:
    """Builds `milp`, whose costs are per hour."""

    def __init__(
        self,
        formulation: Formulation,
        on_bounds: tuple[Mask, Mask],
        tangents_mw: Sequence[Floats],
        cuts: Sequence[Sequence[Cut]] | None = None,
    ) -> None:
        """`tangents_mw` are earlier `squared_mw`. `cuts` ask for the lower bound."""
        system = formulation.system
        generators = formulation.generators
        self._formulation = formulation
        self._system = system
        self._stated = formulation.program.all_variables()
        """The formulation's variables, as they are where every unit is on."""
        self._variables = np.full(self._stated.linear.shape, -1)
        """The place in `milp` of each of those. A segment counts from its least output there."""
        self.milp = IntegerProgram(formulation.program, system.price_unit)
        self.milp.constant += system.slots * system.grid.dc_lines.cost_per_h.sum()

        self._add_all_but_generators()
        self._add_states(on_bounds)
        self._add_segments()
        room_mw = self._add_reserves()
        self._add_squares(room_mw, tangents_mw)
        starts, stops = self._add_starts()
        self._add_ramps(generators.rises, starts)
        self._add_ramps(generators.falls, stops)
        self._add_first_ramps()
        self._fleets = [
            FleetVariables(self.milp, system, fleet, cuts[index] if cuts else [])
            for index, fleet in enumerate(formulation.fleets)
        ]

        self.integers = self._on[system.rules.switches]
        self.violations = self._variables[formulation.forbidden]
        self.shortages = self._variables[formulation.penalised]
        """The violations, and what may be short at the shortage price."""

    def read(self, solution: Solution) -> Proposal:
        """The solution in the market's terms."""
        formulation = self._formulation
        found = solution.values
        on = found[self._on]
        values = np.where(self._variables >= 0, found[self._variables], 0.0)
        owner = self._system.supply.units.segment_owner
        values[formulation.generators.segments] += self._least_mw * on[owner]
        outcome = formulation.outcome(values, [fleet.power_mw(found) for fleet in self._fleets])

        weights = [fleet.weights(found) for fleet in self._fleets]
        mixes = [fleet.mix(found) for fleet in self._fleets]
        cost = self._system.slot_hours * solution.bounds.upper - sum(x.own_cost for x in mixes)
        dispatch = Dispatch({"all": cost}, abs(cost), np.zeros(0), np.zeros(0))
        duals = formulation.duals(self.milp.slot_duals(solution))
        clearing = duals.clearing(formulation.offers, weights, mixes, dispatch)
        squared_mw = found[self._squared] / np.maximum(found[self._squared_on], 1e-6)
        return Proposal(on, clearing, outcome.injection, squared_mw)

    def _take(self, kinds: Ints, cost: Floats, lower: Floats | float, upper: Floats) -> Ints:
        """Put some of the formulation's kinds of variable into `milp`, with their effects."""
        variables = self.milp.variables(cost, lower, upper)
        self.milp.enter(self._stated.effects[:, kinds], variables)
        self._variables[kinds] = variables
        return variables

    def _add_all_but_generators(self) -> None:
        stated = self._stated
        kinds = np.delete(np.arange(len(stated.linear)), self._formulation.generators.kinds)
        self._take(kinds, stated.linear[kinds], stated.lower[kinds], stated.upper[kinds])

    def _add_states(self, on_bounds: tuple[Mask, Mask]) -> None:
        """A unit that is on gives its least output, and has the cost of that."""
        supply = self._system.supply
        lower_mw = self._stated.lower[self._formulation.generators.segments]
        self._least_mw = np.where(np.isfinite(lower_mw), lower_mw, 0.0)
        must, may = on_bounds
        self._on = self.milp.variables(supply.hourly_cost(self._least_mw), must, may)
        effects = self._formulation.rows.per_mw[:, supply.units.bus]
        self.milp.enter(effects, self._on, supply.base_mw)

    def _add_segments(self) -> None:
        stated = self._stated
        kinds = self._formulation.generators.segments
        slope = stated.linear[kinds] + 2 * stated.quadratic[kinds] * self._least_mw
        width_mw = stated.upper[kinds] - self._least_mw
        self._segments = self._take(kinds, slope, stated.lower[kinds] - self._least_mw, width_mw)

        owner = self._system.supply.units.segment_owner
        switched = self._system.rules.switches[owner, None] & (width_mw > 0)
        self.milp.at_most(
            0.0, (1.0, self._segments[switched]), (-width_mw[switched], self._on[owner][switched])
        )

    def _add_reserves(self) -> Floats:
        """Returns the room above its minimum that the generator of each offer has for it.

        The generators of a pool share their variables and their headroom, which speeds up the
        search.
        """
        supply = self._system.supply
        reserves = self._system.reserves
        generators = self._formulation.generators
        pool = self._reserve_pools()
        room_mw = np.where(generators.holds, supply.capacity_mw - supply.base_mw, 0.0)
        pool_room_mw = np.zeros((pool.max(initial=-1) + 1, self._system.slots))
        np.add.at(pool_room_mw, pool[pool >= 0], room_mw[pool >= 0])

        # One offer stands for all that a pool makes for a product.
        pool_of_offer = pool[reserves.generator]
        key = pool_of_offer * len(reserves.products) + reserves.product
        _, leaders, leader_of = np.unique(key, return_index=True, return_inverse=True)
        is_required = reserves.required_mw[reserves.product[leaders]] > 0
        most_mw = np.where(is_required, pool_room_mw[pool_of_offer[leaders]], 0.0)
        kinds = generators.reserves[leaders]
        cost = np.where(most_mw > 0, self._stated.linear[kinds], 0.0)
        pooled = self._take(kinds, cost, 0.0, most_mw)
        self._reserves = pooled[leader_of]

        headroom = self.milp.at_most(np.where(np.isinf(pool_room_mw), np.inf, 0.0))
        self.milp.add(headroom[pool_of_offer[leaders]], (1.0, pooled))
        unit, slot = np.nonzero((room_mw > 0) & np.isfinite(room_mw))
        rows = headroom[pool[unit], slot]
        self.milp.add(rows, (-room_mw[unit, slot], self._on[unit, slot]))
        self._add_output(rows, 1.0, unit, slot)
        return room_mw[reserves.generator]

    def _reserve_pools(self) -> Ints:
        """Each generator's pool, or −1 if it offers no reserve.

        Generators share a pool if they offer the same products at the same linear costs.
        """
        reserves = self._system.reserves
        holders, holder = np.unique(reserves.generator, return_inverse=True)
        linear = np.full((len(reserves.products), len(holders)), -1.0)
        linear[reserves.product, holder] = reserves.linear
        # A quadratic cost gives a generator a mark, and so a pool, of its own.
        mark = np.zeros(len(holders))
        curved = holder[reserves.quadratic > 0]
        mark[curved] = 1 + curved
        _, pool_of_holder = np.unique(np.vstack([linear, mark]), axis=1, return_inverse=True)
        pool = np.full(len(self._on), -1)
        pool[holders] = pool_of_holder.ravel()
        return pool

    def _add_squares(self, room_mw: Floats, tangents_mw: Sequence[Floats]) -> None:
        """Tangents stand in for the quadratic costs of the segments, and then of the reserves."""
        stated = self._stated
        reserves = self._system.reserves
        segments = self._formulation.generators.segments
        weight = stated.quadratic[np.append(segments, self._formulation.generators.reserves)]
        is_curved = weight.any(axis=1)
        owner = np.append(self._system.supply.units.segment_owner, reserves.generator)
        self._squared = np.vstack([self._segments, self._reserves])[is_curved]
        self._squared_on = self._on[owner[is_curved]]

        useful_mw = np.minimum(room_mw, reserves.required_mw[reserves.product])
        low_mw = np.vstack([stated.lower[segments] - self._least_mw, np.zeros_like(useful_mw)])
        high_mw = np.vstack([stated.upper[segments] - self._least_mw, useful_mw])
        most_mw = 2 * self._system.demand.peak_mw
        low_mw = np.maximum(low_mw[is_curved], -most_mw)
        high_mw = np.minimum(high_mw[is_curved], most_mw)
        at_mw = np.array([*np.linspace(low_mw, high_mw, FIRST_TANGENTS), *tangents_mw])
        squares = self.milp.variables(weight[is_curved])
        self.milp.at_most(
            0.0, (2 * at_mw, self._squared), (-(at_mw**2), self._squared_on), (-1.0, squares)
        )

    def _add_output(self, rows: Ints, sign: float, unit: Ints, slot: Ints) -> None:
        """Add to each row the output above its minimum of one unit in one slot."""
        row, segment = self._system.supply.units.segments_of(unit)
        self.milp.add(rows[row], (sign, self._segments[segment, slot[row]]))

    def _add_starts(self) -> tuple[Ints, Ints]:
        """Returns the starts and the stops of the units that switch."""
        milp = self.milp
        rules = self._system.rules
        supply = self._system.supply
        on = self._on[rules.switches]
        counts = np.ones(on.shape)
        was_on = np.zeros(on.shape)
        if rules.before is None:
            # The state in a run's first slot is free.
            counts[:, 0] = 0.0
        else:
            was_on[:, 0] = rules.before.on[rules.switches]
        start_cost = supply.units.start_cost[rules.switches, None] / self._system.slot_hours
        starts = milp.variables(start_cost * counts, 0.0, counts)
        stops = milp.variables(np.zeros(on.shape), 0.0, counts)
        changes = milp.rows(was_on, was_on)
        milp.add(changes, (counts, on), (-1.0, starts), (1.0, stops))
        milp.add(changes[:, 1:], (-1.0, on[:, :-1]))

        # An outage may cut a minimum time on short.
        is_out = supply.running[rules.switches] == 0
        stays_on = milp.at_most(np.where(is_out, 1.0, 0.0), (-1.0, on))
        stays_off = milp.at_most(1.0, (1.0, on))
        self._add_recent(stays_on, starts, rules.up_slots[rules.switches])
        self._add_recent(stays_off, stops, rules.down_slots[rules.switches])
        return starts, stops

    def _add_recent(self, rows: Ints, changes: Ints, least_slots: Ints) -> None:
        """Add to a unit's row in each slot its changes within the last `least_slots`."""
        slots = self._system.slots
        for lag in range(min(least_slots.max(initial=0), slots)):
            lasts = least_slots > lag
            self.milp.add(rows[lasts, lag:], (1.0, changes[lasts, : slots - lag]))

    def _add_ramps(self, limits: RampLimits, changes: Ints) -> None:
        """`changes` are the starts for limits on rises, and the stops for those on falls."""
        rules = self._system.rules
        supply = self._system.supply
        unit, high, low = limits
        rows = self.milp.at_most(0.0, (-rules.ramp_mw[unit], self._on[unit, high]))
        self._add_output(rows, 1.0, unit, high)
        self._add_output(rows, -1.0, unit, low)

        # Next to a change, the output is within one ramp of the minimum. That follows from the
        # rows above for whole u, and tightens the relaxation.
        switches = rules.switches[unit]
        unit = unit[switches]
        high = high[switches]
        low = low[switches]
        position = np.cumsum(rules.switches) - 1
        change = changes[position[unit], np.maximum(high, low)]
        range_mw = (supply.max_mw - supply.base_mw)[unit, high]
        rows = self.milp.at_most(
            0.0, (-range_mw, self._on[unit, high]), (range_mw - rules.ramp_mw[unit], change)
        )
        self._add_output(rows, 1.0, unit, high)

    def _add_first_ramps(self) -> None:
        """The output before the window bounds that in its first slot."""
        rules = self._system.rules
        supply = self._system.supply
        if rules.before is None:
            return
        reach = supply.within_ramps(rules)
        unit = np.flatnonzero(np.isfinite(rules.ramp_mw))
        for sign, bound_mw in ((1.0, reach.max_mw), (-1.0, reach.min_mw)):
            most_mw = sign * (bound_mw - supply.base_mw)[unit, 0]
            rows = self.milp.at_most(0.0, (-most_mw, self._on[unit, 0]))
            self._add_output(rows, sign, unit, np.zeros_like(unit))
