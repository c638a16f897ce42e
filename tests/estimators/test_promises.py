"""Seeded properties: no answer depends on the weights' scale or jumps at a size threshold, the
plan says what ran, and each parameter either acts or draws a warning."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import (
    BEYOND_CELLS,
    BEYOND_DENSE,
    GRAPH_ESTIMATORS,
    answer,
    blobs,
    build,
    fit,
    harmonic,
    laplacian,
    weights,
)
from sklearn.metrics import pairwise_distances
from sklearn.neighbors import kneighbors_graph

from skgeograph import (
    KernelGraphTransformer,
    LaplacianLabelPropagation,
    LaplacianRegressor,
    SparsifiedSpectralClustering,
    SparsifiedSpectralEmbedding,
    kernels,
)

X, Y = blobs(120, 3, radius=2.0)
LATER = blobs(20, 3, radius=2.0, seed=1)[0]

graph_estimators = pytest.mark.parametrize("kind", GRAPH_ESTIMATORS)


@graph_estimators
@pytest.mark.parametrize("kernel", ["auto", "rbf", "nearest_neighbors"])
@pytest.mark.parametrize("spread", ["equal", "counts", "decades"])
@pytest.mark.filterwarnings("ignore:The graph has")
def test_no_answer_depends_on_the_scale_of_the_weights(kind, kernel, spread):
    rng, rows, y = np.random.default_rng(0), np.vstack([X, X[:30]]), np.append(Y, Y[:30])
    w = {
        "equal": np.ones(150),
        "counts": rng.integers(1, 9, 150),
        "decades": 10 ** rng.uniform(-2, 2, 150),
    }[spread]
    expected = answer(fit(kind, rows, y, w, kernel=kernel), LATER)
    for scale in (1 / w.sum(), 1e-30, 3e20):
        # The transformer's output is edges, in the units of the weights.
        unit = scale if kind is KernelGraphTransformer else 1
        found = answer(fit(kind, rows, y, scale * w, kernel=kernel), LATER) / unit
        assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("gamma", [1e-3, 1.0, 300.0])
def test_a_named_kernels_embedding_does_not_jump_where_rows_are_first_merged(gamma):
    rows = (
        np.random.default_rng(0).random((BEYOND_CELLS, 2)) * [0.3, 0.2] @ [[0.6, 0.8], [-0.8, 0.6]]
    )
    below = build(SparsifiedSpectralEmbedding, gamma=gamma).fit(rows[:16_000])
    above = build(SparsifiedSpectralEmbedding, gamma=gamma).fit(rows, sample_weight=1e-6)
    assert below.plan_.coarsen is None and above.plan_.coarsen.method == "grid"
    assert_allclose(above.eigenvalues_, below.eigenvalues_, rtol=0.03)
    for first, second in zip(below.embedding_.T, above.embedding_[:16_000].T):
        assert abs(np.corrcoef(first, second)[0, 1]) > 0.99


@pytest.mark.parametrize("n", [300, BEYOND_DENSE])
@pytest.mark.parametrize("cloud", ["near_copies", "wide", "remote", "weighted"])
def test_the_regressor_is_the_dense_harmonic_extension_on_awkward_clouds(cloud, n):
    rng = np.random.default_rng(0)
    rows, kernel, w = rng.random((n, 2)), kernels.Gaussian(1e-3 if cloud == "wide" else 40), None
    if cloud == "near_copies":
        rows[n // 2 :] = rows[20] + 1e-9 * rng.normal(size=(n // 2, 2))
    if cloud == "remote":
        rows[-1] = 1.4, 1.4
    W = weights(rows, kernel)
    if cloud == "weighted":
        w = 10 ** rng.uniform(-3, 3, n)
        W *= np.outer(w, w)
    targets = np.append(rng.random(12), np.full(n - 12, np.nan))
    model = LaplacianRegressor(kernel, tol=1e-8, random_state=0).fit(rows, targets, w)
    assert_allclose(model.transduction_, harmonic(laplacian(W), targets[:12]), atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "n", "params", "ran"),
    [
        (SparsifiedSpectralEmbedding, 200, {}, {"neighbors": "kd_tree", "eigensolver": "lobpcg"}),
        (SparsifiedSpectralEmbedding, 200, {"gamma": 1.0}, {"eigensolver": "lapack"}),
        (SparsifiedSpectralEmbedding, 900, {"gamma": 1.0}, {"eigensolver": "lobpcg"}),
        (LaplacianLabelPropagation, 200, {}, {"neighbors": "kd_tree", "solve": "pcg"}),
        (LaplacianRegressor, 200, {"gamma": 1.0}, {"solve": "pcg"}),
        (KernelGraphTransformer, 200, {}, {"neighbors": "kd_tree"}),
        (
            LaplacianRegressor,
            BEYOND_CELLS,
            {},
            {"coarsen": "kd_tree", "neighbors": "kd_tree", "solve": "pcg"},
        ),
    ],
)
def test_the_plan_names_the_steps_that_ran_and_no_others(kind, n, params, ran):
    plan = fit(kind, *blobs(n, radius=2.0), **params).plan_
    steps = {name: getattr(plan, name) for name in ("coarsen", "neighbors", "eigensolver", "solve")}
    assert {name: s.method for name, s in steps.items() if s and s.method != "none"} == ran


OTHER_VALUES = {
    "gamma": 0.123,
    "n_neighbors": 23,
    "metric": "cosine",
    "n_components": 3,
    "n_clusters": 4,
    "objective": "poisson",
    "alpha": 0.5,
    "class_prior": [1, 1, 8],
    "unlabeled": 2,
}


def detailed_answer(model, queries):
    """`answer`, or for a clustering its embedding and probabilities, which show more."""
    if isinstance(model, SparsifiedSpectralClustering):
        return np.append(model.embedding_, model.predict_proba(queries))
    return answer(model, queries)


@graph_estimators
@pytest.mark.parametrize(
    "kernel",
    ["auto", "rbf", "poly", "nearest_neighbors", "precomputed", kernels.LocallyScaled()],
    ids=str,
)
def test_each_parameter_of_the_model_acts_or_is_named_in_a_warning_or_an_error(kind, kernel):
    rows, queries = np.abs(X), np.abs(LATER)
    if kernel == "precomputed":
        rows, queries = kernels.Gaussian()(X), kernels.Gaussian()(LATER, X)
    default = detailed_answer(fit(kind, rows, Y, kernel=kernel), queries)
    for name in sorted(OTHER_VALUES.keys() & kind().get_params()):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", f"{name}=")
            try:
                found = detailed_answer(
                    fit(kind, rows, Y, kernel=kernel, **{name: OTHER_VALUES[name]}), queries
                )
            except (UserWarning, ValueError) as told:
                assert f"{name}=" in str(told)
                continue
        assert found.shape != default.shape or np.abs(found - default).max() > 1e-6, name


@graph_estimators
@pytest.mark.filterwarnings("ignore:The graph has")
@pytest.mark.parametrize(
    "distances",
    [pairwise_distances(X), kneighbors_graph(X, 10, mode="distance")],
    ids=["all", "near"],
)
def test_distances_that_are_given_as_affinities_draw_a_warning(kind, distances):
    with pytest.warns(UserWarning, match="looks like distances"):
        fit(kind, distances, Y, kernel="precomputed")


@graph_estimators
@pytest.mark.parametrize("kernel", ["auto", "nearest_neighbors"])
def test_as_many_neighbours_as_distinct_rows_draw_a_warning(kind, kernel):
    with pytest.warns(UserWarning, match="each of the 9 distinct rows is a neighbour"):
        fit(kind, np.tile(X[:9], (5, 1)), np.tile(Y[:9], 5), kernel=kernel, n_neighbors=9)
