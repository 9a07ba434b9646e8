"""Each nodal price as its energy part, and the part due to each binding limit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Ints, Mask, Rows

NEGLIGIBLE = 1e-6


class PriceParts(NamedTuple):
    """A bus's price is its `energy` part, plus Σ `worth` · `shares` over the limits."""

    energy: Floats
    """Buses × slots."""
    labels: list[str]
    worth: Floats
    """Of one more MW of each limit: limits × slots."""
    shares: Floats
    """How much of each limit a MW of load takes up: limits × buses."""
    rows: Ints = np.zeros(0, np.int64)
    """Each limit's row in `GridLimits`."""
    price_unit: float = 1.0

    def likely_limits(self, slots: Ints) -> tuple[Ints, Mask]:
        """The rows of the limits that bind, and in which of these slots they were watched."""
        worth = np.abs(self.worth[: len(self.rows), slots])
        binds = worth.max(axis=1) > NEGLIGIBLE * max(np.abs(self.energy).max(), self.price_unit)
        return self.rows[binds], worth[binds] > 0

    def enter_into(self, rows: Rows, slot: int) -> None:
        """Add one slot's parts to the rows of the tables `buses` and `price_parts`."""
        buses: Ints = rows["buses"]["bus"]
        rows["buses"]["energy_price"] = self.energy[:, slot]
        parts = self.worth[:, [slot]] * self.shares
        limit, bus = np.nonzero(
            np.abs(parts) > NEGLIGIBLE * max(np.abs(self.energy[:, slot]).max(), self.price_unit)
        )
        labels = np.array(self.labels, object)[limit]
        rows["price_parts"] = {"bus": buses[bus], "limit": labels, "price": parts[limit, bus]}
