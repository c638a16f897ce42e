"""The eigenpairs of a clustering: those that the fit found, or else a graph that gives them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...utils.parallel import single_threaded_blas
from ...utils.typing import Array, Weights
from ..multilevel.contraction import contract_to
from ..multilevel.level import Level, renumber
from ..solve.base import Graph, StoredGraph
from ..spectral.eigen import require_eigenvector_memory, smallest_eigenpairs
from .search import Result

# A graph with more weights than this is contracted before it is kept, to about this many nodes.
_MAX_KEPT_WEIGHTS, _KEPT_NODES = 2_000_000, 1000


@dataclass(frozen=True)
class Spectrum:
    """Eigenpairs of the random-walk Laplacian, or the small graph whose eigenpairs stand in.

    Attributes
    ----------
    count : int
        The number of eigenvectors.
    values, vectors : ndarray or None
        The eigenpairs, if the fit found them. There may be more values than vectors.
    index : ndarray of shape (n_nodes,), or None
        The row of the eigenvectors for each node. None if it is the node's own number.
    W, masses, loops : ndarray, csr_array or None
        The graph, if the fit did not.
    """

    count: int
    values: Array | None = None
    vectors: Array | None = None
    index: Array | None = None
    W: Weights | None = None
    masses: Array | None = None
    loops: Array | None = None

    @classmethod
    def of(cls, result: Result, graph: Graph, count: int, rng: np.random.Generator) -> Self:
        """The spectrum of a fit with `count` clusters. A stray gets the row of its host."""
        clusters, hosts = result.clusters, result.hosts
        core = clusters.labels >= 0
        if clusters.vectors is not None:
            index = None if core.all() else (np.cumsum(core) - 1)[hosts]
            return cls(count, clusters.values, clusters.vectors[:, :count], index)
        if clusters.n_components:
            # Any basis of the null space is valid, and the clusters' indicators are the plainest.
            volumes = np.bincount(clusters.labels[core], graph.volumes[core])
            return cls(count, np.zeros(count + 1), np.diag(volumes**-0.5), clusters.labels[hosts])
        level, index = clusters.pyramid.top, graph.prolong(clusters.pyramid.index)[hosts]
        used = np.bincount(index, minlength=level.n_nodes) > 0
        index = renumber(index)
        loops = (level.volumes - level.degrees)[used]
        level = level.subgraph(used)
        # Edges to strays are dropped from the volumes, so that the first eigenvalue is zero.
        kept = StoredGraph(level.W, level.masses, np.maximum(loops, 0))
        if level.W.size > _MAX_KEPT_WEIGHTS:
            size = max(_KEPT_NODES, 4 * count)
            groups, level = contract_to(Level.of(kept), size, count + 1, rng)
            index, kept = groups[index], level.to_graph()
        return cls(
            count, index=index.astype(np.int32), W=kept.W, masses=kept.masses, loops=kept.loops
        )

    def eigenpairs(self, tol: float) -> tuple[Array, Array]:
        """The eigenvalues, with any further ones that are known, and `count` eigenvectors."""
        if self.values is not None and self.vectors is not None:
            return self.values, self.vectors
        graph = StoredGraph(self.W, self.masses, self.loops)
        wanted = min(self.count + 1, len(graph.masses))
        require_eigenvector_memory("n_clusters", self.count, len(graph.masses))
        with single_threaded_blas():
            values, vectors = smallest_eigenpairs(graph, wanted, tol, np.random.default_rng(0))
        return values, vectors[:, : self.count]

    def rows(self, nodes: Array) -> Array:
        """The rows of the eigenvectors that belong to these nodes."""
        return nodes if self.index is None else self.index[nodes]
