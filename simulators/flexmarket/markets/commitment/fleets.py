"""A fleet in the commitment's program, which takes one of two forms.

As a mix of its answers, it can certainly do what is asked of it. As any schedule whose bill is at
least its least bill at all prices so far, it can do no better, so the program's optimum is a lower
bound.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Ints
from flexmarket.currency import USUAL_PRICE
from flexmarket.markets.formulation.fleets import FleetBlock
from flexmarket.markets.formulation.system import PowerSystem
from flexmarket.markets.solver.integer_program import IntegerProgram
from flexmarket.protocol.quantities import Prices, Totals
from flexmarket.protocol.traded import ENERGY, RESERVES, ROW

# The dual simplex method stalls on cuts among variables without bounds. So a fleet is taken to move
# at most this many times the sum of the system's peak and its own largest answer.
REACH = 100.0


class Cut(NamedTuple):
    """What a fleet's best response to some prices proves: no schedule has a lower bill."""

    prices: Prices
    answer: Totals
    is_limit: bool
    """The prices are so high that own costs do not count, so this is a limit of the devices."""


class FleetVariables:
    """What a fleet trades and its own cost, both counted from its last answer.

    Methods that take `found` read a solution of the program.
    """

    def __init__(
        self, milp: IntegerProgram, system: PowerSystem, fleet: FleetBlock, cuts: Sequence[Cut]
    ) -> None:
        """With `cuts`, it takes the form that gives a lower bound."""
        self._milp = milp
        self._system = system
        self._fleet = fleet
        # No row may hold money, so own costs count in the price unit.
        own_costs = fleet.own_costs / system.price_unit
        reach_mw = 0.0
        most_saved = 0.0
        most_added = 0.0
        if cuts or fleet.has_choice:
            reach_mw = REACH * (system.demand.peak_mw + np.abs(fleet.traded_mw).max())
            most_saved = reach_mw * system.slots * USUAL_PRICE + REACH * np.abs(own_costs).max()
            most_added = np.inf

        milp.constant += fleet.last.own_cost / system.slot_hours
        self._more_mw = milp.variables(np.zeros_like(fleet.last.traded_mw), -reach_mw, reach_mw)
        """`TRADED` × slots."""
        per_hour = np.array([system.price_unit / system.slot_hours])
        self._more_cost = milp.variables(per_hour, -most_saved, most_added)
        milp.enter(fleet.effects.T, self._more_mw)
        self._weights: Ints | None = None
        if cuts:
            self._add_cuts(cuts, reach_mw)
        elif fleet.has_choice:
            self._weights = self._add_mix(own_costs)

    def power_mw(self, found: Floats) -> Floats:
        return np.asarray(self._fleet.last.power_mw + found[self._more_mw[ROW[ENERGY]]])

    def weights(self, found: Floats) -> Floats:
        return np.ones(1) if self._weights is None else found[self._weights]

    def mix(self, found: Floats) -> Totals:
        """A fleet that is no mix of its answers counts as its last one."""
        if self._weights is None:
            return Totals.mix([self._fleet.last], np.ones(1))
        return Totals.mix(self._fleet.offer.answers, found[self._weights])

    def _add_mix(self, own_costs: Floats) -> Ints:
        """Returns the weights of the answers."""
        milp = self._milp
        weights = milp.variables(np.zeros(len(own_costs)))
        milp.add(milp.rows(1.0, 1.0), (1.0, weights))
        answers = np.column_stack([self._fleet.traded_mw.reshape(len(weights), -1), own_costs])
        totals = np.append(self._more_mw, self._more_cost)
        sums = milp.rows(np.zeros(len(totals)), 0.0)
        milp.add(sums, (-1.0, totals), (answers - answers[-1], weights[:, None]))
        return weights

    def _add_cuts(self, cuts: Sequence[Cut], reach_mw: float) -> None:
        milp = self._milp
        slots = self._system.slots
        # In terms of the energy so far, a price that is level over many slots has two entries.
        most_so_far = reach_mw * np.arange(1, slots + 1)
        so_far = milp.variables(np.zeros(slots), -most_so_far, most_so_far)
        sums = milp.rows(np.zeros(slots), 0.0)
        milp.add(sums, (1.0, self._more_mw[ROW[ENERGY]]), (-1.0, so_far))
        milp.add(sums[1:], (1.0, so_far[:-1]))
        for cut in cuts:
            self._add_cut(cut, so_far)

    def _add_cut(self, cut: Cut, so_far: Ints) -> None:
        """At its prices, no schedule saves more against the last answer than its own answer."""
        hours = self._system.slot_hours
        unit = self._system.price_unit
        last = self._fleet.last
        saving = last.bill(cut.prices, hours) - cut.answer.bill(cut.prices, hours)
        if cut.is_limit:
            saving -= last.own_cost - cut.answer.own_cost

        price = cut.prices.price
        power = self._more_mw[ROW[ENERGY]]
        steps = -np.diff(price, append=0.0)
        if np.count_nonzero(steps) < np.count_nonzero(price):
            price = steps
            power = so_far
        reserve_rows = [ROW[reserve] for reserve in RESERVES]
        reserve_prices = cut.prices.traded[reserve_rows]

        scale = hours * max(np.abs(price).max(), reserve_prices.max(), unit)
        per_own_cost = 0.0 if cut.is_limit else -unit / scale
        row = self._milp.at_most(saving / scale, (per_own_cost, self._more_cost))
        self._milp.add(row, (-hours * price / scale, power))
        self._milp.add(row, (hours * reserve_prices / scale, self._more_mw[reserve_rows]))
