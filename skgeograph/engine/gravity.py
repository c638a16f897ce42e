"""The forces of one n-body step.

The force on body i is m_i sum_j K(x_i, x_j) m_j (x_j - x_i), with K = (z + softening^2)^-1.5.
In up to three dimensions the multipole method sums it in linear time. Near pairs use their own
differences, and expansions measure coordinates from their box's centre, so no large terms cancel.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array

from ..kernels import Facts, Kernel
from ..kernels._base import Formula
from ..kernels._powers import power_formula
from ..utils.parallel import resolve_threads, single_threaded_blas
from ..utils.typing import Array
from ..utils.validation import check_number, check_points
from .multiply.base import Problem
from .multiply.multipole._setup import Distinct
from .multiply.multipole.pulls import pulls_of


class _Attraction(Kernel):
    def __init__(self, softening: float) -> None:
        self.softening = softening

    @property
    def facts(self) -> Facts:
        return Facts(nonnegative=True, trend=-1, lipschitz=1.5, kinks=())

    def profile(self, t: Array) -> Array:
        return (t + self.softening**2) ** -1.5

    def _formula(self) -> Formula:
        return power_formula(1.0, self.softening**2, -1.5)


def gravity(
    X: Any, masses: Any, *, softening: float = 0.0, tol: float = 1e-6, n_jobs: int | None = None
) -> Array:
    """Compute the gravitational force on each of n bodies.

    The force on body i is ``m[i] * sum(m[j] * (x[j] - x[i]) / (z + softening**2) ** 1.5)`` over
    the other bodies j, where z is their squared distance and the gravitational constant is one.
    The time is linear in n in up to three dimensions, and quadratic in more.

    Parameters
    ----------
    X : array-like of shape (n_bodies, n_dimensions)
        The positions.
    masses : array-like of shape (n_bodies,)
        The masses. They may be zero or negative.
    softening : float, default=0.0
        The distance below which the force fades out. With 0, no two bodies may coincide.
    tol : float, default=1e-6
        The error of each force is at most `tol` times the sum of the sizes of the pulls on that
        body, apart from rounding. Below 1e-11 every pair is summed, in quadratic time.
    n_jobs : int, default=None
        The number of threads; None uses the available cores. The result does not depend on it.

    Returns
    -------
    ndarray of shape (n_bodies, n_dimensions)
        The forces. Divide by the masses for the accelerations.

    Examples
    --------
    >>> from skgeograph.engine import gravity
    >>> gravity([[0.0, 0.0], [2.0, 0.0]], [1.0, 8.0]).round(6)
    array([[ 2.,  0.],
           [-2.,  0.]])
    """
    X = check_points(X)
    X = X.toarray() if sp.issparse(X) else X
    masses = _check_masses(masses, len(X))
    softening = check_number("softening", softening, 0, include_low=True)
    tol = check_number("tol", tol, 0, 1)
    n_threads = resolve_threads(n_jobs)

    bodies = Distinct(X)
    if softening == 0 and len(bodies.points) < len(X):
        raise ValueError(
            "Some bodies coincide, so with softening=0 the force between them is infinite. "
            "Merge the duplicate rows of X, or give a positive softening."
        )
    forces = np.zeros(X.shape)
    half_extent = X.max(axis=0) / 2 - X.min(axis=0) / 2
    axes = np.flatnonzero(half_extent)
    if not len(axes):
        return forces
    # A power of two changes no digit, and keeps the cubes of distances within range.
    exponent = np.frexp(max(half_extent.max(), softening))[1]
    points = np.ldexp(bodies.points[:, axes], -exponent, order="C")
    kernel = _Attraction(np.ldexp(softening, -exponent))
    with single_threaded_blas(), np.errstate(all="ignore"):
        problem = Problem(kernel, points, points, tol, n_threads, zero_diagonal=True)
        pulls = pulls_of(problem, bodies.total(masses[:, None]).T)
        forces[:, axes] = masses[:, None] * np.ldexp(pulls[bodies.place], -2 * exponent)
    if not np.isfinite(forces).all():
        raise ValueError(
            f"Some forces overflow with softening={softening!r}. Give a larger softening, or "
            "change the units of X or of masses."
        )
    return forces


def _check_masses(masses: Any, n_bodies: int) -> Array:
    if np.shape(masses) != (n_bodies,):
        raise ValueError(
            f"masses has shape {np.shape(masses)}; it must hold one number for each of the "
            f"{n_bodies} rows of X."
        )
    return np.asarray(check_array(masses, dtype=np.float64, ensure_2d=False, input_name="masses"))
