"""Exact products with the `Threshold` kernel in few dimensions, by range counting.

Each small box of targets descends a tree of the sources. A box that lies inside the radius adds
its total at once, and one outside it is skipped. Only sources near the boundary of a ball are
tested pair by pair, so the work is O(n^(2 - 1/d)) at the worst, in linear memory.

References
----------
Gray and Moore, "'N-body' problems in statistical learning" (2000).
"""

import numpy as np

from ...utils.jit import inline, jit, jit_fast
from ...utils.parallel import run_all, slices
from ...utils.typing import Array
from ..geometry.binary_tree import Tree, box_tree
from .base import Cost, Problem, Product

MAX_DIMENSIONS = 3
# The most targets that descend together. More share the descent, but widen the boundary.
_TARGETS = 48
# A source node of up to this many points is not split.
_SOURCES = 24
# Sources near the boundary are collected in a buffer of this size, which stays in the cache.
_BUFFER = 1024
# Boxes of targets in one task.
_TASK_BOXES = 64
# Columns in one pass.
_COLUMNS = 16
# Seconds for a call, to put a point in a tree, to visit it, and for a pair that is tested.
_CALL, _BUILD, _VISIT, _PAIR = 1e-3, 3e-7, 1e-7, 1.5e-10


class BoxProduct(Product):
    """Sums over the sources within a radius of each target."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._sources = box_tree(_in_space(problem.sources))
        targets = self._sources if problem.symmetric else box_tree(_in_space(problem.targets))
        self._targets, target_boxes = targets
        nodes = self._targets.subtrees(_TARGETS)
        nodes = nodes[np.argsort(self._targets.start[nodes])]
        self._runs = np.column_stack([self._targets.start[nodes], self._targets.stop[nodes]])
        self._boxes = target_boxes[nodes]
        radius = problem.kernel.facts.step_radius
        assert radius is not None
        self._limit = radius**2

    @staticmethod
    def unsupported_reason(problem: Problem) -> str | None:
        if problem.kernel.facts.step_radius is None:
            return (
                f"counting boxes supports only Threshold, not {problem.kernel!r}. "
                "Use method='auto'."
            )
        if problem.n_features > MAX_DIMENSIONS or problem.sparse:
            return (
                f"counting boxes needs dense points in at most {MAX_DIMENSIONS} dimensions, and "
                f"these have {problem.n_features} features. Use method='direct'."
            )
        return None

    @staticmethod
    def cost(problem: Problem) -> Cost:
        (m, n), d = problem.shape, max(problem.n_features, 1)
        # The worst case: a boundary as thick as a box of targets, right across the points.
        tested = m * n * min(1.0, d * (_TARGETS / m) ** (1 / d))
        return Cost(
            _CALL + _BUILD * (m + n), _CALL + _PAIR * tested, _VISIT * (m + n) + _PAIR * tested / 3
        )

    def apply(self, V: Array) -> Array:
        result = np.empty((self.problem.shape[0], V.shape[1]))
        for columns in slices(V.shape[1], _COLUMNS):
            result[self._targets.order, columns] = self._sums(V[:, columns])
        return result - V if self.problem.zero_diagonal else result

    def _sums(self, V: Array) -> Array:
        """The product with the diagonal, with rows in the order of the targets' tree."""
        tree, boxes = self._sources
        charges = np.ascontiguousarray(V[tree.order])
        totals = np.column_stack([tree.reduce(np.add, column) for column in charges.T])
        sums = np.zeros((self.problem.shape[0], V.shape[1]))
        sources = tree, boxes, charges, totals

        def add(part: slice) -> None:
            targets = self._targets.points, self._runs[part], self._boxes[part]
            _sum_within(*sources, *targets, self._limit, np.inf, sums)

        run_all(add, slices(len(self._runs), _TASK_BOXES), self.problem.n_threads)
        return sums


def _in_space(X: Array) -> Array:
    """The points with zeros for the missing coordinates, so that one loop serves every d."""
    return np.pad(X, ((0, 0), (0, MAX_DIMENSIONS - X.shape[1])))


@inline
def _squared_norm(x: float, y: float, z: float, infinity: float) -> float:
    """The minimum keeps multiplies and adds from being fused, so ties round as in the kernel."""
    return min(x * x, infinity) + min(y * y, infinity) + min(z * z, infinity)


@inline
def _gaps(low: float, high: float, other_low: float, other_high: float) -> tuple[float, float]:
    """The least and the greatest distance between two intervals."""
    below, above = other_low - high, low - other_high
    return max(max(below, above), 0.0), min(below, above)


@jit
def _sum_within(
    tree: Tree,
    boxes: Array,
    charges: Array,
    totals: Array,
    targets: Array,
    runs: Array,
    run_boxes: Array,
    limit: float,
    infinity: float,
    sums: Array,
) -> None:
    """For the targets of each run, add to `sums` the charges within the squared distance `limit`.

    `boxes` (n_nodes, 2, 3) and `totals` (n_nodes, n_columns) describe the nodes of the sources'
    `tree`, and `charges` (n, n_columns) its points. `runs` (n_runs, 2) are ranges of rows of
    `targets` (m, 3) and of `sums` (m, n_columns), and `run_boxes` (n_runs, 2, 3) bound them.
    """
    points, start, stop, left = tree.points, tree.start, tree.stop, tree.left
    n_columns = charges.shape[1]
    stack = np.empty(tree.depth[-1] + 2, np.int32)
    shared, inside = np.empty(n_columns), np.empty(_BUFFER)
    boundary, their_charges = np.empty((MAX_DIMENSIONS, _BUFFER)), np.empty((n_columns, _BUFFER))
    for run in range(len(runs)):
        first, last = runs[run, 0], runs[run, 1]
        x0, y0, z0 = run_boxes[run, 0, 0], run_boxes[run, 0, 1], run_boxes[run, 0, 2]
        x1, y1, z1 = run_boxes[run, 1, 0], run_boxes[run, 1, 1], run_boxes[run, 1, 2]
        shared.fill(0.0)
        stack[0], height, size = 0, 1, 0
        while height:
            height -= 1
            node = stack[height]
            near_x, far_x = _gaps(x0, x1, boxes[node, 0, 0], boxes[node, 1, 0])
            near_y, far_y = _gaps(y0, y1, boxes[node, 0, 1], boxes[node, 1, 1])
            near_z, far_z = _gaps(z0, z1, boxes[node, 0, 2], boxes[node, 1, 2])
            if _squared_norm(far_x, far_y, far_z, infinity) <= limit:
                for column in range(n_columns):
                    shared[column] += totals[node, column]
            elif _squared_norm(near_x, near_y, near_z, infinity) <= limit:
                if stop[node] - start[node] > _SOURCES:
                    stack[height], stack[height + 1] = left[node] + 1, left[node]
                    height += 2
                else:
                    for q in range(start[node], stop[node]):
                        for k in range(MAX_DIMENSIONS):
                            boundary[k, size] = points[q, k]
                        for column in range(n_columns):
                            their_charges[column, size] = charges[q, column]
                        size += 1
            if size + _SOURCES > _BUFFER or height == 0:
                for t in range(first, last):
                    x, y, z = targets[t, 0], targets[t, 1], targets[t, 2]
                    for u in range(np.uint64(size)):
                        dx, dy, dz = boundary[0, u] - x, boundary[1, u] - y, boundary[2, u] - z
                        inside[u] = 1.0 if _squared_norm(dx, dy, dz, infinity) <= limit else 0.0
                    for column in range(n_columns):
                        sums[t, column] += _dot(inside, their_charges, column, size)
                size = 0
        for t in range(first, last):
            for column in range(n_columns):
                sums[t, column] += shared[column]


@jit_fast
def _dot(vector: Array, matrix: Array, row: int, size: int) -> float:
    total = 0.0
    for u in range(np.uint64(size)):
        total += vector[u] * matrix[row, u]
    return total
