"""Rows, weights and graphs as people bring them, for every estimator, on every path."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import (
    BEYOND_CELLS,
    BEYOND_DENSE,
    ESTIMATORS,
    GRAPH_ESTIMATORS,
    answer,
    blobs,
    build,
    first_labels,
    fit,
    target_for,
)
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import normalize

from skgeograph import (
    KernelGraphTransformer,
    KernelPCAApprox,
    LaplacianLabelPropagation,
    LaplacianRegressor,
    SparsifiedSpectralClustering,
    SparsifiedSpectralEmbedding,
    kernels,
)
from skgeograph.engine import KernelGraph
from skgeograph.utils import limits as _memory

estimators = pytest.mark.parametrize("kind", ESTIMATORS)
graph_estimators = pytest.mark.parametrize("kind", GRAPH_ESTIMATORS)
both_kernels = pytest.mark.parametrize("kernel", ["auto", "rbf"])
sizes = pytest.mark.parametrize("n", [200, BEYOND_DENSE])


def whole_numbers(n, d=2):
    """Three touching groups, in numbers that every form below holds exactly."""
    X, y = blobs(n, d, radius=3.0)
    return np.round(X * 2000 + 30_000), y


def summary(model, X):
    """The answer for some rows, in terms that the sampling of edges does not change."""
    result = answer(model, X)
    return result.sum(axis=1) if isinstance(model, KernelGraphTransformer) else result


def assert_close(result, expected, share=1e-6):
    assert np.ptp(expected) > 0
    assert_allclose(result, expected, rtol=0, atol=share * np.abs(expected).max())


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


FORMS = {
    "huge units": lambda X: X * 2.0**70,
    "tiny units": lambda X: X * 2.0**-70,
    "far origin": lambda X: X + 1.7e15,
    "float32": np.float32,
    "unsigned": np.uint16,
    "strided": lambda X: np.asfortranarray(np.repeat(X, 2, axis=0))[::2],
    "read-only": read_only,
    "constant columns": lambda X: np.column_stack([np.full((len(X), 9), 1e9), X]),
    "nullable frame": lambda X: pd.DataFrame(X).astype("Int64"),
    "sparse": sp.coo_matrix,
}


@cache
def clean_summary(kind, kernel, n):
    X, y = whole_numbers(n + 20)
    return summary(fit(kind, X[:n], y[:n], kernel=kernel), X[n:])


@estimators
@both_kernels
@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_x_changes_nothing(form, kernel, kind):
    X, y = whole_numbers(220)
    model = fit(kind, FORMS[form](X[:200]), y[:200], kernel=kernel)
    assert_close(summary(model, FORMS[form](X[200:])), clean_summary(kind, kernel, 200))


AWKWARD = {
    "float32 in other units": lambda X: read_only(FORMS["strided"](np.float32(X * 2.0**70))),
    "far origin and constant columns": lambda X: FORMS["constant columns"](X + 1.7e12),
}


@estimators
@pytest.mark.parametrize(("kernel", "n"), [("rbf", BEYOND_DENSE), ("auto", BEYOND_CELLS)])
@pytest.mark.parametrize("form", AWKWARD)
def test_the_form_of_x_changes_nothing_on_the_fast_paths(form, kernel, n, kind):
    X, y = whole_numbers(n + 20)
    model = fit(kind, AWKWARD[form](X[:n]), y[:n], kernel=kernel)
    assert_close(summary(model, AWKWARD[form](X[n:])), clean_summary(kind, kernel, n), 0.02)


@estimators
@sizes
def test_the_callers_arrays_are_never_changed(n, kind):
    X, y = blobs(n, 12, radius=3.0)
    model = build(kind, kernel="rbf")
    given = [X, target_for(model, y), 1.0 + y]
    before = [np.copy(array) for array in given]
    answer(model.fit(*given), X)
    for array, original in zip(given, before):
        assert_array_equal(array, original)


@estimators
@both_kernels
def test_a_sparse_matrix_with_unsorted_repeated_and_zero_entries_is_read_but_not_tidied(
    kernel, kind
):
    X, y = blobs(120, 12, radius=3.0)
    columns, halves = np.tile(np.arange(13)[::-1], 240), np.column_stack([X / 2, np.zeros(120)])
    entries = np.tile(halves[:, ::-1], 2).ravel()
    untidy = sp.csr_array((entries.copy(), columns.copy(), np.arange(121) * 26), (120, 13))
    model = fit(kind, untidy, y, kernel=kernel)
    assert_array_equal(untidy.data, entries)
    assert_array_equal(untidy.indices, columns)
    assert_close(summary(model, 1.9 * halves), summary(fit(kind, X, y, kernel=kernel), 0.95 * X))


@estimators
@pytest.mark.parametrize(("kernel", "n"), [("auto", 200), ("rbf", 200), ("rbf", BEYOND_DENSE)])
def test_sparse_rows_too_wide_to_make_dense_get_the_dense_answer(kernel, n, kind):
    X, y = blobs(n + 20, 10, radius=3.0)
    narrow = sp.csr_array(X)
    wide = sp.csr_array((narrow.data, narrow.indices * 10**5, narrow.indptr), (n + 20, 10**6))
    results = (summary(fit(kind, Z[:n], y[:n], kernel=kernel), Z[n:]) for Z in (wide, X))
    assert_close(*results, 0.02)


@graph_estimators
@both_kernels
@pytest.mark.parametrize("container", [np.array, sp.csr_array])
def test_the_cosine_metric_sees_only_directions(container, kernel, kind):
    X, y = blobs(220, 10, radius=3.0)
    stretched = container(X * np.random.default_rng(0).uniform(0.01, 100, (220, 1)))
    model = fit(kind, stretched[:200], y[:200], kernel=kernel, metric="cosine")
    plain = fit(kind, normalize(X[:200]), y[:200], kernel=kernel)
    assert_close(summary(model, stretched[200:]), summary(plain, normalize(X[200:])))


@estimators
@pytest.mark.parametrize(("kernel", "n"), [("auto", 200), ("rbf", 200), ("rbf", 3000)])
def test_weights_are_repeated_rows(kernel, n, kind):
    X, y = blobs(n + 20, radius=3.0)
    counts, model = np.arange(n) % 4, build(kind, kernel=kernel)
    target = target_for(model, y[:n])
    repeated = None if target is None else np.repeat(target, counts)
    expected = summary(model.fit(np.repeat(X[:n], counts, axis=0), repeated), X[n:])
    assert_close(summary(model.fit(X[:n], target, sample_weight=counts), X[n:]), expected, 1e-3)


@pytest.mark.parametrize("kind", [SparsifiedSpectralEmbedding, KernelPCAApprox])
def test_merging_repeated_rows_keeps_the_spectrum_of_the_full_matrix(kind):
    X, kernel = np.repeat(blobs(60, radius=2.0)[0], np.arange(60) % 5 + 1, 0), kernels.Gaussian(0.4)
    full = build(kind, kernel="precomputed").fit(kernel(X))
    assert_allclose(build(kind, kernel=kernel).fit(X).eigenvalues_, full.eigenvalues_, rtol=1e-4)


@pytest.mark.parametrize(
    "kind", [kind for kind in ESTIMATORS if kind is not KernelGraphTransformer]
)
@pytest.mark.parametrize(("kernel", "n"), [("auto", 200), ("rbf", 200), ("auto", BEYOND_CELLS)])
def test_equal_rows_get_equal_answers(kernel, n, kind):
    X, y = blobs(n, radius=3.0)
    rows = np.concatenate([np.arange(n), np.zeros(n, int), np.arange(50)])
    result = answer(fit(kind, X[rows], y[rows], kernel=kernel), X[rows])
    assert_allclose(result, result[rows], rtol=1e-12, atol=1e-12)


@pytest.mark.filterwarnings("error")
@both_kernels
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_rows_that_are_equal_but_for_rounding_do_not_become_islands(metric, kernel):
    rng, (X, y) = np.random.default_rng(0), blobs(150, 5, radius=5.0)
    X, y = np.tile(X, (25, 1)), np.tile(y, 25)
    X *= rng.uniform(0.1, 10, (len(X), 1)) if metric == "cosine" else rng.normal(1, 1e-10, X.shape)
    params = {"kernel": kernel, "metric": metric}
    assert_array_equal(fit(SparsifiedSpectralClustering, X, y, **params).labels_, y)
    assert_array_equal(fit(LaplacianLabelPropagation, X, y, **params).transduction_, y)


@estimators
@both_kernels
@pytest.mark.filterwarnings("ignore:No label reaches 1 ", "ignore:The graph has 2 ")
@pytest.mark.parametrize("n", [200, BEYOND_DENSE])
def test_an_outlier_and_far_queries_give_finite_answers(n, kernel, kind):
    X, y = blobs(n, radius=3.0)
    X[-1] = 1e12
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        model = fit(kind, X, y, kernel=kernel)
        result = answer(model, np.vstack([X[-5:], 1e6 * X[:5], -X[-1]]))
    assert np.abs(result).max() < 1e6
    if kind is SparsifiedSpectralClustering:
        assert adjusted_rand_score(y[:-1], model.labels_[:-1]) > 0.85


@estimators
@both_kernels
@pytest.mark.parametrize("n", [3, 4, 7])
@pytest.mark.filterwarnings("ignore:The graph has")
def test_a_handful_of_rows_is_enough(n, kernel, kind):
    X, y = blobs(n, 5)
    result = answer(fit(kind, X, y, kernel=kernel), X + 0.01)
    distances = np.linalg.norm(result.reshape(n, 1, -1) - result.reshape(n, -1), axis=2)
    assert np.isfinite(result).all() and distances[0, 1] > 0 and distances[1, 2] > 0


def with_wide_indices(W):
    W = sp.csr_array(W)
    W.indices, W.indptr = W.indices.astype(np.int64), W.indptr.astype(np.int64)
    return W


@estimators
@pytest.mark.parametrize(
    "container",
    [np.array, sp.csc_matrix, sp.coo_array, sp.lil_array, sp.bsr_array, with_wide_indices],
)
def test_a_precomputed_graph_in_any_format_is_the_kernels_own(container, kind):
    # By default, only the precomputed graph would be refined.
    plain = {"refine": False} if "refine" in kind().get_params() else {}
    (X, y), kernel = blobs(120, radius=3.0), kernels.Gaussian(0.3)
    model = fit(kind, container(kernel(X[:100])), y[:100], kernel="precomputed", **plain)
    expected = summary(fit(kind, X[:100], y[:100], kernel=kernel, **plain), X[100:])
    assert model.kernel_ == "precomputed"
    # Only a kernel can tell the embedding how strongly a new row would be tied to itself.
    share = 0.03 if kind is SparsifiedSpectralEmbedding else 1e-3
    assert_close(summary(model, container(kernel(X[100:], X[:100]))), expected, share)


@graph_estimators
@sizes
def test_a_directed_graph_is_averaged_with_its_transpose(n, kind):
    X, y = blobs(n + 20, radius=2.0)
    W = kernels.Threshold(2.5)(X, X[:n])
    directed, later = sp.csr_array(np.triu(W[:n]).astype(bool)), W[n:]
    results = (
        summary(fit(kind, A, y[:n], kernel="precomputed"), later) for A in (directed, W[:n] / 2)
    )
    assert_close(*results, 0.02)


def test_equal_rows_of_a_precomputed_graph_keep_their_own_values():
    blocks = np.kron(np.eye(2), np.ones((3, 3))) + 0.01
    model = LaplacianRegressor("precomputed").fit(blocks, [0, 1, np.nan, 5, 6, np.nan])
    assert_array_equal(model.predict(blocks), model.transduction_)


@graph_estimators
@sizes
@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"kernel": "linear"}, "negative weights.*Gaussian"),
        ({"kernel": "cosine"}, "negative weights.*metric='cosine'"),
        ({"gamma": 1e15}, "no neighbour.*gamma=None"),
        ({"kernel": kernels.Threshold(1e-9)}, "no neighbour.*Widen"),
        ({"kernel": kernels.Power(-1.0)}, "coincide.*duplicate"),
    ],
    ids=["linear", "cosine", "narrow", "threshold", "singular"],
)
def test_a_kernel_that_gives_no_usable_graph_is_refused_with_a_way_out(params, cause, n, kind):
    X, y = blobs(n)
    X[-1] = X[0]
    with pytest.raises(ValueError, match=cause):
        fit(kind, X, y, **params)


@graph_estimators
@pytest.mark.parametrize("container", [np.array, sp.csr_array])
def test_a_bad_precomputed_graph_is_refused(container, kind):
    X, y = blobs(30, radius=2.0)
    W = kernels.Gaussian(0.3)(X)
    for bad, cause in [(W - 0.5, "(?i)negative"), (W[:, :20], "square"), (np.eye(30), "no edge")]:
        with pytest.raises(ValueError, match=cause):
            fit(kind, container(bad), y, kernel="precomputed")
    with pytest.raises(ValueError, match="(?i)negative"):
        answer(fit(kind, container(W), y, kernel="precomputed"), container(-W[:2]))


@estimators
@pytest.mark.parametrize(
    "counts", [-np.ones(30), np.zeros(30), np.ones(29), np.ones((30, 2)), np.full(30, np.nan)]
)
def test_bad_weights_are_refused_by_name(counts, kind):
    with pytest.raises(ValueError, match="sample_weight"):
        fit(kind, *blobs(30), counts)


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda X: SparsifiedSpectralClustering(20_000, refine=False).fit(X), "n_clusters=20000"),
        (lambda X: SparsifiedSpectralEmbedding(20_000).fit(X), "n_components=20000"),
        (lambda X: KernelPCAApprox(20_000).fit(X), "n_components=20000"),
        (lambda X: LaplacianLabelPropagation().fit(X, np.arange(len(X))), "classes"),
        (lambda X: KernelGraphTransformer(kernel=kernels.Student(), eps=1e-3).fit(X), "eps=0.001"),
        (lambda X: KernelGraph(X, kernels.Student()).sparsify(1e-3), "eps=0.001"),
        (
            lambda X: KernelGraph(
                np.sin(X @ np.arange(200).reshape(2, 100)), kernels.Student()
            ).effective_resistance(0, 1, 1e-3),
            "eps=",
        ),
    ],
    ids=["clusters", "embedding", "pca", "classes", "transformer", "sparsify", "resistance"],
)
def test_work_that_cannot_fit_is_refused_naming_the_parameter(work, cause, monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 2**30)
    with pytest.raises(ValueError, match=f"{cause}.*GiB"):
        work(np.random.default_rng(0).random((30_000, 2)))


@pytest.mark.parametrize(
    "kind", [SparsifiedSpectralClustering, LaplacianLabelPropagation, SparsifiedSpectralEmbedding]
)
def test_a_long_quadratic_fit_is_announced_before_any_heavy_work(kind, monkeypatch):
    def too_late(*arguments, **options):
        raise AssertionError("The graph was sparsified before the warning.")

    monkeypatch.setattr("skgeograph.engine.affinity.complete.sketch", too_late)
    X, y = blobs(700_000, 9)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="quadratic.*minutes.*kernel='auto'"):
            build(kind, kernel=kernels.Exponential()).fit(X, first_labels(y))
