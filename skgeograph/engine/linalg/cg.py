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


class Recurrence:
    """The steps of conjugate gradients, for callers that each have their own rule for stopping.

    It updates the solutions X and their residuals R in place. Z holds the preconditioned
    residuals, and `rz` their inner products with R.
    """

    def __init__(self, operator: Operator, precondition: Operator, X: Array, R: Array) -> None:
        self._operator = operator
        self._precondition = precondition
        self.X = X
        self.R = R
        self.Z = precondition(R)
        self.rz = column_dots(R, self.Z)
        self._directions = self.Z.copy()
        self._scratch = np.empty_like(R)

    def advance(self, active: Array) -> Array:
        """Take a step in the `active` columns, and return its length in each column.

        The length is zero once rounding has taken over, and the operator no longer looks positive.
        """
        P, previous = self._directions, self.rz
        AP = self._operator(P)
        curvature = column_dots(P, AP)
        active = active & (curvature > 0)
        step = np.divide(previous, curvature, out=np.zeros_like(previous), where=active)
        self.X += np.multiply(step, P, out=self._scratch)
        self.R -= np.multiply(step, AP, out=self._scratch)
        self.Z = self._precondition(self.R)
        self.rz = column_dots(self.R, self.Z)
        P *= np.divide(self.rz, previous, out=np.zeros_like(previous), where=active)
        P += self.Z
        return step


@progress.portion(progress.SOLVER_PORTION)
def conjugate_gradients(
    operator: Operator,
    precondition: Operator,
    B: Array,
    tol: float,
    entry_tol: Array | None = None,
    reference: Operator = np.asarray,
    *,
    guess: Array | None = None,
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
    guess : ndarray of shape (n, n_columns), optional
        Where to start. Each column is scaled to fit, so a poor guess is no worse than none.
    """
    X, R = (np.zeros_like(B), B.copy()) if guess is None else _best_multiples(operator, B, guess)
    state = Recurrence(operator, precondition, X, R)
    initial = state.rz
    energy = column_dots(X, B)
    longest = np.ones(B.shape[1])

    def unsettled(active: Array) -> Array:
        large = _SAFETY * longest * state.rz > tol**2 * reference(energy)
        if entry_tol is not None and not large[active].all():
            large |= (np.abs(state.Z) > entry_tol).any()
        return active & large & (state.rz > 0)

    # The residual of a guess says little of its error until a step has been measured.
    active = unsettled(initial > 0) if guess is None else initial > 0
    iterations = 0
    while active.any() and iterations < MAX_ITERATIONS:
        iterations += 1
        previous = state.rz
        step = state.advance(active)
        energy += step * previous
        longest = np.maximum(longest, step)
        active = unsettled(step > 0)
        left = np.max(state.rz[active] / initial[active], initial=0)
        progress.report_error(left, tol**2 / _SAFETY)
    # The recurrence drifts from the true residual, so the promise is checked on a fresh one.
    R = B - operator(X)
    error = longest * np.abs(column_dots(R, precondition(R)))
    check_errors(error, reference(energy), tol)
    return X, iterations


def _best_multiples(operator: Operator, B: Array, guess: Array) -> tuple[Array, Array]:
    """The multiple of each column of `guess` that is nearest to the solution, and its residual."""
    image = operator(guess)
    curvature = column_dots(guess, image)
    factors = column_dots(guess, B) / np.where(curvature > 0, curvature, np.inf)
    return factors * guess, B - factors * image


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
