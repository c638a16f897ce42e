"""Compiled loops of the inverted file. `_simd` explains panels and tiles.

A row's result depends on that row alone, which BLAS does not promise. The loops allocate nothing,
because each NumPy function that numba meets adds to the time of compiling.
"""

from typing import Any

import numpy as np

from ...utils.jit import inline, jit, jit_fast
from ...utils.typing import Array
from ._simd import (
    LANES,
    PANEL,
    TILE,
    ZERO_POINT,
    at_most,
    byte_tile,
    count_at_most,
    float_tile,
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
# The bits of infinity in float32. Floats of at least zero are ordered like their bits.
INFINITE_BITS = 0x7F800000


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


@inline
def _insert(scores: Array, members: Array, row: int, last: int, score: float, member: int) -> None:
    """Insert among the places up to `last` of a row that is sorted by score and then by member.

    The entry in the last place drops out. An empty place is infinitely far, and has the member −1.
    """
    place, own, one = np.uint64(last), np.uint32(member), np.uint64(1)
    theirs = scores[row, place]
    if score < theirs or (score == theirs and own < np.uint32(members[row, place])):
        while place:
            theirs = scores[row, place - one]
            if theirs < score or (theirs == score and np.uint32(members[row, place - one]) < own):
                break
            scores[row, place], members[row, place] = theirs, members[row, place - one]
            place -= one
        scores[row, place], members[row, place] = score, member


@jit
def keep_smallest(scores: Array, first: int, best: Array, members: Array) -> None:
    """Merge each row of `scores`, whose columns count from `first`, into that row's sorted list."""
    width, last = scores.shape[1], best.shape[1] - 1
    for row in range(len(scores)):
        for start in range(0, width, PANEL):
            hits = at_most(scores, row * width + start, best[row, last])
            while hits:
                column = start + lowest_bit(hits)
                hits &= hits - 1
                _insert(best, members, row, last, scores[row, column], first + column)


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
def _bound_for(keys: Array, query: int, size: int, least: int, most: int) -> Any:
    """Bisect for a bound that `least` to `most` keys do not exceed, or more if they are tied."""
    low, high = np.int32(INFINITE_BITS), np.int32(0)
    for i in range(size):
        low = low if low < keys[query, i] else keys[query, i]
        high = high if high > keys[query, i] else keys[query, i]
    for i in range(LANES):
        keys[query, size + i] = INFINITE_BITS
    below, bound = np.int64(low) - 1, np.int64(high)
    while bound - below > 1:
        middle = (below + bound) >> 1
        count = count_at_most(keys, query * keys.shape[1], size, middle)
        if least <= count <= most:
            return middle
        below, bound = (middle, bound) if count < least else (below, middle)
    return bound


@jit
def _trim(
    keys: Array, members: Array, sizes: Array, bounds: Array, query: int, least: int, most: int
) -> None:
    """Keep `least` to `most` of a query's best candidates, and lower its bound to theirs."""
    size = sizes[query]
    bound = _bound_for(keys, query, size, least, most)
    ties = most - count_at_most(keys, query * keys.shape[1], size, bound - 1)
    kept = np.uint64(0)
    for i in range(size):
        key = keys[query, i]
        keys[query, kept], members[query, kept] = key, members[query, i]
        ties -= key == bound
        kept += np.uint64((key < bound) | ((key == bound) & (ties >= 0)))
    sizes[query], bounds[query] = kept, bound


@jit
def close_shortlists(
    keys: Array, members: Array, sizes: Array, bounds: Array, length: int, k: int, kth: Array
) -> None:
    """Cut each query's candidates to `length`, or fill them up with −1.

    If k is positive, `kth` receives each query's k-th least key, or infinity.
    """
    for query in range(len(sizes)):
        if sizes[query] > length:
            _trim(keys, members, sizes, bounds, query, length, length)
        if k > 0:
            size, largest = sizes[query], INFINITE_BITS
            if size >= k:
                bound, largest = _bound_for(keys, query, size, k, k), 0
                for i in range(size):
                    largest = keys[query, i] if largest < keys[query, i] <= bound else largest
            kth[query] = largest
        for i in range(sizes[query], length):
            keys[query, i], members[query, i] = INFINITE_BITS, -1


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
    keys: Array,
    members: Array,
    sizes: Array,
    bounds: Array,
    length: int,
    codes: Array,
    terms: Array,
    tile: Array,
) -> None:
    """Offer the members of each list to the shortlists of the queries that visit it.

    Candidates are appended in no order, and cut to about `length` when their room runs out. That
    is several times faster than keeping them sorted.

    points : (queries, axes)
    visitors, counts : (lists, queries) and (lists,), as `choose_lists` writes them
    centroids, starts : (lists, axes), and (lists + 1,) with the first panel of each list
    panels, panel_terms : as `encode` writes them
    slot_rows : (panels × PANEL,), the row of X in each slot
    keys, members : (queries, room), the bits of the candidates' squared distances, and their rows
    sizes, bounds : (queries,), the number of candidates, and the largest key that is let in
    codes, terms, tile : work space, (ROWS_PER_PANEL, axes / 4), (ROWS_PER_PANEL, 3), (TILE, PANEL)
    """
    full = keys.shape[1] - PANEL - LANES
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
                    bound = np.int32(bounds[query]).view(np.float32)
                    hits = at_most(tile, i % TILE * PANEL, bound)
                    if not hits:
                        continue
                    row, size = np.uint64(query), np.uint64(sizes[query])
                    while hits:
                        lane = lowest_bit(hits)
                        hits &= hits - 1
                        key = np.float32(tile[i % TILE, np.uint64(lane)]).view(np.int32)
                        keys[row, size] = key if key > 0 else 0
                        members[row, size] = slot_rows[np.uint64(panel * PANEL + lane)]
                        size += np.uint64(1)
                    sizes[row] = size
                    if sizes[row] > full:
                        most = length + length // 4
                        _trim(keys, members, sizes, bounds, np.int64(query), length, most)


@jit
def rank(X: Array, queries: Array, listed: Array, zero: float, z: Array, indices: Array) -> None:
    """Merge the rows X[listed[i]] into query i's sorted list, by distance. −1 is no row.

    Distances are summed in the type of `zero`.
    """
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
                distance = squared_distance(queries, i, X, listed[i, j], ahead, zero)
                _insert(z, indices, i, min(j, z.shape[1] - 1), distance, listed[i, j])
