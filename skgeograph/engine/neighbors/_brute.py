"""Exact nearest neighbours by blocked matrix products: n d operations a query, linear memory.

‖y‖² − 2⟨x, y⟩ in float32 gives a shortlist, which is ranked by float64 differences of the
original coordinates. Where the rounding of the products could have hidden a closer row, the
query is repeated in float64, and at last by differences alone. Of a sparse matrix only the few
well-filled columns are made dense.
"""

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Points
from ._loops import sparse_distances, subtract_sparse_products
from ._topk import TIE, Neighbors, closest_first, product_error, smallest_columns

# Entries of a temporary array that stays in the second-level cache.
CACHED_ENTRIES = 2**16
# Scores that one task holds. Fewer would make the products too thin to run at full speed.
SCORE_ENTRIES = 2**23
# Candidates beyond k. The gap that they open is what proves that none was lost to rounding.
SPARE_CANDIDATES = 3
# With fewer rows a candidate than this, float64 products cost less than ranking a shortlist.
ROWS_PER_CANDIDATE = 25
# A float64 product gives a distance to about 1e-14 unless ‖x‖² exceeds it by more than this.
HARMLESS_CANCELLATION = 16
# A sparse column fuller than this is cheaper in a dense product.
DENSE_COLUMN_SHARE = 1 / 8
# Below this many stored entries scipy's sparse routines finish before a loop has compiled.
COMPILED_ENTRIES = 300_000
# Rows from which the centre is estimated; any point amid the data serves.
CENTRE_ROWS = 17


class BruteSearch:
    """Brute-force search among the rows of X, prepared for about k neighbours a query."""

    def __init__(self, X: Points, k: int, n_threads: int) -> None:
        self.X, n = X, X.shape[0]
        self.order = np.arange(n)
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
        small = n < ROWS_PER_CANDIDATE * (k + SPARE_CANDIDATES) and X.shape[1] > 2 * k
        self.dtypes: tuple[type, ...] = (np.float64,) if small else (np.float32, np.float64)
        self.lifted: Array = np.empty((n, self.dense.shape[1] + 1), self.dtypes[0])

        def lift(part: slice) -> None:
            self.lifted[part] = self._lift(self.dense[part], self.rest_norms[part], self.dtypes[0])

        run_all(lift, self._parts(), n_threads)

    def block_size(self, k: int) -> int:
        """Return the number of queries in one task."""
        return min(256, max(8, SCORE_ENTRIES // self.X.shape[0]))

    def search(self, queries: Points, k: int) -> Neighbors:
        """Return the k nearest rows to each query."""
        if sp.issparse(self.X):
            queries = sp.csr_array(queries, dtype=np.float64)
        elif sp.issparse(queries):
            queries = queries.toarray()
        rows = np.arange(queries.shape[0])
        z, indices = np.empty((len(rows), k)), np.empty((len(rows), k), np.intp)
        for dtype in self.dtypes:
            z[rows], indices[rows], doubtful = self._shortlist(queries, k, dtype)
            if not doubtful.any():
                return z, indices
            rows, queries = rows[doubtful], queries[doubtful]
        z[rows], indices[rows] = self._compare_with_all(queries, k)
        return z, indices

    def search_rows(self, rows: Array, k: int) -> Neighbors:
        """Return the k nearest rows to each of the given rows, itself counted."""
        return self.search(self.X[rows], k)

    def _split(self, points: Points) -> tuple[Array, sp.csr_array | None]:
        if not sp.issparse(points):
            return points, None
        return points[:, self.full].toarray(), points[:, ~self.full]

    def _parts(self) -> list[slice]:
        return slices(len(self.dense), max(1, 4 * CACHED_ENTRIES // (1 + self.dense.shape[1])))

    def _lift(self, dense: Array, rest_norms: Array | float, dtype: type) -> Array:
        """Return the centred, scaled rows, with half their squared norms as a last column."""
        exact_type = np.result_type(dtype, dense, self.centre)
        lifted = np.empty((len(dense), dense.shape[1] + 1), exact_type)
        centred = np.subtract(dense, self.centre, out=lifted[:, :-1], dtype=lifted.dtype)
        centred *= self.scale
        lifted[:, -1] = (np.einsum("ij,ij->i", centred, centred) + rest_norms) / 2
        return lifted.astype(dtype, copy=False)

    def _scores(self, queries: Points, dtype: type) -> tuple[Array, Array]:
        """Return ‖y‖²/2 − ⟨x, y⟩ for all pairs, and ‖x‖², in scaled units."""
        dense, rest = self._split(queries)
        rest = None if rest is None else rest * self.scale
        left = self._lift(dense, 0.0 if rest is None else rest.power(2).sum(axis=1), dtype)
        norms = 2 * left[:, -1].astype(np.float64)
        left *= -1
        left[:, -1] = 1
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
        return scores, norms

    def _shortlist(self, queries: Points, k: int, dtype: type) -> tuple[Array, Array, Array]:
        """Return neighbours, and the queries for which rounding may have hidden a closer row."""
        count = min(self.X.shape[0], k + SPARE_CANDIDATES)
        # A query far outside the data may overflow. It then stays in doubt.
        with np.errstate(over="ignore", invalid="ignore"):
            scores, norms = self._scores(queries, dtype)
            listed = np.ascontiguousarray(smallest_columns(scores, count))
            rough = 2 * np.take_along_axis(scores, listed, axis=1) + norms[:, None]
            if dtype is np.float32:
                z = self._distances(queries, listed)
            else:
                z = rough / self.scale / self.scale
                rows, columns = np.nonzero(~(HARMLESS_CANCELLATION * rough > norms[:, None]))
                z[rows, columns] = self._distances(queries, listed[rows, columns, None], rows)[:, 0]
            z, indices = closest_first(z, listed, k)
            radius, cutoff = z[:, -1] * self.scale * self.scale, rough.max(axis=1)
            doubt = product_error(norms, radius, self.dense.shape[1], dtype)
            certain = (cutoff - doubt >= radius * (1 - TIE)) & np.isfinite(cutoff)
        return z, indices, ~(certain | (z[:, -1] == 0) | (count == self.X.shape[0]))

    def _distances(self, queries: Points, listed: Array, rows: Array | None = None) -> Array:
        """Return the squared distances from queries[rows[i]] to X[listed[i, j]]."""
        X, z, count = self.X, np.empty(listed.shape), listed.shape[1]
        rows = np.arange(len(listed)) if rows is None else np.ascontiguousarray(rows)
        if not sp.issparse(X):
            for part in slices(len(z), max(1, CACHED_ENTRIES // (X.shape[1] * count))):
                gaps = X.take(listed[part], axis=0).astype(np.float64, copy=False)
                gaps -= queries[rows[part], None]
                z[part] = np.einsum("ijk,ijk->ij", gaps, gaps)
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
        indices = np.ascontiguousarray(smallest_columns(z, k))
        return closest_first(np.take_along_axis(z, indices, axis=1), indices, k)


def _unit_scale(dense: Array, centre: Array, rest: sp.csr_array | None) -> float:
    """Return the power of two that brings every centred coordinate within 1."""
    reach = np.maximum(dense.max(axis=0) - centre, centre - dense.min(axis=0)).max(initial=0)
    if rest is not None:
        reach = max(reach, abs(rest.data).max(initial=0))
    limit = np.finfo(dense.dtype).maxexp - 2
    return float(2.0 ** np.clip(-np.frexp(reach)[1], -limit, limit))


def _arrays(matrix: sp.csr_array) -> tuple[Array, Array, Array]:
    return matrix.indptr, matrix.indices, matrix.data
