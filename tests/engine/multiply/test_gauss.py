"""The fast Gauss transform against dense products."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from skgeograph.engine.multiply.base import Problem
from skgeograph.engine.multiply.gauss import GaussProduct, _far_numpy
from skgeograph.engine.multiply.gauss._boxes import cell_keys
from skgeograph.kernels import Gaussian, Student


@pytest.fixture(autouse=True, params=[0, _far_numpy._MOST_BASIS_ENTRIES], ids=["loops", "NumPy"])
def basis_limit(request, monkeypatch):
    """Each test runs with the compiled loops at every size, and with NumPy where it is small."""
    monkeypatch.setattr(_far_numpy, "_MOST_BASIS_ENTRIES", request.param)
    return request.param


def uneven(n, d, seed=0):
    """A tight clump, a blob, a sparse halo and some repeated rows."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) * rng.choice([0.02, 1.0, 3.0], size=(n, 1), p=[0.3, 0.65, 0.05])
    X[-20:] = X[:20]
    return X


def product(targets, sources, gamma, tol, *, zero_diagonal=False, n_threads=1):
    return GaussProduct(Problem(Gaussian(gamma), targets, sources, tol, n_threads, zero_diagonal))


def dense(targets, sources, gamma, *, zero_diagonal=False):
    A = np.exp(-gamma * cdist(targets, sources, "sqeuclidean"))
    if zero_diagonal:
        np.fill_diagonal(A, 0)
    return A


def assert_within(result, A, V, tol):
    assert (abs(result - A @ V).max(axis=0) <= tol * (A @ abs(V)).max(axis=0) + 1e-300).all()


def charges(X, seed=1):
    """Ones, signs, and spikes on the farthest points and on some others."""
    rng, n = np.random.default_rng(seed), len(X)
    spikes = np.r_[np.argsort(-abs(X).max(axis=1))[:4], rng.choice(n, 3)]
    return np.column_stack([np.ones(n), rng.normal(size=n), np.arange(n)[:, None] == spikes])


def n_boxed(fast):
    return fast._transform.sources.layout.bounds[-1]


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-10])
@pytest.mark.parametrize(
    "d, gamma", [(1, 1e-4), (1, 100.0), (2, 0.01), (2, 3.0), (2, 300.0), (3, 0.1), (4, 1e-4)]
)
def test_zero_diagonal_products_keep_tol(d, gamma, tol):
    X = uneven(2000, d)
    fast, V = product(X, X, gamma, tol, zero_diagonal=True), charges(X)
    assert n_boxed(fast) > 500
    assert_within(fast.apply(V), dense(X, X, gamma, zero_diagonal=True), V, tol)


@pytest.mark.parametrize("d, gamma, tol", [(1, 30.0, 1e-4), (2, 2.0, 1e-2), (3, 0.3, 1e-5)])
def test_every_spike_and_the_worst_signs_keep_tol_and_the_map_is_symmetric(d, gamma, tol):
    X = uneven(1100, d)
    A = dense(X, X, gamma, zero_diagonal=True)
    applied = product(X, X, gamma, tol, zero_diagonal=True).apply(np.eye(len(X)))
    errors = abs(applied - A)
    assert errors.max() > 1e-12
    assert (errors.max(axis=0) <= tol * A.max(axis=0) + 1e-300).all()
    assert errors.sum(axis=1).max() <= tol * A.sum(axis=1).max()
    np.testing.assert_allclose(applied, applied.T, rtol=0, atol=1e-13)


@pytest.mark.parametrize("d, gamma", [(2, 10.0), (2, 1e4), (3, 3.0), (4, 30.0), (1, 1e7)])
def test_degrees_of_remote_points_are_right_relative_to_themselves(d, gamma):
    X = uneven(2000, d)
    expected = dense(X, X, gamma, zero_diagonal=True).sum(axis=1)
    assert ((expected > 1e-280) & (expected < 1e-12)).any()
    degrees = product(X, X, gamma, 1e-6, zero_diagonal=True).apply(np.ones((len(X), 1)))[:, 0]
    np.testing.assert_allclose(degrees, expected, rtol=1e-5, atol=1e-300)


@pytest.mark.parametrize("far", [1e3, -1e9, 1e18, 1e200])
def test_a_far_outlier_leaves_the_rest_in_few_boxes(far):
    X = np.random.default_rng(0).normal(size=(2000, 2))
    X[7] = far
    fast, V = product(X, X, 1.0, 1e-8, zero_diagonal=True), charges(X)
    assert n_boxed(fast) > 1900
    assert_within(fast.apply(V), dense(X, X, 1.0, zero_diagonal=True), V, 1e-8)


def test_clusters_far_from_the_origin_and_from_each_other_keep_their_digits():
    X = np.random.default_rng(0).normal(size=(3000, 3)) * 0.1 + 1e9
    X[::2] *= -1
    fast, V = product(X, X, 1.0, 1e-10), charges(X)
    assert n_boxed(fast) > len(X) / 2
    assert_within(fast.apply(V), dense(X, X, 1.0), V, 1e-10)


@pytest.mark.parametrize("shift", [0.0, 3.0, 6.0, 15.0])
@pytest.mark.parametrize("n_targets", [5, 1500])
def test_rectangular_products_keep_tol_however_far_apart_the_sides_are(shift, n_targets):
    sources = uneven(2000, 2)
    targets = np.random.default_rng(2).random((n_targets, 2)) + shift
    for left, right in [(targets, sources), (sources, targets)]:
        V = charges(right)
        assert_within(product(left, right, 2.0, 1e-7).apply(V), dense(left, right, 2.0), V, 1e-7)


@pytest.mark.parametrize("d, gamma", [(1, 1.0), (2, 1e-3), (2, 5.0), (2, 1e4), (3, 0.2)])
def test_a_field_answers_queries_inside_and_outside_the_sources(d, gamma):
    X = uneven(2000, d)
    V = charges(X)
    field = product(X, X, gamma, 1e-7, zero_diagonal=True).field(V)
    queries = np.random.default_rng(3).normal(size=(1000, d))
    for points in (X, queries, queries * 30, queries[:1] + 9):
        assert_within(field(points), dense(points, X, gamma), V, 1e-7)
    assert field(queries[:0]).shape == (0, V.shape[1])


@pytest.mark.parametrize("n", [1, 2, 9])
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_few_or_equal_points_are_served(n, spread):
    X = 5 + spread * np.random.default_rng(0).normal(size=(n, 2))
    V = np.eye(n)
    assert_within(
        product(X, X, 1.0, 1e-9, zero_diagonal=True).apply(V),
        dense(X, X, 1.0, zero_diagonal=True),
        V,
        1e-9,
    )


def test_a_box_too_full_for_one_task_is_summed_whole():
    X = np.zeros((20_000, 2))
    X[::2, 0] = 0.01
    degrees = product(X, X, 1.0, 1e-10, zero_diagonal=True).apply(np.ones((len(X), 1)))
    np.testing.assert_allclose(degrees, 9999 + 10_000 * np.exp(-1e-4), rtol=1e-10)


def test_results_do_not_depend_on_threads_or_on_the_other_columns():
    X = uneven(30_000, 2)
    V = np.random.default_rng(1).normal(size=(len(X), 35))
    X.flags.writeable = V.flags.writeable = False
    one, three = (product(X, X, 50.0, 1e-6, zero_diagonal=True, n_threads=k) for k in (1, 3))
    result = one.apply(V)
    np.testing.assert_array_equal(three.apply(V), result)
    np.testing.assert_array_equal(one.apply(V[:, 34:].copy()), result[:, 34:])


def test_memory_is_a_few_words_a_point():
    X, V = np.random.default_rng(0).random((200_000, 2)), np.ones((200_000, 1))
    product(X, X, 2e3, 1e-6, zero_diagonal=True).apply(V)
    tracemalloc.start()
    product(X, X, 2e3, 1e-6, zero_diagonal=True).apply(V)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * len(X)


def test_cell_keys_keep_lexicographic_order_when_the_cells_are_too_many_to_number():
    cells = np.random.default_rng(0).integers(-2, 3, size=(4, 500)) * 2.0**40
    cells[3] += np.arange(500)
    np.testing.assert_array_equal(np.argsort(cell_keys(cells)), np.lexsort(cells[::-1]))


def test_predicted_cost_grows_linearly():
    X = np.random.default_rng(0).random((400_000, 2))
    small, large = (
        GaussProduct.cost(Problem(Gaussian(100.0), Y, Y, 1e-6, 1)).column for Y in (X[:40_000], X)
    )
    assert 3 * small < large < 20 * small


@pytest.mark.parametrize(
    "kernel, X, words",
    [
        (Student(1.0, 1.0), np.zeros((3, 2)), "only the Gaussian"),
        (Gaussian(1.0), np.zeros((3, 5)), "dimensions"),
        (Gaussian(1.0), sp.csr_array((3, 2)), "dense"),
    ],
)
def test_an_unsupported_problem_is_explained(kernel, X, words):
    assert words in GaussProduct.unsupported_reason(Problem(kernel, X, X, 1e-6, 1))


@pytest.mark.parametrize("limit", [0, np.inf], ids=["compiled", "NumPy"])
@pytest.mark.parametrize("d, gamma", [(1, 100.0), (2, 3.0), (3, 0.1)])
def test_both_ways_of_translating_keep_tol(d, gamma, limit, basis_limit, monkeypatch):
    monkeypatch.setattr("skgeograph.engine.multiply.gauss._far._NUMPY_TRANSLATION", limit)
    X = uneven(2000, d)
    fast, V = product(X, X, gamma, 1e-8), charges(X)
    assert n_boxed(fast) > 500 and (fast._transform.routes.basis is None) == (basis_limit == 0)
    assert_within(fast.apply(V), dense(X, X, gamma), V, 1e-8)
