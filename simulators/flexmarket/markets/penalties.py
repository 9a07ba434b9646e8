"""The prices at which the nodal market breaks a limit, so that every round has a solution."""

from __future__ import annotations

import numpy as np

from flexmarket.arrays import Floats, Mask

# Penalties start low, where the solver is most exact, and rise only if a limit stays broken.
STEP = 100.0
MOST_RAISES = 2
# Reserve is given up long before load is, or before a line is overloaded.
STRAIN_OVER_RESERVE = 10.0
# Where either would do, the branch that is too weak says more than the load behind it.
MISMATCH_OVER_OVERLOAD = 3.0
# If reserve costs nothing, shedding load to hold it would be exactly as cheap without this margin.
TIE_MARGIN = 0.01


class Penalties:
    """Per MW and hour. Strain is an overloaded branch, or demand that does not match supply.

    With a shortage price, missing reserve is allowed at that price. So is shedding load, but
    only in `open_slots`: those that proved to be strained whatever the devices did.
    """

    def __init__(
        self, dearest_cost: float, shortage_price: float | None, slots: int, is_reserve_free: bool
    ) -> None:
        self.shortage_price = shortage_price
        self.open_slots = np.zeros(slots, bool)
        self._most_saved = dearest_cost * (1 + TIE_MARGIN if is_reserve_free else 1)
        """By a generator that holds a MW in reserve, in place of giving it."""
        self._level = max(STEP * dearest_cost, shortage_price or 0.0)
        self._violations_mw: list[float] = []

    @property
    def reserve(self) -> Floats:
        if self.shortage_price is None:
            return np.full(len(self.open_slots), self._level)
        # At equal prices, shedding load to hold reserve would pay: it saves fuel.
        below = max(self.shortage_price - self._most_saved, self.shortage_price / 2)
        return np.where(self.open_slots, below, self.shortage_price)

    @property
    def overload(self) -> Floats:
        allowed = self.shortage_price or 0.0
        return STRAIN_OVER_RESERVE * np.where(self.open_slots, allowed, self._level)

    @property
    def mismatch(self) -> Floats:
        return MISMATCH_OVER_OVERLOAD * self.overload

    def revise(self, strained_slots: Mask, violation_mw: float, device_cost: float) -> bool:
        """Allow shedding in these slots, or else raise the penalties. Says if it did either.

        `device_cost` is about what it costs the devices to move a MWh.
        """
        if self.shortage_price is not None:
            self.open_slots = self.open_slots | strained_slots
            return True
        earlier = self._violations_mw
        if len(earlier) >= MOST_RAISES or (earlier and violation_mw > 0.99 * earlier[-1]):
            return False
        earlier.append(violation_mw)
        self._level = STEP * max(self._level, STEP * device_cost)
        return True
