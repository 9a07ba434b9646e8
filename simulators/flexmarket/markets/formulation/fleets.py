"""A fleet in the program: a mix of its answers."""

from __future__ import annotations

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.markets.formulation.rows import Rows
from flexmarket.markets.market import Offer
from flexmarket.markets.solver import Program
from flexmarket.protocol.quantities import Totals


class FleetBlock:
    """Its last answer is taken as fixed. The others enter as differences from that."""

    def __init__(self, program: Program, rows: Rows, offer: Offer, slot_hours: float) -> None:
        self.offer = offer
        self.last = offer.answers[-1]
        self.has_choice = len(offer.answers) > 1
        self.effects = rows.per_traded_mw(offer.connection)
        self.traded_mw = np.array([answer.traded_mw for answer in offer.answers])
        """Answers × `TRADED` × slots."""
        self.own_costs = np.array([answer.own_cost for answer in offer.answers])
        if self.has_choice:
            more_cost = (self.own_costs - self.last.own_cost) / slot_hours
            more_mw = self.traded_mw - self.last.traded_mw
            program.mix(more_cost, more_mw.swapaxes(0, 1), self.effects)

    def mixed(self, weights: Floats) -> Totals:
        """The weighted sum of its answers."""
        if not self.has_choice or self.last.metering:
            return Totals.mix(self.offer.answers, weights)
        mix_mw = weights @ self.traded_mw.reshape(len(weights), -1)
        return Totals(
            traded_mw=mix_mw.reshape(self.last.traded_mw.shape),
            own_cost=float(weights @ self.own_costs),
        )
