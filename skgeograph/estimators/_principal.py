"""The parameters, the plan and the warnings of KernelPCAApprox."""

from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..engine.geometry.variance import total_variance
from ..engine.kernel_pca.base import Components
from ..engine.neighbors import nearest_neighbors
from ..engine.plan import Plan, Step, multiply_step
from ..engine.regression.expansion import Products
from ..graph.presets import named_kernel, own_kernel
from ..kernels import Gaussian, Kernel
from ..kernels._foreign import refuse_foreign
from ..utils.caller import warn_caller
from ..utils.typing import Array, Points
from ..utils.validation import check_option

KERNEL_NAMES = ("rbf", "poly", "cosine", "linear", "precomputed", "auto")

_REASONS = {
    "dense": "The kernel matrix is small beside the components, so it is stored and decomposed.",
    "features": "The kernel is an inner product of the rows, so this is ordinary PCA of them.",
    "cells": "Points merged into cells smaller than the bandwidth gave components within tol.",
    "landmarks": "The span of the landmarks holds the components within tol.",
    "lanczos": "Block Lanczos on the whole operator was the cheapest way to reach tol.",
}
_NO_SPARSIFIER = Step("none", True, "Kernel PCA needs no sparsifier.")
PRECOMPUTED_PLAN = Plan(
    Step("precomputed", False, "A product reads every stored entry of the given matrix."),
    _NO_SPARSIFIER,
    Step("lanczos", False, "Block Lanczos centres the given matrix without copying it."),
)


def resolve_kernel(
    kernel: Any,
    gamma: float | None,
    degree: Any,
    coef0: Any,
    X: Points,
    masses: Array,
    n_features: int,
) -> Kernel:
    """The kernel object that a name or an object stands for on these points."""
    refuse_foreign(kernel)
    if isinstance(kernel, Kernel):
        return own_kernel(kernel, gamma)
    if check_option("kernel", kernel, KERNEL_NAMES) not in ("rbf", "auto"):
        return named_kernel(kernel, gamma, degree, coef0, n_features)
    return Gaussian(default_gamma(X, masses) if gamma is None else gamma)


def default_gamma(X: Points, masses: Array) -> float:
    """One over the total variance, which is scikit-learn's 1 / n_features on standardised X."""
    variance = total_variance(X, masses)
    if not np.finfo(float).tiny < variance < np.inf:
        raise ValueError("The squared distances in X overflow or vanish in float64. Rescale X.")
    return 1 / variance


def describe(X: Points, products: Products, route: str) -> Plan:
    """The plan that a fit followed, given its route and its products."""
    method = "polynomial" if route == "features" else products.method
    multiply = multiply_step(products.problem(X, X, 1e-6), method)[0]
    solve = Step(route, multiply.near_linear or route in ("cells", "landmarks"), _REASONS[route])
    return Plan(multiply, _NO_SPARSIFIER, solve)


def refuse_isolation(X: Points, masses: Array, products: Products, largest: float) -> None:
    """Refuse a bandwidth that makes the kernel matrix diagonal, and its components arbitrary."""
    kernel = products.kernel
    if kernel.facts.argument != "distance" or kernel.facts.trend >= 0:
        return
    own = kernel.diagonal(X[:1])[0]
    negligible = np.finfo(float).eps * own
    if largest > 1.01 * own * masses.max() or kernel.block(X[:1], X[1:2])[0, 0] > negligible:
        return
    closest = nearest_neighbors(kernel._rescaled(X), 1, n_threads=products.n_threads)[0].min(
        keepdims=True
    )
    if kernel.profile(closest)[0, 0] <= negligible:
        raise ValueError(
            f"With {kernel!r} no point has a neighbour, so the components are arbitrary. Widen "
            "the kernel, or use kernel='rbf' with gamma=None to choose gamma from the data (here "
            f"about {default_gamma(X, masses):.3g})."
        )


def report_shortfalls(found: Components, tol: float) -> None:
    """Warn of a missed tolerance, and of a kernel that leaves nothing to embed."""
    if found.errors.max() > tol:
        warn_caller(
            f"The eigenvalues reached a relative error of about {found.errors.max():.2g}, not "
            f"tol={tol:g}: the smallest are near rounding error, or too close to separate. "
            "Raise tol or lower n_components.",
            ConvergenceWarning,
        )
    if not found.values.any():
        warn_caller(
            "The centred kernel matrix has no eigenvalue clearly above zero, so every component "
            "is zero. If the kernel grows with distance, negate it; if it is nearly constant, "
            "narrow it.",
        )
