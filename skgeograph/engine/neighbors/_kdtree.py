"""Exact nearest neighbours in few dimensions, with a k-d tree.

A query takes about log n steps, times a factor exponential in the dimension (Friedman, Bentley
and Finkel, 1977).
"""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ...utils.typing import Array, Points
from ._search import Search
from ._topk import Neighbors, closest_first

# Neighbours found in one task, whose arrays then stay in the second-level cache.
TASK_ENTRIES = 2**16


class KDTreeSearch(Search):
    """Search in SciPy's k-d tree, under Minkowski's metric of the exponent p."""

    def __init__(self, X: Points, p: float) -> None:
        self.X = np.ascontiguousarray(X.toarray() if sp.issparse(X) else X, dtype=np.float64)
        self._p = p
        # The size of the leaves decides ties for the models that were saved without their order.
        self._tree = KDTree(self.X, leafsize=16 if p == 2 else 10, balanced_tree=False)

    @property
    def order(self) -> Array:
        # Queries in the tree's own order find their leaves in the cache.
        return self._tree.indices

    def task_rows(self, k: int) -> int:
        return max(1, TASK_ENTRIES // (k * max(1, self.X.shape[1] // 2)))

    def nearest(self, queries: Points, k: int) -> Neighbors:
        queries = queries.toarray() if sp.issparse(queries) else queries
        lengths, indices = (a.reshape(-1, k) for a in self._tree.query(queries, k, p=self._p))
        if self._p != 2:
            return closest_first(np.square(lengths), indices, k)
        # The tree answers n where a distance overflows; the distance below is then infinite.
        np.minimum(indices, len(self.X) - 1, out=indices)
        # Squaring the tree's own distances would round exact ties apart.
        z = np.zeros(indices.shape)
        for axis in range(self.X.shape[1]):
            gaps = self.X[:, axis][indices]
            gaps -= queries[:, axis, None]
            z += np.square(gaps, out=gaps)
        return closest_first(z, indices, k)
