"""KernelDensityApprox and its drop-in against sums over every row."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import blobs
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.distance import cdist
from scipy.special import logsumexp
from scipy.stats import kstest
from sklearn.neighbors import KernelDensity
from sklearn.utils.estimator_checks import parametrize_with_checks

from skgeograph import KernelDensityApprox, compat
from skgeograph.engine.density import sums
from skgeograph.engine.density.shapes import SHAPES, log_profile, log_volume

X = blobs(1200)[0]
shapes = pytest.mark.parametrize("shape", SHAPES)


@parametrize_with_checks([KernelDensityApprox(random_state=0)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@shapes
@pytest.mark.parametrize("d", [2, 12])
def test_log_densities_keep_tol_from_the_peak_to_the_far_tail(shape, d, monkeypatch):
    monkeypatch.setattr(sums, "_NUMPY_ENTRIES", 0)
    rng, rows, h = np.random.default_rng(0), blobs(3000, d)[0], 0.15 * d
    weights = 10 ** rng.uniform(-4, 4, 3000)
    queries = rows[:1500] + rng.normal(size=(1500, d)) * np.geomspace(1e-3, 1e3, 1500)[:, None]
    terms = log_profile(shape, cdist(queries, rows, "sqeuclidean") / h**2)
    expected = logsumexp(terms, axis=1, b=weights / weights.sum())
    expected -= log_volume(shape, d) + d * np.log(h)
    one, two = (
        KernelDensityApprox(h, kernel=shape, n_jobs=k).fit(rows, sample_weight=weights)
        for k in (1, 2)
    )
    assert expected.min() < -800
    assert_allclose(one.score_samples(queries), expected, rtol=1e-12, atol=1e-3)
    assert_array_equal(one.score_samples(queries), two.score_samples(queries))


@shapes
@pytest.mark.filterwarnings("ignore:divide by zero")  # scikit-learn's, at a weight of zero.
def test_the_drop_in_gives_scikit_learns_densities(shape, monkeypatch):
    monkeypatch.setenv("SKGEOGRAPH_FALLBACK", "0")
    rows, weights = X[:, :1], np.arange(1200) % 3
    ours, theirs = (
        kind(bandwidth="silverman", kernel=shape).fit(rows, sample_weight=weights)
        for kind in (compat.KernelDensity, KernelDensity)
    )
    ours = pickle.loads(pickle.dumps(ours))
    assert_allclose(np.exp(ours.score_samples(rows)), np.exp(theirs.score_samples(rows)), atol=1e-9)
    if shape == "gaussian":
        assert_array_equal(ours.sample(5, 0), theirs.sample(5, 0))


@shapes
def test_the_density_integrates_to_one_and_samples_follow_it(shape):
    model = KernelDensityApprox(0.5, kernel=shape).fit(np.zeros((1, 3)))
    radii = np.linspace(0, 12, 24_001)
    shells = 4 * np.pi * radii**2 * np.exp(model.score_samples(np.outer(radii, [1, 0, 0])))
    within = cumulative_trapezoid(shells, radii, initial=0)
    assert within[-1] == pytest.approx(1, abs=2e-3)
    drawn = np.linalg.norm(model.sample(20_000, random_state=0), axis=1)
    assert kstest(drawn, lambda r: np.interp(r, radii, within)).pvalue > 1e-3


def test_the_density_at_the_rows_themselves_takes_the_planned_product():
    rows = np.round(blobs(20_000)[0], 1)
    model = KernelDensityApprox(0.3).fit(rows)
    expected = logsumexp(-cdist(rows[:300], rows, "sqeuclidean") / 0.18, axis=1)
    assert model.plan_.multiply.method == "gauss"
    assert_allclose(model.score_samples(rows)[:300], expected - np.log(3600 * np.pi), atol=1e-3)


def test_samples_follow_the_weights():
    model = KernelDensityApprox(0.01).fit([[0.0], [1.0], [9.0]], sample_weight=[1, 3, 0])
    assert model.sample(5000, random_state=0).mean() == pytest.approx(0.75, abs=0.02)


@pytest.mark.parametrize("shape", ["gaussian", "exponential"])
@pytest.mark.parametrize("d", [1, 2, 12])
def test_the_bandwidth_has_about_the_best_held_out_likelihood(shape, d):
    rows = blobs(700, max(d, 2))[0][:, :d]
    z = cdist(rows, rows, "sqeuclidean") + np.diag(np.full(700, np.inf))

    def likelihood(h):
        return logsumexp(log_profile(shape, z / h**2), axis=1).mean() - d * np.log(h)

    h = KernelDensityApprox(kernel=shape, random_state=0).fit(rows).bandwidth_
    assert likelihood(h) > max(likelihood(h * factor) for factor in (0.5, 0.8, 1.25, 2)) - 2e-3


def test_copies_units_and_a_fill_value_leave_the_bandwidth_alone():
    def bandwidth(rows):
        return KernelDensityApprox(random_state=0).fit(rows).bandwidth_

    copies = np.tile(X, (5, 1))
    jittered = copies + 1e-9 * np.random.default_rng(0).normal(size=copies.shape)
    found = [*map(bandwidth, (copies, jittered, [*X, [1e36, 0]])), bandwidth(X * 1e5 + 1e9) / 1e5]
    assert_allclose(found, bandwidth(X), rtol=0.1)


def test_a_bounded_kernel_gets_the_variance_of_the_best_gaussian():
    gaussian, tophat = (
        KernelDensityApprox(kernel=shape, random_state=0).fit(X) for shape in ("gaussian", "tophat")
    )
    assert tophat.bandwidth_ == pytest.approx(2 * gaussian.bandwidth_)


@pytest.mark.parametrize(("name", "value"), [("bandwidth", 0), ("kernel", "rbf"), ("tol", -1)])
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=f"{name}={value!r}"):
        KernelDensityApprox(**{name: value}).fit(X)
