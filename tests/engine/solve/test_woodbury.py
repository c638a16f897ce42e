"""Woodbury solves against dense pseudoinverses."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from sklearn.exceptions import ConvergenceWarning

from skgeograph import kernels
from skgeograph.engine.multiply.base import Problem
from skgeograph.engine.multiply.polynomial import PolynomialProduct
from skgeograph.engine.solve.woodbury import woodbury_cost, woodbury_solve


def normal(n, d, seed=0):
    return np.random.default_rng(seed).normal(size=(n, d))


def low_rank(kernel, X, tol=1e-10, n_threads=1):
    return PolynomialProduct(Problem(kernel, X, X, tol, n_threads, zero_diagonal=True))


def assert_solves(kernel, X, tol, product_tol=1e-10):
    W = kernel(X)
    np.fill_diagonal(W, 0)
    L, B = np.diag(W.sum(axis=1)) - W, normal(len(W), 3, seed=1) + [0, 5, 0]
    B[:, 2] = 0
    result = woodbury_solve(low_rank(kernel, X, product_tol), B, tol)
    n_components, labels = connected_components(W > 0)
    for component in range(n_components):
        own = np.flatnonzero(labels == component)
        assert abs(result[own].mean(axis=0)).max() <= 1e-12 * abs(result).max()
    # Grounding the point of highest degree in each component leaves a well-scaled system.
    free = np.ones(len(W), bool)
    for component in range(n_components):
        free[np.argmax(np.where(labels == component, np.diag(L), -1))] = False
        B[labels == component] -= B[labels == component].mean(axis=0)
    expected = np.zeros_like(B)
    expected[free] = scipy.linalg.cho_solve(scipy.linalg.cho_factor(L[free][:, free]), B[free])
    for error, exact in zip((result - expected).T, expected.T):
        energies = [(W * (v[:, None] - v) ** 2).sum() for v in (error, exact)]
        assert energies[0] <= tol**2 * energies[1]
    return n_components


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.Power(0),
        kernels.Power(1),
        kernels.Power(3),
        kernels.RadialPolynomial((1.0, 0.0, 1.0)),
        kernels.Polynomial(2, 1.0, 0.0),
        kernels.Polynomial(4, 0.3, 1.0),
    ],
    ids=repr,
)
@pytest.mark.parametrize("n, d", [(300, 4), (300, 1), (6, 5)])
def test_solutions_keep_tol_in_the_laplacian_norm(kernel, n, d):
    assert_solves(kernel, normal(n, d), 1e-9)


def test_an_approximated_kernel_is_refined_to_the_solves_tol():
    assert_solves(kernels.Gaussian(0.02), normal(300, 3), 1e-7, product_tol=1e-2)


@pytest.mark.parametrize(
    "kernel", [kernels.Linear(), kernels.Cosine(), kernels.Polynomial(2, 1, 0)], ids=repr
)
def test_disconnected_graphs_get_the_pseudoinverse(kernel):
    blocks = [abs(normal(n, d, seed=n)) for n, d in [(100, 3), (60, 2), (2, 1), (1, 1)]]
    X = np.vstack([scipy.linalg.block_diag(*blocks), np.zeros((2, 7))])
    assert assert_solves(kernel, sp.csr_array(X), 1e-9) == 6


def test_a_weak_link_is_not_mistaken_for_a_cut():
    X = scipy.linalg.block_diag(abs(normal(100, 2)), abs(normal(80, 2, seed=1)))
    X[0, 2] = 1e-6
    assert assert_solves(kernels.Linear(), X, 1e-4) == 1


@pytest.mark.parametrize("kernel", [kernels.Polynomial(2, 1.0, 1.0), kernels.Power(2)], ids=repr)
@pytest.mark.parametrize("factor", [1e2, 1e5])
def test_a_far_outlier_does_not_spoil_the_solution(kernel, factor):
    X = normal(300, 3)
    X[5] *= factor
    assert_solves(kernel, X, 1e-7)


def test_negative_weights_are_refused():
    with pytest.raises(ValueError, match="negative weights"):
        woodbury_solve(low_rank(kernels.Linear(), normal(100, 3)), normal(100, 1), 1e-6)


def test_a_missed_tolerance_warns():
    with pytest.warns(ConvergenceWarning, match="tol=1e-18"):
        woodbury_solve(low_rank(kernels.Power(2), normal(100, 3)), normal(100, 1), 1e-18)


def test_results_do_not_depend_on_threads():
    X, B = normal(20_000, 5), normal(20_000, 2, seed=1)
    results = [woodbury_solve(low_rank(kernels.Power(2), X, n_threads=k), B, 1e-8) for k in (1, 3)]
    np.testing.assert_array_equal(*results)


def test_the_cost_is_infinite_where_the_method_cannot_serve():
    X = normal(200, 50)

    def cost(kernel):
        return woodbury_cost(Problem(kernel, X, X, 1e-6, 1, zero_diagonal=True))

    assert cost(kernels.Power(1)) < cost(kernels.Power(2)) < math.inf
    assert cost(kernels.Gaussian(1.0)) == cost(kernels.Polynomial(4)) == math.inf
