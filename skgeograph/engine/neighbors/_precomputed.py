"""Nearest neighbours read from given distances, a dense matrix or a sparse one.

In a sparse matrix an entry that is not stored is an unknown distance, and a stored zero is a zero.
"""

import numpy as np
import scipy.sparse as sp

from ...utils.typing import Array, Points
from ._search import NeighborLists, Search, SearchReport
from ._settings import SearchSettings
from ._topk import Neighbors, closest_first, smallest_columns

# Distances that one task reads.
_TASK_ENTRIES = 1 << 20


def stored_neighbors(D: Points) -> int:
    """The least number of other rows to which a row of the square matrix D gives a distance."""
    if not sp.issparse(D):
        return D.shape[0] - 1
    rows = np.repeat(np.arange(D.shape[0]), np.diff(D.indptr))
    return int(np.bincount(rows[rows != D.indices], minlength=D.shape[0]).min())


def precomputed_neighbors(
    D: Points, k: int, n_threads: int, settings: SearchSettings
) -> NeighborLists:
    """The k nearest other rows of each row, from the square matrix of their distances.

    In a sparse matrix, the copies of a row count as being as far from it as the nearest other row.
    """
    require_stored(stored_neighbors(D), k)
    search = _GivenDistances(D, D, settings)
    z, indices = search.of_rows(None, k, n_threads)
    if sp.issparse(D) and not z.all():
        z = _without_zeros(z)
    return NeighborLists(z, indices, search.report)


class PrecomputedIndex:
    """The index whose queries are rows of distances to its points.

    A query lists no more than `stored` points. Further places repeat its nearest, infinitely far.
    """

    def __init__(self, stored: int | None, n_threads: int, settings: SearchSettings) -> None:
        self.stored = stored
        self.n_threads = n_threads
        self.settings = settings

    def query(self, queries: Points, k: int) -> Neighbors:
        """Return the squares and the columns of the k least distances of each query, sorted."""
        count = min(k, self.stored or k)
        if sp.issparse(queries):
            require_stored(int(np.diff(queries.indptr).min(initial=count)), count)
        search = _GivenDistances(queries.T, queries, self.settings)
        z, indices = search.query(queries, count, self.n_threads)
        z = np.pad(z, ((0, 0), (0, k - count)), constant_values=np.inf)
        return z, np.hstack([indices, np.repeat(indices[:, :1], k - count, axis=1)])


def require_stored(stored: int, k: int) -> None:
    """Refuse a sparse matrix with a row that stores fewer than k neighbours."""
    if stored < k:
        raise ValueError(
            f"With metric='precomputed', the kernel needs {k} neighbours of every row, but a row "
            f"of X stores too few: {stored}, not counting itself and rows without weight. Give the "
            f"neighbours transformer n_neighbors={k + 1} or more, and mode='distance'."
        )


def _without_zeros(z: Array) -> Array:
    """Raise zeros to the row's least positive entry, or else to that of a typical row.

    Copies cannot be merged here, and a bandwidth of zero would cut them off from all other rows.
    """
    least = np.where(z > 0, z, np.inf).min(axis=1)
    known = np.isfinite(least)
    least[~known] = np.median(least[known]) if known.any() else 0
    return np.maximum(z, least[:, None])


class _GivenDistances(Search):
    """The least entries of rows of D. X has a row for each column of D."""

    report = SearchReport("precomputed", None, "The distances are given.")

    def __init__(self, X: Points, D: Points, settings: SearchSettings) -> None:
        self.X = X
        self.ordered_ties = settings.ordered_ties
        self._width = int(np.diff(D.indptr).max(initial=0)) if sp.issparse(D) else D.shape[1]

    def task_rows(self, k: int) -> int:
        return max(1, _TASK_ENTRIES // max(k, self._width))

    def nearest(self, queries: Points, k: int) -> Neighbors:
        """A row that stores fewer than k distances ends in infinity."""
        block, columns = queries, None
        if sp.issparse(queries):
            block, columns = _padded(queries, max(k, self._width))
        places = smallest_columns(block, k)
        squares = np.square(np.take_along_axis(block, places, axis=1), dtype=np.float64)
        found = places if columns is None else np.take_along_axis(columns, places, axis=1)
        return closest_first(squares, found, k)


def _padded(D: Points, width: int) -> tuple[Array, Array]:
    """The stored values and their columns, in rows of one width, padded with infinity and -1."""
    stored = np.arange(width) < np.diff(D.indptr)[:, None]
    values, columns = np.full(stored.shape, np.inf), np.full(stored.shape, -1)
    values[stored] = D.data
    columns[stored] = D.indices
    return values, columns
