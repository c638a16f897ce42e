"""Beside a Dask array or frame, inputs mean what they mean in memory."""

import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

from skgeograph import (
    KernelPCAApprox,
    LaplacianLabelPropagation,
    LaplacianRegressor,
    SparsifiedSpectralClustering,
    SparsifiedSpectralEmbedding,
)
from skgeograph.graph.blocks import sample

X, y = make_moons(600, noise=0.06, random_state=0)
ROWS = da.from_array(X, ((250, 0, 350), 2))
KNOWN = np.arange(600) % 30 == 7
FEW = np.where(KNOWN, y, -1)
MASKED = np.ma.masked_array(y * KNOWN, ~KNOWN)
NAMES = ["ab"[label] if known else None for label, known in zip(y, KNOWN)]
LARGE = pd.Series([2**60 + label if label >= 0 else None for label in FEW.tolist()], dtype="Int64")
TABLE = pd.DataFrame(X, columns=["a", "b"])


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.filterwarnings("ignore:A column-vector y")
@pytest.mark.parametrize(
    "labels, lazy",
    [
        (MASKED, None),
        (MASKED, da.from_array(MASKED, 170)),
        (NAMES, None),
        (pd.Series(NAMES), dd.from_pandas(pd.Series(NAMES), npartitions=3)),
        (pd.Series(NAMES, dtype="category"), None),
        (LARGE, None),
        (LARGE, dd.from_pandas(LARGE, npartitions=2)),
        (FEW[:, None], None),
    ],
)
def test_labels_give_the_fit_that_they_give_in_memory(labels, lazy):
    expected = LaplacianLabelPropagation(random_state=0).fit(X, labels)
    given = labels if lazy is None else lazy
    model = LaplacianLabelPropagation(random_state=0).fit(ROWS, given, sample_weight=2.5)
    assert len(model.classes_) == 2 and model.classes_.tolist() == expected.classes_.tolist()
    assert_array_equal(model.transduction_.compute(), expected.transduction_)
    assert model.score(ROWS, given) == 1


def test_masked_targets_are_missing():
    targets = np.ma.masked_array(X * KNOWN[:, None], np.c_[~KNOWN, ~KNOWN])
    fits = [LaplacianRegressor(random_state=0).fit(rows, targets) for rows in (X, ROWS)]
    assert_allclose(fits[1].transduction_.compute(), fits[0].transduction_, atol=1e-4)


def test_suggestions_are_positions_in_the_whole_array(monkeypatch):
    expected = LaplacianLabelPropagation(random_state=0).fit(X, FEW).suggest_rows(5)
    model = LaplacianLabelPropagation(random_state=0)
    assert_array_equal(model.fit(ROWS, FEW).suggest_rows(5), expected)
    monkeypatch.setattr(sample, "landmark_budget", lambda n_features: 300)
    weights = KNOWN | (np.arange(600) >= 200)
    rows = model.fit(ROWS, FEW, sample_weight=weights).suggest_rows(100)
    assert len(set(rows)) == 100 and rows.min() >= 200 and not KNOWN[rows].any()


@pytest.mark.parametrize("budget", [300, 600])
def test_sparse_blocks_are_read_as_dense_ones_are(monkeypatch, budget):
    monkeypatch.setattr(sample, "landmark_budget", lambda n_features: budget)
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.where(np.arange(60) % 2 == y[:, None], 0.6, 0.02)).astype(float)
    blocks = da.from_array(sp.csr_matrix(counts), (250, -1), asarray=False)
    model = SparsifiedSpectralClustering(2, metric="cosine", random_state=0).fit(blocks)
    assert adjusted_rand_score(y, model.labels_.compute()) > 0.99
    assert model.score(blocks) == pytest.approx(model.score(counts))
    fits = [KernelPCAApprox(1, kernel="linear").fit(rows) for rows in (blocks, counts)]
    assert_allclose(fits[0].eigenvalues_, fits[1].eigenvalues_, rtol=1e-2)


def test_missing_values_are_allowed_where_the_metric_allows_them():
    holes = np.c_[X, np.where(KNOWN, np.nan, 0)]
    model = SparsifiedSpectralClustering(2, metric="nan_euclidean", random_state=0)
    assert adjusted_rand_score(y, model.fit(da.from_array(holes, 200)).labels_.compute()) > 0.99


def test_a_frame_is_read_by_blocks_and_answered_in_memory(monkeypatch):
    monkeypatch.setattr(sample, "landmark_budget", lambda n_features: 400)
    frame = dd.from_pandas(TABLE.astype({"a": "Float64"}), npartitions=3)
    for whole in ("__array__", "compute"):
        monkeypatch.setattr(dd.DataFrame, whole, lambda *_, **__: pytest.fail("read whole"))
    model = SparsifiedSpectralClustering(2, random_state=0).fit(frame)
    model = pickle.loads(pickle.dumps(model))
    assert model.feature_names_in_.tolist() == ["a", "b"]
    assert isinstance(model.labels_, np.ndarray) and adjusted_rand_score(y, model.labels_) > 0.99
    assert model.embedding_.shape == (600, 2)
    assert_array_equal(model.predict(frame), model.labels_)
    assert model.score(frame) == model.score(TABLE)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[["b", "a"]])


@pytest.mark.parametrize(
    "model, name, way",
    [
        (SparsifiedSpectralClustering(2), "labels_", "predict"),
        (SparsifiedSpectralClustering(2), "embedding_", "before saving"),
        (SparsifiedSpectralEmbedding(gamma=5.0), "embedding_", "transform"),
        (KernelPCAApprox(2), "eigenvectors_", "transform"),
        (LaplacianLabelPropagation(), "label_distributions_", "predict_proba"),
    ],
)
def test_a_loaded_fit_names_the_attribute_that_it_lacks(model, name, way):
    loaded = pickle.loads(pickle.dumps(model.fit(ROWS, FEW)))
    with pytest.raises(AttributeError, match=f"^{name} is not saved.*{way}"):
        getattr(loaded, name)
