"""Contracting a graph, level by level, into small groups of strongly tied nodes."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...utils.parallel import slices
from ...utils.typing import Array, Weights
from .level import Level, sparse_indicator
from .moves import LocalMoves

# Local moves at resolution r end with about this many times r groups.
_GROUPS_PER_RESOLUTION = 4
_ROUNDS, _STALLED_ROUNDS = 3, 5
# Local moves that keep more than this fraction of the nodes have stalled, and a step that keeps
# more than that one is not worth a level.
_STALLED, _STUCK = 0.6, 0.9
# A stall within this factor of the wanted size ends the contraction. Otherwise the resolution
# falls, by at most that factor.
_SLACK, _MAX_RESOLUTION_FALL = 1.5, 6.0
# Communities are sought at a resolution well below their number, so that each can form whole.
_COMMUNITIES_PER_RESOLUTION, _COMMUNITY_ROUNDS, _COMMUNITY_TRIES = 12, 10, 2
# In a nearly complete graph no edge stands out, so groups are found on a node's strongest edges.
_CROWDED_FRACTION, _CROWDED_DEGREE, _STRONGEST = 0.25, 30, 10
# A node that keeps all but this fraction of its volume to itself is never forced into a group.
_LOOSE = 0.1
_BLOCK_ENTRIES = 1 << 21


def contractions(
    level: Level, max_nodes: int, min_nodes: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Level]]:
    """Contract until about `max_nodes` nodes are left, and never to fewer than `min_nodes`.

    Each step yields the group of each node, and the level of the groups.
    """
    resolution, rounds = max_nodes / _GROUPS_PER_RESOLUTION, _ROUNDS
    while level.n_nodes > max_nodes:
        if resolution < 1:
            groups = _with_closest(level, level.volumes.sum() / max_nodes)
        else:
            groups = LocalMoves(thinned(level), rng).from_singletons(resolution, rounds)
        n_groups = int(groups.max()) + 1
        kept = n_groups / level.n_nodes
        useful = n_groups >= min_nodes and kept <= _STUCK
        if useful:
            level = level.contract(groups)
            yield groups, level
        if (resolution < 1 and not useful) or (kept > _STALLED and n_groups < _SLACK * max_nodes):
            return
        if n_groups < min_nodes:
            resolution = 0
        elif kept > _STALLED:
            # Inside a community of a sparse network, edges fall at random. Nothing merges there
            # until the resolution is low enough for the whole community to form, over many rounds.
            resolution /= min(n_groups / max_nodes, _MAX_RESOLUTION_FALL)
            rounds = _STALLED_ROUNDS


def contract_to(
    level: Level, max_nodes: int, min_nodes: int, rng: np.random.Generator
) -> tuple[Array, Level]:
    """The node that holds each node of `level` in the last of the `contractions`, and that."""
    index, last = np.arange(level.n_nodes), level
    for groups, coarse in contractions(level, max_nodes, min_nodes, rng):
        index, last = groups[index], coarse
    return index, last


def louvain(level: Level, resolution: float, rng: np.random.Generator) -> tuple[Array, Level]:
    """Move and contract at one resolution until nothing merges: each node's group, and those."""
    index = np.arange(level.n_nodes)
    while True:
        groups = LocalMoves(level, rng).from_singletons(resolution, _COMMUNITY_ROUNDS)
        if groups.max() + 1 == level.n_nodes:
            return index, level
        index, level = groups[index], level.contract(groups)


def communities(level: Level, count: int, rng: np.random.Generator) -> Array | None:
    """At least `count` large groups, from many rounds at a low resolution, or None if they fail.

    Where neighbours have few neighbours in common, a small group is held together by single
    edges, and many of those lead to other communities. A large group gives a node many votes.
    """
    moves, resolution = (
        LocalMoves(thinned(level), rng),
        max(1.0, count / _COMMUNITIES_PER_RESOLUTION),
    )
    for _ in range(_COMMUNITY_TRIES):
        groups = moves.from_singletons(resolution, _COMMUNITY_ROUNDS)
        shares = np.bincount(groups, level.volumes) / level.volumes.sum()
        if len(shares) > (1 - _STALLED) * level.n_nodes:
            return None
        # The inverse of this sum is the effective number of groups.
        if len(shares) > count and shares @ shares < min(2 / count, 0.6):
            return groups
        resolution *= _MAX_RESOLUTION_FALL
    return None


def _with_closest(level: Level, max_volume: float) -> Array:
    """Groups in which each small node joins the neighbour that it is most tied to beyond chance.

    This is the last resort, where local moves merge either nothing or too much. Detached nodes
    stay apart.
    """
    W, n = sp.csr_array(level.W), level.n_nodes
    attached = level.degrees >= _LOOSE * level.volumes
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
