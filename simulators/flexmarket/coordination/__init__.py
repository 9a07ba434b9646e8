"""How fleets and a market come to agree: one file a scheme."""

from flexmarket.coordination.baselines import FLAT, PRICE_GREEDY, TIME_GREEDY
from flexmarket.coordination.broadcast import BROADCAST
from flexmarket.coordination.emulation import EMULATION
from flexmarket.coordination.equilibrium import EQUILIBRIUM
from flexmarket.coordination.nodal_swaps import NODAL_SWAPS
from flexmarket.coordination.scheme import Scheme
from flexmarket.coordination.single_valley import SINGLE_VALLEY
from flexmarket.coordination.turns import ONE_SHOT, SWAPS

_BASELINES = {"flat": FLAT, "time-greedy": TIME_GREEDY, "price-greedy": PRICE_GREEDY}
_ONE_PRICE = {"equilibrium": EQUILIBRIUM, "swaps": SWAPS, "one-shot": ONE_SHOT, **_BASELINES}

SCHEMES: dict[str, dict[str, Scheme]] = {
    "nodal": {
        "equilibrium": EQUILIBRIUM,
        "swaps": NODAL_SWAPS,
        "one-shot": EMULATION,
        **_BASELINES,
    },
    "price-curve": {**_ONE_PRICE, "broadcast": BROADCAST, "single-valley": SINGLE_VALLEY},
    "tariff": _ONE_PRICE,
}
"""By market kind, then by coordination."""

HANDLERS = {
    kind: handler
    for by_name in SCHEMES.values()
    for scheme in by_name.values()
    for kind, handler in scheme.handlers.items()
}
