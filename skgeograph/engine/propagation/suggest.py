"""Choosing the nodes that are most worth labelling next.

A label helps the nodes whose random walks find it. So the node is chosen that short walks from
doubtful nodes visit most. The doubt around it is then taken as settled, and the next is chosen.
This is a greedy form of Sigma-optimality with the walks cut short, and each choice costs a few
products with the graph.

A fit can be sure and wrong where it has no label. So three more signs count as doubt: a node is
far from every label, its community has none, or its short walks seldom find one.

References
----------
Ma, Garnett and Schneider, "Sigma-optimality for active learning on Gaussian random fields", 2013.
Hacohen, Dekel and Weinshall, "Active learning on a budget", 2022.
"""

import numpy as np
import scipy.sparse as sp

from ...utils.typing import Array, Sparse
from ..multilevel.contraction import louvain
from ..multilevel.level import Level
from ..solve.base import StoredGraph
from ..solve.systems import grounded_solve

_WALK_STEPS = 16
# A node's own doubt counts as this many visits. A label teaches most where the guess is wrong.
_OWN_VISITS = 4.0
# The doubt of a node whose class looks certain, beside 1 for the closest contest.
_LEAST_DOUBT = 0.02
# Doubt falls with this power of a node's rank, so that most of it lies on a fifth of the nodes.
_DOUBT_POWER = 4
# Visits are divided by this power of the degree. A hub is often visited, but says less of a class.
_HUB_POWER = 0.35
# A node is remote if a walk from it needs this many times longer than from a label to find one.
_REMOTE = 2.0
# Above this remoteness, a node belongs to a remote group.
_CUT_OFF = 0.5
# Walks end at this rate, so that one which can find no label still has a finite length.
_END_RATE = 1e-7
_WALK_LENGTH_TOL = 1e-2
# The doubt that is added at the node whose short walks find the fewest labels.
_UNCOVERED_DOUBT = 0.25
# Communities are sought at this resolution of modularity, so that most are finer than a class.
_RESOLUTION = 3.0
# One without a label has this doubt, times a power of the fraction of its edges that stay inside.
_COMMUNITY_DOUBT, _INSIDE_POWER = 0.4, 3


def doubt_of(shares: Array, support: Array | None, are_tags: bool) -> Array:
    """Near 1 where the two leading classes are closest or the `support` is least, and down to 0.

    Ranks serve better than probabilities, which from few labels are unsure everywhere.
    """
    if are_tags:
        margins = list(np.abs(2 * shares - 1).T)
    else:
        margins = list(np.diff(np.sort(shares, axis=1)[:, -2:], axis=1).T)
    signs = margins if support is None else [*margins, support]
    return np.max([np.zeros(len(shares)), *map(_doubt_by_rank, signs)], axis=0)


def suggest_nodes(
    W: Sparse, masses: Array, labelled: Array, doubt: Array, count: int, rng: np.random.Generator
) -> Array:
    """`count` nodes outside the mask `labelled`, the most useful first.

    W is a symmetric sparse graph, and `doubt` is each node's, from 0 to 1.
    """
    graph = StoredGraph(W, masses)
    step = sp.csr_array(sp.diags_array(1 / graph.volumes) @ W, dtype=np.float32)
    back = step.T.tocsr()
    # The floor keeps outliers, whose degrees are tiny, from being favoured.
    hub_factors = np.maximum(graph.volumes, np.median(graph.volumes) / 2) ** -_HUB_POWER
    free, remoteness = ~labelled, _remoteness(graph, labelled)
    # The shares of a remote node say nothing, and one label settles its whole group.
    doubt = doubt * (1 - remoteness)
    unsettled, worth = masses / masses.mean() * free, _worth(graph, remoteness)
    communities, community_doubt = _communities(graph, rng)
    community_doubt[communities[labelled]] = 0
    coverage = _visits(step, labelled, free)
    chosen = np.empty(count, np.intp)
    for turn in range(count):
        own_doubt = np.maximum(doubt, worth) + _UNCOVERED_DOUBT * _doubt_by_rank(coverage)
        need = unsettled * (_LEAST_DOUBT + np.maximum(own_doubt, community_doubt[communities]))
        gains = (_OWN_VISITS * need + _visits(back, need, free)) * hub_factors
        node = np.where(free, gains, -1).argmax()
        visits = _visits(step, np.arange(len(free)) == node, free)
        # A node is settled as far as its walks visit the choice as often as its neighbours' do.
        unsettled *= np.maximum(1 - visits / ((step[[node]] @ visits)[0] or 1.0), 0)
        chosen[turn], free[node], unsettled[node] = node, False, 0
        coverage += visits
        community_doubt[communities[node]] = 0
        if remoteness[node] > _CUT_OFF and turn < count - 1:
            remoteness = _remoteness(graph, ~free)
            worth = _worth(graph, remoteness)
    return chosen


def _doubt_by_rank(certainty: Array) -> Array:
    """A power of the fraction of the nodes that are more certain than each."""
    ranks = np.searchsorted(np.sort(certainty), certainty, side="right")
    return (1 - ranks / len(ranks)) ** _DOUBT_POWER


def _communities(graph: StoredGraph, rng: np.random.Generator) -> tuple[Array, Array]:
    """The community of each node, and the doubt of each community while it has no label."""
    index, level = louvain(Level.of(graph), _RESOLUTION, rng)
    return index, _COMMUNITY_DOUBT * (1 - level.degrees / level.volumes) ** _INSIDE_POWER


def _visits(step: Sparse, start: Array, free: Array) -> Array:
    """The sum of ``step ** t @ start`` over the steps t of a walk that ends at a label."""
    current, total = start.astype(np.float32), np.zeros(len(start))
    for _ in range(_WALK_STEPS):
        current = step @ current * free
        total += current
    return total


def _remoteness(graph: StoredGraph, labelled: Array) -> Array:
    """Near 1 in groups that have no label, and 0 where a walk finds one in the usual time."""
    ground = graph.volumes * (labelled + _END_RATE)
    lengths = grounded_solve(graph, ground, graph.volumes[:, None], _WALK_LENGTH_TOL, _END_RATE)[0]
    usual = np.quantile(lengths[labelled], 0.9)
    return 1 - _REMOTE * usual / np.maximum(lengths[:, 0], _REMOTE * usual)


def _worth(graph: StoredGraph, remoteness: Array) -> Array:
    """The remoteness, lowered in the smaller remote groups. Short walks cannot tell their sizes."""
    remote, worth = remoteness > _CUT_OFF, remoteness.copy()
    if remote.any():
        groups = graph.subgraph(remote).components
        sizes = np.bincount(groups, graph.masses[remote])
        worth[remote] *= (sizes / sizes.max())[groups]
    return worth
