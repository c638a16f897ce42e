"""scikit-learn's kernels by name: the engine's counterpart, and the stored matrix where it pays."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.metrics.pairwise import pairwise_kernels

from ..engine.multiply.adjacency import not_finite
from ..engine.multiply.base import Problem
from ..engine.plan import Workload, choose_product, make_problem
from ..kernels import Cosine, Gaussian, Kernel, Linear, Polynomial
from ..utils.limits import memory_limit, require_memory
from ..utils.parallel import run_all, slices
from ..utils.typing import Array, Points
from ..utils.validation import check_points

# A matrix up to this size (50 MB) is stored without pricing, which spares any compiling too.
_ALWAYS_STORED = 2500**2
# A matrix that is stored by choice may take this fraction of the memory. A factor needs as much.
_MEMORY_FRACTION = 0.2
# Seconds on two cores to fill an entry of a symmetric matrix: the profile, and each feature.
_ENTRY_SECONDS = 2.5e-9
_FEATURE_SECONDS = 1.3e-11
# Seconds to read an entry in a product, and to use it on each column.
_READ_SECONDS = 3e-10
_COLUMN_SECONDS = 5e-11
# Rows of the strips in which a matrix is filled: thin ones stay in the cache, but a matrix product
# in many features needs thick ones.
_STRIP_ROWS = (64, 256)


def engine_kernel(name: Any, gamma: float, degree: float = 3, coef0: float = 1) -> Kernel | None:
    """The engine's kernel with the same formula as scikit-learn's `name`, if it has one."""
    if name == "linear":
        return Linear()
    if name == "cosine":
        return Cosine()
    if name == "rbf" and gamma > 0:
        return Gaussian(float(gamma))
    if name in ("poly", "polynomial") and gamma > 0 and degree >= 1 and degree % 1 == 0:
        return Polynomial(int(degree), float(gamma), float(coef0))
    return None


def kernel_problem(
    kernel: Kernel,
    X: Any,
    Y: Any,
    tol: float,
    n_threads: int,
    *,
    zero_diagonal: bool = False,
) -> Problem:
    """The engine's description of ``kernel(X, Y)``. A Y of None means X."""
    sources = None if Y is None else check_points(Y)
    return make_problem(
        check_points(X), kernel, sources, tol, n_threads, zero_diagonal=zero_diagonal
    )


def can_store(n: int) -> bool:
    """Whether a square float64 matrix with n rows leaves enough memory for the rest of a fit."""
    return 8 * n * n <= _MEMORY_FRACTION * memory_limit()


def storing_pays(problem: Problem, workload: Workload, extra_seconds: float = 0.0) -> bool:
    """Whether a symmetric matrix, stored, serves the workload sooner than the planner's product.

    `extra_seconds` is what else the stored matrix costs more than the implicit one.
    """
    n = problem.shape[0]
    if n * n <= _ALWAYS_STORED:
        return True
    if not can_store(n):
        return False
    features = problem.sources.nnz / n if problem.sparse else problem.n_features
    fill = _ENTRY_SECONDS + _FEATURE_SECONDS * features
    products = workload.products * (_READ_SECONDS + _COLUMN_SECONDS * workload.columns)
    return n * n * (fill + products) + extra_seconds < choose_product(problem, "auto", workload)[1]


def stored_matrix(problem: Problem) -> Array:
    """The whole matrix of a symmetric problem, filled on several threads."""
    X = problem.sources
    n = X.shape[0]
    require_matrix(n, n, f"The matrix of {problem.kernel!r}")
    matrix = np.empty((n, n))

    def fill(rows: slice) -> bool:
        later = slice(rows.start, n)
        block = problem.kernel.block(X[rows], X[later])
        matrix[rows, later] = block
        matrix[later, rows] = block.T
        return bool(np.isfinite(block.sum()))

    strips = slices(n, int(np.clip(2 * problem.n_features, *_STRIP_ROWS)))
    if not all(run_all(fill, strips, problem.n_threads)):
        raise not_finite(problem)
    if problem.zero_diagonal:
        np.fill_diagonal(matrix, 0)
    return matrix


def pairwise_matrix(
    X: Points,
    Y: Points | None,
    kernel: str | Callable[..., float],
    parameters: dict[str, Any],
    n_jobs: int | None = None,
) -> Array:
    """scikit-learn's own matrix for any kernel that it knows, if that fits in memory."""
    n_columns = (X if Y is None else Y).shape[0]
    require_matrix(X.shape[0], n_columns, f"The matrix of the kernel {kernel!r}")
    matrix = pairwise_kernels(X, Y, metric=kernel, filter_params=True, n_jobs=n_jobs, **parameters)
    return matrix.toarray() if sp.issparse(matrix) else matrix


def require_matrix(n_rows: int, n_columns: int, what: str) -> None:
    """Refuse a dense float64 matrix that cannot fit in memory."""
    require_memory(
        8 * n_rows * n_columns,
        f"{what}, with {n_rows:,} x {n_columns:,} entries,",
        "Use fewer rows. To fit with 'rbf', 'poly', 'linear' or 'cosine' needs no such matrix.",
    )
