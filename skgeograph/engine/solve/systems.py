"""Linear systems on a graph: the pseudoinverse, fixed rows, and an added diagonal.

Each is conjugate gradients on the true Laplacian, with the graph's own preconditioner.
A product's error is amplified by the inverse of the system's smallest eigenvalue, so that is
estimated on the coarse graph first, and the tolerance of products is tightened to match.
"""

import numpy as np

from ...utils.typing import Array
from ..geometry.coarsen import cell_sums
from ..linalg.cg import check_errors, column_dots, conjugate_gradients
from .base import RESOLUTION, Choice, Graph, StoredGraph, factorize

# Rounding moves a group that is tied at RESOLUTION by about 1e-4, so entries stop above that.
_ENTRY_TOL = 1e-3
_POWER_STEPS = 4
# As a share of the energy of a unit spike on a typical node.
_LEAST_ENERGY = 1e-2
_PCG = Choice("pcg", "Conjugate gradients ran, with a Cholesky factor as the preconditioner.")


def centred(V: Array, components: Array, weights: Array | None = None) -> Array:
    """V less its (weighted) mean on each component."""
    totals = np.bincount(components, weights)[:, None]
    sums = cell_sums(components, V if weights is None else V * weights[:, None])
    return V - (sums / np.where(totals > 0, totals, 1)).take(components, axis=0)


def _spectral_gap(stored: StoredGraph) -> float:
    """Roughly the least non-zero eigenvalue of L x = lambda D x, by inverse iteration."""
    volumes, solve = stored.volumes, factorize(stored.W, RESOLUTION * stored.volumes)
    x, growth = np.random.default_rng(0).standard_normal((len(volumes), 1)), 1.0
    for _ in range(_POWER_STEPS):
        x = centred(x, stored.components, volumes)
        growth = float(np.sqrt(volumes @ x[:, 0] ** 2))
        if growth == 0:
            return 1.0
        x = solve(volumes[:, None] * x / growth)
    return min(1.0, 1 / growth)


def pseudoinverse(graph: Graph, B: Array, tol: float) -> tuple[Array, int]:
    """L^+ B, within `tol` in the Laplacian norm, and the number of iterations."""
    components = graph.components
    if not graph.is_exact:
        graph = graph.with_tol(tol * _spectral_gap(graph.coarse_graph))
    # Scaling keeps the squared norms of any right-hand side within range.
    sizes = np.maximum(np.abs(B).max(axis=0), np.finfo(float).tiny)
    B, degrees, inverse = centred(B / sizes, components), graph.degrees, graph.preconditioner(None)

    def precondition(R: Array) -> Array:
        # Rounding in a residual comes from the heavy nodes, so it is taken from them again;
        # and solutions are kept small where degrees are large, so that products lose least.
        totals = np.bincount(components, degrees)[:, None]
        excess = cell_sums(components, R) / np.where(totals > 0, totals, 1)
        R = R - degrees[:, None] * excess.take(components, axis=0)
        return centred(inverse(R), components, degrees)

    graph.choices["solve"] = _PCG
    X, iterations = conjugate_gradients(graph.laplacian, precondition, B, tol)
    _check_cuts(graph, X, B, tol)
    return centred(X, components) * sizes, iterations


def _check_cuts(graph: Graph, X: Array, B: Array, tol: float) -> None:
    """Warn of current across a cut that is too weak for the preconditioner to see.

    L^+ is at least half of D^-1, so this lower bound on the error needs no preconditioner.
    """
    R = B - graph.laplacian(X)
    scaled = R / np.where(graph.degrees > 0, 2 * graph.degrees, np.inf)[:, None]
    check_errors(column_dots(R, scaled), np.abs(column_dots(X, B)), tol)


def grounded_solve(
    graph: Graph, ground: Array, B: Array, tol: float, least_eigenvalue: float
) -> tuple[Array, int]:
    """(L + diag(ground))^-1 B, given a bound on its least eigenvalue relative to the volumes."""
    graph = graph.with_tol(tol * least_eigenvalue)
    inverse = graph.preconditioner(ground + RESOLUTION * graph.volumes)
    graph.choices["solve"] = _PCG
    return conjugate_gradients(lambda V: graph.laplacian(V) + ground[:, None] * V, inverse, B, tol)


def harmonic_extension(graph: Graph, fixed: Array, values: Array, tol: float) -> tuple[Array, int]:
    """The function of least energy that equals `values`, at most 1 in size, on `fixed` nodes.

    It is zero on groups that are not tied to any fixed node within the resolution of float64.
    """
    boundary = np.zeros((len(fixed), values.shape[1]))
    boundary[fixed] = values
    free = ~fixed
    if not free.any():
        return boundary, 0
    if not graph.is_exact:
        graph = graph.with_tol(tol / _longest_walk(graph.coarse_graph, fixed, graph.coarse_index))
    # Scaling by the volumes lets the solver see the entries of weakly tied groups.
    inverse, open_rows = graph.preconditioner(RESOLUTION * graph.volumes, free), free[:, None]
    pulls = graph.laplacian(boundary)
    # Errors are relative to the energy of the whole function, which the solve lowers from that
    # of the boundary values alone. A constant has none, hence the floor.
    initial, floor = column_dots(boundary, pulls), _LEAST_ENERGY * np.median(graph.volumes)
    graph.choices["solve"] = _PCG
    X, iterations = conjugate_gradients(
        lambda V: graph.laplacian(V) * open_rows,
        inverse,
        -pulls * open_rows,
        tol,
        _ENTRY_TOL,
        lambda gained: np.maximum(initial - gained, floor),
    )
    return X + boundary, iterations


def _longest_walk(stored: StoredGraph, fixed: Array, nodes: Array | None) -> float:
    """The most steps that a random walk on `stored` is expected to take to a fixed node."""
    share = 1.0 * fixed if nodes is None else np.bincount(nodes, fixed) / np.bincount(nodes)
    volumes = stored.volumes
    steps = factorize(stored.W, (share + RESOLUTION) * volumes)(volumes[:, None])
    reached = np.bincount(stored.components, share)[stored.components] > 0
    return float(max(1.0, steps[reached].max()))
