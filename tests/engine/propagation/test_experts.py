"""The experts' held-out scores against fits that really leave each label out."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import pairwise_distances
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import normalize

from skgeograph.engine.propagation.class_mass import estimate_shares
from skgeograph.engine.propagation.experts import kernel_experts
from skgeograph.engine.propagation.features import Centroids, Frame
from skgeograph.engine.propagation.held_out import spread_classes, spread_targets
from skgeograph.engine.propagation.known import Known, even_sample
from skgeograph.engine.propagation.stacking import choose_weights
from skgeograph.engine.solve.base import StoredGraph

containers = pytest.mark.parametrize("container", [np.asarray, sp.csr_array])


def problem(count, per_class, n=240):
    rng, y = np.random.default_rng(0), np.arange(n) % count
    X = rng.normal(size=(count, 12))[y] + rng.normal(size=(n, 12))
    X[np.abs(X) < 0.5] = 0
    W = rbf_kernel(X, gamma=0.4) - np.eye(n)
    sums = np.eye(count)[y] * (np.arange(n) < count * per_class)[:, None]
    return X, y, W, Known(sums.sum(axis=1), sums)


def dense_solution(W, known, values, smoothing=0.0):
    """Each labelled row is (its value + smoothing * its neighbours' mean) / (1 + smoothing)."""
    walk = (
        W / W.sum(axis=1, keepdims=True) * np.where(known, smoothing / (1 + smoothing), 1)[:, None]
    )
    return np.linalg.solve(np.eye(len(W)) - walk, values * known[:, None] / (1 + smoothing))


def left_out(W, known, values, smoothing=0.0):
    nodes = np.arange(len(W))
    return np.array(
        [dense_solution(W, known & (nodes != i), values, smoothing)[i] for i in nodes[known]]
    )


@pytest.mark.parametrize(
    ("count", "per_class", "error"), [(4, 5, 1e-6), (3, 1, 1e-6), (9, 8, 0.03)]
)
def test_held_out_shares_are_those_of_a_solve_without_the_label(count, per_class, error):
    _, _, W, known = problem(count, per_class)
    spread = spread_classes(StoredGraph(W), known, 1e-9)
    assert_allclose(spread.values, dense_solution(W, known.mask, known.sums), atol=1e-7)
    missed = np.abs(spread.held_out - left_out(W, known.mask, known.sums)).max(axis=1)
    assert missed.mean() < error


@pytest.mark.parametrize("smoothing", [0.0, 3.0])
def test_held_out_targets_are_those_of_a_solve_without_the_target(smoothing):
    X, _, W, known = problem(5, 1)
    spread = spread_targets(StoredGraph(W), known, X[:5, :2], 1e-10, smoothing)
    assert_allclose(spread.values, dense_solution(W, known.mask, X[:, :2], smoothing), atol=1e-6)
    assert_allclose(spread.held_out, left_out(W, known.mask, X[:, :2], smoothing), atol=1e-5)


@containers
def test_the_ridge_and_its_mean_over_neighbours_are_those_of_a_fit_without_the_label(container):
    X, _, W, known = problem(3, 6)
    frame, anchors = Frame.of(container(X), np.ones(len(X))), np.arange(18)
    found = kernel_experts(StoredGraph(sp.csr_array(W)), container(X), frame, known, anchors)
    peer = KernelRidge(alpha=0.1, kernel="rbf", gamma=frame.width**-2)
    assert_allclose(found.ridge, peer.fit(X[:18], known.means - 1 / 3).predict(X), atol=1e-9)
    for i in anchors:
        scores = peer.fit(X[:18][anchors != i], known.means[anchors != i] - 1 / 3).predict(X)
        assert_allclose(found.scores[0][i], scores[i], atol=1e-9)
        assert_allclose(found.scores[1][i], W[i] @ scores / W[i].sum(), atol=1e-9)


def test_the_kernels_centroids_are_those_of_the_other_labels():
    X, y, W, known = problem(3, 6)
    frame, anchors = Frame.of(X, np.ones(len(X))), np.arange(18)
    found = kernel_experts(StoredGraph(W), X, frame, known, anchors).scores[2]
    K = rbf_kernel(X, X[:18], gamma=frame.width**-2)
    variance = np.mean([6 - K[c:18:3, c::3].sum() / 6 for c in range(3)]) / 5
    for i, c in np.ndindex(30, 3):
        members = anchors[(y[:18] == c) & (anchors != i)]
        length = K[members][:, members].mean() - variance / len(members)
        assert found[i, c] == pytest.approx(K[i, members].mean() - length / 2)


@containers
def test_closeness_falls_with_the_squared_distance_to_each_mean_direction(container):
    (X, y, _, _), masses = problem(4, 1), 1.0 + np.arange(240) % 3
    directions = normalize(X - np.average(X, axis=0, weights=masses))
    means = [np.average(directions[y == c], axis=0, weights=masses[y == c]) for c in range(4)]
    expected = (1 - pairwise_distances(directions, np.array(means), metric="sqeuclidean")) / 2
    frame = Frame.of(container(X), masses)
    centroids = Centroids.of(frame, container(X), masses, y, 4)
    assert_allclose(centroids.closeness(frame, container(X)), expected, atol=1e-9)


@containers
def test_one_fill_value_does_not_move_the_frame(container):
    X = problem(4, 1)[0]
    clean, spoilt = (
        Frame.of(container(rows), np.ones(len(rows))) for rows in (X, np.vstack([X, X[0] + 1e36]))
    )
    assert spoilt.width == pytest.approx(clean.width, rel=0.01)


def test_the_weights_and_the_noise_that_drew_the_labels_are_found_again():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(3, 6000, 4))
    truth = 0.9 * softmax(4 * scores[0] + 2 * scores[1], axis=1) + 0.1 / 4
    weights, noise = choose_weights(scores, rng.multinomial(1, truth) * 1.0, np.ones(3))
    assert_allclose(weights, [4, 2, 0], atol=0.3)
    assert noise == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize(("share", "counts", "found"), [(0.05, 200, 0.05), (0.45, 10, 0.5)])
def test_class_shares_move_from_the_labels_only_by_more_than_chance(share, counts, found):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000) + np.where(rng.random(20_000) < share, 1.5, -1.5)
    shares = estimate_shares(
        softmax(np.outer(x, [-1.5, 1.5]), axis=1), 0 * x + 1, np.full(2, counts)
    )
    assert shares[1] == pytest.approx(found, abs=0.01)


def test_an_even_sample_keeps_the_small_groups_whole():
    groups = np.repeat([0, 1, 2], [1000, 7, 300])
    assert_array_equal(np.bincount(groups[even_sample(groups, 107)]), [50, 7, 50])
