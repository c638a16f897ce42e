"""Nearest neighbours under any metric, by the first search that serves.

``kd_tree`` is exact, for Minkowski's metrics in few dimensions. ``brute`` compares all pairs, and
serves while that is quick. ``shortlist`` ranks each row's Euclidean neighbours by the metric, and
serves if they hold the true neighbours of a sample. ``pynndescent`` serves when they do not, once
it is faster than ``brute`` in spite of its compile time.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ...utils.limits import announce
from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Points
from ._descent import descent_neighbors
from ._dispatch import NeighborIndex, check_neighbor_count, nearest_neighbors
from ._distances import (
    SET_METRICS,
    CoordinateDistances,
    Distances,
    MissingValueDistances,
    SetDistances,
)
from ._functions import FunctionDistances
from ._gower import GowerDistances
from ._recall import REQUIRED_RECALL, TUNED_RECALL, RecallSample, RowSearch, other_rows, task_rows
from ._result import NeighborLists, Progress, SearchReport
from ._topk import Neighbors, closest_first
from ._tuning import ROUGH

# An exact search of all rows that takes no longer than this, on one core, is not worth avoiding.
EXACT_SECONDS = 3.0
# The lengths of shortlist that are tried, as multiples of the number of neighbours.
_SHORTLIST_FACTORS = (1.5, 2, 3, 4, 6, 9, 14)
# In the rough mode, the recall that a shortlist would have if the Euclidean search missed nothing.
_ROUGH_TUNED_RECALL = 0.9
# A shortlist is tuned for at least this many neighbours, and holds at most this share of the rows.
_LEAST_NEIGHBORS = 10
_MAX_SHORTLIST_SHARE = 0.05
# Up to this many columns, a k-d tree is the fastest search under Minkowski's metrics.
_TREE_COLUMNS = 6
_TREE_ROW_SECONDS = 2e-5
_TREE_EXPONENTS = {"manhattan": 1.0, "chebyshev": np.inf}


def make_distances(
    X: Points, metric: str | Callable[..., float], params: dict[str, Any]
) -> Distances:
    """The distances to the rows of X under a metric's name, or under a function of two rows."""
    if callable(metric):
        return FunctionDistances(X, metric, params)
    if metric == "nan_euclidean":
        return MissingValueDistances(X)
    if metric == "gower":
        is_category = np.array([kind == "category" for kind in params["kinds"]])
        return GowerDistances(X, is_category, params["weights"])
    if metric in SET_METRICS:
        return SetDistances(X, metric)
    return CoordinateDistances(X, metric, **params)


def metric_neighbors(
    distances: Distances,
    k: int,
    *,
    n_threads: int = 1,
    rng: np.random.Generator | None = None,
    progress: Progress | None = None,
    rough: bool = False,
) -> NeighborLists:
    """Return the k other rows nearest to each row, and a report of the search that ran.

    Listed distances are always the true ones. Many copies of a row make the search slow, so
    merge them first. With `rough`, a shortlist may miss more neighbours, as in `nearest_neighbors`.
    """
    n = distances.X.shape[0]
    check_neighbor_count(k, n - 1, n)
    rng = np.random.default_rng(0) if rng is None else rng
    if not k:
        report = SearchReport("brute", None, "No neighbour is needed.")
        return NeighborLists(np.empty((n, 0)), np.empty((n, 0), np.intp), report)
    exact = _ExactSearch(distances)
    found = None
    if exact.is_slow:
        found = _approximate_neighbors(
            distances, exact.among_rows, k, rough, n_threads, rng, progress
        )
    if found is None:
        if exact.method == "brute":
            what = f"Finding the neighbours of {n:,} rows under the metric {distances.name!r}"
            faster = "Use fewer features, and a named metric or a function that numba compiles."
            announce(n * exact.row_seconds / 2, what, faster)
        z, indices = exact.among_rows.of_rows(np.arange(n), k, n_threads, progress)
        reason = f"No approximate search of {n:,} rows is both faster and accurate enough."
        found = NeighborLists(z, indices, SearchReport(exact.method, None, reason))
    _require_finite(found.squared_distances, distances)
    return found


class MetricIndex:
    """Nearest neighbours of new rows under any metric.

    With `approximate`, among many rows it ranks a shortlist, twice as long as a sample of those
    rows needs. A query's answer depends neither on the other queries nor on the number of threads.
    """

    def __init__(
        self, distances: Distances, n_threads: int = 1, *, approximate: bool = False
    ) -> None:
        self.n_points = distances.X.shape[0]
        self.n_threads = n_threads
        self._distances = distances
        self._exact = _ExactSearch(distances)
        self._factor: float | None = None
        proxy = distances.proxy(distances.X) if approximate and self._exact.is_slow else None
        if proxy is not None and self.n_points > _LEAST_NEIGHBORS:
            k, rng = _LEAST_NEIGHBORS, np.random.default_rng(0)
            sample = RecallSample(self._exact.among_rows, self.n_points, k, n_threads, rng)
            self._proxy_index = NeighborIndex(proxy, n_threads, approximate=True)
            factors = _sufficient_factors(
                distances, proxy, self._proxy_index, k, sample, TUNED_RECALL
            )
            self._factor = 2 * factors[0] if factors else None

    def query(self, queries: Points, k: int) -> Neighbors:
        """Return squared distances and indices of the k rows nearest to each query, sorted."""
        n_queries = queries.shape[0]
        check_neighbor_count(k, self.n_points, n_queries)
        z, indices = np.empty((n_queries, k)), np.empty((n_queries, k), np.intp)
        if not z.size:
            return z, indices
        shortlists = None
        seconds = self._exact.row_seconds
        if self._factor is not None:
            length = min(self.n_points, _shortlist_length(self._factor, k))
            shortlists = self._proxy_index.query(self._distances.proxy(queries), length)[1]
            seconds = length * self._distances.listed_seconds

        def answer(part: slice) -> None:
            if shortlists is None:
                z[part], indices[part] = self._exact.nearest(queries[part], k)
            else:
                found = self._distances.nearest_listed(queries[part], shortlists[part], k)
                z[part], indices[part] = found

        run_all(answer, slices(n_queries, task_rows(seconds)), self.n_threads)
        _require_finite(z, self._distances)
        return z, indices


class _ExactSearch:
    """A k-d tree where the metric and the number of columns allow one, or else all pairs."""

    def __init__(self, distances: Distances) -> None:
        self._distances = distances
        X = distances.X
        self._exponent = 0.0
        if isinstance(distances, CoordinateDistances) and not sp.issparse(X):
            named = _TREE_EXPONENTS.get(distances.name, 0.0)
            self._exponent = distances.p if distances.name == "minkowski" else named
        has_tree = self._exponent >= 1 and X.shape[1] <= _TREE_COLUMNS
        self._tree = KDTree(X, balanced_tree=False) if has_tree else None
        self.method = "kd_tree" if has_tree else "brute"
        self.row_seconds = _TREE_ROW_SECONDS if has_tree else X.shape[0] * distances.block_seconds
        self.is_slow = not has_tree and X.shape[0] * self.row_seconds > EXACT_SECONDS

    @property
    def among_rows(self) -> RowSearch:
        """The search with rows of X as its queries."""
        X = self._distances.X
        return RowSearch(lambda rows, k: self.nearest(X[rows], k), self.row_seconds)

    def nearest(self, queries: Points, k: int) -> Neighbors:
        """The k rows nearest to each query."""
        if self._tree is None:
            return self._distances.nearest(queries, k)
        lengths, indices = self._tree.query(queries, k, p=self._exponent)
        return closest_first(np.square(lengths).reshape(-1, k), indices.reshape(-1, k), k)


def _approximate_neighbors(
    distances: Distances,
    exact: RowSearch,
    k: int,
    rough: bool,
    n_threads: int,
    rng: np.random.Generator,
    progress: Progress | None,
) -> NeighborLists | None:
    """The lists of the first approximate search that serves, or None."""
    n = distances.X.shape[0]
    proxy = distances.proxy(distances.X)
    if proxy is not None:
        tuned, required = (
            (_ROUGH_TUNED_RECALL, ROUGH.recall) if rough else (TUNED_RECALL, REQUIRED_RECALL)
        )
        sample = RecallSample(exact, n, k, n_threads, rng)
        factors = _sufficient_factors(
            distances, proxy, NeighborIndex(proxy, n_threads), k, sample, tuned
        )
        # The Euclidean search may be approximate too, so a second, longer list may be needed.
        for factor in factors[:3:2]:
            length = _shortlist_length(factor, k)
            lists = nearest_neighbors(
                proxy, length, n_threads=n_threads, rng=rng, progress=progress, rough=rough
            )
            ranking = distances.ranking(np.column_stack([np.arange(n), lists.indices]))
            z, indices = ranking.of_rows(np.arange(n), k, n_threads)
            recall = sample.recall(z[sample.rows])
            if recall >= required:
                reason = (
                    f"The {length} Euclidean neighbours that the {lists.search.method!r} search "
                    f"finds for a row hold its nearest under the metric {distances.name!r}."
                )
                method = f"shortlist:{lists.search.method}"
                return NeighborLists(z, indices, SearchReport(method, recall, reason))
    return descent_neighbors(distances, exact, k, n_threads, rng)


def _shortlist_length(factor: float, k: int) -> int:
    return int(factor * max(k, _LEAST_NEIGHBORS))


def _sufficient_factors(
    distances: Distances,
    proxy: Points,
    index: NeighborIndex,
    k: int,
    sample: RecallSample,
    recall: float,
) -> list[float]:
    """The factors whose shortlists hold the sample's neighbours, the least first."""
    longest = _MAX_SHORTLIST_SHARE * proxy.shape[0]
    factors = [factor for factor in _SHORTLIST_FACTORS if _shortlist_length(factor, k) <= longest]
    if not factors:
        return []
    found = index.query(proxy[sample.rows], _shortlist_length(factors[-1], k) + 1)
    listed = other_rows(sample.rows, *found)[1]
    z = np.square(distances.to_listed(distances.X[sample.rows], listed))
    return [
        factor
        for factor in factors
        if sample.recall(np.sort(z[:, : _shortlist_length(factor, k)])[:, :k]) >= recall
    ]


def _require_finite(z: Array, distances: Distances) -> None:
    lonely = int((~np.isfinite(z[:, -1])).sum())
    if lonely:
        raise ValueError(
            f"Under the metric {distances.name!r}, {lonely:,} rows have fewer than {z.shape[1]} "
            "others at a finite distance. Drop such rows, or rescale X if the distances overflow."
        )
