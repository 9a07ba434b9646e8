"""How exactly the market has to clear in each round.

Far from the equilibrium a rough clearing will do, but only an exact one is a result. A distance is
a gap over its target.
"""

from __future__ import annotations

from flexmarket.coordination.offer_columns import MANY_PARTICIPANTS
from flexmarket.markets.market import Clearing

EXACT_SHARE_OF_GAP = 1e-4
ROUGH_SHARE_OF_GAP = 0.1
ROUGHEST = 1e-3
# While devices could save MENDING times a violation's penalty, the tolerance is WHILE_MENDING.
MENDING = 0.3
WHILE_MENDING = 1e-6
# Clearings are exact within the distance NEAR; with many participants, within 1.
NEAR = 3
# A fleet that is still far from its own target keeps them rough, for at most this many rounds.
MOST_ROUGH_FOR_FLEETS = 10
# A fleet that is still off at this distance is too small for any but the finest clearing.
TINY_FLEET_DISTANCE = 0.02


class Accuracy:
    """The solver's `tolerance` for the next clearing. The first one is exact."""

    def __init__(self, gap: float, participants: int) -> None:
        self._exact = EXACT_SHARE_OF_GAP * min(gap, 1e-5)
        self.tolerance = self._exact
        self._near = NEAR if participants < MANY_PARTICIPANTS else 1
        self._rough_for_fleets = MOST_ROUGH_FOR_FLEETS

    @property
    def is_exact(self) -> bool:
        return self.tolerance <= self._exact

    @property
    def regret_share(self) -> float:
        """The most that generators may regret after such a clearing, as a share of the cost."""
        return 0.0 if self.is_exact else 2 * self.tolerance

    def be_exact(self) -> None:
        self.tolerance = self._exact

    def note_far_fleet(self, distance: float) -> None:
        """The system has reached its gap, but some fleet has not reached its own."""
        if distance <= TINY_FLEET_DISTANCE:
            self._exact = 0.0

    def may_wait_for_fleets(self, distance: float) -> bool:
        """Whether the farthest fleet's distance counts in this round. Each yes uses up a round."""
        may_wait = TINY_FLEET_DISTANCE < distance <= self._near and self._rough_for_fleets > 0
        if may_wait:
            self._rough_for_fleets -= 1
        return may_wait

    def follow(self, clearing: Clearing, gap: float, distance: float) -> None:
        """Set the tolerance for the round after this clearing."""
        rough = 0.0
        if clearing.feasible:
            if distance > self._near:
                rough = min(ROUGH_SHARE_OF_GAP * gap, ROUGHEST)
        elif gap * clearing.cost_scale > MENDING * clearing.dispatch.violation_cost:
            rough = WHILE_MENDING
        self.tolerance = max(rough, self._exact)
