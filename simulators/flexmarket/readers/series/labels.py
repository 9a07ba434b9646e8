"""Rows under several labels, such as a meter's two rates: taking turns, or side by side."""

from __future__ import annotations

from difflib import SequenceMatcher

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flexmarket.arrays import Mask
from flexmarket.readers.cells import fits, mask
from flexmarket.readers.tables import Table

_MOST_LABELS = 12


def are_side_by_side(table: Table, label_column: str, column: str, times: list[str]) -> bool:
    """Whether two labels have a value at one time. Otherwise they take turns."""
    rows = pd.DataFrame({"time": _time_texts(table, times), "label": table.texts(label_column)})
    rows = rows[fits(table.cells(column), r"\d")].drop_duplicates()
    return not rows["time"].is_unique


def taking_turns(table: Table, label_column: str, chosen: list[str], times: list[str]) -> list[str]:
    """The `chosen` labels, and those that have rows only at times at which these have none.

    The likest name is tried first, so that "Import day" goes with "Import night".
    """
    cells = table.cells(label_column)
    labels = pc.unique(cells).to_pylist()
    if len(labels) > _MOST_LABELS:
        return chosen
    time_codes, distinct = _time_texts(table, times).factorize()

    def times_of(some: list[str]) -> Mask:
        found = np.zeros(len(distinct), dtype=bool)
        found[time_codes[mask(pc.is_in(cells, pa.array(some, pa.string())))]] = True
        return found

    found = list(chosen)
    for label in sorted(labels, key=lambda label: -SequenceMatcher(None, chosen[0], label).ratio()):
        if not (times_of([label]) & times_of(found)).any():
            found.append(label)
    return found


def _time_texts(table: Table, times: list[str]) -> pd.Series:
    joined = pc.binary_join_element_wise(*map(table.cells, times), " ")
    return pd.Series(pd.arrays.ArrowStringArray(joined))
