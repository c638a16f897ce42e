"""Random pairs of points, drawn inside the pairs of a well-separated pair decomposition.

The decomposition is Callahan and Kosaraju's (1995), walked without being stored. Two nodes count
as separated once the chance of a pair varies little between them, or once they expect only a few
draws, so in few dimensions the work is O(n log n) plus the number of pairs drawn.
"""

import math
from typing import NamedTuple

import numpy as np

from ....utils.jit import inline, jit_bare
from ....utils.typing import Array
from ...geometry.binary_tree import Tree, squared_distance
from .._kernel_table import ProfileTable, value_at, value_range

# Splitting two nodes costs as much as rejecting this many candidates.
_FEW_CANDIDATES = 4.0
# Nodes whose mean chance is at least this share of their largest are not split.
_TIGHT = 0.3
# exp(-_CERTAIN) is zero: the hazard of a pair that is always a candidate.
_CERTAIN = 800.0


class Field(NamedTuple):
    """A number on each point, in the tree's order, with its maximum and mean in each node."""

    points: Array
    top: Array
    mean: Array


class Groups(NamedTuple):
    """Labels of points in the tree's order, and of nodes (-1 if mixed); each label's two ends."""

    points: Array
    nodes: Array
    first: Array
    last: Array


def groups_on(tree: Tree, labels: Array, count: int) -> Groups:
    """Summarise `labels`, which run from 0 to count - 1."""
    positions, first, last = np.arange(len(labels)), np.full(count, len(labels)), np.full(count, 0)
    np.minimum.at(first, labels, positions)
    np.maximum.at(last, labels, positions)
    return Groups(labels, tree.common_labels(labels), first, last)


def field_on(tree: Tree, values: Array) -> Field:
    """Summarise `values` in every node."""
    means = tree.reduce(np.add, values) / (tree.stop - tree.start)
    return Field(values, tree.reduce(np.maximum, values), means)


@inline
def _point_to_box(points: Array, p: int, boxes: Array, node: int) -> tuple[float, float]:
    near = far = 0.0
    for k in range(points.shape[1]):
        below, above = boxes[node, 0, k] - points[p, k], points[p, k] - boxes[node, 1, k]
        near += max(max(below, above), 0.0) ** 2
        far += min(below, above) ** 2
    return near, far


@inline
def _box_to_box(boxes: Array, a: int, b: int) -> tuple[float, float]:
    near = far = 0.0
    for k in range(boxes.shape[2]):
        below, above = boxes[a, 0, k] - boxes[b, 1, k], boxes[b, 0, k] - boxes[a, 1, k]
        near += max(max(below, above), 0.0) ** 2
        far += min(below, above) ** 2
    return near, far


@jit_bare
def estimate_outflows(
    tree: Tree,
    boxes: Array,
    table: ProfileTable,
    mass: Field,
    groups: Groups,
    rows: Array,
    slack: float,
    totals: Array,
    stack: Array,
    rng: np.random.Generator,
) -> None:
    """Add to `totals` an unbiased estimate of the weight from `rows` to other groups than theirs.

    A node is stood for by one random point once that can err by at most `slack` times the total
    so far. `stack` has one more entry than the tree has levels.
    """
    points, start, stop, left = tree.points, tree.start, tree.stop, tree.left
    for p in rows:
        label, size = groups.points[p], 1
        total = totals[label] / mass.points[p]
        stack[0] = 0
        while size:
            size -= 1
            node = stack[size]
            if groups.nodes[node] == label:
                continue
            near, far = _point_to_box(points, p, boxes, node)
            at_near, at_far, high = value_range(table, near, far)
            if high == 0:
                continue
            first, count, child = start[node], stop[node] - start[node], left[node]
            foreign = first > groups.last[label] or first + count <= groups.first[label]
            low = min(at_near, at_far) if foreign else 0.0
            if count * (high * mass.top[node] - low * mass.mean[node]) <= slack * total:
                q = first + int(rng.random() * count)
                if groups.points[q] != label:
                    z = squared_distance(points, p, points, q)
                    total += count * mass.points[q] * value_at(table, z)
            elif child:
                # The heavier child goes first, so that the total grows early.
                lead = 0.0
                for k in range(points.shape[1]):
                    lead += abs(boxes[child, 0, k] + boxes[child, 1, k] - 2 * points[p, k])
                    lead -= abs(boxes[child + 1, 0, k] + boxes[child + 1, 1, k] - 2 * points[p, k])
                second = (lead > 0) != (at_far > at_near)
                stack[size], stack[size + 1] = child + 1 - second, child + second
                size += 2
            else:
                for q in range(first, first + count):
                    if groups.points[q] != label:
                        z = squared_distance(points, p, points, q)
                        total += mass.points[q] * value_at(table, z)
        totals[label] = total * mass.points[p]


@jit_bare
def draw_pairs(
    tree: Tree,
    boxes: Array,
    table: ProfileTable,
    mass: Field,
    pull: Field,
    groups: Groups,
    stack: Array,
    size: int,
    ends: Array,
    chances: Array,
    rng: np.random.Generator,
) -> int:
    """Draw from the pairs of nodes stack[:size], each pair of points p, q in different groups.

    Draws are independent, with chance ``f(z) (pull[p] mass[q] + mass[p] pull[q])`` or 1. They
    are written to `ends` and `chances` while those have room, and their number is returned.
    `stack` needs four spare rows for each level of the tree.
    """
    points, start, stop, left = tree.points, tree.start, tree.stop, tree.left
    found, wait = 0, -math.log1p(-rng.random())
    while size:
        size -= 1
        a, b = stack[size, 0], stack[size, 1]
        if groups.nodes[a] >= 0 and groups.nodes[a] == groups.nodes[b]:
            continue
        near, far = _box_to_box(boxes, a, b)
        at_near, at_far, high = value_range(table, near, far)
        bound = min(high * (pull.top[a] * mass.top[b] + mass.top[a] * pull.top[b]), 1.0)
        if bound == 0:
            continue
        width = np.int64(stop[b] - start[b])
        cells = (stop[a] - start[a]) * width
        if a == b and left[a]:
            for k in range(3):
                stack[size + k, 0], stack[size + k, 1] = left[a] + k // 2, left[a] + (k + 1) // 2
            size += 3
            continue
        if (left[a] or left[b]) and bound * cells > _FEW_CANDIDATES:
            typical = pull.mean[a] * mass.mean[b] + mass.mean[a] * pull.mean[b]
            if min(at_near, at_far) * typical < _TIGHT * bound:
                wider = 0.0
                for k in range(points.shape[1]):
                    wider += boxes[b, 1, k] - boxes[b, 0, k] - (boxes[a, 1, k] - boxes[a, 0, k])
                if not left[a] or (left[b] and wider > 0):
                    a, b = b, a
                for k in range(2):
                    stack[size + k, 0], stack[size + k, 1] = left[a] + k, b
                size += 2
                continue
        # Each cell is a candidate with chance `bound`. An exponential wait skips to the next.
        certain = bound > _TIGHT
        bound, hazard = (1.0, _CERTAIN) if certain else (bound, -math.log1p(-bound))
        cell = 0
        while wait < hazard * (cells - cell):
            if not certain:
                cell = min(cell + int(wait / hazard), cells - 1)
                wait = -math.log1p(-rng.random())
            p, q = start[a] + cell // width, start[b] + cell % width
            cell += 1
            if groups.points[p] == groups.points[q] or (a == b and p > q):
                continue
            chance = value_at(table, squared_distance(points, p, points, q))
            chance *= pull.points[p] * mass.points[q] + mass.points[p] * pull.points[q]
            if rng.random() * bound < chance:
                if found < len(chances):
                    ends[0, found], ends[1, found] = tree.order[p], tree.order[q]
                    chances[found] = min(chance, 1.0)
                found += 1
        wait -= hazard * (cells - cell)
    return found
