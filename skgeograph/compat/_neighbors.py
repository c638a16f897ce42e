"""The neighbours that scikit-learn would find, ties included, and its graphs of them."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.neighbors import NearestNeighbors

from ..engine.neighbors import NeighborIndex, SearchSettings
from ..utils.limits import require_memory
from ..utils.parallel import safe_openmp
from ..utils.typing import Array, Points, Sparse

# With fewer pairs of a query and a row, scikit-learn's search ends before ours has loaded.
_LEAST_PAIRS = 5000**2
# In more features scikit-learn searches by matrix products, about as fast as ours.
_MOST_FEATURES = 15
# Squared distances within this many roundings of each other count as tied.
_TIE_ROUNDINGS = 100
# Bytes for each neighbour of each row: the search's lists, the graph and its transpose.
_BYTES_PER_EDGE = 64


def fitted_search(X: Points, k: int, n_jobs: int | None) -> NearestNeighbors:
    """scikit-learn's search among the rows of X."""
    return NearestNeighbors(n_neighbors=k, n_jobs=n_jobs).fit(X)


def neighbor_lists(X: Points, queries: Points, k: int, n_threads: int) -> Array:
    """The indices, (n_queries, k), of the k rows of X nearest to each query.

    Where the k-th and the next row are equally far, scikit-learn's search decides.
    """
    n, n_features = X.shape
    require_memory(
        _BYTES_PER_EDGE * queries.shape[0] * k,
        f"n_neighbors={k} on {queries.shape[0]:,} rows",
        "Lower n_neighbors.",
    )

    def by_sklearn(points: Points) -> Array:
        with safe_openmp():
            return fitted_search(X, k, n_threads).kneighbors(points, return_distance=False)

    small = n * queries.shape[0] < _LEAST_PAIRS
    if small or k >= n or n_features > _MOST_FEATURES or sp.issparse(X) or sp.issparse(queries):
        return by_sklearn(queries)
    any_ties = SearchSettings(ordered_ties=False)
    index = NeighborIndex(X.astype(np.float64, copy=False), n_threads, settings=any_ties)
    z, neighbors = index.query(queries.astype(np.float64, copy=False), k + 1)
    tied = z[:, k] - z[:, k - 1] <= _TIE_ROUNDINGS * np.finfo(float).eps * z[:, k]
    neighbors = neighbors[:, :k]
    if tied.any():
        neighbors[tied] = by_sklearn(queries[tied])
    return neighbors


def connectivity(neighbors: Array, n_columns: int) -> Sparse:
    """The directed graph with an edge of weight one from each row to each of its neighbours."""
    n, k = neighbors.shape
    index_type = np.int32 if max(2 * n * k, n_columns) < 2**31 else np.int64
    starts = np.arange(0, n * k + 1, k, dtype=index_type)
    columns = neighbors.astype(index_type).ravel()
    return sp.csr_array((np.ones(n * k), columns, starts), shape=(n, n_columns))


def neighbor_affinity(X: Points, k: int, n_threads: int) -> Any:
    """Weight 1 between mutual neighbours and 1/2 between others. A row is its own neighbour."""
    return _symmetrised(connectivity(neighbor_lists(X, X, k, n_threads), X.shape[0]))


def precomputed_neighbor_affinity(distances: Points, k: int | None, n_jobs: int | None) -> Any:
    """The same, from a dense matrix of distances or a sparse graph of them."""
    search = NearestNeighbors(n_neighbors=k, metric="precomputed", n_jobs=n_jobs)
    return _symmetrised(search.fit(distances).kneighbors_graph(distances))


def _symmetrised(graph: Any) -> Any:
    # The sparse class that scikit-learn returns depends on its version and configuration.
    kind = type(fitted_search(np.zeros((1, 1)), 1, None).kneighbors_graph([[0.0]]))
    total = kind(graph + graph.T)
    total.data /= 2
    return total
