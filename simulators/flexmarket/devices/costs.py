"""Convex costs of one amount per device, between 0 and an upper bound."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import vectorize

from flexmarket.arrays import Floats

Function = Callable[[Floats], Floats]

BISECTIONS = 48
CURVATURE_SAMPLES = 9


@dataclass(frozen=True)
class Cost(ABC):
    """Each device's cost for an amount from 0 to its `upper`."""

    upper: Floats

    @abstractmethod
    def value(self, amount: Floats) -> Floats: ...

    @abstractmethod
    def slope(self, amount: Floats) -> Floats: ...

    @abstractmethod
    def best(self, gain: float | Floats, fall: float | Floats) -> Floats:
        """Where the slope meets a marginal gain of `gain` − `fall` × the amount."""

    @abstractmethod
    def best_in_oligopoly(self, price: float, total: float) -> Floats:
        """Where the slope, marked up by (total − amount) / (total − 2 × amount), is the price."""

    @abstractmethod
    def curvatures(self) -> tuple[Floats, Floats]:
        """The least and the greatest second derivative."""


@dataclass(frozen=True)
class QuadraticCost(Cost):
    """linear·x + quadratic·(x − centre)²."""

    linear: Floats | float
    quadratic: Floats
    centre: Floats | float = 0.0

    def value(self, amount: Floats) -> Floats:
        return self.linear * amount + self.quadratic * (amount - self.centre) ** 2

    def slope(self, amount: Floats) -> Floats:
        return self.linear + 2 * self.quadratic * (amount - self.centre)

    def best(self, gain: float | Floats, fall: float | Floats) -> Floats:
        return _best_amount(self.linear, self.quadratic, self.centre, self.upper, gain, fall)

    def best_in_oligopoly(self, price: float, total: float) -> Floats:
        surplus = np.maximum(price - self.linear, 0.0) * total
        middle = 2 * self.quadratic * total + price + surplus / total
        root = np.sqrt(np.maximum(middle**2 - 8 * self.quadratic * surplus, 0.0))
        return np.asarray(np.minimum(2 * surplus / (middle + root), self.upper))

    def curvatures(self) -> tuple[Floats, Floats]:
        return 2 * self.quadratic, 2 * self.quadratic


@vectorize(cache=True)
def _best_amount(
    linear: float, quadratic: float, centre: float, upper: float, gain: float, fall: float
) -> float:
    rise = quadratic * centre + (gain - linear) / 2
    curvature = quadratic + fall / 2
    if rise <= 0:
        return 0.0
    # A straight cost is all or nothing. Compiled code divides even then, so not by 0.
    return min(rise / max(curvature, 1e-150), upper) if curvature > 0 else upper


@dataclass(frozen=True)
class FunctionCost(Cost):
    """Any convex function. It is called only within the bounds."""

    function: Function

    def value(self, amount: Floats) -> Floats:
        return self.function(amount)

    def slope(self, amount: Floats) -> Floats:
        step = 1e-5 * amount + 1e-9 * self.upper
        below = np.maximum(amount - step, 0.0)
        above = np.minimum(amount + step, self.upper)
        return (self.function(above) - self.function(below)) / np.maximum(above - below, 1e-300)

    def best(self, gain: float | Floats, fall: float | Floats) -> Floats:
        return self._meet(lambda amount: gain - fall * amount)

    def best_in_oligopoly(self, price: float, total: float) -> Floats:
        return self._meet(
            lambda amount: price * (total - 2 * amount) / np.maximum(total - amount, total / 2)
        )

    def curvatures(self) -> tuple[Floats, Floats]:
        shares = np.linspace(0, 1, CURVATURE_SAMPLES + 2)
        values = np.array([self.function(share * self.upper) for share in shares])
        bends = np.maximum(np.diff(values, 2, axis=0), 0.0) / (shares[1] * self.upper) ** 2
        return bends.min(axis=0), bends.max(axis=0)

    def _meet(self, marginal_gain: Function) -> Floats:
        low = np.zeros_like(self.upper)
        high = self.upper
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            pays = self.slope(middle) < marginal_gain(middle)
            low = np.where(pays, middle, low)
            high = np.where(pays, high, middle)
        return np.where(high == self.upper, high, low)


class Flaw(NamedTuple):
    """What is wrong with one device's cost function."""

    device: int
    problem: str


def flaw(function: Function, low: Floats, high: Floats, rising: bool) -> Flaw | None:
    """The first device whose function is not convex, or not rising, and where it shows."""
    shares = np.unique(np.r_[np.linspace(0, 1, 129), np.geomspace(1e-4, 1, 64)].round(6))
    wide = high > low
    before = function(low)
    slope_before = np.full(len(low), -np.inf)
    noise_before = np.zeros_like(low)
    for share, width in zip(shares[1:], np.diff(shares), strict=True):
        amount = low + share * (high - low)
        value = function(amount)
        with np.errstate(invalid="ignore"):
            slope = (value - before) / width
            noise = 1e-12 * (np.abs(value) + 1e-3) / width
            least_slope = 0 if share == 1 else -noise
            flaws = {
                "is not a finite number": ~np.isfinite(slope),
                "does not rise": wide & (slope <= least_slope) & rising,
                "is not convex": slope < slope_before - noise - noise_before,
            }
        for problem, wrong in flaws.items():
            if wrong.any():
                device = int(wrong.argmax())
                return Flaw(device, f"{problem} near {amount[device]:.4g}")
        before = value
        slope_before = slope
        noise_before = noise
    return None
