"""What each generator does in a nodal clearing, and what that costs and earns."""

from __future__ import annotations

import numpy as np

from flexmarket.arrays import Columns, Floats, Ints
from flexmarket.markets.commitment.rules import UnitSchedule
from flexmarket.markets.formulation import Outcome
from flexmarket.markets.formulation.system import PowerSystem
from flexmarket.markets.market import Clearing


class Generation:
    """Arrays are generators × slots. Costs are for the whole slot."""

    def __init__(self, system: PowerSystem, outcome: Outcome) -> None:
        supply = system.supply
        reserves = system.reserves
        hours = system.slot_hours
        self.supply = supply
        self._reserves = reserves
        self._hours = hours
        self.power_mw = supply.units.sum_segments(outcome.segment_mw)
        self.on = supply.running > 0
        self.starts = system.rules.starts(self.on)
        self.energy_cost = hours * supply.hourly_cost(outcome.segment_mw)
        self.start_cost = np.where(self.starts, supply.units.start_cost[:, None], 0.0)

        self.held_mw = reserves.by_product(outcome.held_mw, len(self.on))
        """Reserve products × generators × slots."""
        cost_per_mw = reserves.linear[:, None] + reserves.quadratic[:, None] * outcome.held_mw
        cost_by_offer = hours * cost_per_mw * outcome.held_mw
        self.reserve_cost = reserves.by_product(cost_by_offer, len(self.on)).sum(axis=0)

    def reserve_income(self, clearing: Clearing) -> Floats:
        """Each product is paid its own price."""
        by_product = self._hours * clearing.reserve_prices[:, None] * self.held_mw
        return np.asarray(by_product.sum(axis=0))

    @property
    def schedule(self) -> UnitSchedule:
        return UnitSchedule(self.on, self.power_mw - self.supply.base_mw)

    def table(self, clearing: Clearing, bus_numbers: Ints, noise_mw: float) -> Columns:
        """The table `generators`, at the clearing's prices."""
        units = self.supply.units
        hours = self._hours
        renewable_mw = self.supply.renewable_mw
        unused_mw = np.minimum(renewable_mw - self.power_mw, renewable_mw)
        revenue = hours * clearing.price[units.bus] * self.power_mw
        return {
            "generator": units.number,
            "element": units.element,
            "name": units.name,
            "fuel": units.fuel,
            "bus": bus_numbers[units.bus],
            "power_mw": self.power_mw,
            "reserve_mw": self.held_mw.sum(axis=0),
            "on": self.on,
            "start": self.starts,
            "curtailed_mw": np.where(unused_mw > noise_mw, unused_mw, 0.0),
            "co2_t": hours * units.co2_t_per_mwh[:, None] * self.power_mw,
            "energy_profit": revenue - self.energy_cost - self.start_cost,
            "reserve_profit": self.reserve_income(clearing) - self.reserve_cost,
            **self._reserves.columns({"reserve_mw": self.held_mw}),
        }
