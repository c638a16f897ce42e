"""The weight that a partition cuts."""

import numpy as np
import scipy.sparse as sp

from ...utils.typing import Array
from ..solve.base import Graph


def between_clusters(graph: Graph, labels: Array, count: int) -> tuple[Array, Array]:
    """The weight between every two clusters (zero on the diagonal), and their volumes."""
    stored = graph.coarse_graph
    ties: Array
    if graph.is_exact and sp.issparse(stored.W):
        W = stored.W
        pairs = np.repeat(labels, np.diff(W.indptr)) * count + labels[W.indices]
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
