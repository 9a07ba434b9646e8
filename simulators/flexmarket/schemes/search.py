"""Finding a price by asking: a root search whose every evaluation is a round of messages."""

from __future__ import annotations

from collections.abc import Callable
from math import exp, log
from typing import NamedTuple

from flexmarket.errors import NoSolutionError
from flexmarket.protocol.signals import Exchange

FIRST_STRIDE = 0.25
LARGEST_LOG = 300.0
# Prices this share apart both clear, if the quantities at them differ by less than that share.
FLAT_WIDTH = 1e-4
FLAT_HEIGHT = 1e-11


class NoCrossingError(NoSolutionError):
    """The root lies beyond every number that the search tries. Callers add the slot and a fix."""


class Crossing(NamedTuple):
    """Points so near each other that the mix of the answers to them is the root's."""

    points: list[float]
    weights: list[float]

    @property
    def value(self) -> float:
        return sum(x * weight for x, weight in zip(self.points, self.weights, strict=True))


class _Probe(NamedTuple):
    at: float
    excess: float


def find_crossing(
    excess: Callable[[float], Exchange[float | None]], start: float, tolerance: float
) -> Exchange[Crossing]:
    """The least x > 0 at which a rising `excess` reaches 0. It may say None for "this is it".

    Strides grow until the root is bracketed. Chandrupatla's method then interpolates where that
    is safe, and halves where not, so steps and flat stretches cannot mislead it. All on log x.
    """
    at = log(start)
    stride = FIRST_STRIDE
    last: _Probe | None = None
    # The bracket's other end, and the probe that was dropped last.
    other: _Probe | None = None
    former: _Probe | None = None
    while True:
        found = yield from excess(exp(at))
        if found is None:
            return Crossing([exp(at)], [1.0])
        new = _Probe(at, found)
        if last is not None and (new.excess < 0) != (last.excess < 0):
            former = other
            other = last
        else:
            former = last
        last = new
        if other is None:
            at = at + (stride if found < 0 else -stride)
            stride = 2 * stride
            if abs(at) > LARGEST_LOG:
                side = "high" if found < 0 else "low"
                raise NoCrossingError(
                    f"No price that was tried is {side} enough to clear the market."
                )
        elif abs(other.at - last.at) <= tolerance:
            share = last.excess / (last.excess - other.excess)
            return Crossing([exp(last.at), exp(other.at)], [1 - share, share])
        else:
            least = tolerance / abs(other.at - last.at) / 2
            share = min(max(_share(last, other, former), least), 1 - least)
            at += share * (other.at - last.at)


def is_flat_after(excess: Callable[[float], Exchange[float]], root: float) -> Exchange[bool]:
    """Whether a rising `excess`, which is 0 at `root`, is still 0 a little further on."""
    further_on = yield from excess(root * (1 + FLAT_WIDTH))
    return further_on <= FLAT_HEIGHT


def end_of_flat(
    excess: Callable[[float], Exchange[float]], root: float, tolerance: float
) -> Exchange[Crossing]:
    """The greatest x at which `excess` is still 0. As a price, it is the cost of one more MW."""

    def beyond(x: float) -> Exchange[float | None]:
        return (yield from excess(x)) - FLAT_HEIGHT

    found = yield from find_crossing(beyond, root, tolerance)
    return Crossing([min(found.points)], [1.0])


def _share(last: _Probe, other: _Probe, former: _Probe | None) -> float:
    """How far to go from the last point towards the bracket's other end."""
    if former is None:
        return 0.5
    a, fa = last
    b, fb = other
    c, fc = former
    along = (a - b) / (c - b)
    up = (fa - fb) / (fc - fb)
    if not (up**2 < along and (1 - up) ** 2 < 1 - along):
        return 0.5
    return fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)


def tolerance_for(gap: float) -> float:
    """Loads are wrong in proportion to the price's error, so it has to be far below the gap."""
    return min(max(1e-3 * gap, 1e-12), 1e-6)
