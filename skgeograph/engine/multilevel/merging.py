"""Agglomerative clustering of a graph, in rounds that merge all mutually closest pairs.

Average linkage is reducible, so these rounds give the same clusters as merging one pair at a time.

References
----------
Bonald, Charpentier, Galland and Hollocou, "Hierarchical graph clustering using node pair
sampling", 2018.
Sumengen et al., "Scaling hierarchical agglomerative clustering to billion-sized datasets", 2021.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...utils.typing import Array
from .level import Level, renumber

# A hub takes one of its leaves a round, so after this many rounds, nodes are merged in bulk.
_EXACT_ROUNDS = 50


def _average_linkage(level: Level, tails: Array, heads: Array, weights: Array) -> Array:
    """Weight over that expected by chance: the resolution below which a merge adds modularity."""
    return weights / level.volumes[tails] * (level.volumes.sum() / level.volumes)[heads]


def merge(level: Level, count: int, above: float = 0.0) -> Array:
    """Merge nodes by average linkage until `count` are left, or no linkage is `above` that."""
    labels, rounds = np.arange(level.n_nodes), 0
    while (surplus := level.n_nodes - count) > 0:
        tails, heads, weights = level.edges()
        closeness = _average_linkage(level, tails, heads, weights)
        edges = np.flatnonzero(closeness > above)
        if not len(edges):
            break
        # Only this many merges are left, so one at a time could not come to any later edge first.
        if len(edges) > surplus:
            edges = edges[np.argpartition(-closeness[edges], surplus - 1)[:surplus]]
        edges = edges[np.argsort(-closeness[edges], kind="stable")]
        rounds += 1
        hurry = rounds > _EXACT_ROUNDS
        pairs = _join_closest(tails[edges], heads[edges], level.n_nodes, hurry=hurry)
        labels, level = pairs[labels], level.contract(pairs)
    return labels


def _join_closest(tails: Array, heads: Array, n_nodes: int, *, hurry: bool) -> Array:
    """Labels that join the ends of every edge that is the first listed at both of them.

    In a `hurry`, a round that would join few pairs takes the first half of the edges that are
    first at either end. These form a forest, so each makes one merge.
    """
    ranks, first = np.arange(len(tails)), np.full(n_nodes, len(tails))
    np.minimum.at(first, tails, ranks)
    np.minimum.at(first, heads, ranks)
    at_tail, at_head = first[tails] == ranks, first[heads] == ranks
    mutual = at_tail & at_head
    if hurry and 4 * np.count_nonzero(mutual) < len(forest := ranks[at_tail | at_head]):
        edges = forest[: len(forest) // 2]
        joins = sp.coo_array((np.ones(len(edges)), (tails[edges], heads[edges])), (n_nodes,) * 2)
        return connected_components(joins, directed=False)[1].astype(np.intp)
    labels = np.arange(n_nodes)
    labels[heads[mutual]] = tails[mutual]
    return renumber(labels)
