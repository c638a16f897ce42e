"""A very large X, or a read-only memory map, is used where it lies."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference import answer, blobs, first_labels, fit

from skgeograph import (
    KernelGraphTransformer,
    LaplacianLabelPropagation,
    LaplacianRegressor,
    NeighborGraph,
    SparsifiedSpectralClustering,
    SparsifiedSpectralEmbedding,
)

kinds = pytest.mark.parametrize(
    "kind",
    [
        SparsifiedSpectralClustering,
        SparsifiedSpectralEmbedding,
        LaplacianLabelPropagation,
        LaplacianRegressor,
        KernelGraphTransformer,
    ],
)


@pytest.fixture
def every_X_is_large(monkeypatch):
    monkeypatch.setattr("skgeograph.graph.rows._MAX_COPIED_BYTES", 0)


def rows(n=600, d=40):
    X, y = blobs(n, d, radius=4.0)
    return X.astype(np.float32), y


@pytest.mark.parametrize("n_repeated", [0, 500])
def test_reading_float32_rows_takes_a_fraction_of_their_size(every_X_is_large, n_repeated):
    X = np.random.default_rng(0).standard_normal((40_000, 384), np.float32)
    X[len(X) - n_repeated :] = X[:n_repeated]
    tracemalloc.start()
    graph = NeighborGraph().fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert graph._data.nodes().points is X and peak < 0.3 * X.nbytes


@kinds
def test_a_read_only_map_is_not_copied_and_gives_the_same_answer(kind, tmp_path):
    X, y = rows()
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    model = fit(kind, mapped, y)
    assert np.shares_memory(model._graph.points, mapped)
    expected = answer(fit(kind, X, y), X[:50] + 0.1)
    assert_array_equal(answer(model, X[:50] + 0.1), expected)
    assert_array_equal(answer(pickle.loads(pickle.dumps(model)), X[:50] + 0.1), expected)


@kinds
def test_a_change_to_one_entry_of_a_large_X_is_noticed(every_X_is_large, kind):
    X, y = rows()
    model = fit(kind, X, y)
    X[1, 7] += 1
    with pytest.raises(ValueError, match="has changed since"):
        answer(model, X[:5])


def test_overwriting_a_large_X_after_a_query_is_noticed(every_X_is_large):
    X, y = rows()
    model = fit(LaplacianLabelPropagation, X, y)
    model.predict(X[:5])
    X *= 2
    with pytest.raises(ValueError, match="has changed since"):
        model.predict(X[:5])


@pytest.mark.parametrize("copies", [2, 30])
def test_repeated_rows_of_a_large_X_get_equal_answers(every_X_is_large, copies):
    X, y = rows()
    X, y = np.vstack([X, *[X[20:30]] * copies]), np.append(y, [y[20:30]] * copies)
    few = first_labels(y)
    few[-1] = y[-1]
    model = LaplacianLabelPropagation().fit(X, few)
    assert np.shares_memory(model._graph.points, X) == (copies == 2)
    assert_array_equal(model.label_distributions_[-10:], model.label_distributions_[20:30])
    assert model.label_distributions_[29, y[29]] == 1 and model.score(X, y) > 0.9
