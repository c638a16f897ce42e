"""Merging equal rows and close points, and joining groups."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import blobs

from skgeograph.engine.geometry.coarsen import centroids, grid_cells, leaf_cells
from skgeograph.engine.geometry.duplicates import RowIndex, equal_rows
from skgeograph.engine.geometry.kmeans import kmeans_groups
from skgeograph.engine.spectral.merge import join_groups

containers = pytest.mark.parametrize("container", [np.array, sp.csr_array])


@containers
def test_equal_rows_are_numbered_by_first_appearance(container):
    X = np.random.default_rng(0).integers(-1, 2, (500, 4)) * 0.5
    first, kinds = equal_rows(container(X))
    assert_array_equal(first, np.sort(np.unique(X, axis=0, return_index=True)[1]))
    assert_array_equal(X[first][kinds], X)
    assert equal_rows(container(X[first])) is None


def test_both_zeros_are_equal_and_adjacent_floats_are_not():
    X = np.array([[0.0, 1.0], [-0.0, 1.0], [0.0, np.nextafter(1, 2)]])
    assert_array_equal(equal_rows(X)[1], [0, 0, 1])


@containers
def test_an_index_finds_the_first_equal_row_or_none(container):
    X = np.array([[1.0, 2], [0, 0], [1, 2], [2, 1]])
    queries = np.array([[2.0, 1], [1, 2], [-1, -2], [0, 0]])
    assert_array_equal(RowIndex(container(X)).find(container(queries)), [3, 0, -1, 1])


@pytest.mark.parametrize(("d", "outlier"), [(2, 0), (2, 1e15), (8, 1e6)])
def test_points_share_a_cell_exactly_if_they_share_a_cube(d, outlier):
    X = np.tile(np.random.default_rng(0).random((500, d)), (2, 1)) * 300
    X[0] += outlier
    cubes = np.unique(np.floor((X - X.min(axis=0)) / 0.9), axis=0, return_inverse=True)[1]
    assert_array_equal(grid_cells(X, 0.9), cubes)


def test_leaves_hold_at_most_their_size_and_are_compact():
    X = np.random.default_rng(0).random((4000, 2))
    cells = leaf_cells(X, 20)
    sizes = np.bincount(cells)
    assert sizes.min() >= 1 and sizes.max() <= 20
    assert np.abs(X - centroids(X, cells, None)[0][cells]).max() < 0.15


def test_centroids_are_weighted_and_keep_their_digits_far_from_the_origin():
    X = 2.0**50 + np.array([[0.0], [4], [9]])
    centres, masses = centroids(X, np.array([0, 0, 1]), np.array([0.3, 0.1, 0.7]))
    assert_array_equal(centres - 2.0**50, [[1], [9]])
    assert_allclose(masses, [0.4, 0.7])


@pytest.mark.parametrize("n_groups", [6, 600])
def test_groups_are_joined_whole_across_the_smallest_gaps(n_groups):
    groups = np.repeat(np.arange(n_groups), 3)
    X = (groups + 1e4 * (groups % 2) + np.tile([0, 0.1, 0.2], n_groups))[:, None]
    clusters = join_groups(X, groups, np.ones(len(X)), 2)
    assert_array_equal(clusters != clusters[0], groups % 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_cells_in_many_dimensions_keep_groups_apart_on_any_number_of_threads(dtype):
    X, y = blobs(6000, 40, count=6, radius=30.0)
    X = (X + 1e4).astype(dtype)
    cells = kmeans_groups(X, 10, 1)
    assert_array_equal(cells, kmeans_groups(X, 10, 3))
    centres, sizes = centroids(X, cells, None)
    assert 500 <= len(sizes) <= 650 and sizes.min() >= 1
    assert len(np.unique(cells * 6 + y)) == len(sizes)
    assert_allclose(centres[7], X[cells == 7].mean(axis=0, dtype=np.float64), rtol=1e-12)
