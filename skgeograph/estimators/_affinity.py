"""The sparse graph on the training rows, which a fit itself rarely needs."""

import numpy as np
import scipy.sparse as sp

from ..engine.affinity.knn import local_scales, local_weights
from ..engine.graph import checked_sparsifier
from ..engine.neighbors import nearest_neighbors
from ..engine.plan import make_problem
from ..kernels import Kernel, LocallyScaled
from ..utils.typing import Array, Points, Sparse
from ..utils.validation import compact_csr
from ._graphs import symmetric_weights
from ._validation import merge_rows


def row_graph(
    points: Points,
    weights: Array | None,
    kernel: Kernel | LocallyScaled | str,
    eps: float,
    rng: np.random.Generator,
    n_threads: int,
) -> Sparse:
    """The n x n matrix of weights: a sparsifier for a named kernel, else the graph itself."""
    if isinstance(kernel, str):
        return compact_csr(symmetric_weights(points, weights))
    if isinstance(kernel, LocallyScaled):
        return _local_rows(points, weights, kernel, rng, n_threads)
    n = points.shape[0]
    kept = np.arange(n) if weights is None else np.flatnonzero(weights)
    X = (points if len(kept) == n else points[kept]).astype(np.float64, copy=False)
    problem = make_problem(X, kernel, None, 1e-6, n_threads, zero_diagonal=True)
    H = checked_sparsifier(
        problem, None if weights is None else weights[kept], eps, "auto", "auto", rng
    )
    if len(kept) == n:
        return H
    H = H.tocoo()
    return compact_csr(sp.coo_array((H.data, (kept[H.row], kept[H.col])), shape=(n, n)))


def _local_rows(
    points: Points,
    weights: Array | None,
    kernel: LocallyScaled,
    rng: np.random.Generator,
    n_threads: int,
) -> Sparse:
    distinct, _, of_row = merge_rows(points, weights)
    k = min(kernel.n_neighbors, distinct.shape[0] - 1)
    z, neighbors, _ = nearest_neighbors(distinct, k, n_threads=n_threads, rng=rng)
    W = compact_csr(local_weights(kernel, z, neighbors, local_scales(kernel, z), None))
    if of_row is not None:
        W = _with_copies(W, of_row)
    return (
        W if weights is None else compact_csr(sp.diags_array(weights) @ W @ sp.diags_array(weights))
    )


def _with_copies(W: Sparse, of_row: Array) -> Sparse:
    """Tie each further copy of a row to the first copy of that row and of its neighbours.

    Tying all copies to each other would take a number of edges quadratic in the copies.
    """
    n, rows = len(of_row), np.flatnonzero(of_row >= 0)
    firsts = rows[np.unique(of_row[rows], return_index=True)[1]]
    copies = np.setdiff1d(rows, firsts, assume_unique=True)

    def selector(chosen: Array) -> Sparse:
        return sp.csr_array((np.ones(len(chosen)), (chosen, of_row[chosen])), shape=(n, W.shape[0]))

    strongest = W.max(axis=1).toarray().ravel()
    looped = W + sp.diags_array(np.where(strongest > 0, strongest, 1))
    ties = selector(copies) @ looped @ selector(firsts).T
    return compact_csr(selector(firsts) @ W @ selector(firsts).T + ties + ties.T)
