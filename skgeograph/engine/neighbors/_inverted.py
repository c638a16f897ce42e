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

import numpy as np
import scipy.sparse as sp

from ...utils.jit import jit
from ...utils.pairwise import squared_norms
from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Sparse
from ._brute import BruteSearch
from ._descent import descent_neighbors
from ._distances import CoordinateDistances
from ._recall import REQUIRED_RECALL, TUNED_RECALL, RecallSample, RowSearch
from ._result import NeighborLists, Progress, SearchReport
from ._topk import Neighbors

# An exact search that takes no longer than this, on one core, is not worth avoiding.
EXACT_SECONDS = 1.5
# The entries that a query reads at first, and the factor by which they grow.
_FIRST_BUDGET = 1000
_GROWTH = 1.4
# The shortlist gains a row for so many entries read.
_ENTRIES_PER_CANDIDATE = 250
# Lists shorter than this are nearly always read whole, and need no order.
_SORTED_LENGTH = 16
# Measured seconds on one core: for an entry that is read, and for each value of a shortlisted row.
_READ_SECONDS = 3e-9
_CANDIDATE_SECONDS = 6e-9
# The same for the exact search: for a pair, for each dense column of it, and for a shared column.
_PAIR_SECONDS = 2e-9
_DENSE_SECONDS = 2e-11
_SHARED_SECONDS = 1.5e-9
# An approximate answer must be this much cheaper than the exact one.
_LEAST_GAIN = 1.3


def sparse_neighbors(
    X: Sparse, k: int, n_threads: int, rng: np.random.Generator, progress: Progress | None
) -> NeighborLists | None:
    """The k nearest other rows of each row of a canonical CSR matrix, approximately.

    The answer is None if an exact search should find them.
    """
    n = X.shape[0]
    row_seconds = _exact_row_seconds(X)
    if n * row_seconds <= EXACT_SECONDS:
        return None
    exact = RowSearch(BruteSearch(X, k, n_threads).search_rows, row_seconds)
    sample = RecallSample(exact, n, k, n_threads, rng)
    index = InvertedIndex(X, n_threads)
    budget = _FIRST_BUDGET
    while _LEAST_GAIN * (search := index.search(budget, k)).row_seconds < row_seconds:
        if sample.recall(search.of_rows(sample.rows, k, n_threads)[0]) >= TUNED_RECALL:
            # The sample that chose the budget would flatter it.
            fresh = RecallSample(exact, n, k, n_threads, rng)
            recall = fresh.recall(search.of_rows(fresh.rows, k, n_threads)[0])
            if recall >= REQUIRED_RECALL:
                z, indices = search.of_rows(np.arange(n), k, n_threads, progress)
                reason = f"A row finds its neighbours by reading {budget:,} entries of the columns."
                return NeighborLists(z, indices, SearchReport("inverted_index", recall, reason))
        budget = int(budget * _GROWTH)
    return descent_neighbors(index.distances, exact, k, sample, n_threads, rng)


def _exact_row_seconds(X: Sparse) -> float:
    """Predict the time of one exact query, from how often two rows share a column."""
    shares = np.bincount(X.indices) / X.shape[0]
    column_seconds = np.minimum(np.square(shares) * _SHARED_SECONDS, _DENSE_SECONDS)
    return float(X.shape[0] * (_PAIR_SECONDS + column_seconds.sum()))


class InvertedIndex:
    """The lists of a CSR matrix's columns. Positive and negative values have separate lists."""

    def __init__(self, X: Sparse, n_threads: int) -> None:
        self.X = X
        self.distances = CoordinateDistances(X, "euclidean")
        # Within float32, whatever the units of X.
        self._values = (X.data / (np.abs(X.data).max(initial=0) or 1)).astype(np.float32)
        scaled = sp.csr_array((self._values, X.indices, X.indptr), X.shape)
        self._half_norms = (squared_norms(scaled) / 2).astype(np.float32)
        self._shortest = np.argsort(self._half_norms, kind="stable")
        list_ids = 2 * X.indices.astype(np.int64) + (self._values < 0)
        shape = X.shape[0], 2 * X.shape[1]
        lists = sp.csr_array((np.abs(self._values), list_ids, X.indptr), shape).tocsc()
        self._starts = lists.indptr.astype(np.int64)
        # An entry has its value's bits above its row, so entries sort as integers.
        self._entries = lists.data.view(np.uint32).astype(np.uint64) << np.uint64(32)
        self._entries |= lists.indices.astype(np.uint64)
        long_lists = np.flatnonzero(np.diff(self._starts) > _SORTED_LENGTH)

        def sort(part: slice) -> None:
            for list_id in long_lists[part].tolist():
                self._entries[self._starts[list_id] : self._starts[list_id + 1]].sort()

        run_all(sort, slices(len(long_lists), 1024), n_threads)

    def search(self, budget: int, k: int) -> RowSearch:
        """The search for k neighbours that reads `budget` entries for each row."""
        n = self.X.shape[0]
        length = min(n, 2 * (k + 1) + budget // _ENTRIES_PER_CANDIDATE)

        def nearest(rows: Array, count: int) -> Neighbors:
            # A few spare rows make up for the rounding of float32.
            listed = np.empty((len(rows), min(length, count + 2)), np.intp)
            _shortlist(
                rows,
                (self.X.indptr, self.X.indices, self._values),
                (self._starts, self._entries),
                self._half_norms,
                self._shortest[:length],
                budget,
                listed,
            )
            return self.distances.nearest_listed(self.X[rows], listed, count)

        seconds = budget * _READ_SECONDS + length * self.X.nnz / n * _CANDIDATE_SECONDS
        return RowSearch(nearest, seconds)


@jit
def _offer(scores: Array, members: Array, score: float, member: int) -> None:
    """Put an entry in place of the root of a min-heap."""
    slot = 0
    while 2 * slot + 1 < len(scores):
        child = 2 * slot + 1
        if child + 1 < len(scores):
            child += scores[child + 1] < scores[child]
        if scores[child] >= score:
            break
        scores[slot], members[slot] = scores[child], members[child]
        slot = child
    scores[slot], members[slot] = score, member


@jit
def _share_level(lengths: Array, weights: Array, budget: int) -> float:
    """The level at which reading min(length, level * weight) of each list spends the budget."""
    level = 0.0
    for _ in range(8):
        left, open_weight = float(budget), 0.0
        for i in range(len(lengths)):
            if lengths[i] <= level * weights[i]:
                left -= lengths[i]
            else:
                open_weight += weights[i]
        if open_weight == 0:
            break
        level = left / open_weight
    return level


@jit
def _shortlist(
    rows: Array,
    X: tuple[Array, Array, Array],
    lists: tuple[Array, Array],
    half_norms: Array,
    shortest: Array,
    budget: int,
    listed: Array,
) -> None:
    """Fill listed[i] with distinct rows near X[rows[i]], which maximise <x, y> - |y|² / 2.

    `lists` holds where each list starts, and the entries. The rows in `shortest` are always
    candidates, since a short row is near even to rows that share no column with it.
    """
    indptr, columns, values = X
    starts, entries = lists
    products = np.zeros(len(half_norms), np.float32)
    touched = np.empty(len(half_norms) + 1, np.uint32)
    query = np.zeros(len(starts) // 2, np.float32)
    scores, members = np.empty(len(shortest), np.float32), np.empty(len(shortest), np.intp)
    best_scores = np.empty(listed.shape[1], np.float32)
    least_half_norm, tiny = half_norms[shortest[0]], np.float32(1e-37)
    for i in range(len(rows)):
        first, size = indptr[rows[i]], indptr[rows[i] + 1] - indptr[rows[i]]
        stops, lengths, weights = np.empty(size, np.int64), np.empty(size), np.empty(size)
        for j in range(size):
            value = values[first + j]
            list_id = 2 * np.int64(columns[first + j]) + (value < 0)
            stops[j] = starts[list_id + 1]
            lengths[j] = stops[j] - starts[list_id]
            weights[j] = np.float64(value) ** 2
            query[columns[first + j]] = value
        level = _share_level(lengths, weights, budget)

        n_touched = len(shortest)
        for j in range(n_touched):
            touched[j] = shortest[j]
            products[shortest[j]] = tiny
        for j in range(size):
            weight = abs(values[first + j])
            for position in range(stops[j] - int(min(lengths[j], level * weights[j])), stops[j]):
                entry = entries[np.uint64(position)]
                row = np.uint32(entry)
                value = np.uint32(entry >> np.uint64(32)).view(np.float32)
                touched[np.uint64(n_touched)] = row
                n_touched += products[row] == 0
                # `tiny` marks the row as touched even if the product underflows.
                products[row] += weight * value + tiny

        for j in range(len(scores)):
            scores[j] = -np.inf
        for j in range(n_touched):
            row = touched[j]
            product = products[row]
            products[row] = 0
            if product - least_half_norm > scores[0] and product - half_norms[row] > scores[0]:
                _offer(scores, members, product - half_norms[row], np.intp(row))

        for j in range(len(best_scores)):
            best_scores[j] = -np.inf
        for member in members:
            score = -half_norms[member]
            for position in range(indptr[member], indptr[member + 1]):
                score += query[np.uint64(columns[position])] * values[np.uint64(position)]
            if score > best_scores[0]:
                _offer(best_scores, listed[i], score, member)
        for j in range(size):
            query[columns[first + j]] = 0
