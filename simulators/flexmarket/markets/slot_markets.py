"""Markets that clear one slot at a time, at one price, and never see a customer's costs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.markets.market import Clearing, Conditions, CopperPlate, Offer
from flexmarket.markets.one_price import OnePriceMarket


class SlotMarket(OnePriceMarket):
    """Supply costs nothing in it. Its coordination finds the price, from the devices' answers."""

    def over(self, conditions: Conditions) -> SlotMarket:
        return SlotMarket(self.plate_over(conditions))

    def price(self, demand_mw: Floats) -> Floats:
        return np.zeros_like(demand_mw)

    def cost_per_h(self, demand_mw: Floats) -> Floats:
        return np.zeros_like(demand_mw)

    def payments(self, clearing: Clearing) -> dict[str, float]:
        paid = (clearing.price * clearing.flexible_mw).sum()
        return {"by_devices": self.timeline.slot_hours * float(paid)}

    def best_weights(self, offers: Sequence[Offer]) -> list[Floats]:
        raise NotImplementedError("each offer has one answer")


class BiddingMarket(SlotMarket):
    """Customers cover a deficit in each slot. It is negative for a surplus."""

    def __init__(self, plate: CopperPlate, deficit_mw: Floats) -> None:
        super().__init__(plate)
        self.deficit_mw = deficit_mw

    def describe(self) -> list[str]:
        return [f"deficits are {self.deficit_mw.min():,.6g} to {self.deficit_mw.max():,.6g} MW"]


class RetailPricingMarket(SlotMarket):
    """Houses share a supply in each slot, at no less than a base price per MWh."""

    def __init__(self, plate: CopperPlate, supply_mw: Floats, base_price: Floats) -> None:
        super().__init__(plate)
        self.supply_mw = supply_mw
        self.base_price = base_price

    def describe(self) -> list[str]:
        return [f"houses get {self.supply_mw.min():,.6g} to {self.supply_mw.max():,.6g} MW"]
