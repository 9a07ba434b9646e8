"""Sorting rows into classes, in time proportional to their number."""

from __future__ import annotations

import numpy as np
from numba import njit

from flexmarket.arrays import Column, Floats, Ints

WHOLE_TOLERANCE = 1e-9


@njit(cache=True, nogil=True)
def snap(numbers: Floats) -> Floats:
    """Undo rounding errors next to whole numbers, where they would cost a slot or a class."""
    snapped = np.rint(numbers)
    for index, number in enumerate(numbers):
        if not abs(number - snapped[index]) < WHOLE_TOLERANCE:
            snapped[index] = number
    return snapped


def distinct_rows(*columns: Ints | Floats) -> tuple[Ints, Ints]:
    """Number the distinct rows. Returns each row's number, and one row of each number."""
    numbers, examples = np.zeros(len(columns[0]), np.int64), np.zeros(1, np.int64)
    for column in columns:
        # Equal numbers have equal bits, once −0 is 0.
        bits = np.add(column, 0.0, dtype=float).view(np.int64)
        examples = _split_by(numbers, bits.repeat(len(numbers)) if len(bits) == 1 else bits)
    return numbers, examples


@njit(cache=True, nogil=True)
def _split_by(numbers: Ints, bits: Ints) -> Ints:
    """Number the distinct pairs in place, as they first appear. Returns a row of each number."""
    pairs, count = np.empty((len(numbers), 3), np.int64), 0
    table = np.full(256, -1)
    for row in range(len(numbers)):
        place = _place(table, pairs, numbers[row], bits[row])
        if table[place] < 0:
            pairs[count, 0], pairs[count, 1], table[place] = numbers[row], bits[row], count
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
    corners = order.argsort()[numbers].reshape(coordinates[0].shape).take(cell_of_row, axis=0)
    return corners, [coordinate[examples[order]] for coordinate in flat]


def simplices(coordinates: Floats, sizes: Floats) -> tuple[Ints, Floats, list[Floats]]:
    """Each row as a mix of whole-number corners, found by raising its largest fractions first.

    There are up to three `coordinates`, each with a value of 0 or more for each row. Returns the
    classes at each row's corners, their shares of its size, and the coordinates of each class.
    """
    ranks, shares, *keys = _cells(coordinates, sizes)
    cell_of_row = np.zeros(len(shares), np.int64)
    for key in keys:
        cells = _split_by(cell_of_row, key)
    is_raised = ranks[:, cells, None] < np.arange(len(coordinates) + 1)
    corners, classes = number_corners(
        cell_of_row, *np.floor(coordinates[:, cells, None]) + is_raised
    )
    return corners, shares, classes


@njit(cache=True, nogil=True)
def _cells(coordinates: Floats, sizes: Floats) -> tuple[Column, Floats, Ints, Ints]:
    """Each coordinate's rank, where ties go to the earlier; the shares; and two keys of a cell."""
    count, rows = coordinates.shape
    ranks, shares = np.empty((count, rows), np.int8), np.empty((rows, count + 1))
    keys, parts = np.zeros((2, rows), np.int64), np.empty(count)
    for row in range(rows):
        size = shares[row, 0] = sizes[min(row, len(sizes) - 1)]
        for one in range(count):
            parts[one] = coordinates[one, row] - np.floor(coordinates[one, row])
        for one in range(count):
            rank = 0
            for other in range(count):
                rank += (parts[other] > parts[one]) | ((parts[other] == parts[one]) & (other < one))
            ranks[one, row], shares[row, rank + 1] = rank, size * parts[one]
            keys[one // 2, row] = (
                (keys[one // 2, row] << 31) + 4 * int(coordinates[one, row]) + rank
            )
        for corner in range(count):
            shares[row, corner] -= shares[row, corner + 1]
    return ranks, shares, keys[0], keys[1]
