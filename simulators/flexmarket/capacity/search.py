"""Finding the largest value that is hosted, with few trials."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

SIGNIFICANT_DIGITS = 3
FIRST_STRIDE = 0.125
# A real value below this share of the first guess counts as none.
NEGLIGIBLE_SHARE = 1e-4


@dataclass(frozen=True)
class Scale:
    """The values that are tried."""

    lowest: float
    highest: float
    steps: int
    """Values are multiples of 1 / `steps`. With 0, they have three significant digits."""

    @property
    def step(self) -> float:
        return 1 / self.steps if self.steps else 0.0

    def nearest(self, value: float) -> float:
        if self.steps:
            rounded = round(value * self.steps) / self.steps
        else:
            rounded = float(f"{value:.{SIGNIFICANT_DIGITS}g}")
        return min(max(rounded, self.lowest), self.highest)


def search(
    is_hosted: Callable[[float], bool], scale: Scale, guess: float
) -> tuple[float | None, float | None]:
    """A value that is hosted, and the next one, which is not. Both were really tried.

    The first is None if even the lowest value is not hosted. The second is None if the highest is.
    Growing strides from `guess` enclose the answer, and bisection then finds it. So no trial lies
    far above the answer, where the market and the power flow are slow to give up.
    """
    if not is_hosted(scale.lowest):
        return None, scale.lowest
    low = scale.lowest
    high = None
    value = scale.nearest(guess)
    stride = FIRST_STRIDE
    while True:
        if value == low or is_hosted(value):
            low = value
        else:
            high = value
        if low == scale.highest:
            return low, None
        if high is None:
            value = scale.nearest(max(low * (1 + stride), low + scale.step))
        else:
            value = scale.nearest(max(high / (1 + stride), (low + high) / 2))
            if value == high:
                value = scale.nearest((low + high) / 2)
            is_negligible = not scale.steps and high < NEGLIGIBLE_SHARE * guess
            if value in (low, high) or is_negligible:
                return low, high
        stride = min(2 * stride, 1.0)
