"""Nested clusterings around a chosen one: finer ones inside it, and coarser ones above it."""

import numpy as np
import scipy.sparse as sp
from scipy.cluster.hierarchy import linkage

from ...utils.typing import Array
from .count import Scale
from .features import cut_dendrogram
from .level import Level, intersect
from .merging import merge

# Successive levels differ at least by this factor in their number of clusters.
_MIN_RATIO = 1.6
# Clusters that cut more than this are fragments, and make no level.
_MAX_CUT_FRACTION = 0.5
# Clusters without edges between them are joined by distance, and a level is kept where the next
# join is this many times as far as the last.
_MIN_DISTANCE_JUMP = 1.3
_MAX_LINKED = 4000


def level_counts(scales: list[Scale], count: int) -> list[int]:
    """The numbers of clusters of the best scales that differ enough, `count` among them."""
    counts = [count]
    for scale in sorted(scales, key=lambda scale: -scale.score):
        size = len(scale.sizes)
        if size > 1 and scale.cut_fraction < _MAX_CUT_FRACTION and _differs(size, counts):
            counts.append(size)
    return sorted(counts, reverse=True)


def finer_levels(level: Level, groups: Array, labels: Array, counts: list[int]) -> list[Array]:
    """Clusterings into about these falling counts, by merging `groups` within each cluster."""
    parts, members = intersect(groups, labels)
    coarse, owners = level.contract(parts), labels[members]
    tails, heads, weights = coarse.edges()
    inside = owners[tails] == owners[heads]
    W = sp.csr_array((weights[inside], (tails[inside], heads[inside])), (len(owners),) * 2)
    return _merged_levels(coarse._replace(W=W + W.T), parts, counts)


def coarser_levels(clusters: Level, counts: list[int], centres: Array | None) -> list[Array]:
    """Clusterings of the clusters into these falling counts.

    Where the edges run out, clusters are joined by the distances of their `centres`, if given.
    """
    levels = _merged_levels(clusters, np.arange(clusters.n_nodes), counts)
    components = merge(clusters, 1)
    count = int(components.max()) + 1
    if centres is None or not 2 < count <= _MAX_LINKED:
        return levels
    sums = np.zeros((count, centres.shape[1]))
    np.add.at(sums, components, centres * clusters.masses[:, None])
    tree = linkage(sums / np.bincount(components, clusters.masses)[:, None], "average")
    jumps = tree[1:, 2] / np.maximum(tree[:-1, 2], np.finfo(float).tiny)
    kept = [int(levels[-1].max()) + 1 if levels else clusters.n_nodes]
    for step in np.argsort(-jumps)[: np.count_nonzero(jumps > _MIN_DISTANCE_JUMP)]:
        if _differs(size := count - 1 - int(step), kept):
            kept.append(size)
    joined = [cut_dendrogram(tree, size) for size in sorted(kept[1:], reverse=True)]
    return levels + [groups[components] for groups in joined]


def _differs(count: int, others: list[int]) -> bool:
    return all(max(count, other) >= _MIN_RATIO * min(count, other) for other in others)


def _merged_levels(level: Level, labels: Array, counts: list[int]) -> list[Array]:
    levels = []
    for count in counts:
        merged = merge(level, count)
        level, labels = level.contract(merged), merged[labels]
        levels.append(labels)
    return levels
