"""A few steps of k-means, for callers that want compact cells rather than a converged clustering.

scikit-learn's k-means takes no single steps, and its sums depend on the number of threads.
"""

import math

import numpy as np
import scipy.sparse as sp

from ...utils.pairwise import inner_products, squared_norms
from ...utils.parallel import ordered_map, run_all, slices
from ...utils.typing import Array, Points

_TASK_ROWS = 1024
# Cells need only be compact: a few steps serve, and on the upper level a sample.
_STEPS, _SAMPLE_PER_GROUP = 3, 40
_FARTHEST = 1e12


def nearest_centroids(points: Points, centroids: Points, n_threads: int) -> tuple[Array, Array]:
    """For each point its nearest centroid, and ‖c‖²/2 − ⟨x, c⟩. Centre dense points first."""
    half_norms = squared_norms(centroids) / 2

    def nearest(part: slice) -> tuple[Array, Array]:
        scores = inner_products(points[part], centroids)
        np.subtract(half_norms, scores, out=scores)
        owners = scores.argmin(axis=1)
        return owners, scores[np.arange(len(owners)), owners]

    owners, scores = zip(*ordered_map(nearest, slices(points.shape[0], _TASK_ROWS), n_threads))
    return np.concatenate(owners), np.concatenate(scores)


def cell_centroids(points: Points, masses: Array, owners: Array) -> tuple[Points, Array]:
    """The centre of mass and the total mass of each cell that owns a point, in cell order."""
    totals = np.bincount(owners, masses)
    shares = (masses / totals[owners]).astype(points.dtype)
    occupied = totals > 0
    rows = (np.cumsum(occupied) - 1)[owners]
    centroids = sp.csc_array((shares, rows, np.arange(len(owners) + 1))) @ points
    return sp.csr_array(centroids) if sp.issparse(points) else centroids, totals[occupied]


def means_cells(X: Array, size: float, n_threads: int) -> Array:
    """Compact cells of about `size` points in many dimensions, by k-means within k-means.

    With m cells, each level has about √m centroids, so the time is O(n d √m).
    """
    n, rng = len(X), np.random.default_rng(0)
    n_groups = math.ceil(math.sqrt(n / size))
    sample = X[rng.permutation(n)[: _SAMPLE_PER_GROUP * n_groups]].astype(np.float64)
    centre = np.median(sample, axis=0)
    unit = np.median(np.abs(sample - centre).max(axis=1)) or 1.0
    heads = _lloyd(_rescaled(sample, centre, unit), n_groups, n_threads)[0]

    def group_of(rows: slice) -> Array:
        return nearest_centroids(_rescaled(X[rows], centre, unit), heads, 1)[0]

    groups = np.concatenate(run_all(group_of, slices(n, 4 * _TASK_ROWS), n_threads))
    counts = np.bincount(groups)
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(counts[counts > 0])[:-1])

    def divide(rows: Array) -> tuple[Array, Array]:
        rows = np.random.default_rng(0).permutation(rows)
        points = _rescaled(X[rows], X[rows[0]], unit)
        return rows, _lloyd(points, math.ceil(len(rows) / size), 1)[1]

    cells, n_cells = np.empty(n, np.int64), 0
    for rows, owners in ordered_map(divide, members, n_threads):
        cells[rows] = n_cells + owners
        n_cells += owners.max() + 1
    return cells


def _rescaled(X: Array, centre: Array, unit: float) -> Array:
    """float32 offsets in these units. Outliers are drawn in, so that their squares stay finite."""
    offsets = np.subtract(X, centre, dtype=np.float64)
    offsets /= unit
    return offsets.clip(-_FARTHEST, _FARTHEST, out=offsets).astype(np.float32)


def _lloyd(points: Array, count: int, n_threads: int) -> tuple[Array, Array]:
    """At most `count` centroids, from the first points, and the one that each point went into."""
    centroids, masses = points[:count], np.ones(len(points))
    for _ in range(_STEPS):
        owners = nearest_centroids(points, centroids, n_threads)[0]
        centroids = cell_centroids(points, masses, owners)[0]
    return centroids, np.unique(owners, return_inverse=True)[1]
