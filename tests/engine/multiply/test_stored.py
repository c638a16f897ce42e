"""The direct product by BLAS, for many columns and with kept values, against the stored matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from skgeograph import kernels
from skgeograph.engine.multiply import direct
from skgeograph.engine.multiply.direct import DirectProduct, stored
from skgeograph.engine.multiply.direct._tiles import Tiles
from skgeograph.engine.plan import make_problem

N = 1100
V = np.random.default_rng(1).normal(size=(N, 25))


def points(d, storage=np.asarray):
    X = np.random.default_rng(0).normal(size=(N, d))
    X[7] = X[600] + 1e-7
    return storage(X * ((1 if storage is sp.csr_array else -9) < X))


@pytest.mark.parametrize("shape", ["symmetric", "zero diagonal", "rectangular"])
@pytest.mark.parametrize(
    ("kernel", "d", "storage"),
    [
        (kernels.Gaussian(300.0), 2, np.asarray),
        (kernels.Exponential(0.3), 20, np.asarray),
        (kernels.Exponential(0.3), 60, sp.csr_array),
        (kernels.NeuralTangent(), 5, np.asarray),
    ],
    ids=str,
)
def test_many_columns_give_the_dense_product(kernel, d, storage, shape, monkeypatch):
    monkeypatch.setattr(direct, "_STRIP_ROWS", 200)
    monkeypatch.setattr(direct, "_PAIRS_WORTH_TUNING", 0)
    monkeypatch.setattr(DirectProduct, "_by_loops", None)
    X = points(d, storage)
    targets, sources = (X[:700], X) if shape == "rectangular" else (X, None)
    A = kernel(targets, X)
    if shape == "zero diagonal":
        np.fill_diagonal(A, 0)
    one, two = (
        DirectProduct(
            make_problem(targets, kernel, sources, 1e-12, k, zero_diagonal=shape == "zero diagonal")
        ).apply(V)
        for k in (1, 2)
    )
    assert_allclose(one, A @ V, atol=1e-6 if kernel.facts.argument == "angle" else 1e-10)
    assert_array_equal(one, two)


@pytest.mark.parametrize(("budget", "recomputed"), [(1e9, 0), (2.2e6, 5), (0, 6)])
def test_only_values_beyond_the_budget_are_computed_again(budget, recomputed, monkeypatch):
    monkeypatch.setattr(stored, "_MOST_BYTES", budget)
    X, kernel = points(20), kernels.Gaussian(0.05)
    product = stored.StoredProduct(make_problem(X, kernel, None, 1e-12, 1))
    product.apply(V)
    calls, values = [], Tiles.values
    monkeypatch.setattr(Tiles, "values", lambda *args: calls.append(args) or values(*args))
    assert_allclose(product.apply(V[:, :2]), kernel(X) @ V[:, :2], atol=1e-10)
    assert len(calls) == recomputed


@pytest.mark.parametrize("offset", [0, 10, 1e5])
@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.03), kernels.Matern(5.0)], ids=str)
def test_the_rounding_error_covers_that_of_float32(kernel, offset):
    X = points(20)
    X[500:540] += offset
    product = stored.StoredProduct(make_problem(X, kernel, None, 1e-6, 1), np.float32)
    K = kernel(X)
    units = np.linalg.qr(np.column_stack([np.ones(N), X, V]))[0]
    errors = np.linalg.norm(product.apply(units) - K @ units, axis=0)
    assert errors.max() < product.rounding_error() < 1e-5 * np.linalg.norm(K)
