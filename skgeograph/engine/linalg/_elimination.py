"""Randomised Gaussian elimination on a graph, in compiled steps that can be interrupted.

Eliminating a node would join all its neighbours in a clique. A random tree with the same
expectation takes the clique's place, so the number of edges never grows. Only weights are added,
multiplied and divided, and no diagonal is ever formed by subtraction. Every pivot is therefore
accurate, however light its node or the cut around it.

References
----------
Kyng and Sachdeva, "Approximate Gaussian elimination for Laplacians" (2016).
Gao, Kyng and Spielman, "Robust and practical solution of Laplacian equations by approximate
elimination" (2023).
"""

from typing import NamedTuple

import numpy as np

from ...utils.jit import jit, jit_fast
from ...utils.typing import Array, Sparse

# Right-hand sides that one call of `substitute` keeps in registers.
COLUMNS = 4
# Entries of the factor that one compiled call writes: about a tenth of a second.
_ENTRIES_PER_CALL = 1 << 21
# Each sweep eliminates the nodes up to this quantile of the numbers of edges. That is nearly the
# minimum-degree order, with no priority queue and with memory read in sequence.
_SWEEP_QUANTILE = 0.3
# Neighbours are sorted by weight into this many bins, two for each halving. A finer order
# lowers the variance of the tree no further.
_BINS = 32
_BIN_SHIFT = 51
# Columns of `_Lists.nodes`.
_START, _LENGTH, _CAPACITY, _LIVE = range(4)
# Knuth's 64-bit linear congruential generator, of which only the high bits are used.
_MULTIPLIER, _INCREMENT = 6364136223846793005, 1442695040888963407


class TriangularFactor(NamedTuple):
    """L D L^T, with the columns of L in the order of elimination.

    Step s eliminates the node `order[s]`, whose pivot is 1 / `inverse_pivots[s]`. It passes the
    `fractions[e]` of its value to the later steps `targets[e]`, for e from `starts[s]` to
    `starts[s + 1]`.
    """

    order: Array
    inverse_pivots: Array
    starts: Array
    targets: Array
    fractions: Array


class _Lists(NamedTuple):
    """Adjacency lists in one pool. An edge to an eliminated node stays until room is needed."""

    nodes: Array  # (n, 4): each list's start, length and capacity, and its number of live edges.
    ends: Array
    weights: Array


def eliminate(W: Sparse, ground: Array, numbering: Array, seed: int) -> TriangularFactor:
    """An approximate factor of L + diag(ground), for a symmetric CSR matrix W of weights.

    Nodes are stored and visited in the order of the permutation `numbering`.
    """
    n = W.shape[0]
    lengths = np.diff(W.indptr)
    nodes = np.column_stack([W.indptr[:-1], lengths, lengths, lengths]).astype(np.int64)[numbering]
    lists = _Lists(nodes, _inverse(numbering).take(W.indices), np.array(W.data, np.float64))
    ground = ground[numbering]
    eliminated = np.zeros(n, np.bool_)
    lists, pool_used = _repacked(lists, eliminated)

    order = np.empty(n, np.int32)
    inverse_pivots = np.empty(n)
    sizes = np.zeros(n + 1, np.int64)
    steps = order, inverse_pivots, sizes[1:]
    scratch = np.full(n, -1, np.int32), np.empty((4, n), np.int32), np.empty((2, n + 1))
    room = min(_ENTRIES_PER_CALL, W.nnz) + n
    columns = np.empty(room, np.int32), np.empty(room)
    written_nodes = []
    written_fractions = []
    n_steps = 0
    remaining = np.arange(n, dtype=np.int32)
    while len(remaining):
        live = lists.nodes[remaining, _LIVE]
        rank = int(_SWEEP_QUANTILE * len(live))
        threshold = int(np.partition(live, rank)[rank])
        threshold += 1 + threshold // 16
        queue = remaining
        while len(queue):
            state = *lists, eliminated, ground, pool_used, n_steps, seed
            visited, written, n_steps, pool_used = _sweep(
                queue, threshold, *state, *steps, *columns, *scratch
            )
            written_nodes.append(columns[0][:written].copy())
            written_fractions.append(columns[1][:written].copy())
            queue = queue[visited:]
            if pool_used < 0:
                lists, pool_used = _repacked(lists, eliminated, -pool_used)
        remaining = remaining[~eliminated[remaining]]
    targets = _inverse(order).take(np.concatenate(written_nodes)).view(np.uint32)
    fractions = np.concatenate(written_fractions)
    order = numbering[order].astype(np.int32)
    return TriangularFactor(order, inverse_pivots, np.cumsum(sizes), targets, fractions)


def _inverse(permutation: Array) -> Array:
    inverse = np.empty(len(permutation), np.int32)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def _repacked(lists: _Lists, eliminated: Array, wanted: int = 0) -> tuple[_Lists, int]:
    """The live edges in a new pool with at least `wanted` free places, and the places in use."""
    lengths = lists.nodes[~eliminated, _LENGTH]
    size = 3 * int(lengths.sum()) + 8 * len(lengths) + 2 * wanted
    packed = _Lists(lists.nodes, np.empty(size, np.int32), np.empty(size))
    return packed, _copy_lists(*lists, eliminated, packed.ends, packed.weights)


@jit
def _copy_lists(
    nodes: Array,
    ends: Array,
    weights: Array,
    eliminated: Array,
    new_ends: Array,
    new_weights: Array,
) -> int:
    used = 0
    for node in range(len(nodes)):
        if eliminated[node]:
            continue
        length = 0
        for e in range(nodes[node, _START], nodes[node, _START] + nodes[node, _LENGTH]):
            new_ends[used + length] = ends[e]
            new_weights[used + length] = weights[e]
            length += not eliminated[ends[e]]
        nodes[node, _START] = used
        nodes[node, _LENGTH] = length
        nodes[node, _CAPACITY] = length + length // 2 + 4
        used += nodes[node, _CAPACITY]
    return used


@jit
def _sweep(
    queue: Array,
    threshold: int,
    nodes: Array,
    ends: Array,
    weights: Array,
    eliminated: Array,
    ground: Array,
    pool_used: int,
    n_steps: int,
    seed: int,
    order: Array,
    inverse_pivots: Array,
    sizes: Array,
    column_nodes: Array,
    column_weights: Array,
    slots: Array,
    integers: Array,
    floats: Array,
) -> tuple[int, int, int, int]:
    """Eliminate each node of `queue` that has at most `threshold` edges when its turn comes.

    Returns the number of nodes visited, the entries written to `column_nodes` and
    `column_weights`, the steps taken so far, and the places used in the pool. It stops early when
    the columns are full, or when the pool is: the last result is then minus the places wanted.
    `slots` (n,), all -1, `integers` (4, n) and `floats` (2, n + 1) are scratch space.
    """
    neighbors, bins, parents, gains = integers[0], integers[1], integers[2], integers[3]
    merged, prefix = floats[0], floats[1]
    bin_starts = np.empty(_BINS + 1, np.int64)
    written = 0
    for visited in range(len(queue)):
        node = queue[visited]
        if nodes[node, _LIVE] > threshold:
            continue
        first = nodes[node, _START]
        last = first + nodes[node, _LENGTH]
        if written + min(last - first, len(slots)) > len(column_nodes):
            return visited, written, n_steps, pool_used

        # Merge parallel edges.
        degree = 0
        heaviest = 0.0
        for e in range(first, last):
            other = ends[e]
            if eliminated[other] or other == node:
                continue
            if slots[other] < 0:
                slots[other] = degree
                neighbors[degree] = other
                merged[degree] = 0.0
                degree += 1
            merged[slots[other]] += weights[e]
            heaviest = max(heaviest, merged[slots[other]])

        # Sort the neighbours into the factor's next column, the heaviest first.
        top = np.float64(heaviest).view(np.int64)
        for b in range(_BINS + 1):
            bin_starts[b] = 0
        for k in range(degree):
            slots[neighbors[k]] = -1
            bins[k] = min((top - np.float64(merged[k]).view(np.int64)) >> _BIN_SHIFT, _BINS - 1)
            bin_starts[bins[k] + 1] += 1
        for b in range(_BINS):
            bin_starts[b + 1] += bin_starts[b]
        for k in range(degree):
            place = written + bin_starts[bins[k]]
            bin_starts[bins[k]] += 1
            column_nodes[place] = neighbors[k]
            column_weights[place] = merged[k]

        # Each neighbour but the first picks an earlier one, in proportion to weight.
        random = (seed * len(slots) + node) * _MULTIPLIER
        random ^= random >> 29
        prefix[0] = 0.0
        for k in range(degree):
            prefix[k + 1] = prefix[k] + column_weights[written + k]
            gains[k] = k > 0
            if k > 0:
                random = random * _MULTIPLIER + _INCREMENT
                target = prefix[k] * (((random >> 32) & 0xFFFFFFFF) * 2.0**-32)
                parent = 0
                span = k
                while span > 1:
                    half = span >> 1
                    parent += half * (prefix[parent + half] <= target)
                    span -= half
                parents[k] = parent
                gains[parent] += 1

        # Make room in the neighbours' lists, before anything is changed for good.
        for k in range(degree):
            other = column_nodes[written + k]
            if nodes[other, _LENGTH] + gains[k] <= nodes[other, _CAPACITY]:
                continue
            source = nodes[other, _START]
            if 6 * (nodes[other, _LIVE] + gains[k]) > 5 * nodes[other, _CAPACITY]:
                capacity = 2 * (nodes[other, _LENGTH] + gains[k])
                if pool_used + capacity > len(ends):
                    return visited, written, n_steps, -capacity * degree
                nodes[other, _START] = pool_used
                nodes[other, _CAPACITY] = capacity
                pool_used += capacity
            place = nodes[other, _START]
            for e in range(source, source + nodes[other, _LENGTH]):
                end = ends[e]
                ends[place] = end
                weights[place] = weights[e]
                place += not eliminated[end]
            nodes[other, _LENGTH] = place - nodes[other, _START]

        eliminated[node] = True
        for e in range(first, last):
            nodes[ends[e], _LIVE] -= 1
        pivot = prefix[degree] + ground[node]
        # The last node of a component without ground has no pivot, and keeps the value zero.
        inverse = 1 / pivot if pivot > 1e-300 else 0.0
        for k in range(degree):
            other = column_nodes[written + k]
            fraction = column_weights[written + k] * inverse
            column_weights[written + k] = fraction
            ground[other] += fraction * ground[node]
            if k > 0:
                parent = column_nodes[written + parents[k]]
                for tail, head in ((other, np.int32(parent)), (np.int32(parent), other)):
                    place = nodes[tail, _START] + nodes[tail, _LENGTH]
                    ends[place] = head
                    weights[place] = fraction * prefix[k]
                    nodes[tail, _LENGTH] += 1
                    nodes[tail, _LIVE] += 1
        order[n_steps] = node
        inverse_pivots[n_steps] = inverse
        sizes[n_steps] = degree
        n_steps += 1
        written += degree
    return len(queue), written, n_steps, pool_used


@jit_fast
def substitute(factor: TriangularFactor, B: Array, first: int, last: int, X: Array) -> None:
    """Solve for the columns B[:, first:last], at most `COLUMNS`, into the same columns of X."""
    order, inverse_pivots, starts, targets, fractions = factor
    n = len(order)
    if last - first == 1:
        y = np.empty(n)
        for step in range(n):
            y[step] = B[order[step], first]
        for step in range(n):
            value = y[step]
            for e in range(np.uint64(starts[step]), np.uint64(starts[step + 1])):
                y[targets[e]] += fractions[e] * value
        for step in range(n - 1, -1, -1):
            value = y[step] * inverse_pivots[step]
            for e in range(np.uint64(starts[step]), np.uint64(starts[step + 1])):
                value += fractions[e] * y[targets[e]]
            y[step] = value
            X[order[step], first] = value
        return
    Y = np.empty((n, COLUMNS))
    for step in range(n):
        for column in range(COLUMNS):
            Y[step, column] = B[order[step], min(first + column, last - 1)]
    for step in range(n):
        v0, v1, v2, v3 = Y[step, 0], Y[step, 1], Y[step, 2], Y[step, 3]
        for e in range(np.uint64(starts[step]), np.uint64(starts[step + 1])):
            other, fraction = targets[e], fractions[e]
            Y[other, 0] += fraction * v0
            Y[other, 1] += fraction * v1
            Y[other, 2] += fraction * v2
            Y[other, 3] += fraction * v3
    for step in range(n - 1, -1, -1):
        inverse = inverse_pivots[step]
        v0, v1 = Y[step, 0] * inverse, Y[step, 1] * inverse
        v2, v3 = Y[step, 2] * inverse, Y[step, 3] * inverse
        for e in range(np.uint64(starts[step]), np.uint64(starts[step + 1])):
            other, fraction = targets[e], fractions[e]
            v0 += fraction * Y[other, 0]
            v1 += fraction * Y[other, 1]
            v2 += fraction * Y[other, 2]
            v3 += fraction * Y[other, 3]
        Y[step, 0], Y[step, 1], Y[step, 2], Y[step, 3] = v0, v1, v2, v3
        for column in range(last - first):
            X[order[step], first + column] = Y[step, column]
