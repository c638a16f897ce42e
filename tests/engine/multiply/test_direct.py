"""The direct product against the stored matrix, or against some of its columns."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.polynomial.polynomial import polypow
from numpy.testing import assert_allclose, assert_array_equal
from reference import product_error, weights
from scipy.spatial import KDTree

from skgeograph import kernels
from skgeograph.engine import KernelGraph, kernel_operator
from skgeograph.engine.multiply.base import Problem
from skgeograph.engine.multiply.direct import DirectProduct

# Enough points for float32 and the skipping of blocks to be tried.
TUNED = 7200

KERNELS = [
    kernels.Gaussian(0.3),
    kernels.Exponential(0.7),
    kernels.Student(0.4, 2.5),
    kernels.Power(-0.5),
    kernels.Log(1.0, 0.0),
    kernels.PiecewiseExponential(0.5, 3.0),
    kernels.Threshold(2.0),
    kernels.RadialPolynomial([1, -2, 0.5]),
    kernels.Radial(np.cos),
    kernels.Polynomial(3, 0.5, -1.0),
    kernels.Linear(),
    kernels.Cosine(),
    kernels.AbsInnerProduct(),
    kernels.NeuralTangent(),
]


def points(n, d, seed=0):
    return np.random.default_rng(seed).normal(size=(n, d)) * np.sqrt(3 / d)


def vectors(n):
    """Ones, signs, a spike, and entries of very different sizes."""
    rng = np.random.default_rng(1)
    spike, wild = np.arange(n) == n - 1, rng.normal(size=n) * 10.0 ** rng.integers(-20, 20, n)
    return np.column_stack([np.ones(n), rng.choice([-1, 1], n), spike, wild])


def adjacency(X, kernel, **options):
    return KernelGraph(X, kernel, method="direct", **options).adjacency


def error_on_columns(X, kernel, columns, tol):
    """The error for a spike on each of some points, and for all the spikes together."""
    A = kernel(X, X[columns])
    A[columns, np.arange(len(columns))] = 0
    charges = np.column_stack([np.eye(len(columns)), np.ones(len(columns))])
    V = np.zeros((len(X), charges.shape[1]))
    V[columns] = charges
    return product_error(adjacency(X, kernel, tol=tol) @ V, A, charges)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("d", [2, 7, 20])
def test_the_graphs_product_is_the_dense_one(kernel, d):
    X, V = points(531, d), vectors(531)
    assert product_error(adjacency(X, kernel, tol=1e-11) @ V, weights(X, kernel), V) <= 1e-11


@pytest.mark.parametrize("shape", [(1, 1), (1, 700), (700, 1), (9, 257), (513, 255), (519, 1025)])
@pytest.mark.parametrize("d", [1, 4, 20])
def test_ragged_shapes_and_their_transposes_are_right(shape, d):
    X, Y, kernel = points(shape[0], d), points(shape[1], d, seed=2), kernels.Student(0.4, 2.0)
    K, A = kernel_operator(X, kernel, Y, method="direct"), kernel(X, Y)
    V, U = vectors(len(Y)), vectors(len(X))
    assert product_error(K @ V, A, V) <= 1e-12
    assert product_error(K.T @ U, A.T, U) <= 1e-12


@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.3), kernels.Cosine(), kernels.Linear()])
def test_the_operator_includes_the_diagonal(kernel):
    X, V = np.vstack([points(300, 12), np.zeros(12)]), vectors(301)
    assert product_error(kernel_operator(X, kernel, method="direct") @ V, kernel(X), V) <= 1e-12


@pytest.mark.parametrize("kernel", [kernels.Exponential(), kernels.Cosine(), kernels.Polynomial()])
def test_sparse_points_too_wide_to_make_dense_are_served(kernel):
    narrow = sp.random_array((600, 40), density=0.1, rng=0, format="csr")
    wide = sp.csr_array((narrow.data, narrow.indices * 50_000, narrow.indptr), (600, 2_000_000))
    K, V = kernel_operator(wide, kernel, method="direct"), vectors(600)
    assert product_error(K @ V, kernel(narrow.toarray()), V) <= 1e-12


@pytest.mark.parametrize("d", [3, 20])
@pytest.mark.parametrize("kernel", [kernels.Exponential(), kernels.Power(-1.0)], ids=repr)
def test_groups_far_apart_and_far_from_the_origin_lose_no_digits(kernel, d):
    X, V = points(400, d) + 1e9 + 1e6 * (np.arange(400) % 2)[:, None], vectors(400)
    z = ((X[:, None] - X) ** 2).sum(axis=2)
    np.fill_diagonal(z, np.inf)
    assert product_error(adjacency(X, kernel, tol=1e-10) @ V, kernel.profile(z), V) <= 1e-10


@pytest.mark.parametrize("d", [2, 20])
def test_ties_at_a_threshold_count(d):
    X = np.random.default_rng(0).integers(0, 2 + 20 // d, (400, d)) + 1e6
    radius = 5.0 if d == 2 else 4.0
    z = ((X[:, None] - X) ** 2).sum(axis=2)
    assert (z == radius**2).any()
    degrees = adjacency(X, kernels.Threshold(radius)) @ np.ones(400)
    assert_array_equal(degrees, (z <= radius**2).sum(axis=1) - 1)


def precision_for(product, V):
    return product._tiles_for(product._sources.gather(V / abs(V).max(axis=0))).dtype


@pytest.mark.parametrize(
    ("d", "tol", "dtype"),
    [
        (3, 1e-4, np.float32),
        (3, 2e-6, np.float32),
        (30, 1e-4, np.float32),
        (30, 2e-6, np.float32),
        (3, 1e-9, np.float64),
    ],
)
def test_float32_is_used_only_where_tol_leaves_room(d, tol, dtype):
    X, kernel, V = points(TUNED, d) + 1e4, kernels.Gaussian(0.1), points(TUNED, 2, seed=1)
    product = DirectProduct(Problem(kernel, X, X, tol, 1))
    assert precision_for(product, V) == dtype
    assert product_error(product.apply(V)[::20], kernel(X[::20], X), V) <= tol


@pytest.mark.parametrize("d", [3, 16])
@pytest.mark.parametrize("kernel", [kernels.Student(1.0), kernels.Gaussian(0.5)], ids=repr)
def test_near_copies_anywhere_among_distant_points_keep_tol(kernel, d):
    X = 3000 / d * points(TUNED, d)
    X[4000:4010] = X[5000:5010] + points(10, d, seed=1) / 3
    assert error_on_columns(X, kernel, np.arange(4000, 4010), 1e-5) <= 1e-5


def test_many_columns_are_taken_in_several_passes():
    X, V, kernel = points(300, 3), points(300, 260), kernels.Gaussian(0.3)
    assert product_error(kernel_operator(X, kernel, method="direct") @ V, kernel(X), V) <= 1e-12


def test_the_precision_depends_on_the_vector():
    X, V = points(TUNED, 30), vectors(TUNED)
    product = DirectProduct(Problem(kernels.Gaussian(0.1), X, X, 2e-6, 1, True))
    assert precision_for(product, points(TUNED, 1, seed=1)) == np.float32
    for ones_or_spike in (V[:, :1], V[:, 2:3]):
        assert precision_for(product, ones_or_spike) == np.float64


@pytest.mark.parametrize(
    ("kernel", "unit"),
    [
        (kernels.Gaussian(100.0), 1),
        (kernels.Gaussian(1e-50), 1e25),
        (kernels.Student(10.0, 20.5), 1),
        (kernels.RadialPolynomial([0, 0, 1]), 1e-12),
        (kernels.RadialPolynomial([0, 0, 1]), 1e10),
        (kernels.RadialPolynomial(polypow([1, -1 / 3], 12).tolist()), 1),
    ],
)
def test_tol_is_kept_where_float32_would_round_underflow_or_overflow(kernel, unit):
    X = np.random.default_rng(0).random((TUNED, 3))
    loneliest = np.argsort(KDTree(X).query(X, 2)[0][:, 1])[-5:]
    assert error_on_columns(X * unit, kernel, loneliest, 1e-6) <= 1e-6


def test_a_vector_beyond_the_range_of_float32_is_served():
    K = adjacency(points(TUNED, 3), kernels.Gaussian(0.3), tol=1e-4)
    result = K @ (np.ones((TUNED, 1)) * [1, 1e-200, 1e200, 0])
    assert_allclose(result, result[:, :1] * [1, 1e-200, 1e200, 0], rtol=1e-6)


def test_skipping_blocks_keeps_a_spike_on_a_remote_point():
    X = np.random.default_rng(0).random((TUNED, 2)) * [400, 1]
    X[:2] = [[-15, 0], [200, 12]]
    kernel = kernels.Gaussian(1.0)
    blocks = DirectProduct(Problem(kernel, X, X, 1e-8, 1, True))._blocks
    assert sum((r.stop - r.start) * (c.stop - c.start) for r, c in blocks) < 0.4 * TUNED**2
    assert error_on_columns(X, kernel, np.arange(6), 1e-8) <= 1e-8


@pytest.mark.parametrize("d", [3, 20])
def test_threads_do_not_change_a_bit(d):
    X, V = points(1700, d), vectors(1700)
    one, three = (adjacency(X, kernels.Gaussian(0.3), n_jobs=n) @ V for n in (1, 3))
    assert_array_equal(one, three)


def test_memory_is_far_below_that_of_the_matrix():
    K = adjacency(points(TUNED, 20), kernels.Gaussian(0.3), n_jobs=2)
    K @ np.ones(TUNED)  # Compiling takes memory of its own.
    tracemalloc.start()
    try:
        K @ np.ones(TUNED)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * TUNED**2 / 50
