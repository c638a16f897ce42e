"""The diagonal (Jacobi) preconditioner, and a trial that tells whether it is enough.

On a graph with a wide spectral gap, such as a network or the neighbour graph of points of high
intrinsic dimension, a Cholesky factor fills in and saves few iterations. The diagonal costs nothing
to set up, but it cannot see a weak cut, so it is used only after a trial has found none.
"""

import numpy as np
import scipy.linalg

from ...utils.typing import Array
from .cg import Operator, Recurrence
from .nullspace import Components

# Beyond this many steps for the trial, a factor solves about ten columns sooner.
_TRIAL_STEPS = 48
# About the probability that the trial overlooks the eigenvector of a weak cut.
_OVERLOOKED = 1e-3
# The trial is given up once its residual is this far behind the steady rate that would pass.
_LAG = 4.0


def fast_mixing_gap(adjacency: Operator, degrees: Array, components: Array) -> float | None:
    """The spectral gap of the normalised Laplacian, or None if it is too small for the diagonal.

    Conjugate gradients run on a standard normal vector, in which every eigenvector has a
    coefficient near one. The residual is far below one only once all of them are resolved. The
    steps' coefficients then form the Lanczos matrix, whose least eigenvalue is the gap.
    """
    root = np.sqrt(degrees)[:, None]
    inverse_root = 1 / np.where(root > 0, root, np.inf)
    noise = np.random.default_rng(0).standard_normal(root.shape)
    residual = inverse_root * Components(components, degrees).balanced(root * noise)
    state = Recurrence(
        lambda V: V - inverse_root * adjacency(inverse_root * V),
        np.asarray,
        np.zeros_like(residual),
        residual,
    )
    squared = initial = state.rz[0]
    if initial <= _OVERLOOKED**2:
        return None
    steps: list[float] = []
    ratios: list[float] = []
    while squared > _OVERLOOKED**2:
        progress = (len(steps) + 1) / _TRIAL_STEPS
        if progress > 1 or squared > _LAG**2 * initial * (_OVERLOOKED**2 / initial) ** progress:
            return None
        steps.append(state.advance(np.array([True]))[0])
        if not steps[-1] > 0:
            return None
        ratios.append(state.rz[0] / squared)
        squared = state.rz[0]
    alpha, beta = np.array(steps), np.array(ratios[:-1])
    diagonal = 1 / alpha + np.append(0, beta / alpha[:-1])
    return float(scipy.linalg.eigvalsh_tridiagonal(diagonal, np.sqrt(beta) / alpha[:-1])[0])


def diagonal_preconditioner(
    diagonal: Array, ground: Array, components: Array, gap: float, free: Array | None
) -> Operator:
    """An approximate inverse of a Laplacian with ground, on the `free` nodes (None: all).

    The constant on each component is solved exactly. The diagonal's part is divided by the `gap`,
    so that solvers, which measure residuals by the preconditioner, do not underestimate errors.

    Parameters
    ----------
    diagonal : ndarray of shape (n,)
        Degree plus ground.
    ground : ndarray of shape (n,)
        The row sums of the system, which include the edges to nodes that are not free.
    components : ndarray of shape (n,)
    gap : float
    free : ndarray of bool of shape (n,), or None
    """
    is_open = diagonal > 0 if free is None else free & (diagonal > 0)
    groups = Components(components)
    totals = np.bincount(components, ground * is_open)[components]
    on_constants = (is_open / np.where(totals > 0, totals, np.inf))[:, None]
    on_rest = (is_open / np.where(is_open, min(gap, 1.0) * diagonal, np.inf))[:, None]

    def precondition(R: Array) -> Array:
        Z = on_rest * R
        Z += on_constants * groups.sums(R)
        return Z

    return precondition
