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

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...utils.pairwise import CANCELLATION, paired, squared_norms
from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Points, Sparse
from ._inverted_loops import listed_products, shortlist
from ._recall import RecallSample, RowSearch, task_rows
from ._topk import Neighbors, closest_first, smallest_columns

# An exact search that takes no longer than this, on one core, is not worth avoiding.
EXACT_SECONDS = 1.5
# The entries that a query reads at first, and the factor by which they grow.
_FIRST_BUDGET = 1000
_GROWTH = 1.3
# Tuning allows this share of the permitted misses, which leaves a margin for sampling error.
_TUNING_SHARE = 0.7
# The shortlist gains a row for so many entries read.
_ENTRIES_PER_CANDIDATE = 250
# Lists shorter than this are nearly always read whole, and need no order.
_SORTED_LENGTH = 16
# A query's scaled values are clipped to this, so that sums of products stay finite in float32.
_LARGEST_VALUE = 1e12
# Measured seconds on one core: for an entry that is read, and for each value of a shortlisted row.
_READ_SECONDS = 3e-9
_CANDIDATE_SECONDS = 6e-9
# The same for the exact search: for a pair, for each dense column of it, and for a shared column.
_PAIR_SECONDS = 2e-9
_DENSE_SECONDS = 2e-11
_SHARED_SECONDS = 1.5e-9
# An approximate answer must be this much cheaper than the exact one.
_LEAST_GAIN = 1.3


def exact_row_seconds(X: Sparse) -> float:
    """Predict the time of one exact query, from how often two rows share a column."""
    shares = np.bincount(X.indices) / X.shape[0]
    column_seconds = np.minimum(np.square(shares) * _SHARED_SECONDS, _DENSE_SECONDS)
    return float(X.shape[0] * (_PAIR_SECONDS + column_seconds.sum()))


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

    def row_seconds(self, k: int, budget: int) -> float:
        """Predict the time of one query on one core."""
        values = self._shortlist_length(k, budget) * self.X.nnz / self.X.shape[0]
        return float(budget * _READ_SECONDS + values * _CANDIDATE_SECONDS)

    def _shortlist_length(self, k: int, budget: int) -> int:
        return int(min(self.X.shape[0], 2 * k + budget // _ENTRIES_PER_CANDIDATE))

    def _scaled(self, rows: Sparse) -> Array:
        return np.clip(rows.data / self._unit, -_LARGEST_VALUE, _LARGEST_VALUE).astype(np.float32)


class InvertedSearch(NamedTuple):
    """An inverted index, the entries that a query reads, and the recall of that on a sample."""

    lists: InvertedIndex
    budget: int
    recall: float = 0.0

    @property
    def order(self) -> Array:
        """The rows of X, in the order in which they are best searched."""
        return np.arange(self.lists.X.shape[0])

    def block_size(self, k: int) -> int:
        """Return the number of queries in one task."""
        return task_rows(self.lists.row_seconds(k, self.budget))

    def search(self, queries: Points, k: int) -> Neighbors:
        """Return k near rows to each query."""
        return self.lists.nearest(sp.csr_array(queries, dtype=np.float64), k, self.budget)

    def search_rows(self, rows: Array, k: int) -> Neighbors:
        """Return k near rows to each of the given rows, itself counted."""
        return self.search(self.lists.X[rows], k)


def tune_inverted(
    X: Sparse, k: int, recall: float, exact: RowSearch, n_threads: int, rng: np.random.Generator
) -> InvertedSearch | None:
    """Return the cheapest search for k other rows at this recall, or None if `exact` is faster."""
    index = InvertedIndex(X, n_threads)
    # The sample that chooses the budget would flatter it, so another one measures the recall.
    tuning, checking = (RecallSample(exact, X.shape[0], k, n_threads, rng) for _ in range(2))

    def recall_on(sample: RecallSample, budget: int) -> float:
        search = RowSearch(InvertedSearch(index, budget).search_rows, index.row_seconds(k, budget))
        return sample.recall(search.of_rows(sample.rows, k, n_threads)[0])

    budget = _FIRST_BUDGET
    while _LEAST_GAIN * index.row_seconds(k + 1, budget) < exact.row_seconds:
        is_enough = 1 - recall_on(tuning, budget) <= _TUNING_SHARE * (1 - recall)
        if is_enough and (measured := recall_on(checking, budget)) >= recall:
            return InvertedSearch(index, budget, measured)
        budget = int(budget * _GROWTH)
    return None
