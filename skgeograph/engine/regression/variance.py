"""The variance of a Gaussian process at new points, given its measurements.

The exact variance costs a solve for each point. That given only the nearest sites is never
smaller, and is close to it where near sites screen the far ones.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...kernels import Kernel
from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Points
from ..affinity.stored import symmetric_matrix
from ..neighbors import NeighborIndex
from .expansion import DENSE_POINTS, row_blocks
from .preconditioner import factorable_noise
from .vecchia import conditionals

NEAREST_SITES = 100
_QUERIES_AT_ONCE = 2**13


class Variances:
    """Variances in units of the kernel, without the noise. They are exact for few sites."""

    def __init__(self, kernel: Kernel, X: Points, noise: Array, n_threads: int) -> None:
        self._rescaled = kernel._rescaled
        self._kernel = kernel._isotropic()
        self._X = kernel._rescaled(X)
        self._noise = factorable_noise(noise, kernel.diagonal(X))
        self._n_threads = n_threads
        self._index = None
        if len(noise) > DENSE_POINTS:
            self._index = NeighborIndex(self._X, n_threads)
        else:
            matrix = symmetric_matrix(self._kernel, self._X, n_threads)
            matrix[np.diag_indices(len(noise))] += self._noise
            self._factor = scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True)

    def at(self, queries: Points) -> Array:
        """The variance at each query. Queries are dense or sparse as the sites are."""
        queries = self._rescaled(queries)
        if self._index is None:
            blocks = [queries[rows] for rows in row_blocks(queries.shape[0], len(self._noise))]
            return np.concatenate(run_all(self._exact, blocks, self._n_threads))
        parts = slices(queries.shape[0], _QUERIES_AT_ONCE)
        return np.concatenate([self._local(self._index, queries[rows]) for rows in parts])

    def _exact(self, queries: Points) -> Array:
        block = self._kernel.block(queries, self._X)
        explained = scipy.linalg.solve_triangular(self._factor, block.T, lower=True)
        return np.maximum(self._kernel.diagonal(queries) - (explained**2).sum(axis=0), 0)

    def _local(self, index: NeighborIndex, queries: Points) -> Array:
        n = queries.shape[0]
        nearest = index.query(queries, NEAREST_SITES)[1]
        used, places = np.unique(nearest, return_inverse=True)
        parts = [self._X[used], queries]
        points = sp.vstack(parts, "csr") if sp.issparse(queries) else np.vstack(parts)
        sets = np.column_stack([places.reshape(nearest.shape), len(used) + np.arange(n)])
        noise = np.append(self._noise[used], np.full(n, np.finfo(float).tiny))
        return conditionals(self._kernel, points, noise, sets, None, self._n_threads)[:, -1] ** -2
