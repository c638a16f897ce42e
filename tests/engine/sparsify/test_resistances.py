"""Effective resistances and resampling, against formulas and the dense pseudoinverse."""

import numpy as np
import pytest
import scipy.sparse as sp

from skgeograph.engine.solve import resistance
from skgeograph.engine.solve.base import StoredGraph
from skgeograph.engine.solve.systems import Pseudoinverse
from skgeograph.engine.sparsify.edges import Edges
from skgeograph.engine.sparsify.resistance import Guide, resample, with_resistances


def resistances(W, i, j, eps, rng, n_threads):
    W.eliminate_zeros()
    inverse = Pseudoinverse(StoredGraph(W, n_threads=n_threads))
    return resistance.resistances(inverse, i, j, eps, rng)


def test_resistances_add_along_a_path_and_are_infinite_across_a_gap():
    path = sp.diags_array([[1.0, 0.5, 1e-6, 0.0, 2.0]] * 2, offsets=[1, -1]).tocsr()
    i, j = np.array([0, 0, 2, 1, 4]), np.array([2, 3, 2, 5, 5])
    found = resistances(path, i, j, 0.01, np.random.default_rng(0), 1)
    np.testing.assert_allclose(found, [3, 3 + 1e6, 0, np.inf, 0.5], rtol=0.01)


@pytest.mark.parametrize("n_pairs", [50, 20_000], ids=["a solve a pair", "random columns"])
def test_every_resistance_is_within_eps(n_pairs):
    rng, n = np.random.default_rng(0), 200
    x = np.sort(rng.random(n))
    W = np.exp(-2000 * (x[:, None] - x) ** 2) * (abs(x[:, None] - x) < 0.06) - np.eye(n)
    inverse = np.linalg.inv(np.diag(W.sum(axis=1)) - W + 1 / n)
    i, j = rng.integers(n, size=(2, n_pairs))
    one, two = (
        resistances(sp.csr_array(W), i, j, 0.3, np.random.default_rng(1), k) for k in (1, 2)
    )
    np.testing.assert_allclose(one, inverse[i, i] + inverse[j, j] - 2 * inverse[i, j], rtol=0.3)
    np.testing.assert_array_equal(one, two)


@pytest.mark.parametrize("unit", [1.0, 1e-20], ids=["alone", "beside heavier points"])
def test_resampling_favours_the_edges_between_two_cliques(unit):
    rng, n = np.random.default_rng(0), 200
    i, j = (ends.astype(np.int32) for ends in np.triu_indices(n, 1))
    across = (i < 100) != (j < 100)
    kept = ~across | (j == i + 100)
    i, j, across, ones = i[kept], j[kept], across[kept], np.ones(kept.sum())
    # Each of the 100 links has a leverage near 1 / 100, forty times its share of the degrees.
    weight = np.where(across, 1 / 80, 1.0)
    edges = Edges(i, j, unit * weight, ones, weight * 2 / 99)
    guide = Guide.of_sample(edges, np.repeat([99 * unit, 99], [n, 2 * n]), rng, 1)
    raised = with_resistances(edges, guide, rng, 1)
    assert raised.leverage[across].mean() > 5 * edges.leverage[across].mean()
    thinned = resample(raised, 3000, rng)
    assert thinned.size == pytest.approx(3000, rel=0.06)
    assert thinned.weight.sum() / unit == pytest.approx(weight.sum(), rel=0.06)
