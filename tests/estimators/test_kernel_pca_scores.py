"""Reconstruction errors, the linear inverse and hashed rows in KernelPCAApprox."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import blobs
from sklearn.decomposition import PCA, KernelPCA
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import normalize

from skgeograph import KernelPCAApprox, KernelRidgeApprox, kernels


def dense_errors(kernel, X, later, count):
    """Squared distances in feature space from the components' subspace, and from the mean."""
    K, cross = kernel(X), kernel(later, X)
    scores = KernelPCA(count, kernel="precomputed", eigen_solver="dense").fit(K).transform(cross)
    total = np.diag(kernel(later)) - 2 * cross.mean(axis=1) + K.mean()
    return total - (scores**2).sum(axis=1), total


@pytest.mark.parametrize(
    ("route", "kernel", "d", "atol"),
    [
        ("dense", kernels.Gaussian(0.05), 5, 1e-5),
        ("cells", kernels.Gaussian(0.05), 2, 3e-3),
        ("landmarks", kernels.Gaussian(0.02), 5, 3e-3),
        ("lanczos", kernels.Student(0.05), 5, 3e-3),
        ("features", kernels.Linear(), 5, 1e-9),
        ("features", kernels.Cosine(), 5, 1e-9),
    ],
    ids=str,
)
def test_scores_are_those_of_the_dense_components(route, kernel, d, atol, force_route):
    force_route(route)
    X, later = blobs(900, d)[0] + 1, 1.3 * blobs(60, d, seed=1)[0]
    model = KernelPCAApprox(2, kernel=kernel, random_state=0).fit(X)
    missed, total = dense_errors(kernel, X, later, 2)
    assert model.plan_.solve.method == route
    assert_allclose(model.score_samples(later), -missed, atol=atol)
    assert model.score(later) == pytest.approx(1 - missed.sum() / total.sum(), abs=atol)


def test_a_dask_array_is_scored_by_blocks():
    X = blobs(600, 5)[0]
    blocks = da.from_array(X, (200, 5))
    model = KernelPCAApprox(2, gamma=0.02, random_state=0).fit(blocks)
    missed, total = dense_errors(model.kernel_, X, X, 2)
    assert_allclose(model.score_samples(blocks).compute(), -missed, atol=3e-3)
    assert model.score(blocks) == pytest.approx(1 - missed.sum() / total.sum(), abs=3e-3)


def test_a_grid_search_needs_no_scorer():
    angles = np.random.default_rng(0).uniform(0, 9, 300)
    X = angles[:, None] / 5 * np.column_stack([np.cos(angles), np.sin(angles)])
    model = KernelPCAApprox(1, fit_inverse_transform=True, alpha=0.01, random_state=0)
    search = GridSearchCV(model, {"gamma": [300.0, 1.0, 30.0]}, cv=3).fit(X)
    best = search.best_estimator_
    errors = X - best.inverse_transform(best.transform(X))
    assert best.gamma == 1.0
    assert best.score(X) == pytest.approx(1 - (errors**2).sum() / X.var(axis=0).sum() / len(X))


def test_scores_need_a_feature_space():
    assert not hasattr(KernelPCAApprox(kernel="precomputed"), "score_samples")
    X = blobs(100)[0]
    with pytest.raises(ValueError, match="not positive definite"):
        KernelPCAApprox(kernel=kernels.Threshold(2.0)).fit(X).score_samples(X)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("count", [2, 5, 7])
@pytest.mark.parametrize("kernel", ["linear", "cosine", kernels.Polynomial(1, 2.0, 3.0)], ids=str)
def test_the_inverse_of_a_linear_kernel_is_that_of_pca(kernel, count, storage):
    X = blobs(230, 5)[0] + 3
    X = normalize(X) if kernel == "cosine" else X
    exact = PCA(min(count, 5)).fit(X[:200])
    model = KernelPCAApprox(count, kernel=kernel, fit_inverse_transform=True).fit(storage(X[:200]))
    restored = model.inverse_transform(model.transform(storage(X[200:])))
    assert_allclose(restored, exact.inverse_transform(exact.transform(X[200:])), atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        KernelPCAApprox(5, fit_inverse_transform=True, random_state=0),
        KernelPCAApprox(5, kernel="cosine", random_state=0),
        KernelRidgeApprox(random_state=0),
    ],
    ids=str,
)
def test_hashed_rows_cost_memory_by_their_entries(model):
    X = sp.random_array((330, 200), density=0.1, format="csr", rng=0)
    hashed = sp.csr_array((X.data, X.indices * 20_000, X.indptr), shape=(330, 2**22))
    y = X[:, :50].sum(axis=1)
    expected = model.fit(X[:300], y[:300]).score(X[300:], y[300:])
    tracemalloc.start()
    found = model.fit(hashed[:300], y[:300]).score(hashed[300:], y[300:])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == pytest.approx(expected, abs=1e-3) and peak < 25e6
    if getattr(model, "fit_inverse_transform", False):
        restored = model.inverse_transform(np.zeros((1, 5)))
        assert restored.shape == (1, 2**22) and np.count_nonzero(restored) == 200
