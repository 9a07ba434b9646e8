"""On what terms devices buy and sell: at the market's prices, or behind a meter with a tariff."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.protocol.quantities import Metering, Prices


@dataclass(frozen=True)
class Tariff:
    """What a meter pays for its net power n, in kW, in slots of Δt hours:

        Σ Δt·((p_t + fee_t)·max(n_t, 0) − e_t·max(−n_t, 0)) / 1000 + peak charge · Σ peaks

    p is `price` and e is `export_price`, both per MWh. A peak is the highest import of a period.
    """

    fee: Floats
    price: Floats | None = None
    """None stands for the market's price."""
    export_price: Floats | None = None
    """None stands for `price`."""
    peak_charge: float = 0.0
    period: Floats | None = None
    """The number of each slot's billing period, if there is a peak charge."""

    def over(self, slots: slice) -> Tariff:
        series = {name: x[slots] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **series)  # type: ignore[arg-type]

    @property
    def has_one_price(self) -> bool:
        """Whether an export always earns what an import costs."""
        return self.export_price is None and not self.fee.any()

    def for_exports_only(self) -> Tariff:
        """The same for devices that never draw, with their export price as the one price."""
        own = self.price if self.export_price is None else self.export_price
        return Tariff(fee=np.zeros_like(self.fee), price=own)

    def retail(self, market_price: Floats) -> Prices:
        """What the devices behind the meter face. They offer no reserve."""
        price = market_price if self.price is None else self.price
        export_price = price if self.export_price is None else self.export_price
        discount = price + self.fee - export_price
        return Prices(price + self.fee, export_discount=discount if discount.any() else None)

    def metering(
        self, import_mw: Floats, export_mw: Floats, slot_hours: float, peak_cost: float = 0.0
    ) -> Metering:
        """The payments for these sums over some meters."""
        per_hour = self.fee @ import_mw
        if self.export_price is None:
            at_price_mw = import_mw - export_mw
        else:
            at_price_mw = import_mw
            per_hour -= self.export_price @ export_mw
        if self.price is None:
            billed_mw = at_price_mw
        else:
            billed_mw = np.zeros_like(at_price_mw)
            per_hour += self.price @ at_price_mw
        charges = slot_hours * float(per_hour) + peak_cost
        return Metering(billed_mw, charges, has_own_price=self.price is not None)


@dataclass(frozen=True)
class Contract:
    """The terms of some devices. By default they trade energy and reserve in the market."""

    tariff: Tariff | None = None
    responds: bool = True
    """If not, they run as under "time-greedy", whatever they are asked."""

    @property
    def offers_reserve(self) -> bool:
        return self.tariff is None and self.responds

    @property
    def follows_market(self) -> bool:
        """Whether the market's signals matter to the devices at all."""
        return self.responds and (self.tariff is None or self.tariff.price is None)
