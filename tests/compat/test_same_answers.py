"""With the fallback forbidden, each drop-in gives the answer of scikit-learn's own code."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import blobs, first_labels
from sklearn import cluster, decomposition, manifold, semi_supervised
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.pairwise import cosine_similarity, rbf_kernel
from sklearn.neighbors import kneighbors_graph
from threadpoolctl import threadpool_limits

from skgeograph import compat
from skgeograph.compat import _neighbors, kernel_pca, propagation
from skgeograph.engine.multiply import dense
from skgeograph.engine.regression import ridge
from skgeograph.engine.spectral import classical

X, Y = blobs(600, radius=2.5)
NEW = blobs(40, radius=2.5, seed=1)[0]
FEW = first_labels(Y, 30)
ORIGINALS = {
    "SpectralClustering": cluster.SpectralClustering,
    "SpectralEmbedding": manifold.SpectralEmbedding,
    "LabelPropagation": semi_supervised.LabelPropagation,
    "LabelSpreading": semi_supervised.LabelSpreading,
    "KernelPCA": decomposition.KernelPCA,
}


@pytest.fixture(autouse=True)
def no_fallback(monkeypatch):
    monkeypatch.setenv("SKGEOGRAPH_FALLBACK", "0")
    with threadpool_limits(1):
        yield


@pytest.fixture(params=["stored", "implicit"])
def storage(request, monkeypatch):
    """Send a few hundred rows the way of a stored matrix, or that of the fast products."""
    if request.param == "implicit":
        for module in (classical, propagation, kernel_pca):
            monkeypatch.setattr(module, "storing_pays", lambda *args, **kwargs: False)
            monkeypatch.setattr(module, "stored_matrix", None)
        monkeypatch.setattr(dense, "MOST_ENTRIES", 0)
        monkeypatch.setattr(ridge, "DENSE_POINTS", 0)


def fit_both(name, *data, **params):
    theirs = ORIGINALS[name](**params).fit(*data)
    ours = getattr(compat, name)(**params).fit(*data)
    assert ours._on_engine
    assert all(hasattr(ours, name) for name in vars(theirs) if name.endswith("_"))
    return theirs, ours


def as_dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def assert_close(ours, theirs, tol):
    assert ours.shape == theirs.shape and ours.dtype == theirs.dtype
    assert_allclose(ours, theirs, rtol=0, atol=tol * abs(theirs).max())


@pytest.mark.parametrize(
    ("data", "params"),
    [
        (X, {"affinity": "nearest_neighbors", "assign_labels": "discretize"}),
        (X, {"affinity": "laplacian", "assign_labels": "cluster_qr"}),
        (X, {"affinity": "poly", "degree": 2, "coef0": 20}),
        (
            X[:90],
            {"affinity": lambda x, y, s: np.exp(-s * abs(x - y).sum()), "kernel_params": {"s": 1}},
        ),
        (kneighbors_graph(X, 15, mode="distance"), {"affinity": "precomputed_nearest_neighbors"}),
        (cosine_similarity(X) + 0.4, {"affinity": "precomputed"}),
    ],
    ids=["neighbours", "laplacian", "poly", "callable", "given neighbours", "some negative"],
)
def test_clusters_and_their_graph_are_the_same(data, params):
    theirs, ours = fit_both("SpectralClustering", data, n_clusters=3, random_state=0, **params)
    assert np.bincount(theirs.labels_).min() > len(theirs.labels_) / 10
    assert adjusted_rand_score(theirs.labels_, ours.labels_) > 0.98
    assert type(ours.affinity_matrix_) is type(theirs.affinity_matrix_)
    assert_allclose(as_dense(ours.affinity_matrix_), as_dense(theirs.affinity_matrix_))


def test_gaussian_clusters_even_have_the_same_numbers(storage):
    theirs, ours = fit_both("SpectralClustering", X, n_clusters=3, gamma=0.5, random_state=0)
    assert adjusted_rand_score(Y, theirs.labels_) > 0.8
    assert (theirs.labels_ == ours.labels_).mean() > 0.995


@pytest.mark.parametrize("outlier", [[], [[9.0, 9.0]]], ids=["plain", "outlier"])
def test_a_gaussian_embedding_has_the_same_signs_and_scale(storage, outlier):
    rows = np.vstack([X, *outlier])
    theirs, ours = fit_both("SpectralEmbedding", rows, affinity="rbf", gamma=0.4, random_state=0)
    assert_close(ours.embedding_, theirs.embedding_, 5e-3)


@pytest.mark.parametrize("own_search", [False, True])
def test_the_default_embedding_is_the_same_even_with_tied_neighbours(own_search, monkeypatch):
    if own_search:
        monkeypatch.setattr(_neighbors, "_LEAST_PAIRS", 0)
    theirs, ours = fit_both("SpectralEmbedding", np.round(4 * X), random_state=0)
    assert (ours.affinity_matrix_ != theirs.affinity_matrix_).nnz == 0
    assert_close(ours.embedding_, theirs.embedding_, 1e-3)


@pytest.mark.parametrize("norm_laplacian", [True, False])
@pytest.mark.parametrize("drop_first", [True, False])
def test_the_embedding_function_is_the_same(norm_laplacian, drop_first):
    W = rbf_kernel(X, gamma=0.1)
    options = {"n_components": 3, "norm_laplacian": norm_laplacian, "drop_first": drop_first}
    theirs = manifold.spectral_embedding(W, random_state=0, **options)
    assert_close(compat.spectral_embedding(W, random_state=0, **options), theirs, 1e-3)
    assert_array_equal(W, rbf_kernel(X, gamma=0.1))


def test_the_clustering_function_is_the_same():
    W = rbf_kernel(X)
    theirs = cluster.spectral_clustering(W, n_clusters=3, random_state=0)
    assert_array_equal(compat.spectral_clustering(W, n_clusters=3, random_state=0), theirs)


def assert_same_labels(theirs, ours):
    assert (theirs.transduction_ == Y).mean() > 0.5
    assert ours.n_iter_ == theirs.n_iter_
    assert_allclose(ours.label_distributions_, theirs.label_distributions_, atol=1e-5)
    assert_allclose(ours.predict_proba(NEW), theirs.predict_proba(NEW), atol=1e-5)


@pytest.mark.parametrize("name", ["LabelPropagation", "LabelSpreading"])
def test_gaussian_labels_are_the_same_iterate(name, storage):
    assert_same_labels(*fit_both(name, X, FEW, gamma=2, tol=1e-2))


@pytest.mark.parametrize("name", ["LabelPropagation", "LabelSpreading"])
@pytest.mark.parametrize("kernel", ["knn", rbf_kernel], ids=["knn", "callable"])
def test_other_labels_are_the_same_iterate(name, kernel):
    assert_same_labels(*fit_both(name, X, FEW, kernel=kernel, n_neighbors=25, tol=1e-2))


def test_an_iteration_that_is_cut_short_warns_and_stops_at_the_same_place():
    theirs = semi_supervised.LabelPropagation(gamma=2, max_iter=4)
    ours = compat.LabelPropagation(gamma=2, max_iter=4)
    for model in (theirs, ours):
        with pytest.warns(ConvergenceWarning, match="max_iter=4"):
            model.fit(X, FEW)
    assert_same_labels(theirs, ours)


def assert_same_components(theirs, ours, new, tol=1e-5):
    assert_close(ours.eigenvalues_, theirs.eigenvalues_, tol)
    assert_close(ours.eigenvectors_, theirs.eigenvectors_, tol)
    assert_close(ours.transform(new), theirs.transform(new), tol)


@pytest.mark.parametrize("kernel", ["rbf", "poly"])
def test_components_and_their_inverse_are_the_same(kernel, storage):
    params = {"kernel": kernel, "gamma": 0.1, "fit_inverse_transform": True, "alpha": 0.1}
    theirs, ours = fit_both("KernelPCA", X, n_components=3, **params)
    assert_same_components(theirs, ours, NEW)
    scores = theirs.transform(NEW)
    assert_close(ours.inverse_transform(scores), theirs.inverse_transform(scores), 1e-4)


@pytest.mark.parametrize(
    ("data", "params"),
    [
        (X, {}),
        (X, {"kernel": "cosine"}),
        (sp.csr_array(X), {"kernel": "rbf", "n_components": 2}),
        (X, {"kernel": "sigmoid", "gamma": 0.01, "n_components": 2}),
        (rbf_kernel(X), {"kernel": "precomputed", "n_components": 3}),
        (X[:12], {"kernel": "rbf"}),
        (X[:50], {"kernel": lambda x, y: (1 + x @ y) ** 2, "n_components": 2}),
    ],
    ids=["defaults", "cosine", "sparse", "sigmoid", "precomputed", "all components", "callable"],
)
def test_other_components_are_the_same(data, params):
    assert_same_components(*fit_both("KernelPCA", data, **params), data[:9])


def test_float32_stays_float32():
    rows = X.astype(np.float32)
    theirs, ours = fit_both("KernelPCA", rows, n_components=2, kernel="rbf")
    assert_same_components(theirs, ours, rows[:9], 1e-3)
