"""What a formulation is built from."""

from __future__ import annotations

from dataclasses import dataclass

from flexmarket.grid.model import GridModel
from flexmarket.markets.commitment.rules import UnitRules
from flexmarket.markets.limits import GridLimits
from flexmarket.markets.market import Demand
from flexmarket.markets.penalties import Penalties
from flexmarket.markets.reserves import Reserves
from flexmarket.markets.supply import Supply


@dataclass(frozen=True)
class PowerSystem:
    """All that the program of one window needs besides the fleets."""

    slot_hours: float
    grid: GridModel
    supply: Supply
    rules: UnitRules
    demand: Demand
    reserves: Reserves
    penalties: Penalties
    limits: GridLimits
    price_unit: float
    """In which tolerances on prices count, as `currency.py` explains."""

    @property
    def slots(self) -> int:
        return int(self.demand.inflexible_mw.shape[1])
