"""Linear systems on a graph: the pseudoinverse, fixed rows, and an added diagonal.

Each is conjugate gradients on the true Laplacian, with the graph's own preconditioner.
A product's error is amplified by the inverse of the system's smallest eigenvalue, so that is
estimated on the coarse graph first, and the tolerance of products is tightened to match.
Each takes a `guess` at its solution, such as that of a similar system, which saves iterations.
"""

import numpy as np

from ...utils.typing import Array
from ..linalg.cg import check_errors, column_dots, conjugate_gradients
from ..linalg.nullspace import Components, smallest_eigenvalue
from .base import RESOLUTION, Choice, Graph, StoredGraph

# Rounding moves a group behind a cut at RESOLUTION by about 1e-4, so entries stop above that.
_ENTRY_TOL = 1e-3
# The relative error that a sum of many terms may have.
_ROUNDING = 1e-13
# As a fraction of the energy of a unit spike on a typical node.
_LEAST_ENERGY = 1e-2


def _record_solver(graph: Graph) -> None:
    reason = f"Conjugate gradients ran, with {graph.preconditioner_name} as the preconditioner."
    graph.choices["solve"] = Choice("pcg", reason)


class Pseudoinverse:
    """L^+ for one graph, with the factor and the spectral gap kept between solves."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._plain = Components(graph.components)
        if not graph.is_exact:
            coarse = graph.coarse_graph
            weighted = Components(coarse.components, coarse.volumes)
            self._gap = smallest_eigenvalue(weighted.projected(coarse.factor(None)), coarse.volumes)

    def solve(self, B: Array, tol: float, guess: Array | None = None) -> tuple[Array, int]:
        """L^+ B, within `tol` in the Laplacian norm, and the number of iterations."""
        X, iterations = self.potentials(B, tol, guess)
        return self._plain.centred(X), iterations

    def potentials(self, B: Array, tol: float, guess: Array | None = None) -> tuple[Array, int]:
        """As `solve`, but with a mean of zero when nodes are weighted by degree.

        A remote node may have a huge potential. Its part in the plain mean would then round away
        the differences between all other nodes.
        """
        graph = self.graph if self.graph.is_exact else self.graph.with_tol(tol * self._gap)
        by_degree = Components(graph.components, graph.degrees)
        # Scaling keeps the squared norms of any right-hand side within range.
        sizes = np.maximum(np.abs(B).max(axis=0), np.finfo(float).tiny)
        B = by_degree.balanced(self._without_mean(B / sizes))
        precondition = by_degree.projected(graph.preconditioner(None))
        _record_solver(graph)
        if guess is not None:
            guess = by_degree.centred(guess / np.where(B.any(axis=0), sizes, np.inf))
        X, iterations = conjugate_gradients(graph.laplacian, precondition, B, tol, guess=guess)
        _check_cuts(graph, X, B, tol)
        return X * sizes, iterations

    def _without_mean(self, B: Array) -> Array:
        """B less its mean on each component, with no rounding error left on a light node.

        Such an error would be a current through the node's edges, however light they are.
        """
        means = self._plain.means(B)
        noise = _ROUNDING * self._plain.means(np.abs(B))
        means[np.abs(means) <= noise] = 0
        B = B - means
        B[np.abs(B) <= _ROUNDING * np.abs(means)] = 0
        return B


def _check_cuts(graph: Graph, X: Array, B: Array, tol: float) -> None:
    """Warn of current across a cut that is too weak for the preconditioner to see.

    L^+ is at least half of D^-1, so this lower bound on the error needs no preconditioner.
    """
    R = B - graph.laplacian(X)
    scaled = R / np.where(graph.degrees > 0, 2 * graph.degrees, np.inf)[:, None]
    check_errors(column_dots(R, scaled), np.abs(column_dots(X, B)), tol)


def grounded_solve(
    graph: Graph,
    ground: Array,
    B: Array,
    tol: float,
    least_eigenvalue: float,
    guess: Array | None = None,
) -> tuple[Array, int]:
    """(L + diag(ground))^-1 B, given a bound on its least eigenvalue relative to the volumes."""
    graph = graph.with_tol(tol * least_eigenvalue)
    inverse = graph.preconditioner(ground + RESOLUTION * graph.volumes)
    _record_solver(graph)
    return conjugate_gradients(
        lambda V: graph.laplacian(V) + ground[:, None] * V, inverse, B, tol, guess=guess
    )


def harmonic_extension(
    graph: Graph, fixed: Array, values: Array, tol: float, guess: Array | None = None
) -> tuple[Array, int]:
    """The function of least energy that equals `values`, at most 1 in size, on `fixed` nodes.

    `fixed` is a mask of shape (n_nodes,), and `values` has a row for each fixed node. The result
    fades to zero, or to the `guess`, behind cuts that are lighter than the resolution of float64.
    It is zero on a component without a fixed node.
    """
    X = np.zeros((len(fixed), values.shape[1]))
    X[fixed] = values
    free = ~fixed
    if not free.any():
        return X, 0
    if not graph.is_exact:
        graph = graph.with_tol(tol / _longest_walk(graph.coarse_graph, fixed, graph.coarse_index))
    _record_solver(graph)
    if guess is not None:
        reached = np.bincount(graph.components, fixed)[graph.components] > 0
        guess = guess * (free & reached)[:, None]
    iterations = 0
    # Conjugate gradients minimise energy, to which a very light node adds nothing. Such nodes
    # are solved for in a later round, with all heavier ones fixed.
    while free.any():
        X[free] = 0
        X, steps, unsettled = _relax(graph, free, X, tol, guess)
        guess = None
        iterations += steps
        free = free & (graph.volumes <= graph.volumes[unsettled].max(initial=0))
    return X, iterations


def _relax(
    graph: Graph, free: Array, boundary: Array, tol: float, guess: Array | None
) -> tuple[Array, int, Array]:
    """`boundary` with its free rows solved for; the iterations; the light nodes still in error."""
    volumes, open_rows = graph.volumes, free[:, None]
    light = free & (volumes < RESOLUTION * volumes[free].max())
    inverse = graph.preconditioner(RESOLUTION * volumes, free)
    pulls = graph.laplacian(boundary)
    # Errors are relative to the energy of the whole function, which the solve lowers from that
    # of the boundary values alone. A constant has none, hence the floor.
    initial = column_dots(boundary, pulls)
    floor = _LEAST_ENERGY * np.median(volumes)
    X, iterations = conjugate_gradients(
        lambda V: graph.laplacian(V) * open_rows,
        inverse,
        -pulls * open_rows,
        tol,
        np.where(light, np.inf, _ENTRY_TOL)[:, None],
        lambda gained: np.maximum(initial - gained, floor),
        guess=guess,
    )
    X += boundary
    if light.any():
        errors = inverse(graph.laplacian(X) * open_rows)
        light &= ~(np.abs(errors).max(axis=1) <= _ENTRY_TOL)
    return X, iterations, light


def _longest_walk(stored: StoredGraph, fixed: Array, nodes: Array | None) -> float:
    """The most steps that a random walk on `stored` is expected to take to a fixed node."""
    share = 1.0 * fixed if nodes is None else np.bincount(nodes, fixed) / np.bincount(nodes)
    volumes = stored.volumes
    steps = stored.factor((share + RESOLUTION) * volumes)(volumes[:, None])
    reached = np.bincount(stored.components, share)[stored.components] > 0
    return float(max(1.0, steps[reached].max()))
