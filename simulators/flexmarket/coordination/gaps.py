"""The two measures of how near a result is to the equilibrium.

The gap is all regrets over the whole system's cost. A fleet's gap is its own regret over its own
turnover, which is the sum of its absolute payments and costs.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

FLEET_GAP_FACTOR = 100
LOOSEST_FLEET_GAP = 1e-3


def gap_of(regret: float, cost_scale: float) -> float:
    """The whole system's gap."""
    # Where nothing costs anything, the solver's noise must not be divided by itself.
    return max(regret, 0.0) / max(cost_scale, 1e-3)


def fleet_gap_of(regret: float, turnover: float) -> float:
    """One fleet's gap. It is at most 1, also for a fleet that does nothing."""
    return regret / max(turnover, regret) if regret > 0 else 0.0


def fleet_gaps(
    fleets: Sequence[str], regrets: Sequence[float], turnovers: Sequence[float]
) -> dict[str, float]:
    """Each fleet's gap, from one entry for each of its buses."""
    fleet_regret: dict[str, float] = defaultdict(float)
    fleet_turnover: dict[str, float] = defaultdict(float)
    for fleet, regret, turnover in zip(fleets, regrets, turnovers, strict=True):
        fleet_regret[fleet] += regret
        fleet_turnover[fleet] += turnover
    return {name: fleet_gap_of(fleet_regret[name], fleet_turnover[name]) for name in fleet_regret}


def fleet_gap_target(gap: float) -> float:
    """How near every fleet has to be to its best response, given `market.gap`."""
    return max(min(FLEET_GAP_FACTOR * gap, LOOSEST_FLEET_GAP), gap)
