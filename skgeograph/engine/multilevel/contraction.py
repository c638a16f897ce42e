"""Contracting a graph, level by level, into small groups of strongly tied nodes."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ...utils.parallel import slices
from ...utils.typing import Array, Weights
from .level import Level, renumber
from .moves import LocalMoves

# Local moves at resolution r end with about this many times r groups.
_GROUPS_PER_RESOLUTION = 4
_ROUNDS = 3
# A level that keeps more than this fraction of its nodes has stalled.
_STALLED = 0.9
# In a nearly complete graph no edge stands out, so groups are found on a node's strongest edges.
_CROWDED_FRACTION, _CROWDED_DEGREE, _STRONGEST = 0.25, 30, 10
_BLOCK_ENTRIES = 1 << 21


def contractions(
    level: Level, max_nodes: int, min_nodes: int, rng: np.random.Generator, n_threads: int
) -> Iterator[tuple[LocalMoves | None, Array, Level]]:
    """Contract until about `max_nodes` nodes are left, and never to fewer than `min_nodes`.

    Yields
    ------
    moves : LocalMoves or None
        The moves on the level that was contracted, if they were set up on all of its edges.
    groups : ndarray of shape (n_nodes,)
        The group of each of its nodes.
    coarse : Level
        The graph of the groups.
    """
    resolution = max_nodes / _GROUPS_PER_RESOLUTION
    while level.n_nodes > max_nodes and 2 * resolution >= min_nodes:
        guide = thinned(level)
        moves = LocalMoves(guide, rng, n_threads)
        groups = renumber(moves.run(np.arange(level.n_nodes), resolution, _ROUNDS, keep_all=False))
        n_groups = int(groups.max()) + 1
        if n_groups < min_nodes:
            return
        if n_groups > _STALLED * level.n_nodes:
            resolution /= 2
        if n_groups < level.n_nodes:
            coarse = level.contract(groups)
            yield (moves if guide is level else None), groups, coarse
            level = coarse


def contract_to(
    level: Level, max_nodes: int, min_nodes: int, rng: np.random.Generator, n_threads: int
) -> tuple[Array, Level]:
    """The last of the `contractions`, and the node in it of each node of `level`."""
    index, coarse = np.arange(level.n_nodes), level
    for _, groups, coarse in contractions(level, max_nodes, min_nodes, rng, n_threads):  # noqa: B007
        index = groups[index]
    return index, coarse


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
    return Level(W, degrees + 2 * inside + 1e-12 * volumes, level.masses)
