"""The graph of a locally scaled kernel, which links each node to its nearest."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.affinity.knn import (
    hub_damping,
    lists_to_matrix,
    local_scales,
    local_weights,
    query_weights,
)
from ..engine.affinity.out_of_sample import local_average
from ..engine.neighbors import NeighborLists
from ..engine.plan import NO_SOLVE, Plan, Step
from ..engine.solve.base import StoredGraph
from ..kernels import LocallyScaled
from ..utils.typing import Array, Points, Sparse, Weights
from .nodes import Nodes
from .point_set import PointSet
from .presets import Aim, AutoKernel, has_few_dimensions, local_kernels, neighbors_needed
from .run import Run
from .weighted import STORED_PRODUCT, WeightedGraph

# Coarse nodes are far apart beside the rows in them, so a row averages only its few nearest.
_NEAREST_COARSE_NODES = 4
# Among fewer nodes than this, a rough search saves little time and costs the clusters accuracy.
_MIN_ROUGH_NODES = 12_000

_NEIGHBORS = Step("neighbors", True, "The kernel connects each point to its neighbours only.")


@dataclass(frozen=True, kw_only=True, eq=False)
class LocalGraph(WeightedGraph):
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
        index = self.nodes.index(n_threads)
        masses = self.masses * self.damping
        points = self.space.points(X)
        return local_average(self.kernel, index, k, self.scales, masses, points, values)

    def edges(self, X: Points, max_edges: int, n_threads: int) -> Sparse:
        masses = self.masses * self.damping
        z, neighbors = self.nodes.nearest(X, min(self.kernel.n_neighbors, len(masses)), n_threads)
        weights = query_weights(self.kernel, z, neighbors, self.scales) * masses[neighbors]
        return lists_to_matrix(weights, neighbors, len(masses))

    def to_state(self) -> dict[str, Any]:
        return super().to_state() | {"scales": self.scales, "damping": self.damping}


def local_graphs(
    nodes: Nodes, kernel: LocallyScaled | AutoKernel, aim: Aim, run: Run
) -> Iterator[LocalGraph]:
    """The graph of the kernel or, for the automatic one, each graph that is worth trying."""
    n_features = nodes.points.shape[1]
    if isinstance(kernel, AutoKernel):
        lists = automatic_lists(nodes, aim, run, kernel.n_neighbors)
    else:
        lists = nodes.neighbors(kernel.n_neighbors, run)
    few = n_features <= 3 or has_few_dimensions(lists.squared_distances)
    if isinstance(kernel, AutoKernel):
        chosen = local_kernels(lists.squared_distances, few, aim, kernel.n_neighbors)
    else:
        chosen = [kernel]
    for place, local in enumerate(chosen):
        graph = nodes.cache.get(
            f"graph {place} for {aim}",
            lambda: _local_graph(nodes, local, lists, few, run),  # noqa: B023
            key=(*local.get_params().values(), lists.search, run.n_threads),
        )
        graph.weights.choices.clear()  # They record what an earlier fit has run.
        yield graph


def automatic_lists(nodes: Nodes, aim: Aim, run: Run, k: int | None = None) -> NeighborLists:
    """The lists that the automatic kernel takes. Clusters of many nodes need only rough ones."""
    rough = aim == "clusters" and len(nodes) > _MIN_ROUGH_NODES and not nodes.sampled
    return nodes.neighbors(k or neighbors_needed(nodes.points.shape[1], aim), run, rough=rough)


def neighbor_weights(
    kernel: LocallyScaled, lists: NeighborLists, masses: Array | None, *, weighted: bool = True
) -> tuple[Weights, Array, Array]:
    """The weights among the nodes of some lists, and the nodes' scales and damping.

    Unless they are `weighted`, the edges are not multiplied by the masses of their ends.
    """
    z, neighbors, _ = lists
    scales = local_scales(kernel, z)
    damping = hub_damping(kernel, neighbors, masses)
    W = local_weights(kernel, z, neighbors, scales, damping, masses if weighted else None)
    return W, scales, damping


def _local_graph(
    nodes: Nodes, kernel: LocallyScaled, lists: NeighborLists, few_dimensions: bool, run: Run
) -> LocalGraph:
    W, scales, damping = neighbor_weights(kernel, lists, nodes.masses)
    graph = StoredGraph(W, nodes.masses, n_threads=run.n_threads)
    if not few_dimensions:
        graph = nodes.with_unseen_rows(graph, kernel, scales)
    search = Step(lists.search.method, lists.search.near_linear, lists.search.summary)
    plan = Plan(STORED_PRODUCT, _NEIGHBORS, NO_SOLVE, coarsen=nodes.coarsening, neighbors=search)
    # A sparse matrix of distances cannot say which of two far nodes is nearer.
    has_points = nodes.space.stored_neighbors is None
    return LocalGraph(
        kernel=kernel,
        nodes=nodes.point_set if has_points else PointSet(space=nodes.space, points=None),
        masses=np.array(graph.masses),
        coarsened=nodes.coarsening is not None,
        few_dimensions=few_dimensions,
        solved=graph,
        methods=lambda: plan,
        scales=scales,
        damping=damping,
    )
