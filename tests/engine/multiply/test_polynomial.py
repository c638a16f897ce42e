"""Low-rank products against dense ones."""

import math

import numpy as np
import pytest
import scipy.sparse as sp

from skgeograph import kernels
from skgeograph.engine.multiply.base import Problem
from skgeograph.engine.multiply.polynomial import PolynomialProduct


def normal(n, d, seed=0):
    return np.random.default_rng(seed).normal(size=(n, d))


def assert_keeps_tol(kernel, targets, sources, tol, *, zero_diagonal=False):
    """Checks ones, signs and a spike on every source."""
    n = sources.shape[0]
    V = np.column_stack([np.ones(n), normal(n, 1, seed=5), np.eye(n)])
    A = kernel(targets, sources)
    if zero_diagonal:
        np.fill_diagonal(A, 0)
    result = PolynomialProduct(Problem(kernel, targets, sources, tol, 1, zero_diagonal)).apply(V)
    assert (abs(result - A @ V).max(axis=0) <= tol * (abs(A) @ abs(V)).max(axis=0)).all()


EXACT = [
    kernels.Power(0),
    kernels.Power(1),
    kernels.Power(3),
    kernels.RadialPolynomial((1.0, -2.0, 0.5, 0.25)),
    kernels.Polynomial(1, 2.0, 3.0),
    kernels.Polynomial(4, 0.5, -1.0),
    kernels.Polynomial(3, 1.0, 0.0),
    kernels.Linear(),
    kernels.Cosine(),
]


@pytest.mark.parametrize("d", [1, 6])
@pytest.mark.parametrize("kernel", EXACT, ids=repr)
def test_polynomial_kernels_are_exact(kernel, d):
    X, Y = normal(300, d) + 1, 5 * normal(70, d, seed=1)
    assert_keeps_tol(kernel, X, X, 1e-10, zero_diagonal=True)
    assert_keeps_tol(kernel, X, Y, 1e-10)
    assert_keeps_tol(kernel, Y, X, 1e-10)


@pytest.mark.parametrize("kernel", EXACT, ids=repr)
def test_sparse_points_are_served(kernel):
    X = sp.random_array((200, 8), density=0.6, format="csr", rng=np.random.default_rng(0))
    assert_keeps_tol(kernel, X, X, 1e-10, zero_diagonal=True)
    assert_keeps_tol(kernel, normal(30, 8), X, 1e-10)


@pytest.mark.parametrize("kernel", [kernels.Linear(), kernels.Cosine(), kernels.Power(1)], ids=repr)
def test_degree_one_serves_points_too_wide_to_make_dense(kernel):
    rng, n, d = np.random.default_rng(0), 100_000, 3_000_000
    columns = np.column_stack([rng.integers(50, size=n), rng.integers(50, d, size=n)]).ravel()
    X = sp.csr_array((rng.random(2 * n), columns, 2 * np.arange(n + 1)), shape=(n, d))
    V = rng.random((n, 1))
    result = PolynomialProduct(Problem(kernel, X, X, 1e-10, 2)).apply(V)
    np.testing.assert_allclose(result[:3], kernel(X[:3], X) @ V, rtol=1e-10)


def test_radial_kernels_keep_their_digits_far_from_the_origin():
    X = normal(300, 4) + 1e7
    assert_keeps_tol(kernels.Power(2), X, X, 1e-10, zero_diagonal=True)


@pytest.mark.parametrize("kernel", [kernels.Linear(), kernels.Polynomial(3, 1.0, 1.0)], ids=repr)
def test_rows_of_very_long_points_survive_the_loss_of_their_diagonal(kernel):
    X = normal(300, 4)
    X[[3, 8]] *= [[1e12], [1e4]]
    assert_keeps_tol(kernel, X, X, 1e-10, zero_diagonal=True)


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-10])
@pytest.mark.parametrize(
    "kernel",
    [
        kernels.Gaussian(0.03),
        kernels.Student(2e-3, 2.0),
        kernels.Log(1.0, 300.0),
        kernels.Radial(lambda z: np.cos(z / 100)),
    ],
    ids=["Gaussian", "Student", "Log", "Radial"],
)
def test_smooth_wide_kernels_are_approximated_within_tol(kernel, tol):
    X = normal(300, 4) + 10
    assert_keeps_tol(kernel, X, X, tol, zero_diagonal=True)
    assert_keeps_tol(kernel, X[:50] + 1, X, tol)


def test_a_singular_kernel_is_served_between_separated_sets():
    assert_keeps_tol(kernels.Power(-0.5), normal(200, 3) / 9, normal(200, 3, 1) / 9 + 5, 1e-6)


def test_the_neural_tangent_kernel_is_served_where_the_angles_allow():
    kernel, X, Y = kernels.NeuralTangent(), normal(200, 4), normal(200, 4, seed=1)
    north, east = X + [60, 0, 0, 0], Y + [30, 50, 0, 0]
    north[0] = 0
    assert_keeps_tol(kernel, north, east, 1e-5)
    assert_keeps_tol(kernel, east, east, 2e-2, zero_diagonal=True)
    assert "not smooth" in PolynomialProduct.unsupported_reason(Problem(kernel, X, X, 1e-6, 1))


def test_terms_are_grouped_to_keep_the_rank_low():
    X = normal(50, 10)

    def rank(kernel):
        problem = Problem(kernel, X, X, 1e-6, 1)
        assert PolynomialProduct(problem).core.shape[0] == PolynomialProduct.rank(problem)
        return PolynomialProduct.rank(problem)

    assert rank(kernels.Linear()) == 10
    assert rank(kernels.Power(1)) == 12
    assert rank(kernels.Polynomial(3, 1.0, 0.0)) == math.comb(12, 3)
    assert rank(kernels.Power(2)) == 55 + 2 * 10 + 3
    assert rank(kernels.Gaussian(1e-5)) == 11


@pytest.mark.parametrize(
    "kernel, d, words",
    [
        (kernels.Polynomial(12, 1.0, 1.0), 50, "degree 12"),
        (kernels.Gaussian(10.0), 40, "varies too much"),
        (kernels.Power(-1.0), 3, "not smooth"),
        (kernels.Threshold(2.0), 2, "not smooth"),
        (kernels.Radial(lambda z: 1 + np.exp(-1e9 * z)), 2, "varies too much"),
        (kernels.Power(200), 1, "overflow"),
    ],
)
def test_what_no_polynomial_serves_is_refused(kernel, d, words):
    X = normal(5000, d)
    problem = Problem(kernel, X, X, 1e-6, 1, True)
    assert PolynomialProduct.rank(problem) is None
    with pytest.raises(ValueError, match=words):
        PolynomialProduct(problem)


def test_results_do_not_depend_on_threads():
    X, V = normal(30_000, 12), normal(30_000, 3, seed=1)
    X.flags.writeable = V.flags.writeable = False
    problems = [Problem(kernels.Polynomial(3), X, X, 1e-6, k, True) for k in (1, 3)]
    np.testing.assert_array_equal(*(PolynomialProduct(problem).apply(V) for problem in problems))


@pytest.mark.parametrize("d", [5, 60])
def test_the_quick_verdict_on_the_rank_agrees_with_the_full_one(d):
    X, verdicts = np.random.default_rng(0).normal(size=(300, d)), set()
    for gamma in np.geomspace(1e-9, 1, 19):
        problem = Problem(kernels.Gaussian(gamma), X, X, 1e-6, 1)
        rank = PolynomialProduct.rank(problem)
        verdicts.add(PolynomialProduct.has_low_rank(problem))
        assert PolynomialProduct.has_low_rank(problem) == (rank is not None and rank < 300)
    assert verdicts == {False, True}
