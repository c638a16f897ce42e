"""The graph estimators under every kind of metric, against tables of all distances."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import BEYOND_CELLS, GRAPH_ESTIMATORS, answer, blobs, build, fit
from scipy.spatial.distance import cdist
from sklearn.exceptions import DataConversionWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.pairwise import haversine_distances, nan_euclidean_distances
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import VALID_METRICS, KNeighborsTransformer

from skgeograph import KernelGraphTransformer, LaplacianLabelPropagation, kernels
from skgeograph import SparsifiedSpectralClustering as Clustering
from skgeograph.graph.metrics import NAMES

graph_estimators = pytest.mark.parametrize("kind", GRAPH_ESTIMATORS)

RNG = np.random.default_rng(0)
REAL = RNG.normal(size=(130, 12)) * (RNG.random((130, 12)) < 0.8)
SETS = 1.0 * (RNG.random((130, 60)) < 0.3)
PLACES = RNG.uniform(-1, 1, (130, 2)) * [np.pi / 2, np.pi]
GAPS = np.where(RNG.random(REAL.shape) < 0.1, np.nan, REAL)
WEIGHTS, COVARIANCE = RNG.uniform(0.5, 4, 12), np.cov(RNG.normal(size=(12, 30)))


def scaled_gap(x, y, scale=1.0):
    return scale * np.abs(x - y).sum() ** 0.5


def by_scipy(name, **params):
    return lambda A, B: cdist(A, B, name, **params)


# The rows, the metric, its parameters, and the distances that the kernel should see.
CASES = [
    (REAL, "l1", None, by_scipy("cityblock")),
    (REAL, "infinity", None, by_scipy("chebyshev")),
    (REAL, "sqeuclidean", None, cdist),
    (REAL, "minkowski", None, cdist),
    (REAL, "minkowski", {"p": 0.5}, by_scipy("minkowski", p=0.5)),
    (REAL, "minkowski", {"p": np.inf}, by_scipy("chebyshev")),
    (REAL, "p", {"p": 3, "w": WEIGHTS}, by_scipy("minkowski", p=3, w=WEIGHTS)),
    (REAL, "seuclidean", {"V": WEIGHTS}, by_scipy("seuclidean", V=WEIGHTS)),
    (REAL, "mahalanobis", {"VI": COVARIANCE}, by_scipy("mahalanobis", VI=COVARIANCE)),
    (REAL, "mahalanobis", {"V": COVARIANCE}, by_scipy("mahalanobis", VI=np.linalg.inv(COVARIANCE))),
    (REAL, "correlation", None, lambda A, B: np.sqrt(np.abs(cdist(A, B, "correlation")))),
    (REAL, "canberra", None, by_scipy("canberra")),
    (np.abs(REAL), "braycurtis", None, by_scipy("braycurtis")),
    (PLACES, "haversine", None, haversine_distances),
    (GAPS, "nan_euclidean", None, nan_euclidean_distances),
    (REAL, scaled_gap, {"scale": 2}, by_scipy(scaled_gap, scale=2)),
    (REAL, "pyfunc", {"func": scaled_gap}, by_scipy(scaled_gap)),
    *(
        (SETS, name, None, lambda A, B, name=name: cdist(A > 0, B > 0, name))
        for name in ("hamming", "jaccard", "dice", "rogerstanimoto", "sokalsneath", "yule")
    ),
    (SETS, "russellrao", None, lambda A, B: cdist(A > 0, B > 0, "russellrao") * (cdist(A, B) > 0)),
]


def test_every_name_of_scikit_learn_is_known():
    assert set().union(*VALID_METRICS.values()) - {"matching", "kulsinski"} <= set(NAMES)


@pytest.mark.parametrize("stored", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    ("X", "metric", "params", "table"), CASES, ids=[str(c[1])[:20] for c in CASES]
)
def test_a_metric_gives_the_graph_of_its_table_of_distances(X, metric, params, table, stored):
    # With every other row as a neighbour, ties do not matter.
    options = {"kernel": kernels.LocallyScaled(99, 5)}
    rows, queries = X[:100], X[100:]
    model = KernelGraphTransformer(metric=metric, metric_params=params, **options).fit(stored(rows))
    given = KernelGraphTransformer(metric="precomputed", **options).fit(table(rows, rows))
    assert_allclose(model.affinity_matrix_.toarray(), given.affinity_matrix_.toarray(), rtol=1e-6)
    found, expected = answer(model, stored(queries)), answer(given, table(queries, rows))
    nearest = np.sort(table(queries, rows), axis=1)
    untied = nearest[:, 1] > nearest[:, 0] * (1 + 1e-9)
    assert untied.sum() > 5
    assert_allclose(np.sort(found[untied])[:, -50:], np.sort(expected[untied])[:, -50:], rtol=1e-6)


@graph_estimators
@pytest.mark.parametrize("weighted", [False, True])
def test_a_name_a_function_and_a_matrix_give_the_same_answers(kind, weighted):
    X, y = blobs(150, radius=3.0)
    X[100:120] = X[:20]
    rows, queries, y = X[:120], X[110:], y[:120]
    weights = (np.arange(120) + 1) % 13 if weighted else None
    expected = answer(fit(kind, rows, y, weights, metric="manhattan"), queries)
    model = fit(kind, rows, y, weights, metric=lambda a, b: abs(a - b).sum())
    assert_allclose(answer(model, queries), expected, atol=1e-6)
    model = fit(kind, cdist(rows, rows, "cityblock"), y, weights, metric="precomputed")
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(answer(loaded, cdist(queries, rows, "cityblock")), expected, atol=1e-6)


@graph_estimators
def test_the_output_of_a_neighbours_transformer_serves_like_the_rows(kind):
    X, y = blobs(150, radius=3.0)
    lists = KNeighborsTransformer(n_neighbors=45).fit(X[:120])
    # The refinement of labels also reads the rows themselves, where it has them.
    plain = {"refine": False} if kind is LaplacianLabelPropagation else {}
    model = fit(kind, lists.transform(X[:120]), y[:120], metric="precomputed", **plain)
    expected = answer(fit(kind, X[:120], y[:120], metric="minkowski", **plain), X[110:])
    assert model.plan_.neighbors.method == "precomputed"
    found = answer(model, lists.transform(X[110:]))
    if kind is Clustering:
        assert adjusted_rand_score(found, expected) > 0.8
    else:
        assert_allclose(found, expected, atol=1e-4)


@graph_estimators
def test_ten_stored_neighbours_serve_the_automatic_kernel_even_among_copies(kind):
    X, y = blobs(330)
    X[30:300:9] = X[0]
    lists = KNeighborsTransformer(n_neighbors=10).fit(X[:300])
    D = lists.transform(X[:300])
    before = D.copy()
    model = fit(kind, D, y[:300], metric="precomputed")
    assert np.isfinite(answer(model, lists.transform(X[300:]))).all()
    assert_array_equal(D.data, before.data)
    if kind is LaplacianLabelPropagation:
        assert model.score(lists.transform(X[300:]), y[300:]) == 1


def test_cross_validation_slices_both_axes_of_a_matrix():
    X, y = blobs(120)
    model = LaplacianLabelPropagation(metric="precomputed")
    assert cross_val_score(model, cdist(X, X), y, cv=3).min() == 1


def test_close_points_are_merged_only_under_a_euclidean_metric():
    X, y = blobs(BEYOND_CELLS)
    model = fit(LaplacianLabelPropagation, X, y, metric="chebyshev")
    assert model.plan_.coarsen is None and model.plan_.neighbors.method == "kd_tree"
    assert (model.transduction_ == y).mean() > 0.99


def test_a_formula_is_evaluated_at_mahalanobis_distances():
    params = {"metric": "mahalanobis", "metric_params": {"VI": COVARIANCE}}
    model = KernelGraphTransformer(gamma=0.1, **params).fit(REAL[:12])
    expected = np.exp(-0.1 * cdist(REAL[12:], REAL[:12], "mahalanobis", VI=COVARIANCE) ** 2)
    assert_allclose(answer(model, REAL[12:]), expected)


@pytest.mark.parametrize("metric", ["jaccard", "braycurtis", "correlation", "nan_euclidean"])
def test_empty_and_repeated_rows_have_an_answer(metric):
    X = np.vstack([SETS, np.zeros((5, 60)), SETS[:30]])
    if metric == "nan_euclidean":
        X[:, 0][X[:, 1] == 1] = np.nan
    model = Clustering(2, metric=metric, random_state=0).fit(X)
    assert_array_equal(model.labels_[-30:], model.labels_[:30])
    assert_array_equal(model.predict(X[::-1]), model.labels_[::-1])


def test_a_fit_keeps_its_own_copy_of_the_parameters():
    params = {"V": WEIGHTS.copy()}
    model = KernelGraphTransformer(metric="seuclidean", metric_params=params).fit(REAL[:100])
    before = answer(model, REAL[100:])
    params["V"][:6] *= 100
    assert_array_equal(answer(model, REAL[100:]), before)


TABLE = cdist(REAL, REAL)
FEW = KNeighborsTransformer(n_neighbors=12).fit_transform(REAL)


@pytest.mark.parametrize(
    ("X", "metric", "params", "message"),
    [
        (REAL, "taxi", {}, "metric='taxi' must be.*'manhattan'"),
        (REAL, "manhattan", {"metric_params": {"p": 1}}, "takes no parameters"),
        (REAL, "minkowski", {"metric_params": {"q": 1}}, "only 'p' and 'w'"),
        (REAL, "minkowski", {"metric_params": {"p": 0}}, r"\['p'\]=0"),
        (REAL, "minkowski", {"metric_params": 3}, "must be a dict"),
        (REAL, "seuclidean", {"metric_params": {"V": np.ones(3)}}, r"shape \(12,\)"),
        (REAL, "mahalanobis", {"metric_params": {"VI": -COVARIANCE}}, "positive definite"),
        (REAL, "mahalanobis", {"metric_params": {"V": np.ones((12, 12))}}, "pseudo-inverse"),
        (REAL, "manhattan", {"kernel": "rbf"}, "Euclidean distances"),
        (PLACES, "haversine", {"gamma": 1.0}, "Euclidean distances"),
        (TABLE, "precomputed", {"kernel": kernels.Student()}, "Euclidean distances"),
        (np.degrees(PLACES), "haversine", {}, "radians"),
        (PLACES[:, ::-1], "haversine", {}, "latitude and then longitude"),
        (REAL, "haversine", {}, "two columns"),
        (GAPS, "manhattan", {}, "NaN"),
        (np.vstack([GAPS, np.full(12, np.nan)]), "nan_euclidean", {}, "130 of X are all NaN"),
        (REAL, lambda x, y: -1.0, {}, "at least zero"),
        (REAL, lambda x, y: np.nan, {}, "gave nan"),
        (REAL, lambda x, y: x - y, {}, "one number"),
        (TABLE[:50], "precomputed", {}, "square"),
        (TABLE - 1, "precomputed", {}, "Negative"),
        (np.where(TABLE > 5, np.nan, TABLE), "precomputed", {}, "NaN"),
        (KNeighborsTransformer().fit_transform(REAL), "precomputed", {}, "too few: 5"),
        (FEW, "precomputed", {"n_neighbors": 20}, "n_neighbors=20 or more"),
    ],
)
def test_bad_input_is_refused_with_its_cause(X, metric, params, message):
    with pytest.raises(ValueError, match=message):
        build(Clustering, metric=metric, **params).fit(X)


def test_bad_queries_are_refused_with_their_cause():
    model = KernelGraphTransformer(metric="precomputed").fit(FEW)
    with pytest.raises(ValueError, match="must be sparse"):
        model.transform(TABLE)
    with pytest.raises(ValueError, match="too few"):
        model.transform(KNeighborsTransformer().fit(REAL).transform(REAL + 1))
    with pytest.raises(ValueError, match="radians"):
        KernelGraphTransformer(metric="haversine").fit(PLACES).transform(np.degrees(PLACES))


def test_input_that_is_probably_misread_draws_a_warning():
    with pytest.warns(DataConversionWarning, match="boolean"):
        KernelGraphTransformer(metric="jaccard").fit(3 * SETS)
    for affinities in (np.exp(-TABLE), 1.0 * (FEW > 0)):
        with pytest.warns(UserWarning, match="looks like affinities"):
            KernelGraphTransformer(metric="precomputed").fit(affinities)
