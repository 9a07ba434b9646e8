"""Making long and many series fit a figure, without losing their peaks or their sum."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from flexmarket.arrays import Floats, Ints
from flexmarket.report.style import GREY, PALETTE, colour

MOST_POINTS = 1000


def extremes(*series: Floats) -> Ints:
    """Positions to draw: both ends, and where each series is highest and lowest in each stretch."""
    length = len(series[0])
    if length <= MOST_POINTS:
        return np.arange(length)
    width = -(-length // (MOST_POINTS // 2 // len(series)))
    starts = np.arange(0, length, width)
    kept = [np.array([0, length - 1])]
    for values in series:
        stretches = np.pad(np.asarray(values, float), (0, -length % width), "edge")
        stretches = stretches.reshape(-1, width)
        missing = np.isnan(stretches)
        kept.append(starts + np.where(missing, -np.inf, stretches).argmax(axis=1))
        kept.append(starts + np.where(missing, np.inf, stretches).argmin(axis=1))
    return np.unique(np.concatenate(kept))


def largest(table: pd.DataFrame, most: int = len(PALETTE) - 1) -> list[Any]:
    """The columns with the most in them, in the table's order."""
    size = np.nansum(np.abs(table.to_numpy()), axis=0)
    chosen = np.argsort(-size, kind="stable")[:most]
    return [table.columns[position] for position in sorted(chosen) if size[position] > 0]


def with_rest(
    table: pd.DataFrame, kept: list[Hashable], rest: str
) -> list[tuple[str, Floats, str]]:
    """Parts to stack: the kept columns in their colours, and the sum of all others in grey."""
    values = np.nan_to_num(table.to_numpy())
    names = list(table.columns)
    parts = [
        (str(x), values[:, names.index(x)], colour(n)) for n, x in enumerate(kept) if x in names
    ]
    others = values[:, [name not in kept for name in names]]
    return [*parts, (rest, others.sum(axis=1), GREY)] if others.any() else parts


def first_fleets(names: list[str], most: int) -> tuple[list[str], str]:
    """The fleets that a figure has room for, and what its caption has to add."""
    remark = f" These are the first {most} of {len(names):,} fleets."
    return names[:most], remark * (len(names) > most)
