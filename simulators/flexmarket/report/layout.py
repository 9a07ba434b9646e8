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
    """Each bus's x and y, from a rough first layout that is refined as far as is quick."""
    points = _pivot_scaling(graph)
    steps = min(MOST_STEPS, MOST_PAIRS // graph.shape[0] ** 2)
    return points if steps < 5 else _stress_majorisation(graph, points, steps)


def _pivot_scaling(graph: csr_array) -> Floats:
    """Multidimensional scaling of the distances to a few buses, after Brandes and Pich."""
    pivots = np.unique(np.linspace(0, graph.shape[0] - 1, PIVOTS).astype(int))
    squares = _distances(graph, pivots).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    vectors, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    points = vectors[:, :2] * np.sqrt(sizes[:2])
    points *= np.sqrt(squares.max()) / np.ptp(points[:, 0])
    # Twin buses would otherwise lie on one another for good.
    points += np.random.default_rng(0).normal(0, 0.1, points.shape)
    return points


def _stress_majorisation(graph: csr_array, points: Floats, steps: int) -> Floats:
    """Each step moves every bus towards where its distances to all others would be right."""
    apart = _distances(graph, np.arange(graph.shape[0])).astype(np.float32)
    np.fill_diagonal(apart, np.inf)
    weights = apart**-2
    points = points.astype(np.float32)
    total = weights.sum(axis=1, keepdims=True)
    for _ in range(steps):
        x, y = points.T
        dx = x[:, None] - x
        dy = y[:, None] - y
        push = 1 / (apart * np.sqrt(dx * dx + dy * dy + 1e-9))
        away = np.c_[(push * dx).sum(axis=1), (push * dy).sum(axis=1)]
        points = 0.1 * points + 0.9 * (weights @ points + away) / total
    return points.astype(float)


def segments(values: Floats, one: Ints, other: Ints) -> Floats:
    """One coordinate of many separate lines, for a single trace."""
    return np.c_[values[one], values[other], np.full(len(one), np.nan)].ravel()


def _distances(graph: csr_array, sources: Ints) -> Floats:
    """Counted in branches. Buses that are not connected lie one beyond the farthest pair."""
    found = dijkstra(graph, directed=False, indices=sources, unweighted=True)
    return np.where(np.isfinite(found), found, found[np.isfinite(found)].max() + 1)
