"""The Cholesky factors of a bordered block-diagonal matrix, and solving with them.

| L·Lᵀ   L·Wᵀ |    L is block diagonal and lower triangular. W is the `coupling`.
| W·Lᵀ   K    |    K − W·Wᵀ = ±M·Mᵀ,  where M is the `border`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Index, Ints
from flexmarket.markets.solver.equalities import inner_kernel, kernel


class Factors(NamedTuple):
    """The unknowns are the program's rows. After them may come one for each answer."""

    order: Ints
    """The unknown at each position of the matrix."""
    sizes: Ints
    blocks: Floats
    """The square blocks of L, one after the other, each row by row."""
    coupling: Floats
    border: Floats
    sign: float


@inner_kernel
def solve_with(factors: Factors, of_rows: Floats) -> Floats:
    """All unknowns. The right-hand side is 0 for those that are not rows."""
    order, sizes, blocks, coupling, border, sign = factors
    z = np.zeros(len(order))
    inner = coupling.shape[1]
    for position in range(len(order)):
        if order[position] < len(of_rows):
            z[position] = of_rows[order[position]]
    forwards(sizes, blocks, z)
    last = z[inner:]
    for row in range(len(last)):
        rest = last[row]
        for column in range(inner):
            rest -= coupling[row, column] * z[column]
        last[row] = sign * rest
    whole = np.full(1, len(last))
    forwards(whole, border.reshape(-1), last)
    _backwards(whole, border.reshape(-1), last)
    for row in range(len(last)):
        value = last[row]
        for column in range(inner):
            z[column] -= coupling[row, column] * value
    _backwards(sizes, blocks, z)
    unknowns = np.empty(len(order))
    for position in range(len(order)):
        unknowns[order[position]] = z[position]
    return unknowns


@kernel
def factorise_blocks(sizes: Ints, blocks: Floats) -> None:
    """Turn small blocks into their factors. A pivot that rounding has eaten is held above 0."""
    at = 0
    for size in sizes:
        for row in range(size):
            own = blocks[at + row * size :]
            least = 1e-15 * own[row] + 1e-300
            for column in range(row + 1):
                other = blocks[at + column * size :]
                rest = own[column]
                for k in range(column):
                    rest -= own[k] * other[k]
                own[column] = rest / other[column] if column < row else np.sqrt(max(rest, least))
        at += size * size


@inner_kernel
def forwards(sizes: Ints, blocks: Floats, z: Floats) -> None:
    """z ← L⁻¹·z."""
    at = 0
    first = 0
    for size in sizes:
        for row in range(size):
            rest = z[first + row]
            for column in range(row):
                rest -= blocks[Index(at + column)] * z[Index(first + column)]
            z[first + row] = rest / blocks[at + row]
            at += size
        first += size


@inner_kernel
def _backwards(sizes: Ints, blocks: Floats, z: Floats) -> None:
    """z ← L⁻ᵀ·z."""
    at = 0
    first = 0
    for size in sizes:
        for row in range(size - 1, -1, -1):
            own = at + row * size
            z[first + row] = value = z[first + row] / blocks[own + row]
            for column in range(row):
                z[Index(first + column)] -= blocks[Index(own + column)] * value
        at = at + size * size
        first = first + size
