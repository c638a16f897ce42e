"""Every row of a Dask array shapes the nodes and their graph, though the driver holds a sample."""

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from skgeograph import SparsifiedSpectralClustering, SparsifiedSpectralEmbedding
from skgeograph.graph.blocks import contraction, sample
from skgeograph.graph.blocks.inputs import aligned_blocks
from skgeograph.graph.point_set import PointSet
from skgeograph.graph.space import Space
from skgeograph.kernels import LocallyScaled


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(sample, "landmark_budget", lambda n_features: 1500)
    with dask.config.set(scheduler="synchronous"):
        yield


def blobs(sizes, n_features):
    centres = np.pad([[0, 0], [14, 0], [7, 25]], ((0, 0), (0, n_features - 2))) + 3.0
    X, y = make_blobs(sizes, centers=centres, random_state=0)
    return da.from_array(X, ((2000, 0, len(X) - 2000), -1)), y


def test_the_nodes_hold_the_mass_and_the_mean_of_all_rows():
    rows, y = blobs([2000] * 3, 2)
    weights = 1.0 * (np.arange(len(y)) % 4)
    model = SparsifiedSpectralClustering(3, random_state=0).fit(rows, sample_weight=weights)
    masses, points = model._graph.masses, model._graph.points
    assert model.plan_.coarsen.method == "blocks" and len(masses) == 1500
    assert_allclose(masses.sum(), np.count_nonzero(weights))
    assert_allclose(masses @ points / masses.sum(), weights @ rows.compute() / weights.sum(), 1e-6)


def test_in_many_features_a_node_moves_further_the_more_rows_it_has():
    rows, _ = blobs([2000] * 3, 12)
    model, X = SparsifiedSpectralClustering(3, random_state=0).fit(rows), rows.compute()
    first = model._data.rows.X
    owners = cdist(X, first).argmin(axis=1)
    sums = 2 * first
    np.add.at(sums, owners, X)
    assert_allclose(model._graph.points, sums / (np.bincount(owners) + 2)[:, None], atol=1e-5)


def test_the_edges_of_blocks_add_up_to_those_of_all_rows():
    rng = np.random.default_rng(0)
    X, points, weights = rng.normal(size=(500, 12)), rng.normal(size=(40, 12)), rng.random(500)
    scales, kernel = rng.uniform(1, 1.5, 40), LocallyScaled(6, power=3)
    plain = cdist(X, points, "sqeuclidean")
    z, expected = plain / scales, np.zeros((40, 40))
    for row, candidates in enumerate(plain.argsort(axis=1)[:, :20]):
        order = candidates[z[row, candidates].argsort()]
        near = order[1:7]
        values = (1 + z[row, near] / z[row, order[3]]) ** -3
        expected[order[0], near] += weights[row] * values / values.sum()
    search = PointSet(space=Space(), points=points)
    blocks = aligned_blocks(da.from_array(X, 70), None, weights)
    summed = contraction._summed(
        blocks,
        lambda *block: contraction._edges(search, kernel, scales, *block),
        contraction._strongest_of_sum,
    )
    assert_allclose(summed.toarray(), expected)


@pytest.mark.parametrize(
    "offset, params, n_nodes, dtype",
    [
        (0.0, {}, 1000, np.float32),
        (0.1, {}, 500, np.float64),
        (0.0, {"kernel": "rbf", "gamma": 1e-3}, 500, np.float64),
    ],
)
def test_twice_as_many_rows_are_kept_if_float32_holds_them_exactly(
    monkeypatch, offset, params, n_nodes, dtype
):
    monkeypatch.setattr(sample, "_MOST_ENTRIES", 10_000)
    monkeypatch.setattr(sample, "landmark_budget", lambda n_features: 10_000 // n_features)
    rows, y = blobs([1000] * 3, 20)
    X = rows.compute().round() + offset
    model = SparsifiedSpectralClustering(3, random_state=0, **params).fit(da.from_array(X, 400))
    kept = model._data.rows.X
    assert len(kept) == n_nodes and kept.dtype == dtype
    assert (kept == X[model._positions]).all()
    assert (model._data.rows.match(X[model._positions[1:]]) >= 0).all()
    assert adjusted_rand_score(y, model.labels_.compute()) > 0.99


@pytest.mark.parametrize("n_features, rare", [(2, 150), (20, 30)])
def test_a_cluster_too_rare_for_a_uniform_sample_is_found(n_features, rare):
    rows, y = blobs([25_000, 25_000, rare], n_features)
    labels = SparsifiedSpectralClustering(3, random_state=0).fit(rows).labels_.compute()
    assert adjusted_rand_score(y, labels) > 0.9999


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
def test_the_count_the_hierarchy_and_the_probabilities_cover_all_rows(metric):
    rows, y = blobs([1200] * 3, 12)
    model = SparsifiedSpectralClustering("auto", metric=metric, random_state=0).fit(rows)
    labels, levels, outliers, probabilities, embedding = dask.compute(
        model.labels_,
        model.hierarchy_,
        model.outliers_,
        model.predict_proba(rows),
        model.embedding_,
    )
    assert model.n_clusters_ == 3 and adjusted_rand_score(y, labels) > 0.99
    assert (levels == labels).all(axis=1).any() and (probabilities.argmax(axis=1) == labels).all()
    assert outliers.shape == y.shape and outliers.mean() < 0.01 and embedding.shape == (len(y), 3)


def test_the_eigenpairs_are_found_once_and_not_by_each_task(monkeypatch):
    rows = da.from_array(np.random.default_rng(0).normal(size=(2000, 12)), (500, 12))
    model = SparsifiedSpectralClustering(3, random_state=0).fit(rows)
    assert model._spectrum.vectors is None
    embedding = model.embedding_
    model._cache._items.clear()  # A worker's copy arrives without it.
    monkeypatch.setattr("skgeograph.engine.clustering.spectrum.smallest_eigenpairs", None)
    assert embedding.compute().std(axis=0)[1:].all()


@pytest.mark.filterwarnings("ignore:The graph has", "ignore:.*rows")
def test_a_kernel_too_narrow_for_the_sample_warns():
    points = da.from_array(np.random.default_rng(0).random((4000, 2)), (2000, 2))
    with pytest.warns(ConvergenceWarning, match="others in reach"):
        SparsifiedSpectralEmbedding(gamma=1000.0, random_state=0).fit(points)
