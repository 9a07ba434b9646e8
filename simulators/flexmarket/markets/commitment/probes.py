"""Very high prices, whose answers show the limits of a fleet's devices."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from itertools import islice, product

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.markets.commitment.fleets import Cut
from flexmarket.markets.market import Inquiry
from flexmarket.protocol.quantities import Prices, Totals

# Of all fleets together. Longer spans of slots are left out to keep to this.
MOST_ANSWERS = 10_000


Probing = Generator[Inquiry, Sequence[Totals], None]


def probe(cuts: Sequence[list[Cut]], slots: int, price: float) -> Probing:
    """Add to each fleet's `cuts` its limits on reserve, and on the energy in spans of slots."""
    yield from _probe_reserve(cuts, slots, price)
    yield from _probe_energy(cuts, slots, price)


def _probe_reserve(cuts: Sequence[list[Cut]], slots: int, price: float) -> Probing:
    """Reserve is bounded by itself, by the power drawn, or by the energy stored so far."""
    for slot in range(slots):
        in_slot = _price_in(slice(slot, slot + 1), slots, price)
        so_far = _price_in(slice(0, slot + 1), slots, price)
        for energy_price in (np.zeros(slots), in_slot, so_far):
            prices = Prices(energy_price, reserve_price=in_slot)
            answers = yield Inquiry([prices] * len(cuts), is_exact=True)
            for own, answer in zip(cuts, answers, strict=True):
                own.append(Cut(prices, answer, is_limit=True))


def _probe_energy(cuts: Sequence[list[Cut]], slots: int, price: float) -> Probing:
    """A high price shows the least that a fleet draws in a span, and a low one the most."""
    least_mw: dict[tuple[int, int, int], list[float]] = {}
    spans = _spans(slots, MOST_ANSWERS // (2 * len(cuts)))
    for (first, end), sign in product(spans, (1, -1)):
        prices = Prices.for_energy(_price_in(slice(first, end), slots, sign * price))
        answers = yield Inquiry([prices] * len(cuts), is_exact=True)
        own_mw = [sign * float(each.power_mw[first:end].sum()) for each in answers]
        least_mw[sign, first, end] = own_mw
        # A limit that follows from those on two shorter spans adds nothing.
        implied_mw = np.full(len(cuts), -np.inf)
        for middle in range(first + 1, end):
            if (sign, first, middle) in least_mw and (sign, middle, end) in least_mw:
                both_mw = np.add(least_mw[sign, first, middle], least_mw[sign, middle, end])
                implied_mw = np.maximum(implied_mw, both_mw)
        for index in np.flatnonzero(own_mw > implied_mw + 1e-9).tolist():
            cuts[index].append(Cut(prices, answers[index], is_limit=True))


def _price_in(span: slice, slots: int, price: float) -> Floats:
    by_slot = np.zeros(slots)
    by_slot[span] = price
    return by_slot


def _spans(slots: int, most: int) -> Iterator[tuple[int, int]]:
    """Single slots and spans from the start, and then as many others as fit, shortest first."""
    yield from ((slot, slot + 1) for slot in range(slots))
    yield from ((0, end) for end in range(2, slots + 1))
    lengths = range(2, slots)
    others = ((first, first + n) for n in lengths for first in range(1, slots - n + 1))
    yield from islice(others, max(most - 2 * slots, 0))
