"""The two ways from a graph to a given number of clusters: eigenvectors, and the consensus."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ...utils.stages import stage
from ...utils.typing import Array, Points, Weights
from ..multilevel.candidates import MAX_WARD_GROUPS
from ..multilevel.features import best_kmeans, group_means, principal_components
from ..multilevel.level import Level, renumber
from ..multilevel.outliers import promote_outliers, weighed_by_edges
from ..multilevel.pyramid import Pyramid, consensus_clusters
from ..plan import Step
from ..solve.base import Graph
from ..spectral import assign_labels
from ..spectral.cuts import cut_cost
from ..spectral.eigen import require_eigenvector_memory
from ..spectral.merge import join_groups
from ..spectral.partition import outlier_mass, partition

ROUNDINGS = {
    "kmeans": assign_labels.kmeans,
    "cluster_qr": assign_labels.cluster_qr,
    "discretize": assign_labels.discretize,
}

# In few dimensions, eigenvectors serve up to this many clusters and nodes, and then cost too much.
_MAX_EIGENVECTORS, _MAX_EIGEN_NODES = 50, 150_000


@dataclass(frozen=True)
class Request:
    """A graph to be clustered, what is known of its nodes, and the checked parameters.

    Attributes
    ----------
    graphs : list of Graph
        One or more graphs on the same nodes, the widest first.
    points : ndarray, csr_array or None
        The nodes' points, if they may be averaged.
    few_dimensions : bool or None
        Whether the points have few intrinsic dimensions, if that is known.
    row_mass : float
        The mass of one row that was seen. A row of a sample stands for many.
    nearest_among : callable or None
        Takes a mask of nodes, and gives for each other node the position among those of the
        nearest. None if the nodes have no distances.
    count : int or None
        The number of clusters, or None if it is to be found.
    refine : bool
        Whether the labels may differ from the textbook's.
    assign_labels : str
        A key of `ROUNDINGS`.
    min_mass : float or None
        `min_cluster_size`, in the unit of the nodes' masses.
    tol : float
        The residual allowed in eigenvectors.
    rng : Generator
        The source of randomness.
    n_threads : int
        The threads.
    """

    graphs: list[Graph]
    points: Points | None
    few_dimensions: bool | None
    row_mass: float
    nearest_among: Callable[[Array], Array] | None
    count: int | None
    refine: bool
    assign_labels: str
    min_mass: float | None
    tol: float
    rng: np.random.Generator
    n_threads: int

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return len(self.graphs[0].masses)


@dataclass(frozen=True)
class Clusters:
    """The clusters of a graph's nodes.

    Attributes
    ----------
    graph : Graph
        The graph that was cut.
    labels : ndarray of shape (n_nodes,)
        The cluster of each node, or -1 for an outlier.
    values, vectors : ndarray or None
        The eigenpairs of the nodes that are no outliers, if the labels were read from them.
    pyramid : Pyramid or None
        The contraction of the stored graph, if there was one.
    n_components : int
        The connected components, if there were more than clusters, and otherwise 0.
    steps : dict of str to Step
        The entries for the plan.
    """

    graph: Graph
    labels: Array
    values: Array | None = None
    vectors: Array | None = None
    pyramid: Pyramid | None = None
    n_components: int = 0
    steps: dict[str, Step] = field(default_factory=dict)

    def relabelled(self, labels: Array) -> "Clusters":
        """Other clusters of the same graph, to which the eigenpairs no longer belong."""
        return replace(self, labels=labels, values=None, vectors=None)


def cut(request: Request, count: int, pyramid: Pyramid | None = None) -> Clusters:
    """`count` clusters of the best of the graphs. `pyramid` may hold the first, contracted."""
    if not by_eigenvectors(request, count):
        with stage("comparing clusterings"):
            return _from_consensus(request, count, pyramid)
    require_eigenvector_memory("n_clusters", count, request.n_nodes)
    with stage("finding eigenvectors"):
        return _best_from_eigenvectors(request, count)


def by_eigenvectors(request: Request, count: int) -> bool:
    """Whether the labels come from the eigenvectors of the whole graph.

    Under `refine` they do in few dimensions, where clusters can be long and thin, and only a cut
    follows them. Modularity and k-means would vote for round pieces.
    """
    affordable = count <= _MAX_EIGENVECTORS and request.n_nodes <= _MAX_EIGEN_NODES
    return not request.refine or bool(request.few_dimensions and affordable)


def nearest_clustered(request: Request, clusters: Clusters) -> Array:
    """For each node, itself, or for an outlier the nearest node that is in a cluster."""
    labels = clusters.labels
    hosts, core = np.arange(len(labels)), labels >= 0
    if core.all():
        return hosts
    members = np.flatnonzero(core)
    if request.nearest_among is None:
        in_largest = members[(labels[core] == np.bincount(labels[core]).argmax()).argmax()]
        reached = _nearest_along_edges(clusters.graph.coarse_graph.W, core)
        hosts[~core] = np.where(reached >= 0, reached, in_largest)
    else:
        hosts[~core] = members[request.nearest_among(core)]
    return hosts


def _nearest_along_edges(W: Weights, core: Array) -> Array:
    """For each node outside the mask, the nearest in it by strong edges, or else below zero."""
    edges, outside = sp.coo_array(W[~core]), np.flatnonzero(~core)
    starts = np.unique(edges.col[core[edges.col]])
    if not len(starts):
        return np.full(len(outside), -1)
    lengths = edges.data.max() / np.maximum(edges.data, 1e-100 * edges.data.max())
    ends = edges.col.astype(np.int32), outside[edges.row].astype(np.int32)
    inward = sp.csr_array((lengths, ends), W.shape)
    return dijkstra(inward, indices=starts, min_only=True, return_predecessors=True)[2][outside]


def coarse_labels(graph: Graph, labels: Array) -> Array:
    """For each node of the stored coarse graph, the label of one of the nodes in it."""
    if graph.coarse_index is None:
        return labels
    result = np.empty(len(graph.coarse_graph.masses), labels.dtype)
    result[graph.coarse_index] = labels
    return result


def _from_consensus(request: Request, count: int, pyramid: Pyramid | None) -> Clusters:
    graph, rng = request.graphs[0], request.rng
    stored = graph.coarse_graph
    if pyramid is None or not pyramid.resolves(count):
        pyramid = Pyramid.build(Level.of(stored), count, rng)
    points = request.points if graph.coarse_index is None else None
    rounding = None if request.assign_labels == "kmeans" else ROUNDINGS[request.assign_labels]
    labels, methods = consensus_clusters(
        pyramid, count, request.min_mass, points, rounding, rng, request.n_threads
    )
    if request.min_mass is None and labels.max() < count:
        weighed = weighed_by_edges(pyramid.top, pyramid.row_volume)
        labels = promote_outliers(weighed, labels, request.row_mass)
    labels = graph.prolong(pyramid.carry_down(labels, rng))
    steps = _consensus_steps(request.n_nodes, pyramid, methods)
    clusters = Clusters(graph, labels, pyramid=pyramid, steps=steps)
    return _without_surplus(request, clusters, count, by_means=not request.few_dimensions)


def _consensus_steps(n_nodes: int, pyramid: Pyramid, methods: list[str]) -> dict[str, Step]:
    if not methods:
        steps = {"refine": Step("components", True, "The connected components leave no choice.")}
    else:
        reason = (
            f"No single method suits all data, so the clusterings by {', '.join(methods)} vote, "
            "each the more the less it cuts."
        )
        steps = {"refine": Step("consensus", True, reason)}
    if "eigenvectors" in methods:
        reason = "The eigenvectors only start a candidate, so those of a small contraction serve."
        steps["eigensolver"] = Step("lapack", True, reason)
    if pyramid.steps:
        reason = (
            f"{n_nodes:,} nodes were contracted to {pyramid.top.n_nodes:,}, with the true "
            "weights between them, where any number of clusters is cheap to find."
        )
        steps["coarsen"] = Step("contraction", True, reason)
    return steps


def _best_from_eigenvectors(request: Request, count: int) -> Clusters:
    tried = []
    for graph in request.graphs:
        tried.append(_from_eigenvectors(request, graph, count))
        values = tried[-1].values
        if tried[-1].n_components or (values is not None and values[count - 1] == 0):
            break  # The graph is in enough pieces already, and a narrower one has only more.
    if len(tried) == 1:
        return tried[0]

    def cost(clusters: Clusters) -> float:
        labels = clusters.labels[nearest_clustered(request, clusters)]
        # Cuts compare only on one graph, and the widest measures them with the least noise.
        widest = tried[0].graph
        return cut_cost(widest, labels) if len(np.unique(labels)) == count else np.inf

    return min(tried, key=cost)


def _from_eigenvectors(request: Request, graph: Graph, count: int) -> Clusters:
    rounding = ROUNDINGS[request.assign_labels]
    if request.refine and request.assign_labels == "kmeans":
        rounding = assign_labels.spherical_kmeans
    min_mass = request.min_mass or outlier_mass(graph.masses, count)
    found = partition(graph, count, min_mass, rounding, request.tol, request.rng)
    clusters = Clusters(graph, found.labels, found.values, found.vectors)
    if request.min_mass is None and found.labels.min() < 0 and found.labels.max() < count:
        before = coarse_labels(graph, found.labels)
        if len(np.unique(before)) == count + 1:
            after = promote_outliers(Level.of(graph.coarse_graph), before, request.row_mass)
            if after is not before:
                promoted = graph.prolong(after)[found.labels < 0]
                smallest = np.bincount(promoted + 1, graph.masses[found.labels < 0])[1:]
                exempt = replace(request, min_mass=0.999 * smallest[smallest > 0].min())
                return _from_eigenvectors(exempt, graph, count)
    return _without_surplus(request, clusters, count, by_means=False)


def _without_surplus(
    request: Request, clusters: Clusters, count: int, *, by_means: bool
) -> Clusters:
    """Join whole components, if there are more of them than clusters.

    In many dimensions the gaps between components are all alike, so their means decide.
    """
    labels, masses = clusters.labels.copy(), clusters.graph.masses
    n_components, core, points = int(labels.max()) + 1, labels >= 0, request.points
    if n_components <= count:
        return clusters
    if by_means and points is not None and n_components <= MAX_WARD_GROUPS:
        sizes = np.bincount(labels[core], masses[core])
        means = principal_components(group_means(points, labels, masses), sizes, request.rng)
        labels[core] = best_kmeans(means, sizes, count, request.rng)[labels[core]]
    else:
        points = None if points is None else points[core]
        labels[core] = renumber(join_groups(points, labels[core], masses[core], count))
    return replace(clusters.relabelled(labels), n_components=n_components)
