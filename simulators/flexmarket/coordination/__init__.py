"""How fleets and a market come to agree: one file a scheme."""

from flexmarket.coordination.baselines import FLAT, PRICE_GREEDY, TIME_GREEDY
from flexmarket.coordination.emulation import EMULATION
from flexmarket.coordination.equilibrium import EQUILIBRIUM
from flexmarket.coordination.nodal_swaps import NODAL_SWAPS
from flexmarket.coordination.scheme import Scheme

SCHEMES: dict[str, dict[str, Scheme]] = {
    "nodal": {
        "equilibrium": EQUILIBRIUM,
        "swaps": NODAL_SWAPS,
        "one-shot": EMULATION,
        "flat": FLAT,
        "time-greedy": TIME_GREEDY,
        "price-greedy": PRICE_GREEDY,
    },
}
"""By market kind, then by coordination."""

HANDLERS = {
    kind: handler
    for by_name in SCHEMES.values()
    for scheme in by_name.values()
    for kind, handler in scheme.handlers.items()
}
