"""Compiled loops of the inverted index, which `_inverted` describes."""

import numpy as np

from ...utils.jit import jit, jit_fast
from ...utils.typing import Array
from ._simd import prefetch

# How many candidates ahead a row is fetched from memory.
_FETCH_AHEAD = 3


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
def shortlist(
    queries: tuple[Array, Array, Array],
    lists: tuple[Array, Array],
    half_norms: Array,
    shortest: Array,
    budget: int,
    listed: Array,
) -> None:
    """Fill listed[i] with distinct rows that seem to maximise <x, y> - |y|² / 2 for query i.

    queries : the indptr, the indices and the float32 data of a CSR matrix
    lists : where each column's list starts, and the entries
    shortest : (length,), rows that are always candidates, since a short row is near even to rows
        that share no column with it
    listed : (queries, length)
    """
    indptr, columns, values = queries
    starts, entries = lists
    products = np.zeros(len(half_norms), np.float32)
    scores = np.empty(len(shortest), np.float32)
    least_half_norm = half_norms[shortest[0]]
    for i in range(len(listed)):
        first, size, members = indptr[i], indptr[i + 1] - indptr[i], listed[i]
        firsts, stops = np.empty(size, np.int64), np.empty(size, np.int64)
        lengths, weights = np.empty(size), np.empty(size)
        for j in range(size):
            list_id = 2 * np.int64(columns[first + j]) + (values[first + j] < 0)
            stops[j] = starts[list_id + 1]
            lengths[j] = stops[j] - starts[list_id]
            weights[j] = np.float64(values[first + j]) ** 2
        level = _share_level(lengths, weights, budget)
        for j in range(size):
            firsts[j] = stops[j] - int(min(lengths[j], level * weights[j]))
            prefetch(entries, firsts[j])

        for j in range(size):
            weight = abs(values[first + j])
            for position in range(firsts[j], stops[j]):
                entry = entries[np.uint64(position)]
                value = np.uint32(entry >> np.uint64(32)).view(np.float32)
                products[np.uint32(entry)] += weight * value

        for j in range(len(scores)):
            scores[j] = -np.inf
        for member in shortest:
            _offer(scores, members, products[member] - half_norms[member], member)
            products[member] = 0
        # Reading the entries again is faster than listing the rows that they touch, which would
        # make each step wait for the one before.
        bar = np.float32(0)
        for j in range(size):
            for position in range(firsts[j], stops[j]):
                row = np.uint32(entries[np.uint64(position)])
                product = products[row]
                products[row] = 0
                if product > bar and product - half_norms[row] > scores[0]:
                    _offer(scores, members, product - half_norms[row], np.intp(row))
                    bar = max(scores[0] + least_half_norm, np.float32(0))


@jit_fast
def listed_products(
    queries: tuple[Array, Array, Array],
    X: tuple[Array, Array, Array],
    listed: Array,
    dense: Array,
    out: Array,
) -> None:
    """Fill out[i, j] with <queries[i], X[listed[i, j]]>. `dense` is a row of zeros to work in."""
    query_starts, query_columns, query_values = queries
    starts, columns, values = X
    for i in range(len(listed)):
        for row in listed[i]:
            prefetch(starts, row)
        for position in range(query_starts[i], query_starts[i + 1]):
            dense[query_columns[position]] = query_values[position]
        for j in range(listed.shape[1]):
            ahead = listed[i, min(j + _FETCH_AHEAD, listed.shape[1] - 1)]
            for position in range(starts[ahead], starts[ahead + 1], 8):
                prefetch(columns, position)
                prefetch(values, position)
            total = 0.0
            for position in range(starts[listed[i, j]], starts[listed[i, j] + 1]):
                entry = np.uint64(position)
                total += dense[np.uint64(columns[entry])] * values[entry]
            out[i, j] = total
        for position in range(query_starts[i], query_starts[i + 1]):
            dense[query_columns[position]] = 0
