"""Trees, and the pairs that a well-separated pair decomposition draws."""

import numpy as np
import pytest

from skgeograph.engine.geometry.binary_tree import LEAF_SIZE, box_tree, means_tree
from skgeograph.engine.geometry.projections import principal_projection, random_projection
from skgeograph.engine.sparsify import METHODS, Cloud
from skgeograph.kernels import Student


@pytest.mark.parametrize("build", [box_tree, lambda X: means_tree(X, np.random.default_rng(0))])
def test_leaves_hold_every_point_once_even_among_copies(build):
    X = np.random.default_rng(0).normal(size=(30, 3)).repeat(20, axis=0)
    tree = build(X)[0]
    sizes = (tree.stop - tree.start)[tree.left == 0]
    assert sizes.sum() == len(X) and 0 < sizes.min() <= sizes.max() <= LEAF_SIZE
    np.testing.assert_array_equal(np.sort(tree.order), np.arange(len(X)))
    np.testing.assert_array_equal(tree.points, X[tree.order])
    expected = [tree.points[first:last, 0].max() for first, last in zip(tree.start, tree.stop)]
    np.testing.assert_array_equal(tree.reduce(np.maximum, tree.points[:, 0]), expected)


def test_draws_average_to_the_graph_between_every_two_regions():
    rng, n, kernel = np.random.default_rng(0), 3000, Student(4.0, 1.5)
    X, masses = rng.normal(size=(n, 2)), np.exp(rng.normal(size=n))
    W = (kernel(X) - np.eye(n)) * np.outer(masses, masses)
    regions = np.eye(9)[3 * np.digitize(X[:, 0], [-0.5, 0.5]) + np.digitize(X[:, 1], [-0.5, 0.5])]
    sampler = METHODS["wspd"](Cloud(X, kernel, masses, 1), 100.0, rng)
    draws = [
        sampler.draw(np.arange(n, dtype=np.int32), np.ones(n, bool), sampler.density, rng)
        for _ in range(4)
    ]
    mean = sum(edges.graph(n) for edges, _ in draws) / len(draws)
    np.testing.assert_allclose(regions.T @ mean @ regions, regions.T @ W @ regions, rtol=0.1)
    np.testing.assert_allclose(draws[0][1], W.sum(axis=1), rtol=0.2)


def test_projections_account_for_squared_lengths():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 100))
    assert (random_projection(X, 16, rng, 1) ** 2).sum() == pytest.approx((X**2).sum(), rel=0.05)
    flat = X[:, :5] @ rng.normal(size=(5, 100))
    Y, lost = principal_projection(flat, 8, rng, 1)
    np.testing.assert_allclose(Y @ Y.T, flat @ flat.T, atol=1e-8)
    assert lost.max() < 1e-8
