"""From a graph to its final clusters: their number, their least size, and their hierarchy."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...utils.stages import stage
from ...utils.typing import Array
from ..multilevel.level import renumber
from ..multilevel.merging import merge
from ..multilevel.strays import keep_labels_of
from ..spectral.partition import SOUGHT_EIGENVALUES, eigengap_count
from .core import Core
from .count import larger_groups
from .cutting import nearest_along_edges, refined_cut, textbook_cut
from .hierarchy import nested_levels
from .request import Clusters, Request

# Times that more clusters are asked for, to replace those below `min_cluster_size`.
_MAX_RETRIES = 4
# The eigenvalues of one round cluster stay below this ratio to each other.
_CHANCE_GAP = 3.0
# Curved clusters are not round, so in few dimensions the tree's resolution is this much lower.
_CURVED = 3
# A stray group is a cluster if it is as plain as a component of this many rows: where one is to
# spare, and where the count is free.
_SPARE_ROWS, _FREE_ROWS = 4, 10


class Result(NamedTuple):
    """What a fit has found.

    Attributes
    ----------
    clusters : Clusters
        The clusters, with -1 for strays.
    hosts : ndarray of shape (n_nodes,)
        The node whose cluster each node takes. It is the node itself, unless that is a stray.
    levels : ndarray of shape (n_levels, n_nodes), or None
        Nested clusterings from fine to coarse, if the number of clusters was to be found.
    """

    clusters: Clusters
    hosts: Array
    levels: Array | None


def find_clusters(request: Request) -> Result:
    """Cluster the nodes of a graph."""
    core, count = Core.of(request), request.settings.count
    if count is not None:
        clusters = _with_count(core, count)
        return Result(clusters, _hosts(request, clusters), None)
    with stage("counting the clusters"):
        counted = _count(core)
        count = counted
        if request.few_dimensions:
            fragments = core.splits.labels(counted)[core.splits.parts]
            count = min(counted, int(larger_groups(core.evidence, fragments).max()) + 1)
    plain = core.plain_strays(_FREE_ROWS)
    if request.settings.min_mass is not None or count < counted:
        plain = plain[:0]
    least = min(request.settings.min_count - len(plain), core.level.n_nodes)
    clusters = _cut(core, max(count, least))
    if request.settings.min_mass is None:
        clusters = _with_strays(core, clusters, plain)
    else:
        clusters = _without_small_clusters(core, clusters)
    hosts = _hosts(request, clusters)
    with stage("nesting the levels"):
        labels = renumber(clusters.labels[hosts])
        return Result(clusters, hosts, nested_levels(core, labels, counted))


def count_clusters(request: Request) -> int:
    """The number of large clusters."""
    return _count(Core.of(request))


def _count(core: Core) -> int:
    """The tree's count or, in few dimensions, that of the eigenvalues, which follow curves too."""
    request, splits = core.request, core.splits
    resolution = request.settings.resolution
    count = splits.count(resolution)
    if (
        not request.few_dimensions
        or resolution != 1
        or (count >= SOUGHT_EIGENVALUES and splits.count(1 / _CURVED) >= count / 2)
    ):
        return count
    graphs = (core.graph(place) for place in range(len(request.graphs)))
    found = [
        eigengap_count(graph.subgraph(kept), core.min_mass, request.rng) for graph, kept in graphs
    ]
    # Components have a gap without bound, and then the widest graph's count stands.
    by_gap, gap = max(found, key=lambda pair: min(pair[1], 1e5))
    needed = _CHANCE_GAP if count > 1 else _CHANCE_GAP**2  # The tree may have found nothing.
    return by_gap if gap > needed else splits.count(1 / _CURVED)


def _cut(core: Core, count: int) -> Clusters:
    return (refined_cut if core.request.settings.refine else textbook_cut)(core, count)


def _with_count(core: Core, count: int) -> Clusters:
    """`count` clusters. Plain strays get those that would otherwise divide a round cluster."""
    if core.request.settings.min_mass is not None:
        return _with_least_size(core, count)
    plain = core.plain_strays(_SPARE_ROWS)[: count - 1]
    if len(plain):
        needed = (
            core.splits.count()
            if core.request.positions is None
            else core.splits.possible_counts()[-1]
        )
        if core.request.few_dimensions and needed < count:  # The tree misses curved clusters.
            needed = max(needed, _count(core))
        plain = plain[: max(count - needed, 0)]
    return _with_strays(core, _cut(core, count - len(plain)), plain)


def _with_strays(core: Core, clusters: Clusters, groups: Array) -> Clusters:
    """The clusters, and one more for each of these stray groups."""
    if not len(groups):
        return clusters
    added = np.full(core.strays.max() + 2, -1)
    added[groups] = clusters.count + np.arange(len(groups))
    labels = np.maximum(clusters.labels, added[core.strays][core.index])
    return replace(clusters.relabelled(labels), n_components=0)


def _with_least_size(core: Core, count: int) -> Clusters:
    """Set aside the clusters that are too small, and ask for more until enough are left."""
    best, asked = _without_small_clusters(core, _cut(core, count)), count
    for _ in range(_MAX_RETRIES):
        missing = count - best.count
        if missing <= 0 or (asked := asked + missing) > core.level.n_nodes:
            break
        other = _without_small_clusters(core, _cut(core, asked))
        best = max(best, other.relabelled(other.labels), key=lambda each: each.count)
    if best.count <= count:
        return best
    labels = np.empty(core.pyramid.finest.n_nodes, np.intp)
    labels[core.request.graphs[0].prolong(np.arange(len(labels)))] = best.labels
    level = core.pyramid.finest.subgraph(labels >= 0)
    joined = np.minimum(merge(level.contract(labels[labels >= 0]), count), count - 1)
    return best.relabelled(np.append(joined, -1)[best.labels])


def _without_small_clusters(core: Core, clusters: Clusters) -> Clusters:
    sizes = np.bincount(clusters.labels + 1, core.request.sizes)[1:]
    large = sizes >= min(core.min_mass, sizes.max())
    return clusters if large.all() else clusters.relabelled(keep_labels_of(clusters.labels, large))


def _hosts(request: Request, clusters: Clusters) -> Array:
    """For each node, itself, or for a stray the nearest node that is in a cluster."""
    labels = clusters.labels
    hosts, kept = np.arange(len(labels)), labels >= 0
    if kept.all():
        return hosts
    members = np.flatnonzero(kept)
    if request.nearest_among is None:
        in_largest = members[(labels[kept] == np.bincount(labels[kept]).argmax()).argmax()]
        reached = nearest_along_edges(request.graphs[0].coarse_graph.W, kept)
        hosts[~kept] = np.where(reached >= 0, reached, in_largest)
    else:
        hosts[~kept] = members[request.nearest_among(kept)]
    return hosts
