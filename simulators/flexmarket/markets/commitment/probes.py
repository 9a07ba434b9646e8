"""Very high prices, whose answers show the limits of a fleet's devices."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from itertools import islice, product

import numpy as np

from flexmarket.markets.commitment.fleets import Cut
from flexmarket.markets.market import Inquiry
from flexmarket.protocol.quantities import Prices, Totals

# Of all fleets together. Longer spans of slots are left out to keep to this.
MOST_ANSWERS = 10_000


def probe(
    cuts: Sequence[list[Cut]], slots: int, price: float
) -> Generator[Inquiry, Sequence[Totals], None]:
    """Add to each fleet's `cuts` its limits on reserve, and on the energy in spans of slots."""
    none, single = np.zeros(slots), price * np.eye(slots)
    # Reserve is bounded by itself, by the power drawn, or by the energy stored so far.
    for slot in range(slots):
        for energy_price in (none, single[slot], single[: slot + 1].sum(axis=0)):
            prices = Prices(energy_price, single[slot])
            for own, answer in zip(cuts, (yield Inquiry([prices] * len(cuts), True)), strict=True):
                own.append(Cut(prices, answer, is_limit=True))
    least_mw: dict[tuple[int, int, int], list[float]] = {}
    for (first, end), sign in product(_spans(slots, MOST_ANSWERS // (2 * len(cuts))), (1, -1)):
        inside = np.isin(np.arange(slots), range(first, end))
        prices = Prices(np.where(inside, sign * price, 0.0), none)
        answers = yield Inquiry([prices] * len(cuts), True)
        own_mw = [sign * float(each.power_mw[inside].sum()) for each in answers]
        # A limit that follows from those on two shorter spans adds nothing.
        least_mw[sign, first, end], implied_mw = own_mw, np.full(len(cuts), -np.inf)
        for middle in range(first + 1, end):
            if (sign, first, middle) in least_mw and (sign, middle, end) in least_mw:
                both_mw = np.add(least_mw[sign, first, middle], least_mw[sign, middle, end])
                implied_mw = np.maximum(implied_mw, both_mw)
        for index in np.flatnonzero(own_mw > implied_mw + 1e-9).tolist():
            cuts[index].append(Cut(prices, answers[index], is_limit=True))


def _spans(slots: int, most: int) -> Iterator[tuple[int, int]]:
    """Single slots and spans from the start, and then as many others as fit, shortest first."""
    yield from ((slot, slot + 1) for slot in range(slots))
    yield from ((0, end) for end in range(2, slots + 1))
    lengths = range(2, slots)
    others = ((first, first + n) for n in lengths for first in range(1, slots - n + 1))
    yield from islice(others, max(most - 2 * slots, 0))
