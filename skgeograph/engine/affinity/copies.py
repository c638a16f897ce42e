"""Groups of points that lie far closer to each other than to the rest, from neighbour lists."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...utils.typing import Array
from .knn import lists_to_matrix

# The distances within a tight group are smaller than those out of it by at least this factor.
JUMP = 1.45
# The chance of so large a jump among points that are spread evenly.
_CHANCE = 1e-3
# Once this fraction of the points have such a jump, a smaller and likelier one is believed too.
_COMMON, _COMMON_JUMP = 0.1, 1.3
# The rows from which the dimension is estimated.
_SAMPLE = 2000


def tight_groups(z: Array, neighbors: Array) -> Array:
    """The group of each point, from the sorted squared distances to its neighbours.

    Most points are a group of their own. A small group lists itself before a jump in its
    distances. A group that is larger than the lists lists nothing else, and is tight if its lists
    end far sooner than those of the other points.
    """
    n, k = z.shape
    if k < 2 or not np.isfinite(z[:, -1]).all():
        return np.arange(n)
    counts = _before_jump(z, JUMP, _CHANCE)
    if np.mean(counts > 0) > _COMMON:
        counts = np.where(counts > 0, counts, _before_jump(z, _COMMON_JUMP, _COMMON))
    before = np.arange(k) < counts[:, None]
    tails, heads = np.nonzero(before)[0], neighbors[before]
    listed = sp.csr_array((np.ones(len(tails), bool), (tails, heads)), (n, n))
    closed = _closed_groups(z[:, -1], neighbors)
    members = np.flatnonzero(closed >= 0)
    within = sp.csr_array((np.ones(len(members), bool), (members, closed[members])), (n, n))
    return connected_components(listed.multiply(listed.T) + within, directed=False)[1]


def _before_jump(z: Array, least: float, chance: float) -> Array:
    """For each point, the number of its neighbours before the largest jump, or 0.

    Among even points in D dimensions, D j log(r[j + 1] / r[j]) is exponential for each rank j. Its
    median gives D, whatever the few jumps.
    """
    ranks, sample = np.arange(1, z.shape[1]), z[:: 1 + len(z) // _SAMPLE] + np.finfo(float).tiny
    spread = np.median(ranks * np.diff(np.log(sample), axis=1)) / np.log(2)
    with np.errstate(over="ignore"):
        ratios = z[:, 1:] / (z[:, :-1] + np.finfo(float).tiny)
    ratios[ratios <= np.maximum(least**2, chance ** -np.minimum(spread / ranks, 30))] = 0
    return np.where(ratios.any(axis=1), ratios.argmax(axis=1) + 1, 0)


def _closed_groups(reach: Array, neighbors: Array) -> Array:
    """For each point of a tight group that lists only itself, one of its members, or else -1."""
    n = len(reach)
    lists = lists_to_matrix(np.ones(neighbors.shape), neighbors, n)
    count, groups = connected_components(lists, connection="strong")
    if count == 1:
        return np.full(n, -1)
    listed = groups[neighbors]
    closed = np.bincount(groups, (listed != groups[:, None]).any(axis=1)) == 0
    # Members that no other lists are outside the strong component, but reach no farther.
    widest = np.zeros(count)
    np.maximum.at(widest, groups, reach)
    first = listed[:, 0]
    inside = (
        closed[first] & (listed == first[:, None]).all(axis=1) & (reach <= JUMP * widest[first])
    )
    sizes = np.bincount(first[inside], minlength=count)
    # Copies are a speck among the other points, and a large or wide group is a cluster.
    closed &= 4 * sizes <= n - sizes.sum() + closed.sum()
    others = reach[~(inside & closed[first])]
    if 4 * len(others) > n:
        closed &= JUMP**2 * np.bincount(first, inside * reach, count) < sizes * np.median(others)
    members = np.zeros(count, np.intp)
    members[groups] = np.arange(n)
    return np.where(inside & closed[first], members[first], -1)
