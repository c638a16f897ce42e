"""The harmonic extension by aggregates of nodes, against dense answers."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import energy_error, harmonic, laplacian
from sklearn.neighbors import kneighbors_graph

from skgeograph.engine.linalg import aggregation
from skgeograph.engine.solve import base, shallow
from skgeograph.engine.solve.base import StoredGraph
from skgeograph.engine.solve.systems import harmonic_extension

pytestmark = pytest.mark.filterwarnings("error")

N = 900


def symmetric(W):
    return sp.csr_array(W + W.T)


def neighbors(d=10, seed=0):
    return symmetric(kneighbors_graph(np.random.default_rng(seed).normal(size=(N, d)), 8))


def uneven():
    W = sp.triu(neighbors()).tocsr()
    W.data = np.random.default_rng(0).lognormal(0, 2, W.nnz)
    return symmetric(W)


def with_light_nodes():
    scale = sp.diags_array(np.where(np.arange(N) % 50 == 49, 1e-40, 1.0))
    return sp.csr_array(scale @ neighbors() @ scale)


def star():
    return symmetric(sp.coo_array((np.ones(N - 1), ([N - 1] * (N - 1), range(N - 1))), (N, N)))


def halves(between):
    """The last third of the nodes is tied to the others by edges of the weight `between`."""
    W = neighbors().tocoo()
    W.data[(W.row >= 2 * N // 3) != (W.col >= 2 * N // 3)] = between
    return W.tocsr()


GRAPHS = {
    "neighbours": neighbors,
    "uneven": uneven,
    "light nodes": with_light_nodes,
    "star": star,
    "weak cut": lambda: halves(1e-4),
    "tiny weights": lambda: 1e-200 * neighbors(),
    "huge weights": lambda: 1e200 * neighbors(),
}


def extend(W, values, tol):
    """The extension of values on the first nodes, its iterations, and whether aggregates ran."""
    graph = StoredGraph(W)
    found, iterations = harmonic_extension(graph, np.arange(N) < len(values), values, tol)
    return found, iterations, "aggregates" in graph.choices["solve"].reason


@pytest.mark.parametrize("dense_nodes", [10, 1000])
@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-8])
@pytest.mark.parametrize("name", GRAPHS)
def test_the_error_is_within_its_bounds(name, tol, dense_nodes, monkeypatch):
    monkeypatch.setattr(aggregation, "_DENSE_NODES", dense_nodes)
    monkeypatch.setattr(shallow, "_MAX_ITERATIONS", 150)
    W, values = GRAPHS[name](), np.eye(3)[np.arange(12) % 3]
    found, _, ran = extend(W, values, tol)
    L = laplacian(W)
    exact = harmonic(L, values)
    assert ran and energy_error(found, exact, L) <= tol
    assert_allclose(found, exact, atol=min(1e-2, 100 * tol))


def test_aggregates_save_most_iterations(monkeypatch):
    W, values = neighbors(d=4), np.eye(4)
    _, iterations, ran = extend(W, values, 1e-5)
    monkeypatch.setattr(shallow, "aggregation_preconditioner", lambda W, scale: np.array)
    assert ran and iterations < 0.6 * extend(W, values, 1e-5)[1]


def test_a_poor_preconditioner_cannot_hide_a_weak_cut(monkeypatch):
    monkeypatch.setattr(shallow, "aggregation_preconditioner", lambda W, scale: np.array)
    W, values = halves(1e-8), np.eye(3)
    assert_allclose(extend(W, values, 1e-3)[0], harmonic(laplacian(W), values), atol=1e-2)


@pytest.mark.parametrize("n_fixed", [1, N // 2, N - 1])
def test_constant_and_zero_columns_stay_so(n_fixed):
    found, _, ran = extend(neighbors(), np.tile([1.0, 0.0], (n_fixed, 1)), 1e-6)
    assert ran
    assert_allclose(found, np.tile([1.0, 0.0], (N, 1)), atol=1e-6)


@pytest.mark.parametrize("between", [0.0, 1e-30])
def test_a_factor_takes_over_where_no_walk_arrives(between):
    found, _, ran = extend(halves(between), np.ones((5, 1)), 1e-5)
    assert not ran
    assert_allclose(np.median(found.reshape(3, -1), axis=1), [1, 1, 0], atol=1e-4)


def test_the_diagonal_keeps_a_graph_that_mixes_fast(monkeypatch):
    monkeypatch.setattr(base, "_TRIAL_ENTRIES", 0)
    assert not extend(neighbors(d=40), np.eye(3), 1e-5)[2]


def test_a_factor_takes_over_on_a_deep_graph():
    assert not extend(neighbors(d=2), np.eye(2), 1e-5)[2]


def test_a_factor_takes_over_when_the_iterations_run_out(monkeypatch):
    monkeypatch.setattr(shallow, "_MAX_ITERATIONS", 3)
    W, values = neighbors(), np.eye(3)
    found, _, ran = extend(W, values, 1e-7)
    assert not ran and energy_error(found, harmonic(laplacian(W), values), laplacian(W)) <= 1e-7
