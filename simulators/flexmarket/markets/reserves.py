"""The reserve products that a nodal market buys, and who offers them.

All products are upward. A generator's products together fit between its output and its maximum.
A fleet offers one room, at the best of the products' prices, and the market shares that room
among the products.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexmarket.arrays import Columns, Floats, Ints, Mask


@dataclass(frozen=True)
class ReserveProduct:
    """A requirement, and the generators that offer to hold it."""

    name: str
    """Where there are several products, it stands in messages and ends the names of columns."""
    required_mw: Floats
    """By slot."""
    by_share_mw: Floats
    """The part of the requirement that follows the demand."""
    generator: Ints
    linear: Floats
    quadratic: Floats
    """Each of those generators holds R MW for linear·R + quadratic·R² an hour."""

    def over(self, slots: slice, tripped: Mask) -> ReserveProduct:
        """Some slots, without the offers of the generators that have tripped."""
        in_service = ~tripped[self.generator]
        return replace(
            self,
            required_mw=self.required_mw[slots],
            by_share_mw=self.by_share_mw[slots],
            generator=self.generator[in_service],
            linear=self.linear[in_service],
            quadratic=self.quadratic[in_service],
        )

    def waived(self) -> ReserveProduct:
        """The same with nothing required."""
        none_mw = np.zeros_like(self.required_mw)
        return replace(self, required_mw=none_mw, by_share_mw=none_mw)

    def describe(self, label: str) -> str:
        """A line for `flexmarket check`."""
        extremes_mw = (self.required_mw.min(), self.required_mw.max())
        amount = " to ".join(dict.fromkeys(f"{mw:,.6g}" for mw in extremes_mw))
        return f"{label} of {amount} MW; {len(self.generator)} generators offer it"


class Reserves:
    """A market's products, with all their offers in one table.

    `product`, `generator`, `linear` and `quadratic` have an entry for each offer.
    """

    def __init__(self, products: Sequence[ReserveProduct]) -> None:
        self.products = products
        self.required_mw = np.array([each.required_mw for each in products])
        """Products × slots."""
        offer_counts = [len(each.generator) for each in products]
        self.product = np.repeat(np.arange(len(products)), offer_counts)
        self.generator = np.concatenate([each.generator for each in products])
        self.linear = np.concatenate([each.linear for each in products])
        self.quadratic = np.concatenate([each.quadratic for each in products])

    @property
    def are_several(self) -> bool:
        return len(self.products) > 1

    @property
    def labels(self) -> list[str]:
        """What messages call each product."""
        if not self.are_several:
            return ["reserve"]
        return [f"{product.name} reserve" for product in self.products]

    @property
    def has_free_offer(self) -> bool:
        return bool((self.linear + self.quadratic == 0).any())

    @property
    def highest_marginal_costs(self) -> Floats:
        """Of each offer, if it alone held the whole requirement."""
        most_mw = self.required_mw.max(axis=1)[self.product]
        return np.asarray(self.linear + 2 * self.quadratic * most_mw)

    def columns(self, by_product: Mapping[str, Floats | Mask]) -> Columns:
        """If there are several products, a column for each of them from each of these arrays."""
        if not self.are_several:
            return {}
        return {
            f"{column}_{product.name}": np.atleast_2d(cells[index])
            for index, product in enumerate(self.products)
            for column, cells in by_product.items()
        }

    def by_product(self, by_offer: Floats, generators: int) -> Floats:
        """From offers × slots to products × generators × slots."""
        spread = np.zeros((len(self.products), generators, by_offer.shape[1]))
        spread[self.product, self.generator] = by_offer
        return spread
