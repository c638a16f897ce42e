"""Kernel ridge regression on all rows, which is scikit-learn's inverse of kernel PCA.

A large system is solved by conjugate gradients, with a Nyström approximation as the preconditioner
(Frangella, Tropp and Udell, "Randomized Nyström preconditioning", 2023).
"""

import numpy as np
import scipy.linalg

from ...kernels import Kernel
from ...utils.typing import Array
from ..affinity.stored import stored_matrix, storing_pays
from ..linalg.cg import Operator, conjugate_gradients
from ..multiply.adjacency import checked_apply
from ..plan import Workload, make_problem, make_product

_SOLVE_TOL = 1e-6
_PRODUCT_TOL = 1e-12
# Products of a typical solve, and seconds on two cores for a multiply-add of a Cholesky factor.
_PRODUCTS = 10
_FACTOR_SECONDS = 2e-11
# The preconditioner has at most this many landmarks, and this many entries (400 MB).
_LANDMARKS = 600
_MOST_ENTRIES = 50_000_000
# Directions of the landmarks' matrix below this fraction of the largest are rounding errors.
_RANK_TOL = 1e-12


def solve_stored(K: Array, targets: Array, alpha: float) -> Array:
    """``(K + alpha I)^-1 targets`` for a positive semi-definite K, which is overwritten."""
    K[np.diag_indices(len(K))] += alpha
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(K.T, overwrite_a=True), targets)


def solve_ridge(kernel: Kernel, Z: Array, targets: Array, alpha: float, n_threads: int) -> Array:
    """The same for the matrix of a positive definite kernel on Z, stored only if that is faster."""
    problem = make_problem(Z, kernel, None, _PRODUCT_TOL, n_threads)
    workload = Workload(_PRODUCTS, targets.shape[1])
    factoring = _FACTOR_SECONDS * len(Z) ** 3 / 6
    if alpha == 0 or storing_pays(problem, workload, extra_seconds=factoring):
        return solve_stored(stored_matrix(problem), targets, alpha)
    product = make_product(problem, "auto", workload)
    return conjugate_gradients(
        lambda V: checked_apply(product, V) + alpha * V,
        _nystroem_preconditioner(kernel, Z, alpha),
        targets,
        _SOLVE_TOL,
    )[0]


def _nystroem_preconditioner(kernel: Kernel, Z: Array, alpha: float) -> Operator:
    """The inverse of ``F F' + alpha I``, where ``F F'`` approximates the kernel matrix."""
    n = len(Z)
    n_landmarks = max(1, min(n, _LANDMARKS, _MOST_ENTRIES // n))
    landmarks = Z[np.random.default_rng(0).choice(n, n_landmarks, replace=False)]
    values, axes = np.linalg.eigh(kernel.block(landmarks, landmarks))
    kept = values > _RANK_TOL * values[-1]
    F = kernel.block(Z, landmarks) @ (axes[:, kept] / np.sqrt(values[kept]))
    values, axes = np.linalg.eigh(F.T @ F)
    inner = axes / (np.maximum(values, 0) + alpha) @ axes.T
    return lambda R: (R - F @ (inner @ (F.T @ R))) / alpha
