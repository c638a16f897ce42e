"""What follows from the clusters of some nodes: their numbers, and their central members."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..utils.typing import Array
from .point_set import PointSet
from .positions import squared_distances_between

# A cluster's exemplar is the one of this many members that is nearest to that many others.
_CANDIDATES, _PROBES = 400, 100


def by_appearance(labels: Array, nodes: Array) -> Array:
    """The same clusters, numbered by their first appearance in a sequence of nodes."""
    firsts = np.full(labels.max() + 1, len(nodes))
    np.minimum.at(firsts, labels[nodes], np.arange(len(nodes)))
    return np.argsort(np.argsort(firsts)).astype(np.int32)[labels]


def inherited_numbers(before: Array, after: Array, count: int) -> Array:
    """For each of `count` clusters, the number of the earlier one that it continues, or a new one.

    `before` and `after` are the clusters of the same rows.
    """
    overlaps = np.zeros((count, count))
    known = before < count
    np.add.at(overlaps, (after[known], before[known]), 1)
    numbers = linear_sum_assignment(overlaps, maximize=True)[1]
    new = numbers > before.max()
    numbers[new] = np.sort(numbers[new])
    return numbers.astype(np.int32)


def exemplars(points: PointSet, nodes: Array, labels: Array, scores: Array) -> Array:
    """For each cluster, the place of its medoid in a sequence of nodes with these labels.

    Without distances, it is the member with the lowest outlier score.
    """
    order = np.lexsort((scores, labels))
    found = []
    for members in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        # An exemplar is among the more typical half.
        typical = members[: -(-len(members) // 2)]
        candidates = typical[:: -(-len(typical) // _CANDIDATES)]
        if points.points is not None:
            probes = members[:: -(-len(members) // _PROBES)]
            z = squared_distances_between(points, nodes[candidates], nodes[probes], 1)
            candidates = candidates[[np.sqrt(np.minimum(z, 1e300)).sum(axis=1).argmin()]]
        found.append(candidates[0])
    return np.array(found)
