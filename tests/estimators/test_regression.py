"""LaplacianRegressor against the dense harmonic extension."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import (
    BEYOND_CELLS,
    BEYOND_DENSE,
    blobs,
    energy_error,
    first_labels,
    harmonic,
    laplacian,
    weights,
)
from sklearn.metrics import r2_score

from skgeograph import LaplacianRegressor, kernels


def regress(kernel="auto", **params):
    return LaplacianRegressor(kernel, random_state=0, **params)


def square(n, d=2, seed=0):
    return np.random.default_rng(seed).random((n, d))


def padded(known, n):
    return np.concatenate([known, np.full((n - len(known), *known.shape[1:]), np.nan)])


@pytest.mark.parametrize(
    ("X", "kernel"),
    [
        pytest.param(square(300), kernels.Gaussian(30.0), id="dense"),
        pytest.param(square(BEYOND_DENSE), kernels.Gaussian(30.0), id="cells"),
        pytest.param(square(BEYOND_DENSE), kernels.Gaussian(3000.0), id="narrow"),
        pytest.param(square(BEYOND_DENSE), kernels.Power(-2.0), id="singular"),
        pytest.param(square(BEYOND_DENSE, 12), kernels.Exponential(8.0), id="many dimensions"),
    ],
)
def test_the_fit_is_the_harmonic_extension_within_tol(X, kernel):
    L, known = laplacian(weights(X, kernel)), X[:10, :2] * [1, 1e6] + [1e3, 0]
    exact = harmonic(L, known - known.mean(axis=0))
    for tol in (1e-3, 1e-7):
        fitted = regress(kernel, tol=tol).fit(X, padded(known, len(X))).transduction_
        assert_array_equal(fitted[:10], known)
        assert energy_error(fitted - known.mean(axis=0), exact, L) <= tol


@pytest.mark.parametrize("n", [300, BEYOND_DENSE])
def test_a_new_row_gets_the_mean_over_its_edges(n):
    X, later, kernel = square(n), 2 * square(2100, seed=1) - 0.5, kernels.Gaussian(100.0)
    model, edges = regress(kernel).fit(X, padded(X[:40, 0], n)), kernel(later, X)
    assert_allclose(
        model.predict(later), edges @ model.transduction_ / edges.sum(axis=1), atol=1e-5
    )


@pytest.mark.parametrize("n", [2000, BEYOND_CELLS])
def test_the_default_recovers_a_smooth_function_within_the_range_of_its_targets(n):
    X = square(n + 200)
    y = np.sin(3 * X[:, 0]) + X[:, 1]
    model = regress().fit(X[:n], padded(y[:300], n))
    assert_array_equal(model.transduction_[:300], y[:300])
    assert r2_score(y[:n], model.transduction_) > 0.97 and model.score(X[n:], y[n:]) > 0.97
    assert y[:300].min() <= model.transduction_.min() <= model.transduction_.max() <= y[:300].max()


@pytest.mark.parametrize("shape", [(), (1,), (3,)])
def test_results_have_the_shape_of_the_targets_and_constants_stay_constant(shape):
    model = regress().fit(square(100), padded(np.full((5, *shape), 2.5), 100))
    assert_allclose(model.transduction_, np.full((100, *shape), 2.5), strict=True)
    assert_allclose(model.predict(square(7, seed=1)), np.full((7, *shape), 2.5), strict=True)


def test_equal_rows_share_the_weighted_mean_of_their_targets():
    model = regress().fit([[0], [0], [0], [1]], [1, 5, np.nan, 0], sample_weight=[3, 1, 9, 1])
    assert_array_equal(model.transduction_, [2, 2, 2, 0])


def test_the_score_skips_rows_without_a_target():
    X = square(300)
    model, y = regress().fit(X, padded(X[:30, 0], 300)), padded(X[:99, 0], 300)
    assert model.score(X, y) == pytest.approx(r2_score(y[:99], model.transduction_[:99]))


@pytest.mark.parametrize("n", [300, BEYOND_DENSE, BEYOND_CELLS])
@pytest.mark.parametrize("params", [{}, {"gamma": 1.0}], ids=["auto", "rbf"])
def test_rows_that_no_target_reaches_are_counted_and_take_the_nearest_value(params, n):
    X, y = blobs(n, radius=0)
    X[:, 0] += np.array([0, 1000, 1100])[y]
    with pytest.warns(UserWarning, match=f"No label reaches {n // 3} "):
        model = regress(**params).fit(X, np.where(y < 2, first_labels(y, marker=np.nan), np.nan))
    assert_allclose(model.transduction_, np.minimum(y, 1), atol=1e-3)


@pytest.mark.parametrize(("metric", "least"), [("euclidean", 0.97), ("manhattan", 0.35)])
def test_few_targets_in_many_features_are_not_flattened_to_their_mean(metric, least):
    X = square(1700, 10)
    y = X @ np.linspace(1, 2, 10)
    plain, refined = (
        regress(metric=metric, refine=refine).fit(X[:1500], padded(y[:80], 1500))
        for refine in (False, "auto")
    )
    assert plain.score(X[80:], y[80:]) < min(least, 0.45)
    assert r2_score(y[80:1500], refined.transduction_[80:]) > least
    assert refined.score(X[1500:], y[1500:]) > least
    assert_array_equal(refined.transduction_[:80], y[:80])


def test_the_ridge_does_not_cut_across_the_turns_of_a_spiral():
    t = np.linspace(3, 30, 1500)
    X, y = np.column_stack([t * np.cos(t), t * np.sin(t)]), np.sin(t**2 / 60)
    assert regress().fit(X, np.where(np.arange(1500) % 40 == 19, y, np.nan)).score(X, y) > 0.9


def test_smoothing_averages_each_target_with_its_neighbours():
    X, kernel = square(200), kernels.Gaussian(30.0)
    y, W = np.random.default_rng(1).normal(size=50), weights(X, kernel)
    fitted = regress(kernel, smoothing=3, tol=1e-9).fit(X, padded(y, 200)).transduction_
    means = W @ fitted / W.sum(axis=1)
    assert_allclose(fitted, np.append((y + 3 * means[:50]) / 4, means[50:]), atol=1e-7)


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_automatic_smoothing_removes_noise_and_leaves_exact_targets(noise, refine):
    X = square(800)
    y = np.sin(5 * X[:, 0]) * np.cos(3 * X[:, 1])
    noisy = y + noise * np.random.default_rng(1).normal(size=800)
    model = regress(smoothing="auto", refine=refine).fit(X, noisy)
    assert (model.smoothing_ > 0) == (noise > 0)
    assert np.std(model.transduction_ - y) <= noise / 2.5


def test_a_little_smoothing_moves_the_targets_a_little():
    X, y = square(200), np.random.default_rng(1).normal(size=200)
    assert 0 < np.abs(regress(smoothing=1e-3).fit(X, y).transduction_ - y).max() < 0.01


@pytest.mark.parametrize("smoothing", [-1, np.nan, np.inf, "much"])
def test_a_bad_smoothing_is_named(smoothing):
    with pytest.raises(ValueError, match="smoothing="):
        regress(smoothing=smoothing).fit(square(20), np.arange(20.0))
