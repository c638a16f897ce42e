"""Contracting a graph, level by level, into small groups of strongly tied nodes."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...utils.parallel import slices
from ...utils.typing import Array, Weights
from .level import Level, renumber, sparse_indicator
from .moves import LocalMoves
from .outliers import DETACHED

# Local moves at resolution r end with about this many times r groups.
_GROUPS_PER_RESOLUTION = 4
_ROUNDS = 3
# Local moves that keep more than this fraction of the nodes have stalled, and a step that keeps
# more than that one is not worth a level.
_STALLED, _STUCK = 0.6, 0.95
# In a nearly complete graph no edge stands out, so groups are found on a node's strongest edges.
_CROWDED_FRACTION, _CROWDED_DEGREE, _STRONGEST = 0.25, 30, 10
_BLOCK_ENTRIES = 1 << 21


def contractions(
    level: Level, max_nodes: int, min_nodes: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Level]]:
    """Contract until about `max_nodes` nodes are left, and never to fewer than `min_nodes`.

    Each step yields the group of each node, and the level of the groups.
    """
    resolution, stalled = max_nodes / _GROUPS_PER_RESOLUTION, False
    while level.n_nodes > max_nodes:
        if stalled:
            groups = _with_closest(level, level.volumes.sum() / max_nodes)
        else:
            moves, singletons = LocalMoves(thinned(level), rng), np.arange(level.n_nodes)
            groups = renumber(moves.run(singletons, resolution, _ROUNDS, keep_all=False))
        n_groups = int(groups.max()) + 1
        if n_groups < min_nodes or (stalled and n_groups > _STUCK * level.n_nodes):
            return
        stalled |= n_groups > _STALLED * level.n_nodes
        if n_groups <= _STUCK * level.n_nodes:
            level = level.contract(groups)
            yield groups, level


def contract_to(
    level: Level, max_nodes: int, min_nodes: int, rng: np.random.Generator
) -> tuple[Array, Level]:
    """The node that holds each node of `level` in the last of the `contractions`, and that."""
    index, last = np.arange(level.n_nodes), level
    for groups, coarse in contractions(level, max_nodes, min_nodes, rng):
        index, last = groups[index], coarse
    return index, last


def _with_closest(level: Level, max_volume: float) -> Array:
    """Groups in which each small node joins the neighbour that it is most tied to beyond chance.

    Inside a community of a sparse network, edges fall at random, so modularity at a high
    resolution merges nothing there, and at a low one it merges all at once. Detached nodes stay
    apart.
    """
    W, n = sp.csr_array(level.W), level.n_nodes
    attached = level.degrees >= DETACHED * level.volumes
    ratios = W.data * (attached * level.volumes.sum() / level.volumes).take(W.indices)
    sizes, best = np.diff(W.indptr), np.zeros(n)
    best[sizes > 0] = np.maximum.reduceat(ratios, W.indptr[:-1][sizes > 0])
    joins = attached & (level.volumes < max_volume) & (best > level.volumes)
    edges = np.flatnonzero(ratios == np.repeat(np.where(joins, best, -1), sizes))
    partners = np.arange(n)
    partners[np.searchsorted(W.indptr, edges, side="right") - 1] = W.indices[edges]
    return connected_components(sparse_indicator(partners, n))[1].astype(np.intp)


def thinned(level: Level) -> Level:
    """The level itself or, if it is nearly complete, the graph of its nodes' strongest edges."""
    return _strongest_edges(level) if _is_crowded(level.W) else level


def _is_crowded(W: Weights) -> bool:
    n = W.shape[0]
    n_edges = W.nnz if sp.issparse(W) else np.count_nonzero(W)
    return bool(n_edges > n * max(_CROWDED_FRACTION * n, _CROWDED_DEGREE))


def _strongest_edges(level: Level) -> Level:
    """The graph of each node's edges that are heaviest beside the volume at their other end."""
    n = level.n_nodes
    heads, weights = np.empty((n, _STRONGEST), np.intp), np.empty((n, _STRONGEST))
    for rows in slices(n, max(1, _BLOCK_ENTRIES // n)):
        block = level.W[rows].toarray() if sp.issparse(level.W) else level.W[rows]
        heads[rows] = np.argpartition(block / level.volumes, -_STRONGEST)[:, -_STRONGEST:]
        weights[rows] = np.take_along_axis(block, heads[rows], axis=1)
    W = sp.csr_array((weights.ravel(), heads.ravel(), np.arange(n + 1) * _STRONGEST), (n, n))
    W = W + W.T
    # What lies inside a node keeps its part of the volume, and so holds the groups' sizes even.
    degrees, volumes = W @ np.ones(n), level.volumes
    inside = np.maximum(volumes - level.degrees, 0)
    return level._replace(W=W, volumes=degrees + 2 * inside + 1e-12 * volumes)
