"""What a fitted estimator keeps of its graph: the nodes, and how a new row connects to them.

There is one class for each kind of kernel. Each extends values from the nodes to new rows by a
weighted mean, which for eigenvectors is the Nystrom extension.

References
----------
Bengio et al., "Out-of-sample extensions for LLE, Isomap, MDS, eigenmaps, and spectral
clustering", 2003.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..engine.affinity.knn import lists_to_matrix, query_weights
from ..engine.affinity.out_of_sample import kernel_average, local_average, weighted_average
from ..engine.affinity.sampled_rows import sampled_rows
from ..engine.neighbors import TREE_DIMENSIONS, Index
from ..kernels import Kernel, LocallyScaled
from ..utils.typing import Array, Points, Sparse
from ._base import Cache
from ._space import Space

# Coarse nodes are far apart beside the rows in them, so a row averages only its few nearest.
_NEAREST_COARSE_NODES = 4
# Where averaging leaves less than this of an eigenvector, dividing would only amplify rounding.
_MIN_SHRINKAGE = 1e-9


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedGraph(ABC):
    """The nodes of a graph, without its edges. Methods take validated rows, not points.

    Attributes
    ----------
    kernel : Kernel, LocallyScaled or "precomputed"
        The kernel.
    space : Space
        The map from rows to points.
    points : ndarray or csr_array of shape (n_nodes, n_dimensions), or None
        The point of each node. None for precomputed weights, and for sparse distances.
    masses : ndarray of shape (n_nodes,)
        The weight of each node's rows.
    coarsened : bool
        Whether close rows were merged, and not only equal ones.
    """

    kernel: Any
    space: Space
    points: Points
    masses: Array
    coarsened: bool = False
    cache: Cache = field(default_factory=Cache, repr=False)

    @abstractmethod
    def extend(
        self, X: Points, values: Array, n_threads: int, eigenvalues: Array | float = 0.0
    ) -> Array:
        """The mean of the nodes' `values`, (n_nodes, n_columns), over each row's edges to them.

        Averaging shrinks an eigenvector of the Laplacian. Given `eigenvalues`, that is undone.
        """

    @abstractmethod
    def edges(self, X: Points, max_edges: int, n_threads: int) -> Sparse:
        """The weights from rows to nodes. A complete graph is sampled to `max_edges` a row."""

    @property
    def interpolates(self) -> bool:
        """Whether training rows get values between those of coarse nodes, by a cheap search."""
        return self.coarsened and self.points.shape[1] <= TREE_DIMENSIONS

    def index(self, n_threads: int) -> Index:
        """The index of the nodes' points, built on first use."""
        return self.cache.get(
            f"index {n_threads}", lambda: self.space.index(self.points, n_threads)
        )

    def nearest_node(self, X: Points, n_threads: int) -> Array:
        """The node that is nearest to each row."""
        return self.index(n_threads).query(self.space.points(X), 1)[1][:, 0]

    def nearest_among(self, known: Array, n_threads: int) -> Array:
        """For each node outside the mask `known`, the position among the known of the nearest."""
        return self.space.nearest_among(self.points, known, n_threads)

    def to_state(self) -> dict[str, Any]:
        """The fields as plain values, so that a pickle names no private class."""
        state = {item.name: getattr(self, item.name) for item in fields(self)}
        return state | {"space": dict(vars(self.space))}

    @staticmethod
    def from_state(state: dict[str, Any]) -> "FittedGraph":
        """The inverse of `to_state`."""
        state = state | {"space": Space(**state["space"])}
        if isinstance(state["kernel"], LocallyScaled):
            return NeighborGraph(**state)
        if isinstance(state["kernel"], Kernel):
            return CompleteGraph(**state)
        return PrecomputedGraph(**state)


@dataclass(frozen=True, kw_only=True, eq=False)
class CompleteGraph(FittedGraph):
    """Nodes under a kernel that is named by its formula. A new row has an edge to each."""

    def extend(
        self, X: Points, values: Array, n_threads: int, eigenvalues: Array | float = 0.0
    ) -> Array:
        points = self.space.points(X)
        means, totals = kernel_average(
            self.kernel, self.points, self.masses, points, values, n_threads
        )
        if not totals.all():
            means[totals == 0] = values[self.nearest_node(X[totals == 0], n_threads)]
        # The graph has no loops, but a new row has an edge to the node at its own place.
        own = self.kernel.diagonal(points.astype(np.float64, copy=False))
        own_fraction = np.divide(own, totals, out=np.ones(len(own)), where=totals > own)
        return _undo_shrinkage(means, 1 - eigenvalues * (1 - own_fraction[:, None]))

    def edges(self, X: Points, max_edges: int, n_threads: int) -> Sparse:
        points = self.space.points(X)
        return sampled_rows(self.kernel, points, self.points, self.masses, max_edges, n_threads)


@dataclass(frozen=True, kw_only=True, eq=False)
class NeighborGraph(FittedGraph):
    """Nodes under a locally scaled kernel. A new row has edges to its nearest.

    Attributes
    ----------
    scales : ndarray of shape (n_nodes,)
        The local bandwidth of each node.
    damping : ndarray of shape (n_nodes,)
        The factor on the edges to each node, which is below one for hubs.
    """

    scales: Array
    damping: Array

    def extend(
        self, X: Points, values: Array, n_threads: int, eigenvalues: Array | float = 0.0
    ) -> Array:
        k = min(_NEAREST_COARSE_NODES if self.coarsened else self.kernel.n_neighbors, len(values))
        index, masses = self.index(n_threads), self.masses * self.damping
        points = self.space.points(X)
        return local_average(self.kernel, index, k, self.scales, masses, points, values)

    def edges(self, X: Points, max_edges: int, n_threads: int) -> Sparse:
        masses = self.masses * self.damping
        k = min(self.kernel.n_neighbors, len(masses))
        z, neighbors = self.index(n_threads).query(self.space.points(X), k)
        weights = query_weights(self.kernel, z, neighbors, self.scales) * masses[neighbors]
        return lists_to_matrix(weights, neighbors, len(masses))


@dataclass(frozen=True, kw_only=True, eq=False)
class PrecomputedGraph(FittedGraph):
    """Nodes without points. A new row holds its own edges."""

    def extend(
        self, X: Points, values: Array, n_threads: int, eigenvalues: Array | float = 0.0
    ) -> Array:
        means = weighted_average(self.space.points(X), self.masses, values)
        return _undo_shrinkage(means, 1 - eigenvalues)

    def edges(self, X: Points, max_edges: int, n_threads: int) -> Sparse:
        return sp.csr_array(self.space.points(X) @ sp.diags_array(self.masses))


def _undo_shrinkage(means: Array, shrinkage: Array | float) -> Array:
    return means / np.where(np.abs(shrinkage) > _MIN_SHRINKAGE, shrinkage, 1)
