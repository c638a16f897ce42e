"""The gallery's reductions, against dense answers."""

import runpy
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from scipy.spatial.distance import cdist

SCRIPT = Path(__file__).parents[3] / "examples" / "plot_reductions.py"


@pytest.fixture(scope="module")
def example():
    matplotlib.use("Agg")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*non-interactive")
        names = runpy.run_path(str(SCRIPT))
    names["plt"].close("all")
    W = (1 + cdist(names["X"], names["X"], "sqeuclidean")) ** -2.0
    return {**names, "W": W - np.eye(len(W))}


def test_laplacian_products_give_the_adjacency_product(example):
    np.testing.assert_allclose(example["adjacency_product"], example["W"] @ example["v"], atol=1e-5)


def test_each_solve_shrinks_the_error_of_the_product(example):
    W, v = example["W"], example["v"]
    expected = W.sum(axis=1) * v - W @ v
    errors = np.linalg.norm(np.array(example["laplacian_products"]) - expected, axis=1)
    assert errors[0] > 0.01 * np.linalg.norm(expected)
    assert (errors[1:] <= 0.6 * errors[:-1]).all()


def test_the_cut_of_a_sparsifier_gives_the_closest_pair(example):
    expected = [cdist(A, B, "sqeuclidean").min() for A, B in example["instances"]]
    assert len(set(expected)) > 3
    assert example["found"] == expected
