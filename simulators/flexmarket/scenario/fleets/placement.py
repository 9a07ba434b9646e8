"""Spreading devices or sites over a grid's buses, like its loads."""

from __future__ import annotations

import numpy as np

from flexmarket.arrays import Ints
from flexmarket.grid.model import GridModel


def scatter(count: int, grid: GridModel, rng: np.random.Generator) -> Ints:
    """Buses for `count` devices, each drawn with a chance in proportion to the bus's load."""
    load_mw = np.maximum(grid.load_mw, 0.0)
    return rng.choice(grid.bus_numbers, count, p=load_mw / load_mw.sum())


def apportion(count: int, grid: GridModel, rng: np.random.Generator) -> Ints:
    """Buses for `count` devices, by largest remainder."""
    load_mw = np.maximum(grid.load_mw, 0.0)
    exact = count * load_mw / load_mw.sum()
    whole = np.floor(exact).astype(np.int64)
    largest_remainder_first = np.argsort(whole - exact, kind="stable")
    whole[largest_remainder_first[: count - whole.sum()]] += 1
    return rng.permutation(np.repeat(grid.bus_numbers, whole))


def name_places(buses: Ints) -> str:
    """Where they are, for `flexmarket check`."""
    numbers = np.unique(buses)
    return f"bus {', '.join(map(str, numbers))}" if len(numbers) <= 8 else f"{len(numbers)} buses"
