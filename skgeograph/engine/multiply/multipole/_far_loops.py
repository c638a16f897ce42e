"""The compiled loops of the far field: points to moments, moments to locals, locals to points.

Expansions are arrays of shape (boxes, vectors, polynomials). Vectors on points are stored one to
a row. Unsigned indices spare the inner loops a test for negative ones.
"""

import numpy as np

from ....utils.jit import jit_fast
from ....utils.typing import Array

# Points go through a matrix product this many at a time, padded to whole vector registers.
CHUNK, REGISTER = 64, 8
# Expansions move between levels this many at a time, side by side, so that the loop vectorises.
MOVED_AT_ONCE = 32


@jit_fast
def exchange(
    runs: Array,
    points: Array,
    centers: Array,
    widths: Array,
    pencils: Array,
    cells: Array,
    expansions: Array,
    vectors: Array,
    upward: bool,
    table: Array,
    across: Array,
    dense: Array,
) -> None:
    """Add `vectors` to their boxes' moments if `upward`, else the boxes' locals to `vectors`.

    `runs` has rows of (first point, end, box). A polynomial is the product of a pencil, given by
    its degrees on the first two of three axes, and a degree on the last; missing axes come first.
    `cells` places each in `dense`, of shape (pencils, degrees). `table` has three rows, and
    `across` one, with CHUNK entries for each degree and for each pencil.
    """
    d, (n_pencils, n_degrees) = points.shape[1], dense.shape
    flat = dense.reshape(dense.size)
    for run in range(len(runs)):
        box = runs[run, 2]
        for first in range(runs[run, 0], runs[run, 1], CHUNK):
            count = min(CHUNK, runs[run, 1] - first)
            n = (count + REGISTER - 1) // REGISTER * REGISTER
            for row in range(3):
                for p in range(2 * n):
                    table[row, p] = 1.0
            for axis in range(d):
                row, center, scale = 3 - d + axis, centers[box, axis], 2 / widths[box]
                for p in range(count):
                    table[row, np.uint64(n + p)] = (points[first + p, axis] - center) * scale
                for k in range(2, n_degrees):
                    for p in range(n):
                        step = 2 * table[row, np.uint64(n + p)]
                        step *= table[row, np.uint64((k - 1) * n + p)]
                        step -= table[row, np.uint64((k - 2) * n + p)]
                        table[row, np.uint64(k * n + p)] = step
            along = table[2, : n_degrees * n].reshape((n_degrees, n))
            wide = across[: n_pencils * n].reshape((n_pencils, n))
            for c in range(len(vectors)):
                if upward:
                    for pencil in range(n_pencils):
                        i, j = pencils[pencil, 0] * n, pencils[pencil, 1] * n
                        for p in range(count):
                            weight = table[0, np.uint64(i + p)] * table[1, np.uint64(j + p)]
                            wide[pencil, p] = weight * vectors[c, np.uint64(first + p)]
                        for p in range(count, n):
                            wide[pencil, np.uint64(p)] = 0.0
                    np.dot(wide, along.T, dense)
                    for t in range(len(cells)):
                        expansions[box, c, t] += flat[cells[t]]
                else:
                    for t in range(len(cells)):
                        flat[cells[t]] = expansions[box, c, t]
                    np.dot(dense, along, wide)
                    for pencil in range(n_pencils):
                        i, j = pencils[pencil, 0] * n, pencils[pencil, 1] * n
                        for p in range(count):
                            weight = table[0, np.uint64(i + p)] * table[1, np.uint64(j + p)]
                            vectors[c, np.uint64(first + p)] += weight * wide[pencil, p]


@jit_fast
def move(
    origins: Array,
    destinations: Array,
    reflections: Array,
    signs: Array,
    indptr: Array,
    indices: Array,
    values: Array,
    anchors: Array | None,
    expansions: Array,
    room: Array,
) -> None:
    """Add each origin's expansion to its destination's, one level up or down.

    The sparse matrix stacks one square stage for each axis. It serves the child above its parent's
    centre, and `reflections` give the others. `anchors` are as in `translate`.
    """
    _, n_vectors, k = expansions.shape
    n_stages, total = (len(indptr) - 1) // k, len(origins) * n_vectors
    for first in range(0, total, room.shape[2]):
        count = min(room.shape[2], total - first)
        for column in range(count):
            box, c = (first + column) // n_vectors, (first + column) % n_vectors
            origin, reflection = origins[box], reflections[box]
            for t in range(k):
                value = expansions[origin, c, t]
                if anchors is not None and c > 0:
                    shift = anchors[origin, c - 1] - anchors[destinations[box], c - 1]
                    value += shift * expansions[origin, 0, t]
                room[0, t, column] = value * signs[reflection, t]
        for stage in range(n_stages):
            old, new = room[stage % 2], room[1 - stage % 2]
            for t in range(k):
                for column in range(room.shape[2]):
                    new[t, column] = 0.0
                for entry in range(indptr[stage * k + t], indptr[stage * k + t + 1]):
                    value, other = values[entry], indices[entry]
                    for column in range(room.shape[2]):
                        new[t, column] += value * old[other, column]
        for column in range(count):
            box, c = (first + column) // n_vectors, (first + column) % n_vectors
            destination, reflection = destinations[box], reflections[box]
            for t in range(k):
                expansions[destination, c, t] += (
                    room[n_stages % 2, t, column] * signs[reflection, t]
                )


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
        inward = factors[batches[batch, 4] : batches[batch, 4] + k * rank].reshape((rank, k))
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
            np.dot(wide, inward.T, narrow)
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
