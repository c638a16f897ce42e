import os
import pickle

import dask.array as da
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from sklearn.base import clone
from sklearn.datasets import load_digits, make_blobs, make_moons
from sklearn.decomposition import KernelPCA
from sklearn.metrics import adjusted_rand_score

from skgeograph import (
    KernelGraphTransformer,
    KernelPCAApprox,
    LaplacianLabelPropagation,
    LaplacianRegressor,
    SparsifiedSpectralClustering,
    SparsifiedSpectralEmbedding,
)
from skgeograph.graph.blocks import sample
from skgeograph.graph.blocks.inputs import aligned_blocks

X, y = make_moons(70_000, noise=0.06, random_state=0)
FEW = np.where(np.arange(len(y)) % 10_000 < 2, y, -1)
UNEVEN = ((30_000, 0, 7, 24_993, 15_000), 1)


@pytest.fixture(scope="module", autouse=True)
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def test_clustering_is_lazy_and_right_on_uneven_chunks():
    model = SparsifiedSpectralClustering(2, random_state=0).fit(da.from_array(X, UNEVEN))
    assert isinstance(model.labels_, da.Array) and isinstance(model.embedding_, da.Array)
    labels = model.labels_.compute()
    assert adjusted_rand_score(y, labels) > 0.99
    assert model.embedding_[:5].compute().shape == (5, 2)
    saved = pickle.dumps(model)
    assert b"dask" not in saved
    np.testing.assert_array_equal(pickle.loads(saved).predict(X[:999]), labels[:999])


def test_propagation_keeps_rare_named_labels_on_unknown_chunks():
    keep = X[:, 0] < 1.9
    mask = da.from_array(keep, 20_000)
    names = np.array(["upper", "lower", None], object)[FEW]
    rows, labels = da.from_array(X, (20_000, 2))[mask], da.from_array(names, 20_000)[mask]
    assert np.isnan(rows.shape[0])
    model = LaplacianLabelPropagation(random_state=0).fit(rows, labels)
    expected = np.array(["upper", "lower"])[y[keep]]
    assert (model.transduction_.compute() == expected).mean() > 0.99
    np.testing.assert_allclose(model.label_distributions_.compute().sum(axis=1), 1)


def test_labels_may_be_in_memory_or_chunked_differently():
    rows = da.from_array(X, (25_000, 2))
    fits = [
        LaplacianLabelPropagation(random_state=0).fit(rows, labels)
        for labels in (FEW, da.from_array(FEW, 9000))
    ]
    np.testing.assert_array_equal(*(fit.predict_proba(X[:500]) for fit in fits))
    assert fits[0].score(rows, y) > 0.99


def test_regressor_and_embedding_follow_a_curve():
    t = np.random.default_rng(0).random(60_000)
    rows = da.from_array(np.c_[np.cos(3 * t), np.sin(3 * t)], (20_000, 2))
    targets = np.where(np.arange(len(t)) < 60, t, np.nan)
    filled = LaplacianRegressor(random_state=0).fit(rows, targets).transduction_
    assert np.abs(filled.compute() - t).mean() < 0.01
    line = SparsifiedSpectralEmbedding(1, random_state=0).fit_transform(rows).compute()
    assert abs(np.corrcoef(line[:, 0], np.cos(np.pi * t))[0, 1]) > 0.99


@pytest.mark.parametrize("kernel, tol", [("rbf", 2e-2), ("linear", 1e-6)])
def test_kernel_pca_keeps_tol_although_the_driver_sees_a_sample(kernel, tol, monkeypatch):
    digits = load_digits().data
    weights = 1 + np.arange(len(digits)) % 2
    exact = KernelPCA(4, kernel=kernel, gamma=4e-4).fit(np.repeat(digits, weights, axis=0))
    monkeypatch.setattr(sample, "landmark_budget", lambda n_features: 1200)
    rows = da.from_array(digits, (500, 64))
    model = KernelPCAApprox(4, kernel=kernel, tol=tol, random_state=0)
    model.set_params(gamma=4e-4 if kernel == "rbf" else None)
    with da.core.config.set(scheduler="synchronous"):  # Workers would not see the smaller budget.
        scores = model.fit_transform(rows, sample_weight=weights).compute()
    assert model.plan_.solve.method == "landmarks"
    error = np.abs(model.eigenvalues_ / exact.eigenvalues_ - 1).max()
    assert error - 1e-9 <= model.error_ <= tol
    np.testing.assert_allclose(weights @ scores**2, model.eigenvalues_, rtol=1e-6)


def with_a_lost_worker(rows, folder, reading):
    """The same rows, but the worker that reads the third block for that time is killed."""

    def read(block, block_id=None):
        if block_id[0] == 2:
            count = len(list(folder.iterdir())) + 1
            (folder / str(count)).touch()
            if count == reading:
                os._exit(1)
        return block

    return rows.map_blocks(read, meta=X[:0])


def test_a_worker_lost_while_edges_are_summed_changes_nothing(tmp_path):
    points, truth = make_blobs(52_000, n_features=9, centers=3, cluster_std=2.0, random_state=0)
    rows = da.from_array(points, (13_000, 9))
    expected = SparsifiedSpectralClustering(3, random_state=0).fit(rows)
    model = clone(expected).fit(with_a_lost_worker(rows, tmp_path, 4))
    assert (tmp_path / "5").exists() and "all 52,000 rows" in model.plan_.coarsen.reason
    np.testing.assert_array_equal(model.eigenvalues_, expected.eigenvalues_)
    labels = model.predict(points[:2000])
    np.testing.assert_array_equal(labels, expected.predict(points[:2000]))
    assert adjusted_rand_score(truth[:2000], labels) > 0.9


def test_a_worker_lost_in_kernel_pca_changes_nothing(tmp_path):
    rows = da.from_array(X, (14_000, 2))
    expected = KernelPCAApprox(3, gamma=2.0, random_state=0).fit(rows)
    model = KernelPCAApprox(3, gamma=2.0, random_state=0).fit(with_a_lost_worker(rows, tmp_path, 2))
    assert (tmp_path / "3").exists()
    np.testing.assert_array_equal(model.eigenvalues_, expected.eigenvalues_)
    in_memory = KernelPCAApprox(3, gamma=2.0, tol=1e-4, random_state=0).fit(X)
    np.testing.assert_allclose(model.eigenvalues_, in_memory.eigenvalues_, rtol=1e-2)
    assert ((model.transform(X[:500]) * in_memory.transform(X[:500])).sum(axis=0) > 0).all()


def test_landmarks_are_few_and_their_weights_are_unbiased():
    weights = np.random.default_rng(0).exponential(size=len(X))
    rows, rng = da.from_array(X, UNEVEN), np.random.default_rng(0)
    found = sample.sample_rows(aligned_blocks(rows, FEW, weights), "classes", rng)
    assert len(found.X) <= 50_000 and not found.complete
    assert (found.y >= 0).sum() == (FEW >= 0).sum()
    np.testing.assert_allclose(found.weights @ found.X, weights @ X, rtol=0.01)


def test_bad_dask_input_names_the_cause():
    rows = da.from_array(X, (30_000, 2))
    with pytest.raises(ValueError, match="NaN"):
        SparsifiedSpectralClustering(2).fit(da.where(rows > 2, np.nan, rows))
    with pytest.raises(ValueError, match="rows"):
        LaplacianLabelPropagation().fit(rows, FEW[:-1])
    with pytest.raises(ValueError, match="compute"):
        KernelGraphTransformer().fit(rows)
