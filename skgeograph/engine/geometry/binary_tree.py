"""Binary trees whose nodes are runs of consecutive points.

`box_tree` halves the longest side of each bounding box (the fair split of Callahan and
Kosaraju, 1995). `means_tree` cuts between two means, which follows the data in many dimensions.
Both cost O(n d) a level.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...utils.jit import inline, jit_bare, jit_fast
from ...utils.typing import Array

LEAF_SIZE = 8
# Coordinates read in one compiled call, so that an interrupt is seen soon.
_WORK_PER_CALL = 50_000_000
# Points from which the two means of a node are found, and the steps of Lloyd's method on them.
_MEANS_SAMPLE = 24
_MEANS_STEPS = 2


class Tree(NamedTuple):
    """Node v holds points[start[v]:stop[v]], which are the rows order[start[v]:stop[v]].

    Its children are left[v] and left[v] + 1; a leaf has left[v] == 0. Nodes are in order of depth.
    """

    points: Array
    order: Array
    start: Array
    stop: Array
    left: Array
    depth: Array

    @property
    def height(self) -> int:
        """The number of nodes on the longest path from the root."""
        return int(self.depth[-1]) + 1

    def reduce(self, combine: np.ufunc, values: Array) -> Array:
        """`combine` over each node's `values`, which are one a point, in the tree's order."""
        leaves, parents = np.flatnonzero(self.left == 0), np.flatnonzero(self.left)
        leaves, result = leaves[np.argsort(self.start[leaves])], np.empty(len(self.left))
        result[leaves] = combine.reduceat(values, self.start[leaves])
        levels = np.searchsorted(self.depth[parents], np.arange(self.height))
        for first, last in zip(levels[-2::-1], levels[:0:-1]):
            children = self.left[parents[first:last]]
            result[parents[first:last]] = combine(result[children], result[children + 1])
        return result

    def subtrees(self, size: int) -> Array:
        """The largest nodes with at most `size` >= LEAF_SIZE points. They hold each point once."""
        parents = self.left[self.stop - self.start > size]
        nodes = np.concatenate([[0], parents, parents + 1])
        return np.sort(nodes[self.stop[nodes] - self.start[nodes] <= size])

    def common_labels(self, labels: Array) -> Array:
        """For each node, the label that all its points share, or -1."""
        changes = np.concatenate([[0], np.cumsum(labels[1:] != labels[:-1])])
        return np.where(changes[self.start] == changes[self.stop - 1], labels[self.start], -1)


def box_tree(X: Array) -> tuple[Tree, Array]:
    """The tree, and the bounding boxes: lower corners in [:, 0], upper ones in [:, 1]."""
    boxes = np.empty((2 * len(X), 2, X.shape[1]))
    tree = _grow(X, lambda tree, done, count: _split_boxes(tree, done, count, boxes))
    return tree, boxes[: len(tree.left)].copy()


def means_tree(X: Array, rng: np.random.Generator) -> tuple[Tree, Array, Array]:
    """The tree, each node's centre, and the mean squared distance of its points from it.

    Centres and spreads come from a few of a node's points, so a remote point does not move them.
    """
    centres, spreads = np.zeros((2 * len(X), X.shape[1])), np.zeros(2 * len(X))
    tree = _grow(
        X, lambda tree, done, count: _split_means(tree, done, count, centres, spreads, rng)
    )
    return tree, centres[: len(tree.left)].copy(), spreads[: len(tree.left)].copy()


def _grow(X: Array, split: Callable[[Tree, int, int], tuple[int, int]]) -> Tree:
    n = len(X)
    start, stop, left, depth = np.zeros((4, 2 * n), np.int32)
    stop[0] = n
    points, order = np.array(X, np.float64, order="C"), np.arange(n, dtype=np.int32)
    tree, done, count = Tree(points, order, start, stop, left, depth), 0, 1
    while done < count:
        done, count = split(tree, done, count)
    return Tree(points, order, start[:count], stop[:count], left[:count], depth[:count])


@inline
def squared_distance(A: Array, a: int, B: Array, b: int) -> float:
    """|A[a] - B[b]|^2, inside a compiled loop."""
    z = 0.0
    for k in range(A.shape[1]):
        z += (A[a, k] - B[b, k]) ** 2
    return z


@inline
def _swap(points: Array, order: Array, a: int, b: int) -> None:
    order[a], order[b] = order[b], order[a]
    for k in range(points.shape[1]):
        points[a, k], points[b, k] = points[b, k], points[a, k]


@inline
def _add_children(tree: Tree, node: int, child: int, middle: int) -> None:
    first, last = tree.start[node], tree.stop[node]
    if not first < middle < last:  # The points coincide, so any cut will do.
        middle = (first + last) // 2
    tree.left[node] = child
    tree.start[child], tree.stop[child] = first, middle
    tree.start[child + 1], tree.stop[child + 1] = middle, last
    tree.depth[child] = tree.depth[child + 1] = tree.depth[node] + 1


@jit_bare
def _split_boxes(tree: Tree, node: int, count: int, boxes: Array) -> tuple[int, int]:
    points, order, work = tree.points, tree.order, 0
    while node < count and work < _WORK_PER_CALL:
        first, last = int(tree.start[node]), int(tree.stop[node])
        axis, longest = 0, 0.0
        for k in range(points.shape[1]):
            low = high = points[first, k]
            for p in range(first, last):
                low, high = min(low, points[p, k]), max(high, points[p, k])
            boxes[node, 0, k], boxes[node, 1, k] = low, high
            if high - low > longest:
                axis, longest = k, high - low
        if last - first > LEAF_SIZE:
            cut, middle = boxes[node, 0, axis] + longest / 2, first
            for p in range(first, last):
                below = points[p, axis] <= cut
                _swap(points, order, p, middle)  # Either way: a branch here is unpredictable.
                middle += below
            _add_children(tree, node, count, middle)
            count += 2
        work += (last - first) * points.shape[1]
        node += 1
    return node, count


@inline
def _two_means(
    points: Array, first: int, size: int, centres: Array, spreads: Array, child: int, sums: Array
) -> None:
    """Lloyd's steps on points[first:first + size], from the first and the one farthest from it."""
    far, farthest = first, 0.0
    for p in range(first, first + size):
        z = squared_distance(points, p, points, first)
        if z > farthest:
            far, farthest = p, z
    for k in range(points.shape[1]):
        centres[child, k], centres[child + 1, k] = points[first, k], points[far, k]
    for step in range(_MEANS_STEPS + 1):
        sums.fill(0.0)
        for p in range(first, first + size):
            z0 = squared_distance(points, p, centres, child)
            z1 = squared_distance(points, p, centres, child + 1)
            side = np.int64(z1 < z0)
            for k in range(points.shape[1]):
                sums[side, k] += points[p, k]
            sums[side, -2] += min(z0, z1)
            sums[side, -1] += 1
        for half in range(2):
            if sums[half, -1] > 0:
                scale = 1 / sums[half, -1]
                spreads[child + half] = sums[half, -2] * scale
                if step < _MEANS_STEPS:
                    for k in range(points.shape[1]):
                        centres[child + half, k] = sums[half, k] * scale


@jit_fast
def _split_means(
    tree: Tree, node: int, count: int, centres: Array, spreads: Array, rng: np.random.Generator
) -> tuple[int, int]:
    points, order, work = tree.points, tree.order, 0
    sums = np.empty((2, points.shape[1] + 2))
    while node < count and work < _WORK_PER_CALL:
        first, last = int(tree.start[node]), int(tree.stop[node])
        if last - first > LEAF_SIZE:
            size = min(_MEANS_SAMPLE, last - first)
            for p in range(first, first + size):
                _swap(points, order, p, p + int(rng.random() * (last - p)))
            _two_means(points, first, size, centres, spreads, count, sums)
            middle = first
            for p in range(first, last):
                z0 = squared_distance(points, p, centres, count)
                if z0 <= squared_distance(points, p, centres, count + 1):
                    _swap(points, order, p, middle)
                    middle += 1
            _add_children(tree, node, count, middle)
            count += 2
            work += (last - first + _MEANS_STEPS * size) * points.shape[1]
        node += 1
    return node, count
