"""Which coordinations each kind of market has."""

from flexmarket.coordination.baselines import Flat, PriceGreedy, TimeGreedy
from flexmarket.coordination.equilibrium import Equilibrium
from flexmarket.coordination.scheme import Coordination
from flexmarket.schemes.bidding import Bidding
from flexmarket.schemes.broadcast import Broadcast
from flexmarket.schemes.emulation import Emulation
from flexmarket.schemes.nodal_swaps import NodalSwaps
from flexmarket.schemes.retail_pricing import FlatPrice, RealTimePricing
from flexmarket.schemes.single_valley import SingleValley
from flexmarket.schemes.turns import OneShot, Swaps

_ANY_MARKET: dict[str, type[Coordination]] = {
    "equilibrium": Equilibrium,
    "flat": Flat,
    "time-greedy": TimeGreedy,
    "price-greedy": PriceGreedy,
}
_ONE_PRICE = _ANY_MARKET | {"swaps": Swaps, "one-shot": OneShot}

COORDINATIONS: dict[str, dict[str, type[Coordination]]] = {
    "nodal": _ANY_MARKET | {"swaps": NodalSwaps, "one-shot": Emulation},
    "price-curve": _ONE_PRICE | {"broadcast": Broadcast, "single-valley": SingleValley},
    "tariff": _ONE_PRICE,
    "supply-function": {"equilibrium": Bidding},
    "real-time-pricing": {"equilibrium": RealTimePricing, "flat": FlatPrice},
}
"""By `market.kind`, and then by `market.coordination`."""
