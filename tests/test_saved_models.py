"""Objects that were saved in each format must load, and answer as they did then.

``freeze.py`` wrote the files. The folders of earlier formats are never changed.
"""

import io
import pickle

import joblib
import numpy as np
import pytest
from freeze import (
    FOLDER,
    KEPT_ROWS,
    compat_answer,
    compat_estimators,
    fitted_attributes,
    save_missing,
)
from numpy.testing import assert_allclose, assert_array_equal
from reference import ESTIMATORS, answer, blobs, fit
from sklearn.base import clone

from skgeograph import KernelPCAApprox, LaplacianRegressor, NeighborGraph
from skgeograph.engine import Plan
from skgeograph.engine.neighbors import SearchSettings
from skgeograph.estimators._base import FORMAT_VERSION


def each_file(pattern):
    paths = sorted(FOLDER.glob(f"format_*/{pattern}.joblib"))
    names = ["-".join(path.relative_to(FOLDER).with_suffix("").parts) for path in paths]
    return pytest.mark.parametrize("path", paths, ids=names)


def assert_same_arrays(model, arrays):
    """Stored arrays are exact. The last bits of one computed on demand depend on the processor."""
    for name, rows in arrays.items():
        found, where = getattr(model, name)[:KEPT_ROWS], f"{type(model).__name__}.{name}"
        if name in vars(model) or rows.dtype.kind != "f":
            assert_array_equal(found, rows, err_msg=where)
        else:
            assert_allclose(found, rows, rtol=1e-10, atol=1e-12, err_msg=where)


def assert_same_answers(found, expected, path):
    """An inverted file rounds to bytes, so another processor may change a rare row's neighbours."""
    if path.stem.endswith("inverted_file"):
        same = np.isclose(found, expected, rtol=1e-6, atol=1e-9).reshape(len(found), -1).all(axis=1)
        assert same.mean() >= 0.997
    else:
        assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


@each_file("*")
def test_a_saved_estimator_opens_whole_and_answers_the_same(path):
    saved = joblib.load(path)
    model, queries = saved["model"], saved["queries"]
    if "predictions" in saved:
        assert_same_answers(model.predict(queries), saved["predictions"], path)
    if "probabilities" in saved:
        assert_same_answers(model.predict_proba(queries), saved["probabilities"], path)
    assert_same_answers(answer(model, queries), saved["answers"], path)
    assert set(saved.get("attributes", [])) <= set(fitted_attributes(model))
    assert_same_arrays(model, saved.get("arrays", {}))
    assert isinstance(model.plan_, Plan) and "multiply" in repr(model.plan_)
    assert repr(clone(model)) == repr(model)
    if "restored" in saved:
        assert_allclose(model.inverse_transform(saved["answers"]), saved["restored"], atol=1e-6)


def change_search_settings(monkeypatch, factor):
    """Act as a later release, whose approximate searches are cheaper or dearer by this factor."""
    changed = {
        name: value * factor
        for name, value in SearchSettings()._asdict().items()
        if name.startswith(("ivf_", "inverted_", "shortlist_"))
    }
    monkeypatch.setattr(SearchSettings.__new__, "__defaults__", SearchSettings(**changed)[:])
    assert SearchSettings().ivf_setup == changed["ivf_setup"]


@pytest.mark.parametrize(
    "name",
    [
        "SparsifiedSpectralClustering-inverted_file",
        "LaplacianRegressor-inverted_index",
        "LaplacianRegressor-shortlist",
    ],
)
def test_other_costs_do_not_change_the_search_of_format_2(name, monkeypatch):
    change_search_settings(monkeypatch, 100)
    path = FOLDER / "format_2" / f"{name}.joblib"
    saved = joblib.load(path)
    model = pickle.loads(pickle.dumps(saved["model"]))
    assert_same_answers(answer(model, saved["queries"]), saved["answers"], path)
    assert model._graph.nodes.index(1).report.recall is not None


@pytest.mark.parametrize("kind", [LaplacianRegressor, NeighborGraph])
def test_a_model_keeps_the_search_of_the_release_that_fitted_it(kind, monkeypatch):
    X, queries = np.split(np.random.default_rng(0).normal(size=(3300, 30)), [3000])

    def answers(model):
        return (
            model.predict(queries) if kind is LaplacianRegressor else model.kneighbors(queries)[0]
        )

    exact = answers(kind().fit(X, X[:, 0]))
    with monkeypatch.context() as earlier:
        change_search_settings(earlier, 1e-3)
        model = kind().fit(X, X[:, 0])
        saved, approximate = pickle.dumps(model), answers(model)
    assert not np.allclose(approximate, exact)
    assert_array_equal(answers(pickle.loads(saved)), approximate)


@each_file("graph/*")
def test_a_saved_neighbor_graph_lists_the_same_rows(path):
    saved = joblib.load(path)
    assert_allclose(saved["graph"].kneighbors(), saved["own"], atol=1e-9)
    assert_allclose(saved["graph"].kneighbors(saved["queries"]), saved["new"], atol=1e-9)


@each_file("engine/graph-*")
def test_a_saved_graph_and_its_kernel_multiply_the_same(path):
    saved = joblib.load(path)
    graph, kernel, v = saved["graph"], saved["kernel"], saved["v"]
    W = kernel(saved["X"])
    np.fill_diagonal(W, 0)
    assert_allclose(graph.adjacency @ v, saved["product"], atol=1e-9)
    assert_allclose(W @ v, saved["product"], atol=1e-9)
    assert saved["facts"].argument == kernel.facts.argument and "multiply" in repr(graph.plan)


@each_file("engine/operator-*")
def test_a_saved_operator_multiplies_the_same(path):
    saved = joblib.load(path)
    K, v = saved["operator"], saved["v"]
    assert_allclose(K @ v, saved["product"], atol=1e-7)
    assert_allclose(K.T @ v[: K.shape[0]], saved["transposed"], atol=1e-7)


def test_saved_drop_ins_answer_the_same(tmp_path):
    save_missing(tmp_path, compat_estimators())
    for path in [*FOLDER.glob("format_*/compat/*.joblib"), *tmp_path.iterdir()]:
        saved = joblib.load(path)
        model = saved["model"]
        answers = compat_answer(model, saved["queries"])
        assert_allclose(answers, saved["answers"], rtol=1e-6, atol=1e-9, err_msg=path.name)
        assert_same_arrays(model, saved["arrays"])


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_has_saved_estimators(version):
    names = {path.stem.split("-")[0] for path in FOLDER.glob(f"format_{version}/*.joblib")}
    assert names >= {kind.__name__ for kind in ESTIMATORS}


@each_file("*")
def test_a_saved_estimator_names_only_classes_that_stay_where_they_are(path):
    """Any other class of ours in a pickle could never be moved or renamed again."""
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("skgeograph") and not module.startswith("skgeograph.kernels"):
                named.add(f"{module}.{name}")
            return super().find_class(module, name)

    model = joblib.load(path)["model"]
    Recorder(io.BytesIO(pickle.dumps(model))).load()
    assert named - {f"{type(model).__module__}.{type(model).__name__}"} <= {
        "skgeograph.engine.plan.Plan",
        "skgeograph.engine.plan.Step",
        "skgeograph.utils.cache.Cache",
    }


def test_a_newer_format_is_refused():
    state = fit(KernelPCAApprox, *blobs(30)).__getstate__()
    with pytest.raises(ValueError, match="Upgrade skgeograph"):
        KernelPCAApprox().__setstate__(state | {"_format_version": FORMAT_VERSION + 1})
