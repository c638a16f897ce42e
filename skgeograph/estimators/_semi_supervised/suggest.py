"""Choosing the nodes that are most worth labelling next.

A label helps the nodes whose random walks find it. So the node is chosen that short walks from
doubtful nodes visit most. The doubt around it is then taken as settled, and the next is chosen.
This is a greedy form of Sigma-optimality with the walks cut short, and each choice costs a few
products with the graph.

References
----------
Ma, Garnett and Schneider, "Sigma-optimality for active learning on Gaussian random fields", 2013.
"""

import numpy as np
import scipy.sparse as sp

from ...engine.solve.base import StoredGraph
from ...engine.solve.systems import grounded_solve
from ...utils.typing import Array, Sparse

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
# Walks end at this rate, so that one which can find no label still has a finite length.
_END_RATE = 1e-7
_WALK_LENGTH_TOL = 1e-2


def margin_doubt(shares: Array) -> Array:
    """Near 1 where the two leading classes are closest, falling to 0 at the widest lead.

    Shares are not calibrated, so only the rank of a lead counts.
    """
    if shares.shape[1] == 1:
        return np.zeros(len(shares))
    second, first = np.partition(shares, -2, axis=1)[:, -2:].T
    leads = first - second
    wider = 1 - np.searchsorted(np.sort(leads), leads, side="right") / len(leads)
    return wider**_DOUBT_POWER


def suggest_nodes(W: Sparse, masses: Array, labelled: Array, doubt: Array, count: int) -> Array:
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
    chosen = np.empty(count, np.intp)
    for turn in range(count):
        need = unsettled * (_LEAST_DOUBT + np.maximum(doubt, worth))
        gains = (_OWN_VISITS * need + _visits(back, need, free)) * hub_factors
        node = np.where(free, gains, -1).argmax()
        visits = _visits(step, np.arange(len(free)) == node, free)
        # A node is settled as far as its walks visit the choice as often as its neighbours' do.
        unsettled *= np.maximum(1 - visits / ((step[[node]] @ visits)[0] or 1.0), 0)
        chosen[turn], free[node], unsettled[node] = node, False, 0
        if remoteness[node] > 0.5 and turn < count - 1:
            remoteness = _remoteness(graph, ~free)
            worth = _worth(graph, remoteness)
    return chosen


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
    remote, worth = remoteness > 0.5, remoteness.copy()
    if remote.any():
        groups = graph.subgraph(remote).components
        sizes = np.bincount(groups, graph.masses[remote])
        worth[remote] *= (sizes / sizes.max())[groups]
    return worth
