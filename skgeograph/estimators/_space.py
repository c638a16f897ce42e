"""The map from rows of X to the points on which a kernel is evaluated, and searches among them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from ..engine.geometry.duplicates import varying_columns
from ..engine.neighbors import NeighborIndex, NeighborLists, nearest_neighbors
from ..utils.pairwise import squared_norms, unit_rows
from ..utils.parallel import slices
from ..utils.typing import Array, Points
from ..utils.validation import compact_csr
from ._base import Run

METRICS = ("euclidean", "cosine")

# Sparse rows with at most this many columns are no smaller than dense ones, and slower to search.
_MAX_DENSIFIED_COLUMNS = 8
# Entries that are converted to float64 at a time.
_BLOCK_ENTRIES = 1 << 18
# A length within this many rounding errors of one is as close as scaling the row would bring it.
_UNIT_ROUNDINGS = 4


@dataclass(frozen=True)
class Space:
    """How rows become points, and how the distance between two points is measured.

    Attributes
    ----------
    metric : str
        One of `METRICS`. Under "cosine", points are rows of length one, at Euclidean distances.
        It is "affinity" under ``kernel="precomputed"``, where a row holds edge weights.
    columns : ndarray of bool or None
        The columns that are kept, or None for all. Under "affinity" these are the training rows
        that have a weight, and otherwise the columns that vary.
    zero_row_axis : bool
        Under "cosine", whether points have a last coordinate that is 1 for a row of zeros. At the
        origin, such a row would be a near neighbour of every other.
    min_dtype : str
        Under "cosine", the least precision of the points.
    """

    metric: str = "euclidean"
    columns: Array | None = None
    zero_row_axis: bool = False
    min_dtype: str = "float32"

    @classmethod
    def for_rows(cls, X: Points, metric: str) -> Self:
        """The space of the training rows X under a metric, with all of its columns."""
        if metric != "cosine":
            return cls(metric)
        return cls(metric, zero_row_axis=not _lengths(X).all(), min_dtype=X.dtype.name)

    @property
    def is_euclidean(self) -> bool:
        """Whether points are Euclidean vectors, which may be averaged, projected and compared."""
        return self.metric in METRICS

    def without_constant_columns(self, points: Points) -> tuple[Self, Points]:
        """The space that drops the columns that are constant in `points`, and what is left."""
        columns = None if sp.issparse(points) else varying_columns([points])
        return replace(self, columns=columns), _select(points, columns)

    def points(self, X: Points) -> Points:
        """The points of validated rows. They may be X itself, so never write to them."""
        if self.metric != "affinity" and sp.issparse(X) and X.shape[1] <= _MAX_DENSIFIED_COLUMNS:
            X = X.toarray()
        if self.metric == "cosine":
            X = self._directions(X)
        return _select(X, self.columns)

    def neighbors(self, points: Points, k: int, run: Run, *, rough: bool = False) -> NeighborLists:
        """The k nearest other points of each point, with their squared distances.

        With `rough`, a large search may list points that are nearly as close as the nearest.
        """
        return nearest_neighbors(points, k, n_threads=run.n_threads, rng=run.rng, rough=rough)

    def index(self, points: Points, n_threads: int) -> NeighborIndex:
        """An index whose ``query(queries, k)`` gives squared distances and positions."""
        return NeighborIndex(points, n_threads)

    def _directions(self, X: Points) -> Points:
        """The rows scaled to length one. Dense rows that have that length are not copied."""
        if sp.issparse(X):
            points, lengths = unit_rows(X)
            if self.zero_row_axis:
                return compact_csr(sp.hstack([points, 1.0 * (lengths == 0)[:, None]]))
            return compact_csr(points)
        lengths, dtype = _lengths(X), np.result_type(X.dtype, self.min_dtype)
        lengths[np.abs(lengths - 1) <= _UNIT_ROUNDINGS * np.finfo(dtype).eps] = 1
        if not self.zero_row_axis and (lengths == 1).all():
            return X
        n_rows, n_columns = X.shape
        points = np.empty((n_rows, n_columns + self.zero_row_axis), dtype)
        factors = 1 / np.where(lengths > 0, lengths, 1)
        for rows in _row_blocks(X):
            points[rows, :n_columns] = X[rows] * factors[rows, None]
        if self.zero_row_axis:
            points[:, -1] = lengths == 0
        return points


def _select(X: Points, columns: Array | None) -> Points:
    if columns is None:
        return X
    return X[:, columns] if sp.issparse(X) else X.compress(columns, axis=1)


def _row_blocks(X: Array) -> list[slice]:
    return slices(len(X), max(1, _BLOCK_ENTRIES // X.shape[1]))


def _lengths(X: Points) -> Array:
    """The Euclidean length of each row, in float64."""
    if sp.issparse(X):
        return np.sqrt(squared_norms(X))
    blocks = (X[rows].astype(np.float64, copy=False) for rows in _row_blocks(X))
    return np.sqrt(np.concatenate([squared_norms(block) for block in blocks]))
