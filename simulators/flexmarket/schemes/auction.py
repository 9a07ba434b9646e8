"""Supply-function bidding for one deficit or surplus: rounds of prices and bids, and the award."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from flexmarket.arrays import Floats, Mask
from flexmarket.coordination.negotiation import Channel
from flexmarket.protocol.bidding import Award, Awarded, Bid, Enrol, Idle, Offered
from flexmarket.protocol.signals import Exchange
from flexmarket.schemes.search import (
    FLAT_HEIGHT,
    Crossing,
    end_of_flat,
    find_crossing,
    is_flat_after,
    tolerance_for,
)

BEHAVIOURS = ("competitive", "strategic")
# Sums that differ by less than this share are equal.
ROUNDING = 1e-12
NOISE_MW = 1e-9


@dataclass
class Auction:
    """One auction. Bids are equations (11) and (26) of the paper that `Bidding` follows."""

    channel: Channel
    deficit_mw: float
    behaviour: str
    trace: list[dict[str, float]] = field(default_factory=list)
    price_is_unique: bool = True
    _limits_met_at: float | None = None
    """A price at which the need was met exactly, with every customer at a bound."""

    @property
    def needed_mw(self) -> float:
        return abs(self.deficit_mw)

    def search(self, start_price: float, tolerance: float) -> Exchange[Crossing]:
        """The default: each step is sized by the bids so far."""

        def excess(price: float) -> Exchange[float | None]:
            offered = yield from self._bids(price)
            share = offered.offered_mw / self.needed_mw - 1
            # Where all are at a bound, a lower price may do as well.
            if abs(share) <= tolerance and offered.at_the_margin:
                return None
            return share + ROUNDING

        found = yield from find_crossing(excess, start_price, tolerance)
        return self._cleared(found.points[0]) if len(found.points) == 1 else found

    def follow(
        self, price: float, step: float, tolerance: float, rounds: int
    ) -> Exchange[Crossing | None]:
        """The paper's fixed step, equations (12) and (27). None if it does not settle."""
        for _ in range(rounds):
            offered = yield from self._bids(price)
            excess_mw = offered.offered_mw - self.needed_mw
            if abs(excess_mw) <= min(tolerance, 0.5) * self.needed_mw:
                return self._cleared(price)
            price = max(price - step * excess_mw, 0.0)
        return None

    def choose_price(
        self, cleared: Crossing, most_mw: float, tolerance: float
    ) -> Exchange[Crossing]:
        """The price rule: the highest price that clears, if one more MW is on offer.

        `most_mw` is what `can_clear` takes.
        """
        price = self._limits_met_at
        if price is None:
            return cleared
        deficit_mw = self.deficit_mw
        if self.behaviour == "competitive":
            # A price taker offers no more than the need, which must not pass for its own limit.
            deficit_mw *= 1 + 1e-6

        def excess(price: float) -> Exchange[float]:
            offered = yield from self._bids(price, deficit_mw)
            return offered.offered_mw / self.needed_mw - 1

        is_flat = yield from is_flat_after(excess, min(price, cleared.value))
        if not is_flat:
            return cleared
        self.price_is_unique = False
        if most_mw <= self.needed_mw * (1 + 1e-9):
            return cleared
        return (yield from end_of_flat(excess, cleared.value, tolerance))

    def award(self, cleared: Crossing, binding: bool, customers: int) -> Exchange[list[Awarded]]:
        """Only a binding award is carried out; another is for comparison."""
        prices = np.array(cleared.points)
        weights = np.array(cleared.weights)
        return self.channel.ask_each(
            Award(prices, weights, binding, customers, self.deficit_mw, self.behaviour)
        )

    def _bids(self, price: float, deficit_mw: float | None = None) -> Exchange[Offered]:
        signal = Bid(price, deficit_mw or self.deficit_mw, self.behaviour)
        answers = yield from self.channel.ask_each(signal)
        offered_mw = float(sum(each.offered_mw for each in answers))
        marginal = sum(each.at_the_margin for each in answers)
        self.trace.append({"price": price, "offered_mw": offered_mw})
        if abs(offered_mw / self.needed_mw - 1) <= FLAT_HEIGHT and not marginal:
            self._limits_met_at = price
        return Offered(offered_mw, marginal)

    def _cleared(self, price: float) -> Crossing:
        """The last bids clear at a price of d / Σb: equation (4)."""
        return Crossing([price], [self.needed_mw / self.trace[-1]["offered_mw"]])


def can_clear(behaviour: str, most_mw: Floats, needed_mw: Floats) -> Mask:
    """`most_mw` is Σ min(limit, d) for price takers, and Σ min(limit, d/2) for the others."""
    margin = 1e-9 if behaviour == "strategic" else -ROUNDING / 2
    return np.asarray(most_mw >= needed_mw * (1 + margin))


def cover_shortfall(
    bidders: Channel, shortfall_mw: float, behaviour: str, gap: float
) -> Exchange[tuple[float, list[Awarded]]]:
    """The balancing auction of a receding run: its price, and each aggregator's award.

    Customers cover as many hundredths of the shortfall as their limits allow.
    """
    if shortfall_mw > NOISE_MW and bidders.participants:
        tried_mw = shortfall_mw * np.linspace(1, 0.01, 100)
        enrolled = yield from bidders.ask_each(Enrol(tried_mw))
        most_mw = np.sum([getattr(each, behaviour) for each in enrolled], axis=0)
        possible = can_clear(behaviour, most_mw, tried_mw)
        if possible.any():
            auction = Auction(bidders, float(tried_mw[possible][0]), behaviour)
            tolerance = tolerance_for(gap)
            cleared = yield from auction.search(1.0, tolerance)
            cleared = yield from auction.choose_price(cleared, most_mw[possible][0], tolerance)
            customers = sum(each.devices for each in enrolled)
            awards = yield from auction.award(cleared, binding=True, customers=customers)
            return cleared.value, awards
    awards = yield from bidders.ask_each(Idle())
    return 0.0, awards
