"""Sorting rows into classes, in time proportional to their number."""

from __future__ import annotations

import numpy as np
import pandas as pd

from flexmarket.arrays import Floats, Ints


def distinct_rows(*columns: Ints | Floats) -> tuple[Ints, Ints]:
    """Number the distinct rows. Returns each row's number, and one row of each number."""
    numbers = np.zeros(len(columns[0]), np.int64)
    count = 1
    for column in columns:
        codes, found = pd.factorize(column)
        numbers, combined = pd.factorize(numbers * len(found) + codes)
        count = len(combined)
    examples = np.empty(count, np.int64)
    examples[numbers] = np.arange(len(numbers))
    return numbers, examples


def number_corners(cell_of_row: Ints, *coordinates: Floats) -> tuple[Ints, list[Floats]]:
    """Merge the corners that cells share. Each coordinate is cells × corners.

    Returns the classes at each row's corners, and the coordinates of each class.
    """
    flat = [coordinate.ravel() for coordinate in coordinates]
    numbers, examples = distinct_rows(*flat)
    corners = numbers.reshape(coordinates[0].shape)[cell_of_row]
    return corners, [coordinate[examples] for coordinate in flat]
