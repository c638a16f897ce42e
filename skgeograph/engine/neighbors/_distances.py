"""Distances under a named metric, from any queries to the rows of one matrix.

The formulas are those of `scipy.spatial.distance`, except that 0 / 0 is 0. The cost of a pair is
predicted from the shape of the matrix, never timed, so that the choice of search is repeatable.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from ...utils.columns import fold_columns, used_columns
from ...utils.pairwise import inner_products, unit_rows
from ...utils.typing import Array, Points
from . import _metric_loops as loops
from ._settings import SearchSettings
from ._topk import Neighbors, closest_first, smallest_columns

# Up to this many columns over all pairs of rows, SciPy finishes before a loop has compiled.
COMPILED_WORK = 2e9
# SciPy takes only dense rows. Sparse ones with up to this many entries are made dense for it.
_DENSE_ENTRIES = 1 << 22

# For each metric: its compiled formula, and the setting that holds its time for one column.
COORDINATE_METRICS = {
    "euclidean": (loops.SQUARES, "plain_column"),
    "manhattan": (loops.MANHATTAN, "plain_column"),
    "chebyshev": (loops.CHEBYSHEV, "plain_column"),
    "minkowski": (loops.POWERS, "minkowski_column"),
    "canberra": (loops.CANBERRA, "canberra_column"),
    "braycurtis": (loops.BRAY_CURTIS, "braycurtis_column"),
    "hamming": (loops.UNEQUAL, "plain_column"),
}
EXPONENTS = {"manhattan": 1.0, "euclidean": 2.0, "chebyshev": np.inf}
# For each metric of sets: a numerator and a denominator, from the numbers of columns that are set
# in both rows, in the first only, in the second only and in neither.
SET_METRICS: dict[str, Callable[[Array, Array, Array, Array], tuple[Array, Array]]] = {
    "jaccard": lambda both, x, y, neither: (x + y, both + x + y),
    "dice": lambda both, x, y, neither: (x + y, 2 * both + x + y),
    "sokalsneath": lambda both, x, y, neither: (2 * (x + y), both + 2 * (x + y)),
    "rogerstanimoto": lambda both, x, y, neither: (2 * (x + y), both + neither + 2 * (x + y)),
    "russellrao": lambda both, x, y, neither: (x + y + neither, both + x + y + neither),
    "yule": lambda both, x, y, neither: (2 * x * y, both * neither + x * y),
}
# A formula such as 1 - cos may fall this far below zero by rounding.
_ROUNDING = 1e-6
# Rows beyond k that a float32 comparison lists, to make up for its rounding.
_SPARE_CANDIDATES = 8


class Distances(ABC):
    """Distances from queries to the rows of X. Queries are dense or sparse as X is.

    Attributes
    ----------
    X : ndarray or csr_array of shape (n, d)
        The rows.
    name : str
        The metric, as messages name it.
    listed_seconds, block_seconds : float
        The predicted time of one pair on one core, in `to_listed` and in `to_all`.
    exponent : float
        p if the metric is Minkowski's, and otherwise 0.
    orders_ties : bool
        Whether `nearest` by itself lists the first of the rows that are tied for the last place.
    """

    X: Points
    name: str
    listed_seconds: float
    block_seconds: float
    exponent: float = 0.0
    orders_ties: bool = False

    @abstractmethod
    def to_listed(self, queries: Points, listed: Array) -> Array:
        """The distances from queries[i] to X[listed[i, j]], in float64."""

    def to_all(self, queries: Points) -> Array:
        """The (n_queries, n) block of distances, in float64."""
        return self.to_listed(queries, np.tile(np.arange(self.X.shape[0]), (queries.shape[0], 1)))

    def nearest(self, queries: Points, k: int) -> Neighbors:
        """The squared distances and the indices of the k rows nearest to each query, sorted."""
        block = self._checked(self.to_all(queries))
        indices = smallest_columns(block, k)
        return closest_first(np.square(np.take_along_axis(block, indices, axis=1)), indices, k)

    def nearest_listed(self, queries: Points, listed: Array, k: int) -> Neighbors:
        """`nearest`, among the rows listed[i] for query i."""
        z = np.square(self._checked(self.to_listed(queries, listed)))
        return closest_first(z, np.array(listed, np.intp), k)

    def _checked(self, values: Array) -> Array:
        least = values.min()
        if not least >= -_ROUNDING:
            raise ValueError(
                f"The metric {self.name!r} gave {least} for two rows, but a distance must be a "
                "number of at least zero."
            )
        return values

    def proxy(self, rows: Points) -> Points | None:
        """Points whose Euclidean neighbours are likely to include those of `rows`, or None."""
        return None

    def for_pynndescent(self) -> tuple[Any, dict[str, Any]] | None:
        """pynndescent's `metric` and `metric_kwds`, or None if it has no such metric."""
        return None


class CoordinateDistances(Distances):
    """One of `COORDINATE_METRICS`, between dense or sparse rows. `p` is Minkowski's exponent."""

    def __init__(self, X: Points, name: str, settings: SearchSettings, p: float = 1.0) -> None:
        self.X = X
        self.name = name
        self.p = p
        self.exponent = p if name == "minkowski" else EXPONENTS.get(name, 0.0)
        self._formula, setting = COORDINATE_METRICS[name]
        column_seconds = getattr(settings, setting)
        n, d = X.shape
        self._compiled = n * n * d > COMPILED_WORK or (sp.issparse(X) and n * d > _DENSE_ENTRIES)
        if sp.issparse(X) and self._compiled:
            pair_seconds = 2 * X.nnz / n * (settings.sparse_entry + column_seconds)
        else:
            pair_seconds = d * column_seconds
        self.listed_seconds = self.block_seconds = settings.loop_pair + pair_seconds

    def to_listed(self, queries: Points, listed: Array) -> Array:
        totals = _compiled_pairs(self._formula, self.p, queries, self.X, listed)
        if self.name == "euclidean":
            return np.sqrt(totals)
        if self.name == "minkowski":
            return totals ** (1 / self.p)
        return totals / self.X.shape[1] if self.name == "hamming" else totals

    def to_all(self, queries: Points) -> Array:
        if self._compiled:
            return super().to_all(queries)
        queries, X = (rows.toarray() if sp.issparse(rows) else rows for rows in (queries, self.X))
        if self.name == "minkowski":
            return cdist(queries, X, "minkowski", p=self.p)
        block = cdist(queries, X, "cityblock" if self.name == "manhattan" else self.name)
        if self.name == "braycurtis":
            block[np.ix_(~queries.any(axis=1), ~X.any(axis=1))] = 0
        return block

    def nearest(self, queries: Points, k: int) -> Neighbors:
        n = self.X.shape[0]
        is_single = self.X.dtype == queries.dtype == np.float32
        if self._compiled and is_single and self.name == "manhattan":
            everything = np.tile(np.arange(n), (queries.shape[0], 1))
            block = _compiled_pairs(loops.SINGLE_MANHATTAN, 1.0, queries, self.X, everything)
            if np.isfinite(block).all():
                listed = smallest_columns(block, min(n, k + _SPARE_CANDIDATES))
                return self.nearest_listed(queries, listed, k)
        return super().nearest(queries, k)

    def proxy(self, rows: Points) -> Points:
        if self.name == "braycurtis":
            # It divides by the rows' totals, as the distance between their directions does.
            return _directions(rows)
        if self.name == "canberra" or (self.name == "manhattan" and sp.issparse(rows)):
            # Where one row is zero, the squared gap between the roots is the gap between the rows.
            return _signed_roots(rows)
        return rows

    def for_pynndescent(self) -> tuple[Any, dict[str, Any]]:
        return self.name, {"p": self.p} if self.name == "minkowski" else {}


class SetDistances(Distances):
    """One of `SET_METRICS`, between dense or sparse rows of zeros and ones."""

    def __init__(self, X: Points, name: str, settings: SearchSettings) -> None:
        self.X = X
        self.name = name
        self._sizes = X.sum(axis=1, dtype=np.float64)
        n, d = X.shape
        if sp.issparse(X):
            self._used = used_columns(X)
            self._transposed = fold_columns(X, self._used).T.tocsr()
            shared = np.square(np.diff(self._transposed.indptr) / n).sum()
            self.block_seconds = settings.scipy_pair + shared * settings.sparse_entry
            self.listed_seconds = settings.scipy_pair + 2 * X.nnz / n * settings.sparse_entry
        else:
            self.block_seconds = settings.numpy_pair + d * settings.product_column
            self.listed_seconds = settings.numpy_pair + d * settings.plain_column

    def to_listed(self, queries: Points, listed: Array) -> Array:
        both = _compiled_pairs(loops.PRODUCT, 1.0, queries, self.X, listed)
        return self._from_counts(both, queries, self._sizes[listed])

    def to_all(self, queries: Points) -> Array:
        if sp.issparse(self.X):
            both = inner_products(fold_columns(queries, self._used), self._transposed.T)
        else:
            both = inner_products(queries, self.X)
        return self._from_counts(both.astype(np.float64, copy=False), queries, self._sizes)

    def _from_counts(self, both: Array, queries: Points, sizes: Array) -> Array:
        x_only = queries.sum(axis=1, dtype=np.float64)[:, None] - both
        neither = self.X.shape[1] - sizes - x_only
        numerator, denominator = SET_METRICS[self.name](both, x_only, sizes - both, neither)
        return numerator / np.maximum(denominator, 1)

    def proxy(self, rows: Points) -> Points:
        # Rogers-Tanimoto grows with the number of columns that differ, and with nothing else.
        return rows if self.name == "rogerstanimoto" else _directions(rows)

    def for_pynndescent(self) -> tuple[Any, dict[str, Any]] | None:
        return None if self.name == "yule" and sp.issparse(self.X) else (self.name, {})


class MissingValueDistances(Distances):
    """Euclidean distances over the columns that neither row lacks, scaled up to all columns.

    A missing value is NaN. Two rows without a common column are infinitely far apart.
    """

    name = "nan_euclidean"

    def __init__(self, X: Array, settings: SearchSettings) -> None:
        self.X = X
        counts = (~np.isnan(X)).sum(axis=0)
        self._means = np.nansum(X, axis=0, dtype=np.float64) / np.maximum(counts, 1)
        self._present, self._centred = self._split(X)
        self._squares = np.square(self._centred)
        self.block_seconds = settings.numpy_pair + X.shape[1] * settings.plain_column
        self.listed_seconds = settings.numpy_pair + X.shape[1] * settings.loop_pair

    def to_listed(self, queries: Array, listed: Array) -> Array:
        totals, counts = np.empty(listed.shape), np.empty(listed.shape)
        for j, rows in enumerate(listed.T):
            squares = np.square(np.subtract(queries, self.X[rows], dtype=np.float64))
            totals[:, j] = np.nansum(squares, axis=1)
            counts[:, j] = (~np.isnan(squares)).sum(axis=1)
        return self._scaled(totals, counts)

    def to_all(self, queries: Array) -> Array:
        present, centred = self._split(queries)
        norms = np.square(centred) @ self._present.T + present @ self._squares.T
        totals = norms - 2 * centred @ self._centred.T
        block = self._scaled(np.maximum(totals, 0), present @ self._present.T)
        # Where the products cancel, the differences decide.
        i, j = np.nonzero(totals < 1e-4 * norms)
        block[i, j] = self.to_listed(queries[i], j[:, None])[:, 0]
        return block

    def _split(self, rows: Array) -> tuple[Array, Array]:
        """Ones where a value is present, and the centred rows with zeros where none is."""
        present = ~np.isnan(rows)
        return 1.0 * present, np.where(present, rows - self._means, 0)

    def _scaled(self, totals: Array, counts: Array) -> Array:
        scaled = np.sqrt(totals * self.X.shape[1] / np.maximum(counts, 1))
        return np.where(counts > 0, scaled, np.inf)

    def proxy(self, rows: Array) -> Array:
        return self._split(rows)[1]


def euclidean_points(X: Points) -> Points:
    """X as the Euclidean searches take it: contiguous floats, or a canonical CSR array."""
    if X.shape[1] == 0:
        return np.zeros((X.shape[0], 1))
    if not sp.issparse(X):
        return np.ascontiguousarray(X, dtype=np.float32 if X.dtype == np.float32 else np.float64)
    points = sp.csr_array(X, dtype=np.float64)
    if not points.has_canonical_format:
        points = points.copy()
        points.sum_duplicates()
    return points


def _compiled_pairs(formula: int, p: float, queries: Points, X: Points, listed: Array) -> Array:
    listed = np.ascontiguousarray(listed, dtype=np.intp)
    out = np.empty(listed.shape)
    if sp.issparse(X):
        loops.sparse_pairs(formula, p, _csr_arrays(queries), _csr_arrays(X), listed, out)
    else:
        loops.dense_pairs(formula, p, np.ascontiguousarray(queries), X, listed, out)
    return out


def _csr_arrays(matrix: Points) -> tuple[Array, Array, Array]:
    """The arrays of a CSR matrix, as compiled loops take them."""
    return matrix.indptr, matrix.indices, matrix.data


def _directions(rows: Points) -> Points:
    """Rows of length one. A row of zeros gets an axis of its own, or it would be near to all."""
    units, lengths = unit_rows(rows)
    marks = (lengths == 0)[:, None].astype(units.dtype)
    return (
        sp.hstack([units, marks], format="csr") if sp.issparse(rows) else np.hstack([units, marks])
    )


def _signed_roots(rows: Points) -> Points:
    if sp.issparse(rows):
        return sp.csr_array((_signed_roots(rows.data), rows.indices, rows.indptr), rows.shape)
    return np.copysign(np.sqrt(np.abs(rows)), rows)
