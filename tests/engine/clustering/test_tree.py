"""Features, trees and valleys, against SciPy and against formulas."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score as agreement
from sklearn.neighbors import kneighbors_graph

from skgeograph.engine.clustering import features
from skgeograph.engine.clustering.evidence import Evidence
from skgeograph.engine.clustering.tree import Tree, grow_tree
from skgeograph.engine.clustering.valleys import valley_depths
from skgeograph.engine.multilevel.level import Level
from skgeograph.engine.solve.base import StoredGraph


def evidence_of(X):
    W = sp.csr_array(kneighbors_graph(X, 15))
    return Evidence(Level.of(StoredGraph(W + W.T)), 30.0, X, X)


def test_a_tree_of_points_is_cut_as_scipy_cuts_it():
    points = np.random.default_rng(0).normal(size=(200, 3))
    tree, expected = Tree.of_points(points + 1e3, np.ones(200), "ward"), linkage(points, "ward")
    for count in (1, 5, 199):
        assert agreement(cut_tree(expected, count)[:, 0], tree.cut(count)) == 1


def test_a_light_group_takes_no_cluster_of_a_cut():
    tree = Tree.of_points(np.array([[0.0], [1], [9]]), np.array([50.0, 50, 1]), "average")
    assert agreement(tree.cut(2), [0, 0, 1]) == 1
    assert len(set(tree.cut(2, 5)[:2])) == 2


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("n_features", [60, 300])
def test_principal_components_keep_the_distances_of_data_of_low_rank(convert, n_features):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 8)) @ rng.normal(size=(8, n_features)) + 3
    found = features.principal_components(convert(X), np.ones(120), rng)
    ratios = np.linalg.norm(found[1:] - found[0], axis=1) / np.linalg.norm(X[1:] - X[0], axis=1)
    assert found.shape == (120, 50)
    assert_allclose(ratios, ratios[0], rtol=1e-3)


def test_landmarks_recover_the_distances_of_points_in_a_plane():
    X, landmarks = np.random.default_rng(0).normal(size=(300, 2)), np.arange(0, 300, 10)
    found = features.landmark_coordinates(cdist(X, X[landmarks], "sqeuclidean"), landmarks)[:, :2]
    ratios = cdist(found[:1], found[1:]) / cdist(X[:1], X[1:])
    assert_allclose(ratios, ratios[0, 0], rtol=1e-6)


def test_the_tree_joins_the_halves_of_a_large_cluster_before_two_small_clusters():
    y = np.repeat([0, 1, 2], [2000, 100, 100])
    X = np.random.default_rng(0).normal(size=(2200, 5))
    X[:, :2] += np.array([[0, 0], [6, 0], [6, 4.5]])[y]
    pieces = np.where(y == 0, X[:, 2] > 0, y + 1)
    assert agreement(y, grow_tree(evidence_of(X), pieces).cut(3)[pieces]) == 1


@pytest.mark.parametrize("d", [2, 5, 20])
def test_only_two_clusters_have_a_valley_between_them(d):
    X, depths = np.random.default_rng(0).normal(size=(2000, d)), []
    for gap in (0, 5):
        moved = X + gap * np.eye(d)[0] * (np.arange(2000) % 2 - 0.5)[:, None]
        halves, evidence = 1 * (moved[:, 0] > 0), evidence_of(moved)
        depths.append(valley_depths(evidence, halves, grow_tree(evidence, halves), 1)[0])
    assert_array_equal(np.sign(depths), [-1, 1])
