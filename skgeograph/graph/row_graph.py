"""Sparse graphs on the rows themselves, which a fit rarely needs but users and displays do."""

import numpy as np
import scipy.sparse as sp

from ..engine.graph import checked_sparsifier
from ..engine.plan import make_problem
from ..kernels import Kernel, LocallyScaled
from ..utils.typing import Array, Sparse
from ..utils.validation import compact_csr
from .dataset import Dataset
from .local import neighbor_weights
from .precomputed import symmetric_weights
from .presets import GraphKernel
from .run import Run
from .space import Space


def row_graph(data: Dataset, kernel: GraphKernel, eps: float, run: Run) -> Sparse:
    """The n x n weights among rows: a sparsifier of a complete graph, else the graph itself."""
    weights = data.rows.weights
    if isinstance(kernel, Kernel):
        return _sparsifier(data, kernel, eps, run)
    if not isinstance(kernel, LocallyScaled):
        return compact_csr(symmetric_weights(data.rows.X, weights))
    nodes = data.nodes()
    lists = nodes.neighbors(kernel.n_neighbors, run)
    W = compact_csr(neighbor_weights(kernel, lists, nodes.masses, weighted=False)[0])
    if len(nodes) < len(nodes.rows):
        W = _with_copies(W, nodes.own_nodes())
    if weights is None:
        return W
    return compact_csr(sp.diags_array(weights) @ W @ sp.diags_array(weights))


def _sparsifier(data: Dataset, kernel: Kernel, eps: float, run: Run) -> Sparse:
    """A sparse graph within `eps` of the complete one on the rows that have a weight."""
    points = Space.for_rows(data.rows.X, data.metric).points(data.rows.X)
    n, weights = points.shape[0], data.rows.weights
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
