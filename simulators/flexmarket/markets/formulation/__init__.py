"""The nodal market's program, which dispatch and commitment share.

    minimise    Σ_t Σ_g [f_g(G_gt) + Σ_p h_gp(R_gpt)] + Σ_t Σ_d C_d(F_dt)
                + Σ_a Σ_k w_ak · D_ak / Δt + penalties
    subject to
    balance     Σ_b P_bt = 0                               over the buses b of each island,
    limits      Σ_b (S_lb · P_bt + S'_lb · Q_bt) ≤ L_lt    for each watched limit l,
    reserves    Σ_g R_gpt + X_pt ≥ R_pt                    for each reserve product p,
    room        Σ_p X_pt ≤ Σ_a Σ_k w_ak · r_akt,  X_pt ≥ 0,
    network     F_min ≤ F_dt ≤ F_max                       for each DC line d,
    generators  G_min ≤ G_gt,  G_gt + Σ_p R_gpt ≤ G_max,  R_gpt ≥ 0,
                and the ramp limits of `commitment/rules.py`,
    fleets      w_ak ≥ 0,  Σ_k w_ak = 1.

G and R are a generator's output and reserve in MW, and f and h their costs per hour. Answer k of
aggregator a draws u_akt MW, offers r_akt MW of room for reserve, has the own cost D_ak, and has the
weight w_ak. X is a product's share of that room. A single product takes all of it, so that X and
the row of the room are left out. A slot lasts Δt hours. F is a DC line's flow in MW, and C its cost
per hour. The injection P_bt is what generators and DC lines feed in at the bus, less its net
inflexible demand, less Σ w·u of its aggregators. Q is the same in MVar. S and S' are the limits'
sensitivities, and L their bounds. The rows of the first four blocks may be broken at a penalty.
Since costs are per hour, their duals are per MWh. Where several slacks share an island's load, each
has a balance of its own, which `Slacks` gives.

Source: equations (1)–(3) of Gong, De Paola, Angeli and Strbac, "A game-theoretic approach for
price-based coordination of flexible devices operating in integrated energy-reserve markets".
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.markets.formulation.fleets import FleetBlock
from flexmarket.markets.formulation.generators import GeneratorBlock
from flexmarket.markets.formulation.network import NetworkBlock
from flexmarket.markets.formulation.reserves import ReserveBlock
from flexmarket.markets.formulation.rows import Block, Duals, Rows
from flexmarket.markets.formulation.system import PowerSystem
from flexmarket.markets.limits import Injection
from flexmarket.markets.market import Offer
from flexmarket.markets.solver import Program


class Outcome(NamedTuple):
    """A solution in the market's terms. Arrays are rows × slots."""

    segment_mw: Floats
    held_mw: Floats
    """By each of the generators' offers of reserve."""
    reserve_short_mw: Floats
    room_shares_mw: Floats | None
    """These two are by product. Without shares, the one product takes all the fleets' room."""
    dc_flow_mw: Floats
    shed_mw: Floats
    mismatch_mw: Floats
    """These two are load left unserved, or (negative) surplus taken, by bus."""
    injection: Injection


class Formulation:
    """Each block adds its variables to `program`. Every unit is on that `system.supply` has on."""

    def __init__(self, system: PowerSystem, offers: Sequence[Offer]) -> None:
        self.system = system
        self.offers = offers
        self.rows = Rows(system)
        self.program = Program(self._right_hand_sides(), self.rows.active, self.rows.is_equality)
        self.generators = GeneratorBlock(self.program, self.rows, system)
        self.network = NetworkBlock(self.program, self.rows, system)
        self.reserves = ReserveBlock(self.program, self.rows, system)
        self.fleets = [
            FleetBlock(self.program, self.rows, offer, system.slot_hours) for offer in offers
        ]

    @property
    def penalised(self) -> Ints:
        """The kinds of variable that break a row."""
        return np.append(self.network.penalised, self.reserves.penalised)

    @property
    def forbidden(self) -> Mask:
        """Kinds of variable × slots: those that make a clearing infeasible."""
        penalties = self.system.penalties
        is_forbidden = np.zeros((self.program.variable_kinds, self.system.slots), bool)
        is_forbidden[self.network.violations] = ~penalties.open_slots
        if penalties.shortage_price is None:
            is_forbidden[self.reserves.penalised] = True
        return is_forbidden

    def duals(self, values: Floats) -> Duals:
        """Those of a solution, which are kinds of row × slots."""
        values = self.reserves.with_room_at_best_price(values)
        return Duals(self.rows, values, self.system.price_unit)

    def outcome(self, values: Floats, drawn_mw: Sequence[Floats]) -> Outcome:
        """`values` are kinds of variable × slots, and `drawn_mw` is each fleet's power."""
        units = self.system.supply.units
        segment_mw = values[self.generators.segments]
        dc_flow_mw = values[self.network.dc_lines]
        shed_mw = self.network.shed_mw(values)
        mismatch_mw = self.network.mismatch_mw(values)
        injection = self._injection(drawn_mw, dc_flow_mw)
        injection.mw[:] += shed_mw + mismatch_mw
        np.add.at(injection.mw, units.bus[units.segment_owner], segment_mw)
        return Outcome(
            segment_mw=segment_mw,
            held_mw=np.maximum(values[self.generators.reserves], 0.0),
            reserve_short_mw=self.reserves.short_mw(values),
            room_shares_mw=self.reserves.shares_mw(values),
            dc_flow_mw=dc_flow_mw,
            shed_mw=shed_mw,
            mismatch_mw=mismatch_mw,
            injection=injection,
        )

    def _right_hand_sides(self) -> Floats:
        """Kinds of row × slots: what is left once the demand and the last answers are in."""
        system = self.system
        last_answers = [offer.answers[-1] for offer in self.offers]
        no_flow_mw = np.zeros((len(system.grid.dc_lines.number), system.slots))
        fixed = self._injection([answer.power_mw for answer in last_answers], no_flow_mw)
        spare_mw = system.limits.allowed_mw - system.limits.values_mw(fixed)
        sides = {
            Block.BALANCE: system.grid.slacks.supply_mw(-fixed.mw),
            Block.LIMITS: spare_mw[self.rows.limit_rows],
            Block.RESERVES: -system.reserves.required_mw,
        }
        room_mw = sum((answer.reserve_mw for answer in last_answers), np.zeros(system.slots))
        return self.rows.stack(sides) - np.outer(self.rows.per_room_mw, room_mw)

    def _injection(self, drawn_mw: Sequence[Floats], dc_flow_mw: Floats) -> Injection:
        """That of the inflexible demand, the DC lines and the fleets."""
        demand = self.system.demand
        buses = len(demand.inflexible_mw)
        injection_mw = self.system.grid.dc_lines.infeed_mw(dc_flow_mw, buses) - demand.net_mw
        injection_mvar = -demand.inflexible_mvar
        for offer, power_mw in zip(self.offers, drawn_mw, strict=True):
            connection = offer.connection
            injection_mw[connection.bus] -= power_mw
            if connection.mvar_per_mw:
                injection_mvar[connection.bus] -= connection.mvar_per_mw * power_mw
        return Injection(injection_mw, injection_mvar)
