"""The refined clusters, their number and hierarchy, outliers, probabilities and the score."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import blobs, eigenpairs
from sklearn.cluster import spectral_clustering
from sklearn.datasets import load_digits, make_moons
from sklearn.metrics import adjusted_rand_score as agreement
from sklearn.neighbors import KNeighborsClassifier

from skgeograph import SparsifiedSpectralClustering, kernels
from skgeograph.engine.multilevel import level, pyramid


def cluster(count=3, **params):
    return SparsifiedSpectralClustering(count, random_state=0, **params)


def groups(sizes, d=40, spread=1.0, seed=0):
    """Round groups about random centres in many dimensions."""
    rng, y = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    return rng.standard_normal((len(sizes), d))[y] + spread * rng.standard_normal((len(y), d)), y


def network(sizes, degree=14, mixing=0.2):
    """Communities in which each node draws some partners, and a few from anywhere."""
    rng, y = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    tails, starts = np.repeat(np.arange(len(y)), degree // 2), np.cumsum([0, *sizes])
    heads = rng.integers(starts[y[tails]], starts[y[tails] + 1])
    heads = np.where(rng.random(len(tails)) < mixing, rng.integers(len(y), size=len(tails)), heads)
    W = sp.csr_array((1.0 * (tails != heads), (tails, heads)), (len(y), len(y)))
    return W + W.T, y


def with_chains(W, count, length):
    """The network with some paths that hang from it by one end."""
    n, path = W.shape[0], sp.eye_array(length, k=1)
    W = sp.block_diag([sp.triu(W), *[path] * count], "lil")
    W[np.arange(count), n + length * np.arange(count)] = 1
    return sp.csr_array(W + W.T)


def test_refinement_sees_past_the_loose_ends_that_take_the_textbook_clusters():
    W, y = network([300, 300], mixing=0.3)
    W = with_chains(W, 4, 25)
    refined, plain = (cluster(2, kernel="precomputed", refine=r).fit(W) for r in ("auto", False))
    assert refined.plan_.refine.method == "consensus" and plain.plan_.refine is None
    assert agreement(y, refined.labels_[:600]) > 0.95 and agreement(y, plain.labels_[:600]) < 0.1


@pytest.mark.parametrize("assign_labels", ["kmeans", "cluster_qr", "discretize"])
def test_a_network_is_cut_with_any_rounding_and_without_refinement_as_in_scikit_learn(
    assign_labels,
):
    W, y = network([80, 120, 100])
    options = {"kernel": "precomputed", "assign_labels": assign_labels}
    theirs = spectral_clustering(
        W.toarray(), n_clusters=3, assign_labels=assign_labels, random_state=0
    )
    assert agreement(theirs, cluster(refine=False, **options).fit_predict(W)) > 0.97
    assert agreement(y, cluster(**options).fit_predict(W)) > 0.97


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("given", ["points", "network"])
@pytest.mark.parametrize("count", [12, "auto"])
def test_a_large_graph_is_clustered_through_its_contraction(count, given, compiled, monkeypatch):
    monkeypatch.setattr(pyramid, "_TOP_NODES", 400)
    monkeypatch.setattr(pyramid, "_MIN_TOP_NODES", 200)
    monkeypatch.setattr(level, "_COMPILED_WEIGHTS", 0 if compiled else np.inf)
    X, y = (groups if given == "points" else network)([150, 250, 350] * 4)
    options = {"kernel": "auto" if given == "points" else "precomputed"}
    model = cluster(count, n_jobs=1, **options).fit(X)
    assert (
        model.plan_.coarsen.method == "contraction" and "3,000 nodes" in model.plan_.coarsen.reason
    )
    assert agreement(y, model.labels_) > 0.97
    assert_array_equal(model.labels_, cluster(count, n_jobs=2, **options).fit_predict(X))
    assert model.embedding_.shape == (3000, model.n_clusters_)


def test_the_eigenpairs_that_are_computed_on_demand_are_those_of_the_graph():
    model = cluster().fit(groups([100, 150, 200], spread=1.6)[0])
    assert model.plan_.refine.method == "consensus"
    W = model.affinity_matrix_.toarray()
    values, vectors = eigenpairs(W, 3)
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(each.eigenvalues_, values, rtol=1e-2, atol=1e-12)
        overlap = vectors.T @ (W.sum(axis=1)[:, None] * each.embedding_)
        assert_allclose(np.linalg.svd(overlap)[1], 1, atol=1e-2)


def test_surplus_components_in_many_dimensions_are_joined_by_their_weighted_means():
    X, y = groups([120, 120, 120, 120, 25], spread=0.1)
    X[:, 0] += np.array([0, 0, 25, 25, 12])[y]
    X[y == 4, 1] += 40
    with pytest.warns(UserWarning, match="5 connected components"):
        labels = cluster(2).fit_predict(X)
    assert_array_equal(labels[y < 4], y[y < 4] // 2)


def test_a_named_kernel_is_refined_only_on_request():
    X, y = groups([100, 150, 200])
    plain, refined = (cluster(gamma=0.05, refine=r).fit(X) for r in ("auto", True))
    assert plain.plan_.refine is None and refined.plan_.refine.method == "consensus"
    assert agreement(y, refined.labels_) > 0.98


def test_the_fitted_kernel_repeats_the_clusters():
    X = load_digits().data[:900]
    first = cluster(10).fit(X)
    assert_array_equal(first.labels_, cluster(10, kernel=first.kernel_).fit_predict(X))


def test_weights_count_as_repeated_rows_and_sparse_rows_as_dense_ones():
    X, y = groups([60, 90, 120], spread=1.5)
    counts = np.random.default_rng(0).integers(1, 4, len(X))
    weighted = cluster().fit(X, sample_weight=counts / 7).labels_
    assert_array_equal(np.repeat(weighted, counts), cluster().fit_predict(np.repeat(X, counts, 0)))
    assert agreement(y, weighted) > 0.9
    assert agreement(cluster().fit_predict(X), cluster().fit_predict(sp.csr_array(X))) > 0.97


@pytest.mark.parametrize("count", [1, 2, 39, 40])
def test_any_number_of_refined_clusters_is_delivered(count):
    assert len(set(cluster(count).fit_predict(groups([40])[0]))) == count


@pytest.mark.parametrize("sizes", [[300], [200, 100, 60], [30] * 70])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_count_runs_from_one_to_many(sizes, seed):
    X, y = groups(sizes, spread=0.8, seed=seed)
    model = cluster("auto").fit(X)
    assert model.n_clusters_ == len(sizes) and agreement(y, model.labels_) > 0.98


def test_one_round_group_in_the_plane_counts_as_one():
    assert cluster("auto").fit(np.random.default_rng(0).normal(size=(800, 2))).n_clusters_ == 1


def test_the_hierarchy_is_nested_and_finds_groups_of_groups():
    X, y = groups([60] * 12, spread=0.4)
    X += 4 * np.random.default_rng(1).standard_normal((3, 40))[y // 4]
    model = cluster("auto").fit(X)
    counts = [len(set(each)) for each in model.hierarchy_]
    assert counts == sorted(set(counts), reverse=True)
    for finer, coarser in zip(model.hierarchy_, model.hierarchy_[1:], strict=False):
        assert len(set(zip(finer, coarser, strict=True))) == len(set(finer))
    assert any((each == model.labels_).all() for each in model.hierarchy_)
    for truth in (y, y // 4):
        assert max(agreement(truth, each) for each in model.hierarchy_) == 1
    with pytest.raises(AttributeError, match="n_clusters='auto'"):
        _ = cluster(12).fit(X).hierarchy_


@pytest.mark.parametrize("d", [2, 100])
def test_a_small_far_group_gets_a_cluster_only_if_one_is_to_spare(d):
    rng, y = (
        np.random.default_rng(0),
        np.repeat([0, 1, 2], [1500, 1500, 11] if d > 2 else [20_000, 20_000, 100]),
    )
    X = 30 * np.eye(3, d)[y] + rng.standard_normal((len(y), d))
    spare, tight = cluster(3).fit(X), cluster(2).fit(X)
    assert_array_equal(spare.labels_, y)
    assert spare.outliers_[y == 2].mean() < 0.2
    assert tight.outliers_[y == 2].all() and tight.outliers_[y < 2].mean() < 0.03
    assert_array_equal(tight.labels_[y < 2], y[y < 2])


@pytest.mark.parametrize("d", [2, 40])
def test_min_cluster_size_counts_rows_or_weight(d):
    rng, y = np.random.default_rng(0), np.repeat([0, 1, 2], [300, 300, 25])
    X = 30 * np.eye(3, d)[y] + rng.standard_normal((len(y), d))
    for size, weights, kept in [(25, None, 3), (26, None, 2), (0.2, 0.01, 3), (0.3, 0.01, 2)]:
        weights = None if weights is None else np.full(len(y), weights)
        model = cluster("auto", min_cluster_size=size).fit(X, sample_weight=weights)
        assert model.n_clusters_ == kept
        assert model.outliers_[y == kept].all() and model.outliers_[y != kept].mean() < 0.03
    model = cluster(3, min_cluster_size=26).fit(X)
    assert model.n_clusters_ == 3 and model.outliers_[y == 2].all()
    assert np.bincount(model.labels_[~model.outliers_]).min() >= 26


def test_no_cluster_is_below_min_cluster_size_even_if_it_is_attached():
    X = groups([250, 250, 40], spread=1.4)[0]
    assert np.bincount(cluster().fit_predict(X)).min() < 60
    model = cluster(min_cluster_size=60).fit(X)
    assert model.n_clusters_ == 3 and np.bincount(model.labels_[~model.outliers_]).min() >= 60


@pytest.mark.parametrize(
    "params",
    [
        {"n_clusters": 60_000},
        {"resolution": 0},
        {"resolution": "high"},
        {"mark_noise": 1},
        {"refine": "yes"},
        {"refine": 1},
        {"min_cluster_size": 0},
        {"min_cluster_size": 2.5},
        {"min_cluster_size": "5"},
        {"min_cluster_size": 40},
    ],
    ids=str,
)
def test_a_bad_value_is_refused_by_name(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        cluster().set_params(**params).fit(blobs(90)[0])


@pytest.mark.parametrize("kernel", ["auto", "rbf", kernels.Student(0.05, 8.0)], ids=str)
def test_predictions_are_the_most_probable_cluster_and_as_good_as_a_vote(kernel):
    X, y = groups([300] * 3, spread=2.0)
    old, new = X[::2], X[1::2]
    model = cluster(kernel=kernel, refine=True).fit(old)
    for rows in (old, new):
        probabilities = model.predict_proba(rows)
        assert_allclose(probabilities.sum(axis=1), 1)
        assert_array_equal(probabilities.argmax(axis=1), model.predict(rows))
    assert_array_equal(model.predict(old), model.labels_)
    vote = KNeighborsClassifier(10).fit(old, model.labels_).predict(new)
    assert agreement(y[1::2], model.predict(new)) > agreement(y[1::2], vote) - 0.03


def test_a_dense_cluster_does_not_draw_the_rows_of_a_sparse_one():
    y, gains = np.arange(1600) // 2 % 2, []
    for seed in range(5):  # One sample in three shows no gain.
        X = np.random.default_rng(seed).normal(size=(1600, 30)) * np.where(y, 1.0, 0.4)[:, None]
        X[:, 0] += 5.5 * y
        model = cluster(2).fit(X[::2])
        plain = KNeighborsClassifier(15).fit(X[::2], model.labels_).predict(X[1::2])
        gains.append(agreement(y[1::2], model.predict(X[1::2])) - agreement(y[1::2], plain))
    assert np.mean(gains) > 0.02


def test_outliers_of_a_network_join_the_cluster_that_they_hang_from():
    W, y = network([200, 500])
    model = cluster(2, kernel="precomputed").fit(with_chains(W, 2, 25))
    assert model.outliers_[700:].any() and agreement(y, model.labels_[:700]) > 0.95
    assert (model.labels_[700:] == model.labels_[0]).all()


def test_a_new_node_of_a_network_takes_the_vote_of_its_edges():
    W, y = network([100, 200])
    model, edges = cluster(2, kernel="precomputed").fit(W), np.zeros((2, 300))
    edges[0, [0, 1, 150]] = [1, 2, 1]
    with pytest.warns(UserWarning, match="no edge"):
        assert_allclose(model.predict_proba(edges), [[0.75, 0.25], [1 / 3, 2 / 3]], atol=0.01)
    assert model.score(W) > cluster(5, kernel="precomputed").fit(W).score(W)


@pytest.mark.filterwarnings("ignore:The graph has")
@pytest.mark.parametrize("count", [2, 5])
def test_the_score_of_held_out_rows_peaks_at_the_true_count(count):
    X = make_moons(1200, noise=0.05, random_state=0)[0] if count == 2 else groups([200] * 5)[0]
    scores = {k: cluster(k).fit(X[::2]).score(X[1::2]) for k in (1, 2, 3, 5, 8)}
    assert max(scores, key=scores.get) == count and scores[1] == 0
