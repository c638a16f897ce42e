"""The compiled sum of a kernel over a tree of boxes, to a relative error."""

import numpy as np

from ...utils.jit import inline, jit, jit_inner
from ...utils.typing import Array
from ..geometry.binary_tree import Tree, squared_distance


@jit_inner
def _exponent(shape: int, z: float) -> float:
    """Minus the logarithm of an unbounded kernel, and zero for the others."""
    return 0.5 * z if shape == 0 else np.sqrt(z) if shape == 1 else 0.0


@jit_inner
def _value(shape: int, z: float, shift: float) -> float:
    """The kernel, which is numbered as in SHAPES, times exp(shift)."""
    if shape < 2:
        return np.exp(min(shift - _exponent(shape, z), 0.0))
    if z >= 1:
        return 0.0
    if shape < 4:
        return 1.0 if shape == 2 else 1 - z
    return 1 - np.sqrt(z) if shape == 4 else np.cos(np.pi / 2 * np.sqrt(z))


@inline
def _reach(boxes: Array, node: int, queries: Array, q: int) -> tuple[float, float]:
    """The least and the greatest squared distance from a query to a box."""
    nearest, farthest = 0.0, 0.0
    for k in range(queries.shape[1]):
        below, above = boxes[node, 0, k] - queries[q, k], queries[q, k] - boxes[node, 1, k]
        nearest += max(max(below, above), 0.0) ** 2
        farthest += min(below, above) ** 2
    return nearest, farthest


@jit
def log_sums(
    tree: Tree,
    boxes: Array,
    masses: Array,
    weights: Array,
    shape: int,
    rate: float,
    tol: float,
    queries: Array,
    stack: Array,
    out: Array,
) -> None:
    """Write the logarithm of each query's sum. `rate` is one over the squared bandwidth.

    Nearer boxes come first. A box is taken whole if its error is within its share, by mass, of tol
    times the sum so far. The sum is held relative to the nearest point yet, so it cannot underflow.
    """
    for q in range(len(queries)):
        total = 0.0
        shift = _exponent(shape, rate * squared_distance(tree.points, 0, queries, q))
        stack[0] = 0
        depth = 1
        while depth:
            depth -= 1
            node = stack[depth]
            nearest, farthest = _reach(boxes, node, queries, q)
            # A box that may hold the nearest point yet is always opened.
            if _exponent(shape, rate * nearest) >= shift:
                high = _value(shape, rate * nearest, shift)
                low = _value(shape, rate * farthest, shift)
                if (high - low) * masses[0] <= tol * total:
                    total += masses[node] * (high + low) / 2
                    continue
            child = tree.left[node]
            if child:
                first = _reach(boxes, child, queries, q)[0]
                second_is_nearer = _reach(boxes, child + 1, queries, q)[0] < first
                stack[depth] = child + 1 - second_is_nearer
                stack[depth + 1] = child + second_is_nearer
                depth += 2
                continue
            for p in range(tree.start[node], tree.stop[node]):
                z = rate * squared_distance(tree.points, p, queries, q)
                exponent = _exponent(shape, z)
                if exponent < shift:
                    total *= np.exp(exponent - shift)
                    shift = exponent
                total += weights[p] * _value(shape, z, shift)
        out[q] = np.log(total) - shift
