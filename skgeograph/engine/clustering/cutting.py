"""From the core of a graph to a given number of clusters."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ...utils.stages import stage
from ...utils.typing import Array, Weights
from ..geometry.kmeans import group_centroids
from ..multilevel.level import renumber
from ..multilevel.pyramid import Pyramid
from ..plan import Step
from ..solve.base import StoredGraph
from ..spectral.assign_labels import plain_kmeans, spherical_kmeans
from ..spectral.cuts import cut_cost
from ..spectral.eigen import require_eigenvector_memory
from ..spectral.merge import join_groups
from ..spectral.partition import partition
from .consensus import consensus_clusters
from .core import Core
from .request import ROUNDINGS, Clusters
from .tree import MAX_LINKED, Tree

# Beyond this many clusters, eigenvectors cost too much to be worth a try.
_MAX_EIGENVECTORS = 50
# Clusters that cut less than this fraction of what chance would are long and thin.
_THIN_CUT = 0.02
_KMEANS_STARTS = 10

_COMPONENTS = Step("components", True, "The connected components leave no choice.")
_CONSENSUS = Step("consensus", True, "Trees, modularity and k-means vote, from several starts.")
_CUT = Step("cut", True, "The graph is thin, so the cleanest cut by eigenvectors was kept.")


def textbook_cut(core: Core, count: int) -> Clusters:
    """Spectral clustering of the first graph without its strays."""
    request, settings = core.request, core.request.settings
    require_eigenvector_memory("n_clusters", count, len(request.sizes))
    with stage("finding eigenvectors"):
        rounding = ROUNDINGS[settings.assign_labels]
        found = partition(
            request.graphs[0], count, core.kept, core.min_mass, rounding, settings.tol, request.rng
        )
    clusters = Clusters(found.labels, core.pyramid, 0, found.values, found.vectors)
    if clusters.count <= count:
        return clusters
    return replace(
        clusters, labels=_nearest_joined(core, found.labels, count), n_components=clusters.count
    )


def refined_cut(core: Core, count: int) -> Clusters:
    """The components if they are enough, and else the consensus or, on a thin graph, a cut.

    A thin cluster can be long and curved. Only a cut follows it, and there cuts are a fair judge.
    """
    request, level, pyramid = core.request, core.level, core.pyramid
    components = StoredGraph(level.W).components
    chosen, n_components = 0, int(components.max()) + 1
    if count == 1:
        labels, step = np.zeros_like(components), _COMPONENTS
    elif n_components >= count:
        labels, step = _joined_components(core, components, count), _COMPONENTS
    elif request.few_dimensions and count <= _MAX_EIGENVECTORS:
        (chosen, labels), step = _cleanest(core, count, []), _CUT
    else:
        labels, step = _consensus(core, components, count), _CONSENSUS
        if (
            count <= _MAX_EIGENVECTORS
            and level.contract(labels).cut_fraction < _THIN_CUT
            and request.positions is None
        ):
            chosen, cleanest = _cleanest(core, count, [labels])
            labels, step = cleanest, step if cleanest is labels else _CUT
    steps = {"refine": step}
    if pyramid.steps:
        reason = (
            f"{len(request.sizes):,} nodes were contracted to {pyramid.top.n_nodes:,}, with the "
            "true weights between them, where any number of clusters is cheap to find."
        )
        steps["coarsen"] = Step("contraction", True, reason)
    labels = request.graphs[0].prolong(pyramid.carry_down(core.on_top(labels), request.rng))
    if chosen:
        pyramid = Pyramid([], core.top(chosen), pyramid.index)
    surplus = n_components if n_components > count else 0
    return Clusters(labels, pyramid, chosen, n_components=surplus, steps=steps)


def nearest_along_edges(W: Weights, known: Array) -> Array:
    """For each node outside the mask, the nearest in it by strong edges, or else below zero."""
    edges, outside = sp.coo_array(W[~known]), np.flatnonzero(~known)
    starts = np.unique(edges.col[known[edges.col]])
    if not len(starts):
        return np.full(len(outside), -1)
    lengths = edges.data.max() / np.maximum(edges.data, 1e-100 * edges.data.max())
    ends = edges.col.astype(np.int32), outside[edges.row].astype(np.int32)
    inward = sp.csr_array((lengths, ends), W.shape)
    return dijkstra(inward, indices=starts, min_only=True, return_predecessors=True)[2][outside]


def _consensus(core: Core, components: Array, count: int) -> Array:
    settings = core.request.settings
    rounding = None if settings.assign_labels == "kmeans" else ROUNDINGS[settings.assign_labels]
    with stage("comparing clusterings"):
        return consensus_clusters(
            core.evidence,
            components,
            count,
            settings.min_mass,
            rounding,
            lambda: core.splits.possible_counts()[0],
            core.request.rng,
        )


def _cleanest(core: Core, count: int, found: list[Array]) -> tuple[int, Array]:
    """Of the clusters `found` and those by each graph's eigenvectors, the ones that cut least."""
    request, tried = core.request, [(0, labels) for labels in found]
    with stage("finding eigenvectors"):
        for place in range(len(request.graphs)):
            tried.append((place, _by_eigenvectors(core, place, count)))
    # Cuts compare only on one graph, and the widest measures them with the least noise.
    widest = core.level.to_graph()
    return min(tried, key=lambda each: (each[1].max() + 1 != count, cut_cost(widest, each[1])))


def _by_eigenvectors(core: Core, place: int, count: int) -> Array:
    request, settings = core.request, core.request.settings
    graph, kept = core.graph(place)
    kept |= kept.sum() < count
    named = settings.assign_labels
    rounding = spherical_kmeans if named == "kmeans" else ROUNDINGS[named]
    labels = partition(
        graph, count, kept, core.min_mass, rounding, settings.tol, request.rng
    ).labels
    kept = labels >= 0
    if not kept.all():
        labels[~kept] = labels[np.maximum(nearest_along_edges(core.level.W, kept), 0)].clip(0)
    labels = renumber(labels)
    return labels if labels.max() < count else _joined_components(core, labels, count)


def _joined_components(core: Core, components: Array, count: int) -> Array:
    """`count` clusters of whole components.

    In many dimensions the gaps between components are all alike, so their means decide.
    """
    if components.max() < count:
        return components
    positions, masses = core.evidence.positions, core.level.masses
    if positions is None or core.request.few_dimensions or components.max() >= MAX_LINKED:
        return renumber(join_groups(positions, components, masses, count))
    means, sizes = group_centroids(positions, masses, components)
    if len(means) >= 2 * count:  # Among many, linkage would only peel off the farthest.
        labels = renumber(plain_kmeans(means, sizes, count, core.request.rng, _KMEANS_STARTS))
        if labels.max() + 1 == count:
            return labels[components]
    return Tree.of_points(means, sizes, "average").cut(count, sizes.mean() / 4)[components]


def _nearest_joined(core: Core, labels: Array, count: int) -> Array:
    points, masses, kept = core.request.points, core.request.graphs[0].masses, labels >= 0
    joined = labels.copy()
    points = None if points is None else points[kept]
    joined[kept] = renumber(join_groups(points, labels[kept], masses[kept], count))
    return joined
