"""Approximate inverses of ``K + diag(noise)``.

A factor of low rank takes the smooth part of K, where a few hundred columns capture most of it. A
sparse inverse Cholesky factor takes what is left, unless that is small beside the noise. Rough or
narrow kernels in few features need only the second, and wide ones only the first.

References
----------
S. Zhao, T. Xu, H. Huang, E. Chow and Y. Xi, "An adaptive factorized Nyström preconditioner for
regularized kernel matrices", 2024.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...utils import progress
from ...utils.parallel import matmul
from ...utils.typing import Array
from ..linalg.cg import Operator
from ..multiply.base import Problem
from .low_rank import pivoted_cholesky
from .vecchia import earlier_neighbors, inverse_factor

# A factorisation sees at least this much noise, as a fraction of the trace, which covers rounding.
_LEAST_NOISE = 1e-15
# The factor of low rank has at most this many entries (400 MB).
_MOST_ENTRIES = 50_000_000
# Seconds on two cores for a multiply-add of that factor, and for one of its kernel values.
_FLOP_SECONDS = 2.2e-11
_VALUE_SECONDS = 5e-9
# It may take as long as so many products. It is tried only if that buys so many columns for each
# of the matrix's large eigenvalues, whose number a sample of this side estimates.
_SETUP_PRODUCTS = 5
_COLUMNS_PER_EIGENVALUE = 10
_SAMPLED_ROWS = 200
# What it misses of the trace, over the noise and the rank, is about the largest eigenvalue left.
# At the first value two steps solve the system, and at the second a dozen or two.
_NEGLIGIBLE_REST = 0.02
_TOLERATED_REST = 2.0
# Steps fall as one over the neighbours of the sparse factor, and its set-up grows with them.
_NEIGHBORS = 25


class Preconditioner(NamedTuple):
    """The product with an approximate inverse, and what that consists of, in words."""

    apply: Operator
    description: str


def factorable_noise(noise: Array, diagonal: Array) -> Array:
    """The noise, raised where rounding could leave a matrix with this diagonal indefinite."""
    return np.maximum(noise, max(_LEAST_NOISE * diagonal.sum(), 1e-100))


def factored(K: Array, noise: Array) -> Preconditioner:
    """The exact inverse, for a stored K. Raises a LinAlgError if that is not positive definite."""
    matrix = K.copy()
    matrix[np.diag_indices(len(K))] += noise
    factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    return Preconditioner(
        lambda R: scipy.linalg.cho_solve(factor, R, check_finite=False), "the Cholesky factor"
    )


def approximate_inverse(
    problem: Problem, noise: Array, product_seconds: float, rng: np.random.Generator
) -> Preconditioner:
    """An inverse whose set-up costs about as much as a few products."""
    kernel, X, n_threads = problem.kernel, problem.sources, problem.n_threads
    rank = _affordable_rank(problem, _SETUP_PRODUCTS * product_seconds)
    if rank < _COLUMNS_PER_EIGENVALUE * _effective_rank(problem, rng):
        rank = 0
    with progress.portion(0.5):
        F, missed, _ = pivoted_cholesky(kernel, X, noise, rank, _NEGLIGIBLE_REST, n_threads, rng)
    parts = [f"a factor of rank {F.shape[1]}"] if F.shape[1] else []
    if np.sum(missed / noise) > _TOLERATED_REST * max(1, F.shape[1]):
        U = inverse_factor(
            kernel, X, noise, earlier_neighbors(X, _NEIGHBORS, n_threads), F, n_threads
        )
        parts.append(f"a sparse inverse factor on {_NEIGHBORS} neighbours")
        G = U @ F
    else:
        U = sp.diags_array((noise + missed) ** -0.5, format="csr")
        G = np.multiply(F, U.diagonal()[:, None], out=F)
    description = " and ".join(parts) or "the diagonal"
    del F
    if not G.shape[1]:
        return Preconditioner(lambda R: U.T @ (U @ R), description)

    # Woodbury's identity: with G = U F, the inverse is U' (I - G (I + G' G)⁻¹ G') U.
    inner = matmul(G.T, G, n_threads)
    inner[np.diag_indices(len(inner))] += 1
    factor = scipy.linalg.cho_factor(inner)

    def apply(R: Array) -> Array:
        whitened = U @ R
        weights = scipy.linalg.cho_solve(factor, matmul(G.T, whitened, n_threads))
        return U.T @ (whitened - matmul(G, weights, n_threads))

    return Preconditioner(apply, description)


def _affordable_rank(problem: Problem, seconds: float) -> int:
    n = problem.shape[0]
    features = problem.sources.nnz / n if problem.sparse else problem.n_features
    ranks = np.arange(min(n // 2, _MOST_ENTRIES // n) + 1)
    costs = n * ranks * (_VALUE_SECONDS + _FLOP_SECONDS * (features + ranks))
    return int(ranks[costs <= seconds][-1])


def _effective_rank(problem: Problem, rng: np.random.Generator) -> float:
    """The squared trace of the kernel matrix over the sum of its squares, from a sample."""
    X, kernel = problem.sources, problem.kernel
    rows = rng.permutation(X.shape[0])[: 2 * _SAMPLED_ROWS]
    size = kernel.diagonal(X[rows]).mean() or 1.0
    block = kernel.block(X[rows[::2]], X[rows[1::2]]) / size
    return float(1 / (np.mean(block**2) + 1 / X.shape[0]))
