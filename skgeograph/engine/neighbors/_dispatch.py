"""The two ways in, for the rows themselves and for new rows, and the choice of their search."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...utils.limits import announce, require_memory
from ...utils.typing import Array, Points
from ..geometry.duplicates import equal_rows
from ._descent import descent_search
from ._distances import (
    SET_METRICS,
    CoordinateDistances,
    Distances,
    MissingValueDistances,
    SetDistances,
    euclidean_points,
)
from ._functions import FunctionDistances
from ._gower import GowerDistances
from ._inverted import inverted_search
from ._ivf_search import ivf_search
from ._request import Request
from ._search import NeighborLists, Progress, Search, SearchReport
from ._settings import SearchSettings
from ._shortlist import shortlist_search
from ._sphere import squared_arcs
from ._topk import Neighbors

# An index is built before k is known; the choice hardly depends on it.
TYPICAL_K = 15
# Every search compares each copy of a row with every other. From this many comparisons a row,
# finding the copies first is cheaper.
COPIES_WORTH_FINDING = 1000
COPY_SAMPLE = 256


def nearest_neighbors(
    X: Points,
    k: int,
    *,
    metric: str | Callable[..., float] = "euclidean",
    params: dict[str, Any] | None = None,
    n_threads: int = 1,
    rng: np.random.Generator | None = None,
    progress: Progress | None = None,
    rough: bool = False,
    settings: SearchSettings | None = None,
) -> NeighborLists:
    """Return the k other rows nearest to each row, and a report of the search that ran.

    X is dense (float32 or float64) or sparse; under "haversine" it holds unit vectors. `progress`
    is called in the caller's thread with the fraction of the work that is done. With `rough`, an
    approximate search may list rows that are nearly as close as the true neighbours, and float32
    rows may get float32 distances.
    """
    n, settings = X.shape[0], settings or SearchSettings()
    _check_neighbor_count(k, n - 1, n)
    if not k:
        report = SearchReport("brute", None, "No neighbour is needed.")
        return NeighborLists(np.empty((n, 0)), np.empty((n, 0), np.intp), report)
    distances = make_distances(X, metric, params or {}, settings)
    request = Request(distances, k, settings, n_threads, rng or np.random.default_rng(0), rough)
    groups = equal_rows(request.X) if request.is_euclidean and _has_many_copies(request.X) else None
    if groups is None:
        z, indices, report = _search_all_rows(request, progress)
    else:
        z, indices, report = _search_without_copies(request, groups[1], progress)
    return NeighborLists(_finished(z, request, metric), indices, report)


class NeighborIndex:
    """Nearest neighbours of new rows among those of X, which is as in `nearest_neighbors`.

    With `approximate`, a large X may get an approximate search, as `report` then says. A query's
    answer depends neither on the other queries nor on the number of threads.
    """

    def __init__(
        self,
        X: Points,
        n_threads: int = 1,
        *,
        metric: str | Callable[..., float] = "euclidean",
        params: dict[str, Any] | None = None,
        approximate: bool = False,
        settings: SearchSettings | None = None,
    ) -> None:
        settings = settings or SearchSettings()
        distances = make_distances(X, metric, params or {}, settings)
        rng = np.random.default_rng(0)
        self._request = Request(distances, TYPICAL_K, settings, n_threads, rng, for_new_rows=True)
        self._metric = metric
        self._search = choose_search(self._request) if approximate else self._request.exact
        self.report = self._search.report

    def query(self, queries: Points, k: int) -> Neighbors:
        """Return squared distances and indices of the k rows nearest to each query, sorted."""
        request = self._request
        _check_neighbor_count(k, request.X.shape[0], queries.shape[0])
        queries = euclidean_points(queries) if request.is_euclidean else queries
        z, indices = self._search.query(queries, k, request.n_threads)
        return _finished(z, request, self._metric), indices


def choose_search(request: Request) -> Search:
    """The first approximate search that is both accurate and fast, or else the exact one."""
    return (
        ivf_search(request)
        or inverted_search(request)
        or shortlist_search(request, choose_search)
        or descent_search(request)
        or request.exact
    )


def make_distances(
    X: Points, metric: str | Callable[..., float], params: dict[str, Any], settings: SearchSettings
) -> Distances:
    """The distances to the rows of X under a metric's name, or under a function of two rows."""
    if callable(metric):
        return FunctionDistances(X, metric, params)
    if metric in ("euclidean", "haversine"):
        return CoordinateDistances(euclidean_points(X), "euclidean", settings)
    if metric == "nan_euclidean":
        return MissingValueDistances(X, settings)
    if metric == "gower":
        is_category = np.array([kind == "category" for kind in params["kinds"]])
        return GowerDistances(X, is_category, params["weights"], settings)
    if metric in SET_METRICS:
        return SetDistances(X, metric, settings)
    return CoordinateDistances(X, metric, settings, **params)


def _search_all_rows(request: Request, progress: Progress | None) -> NeighborLists:
    search, (n, d) = choose_search(request), request.X.shape
    if search.report.method == "brute":
        what = f"Finding the neighbours of {n:,} rows in {d:,} dimensions"
        faster = "Reduce X to a few dozen features first, with PCA or TruncatedSVD."
        if not request.is_euclidean:
            what += f" under the metric {request.distances.name!r}"
            faster = "Use fewer features, and a named metric or a function that numba compiles."
        announce(n * request.exact_seconds / 2, what, faster)
    z, indices = search.of_rows(None, request.k, request.n_threads, progress)
    return NeighborLists(z, indices, search.report)


def _finished(z: Array, request: Request, metric: str | Callable[..., float]) -> Array:
    """The squared distances that a search found, as the metric has them."""
    lonely = 0 if request.is_euclidean else int((~np.isfinite(z[:, -1:])).sum())
    if lonely:
        raise ValueError(
            f"Under the metric {request.distances.name!r}, {lonely:,} rows have fewer than "
            f"{z.shape[1]} others at a finite distance. Drop such rows, or rescale X if the "
            "distances overflow."
        )
    return squared_arcs(z) if metric == "haversine" else z


def _has_many_copies(X: Points) -> bool:
    n = X.shape[0]
    if sp.issparse(X) or n < 4 * COPIES_WORTH_FINDING:
        return False
    groups = equal_rows(X[:: n // COPY_SAMPLE])
    if groups is None:
        return False
    counts = np.bincount(groups[1])
    return bool(n * (counts * (counts - 1)).sum() / counts.sum() ** 2 > COPIES_WORTH_FINDING)


def _search_without_copies(
    request: Request, groups: Array, progress: Progress | None
) -> NeighborLists:
    """Search among the first k + 1 copies of each row; later copies take the first k."""
    X, k = request.X, request.k
    order = groups.argsort(kind="stable")
    first_copy = np.searchsorted(groups[order], groups[order])
    surplus = np.arange(len(X)) - first_copy > k
    kept = np.sort(order[~surplus])
    distances = make_distances(X[kept], "euclidean", {}, request.settings)
    found = _search_all_rows(replace(request, distances=distances), progress)
    z = np.zeros((len(X), k), found.squared_distances.dtype)
    indices = np.empty((len(X), k), found.indices.dtype)
    indices[order[surplus]] = order[first_copy[surplus, None] + np.arange(k)]
    z[kept] = found.squared_distances
    indices[kept] = kept[found.indices]
    return NeighborLists(z, indices, found.search)


def _check_neighbor_count(k: int, available: int, n_queries: int) -> None:
    """Refuse more neighbours than there are rows, or than fit in memory."""
    if not 0 <= k <= available:
        raise ValueError(f"Cannot find k={k} neighbours among {available} rows. Ask for fewer.")
    require_memory(16 * n_queries * k, f"{k} neighbours of {n_queries} rows", "Ask for fewer.")
