"""Contraction, local moves, merging and strays, against plain dense versions."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import cut_tree, linkage
from sklearn.metrics import adjusted_rand_score as agreement

from skgeograph.engine.multilevel import contraction, merging
from skgeograph.engine.multilevel.level import Level
from skgeograph.engine.multilevel.moves import LocalMoves, fitted_resolution
from skgeograph.engine.multilevel.strays import stray_groups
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


def test_a_star_is_merged_in_few_rounds(monkeypatch):
    star, rounds, contract = np.zeros((1000, 1000)), [], Level.contract
    star[0, 1:] = star[1:, 0] = 1
    monkeypatch.setattr(Level, "contract", lambda *given: rounds.append(1) or contract(*given))
    assert len(set(merging.merge(level_of(star), 3))) == 3 and 0 < len(rounds) < 100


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


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_only_small_detached_groups_are_strays(form):
    W, y = planted([200, 8, 30], 0.9, 0.0005)
    assert_array_equal(stray_groups(level_of(W, form), 20), np.where(y == 1, 0, -1))


def test_small_groups_that_hold_most_of_the_graph_are_no_strays():
    assert stray_groups(level_of(planted([8] * 20, 0.9, 0)[0]), 20).max() == -1


@pytest.mark.parametrize("is_bridge", [False, True])
def test_a_group_that_links_two_large_parts_is_no_stray(is_bridge):
    W, y = planted([100, 100, 8], 0.9, 0)
    W[0, 200] = W[200, 0] = 0.1
    W[100, 201] = W[201, 100] = 0.1 * is_bridge
    assert_array_equal(stray_groups(level_of(W), 20) >= 0, (y == 2) & (not is_bridge))
