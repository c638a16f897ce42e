"""The `Graph` interface that solvers work with, and `StoredGraph`, whose weights are in memory."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...utils.typing import Array, Weights
from ..linalg.cg import Operator
from ..linalg.cholesky import Factor

# A cut lighter than this fraction of the adjacent degrees is below what float64 can resolve.
RESOLUTION = 1e-12
# Eigenvalues below this are not told apart.
SHIFT = 100 * RESOLUTION


class Choice(NamedTuple):
    """A method that ran, and the reason why it was chosen."""

    method: str
    reason: str


class Graph(ABC):
    """A weighted graph whose nodes may each stand for several points.

    Attributes
    ----------
    masses : ndarray of shape (n_nodes,)
        The total weight of each node's points.
    loops : ndarray of shape (n_nodes,)
        The weight of the edges among those points. It adds to a node's volume, but not to the
        Laplacian.
    is_exact : bool
        Whether the weights are in memory. Products are then exact, and `coarse_graph` is the
        graph itself.
    choices : dict of str to Choice
        The last method that ran for each of "multiply", "sparsify", "solve" and "eigensolver".
        An operation that has not run has no entry. Graphs derived from this one share the dict.
    """

    masses: Array
    loops: Array
    is_exact: bool
    choices: dict[str, Choice]

    @property
    @abstractmethod
    def degrees(self) -> Array:
        """The weight of each node's edges to other nodes."""

    @abstractmethod
    def adjacency(self, V: Array) -> Array:
        """W @ V, without loops."""

    @abstractmethod
    def preconditioner(self, ground: Array | None, free: Array | None = None) -> Operator:
        """An approximate inverse of L + diag(ground), on the `free` rows and zero on the others."""

    @abstractmethod
    def subgraph(self, keep: Array) -> "Graph":
        """The graph on the nodes of a mask."""

    @property
    @abstractmethod
    def coarse_graph(self) -> "StoredGraph":
        """A stored graph whose low spectrum is close to this one's. It may have fewer nodes."""

    @property
    @abstractmethod
    def coarse_index(self) -> Array | None:
        """Each node's node in `coarse_graph`, or None if both graphs have the same nodes."""

    @abstractmethod
    def with_tol(self, tol: float) -> "Graph":
        """The same graph, with matrix-vector products that are accurate to `tol` or better."""

    @property
    def volumes(self) -> Array:
        """Degrees and loops. An isolated node gets the mean, so that it can be divided by."""
        volumes = self.degrees + self.loops
        return volumes if volumes.all() else np.where(volumes > 0, volumes, volumes.mean() or 1.0)

    @cached_property
    def shifted_preconditioner(self) -> Operator:
        """A preconditioner for the whole Laplacian, shifted just enough to be definite."""
        return self.preconditioner(SHIFT * self.volumes)

    @property
    def components(self) -> Array:
        """The connected component of each node."""
        return self.prolong(self.coarse_graph.components)

    def prolong(self, values: Array) -> Array:
        """Give each node the value, or row of values, of its node in `coarse_graph`."""
        return values if self.coarse_index is None else values[self.coarse_index]

    def laplacian(self, V: Array) -> Array:
        """L @ V."""
        result = self.degrees[:, None] * V
        result -= self.adjacency(V)
        return result


class StoredGraph(Graph):
    """A graph whose symmetric weights `W`, dense or CSR with a zero diagonal, are in memory."""

    is_exact = True

    def __init__(
        self,
        W: Weights,
        masses: Array | None = None,
        loops: Array | None = None,
        *,
        n_threads: int = 1,
        choices: dict[str, Choice] | None = None,
    ) -> None:
        self.W = W
        self.masses = np.ones(W.shape[0]) if masses is None else masses
        self.loops = np.zeros(W.shape[0]) if loops is None else loops
        self.n_threads = n_threads
        self.choices = {} if choices is None else choices

    @cached_property
    def degrees(self) -> Array:
        return self.W @ np.ones(self.W.shape[0])

    @cached_property
    def components(self) -> Array:
        if sp.issparse(self.W):
            return connected_components(self.W, connection="strong")[1]
        return _dense_components(self.W > 0)

    @property
    def coarse_graph(self) -> "StoredGraph":
        return self

    @property
    def coarse_index(self) -> None:
        return None

    def with_tol(self, tol: float) -> "StoredGraph":
        return self

    def adjacency(self, V: Array) -> Array:
        return self.W @ V

    def subgraph(self, keep: Array) -> "StoredGraph":
        return StoredGraph(
            self.W[keep][:, keep],
            self.masses[keep],
            self.loops[keep],
            n_threads=self.n_threads,
            choices=self.choices,
        )

    def preconditioner(self, ground: Array | None, free: Array | None = None) -> Operator:
        if free is None:
            return factorize(self.W, ground)
        to_fixed = self.W @ (~free).astype(np.float64) + (0 if ground is None else ground)
        solve = factorize(self.W[free][:, free], to_fixed[free])

        def on_free_rows(R: Array) -> Array:
            Z = np.zeros_like(R)
            Z[free] = solve(R[free])
            return Z

        return on_free_rows


def factorize(W: Weights, ground: Array | None) -> Operator:
    """The inverse of L + diag(ground): exact for a dense W with ground, else approximate."""
    if ground is None or sp.issparse(W):
        return Factor(W, ground).solve
    diagonal = W.sum(axis=1) + ground
    scale = np.where(diagonal > 0, diagonal, np.inf)[:, None] ** -0.5
    scaled = W * scale
    scaled *= -scale.T
    # Products of tiny entries would be subnormal, which processors handle very slowly.
    scaled[scaled > -1e-30] = 0
    np.fill_diagonal(scaled, 1.0)
    factor = scipy.linalg.cho_factor(scaled.T, lower=True, overwrite_a=True, check_finite=False)
    return lambda R: scale * scipy.linalg.cho_solve(factor, scale * R, check_finite=False)


def _dense_components(linked: Array) -> Array:
    """Breadth-first search on a dense mask, which SciPy would first convert to sparse."""
    components, count = np.full(len(linked), -1), 0
    while (components < 0).any():
        frontier = np.arange(len(linked)) == components.argmin()
        while frontier.any():
            components[frontier] = count
            frontier = linked[frontier].any(axis=0) & (components < 0)
        count += 1
    return components
