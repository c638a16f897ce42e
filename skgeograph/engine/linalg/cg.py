"""Preconditioned conjugate gradients for a block of right-hand sides.

The columns share each product, which is what costs, and each stops when its error in the
operator's own norm is small. SciPy's version takes one column and stops on the residual, which
says little about that norm when weights span many orders of magnitude.

References
----------
Hestenes and Stiefel, "Methods of conjugate gradients for solving linear systems" (1952).
"""

import warnings
from collections.abc import Callable

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ...utils import progress
from ...utils.typing import Array

Operator = Callable[[Array], Array]

MAX_ITERATIONS = 500
# The squared error is estimated by r' M^-1 r times the longest step so far, which tends to
# 1 / lambda_min(M^-1 A) from below. This factor covers the rest.
_SAFETY = 9.0


def column_dots(A: Array, B: Array) -> Array:
    """The inner product of each column of A with the same column of B."""
    if A.shape[1] <= 4:  # einsum is slow along a short last axis.
        return np.array([a @ b for a, b in zip(A.T, B.T)])
    return np.einsum("ij,ij->j", A, B)


@progress.portion(progress.SOLVER_PORTION)
def conjugate_gradients(
    operator: Operator,
    precondition: Operator,
    B: Array,
    tol: float,
    entry_tol: Array | None = None,
    reference: Operator = np.asarray,
) -> tuple[Array, int]:
    """X with ``|X - A^+ B|_A <= tol |A^+ B|_A`` in each column, and the number of iterations.

    A missed tolerance warns.

    Parameters
    ----------
    operator, precondition : callable
        Products with A and with an approximate inverse, from (n, n_columns) to the same shape.
    B : ndarray of shape (n, n_columns)
    tol : float
    entry_tol : ndarray of shape (n, 1), optional
        Bounds on the estimated errors of entries, since the norm hardly sees light rows.
    reference : callable
        Maps the squared norms of the columns of X to those that the errors are relative to.
    """
    X, R = np.zeros_like(B), B.copy()
    Z = precondition(R)
    P, rz = Z.copy(), column_dots(R, Z)
    scratch = np.empty_like(R)
    energy, longest = np.zeros(len(rz)), np.ones(len(rz))

    def unsettled(active: Array) -> Array:
        large = _SAFETY * longest * rz > tol**2 * reference(energy)
        if entry_tol is not None and not large[active].all():
            large |= (np.abs(Z) > entry_tol).any()
        return active & large & (rz > 0)

    active, iterations, initial = unsettled(rz > 0), 0, rz
    while active.any() and iterations < MAX_ITERATIONS:
        iterations += 1
        AP = operator(P)
        curvature = column_dots(P, AP)
        # Once rounding has taken over, the operator no longer looks positive.
        active &= curvature > 0
        step = np.divide(rz, curvature, out=np.zeros_like(rz), where=active)
        X += np.multiply(step, P, out=scratch)
        R -= np.multiply(step, AP, out=scratch)
        energy += step * rz
        longest = np.maximum(longest, step)
        Z = precondition(R)
        previous, rz = rz, column_dots(R, Z)
        active = unsettled(active)
        progress.report_error(np.max(rz[active] / initial[active], initial=0), tol**2 / _SAFETY)
        P *= np.divide(rz, previous, out=np.zeros_like(rz), where=active)
        P += Z
    # The recurrence drifts from the true residual, so the promise is checked on a fresh one.
    R = B - operator(X)
    error = longest * np.abs(column_dots(R, precondition(R)))
    check_errors(error, reference(energy), tol)
    return X, iterations


def check_errors(errors: Array, norms: Array, tol: float) -> None:
    """Warn if any squared error is above tol squared times its squared norm."""
    missed = errors > tol**2 * norms
    if missed.any():
        reached = np.sqrt(np.max(errors[missed] / np.maximum(norms, errors)[missed]))
        warnings.warn(
            f"The solver reached a relative error of about {reached:.1e}, not tol={tol:g}. The "
            "graph's weights span more orders of magnitude than float64 can resolve: loosen tol, "
            "or widen the kernel.",
            ConvergenceWarning,
            stacklevel=2,
        )
