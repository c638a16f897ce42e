"""Each preconditioner of a stored graph, forced, against dense answers."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import eigenpairs, energy_error, harmonic, laplacian, pseudoinverse

from skgeograph.engine.linalg import _elimination, cholesky, products
from skgeograph.engine.solve import base
from skgeograph.engine.solve.base import StoredGraph
from skgeograph.engine.solve.systems import Pseudoinverse, grounded_solve, harmonic_extension
from skgeograph.engine.spectral.eigen import smallest_eigenpairs

pytestmark = pytest.mark.filterwarnings("error")

N = 600
B = np.random.default_rng(1).normal(size=(N, 7))


def network(between):
    """Three random communities, whose edges to each other have the weight `between`."""
    i, j = np.triu_indices(N, 1)
    kept = np.random.default_rng(0).random(len(i)) < 0.05
    i, j = i[kept], j[kept]
    upper = sp.csr_array((np.where(i % 3 == j % 3, 1.0, between), (i, j)), shape=(N, N))
    return upper + upper.T


@pytest.fixture(params=["diagonal", "library", "compiled", "dense tiles"])
def graph(request, monkeypatch):
    W = network(0.1)
    if request.param == "diagonal":
        monkeypatch.setattr(base, "_TRIAL_ENTRIES", 0)
        monkeypatch.delattr(base, "factorize")
    elif request.param == "compiled":
        monkeypatch.setattr(cholesky, "SMALL_GRAPH_ENTRIES", 0)
        monkeypatch.delattr(cholesky, "_library_factor")
    elif request.param == "library":
        monkeypatch.delattr(cholesky, "eliminate")
    else:
        monkeypatch.setattr(cholesky, "_TILE", 250)
        W = W.toarray()
    return StoredGraph(W)


def test_each_kind_of_system_keeps_tol(graph):
    L, ground = laplacian(graph.W), 1e-3 * graph.degrees
    assert energy_error(Pseudoinverse(graph).solve(B, 1e-7)[0], pseudoinverse(L, B), L) <= 1e-7
    values = np.tanh(B[:5])
    found, iterations = harmonic_extension(graph, np.arange(N) < 5, values, 1e-7)
    assert energy_error(found, harmonic(L, values), L) <= 1e-7 and iterations <= 40
    found = grounded_solve(graph, ground, B, 1e-9, 1e-3)[0]
    assert_allclose(found, np.linalg.solve(L + np.diag(ground), B), atol=1e-7)


def test_eigenvalues_are_the_dense_ones(graph):
    rng = np.random.default_rng(0)
    found = smallest_eigenpairs(graph, 5, 1e-3, rng, rng.normal(size=(N, 5)))[0]
    W = graph.W.toarray() if sp.issparse(graph.W) else graph.W
    assert graph.choices["eigensolver"].method == "lobpcg"
    assert_allclose(found, eigenpairs(W, 5)[0], rtol=1e-4, atol=1e-12)


def test_the_diagonal_is_refused_where_a_cut_is_weak(monkeypatch):
    monkeypatch.setattr(base, "_TRIAL_ENTRIES", 0)
    assert StoredGraph(network(0.1)).preconditioner_name == "the diagonal"
    assert StoredGraph(network(1e-9)).preconditioner_name == "a Cholesky factor"


def test_an_elimination_in_short_steps_gives_the_same_factor(monkeypatch):
    monkeypatch.setattr(cholesky, "SMALL_GRAPH_ENTRIES", 0)
    W, sweep, written = network(0.1), _elimination._sweep, []
    expected = cholesky.factorize(W, np.ones(N))(B)

    def counted(*arguments):
        result = sweep(*arguments)
        written.append(result[1])
        return result

    monkeypatch.setattr(_elimination, "_sweep", counted)
    monkeypatch.setattr(_elimination, "_ENTRIES_PER_CALL", 100)
    assert_array_equal(cholesky.factorize(W, np.ones(N), n_threads=2)(B), expected)
    assert max(written) <= 100 + N < sum(written) / 10


def test_a_product_in_blocks_of_rows_is_scipys(monkeypatch):
    monkeypatch.setattr(products, "_TASK_ENTRIES", 1000)
    W = network(0.1)
    assert_array_equal(products.SparseProduct(W, 2)(B), W @ B)


def test_a_dense_factor_without_free_nodes_gives_zeros():
    inverse = StoredGraph(1 - np.eye(3)).factor(np.ones(3), np.zeros(3, bool))
    assert inverse(np.ones((3, 2))).tolist() == [[0, 0]] * 3
