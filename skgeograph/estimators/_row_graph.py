"""The sparse graph on the training rows, which a fit itself rarely needs."""

import numpy as np
import scipy.sparse as sp

from ..engine.affinity.knn import hub_damping, local_scales, local_weights
from ..engine.graph import checked_sparsifier
from ..engine.plan import make_problem
from ..kernels import LocallyScaled
from ..utils.typing import Array, Points, Sparse
from ..utils.validation import compact_csr
from ._affinity import symmetric_weights
from ._base import Run
from ._coarsen import Nodes, merge_rows
from ._distance_matrix import distance_nodes
from ._fitted_graph import FittedGraph
from ._space import Space

_NODE_NEIGHBORS = 12


def row_graph(graph: FittedGraph, X: Points, weights: Array | None, eps: float, run: Run) -> Sparse:
    """The n x n weights among rows: a sparsifier of a complete graph, else the graph itself."""
    kernel = graph.kernel
    if kernel == "precomputed":
        return compact_csr(symmetric_weights(X, weights))
    if graph.space.metric == "precomputed":
        return _neighbor_rows(*distance_nodes(X, weights), weights, kernel, run)
    points = graph.space.points(X)
    if isinstance(kernel, LocallyScaled):
        return _neighbor_rows(graph.space, merge_rows(points, weights), weights, kernel, run)
    n = points.shape[0]
    kept = np.arange(n) if weights is None else np.flatnonzero(weights)
    X = (points if len(kept) == n else points[kept]).astype(np.float64, copy=False)
    problem = make_problem(X, kernel, None, 1e-6, run.n_threads, zero_diagonal=True)
    H = checked_sparsifier(
        problem, None if weights is None else weights[kept], eps, "auto", "auto", run.rng
    )
    if len(kept) == n:
        return H
    H = H.tocoo()
    return compact_csr(sp.coo_array((H.data, (kept[H.row], kept[H.col])), shape=(n, n)))


def node_graph(
    graph: FittedGraph, X: Points, weights: Array | None, nodes: Array, rows: Array, run: Run
) -> Sparse:
    """A sparse graph on some `nodes`, of which `rows` holds one training row each.

    It is the given graph if there is one, and else connects each node to its nearest.
    """
    if graph.points is None or graph.space.metric == "precomputed":
        return compact_csr(row_graph(graph, X, weights, 0.0, run)[rows][:, rows])
    kernel = LocallyScaled(_NODE_NEIGHBORS, _NODE_NEIGHBORS, density_power=0.0)
    points = graph.points if len(nodes) == len(graph.masses) else graph.points[nodes]
    z, neighbors, _ = graph.space.neighbors(points, min(_NODE_NEIGHBORS, len(nodes) - 1), run)
    scales, masses = local_scales(kernel, z), graph.masses[nodes]
    damping = hub_damping(kernel, neighbors, masses)
    return compact_csr(local_weights(kernel, z, neighbors, scales, damping, masses))


def _neighbor_rows(
    space: Space, nodes: Nodes, weights: Array | None, kernel: LocallyScaled, run: Run
) -> Sparse:
    distinct, masses, of_row = nodes
    k = min(kernel.n_neighbors, distinct.shape[0] - 1)
    z, neighbors, _ = space.neighbors(distinct, k, run)
    scales, damping = local_scales(kernel, z), hub_damping(kernel, neighbors, masses)
    W = compact_csr(local_weights(kernel, z, neighbors, scales, damping, None))
    if of_row is not None:
        W = _with_copies(W, of_row)
    return (
        W if weights is None else compact_csr(sp.diags_array(weights) @ W @ sp.diags_array(weights))
    )


def _with_copies(W: Sparse, of_row: Array) -> Sparse:
    """Connect each further copy of a row to the first copy of that row and of its neighbours.

    Connecting all copies to each other would take a number of edges quadratic in the copies.
    """
    n, rows = len(of_row), np.flatnonzero(of_row >= 0)
    firsts = rows[np.unique(of_row[rows], return_index=True)[1]]
    copies = np.setdiff1d(rows, firsts, assume_unique=True)

    def selector(chosen: Array) -> Sparse:
        return sp.csr_array((np.ones(len(chosen)), (chosen, of_row[chosen])), shape=(n, W.shape[0]))

    strongest = W.max(axis=1).toarray().ravel()
    looped = W + sp.diags_array(np.where(strongest > 0, strongest, 1))
    links = selector(copies) @ looped @ selector(firsts).T
    return compact_csr(selector(firsts) @ W @ selector(firsts).T + links + links.T)
