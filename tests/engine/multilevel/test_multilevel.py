"""Contraction, local moves, merging and the consensus, against plain dense versions."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import cut_tree, linkage
from sklearn.metrics import adjusted_rand_score as agreement

from skgeograph.engine.multilevel import consensus, contraction, features, merging, outliers
from skgeograph.engine.multilevel.level import Level, renumber
from skgeograph.engine.multilevel.moves import LocalMoves, fitted_resolution
from skgeograph.engine.solve.base import StoredGraph

FORMS = ["dense", "sparse", "compiled"]


def planted(sizes, inside, between, seed=0):
    """A block model with random weights, and its blocks."""
    rng, y = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    W = rng.random((len(y), len(y))) < np.where(y[:, None] == y, inside, between)
    W = np.triu(W * rng.uniform(0.5, 1.5, W.shape), 1)
    return W + W.T, y


def level_of(W, form="sparse"):
    graph = StoredGraph(W)
    stored = W if form == "dense" else sp.csr_array(W)
    return Level(stored, graph.volumes, graph.masses, form == "compiled")


def dense(W):
    return W.toarray() if sp.issparse(W) else W


def modularity(W, labels, resolution):
    degrees = W.sum(axis=1)
    excess = W - resolution * np.outer(degrees, degrees) / W.sum()
    return excess[labels[:, None] == labels].sum() / W.sum()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("count", [1, 7, 250])
def test_contraction_keeps_the_true_weights(form, count):
    W = planted([200, 200], 0.05, 0.01)[0]
    labels = np.random.default_rng(1).permutation(400) % count
    coarse, members = level_of(W, form).contract(labels), np.eye(count)[labels]
    expected = members.T @ W @ members
    assert_allclose(coarse.volumes, expected.sum(axis=1))
    assert_allclose(dense(coarse.W), expected - np.diag(np.diag(expected)))
    assert_array_equal(coarse.masses, np.bincount(labels))


@pytest.mark.parametrize("form", FORMS)
def test_local_moves_repair_a_damaged_clustering(form):
    W, y = planted([150, 100, 50], 0.2, 0.01)
    rng = np.random.default_rng(0)
    damaged = np.where(rng.random(300) < 0.3, rng.integers(3, size=300), y)
    moves = LocalMoves(level_of(W, form), rng)
    assert agreement(y, damaged) < 0.6
    assert_array_equal(moves.refine(damaged, 10), y)


@pytest.mark.parametrize("form", FORMS)
def test_local_moves_from_single_nodes_raise_the_modularity_to_that_of_the_blocks(form):
    W, y = planted([60] * 5, 0.4, 0.01)
    moves = LocalMoves(level_of(W, form), np.random.default_rng(0))
    found = moves.run(np.arange(300), 1.0, 30, keep_all=False)
    assert modularity(W, found, 1.0) > 0.95 * modularity(W, y, 1.0)


@pytest.mark.parametrize("form", FORMS)
def test_local_moves_can_keep_every_cluster(form):
    W, y = planted([150, 150], 0.2, 0.01)
    y[:3] = [2, 3, 3]
    moves = LocalMoves(level_of(W, form), np.random.default_rng(0))
    assert len(set(moves.run(y, 1.0, 5, keep_all=True))) == 4
    assert len(set(moves.run(y, 1.0, 5, keep_all=False))) == 2


def test_the_fitted_resolution_is_that_of_the_block_model():
    W, y = planted([200] * 4, 0.4, 0.04)
    inside, between = np.array([0.4, 0.04]) / (0.4 / 4 + 0.04 * 3 / 4)
    expected = (inside - between) / np.log(inside / between)
    assert fitted_resolution(level_of(W).contract(y)) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("count", [2, 9, 60])
def test_merging_in_rounds_is_average_linkage(count):
    W = planted([150], 1.0, 0)[0]
    expected = cut_tree(linkage(2 - W[np.triu_indices(150, 1)], "average"), count)[:, 0]
    even = Level(W, np.ones(150), np.ones(150))
    assert agreement(expected, merging.merge(even, count)) == 1


def test_a_star_is_merged_in_few_rounds():
    star, rounds = np.zeros((1000, 1000)), []
    star[0, 1:] = star[1:, 0] = 1

    def counted(*arguments):
        rounds.append(1)
        return merging.average_linkage(*arguments)

    assert len(set(merging.merge(level_of(star), 3, counted))) == 3 and len(rounds) < 100


def test_merging_stops_at_the_components():
    W, y = planted([40, 40, 40], 0.5, 0)
    assert agreement(y, merging.merge(level_of(W), 1)) == 1


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("inside", "between"), [(0.1, 0), (1.0, 1.0)])
def test_contraction_reaches_its_size_and_keeps_blocks_apart(form, inside, between):
    W, y = planted([200, 300, 100], inside, between)
    W *= np.where(y[:, None] == y, 1, 0.1)
    rng = np.random.default_rng(0)
    groups, coarse = contraction.contract_to(level_of(W, form), 80, 6, rng)
    assert 6 <= coarse.n_nodes <= 120
    assert len(set(zip(groups, y, strict=True))) == coarse.n_nodes


def test_a_dendrogram_is_cut_as_scipy_cuts_it():
    points = np.random.default_rng(0).normal(size=(200, 3))
    tree, expected = features.ward_tree(points + 1e3), linkage(points, "ward")
    for count in (1, 5, 199):
        assert agreement(cut_tree(expected, count)[:, 0], features.cut_dendrogram(tree, count)) == 1


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("n_features", [60, 300])
def test_principal_components_keep_the_distances_of_data_of_low_rank(convert, n_features):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 8)) @ rng.normal(size=(8, n_features)) + 3
    found = features.principal_components(convert(X), np.ones(120), rng)
    ratios = np.linalg.norm(found[1:] - found[0], axis=1) / np.linalg.norm(X[1:] - X[0], axis=1)
    assert found.shape == (120, 50)
    assert_allclose(ratios, ratios[0], rtol=1e-3)


def test_the_consensus_outvotes_each_clusterings_own_mistakes():
    W, y = planted([100] * 4, 0.2, 0.01)
    rng = np.random.default_rng(0)
    flawed = [
        rng.permutation(4)[np.where(np.arange(400) % 5 == i, (y + 1) % 4, y)] for i in range(5)
    ]
    assert max(agreement(y, each) for each in flawed) < 0.7
    assert agreement(y, consensus.consensus(level_of(W), flawed, 4)) == 1


def test_a_far_cleaner_cut_outvotes_a_majority():
    W, y = planted([300, 60], 0.2, 0.0005)
    halves = 1 * (np.arange(360) < 150)
    assert agreement(y, consensus.consensus(level_of(W), [halves, halves, halves, y], 2)) == 1


def test_the_best_start_has_the_cleanest_cut_into_enough_clusters():
    W, y = planted([100, 100, 100], 0.2, 0.01)
    joined_and_halved = np.repeat([0, 1, 2], [200, 50, 50])
    starts = [joined_and_halved, y // 2, y, joined_and_halved]
    assert consensus.best_clustering(level_of(W), starts, 3) is y


def test_the_weighted_rand_index_is_that_of_repeated_rows():
    rng = np.random.default_rng(0)
    first, counts = rng.integers(4, size=200), rng.integers(100, 300, size=200)
    second = np.where(rng.random(200) < 0.3, rng.integers(6, size=200), first)
    expected = agreement(np.repeat(first, counts), np.repeat(second, counts))
    assert consensus.adjusted_rand_index(first, second, counts) == pytest.approx(expected, abs=1e-3)


def test_only_small_detached_groups_are_outliers():
    W, y = planted([200, 8, 30], 0.9, 0.0005)
    assert_array_equal(outliers.detached_nodes(level_of(W), 20), y == 1)


@pytest.mark.parametrize(("between", "promoted"), [(0.0001, True), (0.1, False)])
def test_outliers_replace_only_a_boundary_that_is_plainly_worse_than_the_rest(between, promoted):
    W, y = planted([200, 200], 0.3, between)
    W = sp.block_diag([W, 1 - np.eye(12)]).toarray()
    labels = np.append(renumber(2 * y + (np.arange(400) < 100)), np.full(12, -1))
    result = outliers.promote_outliers(level_of(W), labels, 1.0)
    assert agreement(result, np.append(y, np.full(12, 2)) if promoted else labels) == 1
    assert (result >= 0).all() == promoted
