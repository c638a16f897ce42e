"""Conjugate gradients, and how the work of a solve grows with the graph."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import BEYOND_DENSE
from sklearn.exceptions import ConvergenceWarning

from skgeograph import LaplacianRegressor, kernels
from skgeograph.engine.linalg.cg import conjugate_gradients


def test_conjugate_gradients_take_one_step_for_each_distinct_eigenvalue():
    diagonal = np.repeat([1.0, 3.0, 10.0, 50.0], 25)[:, None]
    B = np.random.default_rng(0).normal(size=(100, 3)) * [1, 0, 1e-9]
    X, iterations = conjugate_gradients(lambda V: diagonal * V, np.copy, B, 1e-9)
    assert_allclose(X, B / diagonal)
    assert iterations == 4


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-9])
def test_each_column_stops_on_its_error_in_the_operators_norm(tol):
    rng = np.random.default_rng(0)
    diagonal = np.geomspace(1e-12, 1, 400)[:, None]
    rough, B = diagonal * rng.uniform(1, 30, (400, 1)), rng.normal(size=(400, 6))
    X, _ = conjugate_gradients(lambda V: diagonal * V, lambda R: R / rough, B, tol)
    error = np.sum(diagonal * (X - B / diagonal) ** 2, axis=0) / np.sum(B**2 / diagonal, axis=0)
    assert np.sqrt(error).max() <= tol


def test_running_out_of_iterations_warns():
    diagonal = np.geomspace(1e-12, 1, 5000)[:, None]
    with pytest.warns(ConvergenceWarning, match="tol=1e-08"):
        conjugate_gradients(lambda V: diagonal * V, np.copy, np.ones((5000, 1)), 1e-8)


@pytest.mark.parametrize(
    "kernel_for",
    [
        pytest.param(lambda n: "auto", id="neighbours"),
        pytest.param(lambda n: kernels.Gaussian(n / 12), id="cells"),
        pytest.param(lambda n: kernels.Gaussian(n), id="sparsifier"),
    ],
)
def test_iterations_barely_grow_when_the_graph_gets_longer(kernel_for, monkeypatch):
    # Otherwise only the shorter graph would be small enough for an exact factor.
    monkeypatch.setattr("skgeograph.engine.affinity.complete._DENSE_NODES", 0)

    def iterations(n):
        X = np.random.default_rng(0).random((n, 2))
        y = np.where(np.arange(n) < 6, X[:, 0], np.nan)
        return LaplacianRegressor(kernel_for(n), random_state=0).fit(X, y).n_iter_

    # Without a preconditioner, nine times the points would take three times the iterations.
    few, many = iterations(2 * BEYOND_DENSE), iterations(18 * BEYOND_DENSE)
    assert 1 < few <= 30 and many <= 1.5 * few + 3
