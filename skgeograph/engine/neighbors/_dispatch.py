"""The choice of search, by predicted cost, and the loop that runs it over all rows."""

import numpy as np
import scipy.sparse as sp

from ...utils.limits import announce, require_memory
from ...utils.parallel import ordered_map, run_all, slices
from ...utils.typing import Array, Points, Sparse
from ..geometry.duplicates import equal_rows
from ._brute import BruteSearch
from ._descent import descent_neighbors
from ._distances import CoordinateDistances
from ._inverted import EXACT_SECONDS, InvertedSearch, exact_row_seconds, tune_inverted
from ._ivf_loops import FARTHEST
from ._kdtree import KDTreeSearch
from ._recall import REQUIRED_RECALL, RowSearch, other_rows
from ._result import NeighborLists, Progress, SearchReport
from ._topk import Neighbors
from ._tuning import CHECKED, ROUGH, Accuracy, IVFSearch, tune_ivf

# Up to this many columns the tree is never worth trading for an approximate search.
TREE_DIMENSIONS = 5
# The seconds that an exact search must take before the inverted file is worth its set-up, with a
# share of the compiling that its first use in a new environment needs.
IVF_SETUP = 1.3
# float32 holds the squared distances of rows whose coordinates are of a size between these.
FLOAT32_SIZES = (1e-9, 1e15)
# An index is built before k is known; the choice hardly depends on it.
TYPICAL_K = 15
# Every search compares each copy of a row with every other. From this many comparisons a row,
# finding the copies first is cheaper.
COPIES_WORTH_FINDING = 1000
COPY_SAMPLE = 256


def search_method(X: Points, k: int) -> str:
    """Name the search predicted to find k neighbours of every row soonest.

    The answer is "kd_tree", "brute", "ivf" or "inverted_index". The last two hand over to an exact
    search if their sample shows that the data have too many intrinsic dimensions to gain from them.
    """
    seconds = _query_seconds(X.shape, k)
    if sp.issparse(X) or X.shape[1] <= TREE_DIMENSIONS:
        del seconds["ivf"]
    method = min(seconds, key=seconds.__getitem__)
    if sp.issparse(X) and method == "brute" and X.shape[0] * exact_row_seconds(X) > EXACT_SECONDS:
        return "inverted_index"
    return method


def nearest_neighbors(
    X: Points,
    k: int,
    *,
    n_threads: int = 1,
    rng: np.random.Generator | None = None,
    progress: Progress | None = None,
    rough: bool = False,
) -> NeighborLists:
    """Return the k other rows nearest to each row, and a report of the search that ran.

    X is dense (float32 or float64) or sparse. `progress` is called in the caller's thread with
    the fraction of the work that is done. With `rough`, an approximate search may list rows that
    are nearly as close as the true neighbours, and float32 rows may get float32 distances.
    """
    n = X.shape[0]
    check_neighbor_count(k, n - 1, n)
    X = _as_points(X)
    rng = np.random.default_rng(0) if rng is None else rng
    groups = equal_rows(X) if k and _has_many_copies(X) else None
    if groups is not None:
        return _search_without_copies(X, groups[1], k, rough, n_threads, rng, progress)
    return _search_own_rows(X, k, rough, n_threads, rng, progress)


class NeighborIndex:
    """Nearest neighbours among the rows of X, dense (float32 or float64) or sparse.

    With `approximate`, a large X may get an approximate search, as `report` then says. A query's
    answer depends neither on the other queries nor on the number of threads.
    """

    def __init__(self, X: Points, n_threads: int = 1, *, approximate: bool = False) -> None:
        self.n_points, self.n_threads = X.shape[0], n_threads
        X, rng = _as_points(X), np.random.default_rng(0)
        accuracy = CHECKED if approximate else None
        self._search, self.report = _choose_search(X, TYPICAL_K, accuracy, n_threads, rng)

    def query(self, queries: Points, k: int) -> Neighbors:
        """Return squared distances and indices of the k rows nearest to each query, sorted."""
        check_neighbor_count(k, self.n_points, queries.shape[0])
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
        "kd_tree": 1 + 1.1 * 2.0 ** min(d - 2, 40) * (k / 10) ** 0.7,
        "brute": 4 + 0.15 * k + n * (1.2e-3 + 2e-5 * d),
        "ivf": 1e6 * IVF_SETUP / n + (2 + 0.2 * k) * (1 + d / 200) * (1 + (n / 2e5) ** 0.5) / 2,
    }
    return {method: 1e-6 * value for method, value in microseconds.items()}


def _exact_search(X: Points, k: int, n_threads: int) -> KDTreeSearch | BruteSearch:
    seconds = _query_seconds(X.shape, k)
    if seconds["kd_tree"] < seconds["brute"]:
        return KDTreeSearch(X)
    return BruteSearch(X, k, n_threads)


def _choose_search(
    X: Points, k: int, accuracy: Accuracy | None, n_threads: int, rng: np.random.Generator
) -> tuple[KDTreeSearch | BruteSearch | IVFSearch | InvertedSearch, SearchReport]:
    shape = f"{X.shape[0]:,} rows of {X.shape[1]:,} features"
    reason = f"It is predicted to be the fastest search of {shape}, and it is exact."
    if accuracy is None:
        reason = "An exact search was asked for."
    elif search_method(X, k) == "inverted_index":
        return _large_sparse_search(X, k, min(accuracy.recall, REQUIRED_RECALL), n_threads, rng)
    elif search_method(X, k) == "ivf":
        seconds = _query_seconds(X.shape, k)
        exact_seconds = min(seconds["kd_tree"], seconds["brute"])
        ivf = tune_ivf(X, k + 1, accuracy, exact_seconds, n_threads, rng)
        if ivf is not None:
            reason = f"An inverted file is predicted to be faster than an exact search of {shape}."
            if accuracy is ROUGH:
                reason += (
                    " It ran in its rough mode: on a sample, the listed neighbours were "
                    f"{100 * max(0, ivf.distance_ratio - 1):.2f} % farther than the true ones."
                )
            return ivf, SearchReport("ivf", ivf.recall, reason, ivf.distance_ratio)
        reason = "On a sample, an inverted file was too slow at the recall that is required."
    search = _exact_search(X, k, n_threads)
    method = "kd_tree" if isinstance(search, KDTreeSearch) else "brute"
    return search, SearchReport(method, None, reason)


def _large_sparse_search(
    X: Sparse, k: int, recall: float, n_threads: int, rng: np.random.Generator
) -> tuple[BruteSearch | InvertedSearch, SearchReport]:
    brute = BruteSearch(X, k, n_threads)
    exact = RowSearch(brute.search_rows, exact_row_seconds(X))
    search = tune_inverted(X, k, recall, exact, n_threads, rng)
    if search is None:
        reason = "On a sample, an inverted index was too slow at the recall that is required."
        return brute, SearchReport("brute", None, reason)
    reason = f"A row finds its neighbours by reading {search.budget:,} entries of its columns."
    return search, SearchReport("inverted_index", search.recall, reason)


def _search_own_rows(
    X: Points,
    k: int,
    rough: bool,
    n_threads: int,
    rng: np.random.Generator,
    progress: Progress | None,
) -> NeighborLists:
    n = X.shape[0]
    if not k:
        report = SearchReport("brute", None, "No neighbour is needed.")
        return NeighborLists(np.empty((n, 0)), np.empty((n, 0), np.intp), report)
    search, report = _choose_search(X, k, ROUGH if rough else CHECKED, n_threads, rng)
    if sp.issparse(X) and isinstance(search, BruteSearch):
        exact = RowSearch(search.search_rows, exact_row_seconds(X))
        found = descent_neighbors(CoordinateDistances(X, "euclidean"), exact, k, n_threads, rng)
        if found is not None:
            return found
    dtypes: tuple[type, type] = np.float64, np.intp
    if rough and isinstance(search, IVFSearch):
        dtypes = np.float32 if _fits_float32(search) else np.float64, np.int32
        search = search._replace(precision=dtypes[0])
    z, indices = np.empty((n, k), dtypes[0]), np.empty((n, k), dtypes[1])
    if isinstance(search, BruteSearch):
        seconds = n / 2 * _query_seconds((n, search.dense.shape[1]), k)["brute"]
        what = f"Finding the neighbours of {n:,} rows in {X.shape[1]:,} dimensions"
        announce(seconds, what, "Reduce X to a few dozen features first, with PCA or TruncatedSVD.")

    def answer(part: slice) -> int:
        rows = search.order[part]
        z[rows], indices[rows] = other_rows(rows, *search.search_rows(rows, k + 1))
        return part.stop

    for done in ordered_map(answer, slices(n, search.block_size(k + 1)), n_threads):
        if progress is not None:
            progress(done / n)
    return NeighborLists(z, indices, report)


def _fits_float32(search: IVFSearch) -> bool:
    lists = search.lists
    unit = 1 / lists.coordinates.scale
    smallest, largest = FLOAT32_SIZES
    in_range = smallest < unit and unit * lists.farthest < largest and lists.farthest < FARTHEST
    return bool(lists.X.dtype == np.float32 and in_range)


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
    X: Array,
    groups: Array,
    k: int,
    rough: bool,
    n_threads: int,
    rng: np.random.Generator,
    progress: Progress | None,
) -> NeighborLists:
    """Search among the first k + 1 copies of each row; later copies take the first k."""
    order = groups.argsort(kind="stable")
    first_copy = np.searchsorted(groups[order], groups[order])
    surplus = np.arange(len(X)) - first_copy > k
    kept = np.sort(order[~surplus])
    found = _search_own_rows(X[kept], k, rough, n_threads, rng, progress)
    z = np.zeros((len(X), k), found.squared_distances.dtype)
    indices = np.empty((len(X), k), found.indices.dtype)
    indices[order[surplus]] = order[first_copy[surplus, None] + np.arange(k)]
    z[kept] = found.squared_distances
    indices[kept] = kept[found.indices]
    return NeighborLists(z, indices, found.search)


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


def check_neighbor_count(k: int, available: int, n_queries: int) -> None:
    """Refuse more neighbours than there are rows, or than fit in memory."""
    if not 0 <= k <= available:
        raise ValueError(f"Cannot find k={k} neighbours among {available} rows. Ask for fewer.")
    require_memory(16 * n_queries * k, f"{k} neighbours of {n_queries} rows", "Ask for fewer.")
