"""KernelPCAApprox, on each of its routes, against the eigenpairs of the stored matrix."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
from sklearn.datasets import load_digits
from sklearn.decomposition import KernelPCA
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

from skgeograph import KernelPCAApprox, kernels
from skgeograph.engine.multiply import dense
from skgeograph.engine.regression import expansion
from skgeograph.utils.parallel import single_threaded_blas


def cloud(n, d, seed=0):
    """Points whose spread falls from axis to axis, so that eigenvalues are apart."""
    return np.random.default_rng(seed).normal(size=(n, d)) * 0.75 ** np.arange(d)


def dense_answer(K, count):
    K = K - K.mean(axis=0)
    K -= K.mean(axis=1, keepdims=True)
    values, vectors = scipy.linalg.eigh(K, subset_by_index=(len(K) - count, len(K) - 1))
    values, vectors = values[::-1], vectors[:, ::-1]
    return values, vectors * np.sqrt(np.maximum(values, 0))


def distance_up_to_sign(A, B):
    return np.linalg.norm(A * np.sign((A * B).sum(axis=0)) - B) / np.linalg.norm(B)


@pytest.fixture(autouse=True)
def one_blas_thread():
    """The dense answers are small, and BLAS threads crawl on a busy machine."""
    with single_threaded_blas():
        yield


ROUTES = [("dense", 6), ("cells", 2), ("landmarks", 12), ("lanczos", 2), ("lanczos", 12)]
routes = pytest.mark.parametrize(("route", "d"), ROUTES)


@routes
@pytest.mark.parametrize("tol", [1e-2, 1e-3])
def test_each_route_keeps_tol_and_knows_its_error(route, d, tol, force_route):
    force_route(route)
    X = cloud(900, d)
    model = KernelPCAApprox(4, gamma=0.3, tol=tol, random_state=0)
    Z = model.fit_transform(X)
    values, scores = dense_answer(kernels.Gaussian(0.3)(X), 4)
    assert model.plan_.solve.method == route
    assert abs(model.eigenvalues_ / values - 1).max() - 1e-13 <= model.error_ <= tol
    assert distance_up_to_sign(Z, scores) <= np.sqrt(tol)
    np.testing.assert_allclose(model.transform(X), Z, atol=1e-9)
    np.testing.assert_allclose(model.eigenvectors_.T @ model.eigenvectors_, np.eye(4), atol=tol)


@routes
def test_weights_are_repeated_rows(route, d, force_route):
    force_route(route)
    X, weights = cloud(800, d), np.random.default_rng(1).integers(0, 3, 800)
    model = KernelPCAApprox(3, tol=1e-3, random_state=0)
    Z = model.fit_transform(X, sample_weight=weights)
    repeated = np.repeat(X, weights, axis=0)
    assert model.kernel_.gamma == pytest.approx(1 / repeated.var(axis=0).sum())
    values = dense_answer(model.kernel_(repeated), 3)[0]
    np.testing.assert_allclose(model.eigenvalues_, values, rtol=1e-3)
    np.testing.assert_allclose(model.transform(X), Z, atol=1e-9)
    np.testing.assert_allclose(model.fit(repeated).eigenvalues_, values, rtol=1e-3)


@pytest.mark.parametrize(("route", "n"), [("dense", 40), ("dense", 300), ("lanczos", 300)])
def test_rows_of_vanishing_weight_are_still_embedded(route, n, force_route):
    force_route(route)
    X, model = cloud(n, 6), KernelPCAApprox(random_state=0)
    Z = model.fit_transform(X, sample_weight=np.where(np.arange(n) % 2, 1, 1e-100))
    np.testing.assert_allclose(model.transform(X), Z, atol=1e-9)


@routes
def test_threads_seeds_and_row_order_keep_the_signs(route, d, force_route):
    force_route(route)
    X = cloud(450, d)
    X = np.vstack([X, -X])
    one, two = (KernelPCAApprox(2, n_jobs=n, random_state=0).fit_transform(X) for n in (1, 2))
    np.testing.assert_array_equal(one, two)
    for seed in (1, 2):
        order = np.random.default_rng(seed).permutation(len(X))
        other = KernelPCAApprox(2, random_state=seed).fit_transform(X[order])
        assert ((one[order] * other).sum(axis=0) > 0.9 * (one**2).sum(axis=0)).all()


@routes
def test_units_origin_and_constant_columns_do_not_matter(route, d, force_route):
    force_route(route)
    X = cloud(900, d)
    moved = np.column_stack([X * 1e-3 + 1.7e6, np.full((900, 5), 7.0)])
    moved.flags.writeable = False
    model = KernelPCAApprox(3, tol=1e-3, random_state=0)
    assert distance_up_to_sign(model.fit_transform(moved), model.fit_transform(X)) <= 0.03


@routes
def test_a_fit_survives_pickling_and_later_changes_to_x(route, d, force_route):
    force_route(route)
    X, new = cloud(900, d), cloud(20, d, seed=1)
    model = KernelPCAApprox(3, random_state=0).fit(X)
    expected = model.transform(new)
    X[:] = 0
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).transform(new), expected)


def test_fast_products_serve_fit_and_transform(force_route, monkeypatch):
    force_route("cells")
    monkeypatch.setattr(expansion, "_NUMPY_ENTRIES", 0)
    monkeypatch.setattr(dense, "MOST_ENTRIES", 0)
    monkeypatch.setattr(expansion, "_CHUNK_ROWS", 200)
    X = cloud(2500, 2)
    model = KernelPCAApprox(3, gamma=0.3, random_state=0)
    Z = model.fit_transform(X)
    assert model.plan_.solve.method == "cells"
    assert model.plan_.multiply.method in ("direct", "gauss", "polynomial")
    exact = KernelPCA(3, kernel="rbf", gamma=0.3, random_state=0).fit(X)
    assert abs(model.eigenvalues_ / exact.eigenvalues_ - 1).max() <= model.error_ <= 1e-2
    np.testing.assert_allclose(model.transform(X[:50]), Z[:50], atol=1e-5)


def test_a_small_remote_group_is_not_missed_by_landmarks(force_route):
    force_route("landmarks")
    X = cloud(1200, 12)
    X[:25] = 0.1 * X[:25] + 30
    values = dense_answer(kernels.Gaussian(0.1)(X), 6)[0]
    assert abs(values - 25).min() < 4
    model = KernelPCAApprox(6, gamma=0.1, random_state=0).fit(X)
    np.testing.assert_allclose(model.eigenvalues_, values, rtol=1e-2)


def test_few_landmarks_resolve_a_cluster_of_nearly_equal_eigenvalues(force_route):
    force_route("landmarks")
    X = np.random.default_rng(0).normal(size=(1500, 20))
    model = KernelPCAApprox(random_state=0).fit(X)
    values = dense_answer(model.kernel_(X), 2)[0]
    assert abs(model.eigenvalues_ / values - 1).max() <= model.error_ <= 1e-2
    assert len(model._points) <= 400


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    ("kernel", "route"),
    [
        ("rbf", "dense"),
        ("rbf", "lanczos"),
        ("poly", "dense"),
        ("poly", "landmarks"),
        ("poly", "lanczos"),
        ("cosine", "features"),
        ("linear", "features"),
    ],
)
def test_names_mean_what_they_mean_in_scikit_learn(kernel, container, route, force_route):
    force_route(route)
    X = cloud(450, 8) + 0.2
    X[abs(X) < 0.2] = 0
    gamma = 0.2 if kernel == "rbf" else None
    exact = KernelPCA(3, kernel=kernel, gamma=gamma, random_state=0).fit(X[:400])
    model = KernelPCAApprox(3, kernel=kernel, gamma=gamma, tol=1e-6, random_state=0)
    assert model.fit(container(X[:400])).plan_.solve.method == route
    np.testing.assert_allclose(model.eigenvalues_, exact.eigenvalues_, rtol=1e-6)
    for new in (X[400:], sp.csr_array(X[400:])):
        assert distance_up_to_sign(model.transform(new), exact.transform(X[400:])) <= 1e-3


@pytest.mark.parametrize("kernel", ["rbf", "linear", "cosine"])
def test_sparse_rows_too_wide_to_make_dense(kernel):
    narrow = sp.random_array((3000, 40), density=0.2, format="csr", rng=0) * 0.9 ** np.arange(40)
    narrow = sp.csr_array(narrow)
    wide = sp.csr_array((narrow.data, narrow.indices * 10_000, narrow.indptr), (3000, 400_000))
    models = [
        KernelPCAApprox(kernel=kernel, random_state=0).fit(X) for X in (wide, narrow.toarray())
    ]
    np.testing.assert_allclose(models[0].eigenvalues_, models[1].eigenvalues_, rtol=2e-2)


@pytest.mark.parametrize("kernel", [kernels.Threshold(1.0), kernels.Power(1.5)])
@pytest.mark.parametrize("route", ["dense", "lanczos"])
def test_an_indefinite_kernel_gives_its_largest_positive_eigenvalues(kernel, route, force_route):
    force_route(route)
    X = cloud(600, 2)
    values = dense_answer(kernel(X), 600)[0]
    assert values[-1] < -values[3] / 2
    model = KernelPCAApprox(4, kernel=kernel, tol=1e-5, random_state=0).fit(X)
    np.testing.assert_allclose(model.eigenvalues_, values[:4], rtol=1e-5)


@pytest.mark.parametrize("route", ["dense", "cells", "landmarks", "lanczos"])
def test_components_that_do_not_exist_are_zero(route, force_route):
    force_route(route)
    kernel = kernels.RadialPolynomial((0, -0.5)) if route == "cells" else kernels.Polynomial(1)
    X = cloud(600, 2)
    model = KernelPCAApprox(5, kernel=kernel, random_state=0)
    Z = model.fit_transform(X)
    # A reduced problem with too few components hands over to Lanczos.
    assert model.plan_.solve.method == ("dense" if route == "dense" else "lanczos")
    np.testing.assert_allclose(model.eigenvalues_[:2], dense_answer(X @ X.T, 2)[0], rtol=1e-6)
    assert not (model.eigenvalues_[2:].any() or Z[:, 2:].any() or model.transform(X)[:, 2:].any())
    assert KernelPCAApprox(5).fit_transform(X[:3]).shape == (3, 5)


def test_a_linear_kernel_ignores_a_huge_offset():
    X = cloud(300, 3)
    model = KernelPCAApprox(4, kernel="linear").fit(X + 1.7e9)
    np.testing.assert_allclose(model.eigenvalues_, [*dense_answer(X @ X.T, 3)[0], 0], rtol=1e-6)


@pytest.mark.parametrize("container", [np.asarray, sp.coo_matrix])
@pytest.mark.parametrize("n", [30, 400])
def test_a_precomputed_matrix_may_be_directed_and_weighted(container, n):
    X, rng = cloud(n, 3), np.random.default_rng(1)
    K, weights = kernels.Gaussian(0.5)(X) * rng.uniform(0.9, 1.1, (n, n)), rng.integers(0, 3, n)
    rows = np.repeat(np.arange(n), weights)
    model = KernelPCAApprox(3, kernel="precomputed", random_state=0)
    Z = model.fit_transform(container(K), sample_weight=weights)
    values, scores = dense_answer((K + K.T)[np.ix_(rows, rows)] / 2, 3)
    np.testing.assert_allclose(model.eigenvalues_, values, rtol=1e-6)
    np.testing.assert_allclose(model.transform(container(K[:7])), Z[:7], atol=1e-12)
    assert distance_up_to_sign(Z[rows], scores) <= 0.05


def test_one_outlier_does_not_set_the_bandwidth():
    X = cloud(300, 2)
    model = KernelPCAApprox().fit(np.vstack([X, [1e8, 0], [0, 1e4]]))
    assert model.kernel_.gamma == pytest.approx(1 / X.var(axis=0).sum())


@pytest.mark.parametrize(("container", "n"), [(np.asarray, 1500), (sp.csr_array, 500)])
def test_the_inverse_removes_noise(container, n):
    rng = np.random.default_rng(0)
    clean = rng.permutation(load_digits().data / 16)
    noisy = clean[-200:] + rng.normal(scale=0.3, size=(200, 64))
    model = KernelPCAApprox(24, gamma=0.03, fit_inverse_transform=True, random_state=0)
    restored = model.fit(container(clean[:n])).inverse_transform(model.transform(noisy))
    assert ((restored - clean[-200:]) ** 2).mean() <= 0.4 * 0.3**2
    with pytest.raises(ValueError, match="n_components"):
        model.inverse_transform(noisy)
    with pytest.raises(NotFittedError, match="fit_inverse_transform"):
        KernelPCAApprox().fit(noisy).inverse_transform(noisy[:, :2])


def test_frames_go_in_and_come_out_with_names():
    frame = pd.DataFrame(cloud(30, 2), columns=["a", "b"], index=range(30, 60))
    result = KernelPCAApprox().set_output(transform="pandas").fit_transform(frame)
    assert list(result.columns) == ["kernelpcaapprox0", "kernelpcaapprox1"]
    assert result.index.equals(frame.index)


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"n_components": 0}, "n_components"),
        ({"n_components": 10**12}, "n_components"),
        ({"kernel": "laplacian"}, "kernel"),
        ({"kernel": kernels.Power(-1.0)}, "not finite"),
        ({"kernel": "poly", "gamma": 1e200, "degree": 1, "coef0": np.nan}, "coef0"),
        ({"kernel": "precomputed"}, "square"),
        ({"kernel": "precomputed", "fit_inverse_transform": True}, "fit_inverse_transform"),
        ({"gamma": -1}, "gamma"),
        ({"gamma": 1e15}, "gamma=None"),
        ({"tol": 0}, "tol"),
        ({"alpha": 0}, "alpha"),
    ],
)
def test_refusals_name_the_cause(params, cause):
    with pytest.raises(ValueError, match=cause):
        KernelPCAApprox(**params).fit(cloud(50, 2))


@pytest.mark.parametrize(
    ("name", "value", "unused", "used"),
    [
        ("gamma", 0.3, {"kernel": "linear"}, {"kernel": "poly"}),
        ("gamma", 0.3, {"kernel": "cosine"}, {"kernel": "rbf"}),
        ("degree", 2, {"kernel": "rbf"}, {"kernel": "poly"}),
        ("coef0", 0.5, {"kernel": kernels.Polynomial()}, {"kernel": "poly"}),
        ("alpha", 0.1, {}, {"fit_inverse_transform": True}),
    ],
)
def test_a_parameter_acts_or_warns(name, value, unused, used):
    X = cloud(60, 3)
    with pytest.warns(UserWarning, match=f"{name}={value} has no effect") as caught:
        KernelPCAApprox(**unused, **{name: value}).fit(X)
    assert caught[0].filename == __file__

    def result(**params):
        model = KernelPCAApprox(**used, **params)
        Z = model.fit_transform(X)
        return model.inverse_transform(Z) if name == "alpha" else Z

    assert abs(result(**{name: value}) - result()).max() > 1e-3


def test_equal_rows_have_no_components():
    with pytest.raises(ValueError, match="distinct"):
        KernelPCAApprox().fit(np.ones((50, 2)))


def test_shortfalls_are_announced():
    X = cloud(200, 2)
    with pytest.warns(ConvergenceWarning, match="tol"):
        assert KernelPCAApprox(4, gamma=1e-4, tol=1e-12).fit(X).error_ > 1e-12
    with pytest.warns(UserWarning, match="no eigenvalue"):
        assert not KernelPCAApprox(kernel=kernels.Power(0.5)).fit_transform(X).any()


@parametrize_with_checks([KernelPCAApprox()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)
