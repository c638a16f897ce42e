"""Exact searches list the first of tied rows, so a short list is the start of a longer one."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

from skgeograph.engine.neighbors import (
    NeighborIndex,
    SearchSettings,
    nearest_neighbors,
    precomputed_neighbors,
)

DIGITS = load_digits().data[:600]
LATTICE = np.random.default_rng(0).permutation(np.indices((9, 8, 8)).reshape(3, -1).T) * 1.0
CASES = {
    "digits": (DIGITS, "euclidean"),
    "digits, manhattan": (DIGITS, "manhattan"),
    "digits, chebyshev": (DIGITS, "chebyshev"),
    "binary": (1.0 * (DIGITS > 8), "euclidean"),
    "binary, jaccard": (1.0 * (DIGITS > 8), "jaccard"),
    "lattice": (LATTICE, "euclidean"),
    "lattice, manhattan": (LATTICE, "manhattan"),
    "all equally far": (np.eye(300), "euclidean"),
}


def table_of(X, metric):
    return cdist(X, X, metric.replace("manhattan", "cityblock"))


def first_others(table, k):
    return (table + np.diag(np.full(len(table), np.inf))).argsort(kind="stable")[:, :k]


@pytest.mark.parametrize("stored", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("case", CASES)
def test_ties_go_to_the_first_rows(case, stored):
    X, metric = CASES[case]
    table = table_of(X, metric)
    for k in (1, 15, 16):
        found = nearest_neighbors(stored(X), k, metric=metric).indices
        assert_array_equal(found, first_others(table, k))
    found = NeighborIndex(stored(X), metric=metric).query(stored(X[:50]), 4)[1]
    assert_array_equal(found, table[:50].argsort(kind="stable")[:, :4])


def test_ties_among_given_distances_go_to_the_first_rows():
    table = table_of(DIGITS, "chebyshev")
    found = precomputed_neighbors(table, 5, 1, SearchSettings()).indices
    assert_array_equal(found, first_others(table, 5))


@pytest.mark.parametrize("case", CASES)
def test_ties_that_rounding_breaks_are_broken_alike_for_any_k(case):
    X, metric = CASES[case]
    X = X if metric == "jaccard" else X / 255 + 0.1
    longest = nearest_neighbors(X, 40, metric=metric)
    for k in (2, 15):
        found = nearest_neighbors(X, k, metric=metric)
        assert_array_equal(found.indices, longest.indices[:, :k])
        assert_array_equal(found.squared_distances, longest.squared_distances[:, :k])
