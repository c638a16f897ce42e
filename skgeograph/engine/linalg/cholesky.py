"""Cholesky factors of graph Laplacians: approximate for a sparse graph, exact for a dense one.

The sparse factorisation is randomised elimination, whose set-up and solves take time near-linear
in the edges. Small graphs go to the approx-chol package, which needs no compiling and which no
other module imports. Large ones go to `_elimination`, which is faster and can be interrupted.

A *ground* is a non-negative diagonal that is added to a Laplacian.

References
----------
Kyng and Sachdeva, "Approximate Gaussian elimination for Laplacians" (2016).
Gao, Kyng and Spielman, "Robust and practical solution of Laplacian equations by approximate
elimination" (2023).
"""

import approx_chol
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Sparse, Weights
from ...utils.validation import compact_csr
from ._elimination import COLUMNS, eliminate, substitute
from .cg import Operator

# A cut lighter than this fraction of the adjacent degrees is below what float64 can resolve.
RESOLUTION = 1e-12
# Up to this many stored weights, approx-chol finishes within about a second.
SMALL_GRAPH_ENTRIES = 750_000
# Side of the tiles of a dense factor. An interrupt waits for one tile.
_TILE = 1024


def laplacian_of(W: Sparse, ground: Array | None = None) -> Sparse:
    """D - W + diag(ground), for a symmetric W with a zero diagonal."""
    diagonal = W.sum(axis=1) if ground is None else W.sum(axis=1) + ground
    return compact_csr(sp.diags_array(diagonal) - W)


def factorize(
    W: Weights, ground: Array | None = None, *, seed: int = 0, n_threads: int = 1
) -> Operator:
    """The function that applies (L + diag(ground))^-1, approximately if W is sparse.

    Each node's ground is raised to `RESOLUTION` times its degree. Without that, the rounding
    error in a right-hand side would be divided by the weight of the lightest cut, however small.

    Parameters
    ----------
    W : ndarray or CSR matrix of shape (n, n)
        Symmetric weights with a zero diagonal.
    ground : ndarray of shape (n,), optional

    Returns
    -------
    callable
        From (n, n_columns) to (n, n_columns). A node with no edge and no ground gets zero.
    """
    degrees = W @ np.ones(W.shape[0])
    ground = np.maximum(0 if ground is None else ground, RESOLUTION * degrees)
    if not sp.issparse(W):
        return _dense_factor(W, degrees + ground, n_threads)
    if W.nnz <= SMALL_GRAPH_ENTRIES:
        return _library_factor(W, ground, seed)
    return _compiled_factor(W, ground, seed, n_threads)


def _library_factor(W: Sparse, ground: Array, seed: int) -> Operator:
    config = approx_chol.Config(seed=seed, backend=approx_chol.Backend.Approximate())
    # The package refuses a matrix whose halves differ by more than a few roundings.
    halves = sp.csr_array(W) / 2
    factor = approx_chol.factorize(laplacian_of(halves + halves.T, ground), config)

    def solve(B: Array) -> Array:
        rows = np.ascontiguousarray(B.T, np.float64)
        out = np.empty_like(rows)
        for b, x in zip(rows, out):
            factor.solve_into(b, x)
        return np.ascontiguousarray(out.T)

    return solve


def _compiled_factor(W: Sparse, ground: Array, seed: int, n_threads: int) -> Operator:
    # Breadth-first numbering keeps neighbours close in memory.
    order = reverse_cuthill_mckee(W, symmetric_mode=True)
    factor = eliminate(W, ground, order, seed)

    def solve(B: Array) -> Array:
        B = np.ascontiguousarray(B, np.float64).view()
        B.flags.writeable = False  # One compiled signature serves every caller.
        X = np.empty(B.shape)
        parts = slices(B.shape[1], COLUMNS if B.shape[1] > 2 else 1)
        run_all(lambda part: substitute(factor, B, part.start, part.stop, X), parts, n_threads)
        return X

    return solve


def _dense_factor(W: Array, diagonal: Array, n_threads: int) -> Operator:
    scale = np.where(diagonal > 0, diagonal, np.inf)[:, None] ** -0.5
    A = W * scale
    A *= -scale.T
    # Products of tiny entries would be subnormal, which processors handle very slowly.
    A[A > -1e-30] = 0
    np.fill_diagonal(A, 1.0)
    _cholesky_in_place(A, n_threads)

    def solve(B: Array) -> Array:
        def some_columns(part: slice) -> Array:
            return scipy.linalg.cho_solve((A.T, False), scale * B[:, part], check_finite=False)

        return scale * np.hstack(run_all(some_columns, slices(B.shape[1], 32), n_threads))

    return solve


def _cholesky_in_place(A: Array, n_threads: int) -> None:
    """Overwrite the lower triangle of A with its Cholesky factor, a column of tiles at a time."""
    tiles = slices(len(A), _TILE)
    for k, columns in enumerate(tiles):
        done = A[columns, : columns.start]
        block = A[columns, columns] - done @ done.T if k else A[columns, columns]
        pivot = scipy.linalg.cholesky(block.T, overwrite_a=True, check_finite=False).T
        A[columns, columns] = pivot

        def below(
            rows: slice, columns: slice = columns, done: Array = done, pivot: Array = pivot
        ) -> None:
            block = A[rows, columns] - A[rows, : columns.start] @ done.T
            A[rows, columns] = scipy.linalg.solve_triangular(
                pivot, block.T, lower=True, check_finite=False
            ).T

        run_all(below, tiles[k + 1 :], n_threads)
