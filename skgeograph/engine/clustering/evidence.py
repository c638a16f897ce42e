"""What is known of the nodes that are to be clustered: their edges, and their true positions."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...utils.pairwise import squared_norms, unit_rows
from ...utils.parallel import slices
from ...utils.typing import Array
from ..geometry.kmeans import group_centroids
from ..multilevel.level import Level, indicator
from ..multilevel.merging import merge
from .features import leading_vectors, scaled_rows, smooth, whitened

# When a node chooses its cluster, the weight of its edges beside that of its direction.
_EDGE_WEIGHT = 0.5
_ROUNDS = 3
# Dense eigenvectors take cubic time in the pieces.
_MAX_EIGEN_PIECES = 1500
_BLOCK_ENTRIES = 1 << 21


@dataclass(frozen=True)
class Evidence:
    """The nodes of a graph, and what their true distances say.

    Attributes
    ----------
    level : Level
        The graph.
    row_volume : float
        The usual weight of one row's edges.
    positions : ndarray of shape (n_nodes, n_components), or None
        Coordinates in which distances are about the true ones.
    spheres : ndarray of shape (n_nodes, n_components), or None
        The positions, scaled so that clusters are about round.
    directions : ndarray of shape (n_nodes, n_components), or None
        Unit vectors that are alike within a cluster.
    """

    level: Level
    row_volume: float
    positions: Array | None = None
    spheres: Array | None = None
    directions: Array | None = None


def with_spheres(evidence: Evidence, pieces: Array, count: int) -> Evidence:
    """The evidence with its positions whitened, by parts that are smaller than `count` clusters."""
    level = evidence.level
    if evidence.positions is None:
        return evidence
    parts = merge(level.contract(pieces), part_count(count))[pieces]
    return replace(evidence, spheres=whitened(evidence.positions, level.masses, parts))


def with_directions(evidence: Evidence, pieces: Array, count: int, steps: int) -> Evidence:
    """The evidence with directions: of the smoothed spheres, or else of eigenvectors."""
    values = evidence.spheres
    if values is None:
        if pieces.max() >= _MAX_EIGEN_PIECES:
            return evidence
        values = leading_vectors(evidence.level, pieces, part_count(count))
    return replace(evidence, directions=unit_rows(smooth(evidence.level, values, steps))[0])


def part_count(count: int) -> int:
    """So many parts are each mostly inside one of `count` clusters."""
    return 2 * count + 4


def settled(
    evidence: Evidence, labels: Array, edge_weight: float = _EDGE_WEIGHT, rounds: int = _ROUNDS
) -> Array:
    """Move each node to the cluster that its direction and its edges favour, emptying none."""
    level, directions, count = evidence.level, evidence.directions, int(labels.max()) + 1
    if directions is None:
        return labels
    walk = scaled_rows(level.W, edge_weight / level.volumes, directions.dtype)
    inside = edge_weight * (1 - level.degrees / level.volumes)
    blocks = slices(level.n_nodes, max(1, _BLOCK_ENTRIES // count))
    for _ in range(rounds):
        means = group_centroids(directions, level.masses, labels)[0]
        moved = np.empty_like(labels)
        ties = walk @ indicator(labels, count).astype(walk.dtype) if edge_weight else None
        for nodes in blocks:
            scores = directions[nodes] @ means.T - squared_norms(means) / 2
            if ties is not None:
                scores += ties[nodes].toarray() if sp.issparse(ties) else ties[nodes]
                scores[np.arange(len(scores)), labels[nodes]] += inside[nodes]
            moved[nodes] = scores.argmax(axis=1)
        while (emptied := np.bincount(moved, minlength=count)[labels] == 0).any():
            moved[emptied] = labels[emptied]
        if (moved == labels).all():
            break
        labels = moved
    return labels
