"""Sorting rows into classes, in time proportional to their number."""

from __future__ import annotations

import numpy as np
from numba import njit

from flexmarket.arrays import Floats, Ints
from flexmarket.devices.storage.model import at

WHOLE_TOLERANCE = 1e-9


@njit(cache=True, nogil=True, inline="always")
def snapped(number: float) -> float:
    """Undo a rounding error next to a whole number, where it would cost a slot or a class."""
    whole = np.rint(number)
    return whole if abs(number - whole) < WHOLE_TOLERANCE else number


@njit(cache=True, nogil=True)
def snap(numbers: Floats) -> Floats:
    """`snapped` for a whole array."""
    found = np.empty(len(numbers))
    for index, number in enumerate(numbers):
        found[index] = snapped(number)
    return found


def distinct_rows(*columns: Ints | Floats) -> tuple[Ints, Ints]:
    """Number the distinct rows. Returns each row's number, and one row of each number."""
    numbers = np.zeros(len(columns[0]), np.int64)
    examples = np.zeros(1, np.int64)
    for column in columns:
        examples = split_by(numbers, column)
    return numbers, examples


def split_by(numbers: Ints, column: Ints | Floats) -> Ints:
    """Give the distinct pairs of `numbers` and values new numbers, in place. Returns a row each."""
    # Equal numbers have equal bits, once −0 is 0.
    bits = np.add(column, 0.0, dtype=float).view(np.int64)
    return _split_by(numbers, bits.repeat(len(numbers)) if len(bits) == 1 else bits)


@njit(cache=True, nogil=True)
def _split_by(numbers: Ints, bits: Ints) -> Ints:
    pairs = np.empty((len(numbers), 3), np.int64)
    count = 0
    table = np.full(256, -1)
    for row in range(len(numbers)):
        place = _place(table, pairs, numbers[row], bits[row])
        if table[place] < 0:
            pairs[count, 0] = numbers[row]
            pairs[count, 1] = bits[row]
            table[place] = count
            count += 1
        numbers[row] = table[place]
        pairs[table[place], 2] = row
        if 4 * count > len(table):
            table = np.full(4 * len(table), -1)
            for known in range(count):
                table[_place(table, pairs, pairs[known, 0], pairs[known, 1])] = known
    return pairs[:count, 2].copy()


@njit(cache=True, nogil=True, inline="always")
def _place(table: Ints, pairs: Ints, number: int, bits: int) -> int:
    """Where a pair is in the hash table, or else the free place for it."""
    mixed = (bits ^ (bits >> 32) ^ (number << 20) ^ number) * 0x2545F4914F6CDD1D
    place = (mixed >> 32) & (len(table) - 1)
    while table[place] >= 0 and (
        pairs[table[place], 0] != number or pairs[table[place], 1] != bits
    ):
        place = (place + 1) & (len(table) - 1)
    return place


def number_corners(cell_of_row: Ints, *coordinates: Floats) -> tuple[Ints, list[Floats]]:
    """Merge the corners that cells share. Each coordinate is cells × corners.

    Returns the classes at each row's corners, and the coordinates of each class, in rising order.
    """
    flat = [coordinate.ravel() for coordinate in coordinates]
    numbers, examples = distinct_rows(*flat)
    order = np.lexsort([coordinate[examples] for coordinate in reversed(flat)])
    corners_of_cells = order.argsort()[numbers].reshape(coordinates[0].shape)
    corners = corners_of_cells.take(cell_of_row, axis=0)
    return corners, [coordinate[examples[order]] for coordinate in flat]


def simplices(coordinates: Floats, sizes: Floats) -> tuple[Ints, Floats, list[Floats]]:
    """Each row as a mix of whole-number corners, found by raising its largest fractions first.

    There are up to three `coordinates`, each with a value of 0 or more for each row. Returns the
    classes at each row's corners, their shares of its size, and the coordinates of each class.
    """
    shares, cell_of_row, third_key = _cells(coordinates, sizes)
    cells = _split_by(cell_of_row, third_key)
    own = coordinates[:, cells]
    wholes = np.floor(own)
    ranks = np.argsort(wholes - own, axis=0, kind="stable").argsort(axis=0)
    # Raising a whole number would only make a class that nothing has a share in.
    is_raised = (ranks[..., None] < np.arange(len(coordinates) + 1)) & (own > wholes)[..., None]
    at_corners = np.where(is_raised, wholes[..., None] + 1, wholes[..., None])
    corners, classes = number_corners(cell_of_row, *at_corners)
    return corners, shares, classes


@njit(cache=True, nogil=True)
def _cells(coordinates: Floats, sizes: Floats) -> tuple[Floats, Ints, Ints]:
    """Each row's shares of its corners, and two keys that are equal for rows with the same corners.

    The keys hold the coordinates' whole parts, the order of their fractions, and which fractions
    are 0. Of equal fractions, the earlier counts as the larger.
    """
    count, rows = coordinates.shape
    shares = np.empty((rows, count + 1))
    keys = np.empty((2, rows), np.int64)
    for row in range(rows):
        x = coordinates[0, row]
        y = coordinates[1, row] if count > 1 else 0.0
        z = coordinates[2, row] if count > 2 else 0.0
        a = x - np.floor(x)
        b = y - np.floor(y)
        c = z - np.floor(z)
        keys[0, row] = (int(x) << 31) + int(y)
        order = 4 * (b > a) + 2 * (c > a) + (c > b)
        keys[1, row] = 64 * int(z) + 8 * order + 4 * (a > 0) + 2 * (b > 0) + (c > 0)
        most = max(a, b, c)
        middle = max(min(a, b), min(max(a, b), c))
        least = min(a, b, c)
        size = at(sizes, row)
        shares[row, 0] = size - size * most
        shares[row, 1] = size * most - size * middle
        if count > 1:
            shares[row, 2] = size * middle - size * least
        if count > 2:
            shares[row, 3] = size * least
    return shares, keys[0], keys[1]
