"""Kernel ridge regression on all points: the solution of ``(K + diag(noise)) c + b = y``.

Conjugate gradients run on the planner's products, in linear memory. An intercept b adds the
constraint that c sums to zero, which a projection keeps, so it costs no further product.

A product's error is relative to |K| |c|, which a small ridge makes far larger than y. So the
products' tolerance follows from a first estimate of c, and exact rows check the final residual.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from ...kernels import Kernel
from ...utils import progress
from ...utils.caller import warn_caller
from ...utils.pairwise import FEW_FEATURES
from ...utils.parallel import matmul, run_all, slices
from ...utils.typing import Array, Points
from ..affinity.stored import stored_matrix
from ..geometry.kdtree import build_kdtree
from ..linalg.cg import MAX_ITERATIONS, Operator, Recurrence, column_dots
from ..multiply.adjacency import checked_apply, not_finite
from ..multiply.base import Problem
from ..plan import Workload, announce_direct, choose_product
from .expansion import DENSE_POINTS, FINEST_PRODUCT, Expansion, Products
from .preconditioner import Preconditioner, approximate_inverse, factorable_noise, factored

# Products of a typical solve, and their typical tolerance.
_PRODUCTS = 12
_TYPICAL_TOL = 1e-8
# Rows on which the size of |K| |c| is measured, and the residual is checked.
_CHECKED_ROWS = 24
_BLOCK_COLUMNS = 8192
# The fraction of tol that is left to the recurrence. The products' errors may use the rest.
_RECURRENCE_FRACTION = 0.8
# Fitted values below this fraction of the targets are as good as zero.
_NEGLIGIBLE_FIT = 1e-4
# The solve ends if its error has not halved in so many steps.
_PATIENCE = 50
# The points on which a kernel that is not known to be positive definite is tested.
_TESTED_POINTS = 400


class Solution(NamedTuple):
    """The fitted functions and how they were found.

    `energies` holds ``c' (K + diag(noise)) c`` for each output, and `error` is the largest
    relative error that is left.
    """

    expansion: Expansion
    energies: Array
    error: float
    n_iterations: int
    preconditioner: str


def solve_stored(K: Array, targets: Array, alpha: float) -> Array:
    """``(K + alpha I)^-1 targets`` for a positive semi-definite K, which is overwritten."""
    K[np.diag_indices(len(K))] += alpha
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(K.T, overwrite_a=True), targets)


def solve_ridge(
    X: Points,
    targets: Array,
    masses: Array,
    alpha: float,
    products: Products,
    tol: float,
    rng: np.random.Generator,
    *,
    intercept: bool = False,
) -> Solution:
    """The regression of `targets`, (n_points, n_outputs), with the noise ``alpha / masses``.

    The error is within `tol` both in the fitted values and in the norm of the system's matrix.
    The caller reports a miss, with `warn_if_missed`.
    """
    order = _spatial_order(products.kernel._rescaled(X))
    problem = products.problem(points := X[order], points, _TYPICAL_TOL)
    masses = masses[order]
    noise = alpha / masses
    # Subtracting a member first keeps a constant output exactly zero.
    origin = targets[0] + masses @ (targets[order] - targets[0]) / masses.sum()
    origin = origin if intercept else np.zeros_like(origin)
    Y = targets[order] - origin
    scales = np.abs(Y).max(axis=0)
    Y /= np.where(scales > 0, scales, 1)

    with progress.portion(0.2):
        inverse, K = _prepare(problem, noise, Y.shape[1], rng)
    project, precondition = _constrained(inverse.apply, len(Y), intercept)
    residuals = project(Y.copy())
    rows = _checked_rows(len(Y), K is not None, rng)
    if K is None:
        accuracy = _product_tol(problem, rows, precondition(residuals), residuals, noise, tol)
        product = products.iterated(
            products.problem(points, points, accuracy), _PRODUCTS, Y.shape[1]
        )

    def operator(V: Array) -> Array:
        images = checked_apply(product, V) if K is None else matmul(K, V, problem.n_threads)
        return project(images + noise[:, None] * V)

    state = Recurrence(operator, precondition, np.zeros_like(Y), residuals)
    errors, sizes, n_iterations = _iterate(state, Y, masses, noise, tol * _RECURRENCE_FRACTION)

    # What the recurrence's residual leaves of the true one is the intercept, and the drift.
    C = state.X
    exact = _exact_rows(problem, rows, C)[0] if K is None else K @ C
    drift = (Y - noise[:, None] * C - state.R)[rows] - exact
    shift = np.average(drift, axis=0, weights=masses[rows]) * intercept
    errors = np.hypot(errors, _mean_size(drift - shift, masses[rows]) / sizes)
    coefficients = np.empty_like(C)
    coefficients[order] = C * scales
    return Solution(
        Expansion(X, coefficients, -(origin + shift * scales)),
        np.maximum(column_dots(C, Y), 0) * scales**2,
        float(errors.max()),
        n_iterations,
        inverse.description,
    )


def warn_if_missed(solution: Solution, tol: float, alpha: float) -> None:
    """Warn of a solution whose error is above tol."""
    if not solution.error <= tol:
        warn_caller(
            f"After {solution.n_iterations} steps the ridge regression has a relative error of "
            f"about {solution.error:.1e}, not {tol:g}. With alpha={alpha:.3g} the system is too "
            "near to singular: raise alpha, or use a narrower or rougher kernel.",
            ConvergenceWarning,
        )


def is_positive_definite(kernel: Kernel, X: Points) -> bool:
    """Whether the kernel is known to be, or else has no negative eigenvalue on a sample of X."""
    if kernel.facts.positive_definite:
        return True
    sample = X[np.random.default_rng(0).permutation(X.shape[0])[:_TESTED_POINTS]]
    matrix = kernel.block(sample, sample)
    if not np.isfinite(matrix).all():
        return False
    values = np.linalg.eigvalsh(matrix)
    return bool(values[0] >= -1e-10 * np.abs(values).max())


def indefinite(kernel: Kernel) -> ValueError:
    """The error for a kernel that is not positive definite."""
    return ValueError(
        f"kernel={kernel!r} is not positive definite on these points, so it is neither a "
        "covariance nor an inner product. Use 'rbf', Matern, Exponential or Student."
    )


def _spatial_order(X: Points) -> Array:
    """An order in which near points are near in memory."""
    if sp.issparse(X) or X.shape[1] > FEW_FEATURES or len(X) <= DENSE_POINTS:
        return np.arange(X.shape[0])
    return build_kdtree(X, balanced_tree=False).indices


def _prepare(
    problem: Problem, noise: Array, n_outputs: int, rng: np.random.Generator
) -> tuple[Preconditioner, Array | None]:
    """The preconditioner, and the kernel matrix if it is small enough to store."""
    diagonal = problem.kernel.diagonal(problem.sources)
    if not np.isfinite(diagonal).all():
        raise not_finite(problem)
    noise = factorable_noise(noise, diagonal)
    try:
        if len(noise) <= DENSE_POINTS:
            K = stored_matrix(problem)
            return factored(K, noise), K
        workload = Workload(_PRODUCTS, n_outputs)
        method, seconds = choose_product(problem, "auto", workload)
        if method == "direct":  # The wait is announced before the preconditioner's own.
            announce_direct(problem, workload)
        return approximate_inverse(problem, noise, seconds / _PRODUCTS, rng), None
    except np.linalg.LinAlgError:
        raise indefinite(problem.kernel) from None


def _constrained(inverse: Operator, n: int, intercept: bool) -> tuple[Operator, Operator]:
    """The map that takes a constant out of a residual, in place, and the inverse to go with it."""
    if not intercept:
        return (lambda R: R), inverse
    weights = inverse(np.ones((n, 1)))[:, 0]
    weights /= weights.sum()

    def project(R: Array) -> Array:
        R -= weights @ R
        return R

    def precondition(R: Array) -> Array:
        Z = inverse(R)
        return Z - np.outer(weights, Z.sum(axis=0))

    return project, precondition


def _checked_rows(n: int, stored: bool, rng: np.random.Generator) -> Array:
    """All rows of a stored matrix, or else some that are evenly spaced in the spatial order."""
    if stored:
        return np.arange(n)
    return ((np.arange(_CHECKED_ROWS) + rng.random()) * n / _CHECKED_ROWS).astype(np.intp)


def _exact_rows(problem: Problem, rows: Array, V: Array) -> Array:
    """The listed rows of ``K @ V`` and of ``|K| @ |V|``, stacked."""
    X = problem.sources
    targets = X[rows]

    def partial_sums(part: slice) -> Array:
        block = problem.kernel.block(targets, X[part])
        return np.stack([block @ V[part], np.abs(block, out=block) @ np.abs(V[part])])

    parts = slices(len(V), _BLOCK_COLUMNS)
    return np.sum(run_all(partial_sums, parts, problem.n_threads), axis=0)


def _product_tol(
    problem: Problem, rows: Array, guess: Array, Y: Array, noise: Array, tol: float
) -> float:
    """The products' tolerance, at which their error is small beside the targets and the noise."""
    bounds = _exact_rows(problem, rows, guess)[1].max(axis=0)
    variances = np.abs(column_dots(guess, Y)) / len(Y)
    allowed = np.sqrt(np.minimum(np.mean(Y**2, axis=0), variances * np.median(noise)))
    ratios = allowed[bounds > 0] / bounds[bounds > 0]
    return max(tol * ratios.min(initial=0.1), FINEST_PRODUCT)


def _mean_size(V: Array, masses: Array) -> Array:
    return np.sqrt(masses @ V**2 / masses.sum())


def _iterate(
    state: Recurrence, Y: Array, masses: Array, noise: Array, tol: float
) -> tuple[Array, Array, int]:
    """Run to tol. Returns each output's relative error, its fitted values' size, and the steps."""
    tiny = np.finfo(float).tiny
    least = np.maximum(_NEGLIGIBLE_FIT * _mean_size(Y, masses), tiny)
    sizes = least
    active = state.rz > 0
    errors = 1.0 * active
    longest = np.ones(len(active))
    history: list[float] = []
    while active.any() and len(history) < MAX_ITERATIONS:
        step = state.advance(active)
        longest = np.maximum(longest, step)
        sizes = np.maximum(_mean_size(Y - noise[:, None] * state.X - state.R, masses), least)
        energies = np.maximum(column_dots(state.X, Y), tiny)
        in_norm = np.sqrt(np.minimum(longest * np.abs(state.rz), energies) / energies)
        errors = np.maximum(_mean_size(state.R, masses) / sizes, in_norm)
        active = (step > 0) & (errors > tol)
        history.append(min([errors.max(), *history[-1:]]))
        progress.report_error(history[-1], tol)
        if len(history) > _PATIENCE and 2 * history[-1] > history[-_PATIENCE]:
            break
    return errors, sizes, len(history)
