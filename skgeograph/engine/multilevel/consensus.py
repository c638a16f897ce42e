"""The clusters on which several clusterings agree, and how much two of them agree.

References
----------
Fred and Jain, "Combining multiple clusterings using evidence accumulation", 2005.
"""

from collections.abc import Iterable
from functools import reduce

import numpy as np
import scipy.sparse as sp

from ...utils.parallel import slices
from ...utils.typing import Array, Weights
from .level import Level, indicator, intersect
from .merging import merge

# Cut fractions far below this count as equal.
_CUT_FLOOR = 0.005
# A cut that is a fifth lower earns about twice the vote. Both powers were tuned on real data.
_VOTE_POWER, _COUNT_POWER = 4.0, 1.3
# A candidate replaces the consensus if it would get this many times its vote.
_OVERRULING = 1.12
# A part lighter than this fraction of a mean cluster takes no part in the merging.
_MIN_PART = 0.02
# The most parts that are merged: this many, or this many for each cluster.
_MAX_PARTS, _MAX_PARTS_PER_CLUSTER = 128, 4
_BLOCK_ENTRIES = 1 << 21


def consensus(level: Level, clusterings: list[Array], count: int) -> Array:
    """Average linkage on the weighted fraction of the clusterings that put two nodes together.

    Every clustering has `count` clusters, and so has the result.
    """
    parts = reduce(lambda groups, labels: intersect(groups, labels)[0], clusterings)
    quotient = level.contract(parts)
    members = np.empty(quotient.n_nodes, np.intp)
    members[parts] = np.arange(len(parts))
    table = np.array([labels[members] for labels in clusterings])
    votes = np.array([_vote(quotient.contract(row)) for row in table])
    masses, large = quotient.masses, _large_parts(quotient.masses, count)
    # One column for each cluster of each clustering. Products of two rows sum the shared votes.
    blocks = [
        indicator(row, count) * v
        for row, v in zip(table, np.sqrt(votes / votes.sum()), strict=True)
    ]
    profiles = sp.hstack(blocks, "csr") if sp.issparse(blocks[0]) else np.hstack(blocks)
    weighted = profiles[large] * masses[large, None]
    together = Level(_stored(weighted @ weighted.T), masses[large], masses[large])
    labels = merge(together.contract(np.arange(len(large))), count)
    if labels.max() + 1 > count:
        return clusterings[int(votes.argmax())]
    means = indicator(labels, count).T @ weighted / np.bincount(labels, masses[large])[:, None]
    halves = (means * means).sum(axis=1) / 2
    rows = slices(len(masses), max(1, _BLOCK_ENTRIES // count))
    nearest = np.concatenate([(profiles[each] @ means.T - halves).argmax(axis=1) for each in rows])
    if not np.bincount(nearest, minlength=count).all():
        nearest[large] = labels
    # A majority can share one mistake, which a single candidate with a cleaner cut has avoided.
    outdone = votes.max() > _OVERRULING * _vote(quotient.contract(nearest))
    return clusterings[int(votes.argmax())] if outdone else nearest[parts]


def best_clustering(level: Level, clusterings: Iterable[Array], count: int) -> Array:
    """The clustering that would get the largest vote, of those with `count` clusters if any."""
    return max(clusterings, key=lambda each: (each.max() + 1 == count, _vote(level.contract(each))))


def adjusted_rand_index(first: Array, second: Array, masses: Array) -> float:
    """The adjusted Rand index of two clusterings of weighted nodes, in the limit of many rows."""
    shares = masses / masses.sum()
    both, one, other = (
        float((np.bincount(labels, shares) ** 2).sum())
        for labels in (intersect(first, second)[0], first, second)
    )
    room = (one + other) / 2 - one * other
    return (both - one * other) / room if room > 1e-12 else 0.0


def _vote(clusters: Level) -> float:
    """A power of the effective number of clusters over the odds that an edge is cut.

    The cut alone would favour a clustering that leaves most of the nodes together.
    """
    shares, cut = clusters.masses / clusters.masses.sum(), clusters.cut_fraction
    odds = (cut + _CUT_FLOOR) / max(1 - cut, _CUT_FLOOR)
    return float((odds * (shares @ shares) ** _COUNT_POWER) ** -_VOTE_POWER)


def _large_parts(masses: Array, count: int) -> Array:
    order = np.argsort(-masses, kind="stable")[: max(_MAX_PARTS, _MAX_PARTS_PER_CLUSTER * count)]
    lightest = min(masses[order[min(count, len(order) - 1)]], _MIN_PART * masses.sum() / count)
    return order[masses[order] >= lightest]


def _stored(matrix: Weights) -> Weights:
    return sp.csr_array(matrix) if sp.issparse(matrix) else matrix
