"""Approximate Euclidean neighbours of many sparse rows, by a pruned inverted index.

Each column has a list of the rows that use it, by the size of their values. A query reads a fixed
number of entries from the lists of its own columns, the largest first and most where its own
values are large. The partial inner products give a shortlist, which exact distances rank. The
number of entries is the least that finds the true neighbours of a sample. In text, rare words
decide who is near and have short lists, so the time is about linear in the number of rows.

References
----------
Anh and Moffat, "Pruned query evaluation using pre-computed impacts" (2006).
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ...utils.pairwise import CANCELLATION, paired, squared_norms
from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Points, Sparse
from ._inverted_loops import listed_products, shortlist
from ._recall import TUNING_SHARE, RecallSample, first_accurate, required_recall
from ._request import Request
from ._search import Search, SearchReport
from ._settings import SearchSettings
from ._topk import Neighbors, closest_first, smallest_columns

# The entries that a query reads at first, and the factor by which they grow.
_FIRST_BUDGET = 1000
_GROWTH = 1.3
# The shortlist gains a row for so many entries read.
_ENTRIES_PER_CANDIDATE = 250
# Lists shorter than this are nearly always read whole, and need no order.
_SORTED_LENGTH = 16
# A query's scaled values are clipped to this, so that sums of products stay finite in float32.
_LARGEST_VALUE = 1e12
# An approximate answer must be this much cheaper than the exact one.
_LEAST_GAIN = 1.3


class InvertedIndex:
    """The lists of a canonical CSR matrix's columns. Each sign has a list of its own."""

    def __init__(self, X: Sparse, n_threads: int) -> None:
        self.X = X
        # In this unit, float32 holds the values, whatever the units of X.
        self._unit = np.abs(X.data).max(initial=0) or 1.0
        self._norms = squared_norms(X)
        self._half_norms = (self._norms / self._unit / self._unit / 2).astype(np.float32)
        self._shortest = np.argsort(self._half_norms, kind="stable")
        values = self._scaled(X)
        list_ids = 2 * X.indices.astype(np.int64) + (values < 0)
        shape = X.shape[0], 2 * X.shape[1]
        lists = sp.csr_array((np.abs(values), list_ids, X.indptr), shape).tocsc()
        self._starts = lists.indptr.astype(np.int64)
        # An entry has its value's bits above its row, so entries sort as integers.
        self._entries = lists.data.view(np.uint32).astype(np.uint64) << np.uint64(32)
        self._entries |= lists.indices.astype(np.uint64)
        long_lists = np.flatnonzero(np.diff(self._starts) > _SORTED_LENGTH)

        def sort(part: slice) -> None:
            for list_id in long_lists[part].tolist():
                self._entries[self._starts[list_id] : self._starts[list_id + 1]].sort()

        run_all(sort, slices(len(long_lists), 1024), n_threads)

    def nearest(self, queries: Sparse, k: int, budget: int) -> Neighbors:
        """Return k near rows to each query, which reads `budget` entries of the lists."""
        X, length = self.X, self._shortlist_length(k, budget)
        listed = np.empty((queries.shape[0], length), np.intp)
        structure, lists = (queries.indptr, queries.indices), (self._starts, self._entries)
        scaled = *structure, self._scaled(queries)
        shortlist(scaled, lists, self._half_norms, self._shortest[:length], budget, listed)

        products, stored = np.empty(listed.shape), (X.indptr, X.indices, X.data)
        listed_products((*structure, queries.data), stored, listed, np.zeros(X.shape[1]), products)
        norms = squared_norms(queries)[:, None] + self._norms[listed]
        z = norms - 2 * products
        # Where the products cancel, the differences decide.
        i, j = np.nonzero(z < CANCELLATION * norms)
        z[i, j] = paired(queries, i, X, listed[i, j], distance=True)
        best = smallest_columns(z, k)
        z, listed = (np.take_along_axis(table, best, axis=1) for table in (z, listed))
        return closest_first(z, listed, k)

    def row_seconds(self, k: int, budget: int, settings: SearchSettings) -> float:
        """Predict the time of one query on one core."""
        values = self._shortlist_length(k, budget) * self.X.nnz / self.X.shape[0]
        return float(budget * settings.inverted_read + values * settings.inverted_ranking)

    def _shortlist_length(self, k: int, budget: int) -> int:
        return int(min(self.X.shape[0], 2 * k + budget // _ENTRIES_PER_CANDIDATE))

    def _scaled(self, rows: Sparse) -> Array:
        return np.clip(rows.data / self._unit, -_LARGEST_VALUE, _LARGEST_VALUE).astype(np.float32)


class InvertedSearch(Search):
    """An inverted index, of which each query reads `budget` entries."""

    def __init__(self, lists: InvertedIndex, budget: int, row_seconds: float) -> None:
        self.X = lists.X
        self.row_seconds = row_seconds
        reason = f"A row finds its neighbours by reading {budget:,} entries of its columns."
        self.report = SearchReport("inverted_index", None, reason)
        self._index = lists
        self._budget = budget

    def nearest(self, queries: Points, k: int) -> Neighbors:
        return self._index.nearest(sp.csr_array(queries, dtype=np.float64), k, self._budget)


def inverted_search(request: Request) -> Search | None:
    """The cheapest inverted index that is accurate enough, or None if it does not serve."""
    X, settings = request.X, request.settings
    if not (request.is_euclidean and sp.issparse(X) and request.is_slow(settings.inverted_setup)):
        return None
    index, recall = InvertedIndex(X, request.n_threads), required_recall(request)
    # The sample that chooses the budget would flatter it, so another one measures the recall.
    tuning, checking = RecallSample.draw(request), RecallSample.draw(request)

    def searches() -> Iterator[Search]:
        budget = _FIRST_BUDGET
        while True:
            seconds = index.row_seconds(request.k + 1, budget, settings)
            if _LEAST_GAIN * seconds >= request.exact_seconds:
                return
            search = InvertedSearch(index, budget, seconds)
            if 1 - tuning.measure(search, request.n_threads)[0] <= TUNING_SHARE * (1 - recall):
                yield search
            budget = int(budget * _GROWTH)

    return first_accurate(searches(), checking, request, recall)
