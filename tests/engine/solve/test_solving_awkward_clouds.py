"""Each forced solver and sparsifier against dense answers, on clouds that strain float64."""

import numpy as np
import pytest
import scipy.linalg
from reference import weights

from skgeograph import kernels
from skgeograph.engine import KernelGraph
from skgeograph.engine.affinity.complete import ImplicitGraph
from skgeograph.engine.linalg import cholesky
from skgeograph.engine.plan import make_problem
from skgeograph.engine.solve.systems import harmonic_extension
from skgeograph.utils.parallel import single_threaded_blas

pytestmark = pytest.mark.filterwarnings("error")

N_BULK = 300
KINDS = ["remote point", "remote pair", "trail", "near-copies", "wide", "narrow", "far origin"]


def awkward_cloud(kind, seed, n=N_BULK):
    """A normal blob in its first `n` rows, with one kind of trouble; and a Gaussian's gamma."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    far = rng.uniform(9, 22)
    if kind == "remote point":
        return np.vstack([X, [far, 0]]), 1.0
    if kind == "remote pair":
        return np.vstack([X, [far, 0], [far, 0.5]]), 1.0
    if kind == "trail":
        return np.vstack([X, np.outer(3 + np.cumsum(np.arange(1, 9)), [0, 1])]), 1.0
    if kind == "near-copies":
        X[: n // 2] = X[:10].repeat(n // 20, axis=0) + 1e-9 * X[: n // 2]
    gamma = {"wide": 1e-9, "narrow": 20.0}.get(kind, 1.0)
    return X + (1e7 if kind == "far origin" else 0), gamma


def energy(W, v):
    """v' L v, summed over edges so that nothing cancels."""
    return (W * (v[:, None] - v) ** 2).sum() / 2


def assert_solves(graph, W, seed, mean=0.0):
    u = np.random.default_rng(seed).normal(size=len(W))
    b = (W * (u[:, None] - u)).sum(axis=1)
    for tol in (1e-2, 1e-5):
        assert energy(W, graph.solve(b + mean, tol) - u) <= tol**2 * energy(W, u)


@pytest.mark.parametrize("method", ["auto", "direct", "gauss", "wspd", "neighbors"])
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_a_solve_keeps_tol(kind, method, seed):
    X, gamma = awkward_cloud(kind, seed)
    kernel = kernels.Gaussian(gamma)
    graph = KernelGraph(X, kernel, method=method, random_state=seed)
    assert_solves(graph, weights(X, kernel), seed)


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("route", ["cells", "compiled factor"])
def test_each_preconditioner_copes_with_remote_points(kind, route, monkeypatch):
    monkeypatch.setattr(cholesky, "SMALL_GRAPH_ENTRIES", 0)
    X, gamma = awkward_cloud(kind, 1, 1100)
    kernel = kernels.Gaussian(gamma)
    graph = KernelGraph(X, kernel, method="auto" if route == "cells" else "wspd", random_state=0)
    assert_solves(graph, weights(X, kernel), 0)
    assert (graph._pseudoinverse.graph.coarse_index is not None) == (route == "cells")


def test_the_rounding_of_a_mean_is_not_sent_to_a_remote_point():
    X, gamma = awkward_cloud("remote point", 0)
    kernel = kernels.Gaussian(gamma)
    assert_solves(KernelGraph(X, kernel, random_state=0), weights(X, kernel), 0, mean=np.pi)


@pytest.mark.parametrize("n_pairs", [20, 4000], ids=["true solves", "random columns"])
@pytest.mark.parametrize("kind", KINDS[:3])
def test_remote_points_do_not_change_the_resistances_of_others(kind, n_pairs):
    X, gamma = awkward_cloud(kind, 2)
    kernel = kernels.Gaussian(gamma)
    W = weights(X[:N_BULK], kernel)
    with single_threaded_blas():
        inverse = np.linalg.inv(np.diag(W.sum(axis=1)) - W + 1)
    i, j = np.random.default_rng(0).integers(N_BULK, size=(2, n_pairs))
    exact = inverse[i, i] + inverse[j, j] - 2 * inverse[i, j]
    found = KernelGraph(X, kernel, random_state=0).effective_resistance(i, j, eps=0.4)
    np.testing.assert_allclose(found, exact, rtol=0.4, atol=1e-12)


@pytest.mark.parametrize("method", ["auto", "gauss", "wspd"])
def test_the_resistance_to_a_remote_point_is_one_over_its_degree(method):
    X, gamma = awkward_cloud("remote point", 3)
    kernel = kernels.Gaussian(gamma)
    found = KernelGraph(X, kernel, method=method, random_state=0).effective_resistance(0, N_BULK)
    assert found * weights(X, kernel)[-1].sum() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("method", ["wspd", "neighbors", "jl", "inner_product"])
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_a_sparsifier_keeps_eps(kind, method, seed):
    X, gamma = awkward_cloud(kind, seed)
    kernel = {"jl": kernels.Student(gamma, 4.0), "inner_product": kernels.AbsInnerProduct()}.get(
        method, kernels.Gaussian(gamma)
    )
    W = weights(X, kernel)
    H = KernelGraph(X, kernel, random_state=seed).sparsify(0.6, method).toarray()
    assert np.count_nonzero(H) < np.count_nonzero(W) / 2
    scale = W.sum(axis=1) ** -0.5
    # A slight ground stands in for the null space, and for cuts that are lost to rounding.
    pencil = [
        (np.diag(A.sum(axis=1)) - A) * scale * scale[:, None] + 1e-10 * np.eye(len(A))
        for A in (H, W)
    ]
    with single_threaded_blas():
        assert np.abs(scipy.linalg.eigvalsh(*pencil) - 1).max() <= 0.6


def test_a_harmonic_extension_gets_light_nodes_right_in_few_iterations():
    X = np.vstack([awkward_cloud("trail", 0, 1100)[0], [[24, 0], [-15, 0], [0, -20]]])
    kernel, fixed = kernels.Gaussian(1.0), np.arange(len(X)) < 10
    values = np.tanh(X[fixed])
    W = weights(X, kernel)
    walk = np.eye(len(X)) - W / W.sum(axis=1, keepdims=True)
    with single_threaded_blas():
        exact = np.linalg.solve(walk[10:, 10:], -walk[10:, :10] @ values)
        problem = make_problem(X, kernel, None, 1e-6, 1, zero_diagonal=True)
        graph = ImplicitGraph(problem, np.random.default_rng(0))
        found, iterations = harmonic_extension(graph, fixed, values, 1e-5)
    assert graph.coarse_index is not None and iterations <= 40
    np.testing.assert_allclose(found[10:], exact, atol=5e-3)
