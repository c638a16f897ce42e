"""A few steps of k-means, for callers that want compact groups rather than a converged clustering.

scikit-learn's k-means takes no single steps, and its sums depend on the number of threads.
"""

import math

import numpy as np
import scipy.sparse as sp

from ...utils.pairwise import inner_products, squared_norms
from ...utils.parallel import ordered_map, run_all, slices
from ...utils.typing import Array, Points

# Points in one task, whose scores then stay in the cache.
_TASK_ROWS = 1024
# Groups need only be compact, so a few steps are enough, and on the upper level a sample.
_STEPS = 3
_SAMPLE_PER_GROUP = 40
# Coordinates are clipped to this, so that their squares stay finite in float32.
_FARTHEST = 1e12


def nearest_centroids(points: Points, centroids: Points, n_threads: int) -> tuple[Array, Array]:
    """For each point its nearest centroid, and ‖c‖²/2 − ⟨x, c⟩. Centre dense points first."""
    half_norms = squared_norms(centroids) / 2

    def nearest(part: slice) -> tuple[Array, Array]:
        scores = inner_products(points[part], centroids)
        np.subtract(half_norms, scores, out=scores)
        labels = scores.argmin(axis=1)
        return labels, scores[np.arange(len(labels)), labels]

    labels, scores = zip(*ordered_map(nearest, slices(points.shape[0], _TASK_ROWS), n_threads))
    return np.concatenate(labels), np.concatenate(scores)


def group_centroids(points: Points, weights: Array, labels: Array) -> tuple[Points, Array]:
    """The weighted mean and the total weight of each group that has a point, in order."""
    totals = np.bincount(labels, weights)
    fractions = (weights / totals[labels]).astype(points.dtype)
    occupied = totals > 0
    rows = (np.cumsum(occupied) - 1)[labels]
    centroids = sp.csc_array((fractions, rows, np.arange(len(labels) + 1))) @ points
    return sp.csr_array(centroids) if sp.issparse(points) else centroids, totals[occupied]


def kmeans_groups(X: Array, size: float, n_threads: int) -> Array:
    """Compact groups of about `size` points in many dimensions, by k-means within k-means.

    With m groups, each level has about √m centroids, so the time is O(n d √m).
    """
    n = len(X)
    rng = np.random.default_rng(0)
    n_regions = math.ceil(math.sqrt(n / size))
    sample = X[rng.permutation(n)[: _SAMPLE_PER_GROUP * n_regions]].astype(np.float64)
    centre = np.median(sample, axis=0)
    unit = np.median(np.abs(sample - centre).max(axis=1)) or 1.0
    heads = lloyd(float32_offsets(sample, centre, unit), n_regions, n_threads)[0]

    def region_of(rows: slice) -> Array:
        return nearest_centroids(float32_offsets(X[rows], centre, unit), heads, 1)[0]

    regions = np.concatenate(run_all(region_of, slices(n, 4 * _TASK_ROWS), n_threads))
    counts = np.bincount(regions)
    members = np.split(np.argsort(regions, kind="stable"), np.cumsum(counts[counts > 0])[:-1])

    def divide(rows: Array) -> tuple[Array, Array]:
        rows = np.random.default_rng(0).permutation(rows)
        points = float32_offsets(X[rows], X[rows[0]], unit)
        return rows, lloyd(points, math.ceil(len(rows) / size), 1)[1]

    groups = np.empty(n, np.int64)
    n_groups = 0
    for rows, labels in ordered_map(divide, members, n_threads):
        groups[rows] = n_groups + labels
        n_groups += labels.max() + 1
    return groups


def float32_offsets(X: Array, centre: Array, unit: float) -> Array:
    """float32 offsets in these units. Outliers are drawn in, so that their squares stay finite."""
    offsets = np.subtract(X, centre, dtype=np.float64)
    offsets /= unit
    return offsets.clip(-_FARTHEST, _FARTHEST, out=offsets).astype(np.float32)


def lloyd(points: Array, count: int, n_threads: int) -> tuple[Array, Array]:
    """Lloyd's steps from the first `count` points: the centroids, and each point's label."""
    centroids = points[:count]
    weights = np.ones(len(points))
    for _ in range(_STEPS):
        labels = nearest_centroids(points, centroids, n_threads)[0]
        centroids = group_centroids(points, weights, labels)[0]
    return centroids, np.unique(labels, return_inverse=True)[1]
