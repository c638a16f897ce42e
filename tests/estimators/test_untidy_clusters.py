"""Clusters of uneven sizes, copies, tiny groups and noise, and batches of rows."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist
from sklearn.datasets import make_blobs, make_moons
from sklearn.metrics import adjusted_rand_score as agreement
from sklearn.metrics import roc_auc_score

from skgeograph import SparsifiedSpectralClustering, SparsifiedSpectralEmbedding


def cluster(count="auto", **params):
    return SparsifiedSpectralClustering(count, random_state=0, **params)


def groups(sizes, d=48, spread=0.8, seed=0):
    rng, y = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    return rng.standard_normal((len(sizes), d))[y] + spread * rng.standard_normal((len(y), d)), y


def with_copies(X, counts, jitter=0.1):
    copies = np.repeat(X[: len(counts)], counts, axis=0)
    return np.vstack([X, copies + jitter * np.random.default_rng(1).standard_normal(copies.shape)])


@pytest.mark.parametrize("count", [5, "auto"])
def test_a_large_class_stays_whole_beside_small_ones(count):
    X, y = groups([1200, 200, 90, 50, 35], d=20, spread=0.9)
    assert agreement(y, cluster(count).fit_predict(X)) > 0.95


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "precomputed"])
@pytest.mark.parametrize("counts", [[40] * 3, np.arange(360) % 7], ids=["few", "all"])
def test_near_copies_neither_take_clusters_nor_change_the_count(counts, metric):
    X, y = groups([120] * 3, spread=1.3)
    rows = with_copies(X, counts)
    rows = cdist(rows, rows) if metric == "precomputed" else rows
    for count in (3, "auto"):
        model = cluster(count, metric=metric).fit(rows)
        assert model.n_clusters_ == 3 and agreement(y, model.labels_[:360]) > 0.95
        assert_array_equal(model.predict(rows), model.labels_)


def test_near_copies_take_no_coordinate_of_the_embedding():
    X = groups([150] * 3, spread=2.0)[0]
    clean, copied = (
        SparsifiedSpectralEmbedding(random_state=0).fit_transform(rows)[:450]
        for rows in (X, with_copies(X, [40] * 3))
    )
    assert np.corrcoef(pdist(clean), pdist(copied))[0, 1] > 0.98


@pytest.mark.parametrize("d", [2, 4, 7, 100])
@pytest.mark.parametrize("copies", [0, 2])
def test_one_gaussian_is_one_cluster(d, copies):
    X = np.random.default_rng(d).standard_normal((700, d))
    assert cluster().fit(with_copies(X, [copies] * 700, jitter=1e-3)).n_clusters_ == 1


def test_piles_and_tiny_tight_groups_with_nothing_around_them_are_clusters():
    assert cluster().fit(np.repeat([[0.0, 1], [4, 2], [9, 9]], 50, axis=0)).n_clusters_ == 3
    X, y = groups([4, 3] * 8, spread=0.2)
    for count in (16, "auto"):
        assert agreement(y, cluster(count).fit_predict(X)) == 1


def test_whole_numbers_are_neither_stripes_nor_piles():
    X, y = make_blobs(6000, centers=[[0, 0], [7, 0], [0, 7]], random_state=0)
    assert cluster().fit(X[y == 0].round()).n_clusters_ == 1
    X[:, 1] = X[:, 1].round()
    for count in (3, "auto"):
        assert agreement(y, cluster(count).fit_predict(X)) > 0.97


def test_overlapping_windows_count_as_their_sources():
    rng = np.random.default_rng(1)
    source = np.repeat(np.arange(45) % 3, 30)
    frames = np.cumsum(rng.standard_normal((len(source) + 10, 100)), axis=0)
    X = rng.standard_normal((3, 100))[source] + (frames[10:] - frames[:-10]) / 4
    assert agreement(source, cluster().fit_predict(X)) > 0.98


def test_a_wide_cluster_is_found_though_its_neighbours_lie_in_a_narrow_one():
    y = np.repeat([0, 1], 200)
    X = 1.0 * (np.random.default_rng(1).random((400, 900)) < np.array([0.1, 0.22])[y, None])
    assert agreement(y, cluster(2, metric="hamming").fit_predict(X)) > 0.95


def test_a_fill_value_is_an_outlier_and_nothing_more():
    X, y = groups([100] * 4, spread=1.2)
    X[5, 3] = 1e36
    model = cluster().fit(X)
    assert agreement(y, model.labels_) > 0.97 and model.outlier_scores_.argmax() == 5


@pytest.mark.parametrize("params", [{}, {"metric": "manhattan"}, {"gamma": 0.1}], ids=str)
def test_noise_is_scored_always_and_marked_on_request(params):
    X, y = groups([150] * 4 + [1] * 160)
    old, new, noise = X[:700], X[700:], y[:700] >= 4
    plain, marking = (cluster(4, mark_noise=mark, **params).fit(old) for mark in (False, True))
    assert plain.labels_.min() == 0 and np.mean(plain.outliers_ == noise) > 0.97
    assert_array_equal(marking.labels_, np.where(plain.outliers_, -1, plain.labels_))
    assert_array_equal(plain.probabilities_ < 0.5, plain.outliers_)
    assert roc_auc_score(noise, plain.outlier_scores_) > 0.99
    for model in (marking, pickle.loads(pickle.dumps(marking))):
        assert_array_equal(model.predict(old), marking.labels_)
        assert_allclose(model.score_samples(old), -plain.outlier_scores_)
        assert np.mean(model.predict(new) == -1) > 0.85
        assert np.mean(model.predict(old[~noise] + 0.01) == -1) < 0.03


def test_a_sparse_cluster_is_no_noise():
    X, y = groups([400, 100], d=10, spread=0.05)
    X[y == 1] += 10 + np.random.default_rng(1).standard_normal((100, 10))
    labels = cluster(mark_noise=True).fit_predict(X)
    assert labels.max() == 1 and np.mean(labels[y == 1] == 1) > 0.9


@pytest.mark.parametrize("metric", ["euclidean", "chebyshev"])
def test_exemplars_are_central(metric):
    X, y = make_blobs(900, centers=[[0, 0], [10, 0], [0, 10]], random_state=0)
    model = cluster(3, metric=metric).fit(X)
    rows = model.exemplar_indices_
    assert_array_equal(model.labels_[rows], [0, 1, 2])
    assert np.abs(X[rows] - 10 * np.eye(3, 2, -1)[y[rows]]).max() < 0.5


def test_the_resolution_and_the_level_choose_among_groups_of_groups():
    X, y = groups([50] * 12, spread=1.3)
    X += 1.2 * np.random.default_rng(1).standard_normal((3, 48))[y // 4]
    coarse, fine = (cluster(resolution=value).fit(X) for value in (0.02, 3))
    assert agreement(y // 4, coarse.labels_) > 0.95 and agreement(y, fine.labels_) > 0.9
    for level, labels in enumerate(fine.hierarchy_):
        assert_array_equal(fine.predict(X, level=level), labels)
        assert np.mean(fine.predict(X + 1e-3, level=level) == labels) > 0.95
    with pytest.raises(ValueError, match="level=9"):
        fine.predict(X, level=9)
    with pytest.warns(UserWarning, match="resolution=2"):
        cluster(3, resolution=2).fit(X)


def test_faint_columns_do_not_change_the_count():
    X = make_moons(2000, noise=0.05, random_state=1)[0]
    faint = 0.04 * np.random.default_rng(0).standard_normal((2000, 2))
    assert cluster().fit(np.hstack([X, faint])).n_clusters_ == 2


@pytest.mark.filterwarnings("ignore:The graph has")
def test_each_component_has_its_own_place_in_the_embedding():
    X, y = groups([80] * 9, d=6, spread=0.05)
    Z = SparsifiedSpectralEmbedding(random_state=0).fit_transform(X)
    assert_allclose(Z, Z[::80][y], atol=1e-12)
    assert pdist(Z[::80] / np.ptp(Z, axis=0)).min() > 0.05


@pytest.mark.parametrize("added", [40, 400])
def test_a_batch_keeps_the_clusters_numbers_and_a_new_group_gets_the_next(added):
    X, y = groups([added, 200, 200, 200])
    model = cluster().partial_fit(X[y > 0][::-1])
    model.partial_fit(X[y == 2][:30] + 0.1)
    assert_array_equal(model.labels_, [1] * 30)
    assert model.probabilities_.shape == (30,) and model.n_clusters_ == 3
    model = pickle.loads(pickle.dumps(model)).partial_fit(X[y == 0])
    assert_array_equal(model.labels_, [3] * added)
    assert_array_equal(model.predict(X), 3 - y)
