"""Every neighbour search against the sorted table of all distances."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from skgeograph.engine.neighbors import (
    NeighborIndex,
    SearchSettings,
    _brute,
    _dispatch,
    _ivf_search,
    _request,
    nearest_neighbors,
)


def normal(n, d):
    return np.random.default_rng(0).normal(size=(n, d))


def curved_sheet(n, d):
    return np.tanh(normal(n, 5) @ np.random.default_rng(1).normal(size=(5, d)) / 2)


def check(z, indices, table, *, exact=True, rtol=1e-13):
    """Assert that the lists are well formed, and return the share of true neighbours in them."""
    np.testing.assert_allclose(z, np.take_along_axis(table, indices, axis=1), rtol=rtol)
    steps = np.diff(z, axis=1)
    assert ((steps > 0) | (steps == 0) & (np.diff(indices, axis=1) > 0)).all()
    truth = np.sort(table, axis=1)[:, : z.shape[1]]
    if exact:
        np.testing.assert_allclose(z, truth, rtol=1e-9)
    return (z <= truth[:, -1:] * (1 + 1e-9)).mean()


def check_own(X, found, *, exact=True, rtol=1e-13):
    rows = np.arange(0, len(X), max(1, len(X) // 300))
    table = cdist(X[rows], X, "sqeuclidean")
    table[np.arange(len(rows)), rows] = np.inf
    return check(found[0][rows], found[1][rows], table, exact=exact, rtol=rtol)


FORMS = {
    "plain": lambda X: X,
    "float32": lambda X: X.astype(np.float32),
    "huge offset": lambda X: X + 1.7e9,
    "tiny units": lambda X: X * 1e-60,
    "huge units": lambda X: X * 1e60,
    "huge float32": lambda X: (X * 1e30).astype(np.float32),
    "repeated rows": lambda X: X[np.arange(len(X)) % 20],
    "some copies": lambda X: X[np.arange(len(X)) % (len(X) // 3)],
    "all equal": np.ones_like,
    "lattice": lambda X: np.sign(X).astype(int),
    "groups far apart": lambda X: X + 1e3 * (np.arange(len(X)) % 3)[:, None],
    "groups beyond float64 products": lambda X: X + 1e10 * (np.arange(len(X)) % 3)[:, None],
    "outlier": lambda X: np.vstack([X, 1e30 * X[:1]]),
    "Fortran order": np.asfortranarray,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("n", "d", "method"), [(600, 2, "kd_tree"), (600, 9, "brute"), (300, 40, "brute")]
)
def test_exact_searches_find_the_nearest_rows(n, d, method, form):
    X = FORMS[form](normal(n, d))
    X.flags.writeable = False
    found = nearest_neighbors(X, 6)
    assert found.search.method == method
    check_own(X, found)


@pytest.mark.parametrize("d", [0, 1, 30])
@pytest.mark.parametrize("n", [1, 2, 5])
def test_tiny_inputs_list_all_other_rows(n, d):
    z, indices, _ = nearest_neighbors(normal(n, d), n - 1)
    assert z.shape == (n, n - 1)
    assert [sorted([i, *row]) for i, row in enumerate(indices)] == [list(range(n))] * n
    with pytest.raises(ValueError, match="fewer"):
        nearest_neighbors(normal(n, d), n)


@pytest.mark.parametrize("d", [2, 20])
def test_thousands_of_copies_are_set_aside(d):
    X = normal(6000, d)
    X[np.random.default_rng(1).random(6000) < 0.7] = 0.25
    assert _dispatch._has_many_copies(X)
    check_own(X, nearest_neighbors(X, 5))


@pytest.mark.parametrize("compiled_entries", [0, 10**9])
@pytest.mark.parametrize("offset", [0.0, 1e9])
def test_sparse_rows_give_the_dense_answer(compiled_entries, offset, monkeypatch):
    monkeypatch.setattr(_brute, "COMPILED_ENTRIES", compiled_entries)
    X = sp.random_array((900, 200), density=0.02, rng=0).toarray()
    X[:, 0] = normal(900, 1)[:, 0] + offset * (np.arange(900) % 2)
    X[:30], X[30:40] = 0, X[40:50]
    check_own(X, nearest_neighbors(sp.csr_array(X), 3))


@pytest.mark.parametrize("d", [2, 30])
@pytest.mark.parametrize("stored", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("asked", [np.asarray, sp.csr_array])
def test_an_index_answers_new_and_remote_queries(d, stored, asked):
    X, queries = np.split(normal(2100, d), [2000])
    queries[:5], queries[5:10] = X[:5], queries[5:10] * 1e45
    z, indices = NeighborIndex(stored(X), 2).query(asked(queries), 4)
    check(z, indices, cdist(queries, X, "sqeuclidean"))
    assert (z[:5, 0] == 0).all()


@pytest.fixture
def searches(monkeypatch):
    """Make the inverted file the choice at small sizes, and record what it returns."""
    returned = []

    def record(request):
        slower = request.settings._replace(brute_query=1e-3, tree_query=1, ivf_setup=0)
        returned.append(_ivf_search.ivf_search(replace(request, settings=slower)))
        return returned[-1]

    monkeypatch.setattr(_dispatch, "ivf_search", record)
    return returned


@pytest.mark.parametrize("form", sorted(set(FORMS) - {"groups beyond float64 products"}))
@pytest.mark.parametrize("d", [20, 150])
def test_the_inverted_file_keeps_its_recall(d, form, searches):
    X = FORMS[form](curved_sheet(3000, d))
    found = nearest_neighbors(X, 10)
    assert found.search.method == "ivf"
    recall = check_own(X, found, exact=False)
    assert recall >= 0.955
    assert found.search.recall == pytest.approx(recall, abs=0.025)


@pytest.mark.parametrize("form", ["float32", "huge float32", "plain", "some copies"])
def test_the_rough_mode_lists_rows_that_are_nearly_as_close(form, searches):
    X = FORMS[form](curved_sheet(3000, 150))
    z, indices, search = nearest_neighbors(X, 10, rough=True)
    assert z.dtype == (np.float32 if form == "float32" else np.float64)
    table = cdist(X[:300], X, "sqeuclidean")
    np.testing.assert_allclose(z[:300], np.take_along_axis(table, indices[:300], 1), rtol=1e-5)
    truth = np.sort(table, axis=1)[:, 1:11]
    ratio = np.sqrt(z[:300]).sum() / np.sqrt(truth).sum()
    assert search.method == "ivf" and 1 - 1e-6 < ratio < 1.012


def test_an_approximate_index_answers_each_query_by_itself(searches):
    X, queries = np.split(curved_sheet(4300, 150), [4000])
    queries[:5], queries[5:10] = X[:5], queries[5:10] * 1e45
    index = NeighborIndex(X, 2, approximate=True)
    z, indices = index.query(queries, 8)
    assert index.report.method == "ivf" and (z[:5, 0] == 0).all()
    assert check(z, indices, cdist(queries, X, "sqeuclidean"), exact=False) >= 0.95
    for i in (0, 7, 299):
        np.testing.assert_array_equal(index.query(queries[[i]], 8)[1], indices[[i]])


def test_progress_moves_within_a_search_and_can_interrupt_it(searches):
    fractions = []
    nearest_neighbors(curved_sheet(5000, 20), 10, n_threads=2, progress=fractions.append)
    assert len(fractions) > 3 and fractions == sorted(fractions) and fractions[-1] == 1

    def interrupt(fraction):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nearest_neighbors(curved_sheet(5000, 20), 10, n_threads=2, progress=interrupt)


def topics(n):
    """Sparse rows of either sign, which share most columns with those of their own topic."""
    rng = np.random.default_rng(0)
    columns = 40 * (np.arange(n) % 25)[:, None] + rng.integers(40, size=(n, 12))
    columns[:, :3] = rng.integers(6, size=(n, 3))
    X = np.zeros((n, 1000))
    np.put_along_axis(X, columns, rng.normal(1, 0.6, (n, 12)), axis=1)
    X[:3], X[3:10] = 0, X[10:17]
    return X


SLOW_BRUTE = SearchSettings(sparse_pair=5e-7)


@pytest.mark.parametrize("scale", [1.0, 1e-60, 1e60])
def test_the_inverted_index_keeps_its_recall(scale):
    X = scale * topics(2000)
    found = nearest_neighbors(sp.csr_array(X), 10, n_threads=2, settings=SLOW_BRUTE)
    assert found.search.method == "inverted_index"
    recall = check_own(X, found, exact=False, rtol=1e-10)
    assert recall >= 0.94 and found.search.recall == pytest.approx(recall, abs=0.03)
    assert (found.squared_distances[3:17, 0] == 0).all()
    np.testing.assert_array_equal(
        found[:2], nearest_neighbors(sp.csr_array(X), 10, settings=SLOW_BRUTE)[:2]
    )


def test_the_inverted_index_answers_new_empty_and_remote_queries():
    queries, X = np.split(topics(2200), [200])
    queries[20:23] *= 1e45
    index = NeighborIndex(sp.csr_array(X), approximate=True, settings=SLOW_BRUTE)
    assert index.report.method == "inverted_index"
    table = cdist(queries, X, "sqeuclidean")
    assert check(*index.query(sp.csr_array(queries), 5), table, exact=False, rtol=1e-10) >= 0.94


def test_the_inverted_file_projects_and_skips_lists_where_it_can(searches):
    X = curved_sheet(5000, 400)
    nearest_neighbors(X, 10)
    lists, reach = searches[0].lists, searches[0].reach
    assert lists.coordinates.n_axes == 64
    _, radii, scores = lists.shortlist(lists.of_queries(X[:500]), 11, reach, 11)
    assert (lists.margins(scores) <= reach * radii[:, None]).mean() < 1 / 3


def test_the_inverted_file_tries_harder_when_its_check_fails(searches, monkeypatch):
    monkeypatch.setattr(_ivf_search, "CHECKED", _ivf_search.CHECKED._replace(crossings=0.1))
    monkeypatch.setattr(_ivf_search, "FREE_SHARE", 0)
    X = curved_sheet(5000, 20)
    found = nearest_neighbors(X, 10)
    assert found.search.method == "ivf"
    assert check_own(X, found, exact=False) >= 0.955


def test_rows_that_float32_cannot_tell_apart_get_an_exact_search(searches):
    X = FORMS["groups beyond float64 products"](normal(1500, 20))
    found = nearest_neighbors(X, 10)
    assert searches == [None]
    assert (found.search.method, found.search.recall) == ("brute", None)
    check_own(X, found)


def request_for(X, **settings):
    settings = SearchSettings(**settings)
    distances = _dispatch.make_distances(X, "euclidean", {}, settings)
    return _request.Request(distances, 10, settings, 1, np.random.default_rng(0))


def test_the_inverted_file_declines_if_it_would_be_too_slow():
    def tuned(X, rival_seconds):
        free = dict.fromkeys(["ivf_setup", "ivf_query", "brute_neighbor", "brute_pair"], 0)
        request = request_for(X, brute_query=rival_seconds, product_column=0, **free)
        return _ivf_search.ivf_search(request)

    rival_seconds = 1.1 * tuned(curved_sheet(10_000, 60), 1.0).row_seconds
    assert tuned(normal(10_000, 60), rival_seconds) is None


@pytest.mark.parametrize("rough", [False, True])
def test_threads_do_not_change_the_inverted_file(rough, searches):
    X = curved_sheet(5000, 150)
    one, two = (nearest_neighbors(X, 8, n_threads=t, rough=rough) for t in (1, 2))
    assert all(searches)
    np.testing.assert_array_equal(one[:2], two[:2])


@pytest.mark.parametrize(
    ("shape", "promising"), [((10**6, 3), False), ((2000, 784), False), ((20_000, 784), True)]
)
def test_the_choice_follows_size_and_dimension(shape, promising):
    assert _ivf_search._is_promising(request_for(np.zeros(shape, np.float32))) == promising


@pytest.mark.parametrize("distance", [5, 30, 255, 1e4])
@pytest.mark.parametrize("d", [20, 150])
def test_queries_far_from_all_rows_get_their_true_neighbours(d, distance, searches):
    X, queries = np.split(curved_sheet(4100, d), [4000])
    queries[::2] *= distance
    index = NeighborIndex(X, 2, approximate=True)
    z, indices = index.query(queries, 8)
    assert index.report.method == "ivf"
    check(z[::2], indices[::2], cdist(queries[::2], X, "sqeuclidean"))


def test_a_far_row_gets_its_true_neighbours(searches):
    X = curved_sheet(4000, 150)
    X[:4] *= [[30], [-30], [1e3], [-1e3]]
    z, indices, search = nearest_neighbors(X, 8)
    assert search.method == "ivf"
    np.testing.assert_array_equal(indices[:4], cdist(X[:4], X).argsort()[:, 1:9])
