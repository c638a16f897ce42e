from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from skgeograph import kernels
from skgeograph.engine.multiply.base import Problem
from skgeograph.engine.multiply.multipole import MultipoleProduct
from skgeograph.engine.multiply.multipole import _work as work
from skgeograph.engine.multiply.multipole._near import NearField


def uneven(n, d, seed=0):
    """Clusters over four orders of magnitude, and three outliers."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) * 10.0 ** rng.integers(-3, 1, size=(n, 1))
    X += rng.normal(size=(4, d))[rng.integers(4, size=n)]
    X[:3] *= np.array([[8.0], [1e3], [1e8]])
    return X


def dense(problem):
    with np.errstate(divide="ignore"):
        A = problem.kernel.profile(cdist(problem.targets, problem.sources, "sqeuclidean"))
    if problem.zero_diagonal:
        np.fill_diagonal(A, 0)
    return A


def assert_keeps_tol(problem):
    """Ones, signs, and spikes on the weakest columns; and each row's sum against its own size."""
    product, A = MultipoleProduct(problem), dense(problem)
    assert product._fields.far is not None
    n, largest = A.shape[1], np.abs(A).max(axis=0)
    signs = np.random.default_rng(1).choice([-1.0, 1.0], n)
    spikes = np.eye(n)[:, np.argsort(largest)[[0, 1, 2, 3, 5, 20, n // 2]]]
    V = np.column_stack([np.ones(n), signs, spikes])
    error, size = np.abs(product.apply(V) - A @ V), np.abs(A) @ np.abs(V)
    assert (error.max(axis=0) <= problem.tol * size.max(axis=0) + 1e-290).all()
    assert (error[:, 0] <= problem.tol * size[:, 0] + 1e-290).all()


def graph_problem(kernel, X, tol, n_threads=1):
    return Problem(kernel, X, X, tol, n_threads, zero_diagonal=True)


def near_pairs(product):
    blocks = product._fields.near.blocks
    return ((blocks[:, 1] - blocks[:, 0]) * (blocks[:, 3] - blocks[:, 2])).sum()


KERNELS = {
    "singular": kernels.Power(-1.0),
    "increasing": kernels.Power(0.5),
    "steep": kernels.Student(500.0, 6.0),
    "gaussian": kernels.Gaussian(5.0),
    "exponential": kernels.Exponential(3.0),
    "changing sign": kernels.Log(0.5, 0.0),
    "known kink": kernels.PiecewiseExponential(5.0, 5.0),
    "unknown kink": kernels.Radial(lambda z: 1 / (1 + z) + 1e-3 * np.minimum(z, 0.7)),
    "narrow ring": kernels.Radial(lambda z: np.exp(-400 * (np.sqrt(z) - 1) ** 2)),
}


@pytest.mark.parametrize("d, tol", [(1, 1e-10), (2, 1e-2), (2, 1e-10), (3, 1e-3)])
@pytest.mark.parametrize("name", KERNELS)
def test_the_product_keeps_tol_on_uneven_points(far_field, name, d, tol):
    assert_keeps_tol(graph_problem(KERNELS[name], uneven(500, d), tol))


def test_three_dimensions_keep_a_fine_tol(far_field):
    X = np.random.default_rng(0).random((900, 3))
    assert_keeps_tol(graph_problem(kernels.Power(-0.5), X, 1e-10))


@pytest.mark.parametrize("shift", [0.0, 4.0])
def test_targets_may_differ_from_the_sources(far_field, shift):
    sources = uneven(500, 2)
    targets = np.vstack([uneven(300, 2, seed=1), sources[:50], sources[:5]]) + shift
    problem = Problem(kernels.Student(20.0, 2.0), targets, sources, 1e-8, 1)
    assert_keeps_tol(problem)
    assert_keeps_tol(problem.transposed())


@pytest.mark.parametrize("without_diagonal", [False, True])
def test_repeated_rows_far_from_the_origin_count_each_time(far_field, without_diagonal):
    X = np.random.default_rng(0).integers(0, 25, (800, 2)) / 8 + 1e9
    assert_keeps_tol(Problem(kernels.Student(1.0, 2.0), X, X, 1e-9, 1, without_diagonal))


@pytest.mark.parametrize("n", [1, 2, 300])
def test_points_that_all_coincide_need_no_tree(n):
    X, V = np.full((n, 2), 3.0), np.arange(1.0, n + 1)[:, None]
    result = MultipoleProduct(graph_problem(kernels.Gaussian(), X, 1e-6)).apply(V)
    np.testing.assert_allclose(result, V.sum() - V)


def test_the_operator_is_symmetric_far_below_tol(far_field):
    X = np.random.default_rng(0).normal(size=(200, 2))
    problem = graph_problem(kernels.Student(1.0, 2.0), X, 1e-2)
    matrix = MultipoleProduct(problem).apply(np.eye(200))
    assert np.abs(matrix - dense(problem)).max() > 1e-7
    assert np.abs(matrix - matrix.T).max() < 1e-13


@pytest.mark.parametrize(
    "kernel, gap", [(kernels.Student(1.0, 2.0), 1e6), (kernels.Gaussian(1.0), 5.0)]
)
def test_a_weak_cut_is_right_relative_to_its_own_weight(far_field, kernel, gap):
    X = np.random.default_rng(0).random((600, 2))
    X[300:, 0] += gap
    problem, side = graph_problem(kernel, X, 1e-6), 1.0 * (np.arange(600) < 300)[:, None]
    cut = MultipoleProduct(problem).apply(side)[300:].sum()
    expected = dense(problem)[300:, :300].sum()
    assert expected < 1e-3
    assert abs(cut / expected - 1) <= 1e-6


def test_threads_and_concurrent_calls_change_no_bit():
    X = uneven(30_000, 2)
    V = np.random.default_rng(0).normal(size=(len(X), 2))
    one, many = (MultipoleProduct(graph_problem(kernels.Power(-1.0), X, 1e-8, k)) for k in (1, 3))
    assert min(len(many._fields.near.tasks), len(many._fields.far.tasks)) > 1
    with ThreadPoolExecutor(2) as pool:
        for result in pool.map(many.apply, [V, V]):
            np.testing.assert_array_equal(result, one.apply(V))
    expected = cdist(X[:50], X[50:], "sqeuclidean") ** -1 @ V[50:]
    V[:50] = 0
    np.testing.assert_allclose(one.apply(V)[:50], expected, atol=1e-8 * np.abs(expected).max())


def test_direct_work_grows_linearly_and_vanishes_for_a_smooth_kernel():
    X = np.random.default_rng(0).normal(size=(64_000, 2))
    small, large = (
        MultipoleProduct(graph_problem(kernels.Power(-1.0), Y, 1e-6)) for Y in (X[:8000], X)
    )
    assert near_pairs(large) < 12 * near_pairs(small)
    smooth = MultipoleProduct(graph_problem(kernels.Student(1.0, 1.0), X, 1e-6))
    assert near_pairs(smooth) < near_pairs(large) / 20


def test_long_blocks_are_cut_without_losing_a_pair(monkeypatch):
    monkeypatch.setattr(work.Usage, "of_products", lambda kernel: work.Usage(1.0, 1e-9))
    X = np.random.default_rng(0).random((2500, 3))
    problem, V = graph_problem(kernels.Power(-0.5), X, 1e-6), X[:, :1].copy()
    product = MultipoleProduct(problem)
    assert len(product._fields.near.blocks) > 1
    np.testing.assert_allclose(product.apply(V), dense(problem) @ V, rtol=1e-13)


def test_a_box_may_meet_itself_after_its_neighbours():
    """As it does when it has a single child, and the two levels list the same targets."""
    X = np.random.default_rng(0).random((8, 2))
    kernel, sums = kernels.Power(-1.0), np.zeros((1, 8))
    blocks = np.array([[0, 3, 3, 8], [3, 8, 3, 8], [0, 3, 0, 3]])
    NearField(kernel, X, X, blocks, 1).add(np.ones((1, 8)), sums)
    np.testing.assert_allclose(sums[0], dense(graph_problem(kernel, X, 1e-6)).sum(axis=1))


def test_an_error_in_the_users_function_reaches_the_caller():
    calls = []

    def f(z):
        if calls:
            raise ZeroDivisionError
        return 1 / (1 + z)

    product = MultipoleProduct(graph_problem(kernels.Radial(f), uneven(50, 2), 1e-6))
    calls.append("fail")
    with pytest.raises(ZeroDivisionError):
        product.apply(np.ones((50, 1)))


@pytest.mark.parametrize(
    "kernel, X, words",
    [
        (kernels.Power(-1.0), np.eye(4), "dimensions"),
        (kernels.Linear(), np.eye(2), "distance"),
        (kernels.Threshold(1.0), np.eye(2), "continuous"),
        (kernels.Gaussian(), sp.csr_array(np.eye(2)), "dense"),
        (kernels.Gaussian(), np.eye(2) * 1e200, "Scale"),
    ],
)
def test_an_unsupported_problem_is_explained(kernel, X, words):
    assert words in MultipoleProduct.unsupported_reason(graph_problem(kernel, X, 1e-6))


def test_the_predicted_cost_follows_size_accuracy_and_smoothness():
    X = np.random.default_rng(0).normal(size=(200_000, 3))

    def seconds(kernel, n, tol):
        return MultipoleProduct.cost(graph_problem(kernel, X[:n], tol)).column

    singular = kernels.Power(-0.5)
    assert 5 < seconds(singular, 200_000, 1e-3) / seconds(singular, 20_000, 1e-3) < 15
    assert seconds(singular, 200_000, 1e-9) > 2 * seconds(singular, 200_000, 1e-3)
    assert seconds(kernels.Student(0.1), 200_000, 1e-6) < seconds(singular, 200_000, 1e-6) / 5
    kinked = kernels.Radial(lambda z: np.exp(-np.minimum(z, 1)))
    smooth = kernels.Radial(lambda z: np.exp(-z))
    assert seconds(kinked, 200_000, 1e-6) > 3 * seconds(smooth, 200_000, 1e-6)
    assert np.isfinite(seconds(singular, 1, 1e-6))
