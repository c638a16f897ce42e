"""The harmonic extension, and solves that start from a guess, against dense answers."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import energy_error, harmonic, laplacian, pseudoinverse
from sklearn.neighbors import kneighbors_graph

from skgeograph.engine.solve.base import StoredGraph
from skgeograph.engine.solve.systems import Pseudoinverse, grounded_solve, harmonic_extension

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


def extend(W, values, tol, guess=None):
    """The extension of values on the first nodes, and its iterations."""
    return harmonic_extension(StoredGraph(W), np.arange(N) < len(values), values, tol, guess)


@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-8])
@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("guess", [None, np.random.default_rng(0).random((N, 3))], ids=["", "poor"])
def test_the_error_is_within_the_tolerance(name, tol, guess):
    W, values = GRAPHS[name](), np.eye(3)[np.arange(12) % 3]
    found = extend(W, values, tol, guess)[0]
    L = laplacian(W)
    exact = harmonic(L, values)
    assert energy_error(found, exact, L) <= tol
    assert_allclose(found, exact, atol=1e-2)


@pytest.mark.parametrize("n_fixed", [1, N // 2, N - 1])
def test_constant_and_zero_columns_stay_so(n_fixed):
    found = extend(neighbors(), np.tile([1.0, 0.0], (n_fixed, 1)), 1e-6)[0]
    assert_allclose(found, np.tile([1.0, 0.0], (N, 1)), atol=1e-6)


@pytest.mark.parametrize("between", [0.0, 1e-30])
def test_the_extension_is_zero_where_no_walk_arrives(between):
    found = extend(halves(between), np.ones((5, 1)), 1e-5)[0]
    assert_allclose(np.median(found.reshape(3, -1), axis=1), [1, 1, 0], atol=1e-4)


def test_a_guess_does_not_stay_on_a_component_without_a_fixed_node():
    W = halves(0.0)
    W.eliminate_zeros()
    assert not extend(W, np.ones((5, 1)), 1e-5, np.ones((N, 1)))[0][2 * N // 3 :].any()


@pytest.mark.parametrize("system", ["fixed rows", "ground", "pseudoinverse"])
def test_a_close_guess_saves_iterations_and_keeps_the_tolerance(system):
    W, rng = neighbors(d=4), np.random.default_rng(0)
    graph, L, B = StoredGraph(W), laplacian(W), rng.normal(size=(N, 2))
    ground = 1e-3 * graph.volumes
    exact, solve = {
        "fixed rows": (harmonic(L, np.eye(2)), lambda guess: extend(W, np.eye(2), 1e-7, guess)),
        "ground": (
            np.linalg.solve(L + np.diag(ground), B),
            lambda guess: grounded_solve(graph, ground, B, 1e-7, 1e-3, guess),
        ),
        "pseudoinverse": (pseudoinverse(L, B), partial(Pseudoinverse(graph).solve, B, 1e-7)),
    }[system]
    found, iterations = solve(exact + 1e-6 * exact.std() * rng.normal(size=exact.shape))
    assert energy_error(found, exact, L) <= 1e-7
    assert_allclose(found, exact, atol=1e-6)
    assert iterations <= solve(None)[1] / 2
