"""The weight that a partition cuts."""

import numpy as np
import scipy.sparse as sp

from ...utils.typing import Array
from ..solve.base import Graph

# A cut of less than this fraction of one point's edges may be empty by chance.
_CHANCE_CUT = 0.3


def between_clusters(graph: Graph, labels: Array, count: int) -> tuple[Array, Array]:
    """The weight between every two clusters (zero on the diagonal), and their volumes."""
    stored = graph.coarse_graph
    ties: Array
    if graph.is_exact and sp.issparse(stored.W):
        W = stored.W
        pairs = np.repeat(labels * count, np.diff(W.indptr)) + labels.take(W.indices)
        ties = np.bincount(pairs, W.data, count**2).reshape(count, count)
    else:
        members = np.eye(count)[labels]
        ties = members.T @ graph.adjacency(members)
    np.fill_diagonal(ties, 0)
    return ties, np.bincount(labels, graph.volumes, count)


def conductances(graph: Graph, labels: Array, count: int) -> Array:
    """The share of each cluster's volume that leaves it; 1 for an empty cluster."""
    ties, volumes = between_clusters(graph, labels, count)
    return np.divide(ties.sum(axis=1), volumes, out=np.ones(count), where=volumes > 0)


def cut_cost(graph: Graph, labels: Array) -> float:
    """How poorly clusters are separated, for comparing partitions into equally many.

    A plain sum of conductances is ruled by the worst cluster, and would rather halve a large one
    than separate a small one that is somewhat attached. Their fourth roots let each cluster count.
    """
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return float(np.mean((conductances(graph, labels, len(sizes)) + _CHANCE_CUT / sizes) ** 0.25))
