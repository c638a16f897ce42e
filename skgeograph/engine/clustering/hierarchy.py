"""Nested clusterings around the chosen one: finer ones inside it, and coarser ones above it."""

import numpy as np
import scipy.sparse as sp

from ...utils.typing import Array
from ..geometry.kmeans import group_centroids
from ..multilevel.level import intersect, renumber
from ..multilevel.merging import merge
from .core import Core
from .tree import MAX_LINKED, Tree, grow_tree

# Successive levels differ at least by this factor in their number of clusters.
_MIN_RATIO = 1.6
# The finer levels have the counts that these resolutions give.
_FINER_RESOLUTIONS = (4, 16)


def nested_levels(core: Core, labels: Array, n_counted: int) -> Array:
    """Nested clusterings of the nodes, from fine to coarse, with `labels` among them."""
    count, resolution = int(labels.max()) + 1, core.request.settings.resolution
    finer = [core.splits.count(resolution * each) for each in _FINER_RESOLUTIONS]
    on_top = np.empty(len(core.kept), np.intp)
    on_top[core.index] = labels
    counts = [each for each in _spaced([n_counted, *finer], count) if each > count]
    levels = [
        *_finer_levels(core, labels, counts),
        labels,
        *_coarser_levels(core, labels, on_top[core.kept]),
    ]
    # Nested levels with equally many clusters are the same.
    distinct = {int(each.max()): each for each in levels}
    return np.array(list(distinct.values()), np.int32)


def _spaced(counts: list[int], count: int) -> list[int]:
    """Those of the counts, taken in order, that differ enough from `count` and each other."""
    kept = [count]
    for each in counts:
        if all(max(each, other) >= _MIN_RATIO * min(each, other) for other in kept):
            kept.append(each)
    return sorted(kept[1:], reverse=True)


def _finer_levels(core: Core, labels: Array, counts: list[int]) -> list[Array]:
    """Clusterings into about these falling counts, by merging the pieces within each cluster."""
    if not counts:
        return []
    on_top = np.empty(len(core.kept), np.intp)
    on_top[core.index] = labels
    parts, members = intersect(core.splits.parts, on_top[core.kept])
    level, owners = core.level.contract(parts), on_top[core.kept][members]
    tails, heads, weights = level.edges()
    inside = owners[tails] == owners[heads]
    W = sp.csr_array((weights[inside], (tails[inside], heads[inside])), (len(owners),) * 2)
    level, levels = level._replace(W=W + W.T), []
    # Nodes that are strays, or that left their group on the way down, go with the largest part.
    index = core.on_top(parts)[core.index]
    order = np.argsort(level.masses, kind="stable")
    largest = len(owners) + np.arange(labels.max() + 1)
    largest[owners[order]] = order
    index = np.where((index >= 0) & (owners[index] == labels), index, largest[labels])
    groups = np.arange(len(owners))
    for count in counts:
        merged = merge(level, count)
        level, groups = level.contract(merged), merged[groups]
        levels.append(renumber(np.append(groups, len(owners) + np.arange(len(largest)))[index]))
    return levels


def _coarser_levels(core: Core, labels: Array, on_core: Array) -> list[Array]:
    """Clusterings of the clusters, where the heights of their tree jump most."""
    present, clusters = np.unique(on_core, return_inverse=True)
    count, evidence = len(present), core.evidence
    if not 2 < count <= MAX_LINKED:
        return []
    tree = grow_tree(evidence, clusters)
    heights = -tree.closeness
    if np.isinf(heights[-2]) and evidence.positions is not None:
        # Edges say nothing of how components belong together, and true distances do.
        means, sizes = group_centroids(evidence.positions, evidence.level.masses, clusters)
        tree = Tree.of_points(means, sizes, "average")
        heights = np.log(1e-30 - tree.closeness)
    jumps = np.diff(np.minimum(heights, 1e6))
    counts = _spaced([count - 1 - int(merge) for merge in np.argsort(-jumps, kind="stable")], count)
    levels = []
    for each in counts:
        groups = each + np.arange(labels.max() + 1)
        groups[present] = tree.cut(each)
        levels.append(renumber(groups[labels]))
    return levels
