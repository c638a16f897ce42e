"""Effective resistances in a sparse graph, and resampling by them.

R(i, j) is the squared distance between rows i and j of L^+ B' W^(1/2), and a few random
combinations of its columns keep those distances (Spielman and Srivastava, 2011). Each costs one
sparse solve.
"""

import warnings

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtr, chdtrc
from sklearn.exceptions import ConvergenceWarning

from ...utils.jit import jit_fast
from ...utils.parallel import ordered_map, run_all, slices
from ...utils.typing import Array, Sparse
from ..linalg.cholesky import Factor, laplacian_of
from .edges import Edges, task_seeds

# Rounding hides a cut lighter than this share of the degrees on its smaller side. Tying each
# point to ground by that share keeps solves accurate across such cuts.
GROUND = 1e-10
# Resampling needs resistances only within a small factor: few columns, on a thinner graph.
_ROUGH_COLUMNS = 8
_ROUGH_DENSITY = 6.0
# Rough resistances are discounted, so that their noise seldom overrules the leverage by cuts.
_ROUGH_TRUST = 0.6
# The chance that some pair given to `resistances` misses eps.
_FAILURE = 1e-3
# The share of eps left to the solves when columns are random.
_SOLVE_SHARE = 0.1
_MAX_ITERATIONS = 200
_TASK_ENTRIES = 1 << 17
_TASK_EDGES = 1 << 20


def with_resistances(edges: Edges, n: int, rng: np.random.Generator, n_threads: int) -> Edges:
    """The edges, with each leverage raised to about weight times effective resistance."""
    H = edges.thinned(_ROUGH_DENSITY * edges.leverage, rng).graph(n)
    degrees = H.sum(axis=1)
    factor = Factor(H, np.where(degrees > 0, GROUND * degrees, 1.0), int(rng.integers(1 << 31)))
    currents = random_currents(H, _ROUGH_COLUMNS, rng)
    Z = np.ascontiguousarray(factor.solve(currents)) * np.sqrt(_ROUGH_TRUST / _ROUGH_COLUMNS)

    def raised(part: slice) -> Array:
        resistance = _squared_gaps(Z, edges.i[part], edges.j[part])
        return np.maximum(edges.leverage[part], edges.weight[part] * resistance)

    parts = slices(max(edges.size, 1), _TASK_EDGES)
    return edges._replace(leverage=np.concatenate(run_all(raised, parts, n_threads)))


def resample(edges: Edges, count: float, rng: np.random.Generator) -> Edges:
    """About `count` of the edges, kept in proportion to leverage."""
    if edges.size <= count:
        return edges
    # Newton's method from below, on a concave function of the rate.
    rate, expected = 0.0, 0.0
    while expected < 0.99 * count:
        slope = edges.leverage.sum(where=rate * edges.leverage < 1)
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


def resistances(
    H: Sparse, i: Array, j: Array, eps: float, rng: np.random.Generator, n_threads: int
) -> Array:
    """The effective resistance of each pair (i, j) within 1 +- eps; infinite across components."""
    H = sp.csr_array(H, dtype=np.float64, copy=True)
    H.eliminate_zeros()
    components = connected_components(H, directed=False)[1]
    result = np.where(components[i] == components[j], 0.0, np.inf)
    wanted = (result == 0) & (i != j)
    if not wanted.any():
        return result
    i, j, n = i[wanted].astype(np.int32), j[wanted].astype(np.int32), H.shape[0]
    L, factor = laplacian_of(H), Factor(H, None, int(rng.integers(1 << 31)))
    k = _columns_needed(len(i), (1 - _SOLVE_SHARE) * eps)
    width = int(np.clip(_TASK_ENTRIES // n, 1, 32))

    def by_pairs(part: slice) -> Array:
        B, columns = np.zeros((n, part.stop - part.start)), np.arange(part.stop - part.start)
        B[i[part], columns], B[j[part], columns] = 1, -1
        # The error of b'x is the square of the error of x in the Laplacian norm.
        X = _solve(L, factor, B, np.sqrt(eps) / 3)
        return X[i[part], columns] - X[j[part], columns]

    def by_random_columns(task: tuple[slice, int]) -> Array:
        B = random_currents(H, task[0].stop - task[0].start, np.random.default_rng(task[1]))
        return _squared_gaps(_solve(L, factor, B, _SOLVE_SHARE * eps / np.sqrt(n)), i, j) / k

    # A random column takes about three times the iterations of a pair's own.
    if len(i) <= 3 * k:
        result[wanted] = np.concatenate(run_all(by_pairs, slices(len(i), width), n_threads))
    else:
        parts = slices(k, width)
        tasks = zip(parts, task_seeds(rng, len(parts)))
        result[wanted] = sum(ordered_map(by_random_columns, tasks, n_threads))
    return result


def _columns_needed(n_pairs: int, eps: float) -> int:
    """A k for which n_pairs means of k squared normal variables all lie within 1 +- eps."""
    k = 8
    while n_pairs * (chdtr(k, k * (1 - eps)) + chdtrc(k, k * (1 + eps))) > _FAILURE:
        k += k // 8
    return k


def _solve(L: Sparse, factor: Factor, B: Array, tol: float) -> Array:
    """Conjugate gradients on each column, to a relative error of about `tol` in the norm of L."""
    X, direction, residual = np.zeros(B.shape), np.zeros(B.shape), B.copy()
    previous = np.full(B.shape[1], np.inf)
    for _ in range(_MAX_ITERATIONS):
        step = factor.solve(residual)
        left = np.einsum("ij,ij->j", residual, step)
        active = ~(np.abs(left) <= tol**2 * np.einsum("ij,ij->j", B, X))
        if not active.any():
            return X
        direction = step + direction * (left / previous)
        image = L @ direction
        length = active * left / np.where(active, np.einsum("ij,ij->j", direction, image), 1)
        X += length * direction
        residual -= length * image
        previous = np.where(active, left, np.inf)
    warnings.warn(
        "Some effective resistances may miss eps: the graph has cuts too light for float64. "
        "Use a wider kernel.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return X


@jit_fast
def _squared_gaps(Z: Array, i: Array, j: Array) -> Array:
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
