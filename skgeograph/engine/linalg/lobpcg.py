"""The smallest eigenpairs of a normalised Laplacian, by LOBPCG (Knyazev, 2001).

The iteration is written out here because SciPy's stops on plain residuals, which hide wrong
vectors when eigenvalues are tiny, and breaks down silently with a nearly singular preconditioner.
"""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ...utils import progress
from ...utils.parallel import matmul
from ...utils.typing import Array
from .cg import Operator, column_dots
from .orth import orthonormal_complement

_MAX_ITERATIONS = 300
_LEAST_GAP = 1e-5


@progress.portion(progress.SOLVER_PORTION)
def lobpcg(
    operator: Operator,
    precondition: Operator,
    null: Array,
    U: Array,
    count: int,
    tol: float,
    shift: float,
    n_threads: int = 1,
) -> tuple[Array, Array]:
    """The `count` smallest eigenpairs outside the orthonormal columns `null`, from the start U.

    Parameters
    ----------
    operator, precondition : callable
        Products with the matrix, and with an approximate inverse of it plus `shift`.
    null : ndarray of shape (n, n_null)
    U : ndarray of shape (n, width)
        At least `count` columns. The others speed up the iteration.
    tol : float
        The residual in the preconditioner's norm, relative to the root of the eigenvalue.

    Returns
    -------
    values : ndarray of shape (count,)
    vectors : ndarray of shape (n, count)
    """
    basis = orthonormal_complement(U, [null], n_threads)
    images, width = operator(basis), basis.shape[1]
    for _ in range(_MAX_ITERATIONS):
        values, rotation = np.linalg.eigh(matmul(basis.T, images, n_threads))
        values, lowest = values[:width], rotation[:, :width]
        # The direction of the last step, made orthogonal to the new vectors in the small space.
        rest = rotation[:, width:]
        last_step = rest @ np.linalg.qr(rest[:width].T)[0] if rest.size else rest
        combination = np.hstack([lowest, last_step])
        basis = matmul(basis, combination, n_threads)
        images = matmul(images, combination, n_threads)
        residuals = images[:, :width] - basis[:, :width] * values
        residuals -= null @ (null.T @ residuals)
        corrections = precondition(residuals)
        errors = column_dots(residuals, corrections) / (np.abs(values) + shift)
        # A wide kernel crowds all eigenvalues near one, where only the gaps tell vectors apart.
        gaps = np.clip(2 * (values[-1] - values), _LEAST_GAP, 1)
        unsettled = errors > (tol * np.where(values > 0.3, gaps, 1)) ** 2
        progress.report_error(errors[:count].max(), tol**2)
        if not unsettled[:count].any():
            break
        fresh = orthonormal_complement(corrections[:, unsettled], [null, basis], n_threads)
        if not fresh.size:
            break
        basis, images = np.hstack([basis, fresh]), np.hstack([images, operator(fresh)])
    if errors[:count].max() > tol**2:
        warnings.warn(
            f"Eigenvectors reached a residual of {errors[:count].max() ** 0.5:.1e}, not {tol:.1e}. "
            "Widen the kernel, or loosen eps.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return values[:count], basis[:, :count]
