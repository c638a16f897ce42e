"""Kriging from start to end: choose what is open, solve, and measure the signal's variance."""

from typing import NamedTuple

import numpy as np

from ...kernels import Kernel
from ...utils.stages import stage
from ...utils.typing import Array
from ..plan import Plan, Step, multiply_step
from .expansion import Products
from .ridge import Solution, indefinite, is_positive_definite, solve_ridge, warn_if_missed
from .sites import Sites
from .tuning import Family, tune

# Where targets can be predicted more closely than tol, the solver's error is kept to this
# fraction of the error of prediction, as far as float64 allows.
_SOLVER_SHARE = 0.1
_FINEST_TOL = 1e-6


class Kriging(NamedTuple):
    """A fitted Gaussian process, whose covariance is ``variances * (kernel + alpha / weight)``.

    `variances` has one entry for each output, and `tol` is what the solver aimed at.
    """

    kernel: Kernel
    alpha: float
    variances: Array
    solution: Solution
    tol: float
    plan: Plan


def krige(
    sites: Sites,
    kernel: Kernel | Family,
    alpha: float | None,
    intercept: bool,
    tol: float,
    n_threads: int,
    rng: np.random.Generator,
) -> Kriging:
    """Fit the sites, choosing alpha if it is None, and the kernel if a family is named."""
    X, aim = sites.points, tol
    if isinstance(kernel, Kernel) and not is_positive_definite(kernel, X):
        raise indefinite(kernel)
    if alpha is None or not isinstance(kernel, Kernel):
        with stage("choosing the kernel"):
            kernel, alpha, error = tune(sites, kernel, alpha, intercept, n_threads, rng)
        aim = min(tol, max(_SOLVER_SHARE * error, _FINEST_TOL))
    with stage("solving"):
        products = Products(kernel, n_threads)
        solution = solve_ridge(
            X, sites.targets, sites.masses, alpha, products, aim, rng, intercept=intercept
        )
    warn_if_missed(solution, tol, alpha)
    # The variances of largest likelihood. Without a ridge, the scatter within sites has no place.
    squares, count = solution.energies, len(sites.masses) - intercept
    if alpha:
        squares = squares + sites.scatter / alpha
        count += sites.n_repeats
    plan = _describe(sites, products, solution)
    return Kriging(kernel, alpha, squares / max(count, 1), solution, aim, plan)


def _describe(sites: Sites, products: Products, solution: Solution) -> Plan:
    problem = products.problem(sites.points, sites.points, 1e-6)
    multiply = multiply_step(problem, products.method)[0]
    reason = (
        f"Conjugate gradients took {solution.n_iterations} steps on the complete kernel matrix, "
        f"with {solution.preconditioner} as the preconditioner."
    )
    sparsify = Step("none", True, "Kernel ridge regression needs no sparsifier.")
    return Plan(multiply, sparsify, Step("pcg", multiply.near_linear, reason))
