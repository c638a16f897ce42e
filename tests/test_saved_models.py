"""Estimators that were saved in each format must load, and answer as they did then.

When FORMAT_VERSION rises, ``python tests/test_saved_models.py`` adds that format's folder. The
folders of earlier formats are never changed.
"""

from pathlib import Path

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import ESTIMATORS, GRAPH_ESTIMATORS, answer, blobs, fit
from sklearn.base import clone

from skgeograph import KernelPCAApprox, kernels
from skgeograph.engine import Plan
from skgeograph.estimators._base import FORMAT_VERSION

FOLDER = Path(__file__).parent / "saved"
FILES = sorted(FOLDER.glob("format_*/*.joblib"))


def fitted_attributes(model):
    names = [name for name in dir(model) if name.endswith("_") and not name.startswith("_")]
    return [name for name in names if hasattr(model, name)]


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_saved_estimator_opens_whole_and_answers_the_same(path):
    saved = joblib.load(path)
    model, queries = saved["model"], saved["queries"]
    assert_allclose(answer(model, queries), saved["answers"], rtol=1e-6, atol=1e-9)
    assert set(saved["attributes"]) <= set(fitted_attributes(model))
    assert isinstance(model.plan_, Plan) and repr(clone(model)) == repr(model)
    if "restored" in saved:
        assert_allclose(model.inverse_transform(saved["answers"]), saved["restored"], atol=1e-6)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_has_saved_estimators(version):
    names = {path.stem.split("-")[0] for path in FOLDER.glob(f"format_{version}/*.joblib")}
    assert names == {kind.__name__ for kind in ESTIMATORS}


def test_a_newer_format_is_refused():
    state = fit(KernelPCAApprox, *blobs(30)).__getstate__()
    with pytest.raises(ValueError, match="Upgrade skgeograph"):
        KernelPCAApprox().__setstate__(state | {"_format_version": FORMAT_VERSION + 1})


def cases():
    """A name, a fitted estimator and queries, for each kind of fitted state."""
    X, y = blobs(55, radius=3.0)
    rows, queries, y = X[:45], X[40:], y[:45]
    student, weights = kernels.Student(1.0, 3.0), np.arange(45) % 4
    for kind in ESTIMATORS:
        yield "default", fit(kind, rows, y), queries
        yield "weighted", fit(kind, rows, y, weights, kernel=student), queries
        yield (
            "precomputed",
            fit(kind, student(rows), y, kernel="precomputed"),
            student(queries, rows),
        )
    wide = sp.csr_array(np.hstack([X, np.zeros((55, 10))]))
    for kind in GRAPH_ESTIMATORS:
        yield "sparse_cosine", fit(kind, wide[:45], y, metric="cosine"), wide[40:]
    yield "linear", fit(KernelPCAApprox, rows, y, kernel="linear"), queries
    yield "inverse", fit(KernelPCAApprox, rows, y, fit_inverse_transform=True), queries


def save_this_format():
    folder = FOLDER / f"format_{FORMAT_VERSION}"
    folder.mkdir(parents=True)
    for name, model, queries in cases():
        saved = {"model": model, "queries": queries, "answers": answer(model, queries)}
        saved["attributes"] = fitted_attributes(model)
        if getattr(model, "fit_inverse_transform", False):
            saved["restored"] = model.inverse_transform(saved["answers"])
        joblib.dump(saved, folder / f"{type(model).__name__}-{name}.joblib", compress=3)


if __name__ == "__main__":
    save_this_format()
