"""Exact nearest neighbours in few dimensions, with a k-d tree.

A query takes about log n steps, times a factor exponential in the dimension (Friedman, Bentley
and Finkel, 1977).
"""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ...utils.typing import Array, Points
from ._topk import Neighbors, closest_first

# Neighbours found in one task, whose arrays then stay in the second-level cache.
TASK_ENTRIES = 2**16


class KDTreeSearch:
    """Search in scipy's k-d tree."""

    def __init__(self, X: Points) -> None:
        self.X = np.ascontiguousarray(X.toarray() if sp.issparse(X) else X, dtype=np.float64)
        self.tree = KDTree(self.X, leafsize=16, balanced_tree=False)
        # Queries in the tree's own order find their leaves in the cache.
        self.order = self.tree.indices

    def block_size(self, k: int) -> int:
        """Return the number of queries in one task."""
        return max(1, TASK_ENTRIES // (k * max(1, self.X.shape[1] // 2)))

    def search(self, queries: Points, k: int) -> Neighbors:
        """Return the k nearest rows to each query."""
        queries = queries.toarray() if sp.issparse(queries) else queries
        indices = self.tree.query(queries, k)[1].reshape(-1, k)
        # The tree answers n where a distance overflows; the distance below is then infinite.
        np.minimum(indices, len(self.X) - 1, out=indices)
        # Squaring the tree's own distances would round exact ties apart.
        z = np.zeros(indices.shape)
        for axis in range(self.X.shape[1]):
            gaps = self.X[:, axis][indices]
            gaps -= queries[:, axis, None]
            z += np.square(gaps, out=gaps)
        return closest_first(z, indices, k)

    def search_rows(self, rows: Array, k: int) -> Neighbors:
        """Return the k nearest rows to each of the given rows, itself counted."""
        return self.search(self.X[rows], k)
