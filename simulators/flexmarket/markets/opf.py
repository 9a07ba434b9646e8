"""The optimal power flow: the formulation, solved for units whose states are known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.markets.formulation import Formulation
from flexmarket.markets.formulation.rows import Block
from flexmarket.markets.formulation.system import PowerSystem
from flexmarket.markets.market import Offer
from flexmarket.markets.solver import Solution, solve
from flexmarket.markets.solver.directions import Directions, directions


class Opf:
    """The cheapest dispatch: its `outcome` and `duals`, and each fleet's `weights` and `mixes`."""

    def __init__(
        self,
        system: PowerSystem,
        offers: Sequence[Offer],
        tolerance: float,
        pays_penalties: bool,
        earlier: Opf | None,
    ) -> None:
        """`tolerance` and `pays_penalties` are passed to `solve`.

        The solver starts near an `earlier` solution, if that was for the same units and fleets.
        """
        formulation = Formulation(system, offers)
        self.formulation = formulation
        if earlier is not None:
            formulation.program.guess = self._guess(earlier)
        solution = solve(formulation.program, tolerance, pays_penalties)
        self.duals = formulation.duals(solution.duals)
        self._solution: Solution = replace(solution, duals=self.duals.values)

        self.weights: list[Floats] = []
        self.mixes = []
        chosen_weights = iter(solution.weights)
        for fleet in formulation.fleets:
            weights = next(chosen_weights) if fleet.has_choice else np.ones(1)
            self.weights.append(weights)
            self.mixes.append(fleet.mixed(weights))
        self.outcome = formulation.outcome(solution.values, [mix.power_mw for mix in self.mixes])

    def directions(self, noise_mw: float) -> Directions:
        """How the solution can be changed. A limit that holds is not to be broken."""
        program = self.formulation.program
        variables = program.all_variables()
        can_rise = self._solution.values < variables.upper - noise_mw
        can_fall = self._solution.values > variables.lower + noise_mw
        penalised = self.formulation.penalised
        can_rise[penalised] &= can_fall[penalised]
        return directions(program, self._solution, can_rise, can_fall, noise_mw)

    def _guess(self, earlier: Opf) -> Solution | None:
        """The earlier solution, fitted to this program. New limits and answers start at 0."""
        now = self.formulation
        before = earlier.formulation
        if before.system.supply is not now.system.supply or len(before.offers) != len(now.offers):
            return None
        weights = []
        for offer, old_offer, old_weights in zip(
            now.offers, before.offers, earlier.weights, strict=True
        ):
            if len(offer.answers) > 1:
                weight_of = dict(zip(map(id, old_offer.answers), old_weights.tolist(), strict=True))
                weights.append(np.array([weight_of.get(id(x), 0.0) for x in offer.answers]))
        if not weights:
            return None

        known = earlier._solution
        values = np.zeros((now.program.variable_kinds, now.system.slots))
        values[now.generators.kinds] = known.values[before.generators.kinds]
        values[now.network.dc_lines] = known.values[before.network.dc_lines]

        _, here, there = np.intersect1d(
            now.rows.limit_rows, before.rows.limit_rows, assume_unique=True, return_indices=True
        )
        of_limits = np.zeros((len(now.rows.limit_rows), now.system.slots))
        of_limits[here] = earlier.duals[Block.LIMITS][there]
        duals = {block: earlier.duals[block] for block in Block}
        duals[Block.LIMITS] = of_limits
        return replace(known, values=values, weights=weights, duals=now.rows.stack(duals))
