"""Nearest neighbours, by whichever search is predicted to be cheapest.

``tree`` (few dimensions, about n log n) and ``products`` (n² d, in linear memory) are exact.
``cells`` (many rows in many dimensions, about n^1.5) may miss a neighbour, and checks on a sample
that it rarely does. Whatever the search, the distances returned are right to float64 rounding.
"""

import numpy as np
import scipy.sparse as sp

from ...utils.limits import announce, require_memory
from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Points
from ._brute import ProductSearch
from ._ivf import CellSearch, search_cells
from ._kdtree import TreeSearch
from ._topk import Neighbors

# Up to this many columns the tree is never worth trading for an approximate search.
TREE_DIMENSIONS = 5
# What loading the compiled loops and tuning the cell search take, in seconds.
CELL_SETUP = 0.7
# An index is built before k is known; the choice hardly depends on it.
TYPICAL_K = 10
# Every search compares each copy of a row with every other. From this many comparisons a row,
# finding the copies first is cheaper.
COPIES_WORTH_FINDING = 1000
COPY_SAMPLE = 256


def search_method(X: Points, k: int) -> str:
    """Name the search predicted to find k neighbours of every row soonest.

    The answer is "tree", "products" or "cells". The cell search hands over to the products if
    its sample shows that the data have too many intrinsic dimensions to gain from it.
    """
    seconds = _query_seconds(X.shape, k)
    if sp.issparse(X) or X.shape[1] <= TREE_DIMENSIONS:
        del seconds["cells"]
    return min(seconds, key=seconds.__getitem__)


def nearest_neighbors(
    X: Points, k: int, *, n_threads: int = 1, rng: np.random.Generator | None = None
) -> Neighbors:
    """Return squared distances and indices, each (n, k), of the other rows nearest to each row.

    X is dense (float32 or float64) or sparse. Each list is sorted by distance, then by index.
    """
    n = X.shape[0]
    _check_count(k, n - 1, n)
    X = _as_points(X)
    rng = np.random.default_rng(0) if rng is None else rng
    if k and _has_many_copies(X):
        return _search_without_copies(X, k, n_threads, rng)
    return _search_own_rows(X, k, n_threads, rng)


class NeighborIndex:
    """Exact nearest neighbours among the rows of X, dense (float32 or float64) or sparse."""

    def __init__(self, X: Points, n_threads: int = 1) -> None:
        self.n_points, self.n_threads = X.shape[0], n_threads
        self._search = _exact_search(_as_points(X), TYPICAL_K, n_threads)

    def query(self, queries: Points, k: int) -> Neighbors:
        """Return squared distances and indices of the k rows nearest to each query, sorted."""
        _check_count(k, self.n_points, queries.shape[0])
        queries = _as_points(queries)
        z, indices = np.empty((queries.shape[0], k)), np.empty((queries.shape[0], k), np.intp)

        def answer(rows: slice) -> None:
            z[rows], indices[rows] = self._search.search(queries[rows], k)

        if k:
            run_all(answer, slices(len(z), self._search.block_size(k)), self.n_threads)
        return z, indices


def _query_seconds(shape: tuple[int, ...], k: int) -> dict[str, float]:
    """Predict the time of one query on one core, from fits to searches of Gaussian points."""
    n, d = shape
    microseconds = {
        "tree": 1 + 1.1 * 2.0 ** min(d - 2, 40) * (k / 10) ** 0.7,
        "products": 4 + 0.15 * k + n * (1.2e-3 + 2e-5 * d),
        "cells": 1e6 * CELL_SETUP / n + (10 + 0.4 * k) * (1 + d / 500) * (1 + (n / 2e5) ** 0.5) / 2,
    }
    return {method: 1e-6 * value for method, value in microseconds.items()}


def _exact_search(X: Points, k: int, n_threads: int) -> TreeSearch | ProductSearch:
    seconds = _query_seconds(X.shape, k)
    if seconds["tree"] < seconds["products"]:
        return TreeSearch(X)
    return ProductSearch(X, k, n_threads)


def _own_search(
    X: Points, k: int, n_threads: int, rng: np.random.Generator
) -> TreeSearch | ProductSearch | CellSearch:
    if search_method(X, k) != "cells":
        return _exact_search(X, k, n_threads)
    seconds = _query_seconds(X.shape, k)
    products = ProductSearch(X, k, n_threads)
    cells = search_cells(products, k + 1, min(seconds["tree"], seconds["products"]), n_threads, rng)
    return cells or (TreeSearch(X) if seconds["tree"] < seconds["products"] else products)


def _search_own_rows(X: Points, k: int, n_threads: int, rng: np.random.Generator) -> Neighbors:
    n = X.shape[0]
    z, indices = np.empty((n, k)), np.empty((n, k), np.intp)
    if not k:
        return z, indices
    search = _own_search(X, k, n_threads, rng)
    if isinstance(search, ProductSearch):
        seconds = n / 2 * _query_seconds((n, search.dense.shape[1]), k)["products"]
        what = f"Finding the neighbours of {n:,} rows in {X.shape[1]:,} dimensions"
        announce(seconds, what, "Reduce X to a few dozen features first, with PCA or TruncatedSVD.")

    def answer(part: slice) -> None:
        rows = search.order[part]
        z[rows], indices[rows] = _without(rows, *search.search_rows(rows, k + 1))

    run_all(answer, slices(n, search.block_size(k + 1)), n_threads)
    return z, indices


def _has_many_copies(X: Points) -> bool:
    n = X.shape[0]
    if sp.issparse(X) or n < 4 * COPIES_WORTH_FINDING:
        return False
    counts = np.unique(_row_keys(X[:: n // COPY_SAMPLE]), return_counts=True)[1]
    return bool(n * (counts * (counts - 1)).sum() / counts.sum() ** 2 > COPIES_WORTH_FINDING)


def _search_without_copies(X: Array, k: int, n_threads: int, rng: np.random.Generator) -> Neighbors:
    """Search among the first k + 1 copies of each row; later copies take the first k."""
    keys = _row_keys(X)
    order = keys.argsort(kind="stable")
    place = np.arange(len(X))
    first_copy = np.maximum.accumulate(
        np.where(np.r_[True, keys[order[1:]] != keys[order[:-1]]], place, 0)
    )
    surplus = place - first_copy > k
    z, indices = np.zeros((len(X), k)), np.empty((len(X), k), np.intp)
    indices[order[surplus]] = order[first_copy[surplus, None] + np.arange(k)]
    kept = np.sort(order[~surplus])
    z[kept], found = _search_own_rows(X[kept], k, n_threads, rng)
    indices[kept] = kept[found]
    return z, indices


def _row_keys(X: Array) -> Array:
    return np.ascontiguousarray(X).view(f"V{X.itemsize * X.shape[1]}").ravel()


def _as_points(X: Points) -> Points:
    if X.shape[1] == 0:
        return np.zeros((X.shape[0], 1))
    if not sp.issparse(X):
        return np.ascontiguousarray(X, dtype=np.float32 if X.dtype == np.float32 else np.float64)
    points = sp.csr_array(X, dtype=np.float64)
    if not points.has_canonical_format:
        points = points.copy()
        points.sum_duplicates()
    return points


def _check_count(k: int, available: int, n_queries: int) -> None:
    if not 0 <= k <= available:
        raise ValueError(f"Cannot find k={k} neighbours among {available} rows. Ask for fewer.")
    require_memory(16 * n_queries * k, f"{k} neighbours of {n_queries} rows", "Ask for fewer.")


def _without(rows: Array, z: Array, indices: Array) -> Neighbors:
    """Drop each row from its own list, or the last entry if its copies crowded it out."""
    own = indices == rows[:, None]
    if own[:, 0].all():
        return z[:, 1:], indices[:, 1:]
    own[:, -1] |= ~own.any(axis=1)
    return z[~own].reshape(len(rows), -1), indices[~own].reshape(len(rows), -1)
