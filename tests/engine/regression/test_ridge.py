"""The iterative solver, its preconditioners and the likelihood, against stored matrices."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime

from skgeograph import kernels
from skgeograph.engine.regression import preconditioner, ridge, vecchia
from skgeograph.engine.regression.expansion import Products
from skgeograph.engine.regression.likelihood import Likelihood, sampled_sets
from skgeograph.engine.regression.low_rank import pivoted_cholesky
from skgeograph.engine.regression.sites import Sites


def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    ("kernel", "d", "alpha", "setup", "parts"),
    [
        (kernels.Matern(0.05), 2, 1e-6, 5, (False, True)),
        (kernels.Matern([0.1, 0.3], 0.5), 2, 0.01, 0, (False, True)),
        (kernels.Gaussian(0.1), 6, 0.01, 1000, (True, False)),
        (kernels.Matern(3.0), 4, 1e-6, 1000, (True, True)),
        (kernels.Polynomial(2), 4, 0.1, 1000, (True, False)),
    ],
    ids=str,
)
def test_few_steps_reach_the_dense_solution(kernel, d, alpha, setup, parts, intercept, monkeypatch):
    monkeypatch.setattr(ridge, "DENSE_POINTS", 0)
    monkeypatch.setattr(preconditioner, "_SETUP_PRODUCTS", setup)
    n, random = 700, rng()
    X, masses, later = random.random((n, d)), random.uniform(0.5, 2, n), random.random((50, d))
    Y = 5 + np.sin(4 * X[:, :2]) + 0.01 * random.normal(size=(n, 2))
    found = ridge.solve_ridge(
        X, Y, masses, alpha, Products(kernel, 2), 1e-5, random, intercept=intercept
    )
    assert ("rank" in found.preconditioner, "sparse" in found.preconditioner) == parts
    assert found.n_iterations <= 40 and found.error <= 1e-5

    A = kernel(X) + np.diag(alpha / masses)
    weights = np.linalg.solve(A, np.ones(n))
    mean = weights @ Y / weights.sum() * intercept
    expected = kernel(later, X) @ np.linalg.solve(A, Y - mean) + mean
    values = kernel(later, X) @ found.expansion.coefficients - found.expansion.offset
    assert np.linalg.norm(values - expected) <= 2e-5 * np.linalg.norm(expected)


def test_products_that_are_too_coarse_show_in_the_error(monkeypatch):
    monkeypatch.setattr(ridge, "DENSE_POINTS", 0)
    monkeypatch.setattr(ridge, "checked_apply", lambda product, V: 1.01 * product.apply(V))
    X = rng().random((500, 2))
    found = ridge.solve_ridge(X, X, np.ones(500), 0.1, Products(kernels.Matern(), 1), 1e-4, rng())
    assert 0.005 < found.error < 0.02


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("d", [3, 40])
@pytest.mark.parametrize(
    "kernel", [kernels.Matern(2.0), kernels.Polynomial(2), kernels.NeuralTangent()], ids=str
)
def test_with_all_earlier_points_the_sparse_factor_is_exact(kernel, d, storage):
    X, noise = np.maximum(rng().normal(size=(25, d)), 0), np.geomspace(0.01, 1, 25)
    F = pivoted_cholesky(kernel, storage(X), noise, 4, 0, 1, rng())[0]
    sets = np.column_stack([np.where(np.tri(25, k=-1), np.arange(25), -1), np.arange(25)])
    U = vecchia.inverse_factor(kernel, storage(X), noise, sets, F, 1).toarray()
    assert F.shape[1] > 0
    assert_allclose(U @ (kernel(X) - F @ F.T + np.diag(noise)) @ U.T, np.eye(25), atol=1e-5)


@pytest.mark.parametrize("n_lengths", [0, 1, 3])
def test_the_likelihood_and_its_gradient_are_those_of_dense_conditionals(n_lengths):
    random = rng()
    X, Y, masses = random.random((90, 3)), random.normal(size=(90, 2)), random.uniform(1, 3, 90)
    sets, kernel = sampled_sets(X, random.permutation(90), 200, 1), kernels.Matern()
    likelihood = Likelihood(
        Sites(X, Y, masses, np.array([4.0, 6.0]), 7), sets, kernel, n_lengths, 1
    )

    def dense(logs):
        A = kernel(X / np.exp(logs[1:]) if n_lengths else X) + np.diag(np.exp(logs[0]) / masses)
        rows = np.array([np.linalg.inv(np.linalg.cholesky(A[np.ix_(s, s)]))[-1] for s in sets])
        share, errors = len(sets) / 90, np.einsum("sa,sao->so", rows, Y[sets])
        squares, count = (errors**2).sum() / 2 + share * 5 / np.exp(logs[0]), len(sets) + share * 7
        return (count * np.log(squares / count) + share * 7 * logs[0]) / 2 - np.log(
            rows[:, -1]
        ).sum()

    logs = np.log([0.2, 0.5, 0.8, 0.3])[: 1 + n_lengths]
    loss = likelihood.loss(kernel, 0.2, np.exp(logs[1:]))
    assert loss.value == pytest.approx(dense(logs))
    assert_allclose([loss.by_alpha, *loss.by_lengths], approx_fprime(logs, dense, 1e-6), rtol=1e-3)
