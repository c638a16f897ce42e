"""Exact nearest neighbours by blocked matrix products: n d operations a query, linear memory.

‖x‖² + ‖y‖² − 2⟨x, y⟩ in float32 gives a shortlist, which is ranked by float64 differences of the
original coordinates. Where the rounding of the products could have hidden a closer row, the
query is repeated in float64, and at last by differences alone. Of a sparse matrix only the few
well-filled columns are made dense.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Points
from ._loops import sparse_distances, subtract_sparse_products
from ._search import Search
from ._topk import (
    ROUGH_TIE,
    TIE,
    Neighbors,
    closest_first,
    product_error,
    smallest_columns,
    take_columns,
)

# Entries of a temporary array that stays in the second-level cache.
CACHED_ENTRIES = 2**16
# Queries in one task at the most.
TASK_QUERIES = 384
# Scores that one task holds. Fewer would make the products too thin to run at full speed.
SCORE_ENTRIES = 2**23
# A sparse column fuller than this is cheaper in a dense product.
DENSE_COLUMN_SHARE = 1 / 8
# Below this many stored entries scipy's sparse routines finish before a loop has compiled.
COMPILED_ENTRIES = 300_000
# Rows from which the centre is estimated; any point amid the data serves.
CENTRE_ROWS = 17


class BruteSearch(Search):
    """Compare each query with all rows, under Euclidean distances."""

    def __init__(self, X: Points, n_threads: int) -> None:
        self.X, n = X, X.shape[0]
        if sp.issparse(X):
            self.full = np.bincount(X.indices, minlength=X.shape[1]) > DENSE_COLUMN_SHARE * n
        self.dense, rest = self._split(X)
        sample = self.dense[:: max(1, n // CENTRE_ROWS)]
        # A median ignores outliers, and keeps integers and equal rows exact.
        self.centre = np.sort(sample, axis=0)[len(sample) // 2]
        self.scale = _unit_scale(self.dense, self.centre, rest)
        self.rest_norms = np.zeros(n)
        if rest is not None:
            rest = rest * self.scale
            self.rest, self.rest_norms = rest.T.tocsr(), rest.power(2).sum(axis=1)
        self.lifted = np.empty((n, self.dense.shape[1] + 2), np.float32)

        def lift(part: slice) -> None:
            self.lifted[part] = self._lift(self.dense[part], self.rest_norms[part], np.float32)

        run_all(lift, self._parts(), n_threads)

    def task_rows(self, k: int) -> int:
        # The tasks divide the rows of X about evenly.
        n = self.X.shape[0]
        n_tasks = math.ceil(n / min(TASK_QUERIES, max(8, SCORE_ENTRIES // n)))
        return max(math.ceil(n / n_tasks), min(TASK_QUERIES, SCORE_ENTRIES // n) // 2)

    def nearest(self, queries: Points, k: int, own: Array | None = None) -> Neighbors:
        """Return the k nearest rows to each query. The queries may be the rows `own` of X."""
        if sp.issparse(self.X):
            queries = sp.csr_array(queries, dtype=np.float64)
        elif sp.issparse(queries):
            queries = queries.toarray()
        rows = np.arange(queries.shape[0])
        z, indices = np.empty((len(rows), k)), np.empty((len(rows), k), np.intp)
        for dtype in (np.float32, np.float64):
            z[rows], indices[rows], doubtful = self._shortlist(queries, k, dtype, own)
            if not doubtful.any():
                return z, indices
            rows, queries, own = rows[doubtful], queries[doubtful], None
        z[rows], indices[rows] = self._compare_with_all(queries, k)
        return z, indices

    def nearest_to_rows(self, rows: Array, k: int) -> Neighbors:
        return self.nearest(self.X[rows], k, rows)

    def _split(self, points: Points) -> tuple[Array, sp.csr_array | None]:
        if not sp.issparse(points):
            return points, None
        return points[:, self.full].toarray(), points[:, ~self.full]

    def _parts(self) -> list[slice]:
        return slices(len(self.dense), max(1, 4 * CACHED_ENTRIES // (1 + self.dense.shape[1])))

    def _lift(self, dense: Array, rest_norms: Array | float, dtype: type) -> Array:
        """Return the centred, scaled rows, followed by half their squared norms and by ones."""
        centred = np.subtract(dense, self.centre, dtype=np.result_type(dtype, dense, self.centre))
        centred *= self.scale
        lifted = np.empty((len(dense), dense.shape[1] + 2), dtype)
        lifted[:, :-2] = centred
        lifted[:, -2] = (np.vecdot(centred, centred) + rest_norms) / 2
        lifted[:, -1] = 1
        return lifted

    def _scores(self, queries: Points, dtype: type, own: Array | None) -> tuple[Array, Array]:
        """Return ‖x − y‖² / 2 for all pairs, and ‖x‖², in scaled units."""
        dense, rest = self._split(queries)
        rest = None if rest is None else rest * self.scale
        if own is None:
            left = self._lift(dense, 0.0 if rest is None else rest.power(2).sum(axis=1), dtype)
        else:
            left = self.lifted.take(own, axis=0)
        half_norms = left[:, -2].astype(np.float64)
        left *= -1
        left[:, -2], left[:, -1] = 1, half_norms
        if dtype == self.lifted.dtype:
            scores = left @ self.lifted.T
        else:
            scores = np.empty((len(left), len(self.dense)))
            for part in self._parts():
                scores[:, part] = (
                    left @ self._lift(self.dense[part], self.rest_norms[part], dtype).T
                )
        if rest is not None and self.X.nnz >= COMPILED_ENTRIES:
            subtract_sparse_products(*_arrays(rest), *_arrays(self.rest), scores)
        elif rest is not None:
            scores -= (rest @ self.rest).toarray()
        return scores, 2 * half_norms

    def _shortlist(
        self, queries: Points, k: int, dtype: type, own: Array | None
    ) -> tuple[Array, Array, Array]:
        """Return neighbours, and the queries for which rounding may have hidden a closer row."""
        count = min(self.X.shape[0], _candidates(k))
        # A query far outside the data may overflow. It then stays in doubt.
        with np.errstate(over="ignore", invalid="ignore"):
            scores, norms = self._scores(queries, dtype, own)
            listed = smallest_columns(scores, count, rough=True)
            cutoff = 2 * take_columns(scores, listed).max(axis=1).astype(np.float64)
            del scores  # Its memory serves the next steps, which saves page faults.
            if dtype is np.float32:
                cutoff *= 1 - ROUGH_TIE
            z, indices = closest_first(self._distances(queries, listed), listed, k)
            radius = z[:, -1] * self.scale * self.scale
            doubt = product_error(norms, radius, self.dense.shape[1], dtype)
            certain = (cutoff - doubt >= radius * (1 - TIE)) & np.isfinite(cutoff)
        return z, indices, ~(certain | (z[:, -1] == 0) | (count == self.X.shape[0]))

    def _distances(self, queries: Points, listed: Array) -> Array:
        """Return the squared distances from queries[i] to X[listed[i, j]]."""
        X, z, count = self.X, np.empty(listed.shape), listed.shape[1]
        rows = np.arange(len(listed))
        if not sp.issparse(X):
            for part in slices(len(z), max(1, CACHED_ENTRIES // (X.shape[1] * count))):
                gaps = X.take(listed[part].T, axis=0).astype(np.float64, copy=False)
                gaps -= queries[part]
                z[part] = np.vecdot(gaps, gaps).T
        elif X.nnz >= COMPILED_ENTRIES:
            sparse_distances(*_arrays(queries), *_arrays(X), rows, np.array(listed, order="C"), z)
        else:
            for part in slices(len(z), max(1, X.shape[0] // count)):
                gaps = X[listed[part].ravel()] - queries[np.repeat(rows[part], count)]
                z[part] = gaps.power(2).sum(axis=1).reshape(-1, count)
        return z

    def _compare_with_all(self, queries: Points, k: int) -> Neighbors:
        if sp.issparse(self.X):
            z = self._distances(queries, np.tile(self.order, (queries.shape[0], 1)))
        else:
            z = np.hstack([cdist(queries, self.X[part], "sqeuclidean") for part in self._parts()])
        indices = smallest_columns(z, k)
        return closest_first(take_columns(z, indices), indices, k)


def _candidates(k: int) -> int:
    """Return the length of a shortlist. The gap beyond k proves that rounding lost no neighbour."""
    return k + 3 + k // 32


def _unit_scale(dense: Array, centre: Array, rest: sp.csr_array | None) -> float:
    """Return the power of two that brings every centred coordinate within 1."""
    reach = np.maximum(dense.max(axis=0) - centre, centre - dense.min(axis=0)).max(initial=0)
    if rest is not None:
        reach = max(reach, abs(rest.data).max(initial=0))
    limit = np.finfo(dense.dtype).maxexp - 2
    return float(2.0 ** np.clip(-np.frexp(reach)[1], -limit, limit))


def _arrays(matrix: sp.csr_array) -> tuple[Array, Array, Array]:
    return matrix.indptr, matrix.indices, matrix.data
