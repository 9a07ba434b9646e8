"""One row of a MATPOWER case's `gencost` or `dclinecost`: a polynomial, or points on a curve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pandapower.pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL, PW_LINEAR

from flexmarket.arrays import Floats


class Polynomial(NamedTuple):
    """The cost per hour of P MW is  constant + linear · P + quadratic · P²."""

    constant: float = 0.0
    linear: float = 0.0
    quadratic: float = 0.0


def polynomial(row: Floats) -> Polynomial:
    """The cost in a row that `is_polynomial`."""
    return Polynomial(*_coefficients(row)[:3])


def curve_points(row: Floats) -> tuple[Floats, Floats]:
    """The power in MW and the cost per hour at each point of a piecewise linear cost."""
    values = row[COST : COST + 2 * int(row[NCOST])]
    return values[::2], values[1::2]


def is_polynomial(row: Floats, most_degree: int) -> bool:
    if row[MODEL] != POLYNOMIAL or not _is_complete(row, values_per_term=1):
        return False
    return not _coefficients(row)[most_degree + 1 :].any()


def is_rising_curve(row: Floats) -> bool:
    """Whether the row has two or more points, each at a higher power than the one before."""
    if row[MODEL] != PW_LINEAR or not _is_complete(row, values_per_term=2):
        return False
    power_mw, _ = curve_points(row)
    return len(power_mw) >= 2 and bool((np.diff(power_mw) > 0).all())


def _is_complete(row: Floats, values_per_term: int) -> bool:
    """Whether the row is finite, and has all the values that it announces."""
    if not np.isfinite(row).all():
        return False
    return 0 <= int(row[NCOST]) * values_per_term <= len(row) - COST


def _coefficients(row: Floats) -> Floats:
    """From the constant upwards. MATPOWER lists the highest power first."""
    return row[COST : COST + int(row[NCOST])][::-1]
