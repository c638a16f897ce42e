"""The `Graph` interface that solvers work with, and `StoredGraph`, whose weights are in memory."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...utils.parallel import matmul
from ...utils.typing import Array, Weights
from ..linalg.cg import Operator
from ..linalg.cholesky import RESOLUTION, factorize
from ..linalg.diagonal import diagonal_preconditioner, fast_mixing_gap
from ..linalg.products import SparseProduct

__all__ = ["RESOLUTION", "SHIFT", "Choice", "Graph", "StoredGraph"]

# Below these sizes, a factor costs too little for the diagonal to be worth a trial.
_TRIAL_ENTRIES = 100_000
_TRIAL_DENSE_NODES = 1000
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
    n_threads : int
        The threads that products and solves may use.
    choices : dict of str to Choice
        The last method that ran for each of "multiply", "sparsify", "solve" and "eigensolver".
        An operation that has not run has no entry. Graphs derived from this one share the dict.
    """

    masses: Array
    loops: Array
    is_exact: bool
    n_threads: int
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

    @property
    def preconditioner_name(self) -> str:
        """The kind of `preconditioner`, in words."""
        return "a Cholesky factor"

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
        return self._product(V)

    @cached_property
    def _product(self) -> Operator:
        W, n_threads = self.W, self.n_threads
        return SparseProduct(W, n_threads) if sp.issparse(W) else lambda V: matmul(W, V, n_threads)

    def subgraph(self, keep: Array) -> "StoredGraph":
        return StoredGraph(
            self.W[keep][:, keep],
            self.masses[keep],
            self.loops[keep],
            n_threads=self.n_threads,
            choices=self.choices,
        )

    @cached_property
    def _diagonal_gap(self) -> float | None:
        """The spectral gap, if the diagonal preconditions well enough to save a factorisation."""
        W = self.W
        if W.nnz < _TRIAL_ENTRIES if sp.issparse(W) else len(W) <= _TRIAL_DENSE_NODES:
            return None
        return fast_mixing_gap(self._product, self.degrees, self.components)

    @property
    def preconditioner_name(self) -> str:
        return "a Cholesky factor" if self._diagonal_gap is None else "the diagonal"

    def preconditioner(self, ground: Array | None, free: Array | None = None) -> Operator:
        gap = self._diagonal_gap
        if gap is None:
            return self.factor(ground, free)
        ground = np.maximum(0 if ground is None else ground, RESOLUTION * self.degrees)
        diagonal = self.degrees + ground
        if free is not None:
            ground = ground + self.W @ (~free).astype(np.float64)
        return diagonal_preconditioner(diagonal, ground, self.components, gap, free)

    @cached_property
    def _ungrounded_factor(self) -> Operator:
        return factorize(self.W, n_threads=self.n_threads)

    def factor(self, ground: Array | None, free: Array | None = None) -> Operator:
        """The `preconditioner` that takes the fewest iterations: a Cholesky factor."""
        if ground is None and free is None:
            return self._ungrounded_factor
        if free is None:
            return factorize(self.W, ground, n_threads=self.n_threads)
        to_fixed = self.W @ (~free).astype(np.float64) + (0 if ground is None else ground)
        solve = factorize(self.W[free][:, free], to_fixed[free], n_threads=self.n_threads)

        def on_free_rows(R: Array) -> Array:
            Z = np.zeros_like(R)
            Z[free] = solve(R[free])
            return Z

        return on_free_rows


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
