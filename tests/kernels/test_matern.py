"""Matérn kernels in every estimator and method, and the advice for scikit-learn's kernels."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import BEYOND_DENSE, ESTIMATORS, answer, blobs, fit
from sklearn.gaussian_process import kernels as foreign

import skgeograph
from skgeograph.engine import KernelGraph, kernel_operator
from skgeograph.kernels import Matern

LENGTHS = np.array([1.0, 4.0])
X, Y = blobs(BEYOND_DENSE, radius=3.0)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, np.inf, 0.8])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_values_are_scikit_learns(nu, storage):
    expected = foreign.Matern(LENGTHS, nu=nu)(X[:30])
    assert_allclose(Matern(LENGTHS, nu)(storage(X[:30])), expected, atol=1e-10)


@pytest.mark.parametrize(("method", "nu"), [("direct", 0.5), ("multipole", 1.5), ("gauss", np.inf)])
def test_products_and_fields_have_a_length_for_each_feature(method, nu):
    K = kernel_operator(X[:900], Matern(LENGTHS, nu), method=method, tol=1e-9)
    expected = foreign.Matern(LENGTHS, nu=nu)(X[:1000], X[:900]) @ Y[:900]
    assert_allclose(np.append(K @ Y[:900], K.field(Y[:900])(X[900:1000])), expected, atol=1e-5)


def test_the_graph_is_that_of_the_rescaled_points():
    b = Y[:600] - 1.0
    ours, plain = KernelGraph(X[:600], Matern(LENGTHS)), KernelGraph(X[:600] / LENGTHS, Matern())
    assert_allclose(ours.solve(b, tol=1e-9), plain.solve(b, tol=1e-9), atol=1e-6)


@pytest.mark.parametrize("n", [200, BEYOND_DENSE])
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_every_estimator_answers_as_on_the_rescaled_rows(kind, n):
    later = X[:40] + 0.1
    ours = answer(fit(kind, X[:n], Y[:n], kernel=Matern(LENGTHS)), later)
    plain = answer(fit(kind, X[:n] / LENGTHS, Y[:n], kernel=Matern()), later / LENGTHS)
    assert_allclose(np.abs(ours), np.abs(plain), atol=1e-3 * np.abs(plain).max())


@pytest.mark.parametrize(
    "kernel",
    [
        foreign.RBF([1.0, 2.0]),
        foreign.Matern(0.7, nu=2.5),
        foreign.RationalQuadratic(2.0, 0.6),
        foreign.DotProduct(3.0),
        1.0 * foreign.RBF(2.0) + foreign.WhiteKernel(),
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", [skgeograph.KernelPCAApprox, skgeograph.LaplacianRegressor])
def test_the_advice_for_a_scikit_learn_kernel_works(kind, kernel):
    with pytest.raises(ValueError, match="scikit-learn's kernels") as caught:
        fit(kind, X[:50], Y[:50], kernel=kernel)
    advice = re.search(r"skgeograph\.kernels\.\w+\(.*\)", str(caught.value)).group()
    assert_allclose(eval(advice)(X[:9], X[9:20]), kernel(X[:9], X[9:20]))
