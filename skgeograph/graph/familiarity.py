"""How much a row is like a labelled class: its neighbours' support, less its distance to a label.

Rows of a class without labels are torn between the labelled classes, and so are their neighbours.
A row that is far from all training rows may have sure neighbours, and only its distance shows it.
"""

from collections.abc import Callable

import numpy as np

from ..engine.propagation.known import even_sample, neighbor_means
from ..utils.typing import Array, Points
from .weighted import WeightedGraph

# The support is averaged over walks of this many steps.
_STEPS = 3
# The weight of the distance beside the support, when both have a standard deviation of one.
_DISTANCE_WEIGHT = 0.4
# The nodes whose distances to a label set the usual one.
_SAMPLE = 1000
# An infinite distance counts as this many standard deviations.
_FARTHEST = 1e12


def smoothed_support(graph: WeightedGraph, support: Array) -> Array:
    """The nodes' support in standard deviations, averaged over their surroundings."""
    values = (support - support.mean())[:, None] / max(support.std(), 1e-6)
    for _ in range(_STEPS):
        values = neighbor_means(graph.weights, values)
    return values[:, 0]


def remoteness(graph: WeightedGraph, labelled: Array, n_threads: int) -> Callable[[Points], Array]:
    """The function that gives what rows lose by their distance to the `labelled` nodes."""
    if graph.points is None:
        return lambda X: np.zeros(X.shape[0])
    sample = graph.points[even_sample(np.zeros(len(graph.masses), np.intp), _SAMPLE)]
    precomputed = graph.space.metric == "precomputed"
    index = None if precomputed else graph.space.index(graph.points[labelled], n_threads)

    def distances(points: Points, k: int) -> Array:
        if index is None:
            return np.sort(points[:, labelled], axis=1)[:, :k]
        return np.sqrt(index.query(points, min(k, len(labelled)))[0], dtype=np.float64)

    # A labelled node is its own nearest.
    nearest = distances(sample, 2)
    usual = np.where(nearest[:, 0] > 0, nearest[:, 0], nearest[:, -1])
    usual = np.append(usual[np.isfinite(usual)], [0.0] * int(np.isinf(usual).all()))
    low, middle, high = np.quantile(usual, [0.16, 0.5, 0.84])
    deviation = max((high - low) / 2, middle / 100) or 1.0

    def of_rows(X: Points) -> Array:
        excess = (distances(graph.space.points(X), 1)[:, 0] - middle) / deviation
        return _DISTANCE_WEIGHT * np.minimum(excess, _FARTHEST)

    return of_rows
