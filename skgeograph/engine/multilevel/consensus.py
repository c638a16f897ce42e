"""The clusters on which several clusterings agree, and how much two of them agree.

References
----------
Fred and Jain, "Combining multiple clusterings using evidence accumulation", 2005.
"""

from functools import reduce

import numpy as np
import scipy.sparse as sp

from ...utils.typing import Array
from .level import Level, intersect, sparse_indicator
from .merging import merge

# A clustering's vote is its cut fraction, plus this floor, to this power. One that cuts half as
# much as another has four times the vote, and cuts far below the floor count as equal.
_CUT_FLOOR, _CUT_POWER = 0.01, -2.0
# A part lighter than this fraction of a mean cluster takes no part in the merging.
_MIN_PART = 0.02
# The most parts that are merged: this many, or this many for each cluster.
_MAX_PARTS, _MAX_PARTS_PER_CLUSTER = 150, 4


def consensus(level: Level, clusterings: list[Array], count: int) -> Array:
    """Average linkage on the weighted fraction of the clusterings that put two nodes together.

    Every clustering has `count` clusters, and so has the result.
    """
    parts = reduce(lambda groups, labels: intersect(groups, labels)[0], clusterings)
    quotient = level.contract(parts)
    members = np.empty(quotient.n_nodes, np.intp)
    members[parts] = np.arange(len(parts))
    table = np.array([labels[members] for labels in clusterings])
    votes = np.array([quotient.contract(row).cut_fraction + _CUT_FLOOR for row in table])
    votes **= _CUT_POWER
    # One column for each cluster of each clustering. Products of two rows sum the shared votes.
    columns = (table + count * np.arange(len(table))[:, None]).T
    values = np.tile(np.sqrt(votes / votes.sum()), len(members))
    profiles = sp.csr_array((values, columns.ravel(), np.arange(len(members) + 1) * len(table)))
    masses = quotient.masses
    large = _large_parts(masses, count)
    weighted = sp.diags_array(masses[large]) @ profiles[large]
    together = Level(weighted @ weighted.T, masses[large], masses[large])
    labels = merge(together.contract(np.arange(len(large))), count)
    if labels.max() + 1 > count:
        return clusterings[int(votes.argmax())]
    shares = masses[large] / np.bincount(labels, masses[large])[labels]
    means = sparse_indicator(labels, count, shares).T @ profiles[large]
    nearest = _nearest_means(profiles, means)
    if not np.bincount(nearest, minlength=count).all():
        nearest[large] = labels
    return nearest[parts]


def adjusted_rand_index(first: Array, second: Array, masses: Array) -> float:
    """The adjusted Rand index of two clusterings of weighted nodes, in the limit of many rows."""
    shares = masses / masses.sum()
    both, one, other = (
        float((np.bincount(labels, shares) ** 2).sum())
        for labels in (intersect(first, second)[0], first, second)
    )
    room = (one + other) / 2 - one * other
    return (both - one * other) / room if room > 1e-12 else 0.0


def _large_parts(masses: Array, count: int) -> Array:
    order = np.argsort(-masses, kind="stable")[: max(_MAX_PARTS, _MAX_PARTS_PER_CLUSTER * count)]
    lightest = min(masses[order[min(count, len(order) - 1)]], _MIN_PART * masses.sum() / count)
    return order[masses[order] >= lightest]


def _nearest_means(profiles: sp.csr_array, means: sp.csr_array) -> Array:
    """For each row, the nearest of the means with which it shares a vote."""
    closeness = sp.csr_array(profiles @ means.T)
    # Lengths are at most one, so the added one keeps every stored entry above the absent zeros.
    closeness.data += 1 - (means * means).sum(axis=1)[closeness.indices] / 2
    rows = np.repeat(np.arange(closeness.shape[0]), np.diff(closeness.indptr))
    best = closeness.data == closeness.max(axis=1).toarray().ravel()[rows]
    nearest = np.zeros(closeness.shape[0], np.intp)
    nearest[rows[best]] = closeness.indices[best]
    return nearest
