"""The Gauss transform's exact part: sums over the pairs that involve a loose point.

Points are stored in *leaves* of eight, one to a lane. A tree of bounding boxes finds the pairs of
leaves that matter, once; a product then evaluates all 64 entries of each such pair.
"""

import math

import numpy as np
import scipy.sparse as sp

from ....utils.jit import jit_bare
from ....utils.limits import require_memory
from ....utils.parallel import ordered_map, slices
from ....utils.typing import Array
from .._simd import (
    LANES,
    UNDERFLOW,
    aligned_buffer,
    any_below,
    as_written,
    larger,
    load,
    power_of_two,
    repeat,
    smaller,
    spread,
    store,
)
from ._boxes import Layout

# Weights of this many sources are kept in the first-level cache while the columns pass over them.
BATCH = 128
# Leaves searched for in one task, and pairs found in one compiled call: a few milliseconds each.
_SEARCHES = 2048
_FINDS = 1 << 16
# A listed pair of leaves, with its copies while the lists are made symmetric.
_BYTES_A_PAIR = 20
# A depth-first search holds one node for each level of the tree.
_LEVELS = 64


def bounding_tree(layout: Layout) -> Array:
    """Lower and upper corners, (2, d, nodes), of a binary heap whose last half is the leaves."""
    n_leaves = layout.n_leaves
    capacity = 1 << (n_leaves - 1).bit_length()
    tree = np.empty((2, len(layout.coordinates), 2 * capacity))
    for corners, extreme, empty in zip(
        tree, (np.minimum, np.maximum), (np.inf, -np.inf), strict=True
    ):
        level = layout.coordinates[:, : n_leaves * LANES]
        while level.shape[1] > n_leaves:
            level = extreme(level[:, ::2], level[:, 1::2])
        corners[:] = empty
        corners[:, capacity : capacity + n_leaves] = level
        width = capacity
        while width > 1:
            level = corners[:, width : 2 * width]
            extreme(level[:, ::2], level[:, 1::2], out=corners[:, width // 2 : width])
            width //= 2
    return tree


def near_leaves(
    queries: Layout,
    points: Layout,
    tree: Array,
    rate: float,
    cutoff: float,
    zero_diagonal: bool,
    n_threads: int,
) -> sp.csr_array:
    """For each loose leaf of `queries`, the leaves of `points` with an entry over exp(-cutoff).

    With `zero_diagonal`, the entry is relative to the largest off-diagonal one in its row.
    """
    indptr = np.zeros(queries.n_leaves + 1, np.int64)

    def search(part: slice) -> Array:
        leaf, stop = (queries.first_loose_leaf + end for end in (part.start, part.stop))
        found, stack = np.empty(points.n_leaves + _FINDS, np.int32), np.empty(_LEVELS, np.intp)
        lists, work = [], aligned_buffer(1)
        while leaf < stop:
            leaf, count = _search(
                queries.coordinates,
                points.coordinates,
                points.rows,
                tree,
                rate,
                cutoff,
                zero_diagonal,
                leaf,
                stop,
                indptr,
                found,
                stack,
                work,
            )
            lists.append(found[:count].copy())
        return np.concatenate(lists)

    parts = slices(queries.n_leaves - queries.first_loose_leaf, _SEARCHES)
    lists, total = [np.empty(0, np.int32)], 0
    for found in ordered_map(search, parts, n_threads):
        lists.append(found)
        total += len(found)
        require_memory(
            _BYTES_A_PAIR * total,
            "The neighbour lists of the Gauss transform at this gamma and tol",
            "Raise tol, or use method='direct'.",
        )
    indices = np.concatenate(lists)
    indptr = np.cumsum(indptr, dtype=sp.get_index_dtype(maxval=len(indices)))
    shape = (queries.n_leaves, points.n_leaves)
    return sp.csr_array((np.ones(len(indices), bool), indices, indptr), shape=shape)


@jit_bare
def _search(
    queries: Array,
    points: Array,
    rows: Array,
    tree: Array,
    rate: float,
    cutoff: float,
    zero_diagonal: bool,
    first: int,
    last: int,
    counts: Array,
    found: Array,
    stack: Array,
    work: Array,
) -> tuple[int, int]:
    """List near leaves until `found` may overflow; return the next leaf and the number listed."""
    d, n_nodes = tree.shape[1], tree.shape[2]
    capacity, total, zero, margin = n_nodes // 2, 0, repeat(0.0), repeat(cutoff / rate)
    for leaf in range(first, last):
        if total > _FINDS:
            return leaf, total
        limit = repeat(UNDERFLOW / rate) if zero_diagonal else margin
        # A first walk, which starts at the leaf itself, shrinks each lane's limit to that of its
        # nearest neighbour. The second lists the leaves.
        for walk in range(0 if zero_diagonal else 1, 2):
            stack[0], stack[1], height = 1, capacity + leaf, 2 - walk
            while height > 0:
                height -= 1
                node, z = stack[height], zero
                for axis in range(d):
                    as_written()
                    x = load(queries, axis * queries.shape[1] + leaf * LANES)
                    below = spread(tree, axis * n_nodes + node) - x
                    gap = larger(larger(below, x - spread(tree, (d + axis) * n_nodes + node)), zero)
                    z += gap * gap
                if not any_below(z, limit):
                    continue
                if node < capacity:
                    stack[height], stack[height + 1] = 2 * node + 1, 2 * node
                    height += 2
                    continue
                other = node - capacity
                for j in range(other * LANES, (other + 1) * LANES):
                    if rows[j] < 0:
                        break
                    z = zero
                    for axis in range(d):
                        as_written()
                        gap = load(queries, axis * queries.shape[1] + leaf * LANES)
                        gap = gap - spread(points, axis * points.shape[1] + j)
                        z += gap * gap
                    if zero_diagonal and other == leaf:
                        store(work, 0, z)
                        work[j - leaf * LANES] = np.inf
                        z = load(work, 0)
                    if walk == 0:
                        limit = smaller(limit, z + margin)
                    elif any_below(z, limit):
                        found[total] = other
                        total += 1
                        counts[leaf + 1] += 1
                        break
    return last, total


@jit_bare
def add_near(
    targets: Array,
    target_rows: Array,
    sources: Array,
    source_rows: Array,
    indptr: Array,
    indices: Array,
    rate: float,
    zero_diagonal: bool,
    V: Array,
    result: Array,
    first: int,
    last: int,
    work: Array,
    places: Array,
) -> None:
    """Add to `result` the sums over the listed leaves, for the target leaves [first, last)."""
    n_columns, zero, sums = V.shape[1], repeat(0.0), BATCH * LANES
    scale = repeat(-rate / math.log(2))
    for leaf in range(first, last):
        entry, stop = indptr[leaf], indptr[leaf + 1]
        if entry == stop:
            continue
        for column in range(n_columns + 3):
            as_written()
            store(work, sums + column * LANES, zero)
        while entry < stop:
            count = 0
            while entry < stop and count + LANES <= BATCH:
                start = indices[entry] * LANES
                entry += 1
                z0 = z1 = z2 = z3 = z4 = z5 = z6 = z7 = zero
                for axis in range(len(targets)):
                    as_written()
                    x = load(targets, axis * targets.shape[1] + leaf * LANES)
                    at = axis * sources.shape[1] + start
                    a, b = x - spread(sources, at), x - spread(sources, at + 1)
                    z0, z1 = z0 + a * a, z1 + b * b
                    a, b = x - spread(sources, at + 2), x - spread(sources, at + 3)
                    z2, z3 = z2 + a * a, z3 + b * b
                    a, b = x - spread(sources, at + 4), x - spread(sources, at + 5)
                    z4, z5 = z4 + a * a, z5 + b * b
                    a, b = x - spread(sources, at + 6), x - spread(sources, at + 7)
                    z6, z7 = z6 + a * a, z7 + b * b
                block = (z0, z1, z2, z3, z4, z5, z6, z7)
                for j in range(LANES):
                    store(work, (count + j) * LANES, block[j])
                if zero_diagonal and start == leaf * LANES:
                    for j in range(LANES):
                        work[np.uintp((count + j) * LANES + j)] = np.inf
                # Padding comes last in a leaf, and is overwritten by the next one.
                filled = 0
                for j in range(LANES):
                    row = source_rows[np.uintp(start + j)]
                    places[np.uintp(count + j)] = row * n_columns
                    filled += row >= 0
                count += filled
            # Four at a time, since each is a long chain of dependent steps.
            for at in range(0, count * LANES, 4 * LANES):
                as_written()
                z0, z1 = load(work, at) * scale, load(work, at + LANES) * scale
                z2, z3 = load(work, at + 2 * LANES) * scale, load(work, at + 3 * LANES) * scale
                z0, z1 = power_of_two(z0), power_of_two(z1)
                z2, z3 = power_of_two(z2), power_of_two(z3)
                store(work, at, z0)
                store(work, at + LANES, z1)
                store(work, at + 2 * LANES, z2)
                store(work, at + 3 * LANES, z3)
            for column in range(0, n_columns, 4):
                # Past the last column, the sums repeat it, into spare room.
                spare = n_columns - 1 - column
                second, third, fourth = min(1, spare), min(2, spare), min(3, spare)
                s0 = s1 = s2 = s3 = zero
                for k in range(count):
                    as_written()
                    x, at = load(work, k * LANES), places[np.uintp(k)] + column
                    s0, s1 = s0 + x * spread(V, at), s1 + x * spread(V, at + second)
                    s2, s3 = s2 + x * spread(V, at + third), s3 + x * spread(V, at + fourth)
                parts = (s0, s1, s2, s3)
                for k in range(4):
                    at = sums + (column + k) * LANES
                    store(work, at, load(work, at) + parts[k])
        for lane in range(LANES):
            row = target_rows[leaf * LANES + lane]
            if row >= 0:
                for column in range(n_columns):
                    as_written()
                    result[row, column] += work[sums + column * LANES + lane]
