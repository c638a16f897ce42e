"""NeighborGraph lists what scikit-learn lists, grows, and stands for its rows in every fit."""

import copy
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import GRAPH_ESTIMATORS, answer, blobs, build, first_labels, fit
from scipy.spatial.distance import cdist
from sklearn.exceptions import NotFittedError
from sklearn.metrics import pairwise_distances
from sklearn.neighbors import KNeighborsTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from skgeograph import LaplacianLabelPropagation, NeighborGraph, SparsifiedSpectralClustering
from skgeograph.graph.space import Space

ALL, Y = blobs(340, 12, radius=3.0)
X, NEW, y = ALL[:300], ALL[300:], Y[:300]
kinds = pytest.mark.parametrize("kind", GRAPH_ESTIMATORS)


@pytest.fixture
def searches(monkeypatch):
    """The number of points in each search for all points' neighbours."""
    sizes, search = [], Space.neighbors

    def counted(self, points, *args, **kwargs):
        sizes.append(points.shape[0])
        return search(self, points, *args, **kwargs)

    monkeypatch.setattr(Space, "neighbors", counted)
    return sizes


def assert_nearest(found, table):
    """The distances are the smallest of each row of the table, and belong to the listed columns."""
    distances, indices = found
    assert_allclose(distances, np.sort(table)[:, : indices.shape[1]], atol=1e-6)
    assert_allclose(distances, np.take_along_axis(table, indices, 1), atol=1e-6)
    assert (np.diff(np.sort(indices)) > 0).all()


def without_diagonal(table):
    return table + np.diag(np.full(len(table), np.inf))


@parametrize_with_checks(
    [NeighborGraph(3)],
    expected_failed_checks=lambda graph: {
        f"check_sample_weight_equivalence_on_{storage}_data": "It has a column for each row."
        for storage in ("dense", "sparse")
    },
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "metric, params",
    [
        *((name, {}) for name in ("euclidean", "sqeuclidean", "cosine", "correlation", "l1")),
        ("minkowski", {"p": 3}),
        ("seuclidean", {"V": np.arange(1.0, 14)}),
        ("canberra", {}),
    ],
)
def test_distances_are_the_metrics_own_with_copies_and_a_constant_column(metric, params):
    rows = np.column_stack([np.vstack([X, X[:9], *[X[:1]] * 30]), np.full(339, 2.0)])
    queries = np.column_stack([NEW, np.arange(40.0)])
    graph = NeighborGraph(7, metric=metric, metric_params=params).fit(rows)
    name = "cityblock" if metric == "l1" else metric
    assert_nearest(graph.kneighbors(), without_diagonal(cdist(rows, rows, name, **params)))
    assert_nearest(graph.kneighbors(queries, 40), cdist(queries, rows, name, **params))


def test_near_copies_keep_their_own_distances():
    rows = np.repeat(X[:60], 20, axis=0) + 1e-7 * np.random.default_rng(0).normal(size=(1200, 12))
    graph = NeighborGraph(5).fit(rows)
    assert len(graph._data.nodes()) < 200
    assert_array_equal(graph.kneighbors()[1], cdist(rows, rows).argsort()[:, 1:6])


def test_a_row_without_a_direction_is_at_cosine_distance_one():
    graph = NeighborGraph(metric="cosine").fit(X)
    assert_allclose(graph.kneighbors(np.zeros((1, 12)))[0], 1)


def test_a_row_without_weight_has_neighbours_but_is_nobodys():
    rows, weights = np.vstack([X, X[:6]]), np.arange(306) % 4
    table = without_diagonal(cdist(rows, rows)) + np.where(weights > 0, 0, np.inf)
    assert_nearest(NeighborGraph(6).fit(rows, sample_weight=weights).kneighbors(), table)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_transform_is_scikit_learns(storage):
    ours, theirs = NeighborGraph(6), KNeighborsTransformer(n_neighbors=6)
    pairs = [(ours.fit_transform(storage(X)), theirs.fit_transform(X))]
    for found, expected in [*pairs, (ours.transform(NEW), theirs.transform(NEW))]:
        assert sp.isspmatrix_csr(found)
        assert_array_equal(found.indices, expected.indices)
        assert_allclose(found.data, expected.data, atol=1e-6)


@kinds
@pytest.mark.parametrize("params", [{}, {"kernel": "rbf"}, {"gamma": 0.1}, {"n_neighbors": 40}])
def test_a_fit_on_the_graph_is_the_fit_on_its_rows(kind, params):
    weights = np.arange(300) % 5 + (np.arange(300) < 12)
    direct = fit(kind, X, y, weights, metric="cosine", **params)
    graph = NeighborGraph(metric="cosine").fit(X, sample_weight=weights)
    for source in (graph, graph, pickle.loads(pickle.dumps(direct)).graph_):
        shared = fit(kind, source, y, **params)
        assert_array_equal(answer(shared, ALL), answer(direct, ALL))
    assert_array_equal(answer(shared, graph), answer(direct, X))


def test_the_graph_searches_again_only_for_longer_lists(searches):
    graph = NeighborGraph().fit(X)
    assert searches == []
    for kind in GRAPH_ESTIMATORS:
        model = fit(kind, graph, y)
        getattr(model, "affinity_matrix_", None)
    fit(LaplacianLabelPropagation, model.graph_, y, np.arange(1.0, 301)).suggest_rows(3)
    pickle.loads(pickle.dumps(graph)).kneighbors()
    assert searches.count(300) == 1
    fit(LaplacianLabelPropagation, graph, y, n_neighbors=40)
    graph.kneighbors(n_neighbors=30)
    assert searches.count(300) == 2


def test_weights_of_a_fit_replace_those_of_the_graph():
    weights = np.arange(300) % 3 + (np.arange(300) < 12)
    graph = NeighborGraph().fit(X, sample_weight=np.arange(1.0, 301))
    shared, direct = (fit(LaplacianLabelPropagation, rows, y, weights) for rows in (graph, X))
    assert_array_equal(answer(shared, ALL), answer(direct, ALL))


def test_memory_keeps_the_lists_for_the_same_rows_and_metric(tmp_path, searches):
    for count in (2, 3):
        model = SparsifiedSpectralClustering(count, memory=tmp_path, random_state=0).fit(X)
    assert searches == [300]
    assert_array_equal(model.labels_, build(SparsifiedSpectralClustering).fit(X).labels_)
    searches.clear()
    model.fit(X + 1)
    for factor in (1, 2):  # Two functions of one name.
        model.set_params(metric=lambda a, b, f=factor: f * np.abs(a - b).sum()).fit(X[:60])
    assert searches == [300, 60, 60]


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_added_rows_are_as_if_they_had_been_there(metric, storage, searches):
    rows = np.vstack([X, X[:5], NEW])
    rows[:200, 3] = 1  # The column starts to vary among the added rows.
    graph = NeighborGraph(metric=metric).fit(storage(rows[:200]))
    graph.kneighbors()
    for start, stop in [(200, 201), (201, 300), (300, 305), (305, 345)]:
        graph.partial_fit(rows[start:stop])
    assert_nearest(graph.kneighbors(), without_diagonal(pairwise_distances(rows, metric=metric)))
    assert searches == [200] and graph.n_samples_fit_ == 345


def test_added_distances_cover_the_earlier_rows_and_their_own():
    table = cdist(X, X)
    graph = NeighborGraph(metric="precomputed").partial_fit(table[:200, :200])
    with pytest.raises(ValueError, match="then to themselves"):
        graph.partial_fit(table[200:, :200])
    assert_nearest(graph.partial_fit(table[200:]).kneighbors(), without_diagonal(table))
    assert_nearest(graph.kneighbors(cdist(NEW, X)), cdist(NEW, X))


def test_added_rows_change_neither_a_model_nor_a_copy_of_the_graph():
    graph = NeighborGraph().fit(X)
    model, earlier = fit(LaplacianLabelPropagation, graph, y), copy.copy(graph)
    before = answer(model, ALL)
    graph.partial_fit(NEW)
    model.graph_.partial_fit(NEW)
    assert_array_equal(answer(model, ALL), before)
    assert earlier.n_samples_fit_ == model.graph_.n_samples_fit_ == 300


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize(
    "rows, weights, message",
    [
        (np.full((3, 12), np.nan), None, "NaN"),
        (NEW, -np.ones(40), "negative"),
        (1e200 * NEW, None, "Rescale"),
        (da.from_array(NEW), None, "compute"),
    ],
)
def test_refused_rows_leave_the_graph_as_it_was(method, rows, weights, message):
    graph = NeighborGraph().fit(X)
    before = graph.kneighbors(NEW)
    with pytest.raises(ValueError, match=message):
        getattr(graph, method)(rows, sample_weight=weights)
    assert_array_equal(graph.kneighbors(NEW), before)


def test_errors_name_their_cause():
    graph, few = NeighborGraph(metric="cosine").fit(X), first_labels(y)
    with pytest.raises(NotFittedError, match=r"graph\.fit"):
        LaplacianLabelPropagation().fit(NeighborGraph(), few)
    with pytest.raises(ValueError, match="contradicts"):
        LaplacianLabelPropagation(metric="l1").fit(graph, few)
    with pytest.raises(ValueError, match="X is a NeighborGraph"):
        LaplacianLabelPropagation("precomputed").fit(graph, few)
    with pytest.raises(ValueError, match="expecting 12 features"):
        graph.partial_fit(NEW[:, :5])
    with pytest.raises(ValueError, match="Lower n_neighbors"):
        graph.kneighbors(n_neighbors=300)
    with pytest.raises(AttributeError, match="in memory"):
        _ = LaplacianLabelPropagation().fit(da.from_array(X), few).graph_


def test_the_names_of_the_columns_pass_through_the_graph():
    frame = pd.DataFrame(X).add_prefix("x")
    model = fit(LaplacianLabelPropagation, NeighborGraph().fit(frame), y)
    assert list(model.graph_.feature_names_in_) == list(frame)
    with pytest.raises(ValueError, match="columns"):
        model.predict(NeighborGraph().fit(frame.iloc[:, ::-1]))
