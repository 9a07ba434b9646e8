"""A unit of price that makes the solvers' tolerances mean the same in every currency."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

# Tolerances on prices are set for a market whose usual price is this many units.
USUAL_PRICE = 50.0


def price_unit(prices: ArrayLike) -> float:
    """The unit in which the median of these prices is `USUAL_PRICE`. It is 1 if all are 0.

    Equal prices count once, so that many generators of last resort do not set the unit.
    """
    sizes = np.unique(np.abs(np.asarray(prices, float)))
    sizes = sizes[sizes > 0]
    return float(np.median(sizes)) / USUAL_PRICE if len(sizes) else 1.0
