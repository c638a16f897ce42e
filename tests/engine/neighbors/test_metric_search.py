"""The searches that serve large inputs under other metrics, forced on small ones."""

import ctypes

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

from skgeograph.engine.neighbors import (
    NeighborIndex,
    SearchSettings,
    _descent,
    _dispatch,
    _distances,
    _functions,
    nearest_neighbors,
)

RNG = np.random.default_rng(0)
SHEET = np.tanh(RNG.normal(size=(1300, 3)) @ RNG.normal(size=(3, 40))) + 1
X, QUERIES = SHEET[:1200], SHEET[1200:]
OPTIONS = {"settings": SearchSettings(shortlist_setup=0)}


def make_distances(rows, metric, params):
    return _dispatch.make_distances(rows, metric, params, SearchSettings())


def search(rows, metric, k=10, **options):
    return nearest_neighbors(rows, k, metric=metric, **OPTIONS, **options)


def gaps(x, y, power=1.0):
    return (np.abs(x - y) ** power).sum()


def recall(z, indices, table):
    """Assert that the listed distances are the true ones, and return the share of neighbours."""
    assert_allclose(np.sqrt(z), np.take_along_axis(table, indices, axis=1), rtol=1e-9)
    assert (np.diff(np.sort(indices), axis=1) > 0).all()
    return (np.sqrt(z) <= np.sort(table, axis=1)[:, [z.shape[1] - 1]] * (1 + 1e-9)).mean()


def own_recall(found, table):
    return recall(*found[:2], table + np.diag(np.full(len(table), np.inf)))


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(_distances, "COMPILED_WORK", 0)


@pytest.mark.parametrize("stored", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("name", _distances.COORDINATE_METRICS)
def test_compiled_formulas_are_scipys(name, stored, large):
    rows = np.round(X[:40] - 0.7, 1) * (X[40:80] > 1)
    params = {"p": 1.5} if name == "minkowski" else {}
    expected = cdist(rows, rows, name.replace("manhattan", "cityblock"), **params)
    assert_allclose(make_distances(stored(rows), name, params).to_all(stored(rows)), expected)


@pytest.mark.parametrize("name", ["cityblock", "braycurtis", "jaccard", "nan_euclidean"])
def test_a_shortlist_keeps_its_recall_for_own_and_new_rows(name, large):
    rows, queries = (1.0 * (A > 1.2) if name == "jaccard" else A for A in (X, QUERIES))
    metric = name.replace("cityblock", "manhattan")
    found = search(rows, metric, n_threads=2)
    name = name.removeprefix("nan_")
    assert found.search.method.startswith("shortlist")
    assert own_recall(found, cdist(rows, rows, name)) >= 0.94
    assert f"{found.search.recall:.3f}" in found.search.summary
    assert_array_equal(found[:2], search(rows, metric)[:2])
    index = NeighborIndex(rows, metric=metric, approximate=True, **OPTIONS)
    assert index.report.method.startswith("shortlist")
    answers = index.query(queries, 10)
    assert recall(*answers, cdist(queries, rows, name)) >= 0.95


@pytest.mark.parametrize("scale", [1.0, 1e38])
def test_float32_rows_get_their_exact_manhattan_neighbours(scale, large):
    rows, queries = ((scale * A).astype(np.float32) for A in (X, QUERIES))
    answers = NeighborIndex(rows, metric="manhattan").query(queries, 10)
    assert recall(*answers, cdist(queries, rows, "cityblock")) == 1


def test_a_rough_shortlist_keeps_its_lower_recall(large):
    found = search(X, "chebyshev", rough=True)
    assert found.search.method.startswith("shortlist")
    assert own_recall(found, cdist(X, X, "chebyshev")) >= 0.8


def test_a_metric_unlike_the_euclidean_one_gets_an_exact_search(large):
    codes = RNG.integers(3, size=(1200, 30)) * 10.0 ** np.arange(30)
    found = search(codes, "hamming")
    assert found.search.method == "brute"
    assert own_recall(found, cdist(codes, codes, "hamming")) == 1


@pytest.mark.parametrize("function", [gaps, numba.njit(gaps)], ids=["plain", "compiled"])
def test_a_function_runs_compiled_on_many_rows(function):
    distances = make_distances(X, function, {"power": 2.0})
    assert distances.for_pynndescent() is not None
    assert own_recall(search(X, function, params={"power": 2.0}), cdist(X, X, "sqeuclidean")) == 1


def test_a_function_that_numba_refuses_runs_in_python(monkeypatch):
    monkeypatch.setattr(_functions, "COMPILED_ROWS", 0)

    def function(x, y):
        return cdist([x], [y])[0, 0]

    assert make_distances(X[:50], function, {}).for_pynndescent() is None
    assert own_recall(search(X[:50], function), cdist(X[:50], X[:50])) == 1


@pytest.fixture
def descent(monkeypatch, tmp_path, large):
    """Make pynndescent the choice, and give a function that sets the code that stands in for it.

    The real library takes minutes to compile. ``python -m benchmarks neighbors`` runs it.
    """
    monkeypatch.setitem(OPTIONS, "settings", SearchSettings(shortlist_setup=0, descent_setup=0))
    monkeypatch.setattr(_descent, "_PAIRS_PER_SQUARE", 0)
    monkeypatch.setattr(_distances.CoordinateDistances, "proxy", lambda self, rows: None)
    monkeypatch.syspath_prepend(tmp_path)

    def install(last_line):
        (tmp_path / "pynndescent.py").write_text(
            "import numpy as np\n"
            "class NNDescent:\n"
            "    def __init__(self, X, n_neighbors, **options):\n"
            "        print('chatter')\n"
            "        assert len(np.unique(X, axis=0)) == len(X)\n"
            "        order = np.array([abs(X - x).sum(axis=1).argsort() for x in X])\n"
            f"        {last_line}\n"
        )

    return install


def test_pynndescent_sees_distinct_rows_and_tries_longer_lists(descent):
    descent("self.neighbor_graph = [order[:, :: 1 + (n_neighbors < 30)][:, :n_neighbors]]")
    rows = np.vstack([X[:400], X[:5]])
    found = search(rows, "manhattan")
    assert found.search.method == "pynndescent"
    assert own_recall(found, cdist(rows, rows, "cityblock")) >= 0.95


def test_a_low_recall_ends_in_an_exact_search_or_in_a_warning(descent, monkeypatch):
    descent("self.neighbor_graph = [order[:, ::2][:, :n_neighbors]]")
    assert search(X[:400], "manhattan").search.method == "brute"
    monkeypatch.setattr(_descent, "LONG_WAIT", 0)
    with pytest.warns(ConvergenceWarning, match="found only 50%"):
        assert search(X[:400], "manhattan").search.recall == 0.5


def test_a_failure_of_pynndescent_is_reported_and_made_good(descent):
    descent("raise MemoryError('no room')")
    with pytest.warns(UserWarning, match="pynndescent failed.*no room"):
        found = search(X[:400], "manhattan")
    assert own_recall(found, cdist(X[:400], X[:400], "cityblock")) == 1


def test_pynndescent_gets_sparse_rows_as_a_matrix(descent, tmp_path):
    """Its versions 0.5 and 0.6 ask ``isspmatrix_csr``."""
    descent("self.neighbor_graph = [order[:, :n_neighbors]]")
    module = tmp_path / "pynndescent.py"
    check = "import scipy.sparse as sp; assert sp.isspmatrix_csr(X); X = X.toarray()"
    module.write_text(module.read_text().replace("print('chatter')", check))
    found = search(sp.csr_array(X[:400]), "manhattan")
    assert found.search.method == "pynndescent"
    assert own_recall(found, cdist(X[:400], X[:400], "cityblock")) >= 0.95


def test_a_metric_that_cannot_be_pickled_gets_an_exact_search(descent, monkeypatch):
    monkeypatch.setattr(_functions, "COMPILED_ROWS", 0)
    descent("self.neighbor_graph = [order[:, :n_neighbors]]")
    compiled = numba.cfunc("f8(f8)")(lambda gap: abs(gap))
    size = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(compiled.address)
    with pytest.warns(UserWarning, match="pynndescent failed.*pickle"):
        found = search(X[:200], numba.njit(lambda x, y: size(x[0] - y[0])))
    assert own_recall(found, cdist(X[:200, :1], X[:200, :1])) == 1


@pytest.mark.parametrize("signature", ["f8(f8[:], f8[:])", "f4(f4[::1], f4[::1])"])
@pytest.mark.parametrize("n", [40, 1200])
def test_a_metric_with_a_signature_serves(n, signature):
    function = numba.njit(signature)(lambda x, y: abs(x[0] - y[0]) + abs(x[1] - y[1]))
    rows = np.round(1000 * X[:n])
    assert (make_distances(rows, function, {}).for_pynndescent() is None) == (n == 40)
    assert own_recall(search(rows, function), cdist(rows[:, :2], rows[:, :2], "cityblock")) == 1


@pytest.mark.parametrize("name", ["cityblock", "chebyshev"])
def test_queries_far_from_all_rows_get_no_shortlist(name, large):
    metric = name.replace("cityblock", "manhattan")
    index = NeighborIndex(X, metric=metric, approximate=True, **OPTIONS)
    queries = 30 * np.random.default_rng(0).standard_t(2, (50, 40))
    assert index.report.method.startswith("shortlist")
    assert recall(*index.query(queries, 10), cdist(queries, X, name)) == 1


def test_a_shortlist_serves_rows_that_leave_most_columns_empty(large):
    rows, queries = (sp.csr_array(A) for A in (X, QUERIES))
    rows, queries = (
        sp.csr_array((A.data, A.indices * 2**25, A.indptr), (A.shape[0], 2**31 - 1))
        for A in (rows, queries)
    )
    index = NeighborIndex(rows, metric="manhattan", approximate=True, **OPTIONS)
    assert index.report.method.startswith("shortlist")
    assert recall(*index.query(queries, 10), cdist(QUERIES, X, "cityblock")) >= 0.95
