"""KernelRidgeApprox against scikit-learn's stored solutions, and its own choices."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_friedman1
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as foreign
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.utils.estimator_checks import parametrize_with_checks

from skgeograph import KernelRidgeApprox, compat, kernels
from skgeograph.engine.regression import ridge, tuning, variance
from skgeograph.utils import limits


def field(n, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 2))
    return X, np.sin(9 * X[:, 0]) * np.cos(5 * X[:, 1]) + noise * rng.normal(size=n)


X, Y = field(400)
LATER, TRUTH = field(300, 0, seed=1)


def fit(X, y, weights=None, **params):
    return KernelRidgeApprox(random_state=0, **params).fit(X, y, weights)


@pytest.fixture(params=["stored", "iterated"])
def either_solver(request, monkeypatch):
    if request.param == "iterated":
        monkeypatch.setattr(ridge, "DENSE_POINTS", 0)


@parametrize_with_checks([KernelRidgeApprox(random_state=0)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    "params", [{"kernel": "rbf", "gamma": 0.1}, {"kernel": "poly"}, {"kernel": "cosine"}], ids=str
)
def test_a_named_kernel_is_kernel_ridge(params, storage, either_solver, monkeypatch):
    rng = np.random.default_rng(0)
    rows = rng.random((360, 300)) * (rng.random((360, 300)) < 0.2)
    rows[:300, 60:] = 0
    rows[100:130] = rows[:30]
    targets, weights = rng.normal(size=(300, 2)), rng.integers(0, 4, 300) / 2
    expected = KernelRidge(0.1, **params).fit(rows[:300], targets, weights)
    monkeypatch.setenv("SKGEOGRAPH_FALLBACK", "0")
    drop_in = compat.KernelRidge(0.1, **params)
    for model in (KernelRidgeApprox(0.1, fit_intercept=False, tol=1e-7, **params), drop_in):
        model.fit(storage(rows[:300]), targets, weights)
        assert_allclose(model.predict(rows[300:]), expected.predict(rows[300:]), atol=1e-4)
    assert_allclose(drop_in.dual_coef_, expected.dual_coef_, atol=1e-3)


def test_the_drop_in_takes_a_ridge_for_each_target(monkeypatch):
    monkeypatch.setenv("SKGEOGRAPH_FALLBACK", "0")
    ours, theirs = (
        kind([0.1, 3.0], kernel="rbf").fit(X, X**2) for kind in (compat.KernelRidge, KernelRidge)
    )
    assert_allclose(ours.predict(LATER), theirs.predict(LATER), atol=1e-8)


def test_a_linear_kernel_with_an_intercept_is_ridge(either_solver):
    expected = Ridge(3.0).fit(X + 10, Y)
    model = fit(X + 10, Y, alpha=3.0, kernel="linear", tol=1e-6)
    assert_allclose(model.predict(LATER), expected.predict(LATER), atol=1e-5)
    assert model.intercept_ == pytest.approx(expected.intercept_, abs=1e-5)


def test_thousands_of_rows_take_a_fast_product_and_ignore_the_threads():
    rows, y = field(3200)
    params = {"alpha": 0.01, "kernel": "rbf", "gamma": 60.0}
    one, two = (fit(rows, y, fit_intercept=False, n_jobs=k, **params) for k in (1, 2))
    assert one.plan_.multiply.method == "gauss" and 1 < one.n_iter_ < 40
    expected = KernelRidge(**params).fit(rows, y).predict(LATER)
    assert np.linalg.norm(one.predict(LATER) - expected) < 1e-3 * np.linalg.norm(expected)
    assert_array_equal(one.predict(LATER), two.predict(LATER))


@pytest.mark.parametrize(("stored", "slack"), [(2500, 1e-6), (0, 0.1)])
def test_deviations_are_those_of_a_gaussian_process(stored, slack, monkeypatch):
    monkeypatch.setattr(variance, "DENSE_POINTS", stored)
    model = fit(X, Y, alpha=0.02, kernel=kernels.Matern([0.2, 0.4]), fit_intercept=False)
    covariance = foreign.Matern([0.2, 0.4]) + foreign.WhiteKernel(0.02)
    process = GaussianProcessRegressor(model.signal_variance_ * covariance, optimizer=None)
    expected = process.fit(X, Y).predict(LATER, return_std=True)[1]
    ratios = model.predict(LATER, return_std=True)[1] / expected
    assert ratios.min() > 1 - 1e-6 and ratios.max() < 1 + slack


@pytest.mark.parametrize("nu", [0.5, 1.5, np.inf])
def test_the_parameters_of_a_drawn_process_are_recovered(nu):
    rng = np.random.default_rng(0)
    rows = rng.random((1200, 2))
    covariance = kernels.Matern([0.05, 0.15], nu)(rows) + 0.003 * np.eye(1200)
    model = fit(rows, 7 + 3 * np.linalg.cholesky(covariance) @ rng.normal(size=1200))
    assert model.kernel_.nu == nu
    assert_allclose(np.log(model.kernel_.length_scale), np.log([0.05, 0.15]), atol=0.45)
    assert 0.6 * 9 < model.signal_variance_ < 1.6 * 9


@pytest.mark.parametrize("kernel", ["auto", "rbf", kernels.Matern(0.4), "poly"], ids=str)
def test_intervals_cover_new_measurements(kernel):
    rows, y = field(1000, seed=2)
    mean, std = fit(X, Y, kernel=kernel).predict(rows, return_std=True)
    assert 0.92 < np.mean(np.abs(y - mean) < 1.96 * std) < 0.985


@pytest.mark.parametrize(("noise", "larger"), [(0.01, False), (30, True)])
def test_under_heavy_noise_the_kernel_is_chosen_on_more_rows(noise, larger, monkeypatch):
    sizes, sample = [], tuning.sampled_sets
    monkeypatch.setattr(
        tuning, "sampled_sets", lambda *args: sizes.append(args[2]) or sample(*args)
    )
    rng = np.random.default_rng(0)
    walk = rng.normal(size=2100).cumsum()
    fit(np.arange(2100.0)[:, None], walk + noise * rng.normal(size=2100))
    assert (max(sizes) > min(sizes)) == larger


def test_features_without_effect_get_long_lengths():
    rows, y = make_friedman1(900, noise=0.3, random_state=0)
    model = fit(rows[:600], y[:600])
    lengths = model.kernel_.length_scale
    assert lengths[5:].min() > 5 * lengths[:3].max() and model.score(rows[600:], y[600:]) > 0.99


def test_a_function_without_noise_is_fitted_far_more_closely_than_tol(either_solver):
    assert np.abs(fit(*field(700, 0)).predict(LATER) - TRUTH).mean() < 1e-4


def test_no_unit_origin_constant_column_or_scale_of_the_weights_matters():
    def changed(rows):
        return np.column_stack([rows * [1e4, 1e-3] + [5e6, 0], np.full(len(rows), 3.0)])

    weights = np.random.default_rng(0).uniform(0.5, 2, len(Y))
    expected = fit(X, Y, weights).predict(LATER, return_std=True)
    mean, std = fit(changed(X), 1e6 * Y - 3e7, weights / 1e5).predict(changed(LATER), True)
    assert_allclose([(mean + 3e7) / 1e6, std / 1e6], expected, atol=1e-3)


def test_one_fill_value_does_not_set_the_lengths():
    rows = X.copy()
    rows[0, 0] = 1e36
    assert fit(rows, Y).score(LATER, TRUTH) > 0.99


def test_repeated_measurements_tell_the_noise_and_copies_do_not():
    rows = np.repeat(X[:8], 50, axis=0)
    y = 5 * rows[:, 0] + np.random.default_rng(0).normal(0, 0.3, 400)
    assert fit(rows, y).noise_variance_ == pytest.approx(0.09, rel=0.15)
    twice = fit(np.tile(X, (2, 1)), np.tile(Y, 2))
    assert_allclose(twice.predict(LATER), fit(X, Y).predict(LATER), atol=1e-6)


def test_haversine_joins_the_two_sides_of_the_date_line():
    rng = np.random.default_rng(0)
    places = rng.uniform([-1, 2.5], [1, 3.1], (300, 2))
    beyond = np.array([[0.3, -3.13], [-0.5, -3.1]])
    model = fit(places, np.sin(places).sum(axis=1), metric="haversine")
    assert_allclose(model.predict(beyond), np.sin(beyond).sum(axis=1), atol=0.01)
    with pytest.raises(ValueError, match="radians"):
        model.predict(np.degrees(beyond))


@pytest.mark.parametrize("rows", [X[:1], X[:2], X[:3] * 0, X])
def test_a_constant_target_is_predicted(rows):
    mean, std = fit(rows, np.full(len(rows), 0.1)).predict(LATER, return_std=True)
    assert_allclose([mean, std], [np.full(300, 0.1), np.zeros(300)], atol=1e-12)


def test_without_a_ridge_the_targets_are_interpolated(either_solver):
    assert_allclose(fit(X, Y, alpha=0, kernel=kernels.Matern(0.2)).predict(X), Y, atol=3e-3)


def test_a_system_beyond_float64_warns(either_solver):
    with pytest.warns(ConvergenceWarning, match="raise alpha"):
        fit(X, Y, alpha=1e-18, gamma=1.0)


def test_a_saved_model_answers_alike_and_lazily_for_a_dask_array():
    model = fit(X, np.column_stack([Y, X[:, 0]]))
    expected = model.predict(LATER, return_std=True)
    lazy = pickle.loads(pickle.dumps(model)).predict(da.from_array(LATER, (100, 2)), True)
    assert_allclose([part.compute() for part in lazy], expected, atol=1e-9)


def test_a_long_wait_is_announced_and_shown(monkeypatch, capfd):
    monkeypatch.setattr(limits, "LONG_WAIT", 0)
    rows = np.random.default_rng(0).normal(size=(2600, 12))
    with pytest.warns(UserWarning, match="quadratic time"):
        fit(rows, rows[:, 0], alpha=10.0, gamma=0.03, verbose=True)
    assert "solving" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"alpha": -1}, "alpha=-1"),
        ({"alpha": "best"}, "alpha='best'"),
        ({"kernel": kernels.Threshold(0.3)}, "not positive definite"),
        ({"kernel": kernels.Power(-1.0)}, "not positive definite"),
        ({"kernel": "sigmoid"}, "kernel='sigmoid'"),
        ({"kernel": foreign.Matern(2.0)}, r"skgeograph.kernels.Matern\(2.0, nu=1.5\)"),
        ({"kernel": kernels.Matern([1, 2]), "metric": "haversine"}, "needs one length"),
        ({"metric": "cosine"}, "metric='cosine'"),
        ({"fit_intercept": "no"}, "fit_intercept='no'"),
    ],
)
def test_a_bad_parameter_is_named(params, message):
    with pytest.raises(ValueError, match=message):
        fit(X, Y, **params)


def test_missing_targets_and_dask_input_are_refused_with_the_way_out():
    with pytest.raises(ValueError, match="NaN.*rows whose targets are known"):
        fit(X, np.where(Y > 0, Y, np.nan))
    with pytest.raises(ValueError, match="compute"):
        fit(da.from_array(X), Y)
