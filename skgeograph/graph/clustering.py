"""The clusters of some nodes: which of them count as one, their graph, and its cut."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..engine.clustering.request import Request, Settings
from ..engine.clustering.search import Result, count_clusters, find_clusters
from ..engine.clustering.tree import LEAST_SHARE
from ..engine.solve.base import Graph, StoredGraph
from ..kernels import LocallyScaled
from ..utils.cache import Cache
from ..utils.caller import warn_caller
from ..utils.typing import Array
from .build import candidate_graphs
from .copies import REMOTE, Copies, find_copies, without_stripes
from .local import automatic_lists
from .nodes import Nodes
from .outliers import SELF_CONTAINED, THRESHOLD, OutlierScores
from .positions import positions
from .presets import AutoKernel, GraphKernel, has_few_dimensions
from .run import Run
from .weighted import WeightedGraph

# Columns that the products are planned for, when the number of clusters is not known.
_TYPICAL_COUNT = 8
# Strays find their nearest cluster among at most about this many of its nodes' points.
_MAX_HOSTS = 50_000
# A pile of equal rows is this many times as heavy as its neighbours.
_PILE = 3
# Where most rows are copies, a cluster holds more than this many groups of them.
_GROUPS_PER_CLUSTER = 2


class Clustering(NamedTuple):
    """The nodes that were clustered, their graph, and what was found."""

    nodes: Nodes
    graph: WeightedGraph
    result: Result


class _Prepared(NamedTuple):
    """Nodes that are ready to be clustered.

    Attributes
    ----------
    nodes : Nodes
        The nodes.
    sizes, outliers : ndarray of shape (n_nodes,)
        As in a `Request`.
    remote : ndarray of shape (n_nodes,)
        For a node of a tight group that stands apart, the group's number, and otherwise -1.
    """

    nodes: Nodes
    sizes: Array
    outliers: Array
    remote: Array

    @classmethod
    def of(cls, nodes: Nodes) -> "_Prepared":
        return cls(nodes, nodes.all_masses, np.zeros(len(nodes), bool), np.full(len(nodes), -1))


def cluster_nodes(nodes: Nodes, kernel: GraphKernel, settings: Settings, run: Run) -> Clustering:
    """Cluster the nodes. Under `refine`, copies count once in a graph of neighbours."""
    prepared = _Prepared.of(nodes)
    if settings.refine and isinstance(kernel, AutoKernel | LocallyScaled):
        prepared = _counted_once(without_stripes(nodes, "clusters", run), kernel, settings, run)
    graphs, request = _request(prepared, kernel, settings, run)
    result = find_clusters(request)
    _warn_if_forced(result, graphs[0].weights, request)
    return Clustering(prepared.nodes, graphs[result.clusters.chosen], result)


def _counted_once(nodes: Nodes, kernel: GraphKernel, settings: Settings, run: Run) -> _Prepared:
    """Tight groups are copies if they form larger groups, and clusters if they do not."""
    copies, masses = find_copies(nodes, "clusters", run), nodes.all_masses
    if _are_clusters(nodes, copies, kernel, settings, run):
        return _Prepared.of(nodes)._replace(remote=copies.groups)
    tight = np.bincount(copies.groups) > 1
    if tight[copies.groups].mean() > 0.5 and tight.sum() <= _GROUPS_PER_CLUSTER * (
        settings.count or 0
    ):
        return _Prepared.of(nodes)  # So few groups are the clusters or their parts, and no copies.
    merged, sizes, remote = copies.nodes, np.bincount(copies.places, masses), copies.remote
    z, neighbors, _ = automatic_lists(merged, "clusters", run)
    scores = OutlierScores.of_lists(z, neighbors).scores
    outliers = scores > THRESHOLD
    if merged.masses is not None and merged.coarsening is None and len(merged) > 1:
        # Masses that vary smoothly are a density. One that stands out among its neighbours is a
        # pile of copies, which is a cluster only if nothing else is near it.
        usual = np.quantile(merged.masses[neighbors], 0.75, axis=1)
        apart = (scores > REMOTE) & (merged.masses >= _PILE * usual) & (remote < 0)
        groups = np.empty(len(merged), np.intp)
        groups[copies.places] = copies.groups
        remote = np.where(apart, groups, remote)
        capped = np.where(remote < 0, np.minimum(merged.masses, usual), merged.masses)
        merged = replace(merged, masses=capped, cache=Cache())
    # A remote group that is far lighter than the mean cluster gets one only if one is to spare.
    least = LEAST_SHARE * masses.sum() / settings.count if settings.count else 0
    light = np.bincount(remote + 1, sizes)[remote + 1] < max(least, settings.min_mass or 0)
    # Outliers among other outliers may be a sparse cluster, and the graph is to decide.
    outliers &= outliers[neighbors].sum(axis=1) < SELF_CONTAINED * neighbors.shape[1]
    outliers &= 3 * outliers.sum() < len(outliers)
    if has_few_dimensions(z):  # There weights fall so fast that the graph shows the rest itself.
        remote, outliers = np.where(light, remote, -1), np.zeros_like(outliers)
    return _Prepared(merged, sizes, np.where(remote < 0, outliers, light), remote)


def _are_clusters(
    nodes: Nodes, copies: Copies, kernel: GraphKernel, settings: Settings, run: Run
) -> bool:
    groups = copies.groups
    if settings.count is not None:
        fewest = min(len(copies.nodes), int(groups.max()) + 1)
        return bool(fewest <= settings.count and fewest < len(nodes))
    piled = nodes.row_weights.are_counts and nodes.coarsening is None
    sizes = np.bincount(groups, nodes.masses if piled else None)
    tight = sizes > 1
    if 2 * sizes[tight].sum() <= sizes.sum() or _is_grid(nodes, run):
        return False
    # Very many very small groups are rows that were repeated.
    if np.median(sizes) < (settings.min_mass or tight.sum() ** (1 / 3)):
        return False
    if len(copies.nodes) == len(nodes) and 2 * groups.max() < len(nodes):
        return True
    merged = copies.nodes
    prepared = _Prepared.of(merged)
    least = 5 * float(np.median(prepared.sizes))
    return (
        count_clusters(_request(prepared, kernel, replace(settings, min_mass=least), run)[1]) == 1
    )


def _is_grid(nodes: Nodes, run: Run) -> bool:
    """Whether most nodes have two nearest at one distance, as whole numbers do."""
    z = automatic_lists(nodes, "clusters", run).squared_distances
    if z.shape[1] <= 2:
        return False
    return bool(np.mean(np.isclose(z[:, 0], z[:, 1], atol=0) & (z[:, -1] > 2 * z[:, 0])) > 0.5)


def _request(
    prepared: _Prepared, kernel: GraphKernel, settings: Settings, run: Run
) -> tuple[list[WeightedGraph], Request]:
    nodes, n_columns = prepared.nodes, (settings.count or _TYPICAL_COUNT) + 2
    graphs = list(candidate_graphs(nodes, kernel, "clusters", n_columns, run))
    has_distances = graphs[0].points is not None
    return graphs, Request(
        graphs=[_parted(graph.weights, prepared.remote) for graph in graphs],
        sizes=prepared.sizes,
        outliers=prepared.outliers | _without_edges(graphs[0].weights),
        row_mass=nodes.row_mass,
        points=nodes.euclidean_points,
        positions=partial(positions, nodes, run) if has_distances else None,
        nearest_among=graphs[0].nearest_among(run.n_threads, _MAX_HOSTS),
        few_dimensions=bool(graphs[0].few_dimensions),
        settings=settings,
        rng=run.rng,
    )


def _without_edges(graph: Graph) -> Array:
    """The mask of the nodes that have no edge, not even among their own rows."""
    stored = graph.coarse_graph
    return graph.prolong(stored.degrees + stored.loops == 0)


def _parted(graph: Graph, remote: Array) -> Graph:
    """The graph without the edges that leave a remote group. They only fill its members' lists."""
    if remote.max() < 0:
        return graph
    W = sp.csr_array(graph.coarse_graph.W, copy=True)
    W.data *= np.repeat(remote, np.diff(W.indptr)) == remote[W.indices]
    W.eliminate_zeros()
    return StoredGraph(W, graph.masses, n_threads=graph.n_threads, choices=graph.choices)


def _warn_if_forced(result: Result, graph: Graph, request: Request) -> None:
    clusters, settings = result.clusters, request.settings
    if settings.count is None:
        return
    if clusters.n_components and settings.count > 1:
        # Edges may have been cut on purpose, or be too faint to count.
        kept = np.unique(graph.components[clusters.labels >= 0])
        n_components = len(kept) if settings.refine else clusters.n_components
        if n_components > settings.count:
            joined = "smallest" if request.positions is None else "closest"
            warn_caller(
                f"The graph has {n_components} connected components, more than n_clusters="
                f"{settings.count}, so it cannot say which belong together. Each is kept whole, "
                f"and the {joined} are joined. Raise n_clusters, or widen the kernel."
            )
    found = len(np.unique(clusters.labels[clusters.labels >= 0]))
    if found < settings.count:
        way_out = "lower min_cluster_size" if settings.min_mass else "try another assign_labels"
        warn_caller(
            f"Only {found} distinct clusters were found, not n_clusters={settings.count}. Lower "
            f"n_clusters, or {way_out}."
        )
