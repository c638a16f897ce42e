"""The compiled loops of the far field: points to moments, moments to locals, locals to points.

Expansions are arrays of shape (boxes, vectors, polynomials). Vectors on points are stored one to
a row. Unsigned indices spare the inner loops a test for negative ones.
"""

import numpy as np

from ...._jit import jit_fast
from ...._typing import Array

# Points are taken this many at a time: a fixed count, so that the loops over them unroll.
CHUNK = 32


@jit_fast
def exchange(
    runs: Array,
    points: Array,
    centers: Array,
    widths: Array,
    pencils: Array,
    expansions: Array,
    vectors: Array,
    upward: bool,
    table: Array,
) -> None:
    """Add `vectors` to their boxes' moments if `upward`, else the boxes' locals to `vectors`.

    `runs` has rows of (first point, end, box). The polynomials come in `pencils`, rows of
    (degree on the first axis, degree on the second, number of degrees on the third); missing axes
    come first. `table` is zero, of shape (3, degrees + 2, CHUNK).
    """
    d, n_degrees = points.shape[1], table.shape[1] - 2
    values, line = np.empty(CHUNK), np.empty(CHUNK)
    for axis in range(3):
        for p in range(CHUNK):
            table[axis, 0, p] = 1.0
    for run in range(len(runs)):
        box = runs[run, 2]
        for first in range(runs[run, 0], runs[run, 1], CHUNK):
            count = min(CHUNK, runs[run, 1] - first)
            for axis in range(d):
                row, center, scale = np.uint64(3 - d + axis), centers[box, axis], 2 / widths[box]
                for p in range(count):
                    table[row, 1, p] = (points[first + p, axis] - center) * scale
                for k in range(n_degrees):
                    for p in range(CHUNK):
                        line[p] = 2 * table[row, 1, p] * table[row, k + 1, p] - table[row, k, p]
                    for p in range(CHUNK):
                        table[row, k + 2, p] = line[p]
            for c in range(len(vectors)):
                for p in range(CHUNK):
                    values[p] = vectors[c, np.uint64(first + p)] if upward and p < count else 0.0
                place = 0
                for pencil in range(len(pencils)):
                    i, j = np.uint64(pencils[pencil, 0]), np.uint64(pencils[pencil, 1])
                    length = pencils[pencil, 2]
                    if upward:
                        for p in range(CHUNK):
                            line[p] = values[p] * table[0, i, p] * table[1, j, p]
                        for k in range(length):
                            total = 0.0
                            for p in range(CHUNK):
                                total += line[p] * table[2, k, p]
                            expansions[box, c, np.uint64(place + k)] += total
                    else:
                        for p in range(CHUNK):
                            line[p] = 0.0
                        for k in range(length):
                            weight = expansions[box, c, np.uint64(place + k)]
                            for p in range(CHUNK):
                                line[p] += weight * table[2, k, p]
                        for p in range(CHUNK):
                            values[p] += line[p] * table[0, i, p] * table[1, j, p]
                    place += length
                if not upward:
                    for p in range(count):
                        vectors[c, np.uint64(first + p)] += values[p]


@jit_fast
def translate(
    batches: Array,
    pairs: Array,
    factors: Array,
    places: Array,
    signs: Array,
    anchors: Array | None,
    moments: Array,
    locals_: Array,
    rows: Array,
    reduced: Array,
) -> None:
    """Add to each target box the translated moments of its source boxes.

    A row of `pairs` is (target, source, permutation of the axes, reflection). A row of `batches`
    is (first pair, end, polynomials k, rank, then where these start: the source's factor and the
    target's in `factors`, k `places` for each permutation, k `signs` for each reflection).
    With `anchors`, vector m + 1 is vector 0 times the m-th coordinate, measured from each box's
    own anchor.
    """
    n_vectors = moments.shape[1]
    for batch in range(len(batches)):
        k, rank = batches[batch, 2], batches[batch, 3]
        inward = factors[batches[batch, 4] : batches[batch, 4] + k * rank].reshape((k, rank))
        outward = factors[batches[batch, 5] : batches[batch, 5] + k * rank].reshape((rank, k))
        step = min(len(rows) // k, len(reduced) // rank) // n_vectors
        for first in range(batches[batch, 0], batches[batch, 1], step):
            count = min(step, batches[batch, 1] - first)
            for p in range(count):
                source = np.uint64(pairs[first + p, 1])
                place = batches[batch, 6] + pairs[first + p, 2] * k
                sign = batches[batch, 7] + pairs[first + p, 3] * k
                for c in range(n_vectors):
                    row = (p * n_vectors + c) * k
                    for t in range(k):
                        moment = moments[source, c, places[np.uint64(place + t)]]
                        rows[np.uint64(row + t)] = moment * signs[np.uint64(sign + t)]
                    if anchors is not None and c > 0:
                        shift = anchors[source, c - 1] - anchors[pairs[first + p, 0], c - 1]
                        for t in range(k):
                            rows[np.uint64(row + t)] += shift * rows[np.uint64(row - c * k + t)]
            height = count * n_vectors
            wide = rows[: height * k].reshape((height, k))
            narrow = reduced[: height * rank].reshape((height, rank))
            np.dot(wide, inward, narrow)
            np.dot(narrow, outward, wide)
            for p in range(count):
                target = np.uint64(pairs[first + p, 0])
                place = batches[batch, 6] + pairs[first + p, 2] * k
                sign = batches[batch, 7] + pairs[first + p, 3] * k
                for c in range(n_vectors):
                    row = (p * n_vectors + c) * k
                    for t in range(k):
                        local = rows[np.uint64(row + t)] * signs[np.uint64(sign + t)]
                        locals_[target, c, places[np.uint64(place + t)]] += local
