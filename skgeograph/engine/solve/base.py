"""What the solvers need of a graph, and the stored graph that provides it directly."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...utils.typing import Array, Weights
from ..linalg.cg import Operator
from ..linalg.cholesky import Factor

# A tie weaker than this share of a point's degree is below what float64 can resolve.
RESOLUTION = 1e-12
# Eigenvalues below this are not told apart.
SHIFT = 100 * RESOLUTION


class Graph(ABC):
    """A weighted graph whose nodes may each stand for several points.

    `masses` counts those points. `loops` is the weight of the edges among them, which adds to
    a node's volume but not to the Laplacian.
    """

    masses: Array
    loops: Array

    @property
    @abstractmethod
    def degrees(self) -> Array:
        """The weight of each node's edges to other nodes."""

    @abstractmethod
    def adjacency(self, V: Array) -> Array:
        """W @ V, without loops."""

    @abstractmethod
    def inverse(self, ground: Array | None, free: Array | None = None) -> Operator:
        """A preconditioner for L + diag(ground), on the `free` rows and zero on the others."""

    @abstractmethod
    def subgraph(self, keep: Array) -> "Graph":
        """The graph on the nodes of a mask."""

    @property
    @abstractmethod
    def outline(self) -> tuple["StoredGraph", Array | None]:
        """A stored graph close to this one, and each node's node in it (None: the same)."""

    @abstractmethod
    def sharpen(self, tol: float) -> None:
        """From now on, make products accurate to `tol`."""

    @property
    def volumes(self) -> Array:
        """Degrees and loops. An isolated node gets the mean, so that it can be divided by."""
        volumes = self.degrees + self.loops
        return volumes if volumes.all() else np.where(volumes > 0, volumes, volumes.mean() or 1.0)

    @cached_property
    def shifted_inverse(self) -> Operator:
        """A preconditioner for the whole Laplacian, shifted just enough to be definite."""
        return self.inverse(SHIFT * self.volumes)

    @property
    def components(self) -> Array:
        """The connected component of each node."""
        stored, nodes = self.outline
        return stored.components if nodes is None else stored.components[nodes]

    def laplacian(self, V: Array) -> Array:
        """L @ V."""
        result = self.degrees[:, None] * V
        result -= self.adjacency(V)
        return result


class StoredGraph(Graph):
    """A graph whose symmetric, zero-diagonal matrix of weights is in memory, dense or sparse."""

    def __init__(self, W: Weights, masses: Array | None = None, loops: Array | None = None) -> None:
        self.W = W
        self.masses = np.ones(W.shape[0]) if masses is None else masses
        self.loops = np.zeros(W.shape[0]) if loops is None else loops

    @cached_property
    def degrees(self) -> Array:
        return self.W @ np.ones(self.W.shape[0])

    @cached_property
    def components(self) -> Array:
        if sp.issparse(self.W):
            return connected_components(self.W, connection="strong")[1]
        return _dense_components(self.W > 0)

    @property
    def outline(self) -> tuple["StoredGraph", None]:
        return self, None

    def sharpen(self, tol: float) -> None:
        """Its products are exact already."""

    def adjacency(self, V: Array) -> Array:
        return self.W @ V

    def subgraph(self, keep: Array) -> "StoredGraph":
        return StoredGraph(self.W[keep][:, keep], self.masses[keep], self.loops[keep])

    def inverse(self, ground: Array | None, free: Array | None = None) -> Operator:
        if free is None:
            return factorize(self.W, ground)
        tied = self.W @ (~free).astype(np.float64) + (0 if ground is None else ground)
        solve = factorize(self.W[free][:, free], tied[free])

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
