"""KernelGraph against the stored Laplacian, on each kind of graph that preconditions it."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import BEYOND_DENSE, blobs, energy_error, laplacian, pseudoinverse, weights
from sklearn.exceptions import ConvergenceWarning

from skgeograph import kernels
from skgeograph.engine import KernelGraph, graph
from skgeograph.engine.plan import make_problem
from skgeograph.engine.sparsify import Cloud, spectral_error

RNG = np.random.default_rng(0)
SQUARE, CLOUD = RNG.random((BEYOND_DENSE, 2)), RNG.normal(size=(BEYOND_DENSE, 12))
SMALL, STUDENT = SQUARE[:300], kernels.Student(50.0, 2.0)


def currents(n, columns=2):
    """Noise, and a unit current between two points."""
    B = np.random.default_rng(1).normal(size=(n, columns))
    B[:, 0] = 0
    B[:2, 0] = 1, -1
    return B


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_adjacency_degrees_and_laplacian_have_no_loops(method):
    graph, W, V = KernelGraph(SMALL, STUDENT, method=method), weights(SMALL, STUDENT), currents(300)
    assert_allclose(graph.degrees, W.sum(axis=1))
    assert_allclose(graph.adjacency @ V, W @ V, atol=1e-12)
    assert_allclose(graph.laplacian.T @ V, laplacian(W) @ V, atol=1e-12)


def test_changing_the_degrees_does_not_change_the_graph():
    graph = KernelGraph(SMALL, STUDENT)
    graph.degrees[:] = 0
    assert graph.degrees.all()


@pytest.mark.parametrize(
    ("X", "kernel"),
    [
        pytest.param(SMALL, STUDENT, id="dense"),
        pytest.param(blobs(BEYOND_DENSE, radius=4)[0], kernels.Gaussian(1.0), id="cells"),
        pytest.param(SQUARE, kernels.Gaussian(3000.0), id="narrow"),
        pytest.param(SQUARE, kernels.Power(-2.0), id="singular"),
        pytest.param(SQUARE, kernels.Threshold(0.06), id="jump"),
        pytest.param(SQUARE, kernels.Power(1), id="low rank"),
        pytest.param(CLOUD, kernels.Gaussian(0.3), id="many dimensions"),
    ],
)
def test_a_solve_keeps_tol_in_the_laplacian_norm(X, kernel):
    graph, L, B = (
        KernelGraph(X, kernel, random_state=0),
        laplacian(weights(X, kernel)),
        currents(len(X)),
    )
    exact = pseudoinverse(L, B)
    for tol in (1e-2, 1e-7):
        solution = graph.solve(B, tol)
        assert energy_error(solution, exact, L) <= tol
        assert np.abs(solution.mean(axis=0)).max() <= 1e-12 * np.abs(solution).max()


@pytest.mark.parametrize("method", ["direct", "gauss", "multipole", "wspd", "jl", "neighbors"])
def test_a_solve_works_through_each_named_method(method):
    kernel, B = STUDENT if method == "jl" else kernels.Gaussian(20.0), currents(300)
    L = laplacian(weights(SMALL, kernel))
    solution = KernelGraph(SMALL, kernel, method=method, random_state=0).solve(B)
    assert energy_error(solution, pseudoinverse(L, B), L) <= 1e-6


@pytest.mark.parametrize(("n", "d"), [(300, 2), (BEYOND_DENSE, 2), (BEYOND_DENSE, 12)])
def test_each_component_is_solved_by_itself(n, d):
    (X, y), kernel, B = blobs(n, d, radius=500), kernels.Gaussian(1 / d), currents(n) + 5
    X[-1], y[-1] = 1e4, 3
    solution = KernelGraph(X, kernel, random_state=0).solve(B)
    assert not solution[-1].any()
    for group in range(3):
        L = laplacian(weights(X[y == group], kernel))
        exact = pseudoinverse(L, B[y == group, 1])
        assert_allclose(solution[y == group, 1], exact, atol=1e-4 * np.abs(exact).max())


def test_right_hand_sides_of_any_size_are_solved_alike():
    graph, b = KernelGraph(SMALL, STUDENT, random_state=0), currents(300)[:, 1]
    sizes = np.array([1, 1e-200, 1e200, 0])
    solutions = graph.solve(b[:, None] * sizes, 1e-10)
    assert_allclose(solutions, graph.solve(b, 1e-10)[:, None] * sizes, rtol=1e-5)
    assert not graph.solve(np.full(300, 3.0)).any()


@pytest.mark.parametrize("n", [300, BEYOND_DENSE])
def test_current_across_a_cut_that_float64_cannot_resolve_warns(n):
    X, y = blobs(n, count=2, radius=7)
    with pytest.warns(ConvergenceWarning, match="tol=1e-06"):
        solution = KernelGraph(X, kernels.Gaussian(1.0), random_state=0).solve(y - 0.5)
    assert np.isfinite(solution).all()


def test_a_tol_below_rounding_warns():
    with pytest.warns(ConvergenceWarning, match="tol=1e-30"):
        KernelGraph(SMALL, STUDENT, random_state=0).solve(currents(300), 1e-30)


def test_repeated_points_are_nodes_of_their_own():
    X, B = np.tile(SMALL[:100], (3, 1)), currents(300)
    L = laplacian(weights(X, STUDENT))
    solution = KernelGraph(X, STUDENT, random_state=0).solve(B)
    assert energy_error(solution, pseudoinverse(L, B), L) <= 1e-6


def test_one_and_two_points_are_graphs():
    alone, pair = KernelGraph([[0.0]], STUDENT), KernelGraph([[0.0], [1.0]], kernels.Student())
    assert alone.degrees == 0 and alone.solve([1.0]) == 0 and alone.sparsify().nnz == 0
    assert_allclose(pair.solve([1.0, -1.0]), [1, -1])
    assert_allclose(pair.effective_resistance(0, 1), 2, rtol=0.3)


def test_a_sparsifier_keeps_eps_and_the_graph_measures_it():
    graph = KernelGraph(SQUARE[:500], STUDENT, random_state=0)
    H = graph.sparsify(0.5)
    error = reference.spectral_error(H, weights(SQUARE[:500], STUDENT))
    assert isinstance(H, sp.csr_array) and H.indices.dtype == np.int32
    assert H.nnz / 2 <= 500 * np.log(500) / 0.5**2 and 0 < error <= 0.5
    assert graph.spectral_error(H) == pytest.approx(error, rel=0.15)


def test_effective_resistances_keep_eps_and_broadcast():
    inverse = pseudoinverse(laplacian(weights(SMALL, STUDENT)), np.eye(300))
    i, j = np.arange(20)[:, None], np.arange(10, 40)
    exact = inverse[i, i] + inverse[j, j] - 2 * inverse[i, j]
    found = KernelGraph(SMALL, STUDENT, random_state=0).effective_resistance(i, j, eps=0.2)
    assert_allclose(found, exact, rtol=0.2, atol=1e-12, strict=True)


def test_the_resistance_between_components_is_infinite():
    graph = KernelGraph(blobs(90, radius=500)[0], kernels.Gaussian(0.5), random_state=0)
    assert_array_equal(np.isinf(graph.effective_resistance(0, [1, 2, 3])), [True, True, False])


def test_results_depend_on_the_seed_but_not_on_threads_earlier_calls_or_pickling():
    first, second, other = (
        KernelGraph(SQUARE, STUDENT, n_jobs=n_jobs, random_state=seed)
        for n_jobs, seed in [(1, 0), (3, 0), (1, 1)]
    )
    solution, H = first.solve(currents(BEYOND_DENSE)), first.sparsify()
    assert (second.sparsify() != H).nnz == 0 < (other.sparsify() != H).nnz
    assert_array_equal(second.solve(currents(BEYOND_DENSE)), solution)
    assert_array_equal(pickle.loads(pickle.dumps(first)).solve(currents(BEYOND_DENSE)), solution)


def test_one_graph_serves_several_threads_at_once():
    graph, B = KernelGraph(SMALL, STUDENT, method="direct", random_state=0), currents(300)
    L, tols = laplacian(weights(SMALL, STUDENT)), [1e-3, 1e-9, 1e-5, 1e-7]
    with ThreadPoolExecutor(4) as pool:
        solutions = list(pool.map(lambda tol: graph.solve(B, tol), tols))
    assert all(energy_error(x, pseudoinverse(L, B), L) <= tol for x, tol in zip(solutions, tols))


@pytest.mark.parametrize("n", [300, BEYOND_DENSE])
@pytest.mark.parametrize("kernel", [kernels.Linear(), kernels.Log(1.0, 0.0)], ids=repr)
def test_negative_weights_can_be_multiplied_but_not_sparsified_or_solved(kernel, n):
    graph = KernelGraph(CLOUD[:n, :3], kernel)
    assert_allclose(graph.degrees, weights(CLOUD[:n, :3], kernel).sum(axis=1), atol=0.01)
    for operation in (graph.sparsify, lambda: graph.solve(currents(n))):
        with pytest.raises(ValueError, match="negative"):
            operation()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda graph: graph.solve(np.ones(299)), "b has shape"),
        (lambda graph: graph.solve(np.full(300, np.inf)), "b contains"),
        (lambda graph: graph.solve(np.ones(300), tol=2), "tol=2"),
        (lambda graph: graph.sparsify(0), "eps=0"),
        (lambda graph: graph.sparsify(0.5, "gauss"), "method='gauss'"),
        (lambda graph: graph.spectral_error(sp.eye_array(5)), "H has shape"),
        (lambda graph: graph.spectral_error(sp.eye_array(300, k=1)), "not symmetric"),
        (lambda graph: graph.spectral_error(-np.ones((300, 300))), "negative"),
        (lambda graph: graph.effective_resistance(0, 300), "0 to 299"),
        (lambda graph: graph.effective_resistance(0.5, 1), "integers"),
    ],
)
def test_refusals_name_the_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(KernelGraph(SMALL, STUDENT))


def test_rounding_that_makes_weights_slightly_unsymmetric_is_harmless():
    rng = np.random.default_rng(0)
    line = np.outer(rng.random(250), rng.normal(size=20)) + 1e-3 * rng.normal(size=(250, 20))
    kernel, b = kernels.Student(240.0, 2.0), rng.normal(size=(250, 1))
    graph, W = KernelGraph(line, kernel, random_state=0), weights(line, kernel)
    L = laplacian(W)
    assert energy_error(graph.solve(b), pseudoinverse(L, b), L) <= 1e-6
    assert graph.spectral_error(W + 1e-10 * np.triu(W)) <= 1e-3


def test_a_check_by_entrywise_products_sees_the_error_across_a_weak_cut():
    side = np.arange(BEYOND_DENSE) % 2 == 0
    X = SQUARE + 12.0 * side[:, None]
    problem = make_problem(X, STUDENT, None, 1e-6, 1, zero_diagonal=True)
    truth = graph._truth(problem, None, "multipole", 0.5)
    assert truth(1e-3) is truth(1e-12)
    H = sp.csr_array(weights(X, STUDENT) * np.where(side[:, None] == side, 1.0, 1.4))
    error = spectral_error(Cloud(X, STUDENT, None, 1), H, truth, np.random.default_rng(0))
    assert_allclose(error, 0.4, atol=0.01)
