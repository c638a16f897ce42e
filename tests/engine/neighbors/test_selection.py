"""Choosing the smallest scores of each row, against a full sort."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skgeograph.engine.neighbors._brute import BruteSearch
from skgeograph.engine.neighbors._topk import ROUGH_TIE, TIE, smallest_columns

SCORES = {
    "spread": lambda rng, shape: rng.lognormal(0, 10, shape),
    "close": lambda rng, shape: 1 + 1e-3 * rng.random(shape),
    "tied": lambda rng, shape: rng.integers(0, 4, shape),
    "mostly infinite": lambda rng, shape: np.where(rng.random(shape) < 0.01, 0, np.inf),
}


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "count"), [(1, 1), (64, 64), (65, 3), (2003, 20), (30_011, 300)])
@pytest.mark.parametrize("kind", SCORES)
def test_the_chosen_scores_are_the_smallest(kind, n, count, dtype, rough):
    scores = np.asfortranarray(SCORES[kind](np.random.default_rng(0), (7, n)), dtype)
    before = scores.copy()
    columns = smallest_columns(scores, count, rough=rough)
    assert_array_equal(scores, before)
    assert all(len(set(row)) == count for row in columns)
    assert_allclose(
        np.sort(np.take_along_axis(scores, columns, axis=1)),
        np.sort(scores)[:, :count],
        rtol=ROUGH_TIE if rough and dtype is np.float32 else TIE,
    )


def test_brute_force_tells_apart_what_a_rough_choice_cannot():
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(700, 8))
    radii = 1.01 + np.linspace(2e-5, 0, 700)
    X = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    origin = np.zeros((1, 8))
    found = BruteSearch(X, 1).nearest(origin, 5)[1]
    assert_array_equal(found, cdist(origin, X).argsort()[:, :5])
