"""SparsifiedSpectralClustering against scikit-learn and against the stored graph."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import BEYOND_CELLS, BEYOND_DENSE, blobs, eigenpairs, spectral_error, weights
from sklearn.cluster import SpectralClustering
from sklearn.datasets import load_digits, make_circles, make_moons
from sklearn.metrics import adjusted_rand_score as agreement
from sklearn.neighbors import kneighbors_graph

from skgeograph import SparsifiedSpectralClustering, kernels
from skgeograph.graph import merging


def cluster(count=3, **params):
    return SparsifiedSpectralClustering(count, random_state=0, **params)


@pytest.mark.parametrize("assign_labels", ["kmeans", "cluster_qr", "discretize"])
@pytest.mark.parametrize("kernel", ["rbf", "nearest_neighbors"])
def test_overlapping_groups_are_cut_where_scikit_learn_cuts_them(kernel, assign_labels):
    X, y = blobs(500, radius=2.0)
    shared = {"gamma": 0.5} if kernel == "rbf" else {"n_neighbors": 15}
    shared["assign_labels"] = assign_labels
    theirs = SpectralClustering(3, affinity=kernel, random_state=0, **shared).fit_predict(X)
    assert 0.6 < agreement(y, theirs) < 0.95
    assert agreement(cluster(kernel=kernel, **shared).fit_predict(X), theirs) >= 0.98


@pytest.mark.parametrize(("n", "d"), [(300, 2), (BEYOND_DENSE, 2), (BEYOND_DENSE, 12)])
def test_the_spectrum_is_that_of_the_named_kernels_complete_graph(n, d):
    X, kernel = blobs(n, d, radius=3.0)[0], kernels.Student(1 / d, 4.0)
    model, W = cluster(kernel=kernel).fit(X), weights(X, kernel)
    values, vectors = eigenpairs(W, 3)
    assert_allclose(model.eigenvalues_, values, rtol=1e-2, atol=1e-12)
    overlap = vectors.T @ (W.sum(axis=1)[:, None] * model.embedding_)
    assert_allclose(np.linalg.svd(overlap)[1], 1, atol=1e-3)


def test_merging_points_in_cells_keeps_the_spectrum_and_the_labels():
    X, kernel = blobs(2 * BEYOND_CELLS, radius=3.0)[0], kernels.Gaussian(0.2)
    merged, exact = (cluster(kernel=kernel, eps=eps).fit(X) for eps in (0.3, 0.01))
    assert len(np.unique(merged.embedding_, axis=0)) < len(X) / 2
    assert len(np.unique(exact.embedding_, axis=0)) == len(X)
    assert_allclose(merged.eigenvalues_, exact.eigenvalues_, rtol=0.03)
    assert agreement(merged.labels_, exact.labels_) >= 0.99


@pytest.mark.parametrize("n", [500, BEYOND_CELLS])
def test_the_default_follows_curved_shapes_and_predicts_new_points(n):
    for make in (make_moons, lambda *a, **k: make_circles(*a, factor=0.4, **k)):
        X, y = make(n + 200, noise=0.05, random_state=0)
        model = cluster(2).fit(X[:n])
        assert agreement(y, np.append(model.labels_, model.predict(X[n:]))) >= 0.99
        assert isinstance(model.kernel_, kernels.LocallyScaled)


def test_the_default_parts_groups_of_very_different_density_and_size():
    rng, y = np.random.default_rng(0), np.repeat([0, 1, 2], [1000, 150, 60])
    centres, spreads = np.array([[0, 0], [1.0, 0], [12, 0]]), np.array([0.1, 0.05, 2.0])
    X = centres[y] + spreads[y, None] * rng.normal(size=(len(y), 2))
    assert agreement(y, cluster().fit_predict(X)) >= 0.99


def test_the_default_clusters_the_digits():
    X, y = load_digits(return_X_y=True)
    assert agreement(y, cluster(10).fit_predict(X)) >= 0.75


@pytest.mark.parametrize("kernel", ["auto", "rbf"])
@pytest.mark.parametrize(("count", "radius"), [(2, 3.5), (4, 5.0), (7, 9.0), (40, 900.0)])
def test_the_number_of_clusters_is_found(count, radius, kernel):
    X, y = blobs(max(700, 50 * count), count=count, radius=radius)
    model = cluster("auto", kernel=kernel).fit(X)
    assert model.n_clusters_ == count and agreement(y, model.labels_) >= 0.95
    assert model.embedding_.shape == (len(X), count) and model.eigenvalues_.shape == (count,)


def test_very_many_rows_in_many_features_are_clustered_through_cells(monkeypatch):
    monkeypatch.setattr(merging, "_MAX_NODES", 1000)
    X, y = blobs(BEYOND_CELLS + 60, 20)
    X[-1] += 1e100
    model = cluster(refine=False).fit(X[60:] * 1e-30)
    assert 500 < len(model._graph.masses) < 1500
    assert agreement(y[60:], model.labels_) >= 0.995
    assert_array_equal(model.predict(X[:60] * 1e-30), y[:60])


def test_clusters_are_numbered_in_order_of_appearance():
    X, y = blobs(300)
    assert_array_equal(cluster().fit_predict(X), y)


@pytest.mark.parametrize("count", [1, 2, 11, 12])
@pytest.mark.parametrize("kernel", ["auto", "rbf"])
def test_any_number_of_clusters_up_to_the_rows_is_delivered(kernel, count):
    X = np.random.default_rng(0).normal(size=(12, 2))
    assert len(set(cluster(count, kernel=kernel).fit_predict(X))) == count


def test_the_affinity_matrix_is_a_sparsifier_of_the_named_kernel():
    X, kernel = blobs(500, radius=2.0)[0], kernels.Student(1.0, 2.0)
    H = cluster(kernel=kernel, eps=0.5).fit(X).affinity_matrix_
    assert isinstance(H, sp.csr_array) and H.nnz < 500**2 / 4
    assert spectral_error(H, weights(X, kernel)) <= 0.5


def test_nearest_neighbors_is_scikit_learns_graph():
    X = blobs(300, radius=2.0)[0]
    links = kneighbors_graph(X, 7, include_self=True).toarray() - np.eye(300)
    model = cluster(kernel="nearest_neighbors", n_neighbors=7).fit(X)
    assert_allclose(model.affinity_matrix_.toarray(), (links + links.T) / 2)


@pytest.mark.parametrize("n", [300, BEYOND_DENSE, BEYOND_CELLS])
@pytest.mark.parametrize("params", [{}, {"gamma": 0.5}], ids=["auto", "rbf"])
@pytest.mark.parametrize("distance", [18.0, 1e9])
def test_outliers_take_no_cluster_and_join_the_nearest(distance, params, n):
    X, y = blobs(n)
    centres = np.array([X[y == group].mean(axis=0) for group in range(3)])
    outliers = centres[[0, 1, 1, 1]] * distance / 7 + [[0, 0], [0, 0], [0.1, 0], [0, 0.1]]
    labels = cluster(**params).fit_predict(np.vstack([X, outliers]))
    assert_array_equal(labels, np.append(y, [0, 1, 1, 1]))


@pytest.mark.parametrize("n", [300, BEYOND_DENSE])
@pytest.mark.parametrize("params", [{}, {"gamma": 0.5}], ids=["auto", "rbf"])
def test_surplus_components_are_counted_kept_whole_and_joined_to_the_closest(params, n):
    X, y = blobs(n, count=4, radius=0)
    X[:, 0] += np.array([0, 1000, 100, 1100])[y]
    with pytest.warns(UserWarning, match="4 connected components"):
        model = cluster(2, **params).fit(X)
    assert_array_equal(model.labels_, y % 2)
    assert np.isfinite(model.embedding_).all()


def test_too_few_distinct_rows_are_refused():
    with pytest.raises(ValueError, match="n_clusters=3 .*distinct.* has 2"):
        cluster().fit(np.tile(np.eye(2), (50, 1)))
    with pytest.raises(ValueError, match="n_clusters=3 .*distinct.* has 2"):
        cluster().fit(np.eye(5), sample_weight=[1, 1, 0, 0, 0])
