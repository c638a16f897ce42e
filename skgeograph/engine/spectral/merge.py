"""Joining groups of points by single linkage."""

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform

from ...utils.pairwise import squared_distances
from ...utils.typing import Array, Points
from ..neighbors import NeighborIndex

# The heaviest groups that are linked, and the points that stand for them all.
_MOST_GROUPS, _SAMPLE = 200, 2000


def join_groups(X: Points | None, groups: Array, masses: Array, count: int) -> Array:
    """`count` clusters of whole groups. Without points, the lightest groups form one cluster."""
    ranks = np.argsort(np.argsort(-np.bincount(groups, masses), kind="stable"))[groups]
    if X is None:
        return np.minimum(ranks, count - 1)
    n_groups = int(ranks.max()) + 1
    linked = min(n_groups, max(_MOST_GROUPS, count))
    order = np.argsort(ranks, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(ranks))[:-1])
    samples = [rows[:: -(-len(rows) * linked // _SAMPLE)] for rows in members[:linked]]
    starts = np.cumsum([0, *map(len, samples[:-1])])
    rows = np.concatenate(samples)
    points = X[rows].astype(np.float64)
    gaps = np.minimum.reduceat(
        np.minimum.reduceat(squared_distances(points, points), starts), starts, axis=1
    )
    clusters = cut_tree(linkage(squareform(gaps, checks=False), "single"), count)[:, 0]
    if linked < n_groups:
        nearest = NeighborIndex(points).query(X[[group[0] for group in members[linked:]]], 1)[1]
        clusters = np.append(clusters, clusters[ranks[rows[nearest[:, 0]]]])
    return clusters[ranks]
