"""The whole matrix of a symmetric kernel problem, where storing it is faster than any product."""

import numpy as np

from ...kernels import Kernel
from ...utils.limits import memory_limit, require_memory
from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Points
from ..multiply.adjacency import not_finite
from ..multiply.base import Problem
from ..plan import Workload, choose_product

# A matrix up to this size (50 MB) is stored without pricing, which spares any compiling too.
_ALWAYS_STORED = 2500**2
# Matrices that are stored by choice may take this fraction of the memory.
_MEMORY_FRACTION = 0.6
# Seconds on two cores to fill an entry of a symmetric matrix: the profile, and each feature.
_ENTRY_SECONDS = 2.5e-9
_FEATURE_SECONDS = 1.3e-11
# Seconds to read an entry in a product, and to use it on each column.
_READ_SECONDS = 3e-10
_COLUMN_SECONDS = 5e-11
# The direct product is priced for 512-bit vectors, and takes twice as long on narrower ones. A
# stored matrix is limited by memory on either.
_DIRECT_MARGIN = 2
# Rows of the strips in which a matrix is filled: thin ones stay in the cache, but a matrix product
# in many features needs thick ones.
_STRIP_ROWS = (64, 256)


def can_store(n: int, copies: int) -> bool:
    """Whether so many square float64 matrices leave enough memory for the rest of a fit."""
    return 8 * n * n * copies <= _MEMORY_FRACTION * memory_limit()


def storing_pays(
    problem: Problem, workload: Workload, *, copies: int = 1, extra_seconds: float = 0.0
) -> bool:
    """Whether a symmetric matrix, stored, serves the workload sooner than the planner's product.

    The work needs memory for `copies` of the matrix. `extra_seconds` is what else the stored matrix
    costs more than the implicit one.
    """
    n = problem.shape[0]
    if n * n <= _ALWAYS_STORED:
        return True
    if not can_store(n, copies):
        return False
    features = problem.sources.nnz / n if problem.sparse else problem.n_features
    fill = _ENTRY_SECONDS + _FEATURE_SECONDS * features
    products = workload.products * (_READ_SECONDS + _COLUMN_SECONDS * workload.columns)
    method, seconds = choose_product(problem, "auto", workload)
    if method == "direct":
        seconds *= _DIRECT_MARGIN
    return n * n * (fill + products) + extra_seconds < seconds


def symmetric_matrix(kernel: Kernel, X: Points, n_threads: int) -> Array:
    """``kernel(X, X)``, with each pair computed once."""
    n, n_features = X.shape
    matrix = np.empty((n, n))

    def fill(rows: slice) -> None:
        later = slice(rows.start, n)
        block = kernel.block(X[rows], X[later])
        matrix[rows, later] = block
        matrix[later, rows] = block.T

    run_all(fill, slices(n, int(np.clip(2 * n_features, *_STRIP_ROWS))), n_threads)
    return matrix


def stored_matrix(problem: Problem) -> Array:
    """The whole matrix of a symmetric problem. It must be finite, and fit in memory."""
    n = problem.shape[0]
    require_matrix(n, n, f"The matrix of {problem.kernel!r}")
    matrix = symmetric_matrix(problem.kernel, problem.sources, problem.n_threads)
    if problem.zero_diagonal:
        np.fill_diagonal(matrix, 0)
    if not np.isfinite(matrix @ np.ones(n)).all():
        raise not_finite(problem)
    return matrix


def require_matrix(n_rows: int, n_columns: int, what: str) -> None:
    """Refuse a dense float64 matrix that cannot fit in memory."""
    require_memory(
        8 * n_rows * n_columns,
        f"{what}, with {n_rows:,} x {n_columns:,} entries,",
        "Use fewer rows. To fit with 'rbf', 'poly', 'linear' or 'cosine' needs no such matrix.",
    )
