"""Compiled loops of the inverted file. `_simd` explains panels and tiles.

A row's result depends on that row alone, which BLAS does not promise. The loops allocate nothing,
because each NumPy function that numba meets adds to the time of compiling.
"""

import numpy as np

from ...utils.jit import jit, jit_fast
from ...utils.typing import Array
from ._simd import (
    PANEL,
    TILE,
    ZERO_POINT,
    at_most,
    byte_tile,
    float_tile,
    insert,
    lowest_bit,
    quantise,
    squared_distance,
)

# Scaled coordinates are clipped to this, so that sums of their squares stay finite in float32.
FARTHEST = 1e12
# Rows that pass a panel while it is in the first-level cache.
ROWS_PER_PANEL = 64
# How many candidates ahead a row is fetched from memory.
FETCH_AHEAD = 2


@jit_fast
def standardise(
    X: Array, rows: Array, centre: Array, scale: float, out: Array, norms: Array
) -> None:
    """Write the rows (X[rows] − centre) scale to `out`, and their squared norms to `norms`."""
    for i in range(len(rows)):
        row, norm = np.uint64(rows[i]), np.float32(0)
        for axis in range(X.shape[1]):
            value = np.float32((X[row, axis] - centre[axis]) * scale)
            value = value if value < np.float32(FARTHEST) else np.float32(FARTHEST)
            value = value if value > np.float32(-FARTHEST) else np.float32(-FARTHEST)
            out[i, axis] = value
            norm += value * value
        norms[i] = norm


@jit
def multiply(left: Array, panels: Array, bias: Array, out: Array) -> None:
    """out = left @ right.T + bias, for the rows of right in `panels`. TILE divides len(left)."""
    for first in range(0, len(left), ROWS_PER_PANEL):
        last = first + ROWS_PER_PANEL if first + ROWS_PER_PANEL < len(left) else len(left)
        for panel in range(len(panels)):
            for row in range(first, last, TILE):
                float_tile(left, row, panels, panel, bias, out)


@jit
def keep_smallest(scores: Array, first: int, best: Array, members: Array) -> None:
    """Merge each row of `scores`, whose columns count from `first`, into that row's sorted list."""
    width = scores.shape[1]
    for row in range(len(scores)):
        for start in range(0, width, PANEL):
            hits = at_most(scores, row * width + start, best[row, best.shape[1] - 1])
            while hits:
                column = start + lowest_bit(hits)
                hits &= hits - 1
                insert(best, members, row, scores[row, column], first + column)


@jit
def encode(
    points: Array,
    slots: Array,
    centroids: Array,
    owners: Array,
    panels: Array,
    panel_terms: Array,
    codes: Array,
    terms: Array,
) -> None:
    """Store points[i] − centroids[owners[i]] as bytes in slots[i]. The last two are work space."""
    for i in range(len(slots)):
        quantise(points, i, centroids, owners[i], ZERO_POINT, codes, terms, 0)
        panel, lane = slots[i] // PANEL, slots[i] % PANEL
        for column in range(codes.shape[1]):
            panels[panel, column, lane] = codes[0, column]
        panel_terms[panel, 0, lane] = terms[0, 0]
        panel_terms[panel, 1, lane] = terms[0, 1]


@jit
def choose_lists(
    list_scores: Array,
    homes: Array,
    reaches: Array,
    closeness: Array,
    visitors: Array,
    counts: Array,
    margins: Array,
) -> None:
    """Enter each query among the visitors of the other lists whose border is within its reach.

    list_scores : (queries, padded lists), ‖c‖²/2 − ⟨x, c⟩ for each centroid c
    homes, reaches : (queries,)
    closeness : (lists, padded lists), the reciprocal distances between centroids
    visitors, counts : (lists, queries) and (lists,), the result
    margins : (padded lists,), work space
    """
    for query in range(len(homes)):
        home = homes[query]
        least, row = list_scores[query, home], np.uint64(home)
        for other in range(len(margins)):
            margins[other] = (list_scores[query, other] - least) * closeness[row, other]
        for start in range(0, len(margins), PANEL):
            hits = at_most(margins, start, reaches[query])
            while hits:
                other = start + lowest_bit(hits)
                hits &= hits - 1
                if other != home and other < len(counts):
                    visitors[other, counts[other]] = query
                    counts[other] += 1


@jit
def scan_lists(
    points: Array,
    visitors: Array,
    counts: Array,
    centroids: Array,
    starts: Array,
    panels: Array,
    panel_terms: Array,
    slot_rows: Array,
    length: int,
    best: Array,
    members: Array,
    codes: Array,
    terms: Array,
    tile: Array,
) -> None:
    """Offer the members of each list to the shortlists of the queries that visit it.

    points : (queries, axes)
    visitors, counts : (lists, queries) and (lists,), as `choose_lists` writes them
    centroids, starts : (lists, axes), and (lists + 1,) with the first panel of each list
    panels, panel_terms : as `encode` writes them
    slot_rows : (panels × PANEL,), the row of X in each slot
    best, members : (queries, at least `length`), sorted lists whose first `length` entries count
    codes, terms, tile : work space, (ROWS_PER_PANEL, axes / 4), (ROWS_PER_PANEL, 3), (TILE, PANEL)
    """
    for list_id in range(len(counts)):
        for first in range(0, counts[list_id], ROWS_PER_PANEL):
            height = counts[list_id] - first
            height = height if height < ROWS_PER_PANEL else ROWS_PER_PANEL
            for i in range(height):
                quantise(
                    points, visitors[list_id, first + i], centroids, list_id, 0, codes, terms, i
                )
            for panel in range(starts[list_id], starts[list_id + 1]):
                for i in range(height):
                    if i % TILE == 0:
                        byte_tile(codes, terms, i, panels, panel_terms, panel, tile)
                    query = visitors[list_id, first + i]
                    hits = at_most(tile, i % TILE * PANEL, best[query, length - 1])
                    while hits:
                        lane = lowest_bit(hits)
                        hits &= hits - 1
                        member = slot_rows[panel * PANEL + lane]
                        insert(best, members, query, tile[i % TILE, lane], member)


@jit
def rank(X: Array, queries: Array, listed: Array, z: Array, indices: Array) -> None:
    """Merge the rows X[listed[i]] into query i's sorted list, by exact distance. −1 is no row."""
    width = listed.shape[1]
    for i in range(len(listed)):
        for j in range(width):
            if listed[i, j] >= 0:
                ahead = listed[i, j]
                if j + FETCH_AHEAD < width:
                    ahead = listed[i, j + FETCH_AHEAD]
                elif i + 1 < len(listed) and j + FETCH_AHEAD < 2 * width:
                    ahead = listed[i + 1, j + FETCH_AHEAD - width]
                ahead = ahead if ahead >= 0 else listed[i, j]
                distance = squared_distance(queries, i, X, listed[i, j], ahead)
                insert(z, indices, i, distance, listed[i, j])
