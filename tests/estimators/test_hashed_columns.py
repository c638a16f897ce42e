"""Sparse rows cost memory by their entries, however many columns they leave empty."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import GRAPH_ESTIMATORS, answer, fit
from sklearn.metrics import pairwise_distances

from skgeograph import NeighborGraph


def texts(n, spacing, n_words=900, seed=0):
    """Three topics of 300 words, with `spacing` columns for each of 1,000 possible words."""
    rng, topics = np.random.default_rng(seed), np.arange(n) % 3
    own = 300 * topics[:, None] + rng.integers(300, size=(n, 30))
    words = np.where(rng.random((n, 30)) < 0.7, own, rng.integers(n_words, size=(n, 30)))
    places = np.repeat(np.arange(n), 30), spacing * words.ravel()
    return sp.csr_array((rng.uniform(1, 2, 30 * n), places), (n, 1000 * spacing)), topics


@pytest.mark.parametrize(
    "params", [{"metric": "cosine"}, {}, {"kernel": "rbf"}, {"metric": "jaccard"}], ids=str
)
@pytest.mark.parametrize("kind", GRAPH_ESTIMATORS)
def test_empty_columns_cost_no_memory_and_change_no_answer(kind, params):
    def answers_and_peak(spacing):
        (X, y), queries = texts(300, spacing), texts(30, spacing, 1000, 1)[0]
        if params.get("metric") == "jaccard":
            X, queries = X > 0, queries > 0
        tracemalloc.start()
        try:
            found = answer(fit(kind, X, y, **params), queries)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        return found.toarray() if sp.issparse(found) else found, peak

    expected, narrow_peak = answers_and_peak(3)
    found, peak = answers_and_peak(2**16)
    assert peak - narrow_peak < 30e6  # Under half a byte for each column
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("stored", [sp.csr_array, lambda X: X.toarray()], ids=["sparse", "dense"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan", "jaccard"])
def test_words_that_no_training_row_has_count_in_distances(metric, stored):
    X, queries = texts(100, 5)[0], texts(20, 5, 1000, 1)[0]
    if metric == "jaccard":
        X, queries = X > 0, queries > 0
    expected = np.sort(pairwise_distances(queries.toarray(), X.toarray(), metric))[:, :5]
    assert_allclose(NeighborGraph(5, metric=metric).fit(X).kneighbors(stored(queries))[0], expected)
