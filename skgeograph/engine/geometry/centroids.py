"""One step of k-means, for callers that want compact cells rather than a converged clustering.

scikit-learn's k-means takes no single steps, and its sums depend on the number of threads.
"""

import numpy as np
import scipy.sparse as sp

from ..._threads import ordered_map, slices
from ..._typing import Array, Points
from ...kernels._arguments import inner_products, squared_norms

_TASK_ROWS = 1024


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
