"""From the input to the final clusters: their number, their least size, and their hierarchy."""

from typing import NamedTuple

import numpy as np

from ...utils.caller import warn_caller
from ...utils.stages import stage
from ...utils.typing import Array
from ..multilevel.contraction import thinned
from ..multilevel.count import Scan, scan_resolutions
from ..multilevel.features import group_means, principal_components
from ..multilevel.hierarchy import coarser_levels, finer_levels, level_counts
from ..multilevel.level import Level, intersect, renumber
from ..multilevel.merging import merge
from ..multilevel.outliers import admit_outliers, keep_labels_of
from ..multilevel.pyramid import Pyramid
from ..spectral.partition import SOUGHT_EIGENVALUES, eigengap_count
from .routes import (
    Clusters,
    Request,
    by_eigenvectors,
    coarse_labels,
    cut,
    nearest_clustered,
)

# Times that more clusters are asked for, to replace those below `min_cluster_size`.
_MAX_RETRIES = 4
# Clusters are clear above this stability. A single Gaussian stays below that one, and below that
# ratio between successive eigenvalues.
_CLEAR_STABILITY, _CHANCE_STABILITY, _CHANCE_GAP = 0.95, 0.87, 3.0


class Result(NamedTuple):
    """What a fit has found.

    Attributes
    ----------
    clusters : Clusters
        The clusters, with -1 for outliers.
    hosts : ndarray of shape (n_nodes,)
        The node whose cluster each node takes. It is the node itself, unless that is an outlier.
    levels : ndarray of shape (n_levels, n_nodes), or None
        Nested clusterings from fine to coarse, if the number of clusters was to be found.
    """

    clusters: Clusters
    hosts: Array
    levels: Array | None


def find_clusters(request: Request) -> Result:
    """Cluster the nodes of a graph."""
    if request.count is not None:
        clusters = _with_count(request, request.count)
        return Result(clusters, nearest_clustered(request, clusters), None)
    with stage("counting the clusters"):
        graph = request.graphs[0]
        level = Level.of(graph.coarse_graph)
        pyramid = Pyramid.build(thinned(level), 1, request.rng)
        by_points = graph.coarse_index is None and not request.few_dimensions
        scan = scan_resolutions(pyramid, request.points if by_points else None, request.rng)
        count = scan.n_clusters(level.masses, request.min_mass)
        if by_eigenvectors(request, 1):
            count = _count_by_eigengap(request, scan, count)
    clusters = cut(request, count, pyramid if pyramid.finest is level else None)
    if request.min_mass is None:
        clusters = _with_plain_outlier_groups(request, clusters)
    else:
        clusters = _without_small_clusters(clusters, request.min_mass)
    hosts = nearest_clustered(request, clusters)
    with stage("nesting the levels"):
        labels = renumber(clusters.labels[hosts])
        return Result(clusters, hosts, _hierarchy(request, level, scan, labels))


def _count_by_eigengap(request: Request, scan: Scan, scanned: int) -> int:
    """The count for eigenvectors. Modularity cuts thin shapes into stable pieces, and they do not.

    The scan's count stands if it is clear, and beyond the eigenvalues that are computed.
    """
    if scanned >= SOUGHT_EIGENVALUES and scan.best.stability > _CLEAR_STABILITY:
        return scanned
    found = [
        eigengap_count(graph.coarse_graph, request.min_mass, request.rng)
        for graph in request.graphs
    ]
    count, gap = max(found, key=lambda pair: pair[1])
    if gap < _CHANCE_GAP and scan.best.stability < _CHANCE_STABILITY:
        return 1
    return count


def _with_count(request: Request, count: int) -> Clusters:
    """`count` clusters, none of them below `min_cluster_size` if that can be had."""
    clusters = cut(request, count)
    if clusters.n_components and count > 1:
        joined = "smallest" if request.points is None else "closest"
        warn_caller(
            f"The graph has {clusters.n_components} connected components, more than n_clusters="
            f"{count}, so it cannot say which belong together. Each is kept whole, and the "
            f"{joined} are joined. Raise n_clusters, or widen the kernel."
        )
    if request.min_mass is not None:
        clusters = _with_least_size(request, clusters, request.min_mass)
    found = len(np.unique(clusters.labels[clusters.labels >= 0]))
    if found < count:
        way_out = "lower min_cluster_size" if request.min_mass else "try another assign_labels"
        warn_caller(
            f"Only {found} distinct clusters were found, not n_clusters={count}. Lower "
            f"n_clusters, or {way_out}."
        )
    return clusters


def _with_least_size(request: Request, clusters: Clusters, min_mass: float) -> Clusters:
    """Set aside the clusters that are too small, and ask for more until enough are left."""
    count = asked = int(clusters.labels.max()) + 1
    best = _without_small_clusters(clusters, min_mass)
    for _ in range(_MAX_RETRIES):
        missing = count - 1 - int(best.labels.max())
        if missing <= 0 or (asked := asked + missing) > request.n_nodes:
            break
        other = cut(request, asked, clusters.pyramid)
        other = _without_small_clusters(other.relabelled(other.labels), min_mass)
        best = max(best, other, key=lambda each: each.labels.max())
    if best.labels.max() < count:
        return best
    labels = coarse_labels(best.graph, best.labels)
    level = Level.of(best.graph.coarse_graph).subgraph(labels >= 0)
    joined = np.minimum(merge(level.contract(labels[labels >= 0]), count), count - 1)
    return best.relabelled(np.append(joined, -1)[best.labels])


def _without_small_clusters(clusters: Clusters, min_mass: float) -> Clusters:
    labels = clusters.labels
    sizes = np.bincount(labels + 1, clusters.graph.masses)[1:]
    large = sizes >= min(min_mass, sizes.max())
    return clusters if large.all() else clusters.relabelled(keep_labels_of(labels, large))


def _with_plain_outlier_groups(request: Request, clusters: Clusters) -> Clusters:
    """Where the count is free, a group of outliers that is plainly no accident is a cluster."""
    if clusters.labels.min() >= 0:
        return clusters
    graph, count = clusters.graph, int(clusters.labels.max()) + 1
    outliers = coarse_labels(clusters.graph, clusters.labels) < 0
    added = graph.prolong(admit_outliers(Level.of(graph.coarse_graph), outliers, request.row_mass))
    if added.max() < 0:
        return clusters
    return clusters.relabelled(np.where(added >= 0, count + added, clusters.labels))


def _hierarchy(request: Request, level: Level, scan: Scan, labels: Array) -> Array:
    """Nested clusterings of the nodes, from fine to coarse, with `labels` among them."""
    graph, count, points = request.graphs[0], int(labels.max()) + 1, request.points
    counts = level_counts(scan.scales, count)
    on_coarse = coarse_labels(graph, labels)
    finer = finer_levels(level, scan.groups, on_coarse, [each for each in counts if each > count])
    levels = [intersect(graph.prolong(each), labels)[0] for each in finer] + [labels]
    if count > 2 and len(np.unique(on_coarse)) == count:
        clusters, centres = level.contract(on_coarse), None
        if points is not None:
            means = group_means(points, labels, graph.masses)
            centres = principal_components(means, clusters.masses, request.rng)
        fewer = [each for each in counts if each < count]
        levels += [each[labels] for each in coarser_levels(clusters, fewer, centres)]
    # Nested levels with equally many clusters are the same.
    distinct = {int(each.max()): each for each in levels}
    return np.array(list(distinct.values()), np.int32)
