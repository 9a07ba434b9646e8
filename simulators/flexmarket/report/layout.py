"""Where to draw a grid's buses: as far apart as they are in branches."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import dijkstra

from flexmarket.arrays import Floats, Ints

PIVOTS = 40
MOST_PAIRS = 25_000_000
MOST_STEPS = 300


def graph_of(buses: int, one: Ints, other: Ints) -> csr_array:
    """The adjacency matrix of buses that are joined in these pairs."""
    ends = (one.astype(np.int32), other.astype(np.int32))
    return coo_array((np.ones(len(one)), ends), shape=(buses, buses)).tocsr()


def positions(graph: csr_array) -> Floats:
    """Pivot scaling (Brandes and Pich), then as much stress majorisation as takes no time."""
    count = graph.shape[0]
    squares = _distances(graph, np.unique(np.linspace(0, count - 1, PIVOTS).astype(int))).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    vectors, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    points = vectors[:, :2] * np.sqrt(sizes[:2])
    points *= np.sqrt(squares.max()) / np.ptp(points[:, 0])
    # Twin buses would otherwise lie on one another for good.
    points += np.random.default_rng(0).normal(0, 0.1, points.shape)
    if (steps := min(MOST_STEPS, MOST_PAIRS // count**2)) < 5:
        return points
    apart = _distances(graph, np.arange(count)).astype(np.float32)
    np.fill_diagonal(apart, np.inf)
    weights = apart**-2
    points = points.astype(np.float32)
    total = weights.sum(axis=1, keepdims=True)
    for _ in range(steps):
        x, y = (axis[:, None] - axis for axis in points.T)
        push = 1 / (apart * np.sqrt(x * x + y * y + 1e-9))
        away = np.c_[(push * x).sum(axis=1), (push * y).sum(axis=1)]
        points = 0.1 * points + 0.9 * (weights @ points + away) / total
    return points.astype(float)


def segments(values: Floats, one: Ints, other: Ints) -> Floats:
    """One coordinate of many separate lines, for a single trace."""
    return np.c_[values[one], values[other], np.full(len(one), np.nan)].ravel()


def _distances(graph: csr_array, sources: Ints) -> Floats:
    found = dijkstra(graph, directed=False, indices=sources, unweighted=True)
    return np.where(np.isfinite(found), found, found[np.isfinite(found)].max() + 1)
