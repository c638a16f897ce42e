"""The sweep for |<x, y>| against dense products."""

import numpy as np
import pytest
import scipy.sparse as sp

from skgeograph.engine.multiply.base import Problem
from skgeograph.engine.multiply.sweep import SweepProduct
from skgeograph.kernels import AbsInnerProduct, Linear


def clouds():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2))
    return {
        "normal": X,
        "lattice with zeros and right angles": rng.integers(-2, 3, size=(200, 2)) * 1.0,
        "norms of many sizes": X * 10.0 ** rng.uniform(-6, 6, size=(200, 1)),
        "one very long point": np.vstack([X, [[3e12, 1e12]]]),
        "close to an axis": X * [1e-20, 1],
        "line": X[:, :1].copy(),
    }


@pytest.mark.parametrize("name", clouds())
def test_zero_diagonal_and_rectangular_products_are_exact(name):
    X = clouds()[name]
    V = np.column_stack([np.ones(len(X)), np.eye(len(X))])
    for targets, zero_diagonal in [(X, True), (X, False), (X[:50, ::-1].copy(), False)]:
        A = abs(targets @ X.T)
        if zero_diagonal:
            np.fill_diagonal(A, 0)
        result = SweepProduct(
            Problem(AbsInnerProduct(), targets, X, 1e-10, 2, zero_diagonal)
        ).apply(V)
        assert (abs(result - A @ V).max(axis=0) <= 1e-10 * (A @ V).max(axis=0)).all()


def test_long_sums_do_not_drift():
    X = np.full((300_000, 2), 0.1)
    result = SweepProduct(Problem(AbsInnerProduct(), X, X, 1e-13, 2)).apply(np.ones((len(X), 1)))
    np.testing.assert_allclose(result, len(X) * (X[0] @ X[0]), rtol=1e-14)


def test_sparse_points_are_served():
    X = clouds()["lattice with zeros and right angles"]
    S = sp.csr_array(X)
    result = SweepProduct(Problem(AbsInnerProduct(), S, S, 1e-6, 1)).apply(np.eye(len(X)))
    np.testing.assert_array_equal(result, abs(X @ X.T))


@pytest.mark.parametrize(
    "kernel, d, words",
    [(Linear(), 2, "only AbsInnerProduct"), (AbsInnerProduct(), 3, "dimensions")],
)
def test_an_unsupported_problem_is_explained(kernel, d, words):
    X = np.ones((4, d))
    assert words in SweepProduct.unsupported_reason(Problem(kernel, X, X, 1e-6, 1))
