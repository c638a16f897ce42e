"""scikit-learn's kernels by name: the engine's counterpart, or else scikit-learn's matrix."""

from collections.abc import Callable
from typing import Any

import scipy.sparse as sp
from sklearn.metrics.pairwise import pairwise_kernels

from ..engine.affinity.stored import require_matrix
from ..engine.multiply.base import Problem
from ..engine.plan import make_problem
from ..kernels import Cosine, Gaussian, Kernel, Linear, Polynomial
from ..utils.typing import Array, Points
from ..utils.validation import check_points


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
