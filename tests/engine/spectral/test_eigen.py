"""The smallest eigenpairs of stored and implicit graphs, against LAPACK's."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import blobs, distance_up_to_sign, eigenpairs, weights

from skgeograph import kernels
from skgeograph.engine.affinity.complete import ImplicitGraph
from skgeograph.engine.multiply.base import Problem
from skgeograph.engine.solve.base import StoredGraph
from skgeograph.engine.spectral.eigen import smallest_eigenpairs

BOX = np.random.default_rng(0).random((1100, 2)) * [1.7, 1]


def implicit(X, kernel, **options):
    problem = Problem(kernel, X, X, 1e-6, 2, zero_diagonal=True)
    return ImplicitGraph(problem, np.random.default_rng(0), product="direct", **options)


def solve(graph, count, tol=1e-5):
    return smallest_eigenpairs(graph, count, tol, np.random.default_rng(0))


GRAPHS = {
    "lapack": (200, lambda X, kernel: StoredGraph(weights(X, kernel))),
    "dense": (700, lambda X, kernel: StoredGraph(weights(X, kernel))),
    "sparse": (700, lambda X, kernel: StoredGraph(sp.csr_array(weights(X, kernel)))),
    "cells": (1100, implicit),
    "sparsifier": (700, lambda X, kernel: implicit(X, kernel, sparsifier="neighbors")),
}
graphs = pytest.mark.parametrize(("n", "make"), GRAPHS.values(), ids=GRAPHS)


@graphs
def test_eigenpairs_are_lapacks(n, make):
    kernel = kernels.Gaussian(20.0)
    W = weights(BOX[:n], kernel)
    values, vectors = solve(make(BOX[:n], kernel), 5)
    exact_values, exact_vectors = eigenpairs(W, 5)
    assert_allclose(values, exact_values, rtol=1e-7, atol=1e-13)
    assert distance_up_to_sign(vectors, exact_vectors) <= 1e-3
    assert_allclose(vectors.T @ (W.sum(axis=1)[:, None] * vectors), np.eye(5), atol=1e-7)


@graphs
def test_tiny_eigenvalues_are_right_relative_to_their_size(n, make):
    X, kernel = blobs(n, radius=5.0)[0], kernels.Gaussian(0.6)
    exact = eigenpairs(weights(X, kernel), 4)[0]
    assert 1e-12 < exact[1] < 1e-5
    assert_allclose(solve(make(X, kernel), 4)[0][1:], exact[1:], rtol=1e-3)


@graphs
def test_components_give_the_null_space_exactly(n, make):
    (X, y), kernel = blobs(n, radius=500), kernels.Gaussian(0.5)
    values, vectors = solve(make(X, kernel), 4)
    assert not values[:3].any()
    assert_allclose(vectors[:, :3], vectors[y, :3])
    assert_allclose(values[3], eigenpairs(weights(X, kernel), 4)[0][3], rtol=1e-6)


def test_repeated_eigenvalues_of_a_long_ring_are_all_found():
    n = 3000
    step = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)
    exact = 1 - np.cos(2 * np.pi * np.array([0, 1, 1, 2, 2, 3, 3]) / n)
    assert_allclose(solve(StoredGraph(sp.csr_array(step + step.T)), 7)[0], exact, rtol=1e-6)
