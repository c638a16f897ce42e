"""SparsifiedSpectralEmbedding against scikit-learn and against the stored graph."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import BEYOND_CELLS, BEYOND_DENSE, blobs, distance_up_to_sign, eigenpairs, weights
from scipy.stats import spearmanr
from sklearn.datasets import make_swiss_roll
from sklearn.manifold import SpectralEmbedding

from skgeograph import SparsifiedSpectralEmbedding, kernels


def embed(count=2, **params):
    return SparsifiedSpectralEmbedding(count, random_state=0, **params)


def box(n, d=2, seed=0):
    return np.random.default_rng(seed).random((n, d)) * np.append([1.6, 1], np.full(d - 2, 0.3))


@pytest.mark.parametrize(
    ("affinity", "params"), [("rbf", {"gamma": 20.0}), ("nearest_neighbors", {"n_neighbors": 12})]
)
def test_the_coordinates_are_scikit_learns(affinity, params):
    theirs = SpectralEmbedding(affinity=affinity, random_state=0, **params).fit_transform(box(500))
    assert (
        distance_up_to_sign(embed(kernel=affinity, **params).fit_transform(box(500)), theirs) < 0.02
    )


@pytest.mark.parametrize("d", [2, 12])
def test_beyond_the_stored_matrix_the_eigenpairs_are_still_the_dense_ones(d):
    X, kernel = box(BEYOND_DENSE, d), kernels.Gaussian(20.0)
    model = embed(kernel=kernel, eps=0.05).fit(X)
    values, vectors = eigenpairs(weights(X, kernel), 3)
    assert_allclose(model.eigenvalues_, values[1:], rtol=1e-4)
    assert distance_up_to_sign(model.embedding_, vectors[:, 1:]) < 0.01


def test_merging_points_in_cells_keeps_the_coordinates():
    X = box(BEYOND_CELLS)
    merged, exact = (embed(gamma=20.0, eps=eps).fit(X) for eps in (0.3, 0.01))
    assert_allclose(merged.eigenvalues_, exact.eigenvalues_, rtol=0.02)
    assert distance_up_to_sign(merged.embedding_, exact.embedding_) < 0.02


@pytest.mark.parametrize("n", [1500, 4 * BEYOND_CELLS])
def test_the_default_unrolls_a_swiss_roll_for_new_points_too(n):
    X, position = make_swiss_roll(n + 300, random_state=0)
    model = embed(1).fit(X[:n])
    assert abs(spearmanr(model.embedding_[:, 0], position[:n])[0]) > 0.99
    assert abs(spearmanr(model.transform(X[n:])[:, 0], position[n:])[0]) > 0.99


@pytest.mark.parametrize("params", [{}, {"gamma": 20.0}, {"gamma": 1.0}, {"gamma": 0.01}], ids=str)
def test_a_point_beside_a_training_row_lands_beside_it(params):
    model = embed(**params).fit(box(600))
    moved = model.transform(box(600) + 1e-9) - model.embedding_
    assert np.median(np.abs(moved) / model.embedding_.std(axis=0)) < 0.05


@pytest.mark.parametrize("n", [300, BEYOND_DENSE])
def test_components_are_counted_and_the_first_coordinates_tell_them_apart(n):
    X, y = blobs(n, radius=500)
    with pytest.warns(UserWarning, match="3 connected components"):
        model = embed(3, gamma=0.5).fit(X)
    assert not model.eigenvalues_[:2].any() and model.eigenvalues_[2] > 0
    assert_allclose(model.embedding_[:, :2], model.embedding_[y, :2])
    assert np.linalg.matrix_rank(model.embedding_[:3, :2] - model.embedding_[0, :2]) == 2


@pytest.mark.parametrize("n", [300, BEYOND_DENSE])
def test_an_isolated_point_gets_coordinates_of_an_ordinary_size(n):
    with pytest.warns(UserWarning, match="2 connected components"):
        coordinates = embed(gamma=20.0).fit_transform(np.vstack([box(n), [1e4, 0]]))
    assert np.abs(coordinates).max() < 1e4 * coordinates[:, 1].std()


def test_more_coordinates_than_distinct_rows_are_refused():
    with pytest.raises(ValueError, match="n_components=3 .*distinct"):
        embed(3).fit(np.tile(np.eye(3), (10, 1)))
