"""Making long and many series fit a figure, without losing their peaks or their sum."""

from __future__ import annotations

from collections.abc import Hashable
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flexmarket.arrays import Floats, Ints
from flexmarket.report.style import GREY, PALETTE, colour

MOST_POINTS = 1000


class Layer(NamedTuple):
    """One series of a stack."""

    name: str
    values: Floats
    color: str


def extremes(*series: Floats) -> Ints:
    """Positions to draw: both ends, and where each series is highest and lowest in each stretch."""
    length = len(series[0])
    if length <= MOST_POINTS:
        return np.arange(length)
    # Each series keeps two points of each stretch.
    most_stretches = MOST_POINTS // 2 // len(series)
    width = ceil(length / most_stretches)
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


def with_rest(table: pd.DataFrame, kept: list[Hashable], rest: str) -> list[Layer]:
    """The kept columns in their colours, and the sum of all others in grey."""
    values = np.nan_to_num(table.to_numpy())
    names = list(table.columns)
    layers = [
        Layer(str(name), values[:, names.index(name)], colour(position))
        for position, name in enumerate(kept)
        if name in names
    ]
    others = values[:, [name not in kept for name in names]]
    if others.any():
        layers.append(Layer(rest, others.sum(axis=1), GREY))
    return layers


def first_names(names: list[str], most: int, noun: str = "fleets") -> tuple[list[str], str]:
    """The names that a figure has room for, and what its caption has to add."""
    if len(names) <= most:
        return names, ""
    return names[:most], f" These are the first {most} of {len(names):,} {noun}."
