"""Compiled loops of the neighbour searches, used on large inputs only."""

import numpy as np

from ...utils.jit import jit, jit_fast
from ...utils.typing import Array

# A tile of scores this large stays in the second-level cache between product and scan.
TILE_QUERIES = 192
TILE_MEMBERS = 512


@jit
def _replace_worst(scores: Array, members: Array, row: int, score: float, member: int) -> None:
    """Put an entry in place of the root of the max-heap in the given row."""
    size, slot = scores.shape[1], 0
    while 2 * slot + 2 < size:
        child = 2 * slot + 1
        child += scores[row, child + 1] > scores[row, child]
        if scores[row, child] <= score:
            break
        scores[row, slot], members[row, slot] = scores[row, child], members[row, child]
        slot = child
    scores[row, slot], members[row, slot] = score, member


@jit_fast
def scan_lists(
    queries: Array,
    visitors: Array,
    visitor_starts: Array,
    centroids: Array,
    lifted: Array,
    list_starts: Array,
    scores: Array,
    members: Array,
) -> None:
    """Offer every member of each list to the heaps of the queries that visit it.

    `lifted` holds each member relative to its list's centroid, which keeps float32 accurate in
    tight lists, then half its squared norm. The heaps must have odd size, so that every inner
    node has two children.
    """
    d = queries.shape[1]
    left = np.empty((TILE_QUERIES, d + 1), np.float32)
    norms = np.empty(TILE_QUERIES, np.float32)
    buffer = np.empty(TILE_QUERIES * TILE_MEMBERS, np.float32)
    for list_id in range(len(centroids)):
        for first in range(visitor_starts[list_id], visitor_starts[list_id + 1], TILE_QUERIES):
            height = min(TILE_QUERIES, visitor_starts[list_id + 1] - first)
            for i in range(height):
                query, norm = queries[visitors[first + i]], np.float32(0)
                for axis in range(d):
                    gap = centroids[list_id, axis] - query[axis]
                    left[i, axis] = gap
                    norm += gap * gap
                left[i, d], norms[i] = 1, norm / 2
            for start in range(list_starts[list_id], list_starts[list_id + 1], TILE_MEMBERS):
                width = min(TILE_MEMBERS, list_starts[list_id + 1] - start)
                tile = buffer[: height * width].reshape(height, width)
                np.dot(left[:height], lifted[start : start + width].T, tile)
                for i in range(height):
                    row = visitors[first + i]
                    bound = scores[row, 0] - norms[i]
                    # Counting vectorises, and most rows of most tiles have nothing to offer.
                    hits = np.int32(0)
                    for j in range(width):
                        hits = np.int32(hits + np.int32(tile[i, j] < bound))
                    j = 0
                    while hits > 0:
                        if tile[i, j] < bound:
                            hits -= 1
                            score = tile[i, j] + norms[i]
                            if score < scores[row, 0]:
                                _replace_worst(scores, members, row, score, start + j)
                        j += 1


@jit_fast
def listed_distances(X: Array, rows: Array, listed: Array, z: Array) -> None:
    """Fill z with the float64 squared distances from X[rows[i]] to X[listed[i, j]]."""
    for i in range(len(rows)):
        query = X[rows[i]]
        for j in range(listed.shape[1]):
            other, total = X[listed[i, j]], 0.0
            for axis in range(len(query)):
                gap = np.float64(query[axis]) - np.float64(other[axis])
                total += gap * gap
            z[i, j] = total


@jit
def subtract_sparse_products(
    starts: Array,
    columns: Array,
    values: Array,
    other_starts: Array,
    other_columns: Array,
    other_values: Array,
    out: Array,
) -> None:
    """Subtract the product of two CSR matrices from the dense array `out`."""
    for i in range(len(out)):
        for entry in range(starts[i], starts[i + 1]):
            inner, value = columns[entry], values[entry]
            for other in range(other_starts[inner], other_starts[inner + 1]):
                out[i, np.uint64(other_columns[other])] -= value * other_values[other]


@jit
def sparse_distances(
    starts: Array,
    columns: Array,
    values: Array,
    other_starts: Array,
    other_columns: Array,
    other_values: Array,
    rows: Array,
    listed: Array,
    z: Array,
) -> None:
    """Fill z with squared distances between listed rows of two CSR matrices with sorted columns."""
    for i in range(len(rows)):
        for j in range(listed.shape[1]):
            a, a_stop = starts[rows[i]], starts[rows[i] + 1]
            b, b_stop = other_starts[listed[i, j]], other_starts[listed[i, j] + 1]
            total = 0.0
            while a < a_stop and b < b_stop:
                in_a, in_b = columns[a] <= other_columns[b], other_columns[b] <= columns[a]
                total += (in_a * values[a] - in_b * other_values[b]) ** 2
                a += in_a
                b += in_b
            for entry in range(a, a_stop):
                total += values[entry] ** 2
            for entry in range(b, b_stop):
                total += other_values[entry] ** 2
            z[i, j] = total
