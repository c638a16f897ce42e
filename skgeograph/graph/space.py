"""The map from rows of X to the points on which a kernel is evaluated, and searches among them.

Where a metric is Euclidean after some map, such as whitening, the points are the mapped rows and
every Euclidean method serves. Under any other metric, points are only ever compared by it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ..engine.geometry.duplicates import varying_columns
from ..engine.neighbors import (
    SET_METRICS,
    Index,
    NeighborIndex,
    NeighborLists,
    PrecomputedIndex,
    SearchSettings,
    nearest_neighbors,
    on_sphere,
    precomputed_neighbors,
)
from ..utils import progress
from ..utils.columns import fold_columns, used_columns
from ..utils.limits import require_memory
from ..utils.pairwise import squared_norms, unit_rows
from ..utils.parallel import slices
from ..utils.typing import Array, Points
from ..utils.validation import compact_csr
from .metrics import Metric

# Up to this many features, cells of close points are compact and a tree finds neighbours cheaply.
# In more, centroids are much closer to each other than their rows are.
FEW_FEATURES = 8

# Metrics whose points are vectors of length one, and all whose points are Euclidean vectors.
DIRECTIONS = ("cosine", "correlation")
_EUCLIDEAN = ("euclidean", *DIRECTIONS, "haversine")
# Metrics that are defined on dense rows only.
_DENSE = ("correlation", "haversine", "nan_euclidean")
# Entries that are converted to float64 at a time.
_BLOCK_ENTRIES = 1 << 18
# A length within this many rounding errors of one is as close as scaling the row would bring it.
_UNIT_ROUNDINGS = 4
# For fewer queries than this, an exact search ends before an approximate index is built.
MIN_APPROXIMATE_QUERIES = 2000


def current_search_settings() -> dict[str, Any]:
    """The settings of this release's searches, as a model saves them."""
    return SearchSettings()._asdict()


@dataclass(frozen=True)
class Space:
    """How rows become points, and how the distance between two points is measured.

    Attributes
    ----------
    metric : str or callable
        The name of a `Metric`. Under "cosine", "correlation" and "haversine", points are vectors
        of length one. Under "precomputed", a point is a row of distances to the nodes. It is
        "affinity" under ``kernel="precomputed"``, where a row holds edge weights.
    columns : ndarray of bool or None
        The columns that are kept, or None for all. Under "affinity" and "precomputed" these are
        the training rows that are nodes, and otherwise the columns that vary.
    zero_row_axis : bool
        Under "cosine" and "correlation", whether points have a last coordinate that is 1 for a
        row without a direction. At the origin, such a row would be a near neighbour of every other.
    min_dtype : str
        Under "cosine" and "correlation", the least precision of the points.
    params : dict
        The parameters of the `Metric`.
    linear_map : ndarray or None
        The linear map of the `Metric`.
    stored_neighbors : int or None
        For a sparse matrix of distances, the number of neighbours that every node has in it.
    approximate_queries : bool
        Whether new rows may get approximate neighbours. A model saved in format 1 keeps exact ones.
    used_columns : ndarray or None
        For sparse rows that leave most columns empty, the others. Points have only those, and a
        last one for the length of whatever else a new row stores.
    search_settings : dict
        The `SearchSettings` of the release that fitted the model.
    """

    metric: str | Callable[..., float] = "euclidean"
    columns: Array | None = None
    zero_row_axis: bool = False
    min_dtype: str = "float32"
    params: dict[str, Any] = field(default_factory=dict)
    linear_map: Array | None = None
    stored_neighbors: int | None = None
    approximate_queries: bool = False
    used_columns: Array | None = None
    search_settings: dict[str, Any] = field(default_factory=current_search_settings, repr=False)

    @classmethod
    def for_rows(cls, X: Points, metric: Metric) -> Self:
        """The space of the training rows X under a metric, with the columns that are constant."""
        can_fold = metric.name in ("euclidean", "cosine") and metric.linear_map is None
        space = cls(
            metric.name,
            params=metric.params,
            linear_map=metric.linear_map,
            approximate_queries=True,
            used_columns=used_columns(X) if can_fold else None,
        )
        if metric.name not in DIRECTIONS:
            return space
        lengths = _lengths(X) if metric.name == "cosine" else _ranges(X)
        return replace(space, zero_row_axis=not lengths.all(), min_dtype=X.dtype.name)

    @property
    def is_euclidean(self) -> bool:
        """Whether points are Euclidean vectors, which may be averaged, projected and compared."""
        return self.metric in _EUCLIDEAN

    def without_constant_columns(self, points: Points) -> tuple[Self, Points]:
        """The space that drops the columns that are constant in `points`, and what is left."""
        can_drop = self.is_euclidean and self.metric != "haversine" and not sp.issparse(points)
        columns = varying_columns([points]) if can_drop else None
        return replace(self, columns=columns), _select(points, columns)

    def points(self, X: Points) -> Points:
        """The points of validated rows. They may be X itself, so never write to them."""
        X = fold_columns(X, self.used_columns)
        if sp.issparse(X) and self._needs_dense_rows(X):
            what = f"Making X dense for metric={self.metric!r}"
            require_memory(16 * X.shape[0] * X.shape[1], what, "Use 'cosine', or fewer features.")
            X = X.toarray()
        if self.linear_map is not None:
            X = _mapped(X, self.linear_map)
        if self.metric in DIRECTIONS:
            X = self._directions(X if self.metric == "cosine" else _centred_rows(X))
        elif self.metric == "haversine":
            X = on_sphere(X)
        elif isinstance(self.metric, str) and self.metric in SET_METRICS:
            X = compact_csr(X != 0) if sp.issparse(X) else (X != 0).astype(np.float32)
        return _select(X, self.columns)

    def neighbors(
        self,
        points: Points,
        k: int,
        n_threads: int,
        rng: np.random.Generator,
        rough: bool = False,
    ) -> NeighborLists:
        """The k nearest other points of each point, with their squared distances.

        With `rough`, a large search may list points that are nearly as close as the nearest. A
        sparse matrix of distances gives no more neighbours than it stores.
        """
        if self.metric == "precomputed":
            k = min(k, self.stored_neighbors or k)
            return precomputed_neighbors(points, k, n_threads, self._settings)
        return nearest_neighbors(
            points,
            k,
            metric=self._point_metric,
            params=self.params,
            n_threads=n_threads,
            rng=rng,
            progress=progress.report,
            rough=rough,
            settings=self._settings,
        )

    def index(self, points: Points, n_threads: int) -> Index:
        """An index whose ``query(queries, k)`` gives squared distances and positions."""
        if self.metric == "precomputed":
            return PrecomputedIndex(self.stored_neighbors, n_threads, self._settings)
        return NeighborIndex(
            points,
            n_threads,
            metric=self._point_metric,
            params=self.params,
            approximate=self.approximate_queries,
            settings=self._settings,
        )

    def nearest_among(self, points: Points, known: Array, n_threads: int) -> Array:
        """For each point outside the mask `known`, the position among the known of the nearest."""
        queries = points[~known]
        if self.metric == "precomputed":
            return queries[:, known].argmin(axis=1)
        space = replace(self, approximate_queries=queries.shape[0] >= MIN_APPROXIMATE_QUERIES)
        return space.index(points[known], n_threads).query(queries, 1)[1][:, 0]

    @property
    def _settings(self) -> SearchSettings:
        return SearchSettings(**self.search_settings)

    @property
    def _point_metric(self) -> str | Callable[..., float]:
        return "euclidean" if self.metric in DIRECTIONS else self.metric

    def _needs_dense_rows(self, X: Points) -> bool:
        if self.metric in ("affinity", "precomputed"):
            return False
        mixes_columns = self.linear_map is not None and self.linear_map.ndim == 2
        is_dense_only = callable(self.metric) or self.metric in _DENSE or mixes_columns
        # Narrow sparse rows are no smaller than dense ones, and slower to search.
        return is_dense_only or X.shape[1] <= FEW_FEATURES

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


def _ranges(X: Points) -> Array:
    """The difference between the largest and the smallest value of each row."""
    ranges = X.max(axis=1) - X.min(axis=1)
    return ranges.toarray() if sp.issparse(ranges) else ranges


def _centred_rows(X: Array) -> Array:
    """Each row less its own mean. A constant row becomes exactly zero."""
    centred = X - X[:, :1]
    centred -= centred.mean(axis=1, keepdims=True, dtype=np.float64)
    return centred


def _mapped(X: Points, linear_map: Array) -> Points:
    """The rows times a matrix, or with a factor on each column."""
    if linear_map.ndim == 2:
        # BLAS may round equal rows differently, and they would then not be merged.
        return np.einsum("ij,jk->ik", X, linear_map, order="C")
    return compact_csr(X @ sp.diags_array(linear_map)) if sp.issparse(X) else X * linear_map
