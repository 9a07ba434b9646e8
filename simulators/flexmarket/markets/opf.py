"""The optimal power flow of the nodal market, with each fleet as a mix of its answers.

    minimise    Σ_t Σ_g [f_g(G_gt) + h_g(R_gt)] + Σ_t Σ_d C_d(F_dt)
                + Σ_a Σ_k w_ak · D_ak / Δt + penalties
    subject to  Σ_b P_bt = 0                               over the buses b of each island,
                Σ_b (S_lb · P_bt + S'_lb · Q_bt) ≤ L_lt    for each watched limit l,
                Σ_g R_gt + Σ_a Σ_k w_ak · r_akt ≥ R_t      in each slot t,
                F_min ≤ F_dt ≤ F_max                       for each DC line d,
                G_min ≤ G_gt,  G_gt + R_gt ≤ G_max,  R_gt ≥ 0,  w_ak ≥ 0,  Σ_k w_ak = 1,
                and the ramp limits of `commitment/rules.py`.

G and R are a generator's output and reserve in MW, and f and h their costs per hour. Answer k of
aggregator a draws u_akt MW, offers r_akt MW of reserve, causes the discomfort D_ak, and has the
weight w_ak. A slot lasts Δt hours. F is a DC line's flow in MW, and C its cost per hour. The
injection P_bt is what generators and DC lines feed in at the bus, less its net inflexible demand,
less Σ w·u of its aggregators. Q is the same in MVar. S and S' are the limits' sensitivities, and L
their bounds. Every row may be broken at a penalty. Since costs are per hour, the duals are per MWh.
Where several slacks share an island's load, each has a balance of its own, which `Slacks` gives.

Source: equations (1)–(3) of Gong, De Paola, Angeli and Strbac, "A game-theoretic approach for
price-based coordination of flexible devices operating in integrated energy-reserve markets".
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from flexmarket.arrays import Floats, Ints
from flexmarket.markets.market import Offer
from flexmarket.markets.network import NetworkProgram, PowerSystem
from flexmarket.markets.solver import Solution, solve
from flexmarket.markets.solver.directions import Directions, directions
from flexmarket.markets.solver.program import Links
from flexmarket.markets.supply import Supply
from flexmarket.protocol.quantities import Totals


class Opf(NetworkProgram):
    """The program for units that are on or off as `system.supply` says.

    Only the fleets' part changes from round to round, so the rest is built once.
    """

    def __init__(self, system: PowerSystem, ramp_mw: Floats) -> None:
        """`ramp_mw` is each generator's in one slot."""
        super().__init__(system)
        first = self._program.variable_kinds
        self._segments, self._reserves = self._add_generators()
        self._of_generators = slice(first, self._program.variable_kinds)
        self._add_ramps(self._segments, ramp_mw)
        self._add_network()
        self._built_for = system.penalties.revisions, system.limits.watched.tobytes()

    def fits(self, supply: Supply) -> bool:
        """Whether it can be reused: the supply, penalties and watched limits are unchanged."""
        now = self._system.penalties.revisions, self._system.limits.watched.tobytes()
        return supply is self._system.supply and now == self._built_for

    def solved(
        self, offers: Sequence[Offer], tolerance: float, pays_penalties: bool, earlier: Opf | None
    ) -> Opf:
        """A copy that holds the solution for these offers. The next two arguments are the solver's.

        The solver starts near an `earlier` solution, if that was for the same units and fleets.
        """
        opf = copy(self)
        opf._solve(offers, tolerance, pays_penalties, earlier)
        return opf

    def _solve(
        self, offers: Sequence[Offer], tolerance: float, pays_penalties: bool, earlier: Opf | None
    ) -> None:
        self._program = self._program.without_mixes(self._enter_offers(offers))
        tables = [self._add_offer(offer) for offer in offers]
        self._program.guess = self._guess(earlier) if earlier else None
        self._solution = solution = solve(self._program, tolerance, pays_penalties)
        self.duals, values = self._duals(solution.duals), solution.values
        mixed = iter(solution.weights)
        self.weights = [next(mixed) if len(offer.answers) > 1 else np.ones(1) for offer in offers]
        self.mixes = list(map(_mixed, offers, tables, self.weights))
        self.segment_mw = values[self._segments]
        self.reserve_mw = np.maximum(values[self._reserves], 0.0)
        self._read_network(values, self.mixes, self.segment_mw)

    def directions(self, noise_mw: float) -> Directions:
        """How the solution can be changed. A limit that holds is not to be broken."""
        values, (_, (_, _, lower, upper)) = self._solution.values, self._program.all_variables()
        can_rise, can_fall = values < upper - noise_mw, values > lower + noise_mw
        penalised = self._penalised()
        can_rise[penalised] &= can_fall[penalised]
        return directions(self._program, self._solution, can_rise, can_fall, noise_mw)

    def _guess(self, earlier: Opf) -> Solution | None:
        """The earlier solution, fitted to this program. New limits and answers start at 0."""
        is_alike = earlier._system.supply is self._system.supply
        if not is_alike or len(earlier._offers) != len(self._offers):
            return None
        weights = []
        for offer, old, shares in zip(self._offers, earlier._offers, earlier.weights, strict=True):
            if len(offer.answers) > 1:
                share_of = dict(zip(map(id, old.answers), shares.tolist(), strict=True))
                weights.append(np.array([share_of.get(id(x), 0.0) for x in offer.answers]))
        known, islands = earlier._solution, len(self._system.grid.slacks.bus)
        values = np.zeros((self._program.variable_kinds, self._slots))
        values[self._of_generators] = known.values[earlier._of_generators]
        values[self._dc_lines] = earlier.dc_flow_mw
        duals = np.zeros(self._active.shape)
        duals[:islands], duals[-1] = known.duals[:islands], known.duals[-1]
        _, now, before = np.intersect1d(self._watched_rows, earlier._watched_rows, True, True)
        duals[islands + now] = known.duals[islands + before]
        return replace(known, values=values, weights=weights, duals=duals) if weights else None

    def _add_generators(self) -> tuple[Ints, Ints]:
        supply, reserve, units = (
            self._system.supply,
            self._system.reserve,
            self._system.supply.units,
        )
        segments = self._program.variables(
            self._per_mw[:, units.bus[units.segment_owner]],
            supply.segment_linear,
            units.segment_quadratic[:, None],
            *supply.segment_limits_mw,
        )
        can_hold = self._can_hold()
        reserves = self._program.variables(
            np.repeat(self._per_reserve, len(reserve.generator), axis=1),
            reserve.linear[:, None],
            reserve.quadratic[:, None],
            upper=np.where(can_hold, np.inf, 0.0),
        )
        capacity_mw = supply.capacity_mw[reserve.generator]
        capped = np.isfinite(capacity_mw).all(axis=1) & can_hold.any(axis=1)
        holder, segment = units.segments_of(reserve.generator[capped])
        # Where no reserve is held the cap is idle, and loose, so that it has an inside.
        most_mw = capacity_mw[capped] + ~can_hold[capped]
        variables = np.append(reserves[capped], segments[segment])
        self._program.cap(variables, np.append(np.arange(capped.sum()), holder), most_mw)
        return segments, reserves

    def _add_ramps(self, segments: Ints, ramp_mw: Floats) -> None:
        """A link for each pair of slots in which a unit's own limits would allow a steeper ramp."""
        if np.isinf(ramp_mw).all():
            return
        supply = self._system.supply
        low_mw, high_mw = supply.min_mw - supply.base_mw, supply.max_mw - supply.base_mw
        widest_mw = np.array([high_mw[:, 1:] - low_mw[:, :-1], high_mw[:, :-1] - low_mw[:, 1:]])
        falls, unit, slot = np.nonzero(widest_mw > ramp_mw[:, None] * (1 + 1e-12))
        if len(unit):
            sign, (link, segment) = 1.0 - 2 * falls, supply.units.segments_of(unit)
            most_mw = ramp_mw[unit] + sign * np.diff(supply.base_mw)[unit, slot]
            earlier = segments[segment] * self._slots + slot[link]
            variables, signs = np.r_[earlier + 1, earlier], np.r_[sign[link], -sign[link]]
            self._program.links = Links(np.tile(link, 2), variables, signs, most_mw)

    def _add_offer(self, offer: Offer) -> tuple[Floats, Floats] | None:
        """Returns its answers' power and reserve as answers × 2 × slots, and their discomfort."""
        if len(offer.answers) == 1:
            return None
        series = [mw for each in offer.answers for mw in (each.power_mw, each.reserve_mw)]
        profiles_mw = np.concatenate(series).reshape(-1, 2, self._slots)
        discomfort = np.array([each.discomfort for each in offer.answers])
        more_mw = profiles_mw - profiles_mw[-1]
        self._program.mix(
            (discomfort - discomfort[-1]) / self._system.slot_hours,
            more_mw.swapaxes(0, 1),
            [-self._per_fleet_mw(offer), self._per_reserve[:, 0]],
        )
        return profiles_mw, discomfort


def _mixed(offer: Offer, table: tuple[Floats, Floats] | None, weights: Floats) -> Totals:
    if table is None or offer.answers[0].metering:
        return Totals.mix(offer.answers, weights)
    profiles_mw, discomfort = table
    mix_mw = (weights @ profiles_mw.reshape(len(weights), -1)).reshape(2, -1)
    return Totals(mix_mw[0], mix_mw[1], float(weights @ discomfort))
