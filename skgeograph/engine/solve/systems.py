"""Linear systems on a graph: the pseudoinverse, fixed rows, and an added diagonal.

Each is conjugate gradients on the true Laplacian, with the graph's own preconditioner.
A product's error is amplified by the inverse of the system's smallest eigenvalue, so that is
estimated on the coarse graph first, and the tolerance of products is tightened to match.
"""

import numpy as np

from ...utils.arrays import median
from ...utils.typing import Array
from ..linalg.cg import check_errors, column_dots, conjugate_gradients
from ..linalg.nullspace import Components, smallest_eigenvalue
from .base import RESOLUTION, Choice, Graph, StoredGraph
from .shallow import is_shallow, shallow_extension

# Rounding moves a group behind a cut at RESOLUTION by about 1e-4, so entries stop above that.
_ENTRY_TOL = 1e-3
# The relative error that a sum of many terms may have.
_ROUNDING = 1e-13
# As a fraction of the energy of a unit spike on a typical node.
_LEAST_ENERGY = 1e-2


def _record_solver(graph: Graph, preconditioner: str | None = None) -> None:
    name = preconditioner or graph.preconditioner_name
    reason = f"Conjugate gradients ran, with {name} as the preconditioner."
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

    def solve(self, B: Array, tol: float) -> tuple[Array, int]:
        """L^+ B, within `tol` in the Laplacian norm, and the number of iterations."""
        X, iterations = self.potentials(B, tol)
        return self._plain.centred(X), iterations

    def potentials(self, B: Array, tol: float) -> tuple[Array, int]:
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
        X, iterations = conjugate_gradients(graph.laplacian, precondition, B, tol)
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
    graph: Graph, ground: Array, B: Array, tol: float, least_eigenvalue: float
) -> tuple[Array, int]:
    """(L + diag(ground))^-1 B, given a bound on its least eigenvalue relative to the volumes."""
    graph = graph.with_tol(tol * least_eigenvalue)
    inverse = graph.preconditioner(ground + RESOLUTION * graph.volumes)
    _record_solver(graph)
    return conjugate_gradients(lambda V: graph.laplacian(V) + ground[:, None] * V, inverse, B, tol)


def harmonic_extension(graph: Graph, fixed: Array, values: Array, tol: float) -> tuple[Array, int]:
    """The function of least energy that equals `values`, at most 1 in size, on `fixed` nodes.

    `fixed` is a mask of shape (n_nodes,), and `values` has a row for each fixed node. The result
    fades to zero behind cuts that are lighter than the resolution of float64.
    """
    X = np.zeros((len(fixed), values.shape[1]))
    X[fixed] = values
    free = ~fixed
    if not free.any():
        return X, 0
    if not graph.is_exact:
        graph = graph.with_tol(tol / _longest_walk(graph.coarse_graph, fixed, graph.coarse_index))
    if isinstance(graph, StoredGraph) and is_shallow(graph, fixed):
        found = shallow_extension(graph, free, X, tol, _least_energy(graph))
        if found is not None:
            _record_solver(graph, "aggregates of nodes")
            return found
    _record_solver(graph)
    iterations = 0
    # Conjugate gradients minimise energy, to which a very light node adds nothing. Such nodes
    # are solved for in a later round, with all heavier ones fixed.
    while free.any():
        X[free] = 0
        X, steps, unsettled = _relax(graph, free, X, tol)
        iterations += steps
        free = free & (graph.volumes <= graph.volumes[unsettled].max(initial=0))
    return X, iterations


def _relax(graph: Graph, free: Array, boundary: Array, tol: float) -> tuple[Array, int, Array]:
    """`boundary` with its free rows solved for; the iterations; the light nodes still in error."""
    volumes, open_rows = graph.volumes, free[:, None]
    light = free & (volumes < RESOLUTION * volumes[free].max())
    inverse = graph.preconditioner(RESOLUTION * volumes, free)
    pulls = graph.laplacian(boundary)
    # Errors are relative to the energy of the whole function, which the solve lowers from that
    # of the boundary values alone.
    initial, floor = column_dots(boundary, pulls), _least_energy(graph)
    X, iterations = conjugate_gradients(
        lambda V: graph.laplacian(V) * open_rows,
        inverse,
        -pulls * open_rows,
        tol,
        np.where(light, np.inf, _ENTRY_TOL)[:, None],
        lambda gained: np.maximum(initial - gained, floor),
    )
    X += boundary
    if light.any():
        errors = inverse(graph.laplacian(X) * open_rows)
        light &= ~(np.abs(errors).max(axis=1) <= _ENTRY_TOL)
    return X, iterations, light


def _least_energy(graph: Graph) -> float:
    """What errors are relative to at the least. A constant function has no energy of its own."""
    return _LEAST_ENERGY * median(graph.volumes)


def _longest_walk(stored: StoredGraph, fixed: Array, nodes: Array | None) -> float:
    """The most steps that a random walk on `stored` is expected to take to a fixed node."""
    share = 1.0 * fixed if nodes is None else np.bincount(nodes, fixed) / np.bincount(nodes)
    volumes = stored.volumes
    steps = stored.factor((share + RESOLUTION) * volumes)(volumes[:, None])
    reached = np.bincount(stored.components, share)[stored.components] > 0
    return float(max(1.0, steps[reached].max()))
