"""Effective resistances in a sparse graph, and resampling by them.

R(i, j) is the squared distance between rows i and j of L^+ B' W^(1/2), and a few random
combinations of its columns keep those distances (Spielman and Srivastava, 2011). Each costs one
sparse solve.
"""

from typing import NamedTuple, Self

import numpy as np

from ...utils.jit import jit_fast
from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Sparse
from ..linalg.cg import Operator
from ..linalg.cholesky import factorize
from ..linalg.products import SparseProduct
from .edges import Edges

# Rounding hides a cut lighter than this share of the degrees on its smaller side. Tying each
# point to ground by that share keeps solves accurate across such cuts.
GROUND = 1e-10
# Resampling needs resistances only within a small factor: few columns, on a thinner graph.
_ROUGH_COLUMNS = 8
_GUIDE_DENSITY = 6.0
# A ground above this share of a point's degree would hide the resistances around it.
_SHORTING = 1e-3
# A cut around several nodes is not calibrated as a degree is, so it needs more edges.
_CUT_EMPHASIS = 3.0
_TASK_EDGES = 1 << 20


class Guide(NamedTuple):
    """A thin copy of a sample, and a solver for its Laplacian plus `ground`.

    It gives the resistances for resampling, and then preconditions the check.
    """

    graph: Sparse
    ground: Array
    solve: Operator

    @classmethod
    def of_graph(
        cls, graph: Sparse, sizes: Array, rng: np.random.Generator, n_threads: int
    ) -> Self:
        """The guide whose ground is a tiny share of each point's size."""
        ground, seed = GROUND * sizes, int(rng.integers(1 << 31))
        return cls(graph, ground, factorize(graph, ground, seed=seed, n_threads=n_threads))

    @classmethod
    def of_sample(
        cls, edges: Edges, degrees: Array, rng: np.random.Generator, n_threads: int
    ) -> Self:
        """The guide for a sample of a graph with these degrees."""
        graph = edges.thinned(_GUIDE_DENSITY * edges.leverage, rng).graph(len(degrees))
        return cls.of_graph(graph, point_sizes(graph.sum(axis=1), degrees), rng, n_threads)


def point_sizes(own_degrees: Array, degrees: Array) -> Array:
    """Products have absolute errors, so a check counts no point as lighter than a typical one."""
    sizes = np.maximum(own_degrees, degrees)
    return np.maximum(sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1.0)


def with_resistances(edges: Edges, guide: Guide, rng: np.random.Generator, n_threads: int) -> Edges:
    """The edges, with each leverage raised by the part of its resistance that degrees miss.

    With P = D^-1 W, L^+ is about D^-1 + P L^+ P'. The first term is in the leverage already. Only
    the second is estimated, so the noise of a few random columns matters only at weak cuts.
    """
    H = guide.graph
    degrees = H.sum(axis=1)
    if ((guide.ground > _SHORTING * degrees) & (degrees > 0)).any():
        guide = Guide.of_graph(H, np.where(degrees > 0, degrees, 1.0), rng, n_threads)
    _, ground, solve = guide
    currents = random_currents(H, _ROUGH_COLUMNS, rng)
    # Currents to ground reveal a cut across which the thin graph kept no edge.
    currents += np.sqrt(ground)[:, None] * rng.standard_normal(currents.shape)
    Z = SparseProduct(H, n_threads)(solve(currents)) / np.where(degrees > 0, degrees, 1)[:, None]
    Z *= np.sqrt(_CUT_EMPHASIS / _ROUGH_COLUMNS)

    def raised(part: slice) -> Array:
        resistance = squared_gaps(Z, edges.i[part], edges.j[part])
        return edges.leverage[part] + edges.weight[part] * resistance

    parts = slices(max(edges.size, 1), _TASK_EDGES)
    return edges._replace(leverage=np.concatenate(run_all(raised, parts, n_threads)))


def resample(edges: Edges, count: float, rng: np.random.Generator) -> Edges:
    """About `count` of the edges, kept in proportion to leverage."""
    if edges.size <= count:
        return edges
    # Newton's method from below, on a concave function of the rate.
    rate, expected = 0.0, 0.0
    while expected < 0.99 * count:
        slope = edges.leverage @ (rate * edges.leverage < 1)
        if slope == 0:
            break
        rate += (count - expected) / slope
        expected = np.minimum(rate * edges.leverage, 1).sum()
    return edges.thinned(rate * edges.leverage, rng)


def random_currents(H: Sparse, k: int, rng: np.random.Generator) -> Array:
    """k independent columns whose covariance is the Laplacian of H."""
    currents = np.zeros((H.shape[0], k))
    indptr, indices = H.indptr.astype(np.int64), H.indices.astype(np.int32, copy=False)
    for rows in slices(H.shape[0], max(1, _TASK_EDGES * H.shape[0] // max(H.nnz, 1))):
        _add_currents(indptr, indices, H.data, rows.start, rows.stop, currents, rng)
    return currents


@jit_fast
def squared_gaps(Z: Array, i: Array, j: Array) -> Array:
    """The squared distance between the rows Z[i] and Z[j], for each pair."""
    gaps = np.empty(len(i))
    for e in range(len(i)):
        gap = 0.0
        for k in range(Z.shape[1]):
            gap += (Z[i[e], k] - Z[j[e], k]) ** 2
        gaps[e] = gap
    return gaps


@jit_fast
def _add_currents(
    indptr: Array,
    indices: Array,
    weights: Array,
    first: int,
    last: int,
    currents: Array,
    rng: np.random.Generator,
) -> None:
    """Send sqrt(weight) along each edge of rows [first, last), in a random direction a column."""
    for i in range(first, last):
        for e in range(indptr[i], indptr[i + 1]):
            j = indices[e]
            if i < j:
                current, bits = np.sqrt(weights[e]), 0
                for k in range(currents.shape[1]):
                    bits = bits >> 1 if k % 32 else int(rng.random() * 2.0**32)
                    signed = current * (2 * (bits & 1) - 1)
                    currents[i, k] += signed
                    currents[j, k] -= signed
