"""Prices that are quoted besides a clearing's own, to give the market more to choose from."""

from __future__ import annotations

import numpy as np

from flexmarket.coordination.offer_columns import MANY_PARTICIPANTS
from flexmarket.protocol.quantities import Prices

# The latest prices have this weight in the running mean.
LATEST_SHARE = 0.4


class TrialPrices:
    """Prices swing from round to round, so answers to their running mean are more useful."""

    def __init__(self) -> None:
        self._means: list[Prices] | None = None

    def after(self, latest: list[Prices], is_feasible: bool, seed: int) -> list[Prices] | None:
        """Each participant's trial prices after a clearing. None until there is a mean."""
        if self._means is None:
            self._means = latest if is_feasible else None
            return None
        means = [x.towards(y, LATEST_SHARE) for x, y in zip(self._means, latest, strict=True)]
        self._means = means if is_feasible else None
        return _scattered(means, latest, seed) if len(means) >= MANY_PARTICIPANTS else means


def _scattered(means: list[Prices], latest: list[Prices], seed: int) -> list[Prices]:
    """Mean prices, each moved at random by about as much as the latest differ from them.

    At equal prices all participants crowd into the same slots. At these they spread out, so one
    round gives the market as much to choose from as several would.
    """
    mean = np.array([each.price for each in means])
    last = np.array([each.price for each in latest])
    spread = np.abs(last - mean).mean(axis=1, keepdims=True)
    moved = mean + spread * np.random.default_rng(seed).standard_normal(mean.shape)
    return [each.with_price(price) for price, each in zip(moved, means, strict=True)]
