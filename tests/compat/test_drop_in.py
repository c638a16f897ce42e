"""The drop-ins as objects: signatures, the fallback, patching, pickles and the command line."""

import inspect
import logging
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import blobs, first_labels
from sklearn import cluster, decomposition, kernel_ridge, manifold, neighbors, semi_supervised
from sklearn.base import clone
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from skgeograph import compat
from skgeograph.compat._dispatch import FORMAT_VERSION
from skgeograph.engine.affinity import stored
from skgeograph.utils import limits

X, Y = blobs(150, radius=3.0)
FEW = first_labels(Y, 30)
MODULES = {
    "SpectralClustering": cluster,
    "spectral_clustering": cluster,
    "SpectralEmbedding": manifold,
    "spectral_embedding": manifold,
    "LabelPropagation": semi_supervised,
    "LabelSpreading": semi_supervised,
    "KernelPCA": decomposition,
    "KernelRidge": kernel_ridge,
    "KernelDensity": neighbors,
}
# Each estimator, with the attribute that holds its answer.
MODELS = [
    (compat.SpectralClustering(3, random_state=0), "labels_"),
    (compat.SpectralEmbedding(affinity="rbf", random_state=0), "embedding_"),
    (compat.LabelPropagation(gamma=1), "label_distributions_"),
    (compat.LabelSpreading("knn"), "label_distributions_"),
    (compat.KernelPCA(2, kernel="rbf", random_state=0), "eigenvectors_"),
    (compat.KernelRidge(kernel="rbf"), "dual_coef_"),
    (compat.KernelDensity(bandwidth="scott"), "bandwidth_"),
]
models = pytest.mark.parametrize(("model", "answer"), MODELS, ids=lambda x: type(x).__name__)


@pytest.fixture
def no_fallback(monkeypatch):
    monkeypatch.setenv("SKGEOGRAPH_FALLBACK", "0")


@pytest.fixture(params=["unpatched", "patched"])
def maybe_patched(request):
    if request.param == "patched":
        compat.patch()
    yield
    compat.unpatch()


@pytest.mark.parametrize("name", MODULES)
def test_the_signature_is_scikit_learns(name):
    def parameters(module):
        found = inspect.signature(getattr(module, name)).parameters.values()
        return [(p.name, p.kind, p.default) for p in found]

    assert parameters(compat) == parameters(MODULES[name])


def test_patching_twice_is_undone_at_once():
    def current():
        return [getattr(module, name) for name, module in MODULES.items()]

    before = current()
    compat.patch()
    compat.patch()
    during = current()
    compat.unpatch()
    assert during == [getattr(compat, name) for name in MODULES]
    assert current() == before != during


@models
def test_a_small_fit_runs_scikit_learns_code_and_says_why(model, answer, caplog):
    name = type(model).__name__
    with caplog.at_level(logging.INFO, "skgeograph"):
        ours = clone(model).fit(X, FEW)
    assert caplog.messages[0].startswith(f"{name} runs scikit-learn's code. ")
    theirs = getattr(MODULES[name], name)(**model.get_params()).fit(X, FEW)
    assert_array_equal(getattr(ours, answer), getattr(theirs, answer))


def test_a_large_fit_runs_on_the_engine_and_says_so(caplog):
    with caplog.at_level(logging.INFO, "skgeograph"):
        compat.KernelPCA(2).fit(blobs(5000)[0])
    assert caplog.messages == [
        "KernelPCA runs on skgeograph's engine. It is predicted to be faster."
    ]


def test_a_subclass_that_changes_the_graph_is_not_ignored(monkeypatch):
    class Complete(compat.LabelSpreading):
        def _get_kernel(self, X, y=None):
            calls.append(X)
            return rbf_kernel(X, y)

    calls = []
    rows, y = blobs(1100)
    Complete().fit(rows, first_labels(y))
    assert calls
    monkeypatch.setenv("SKGEOGRAPH_FALLBACK", "0")
    with pytest.raises(ValueError, match=r"_get_kernel.*SKGEOGRAPH_FALLBACK=0"):
        Complete().fit(rows, first_labels(y))


@pytest.mark.parametrize("fallback", ["0", "1"])
def test_a_wrong_parameter_is_named_on_both_sides(fallback, monkeypatch):
    monkeypatch.setenv("SKGEOGRAPH_FALLBACK", fallback)
    with pytest.raises(ValueError, match="'n_clusters' parameter"):
        compat.SpectralClustering(0).fit(X)


def test_a_refit_by_the_other_side_leaves_nothing_stale(monkeypatch):
    model = compat.SpectralClustering(3)
    for fallback, n in [("0", 60), ("1", 70), ("0", 80), ("0", 90), ("1", 100)]:
        monkeypatch.setenv("SKGEOGRAPH_FALLBACK", fallback)
        assert_allclose(model.fit(X[:n]).affinity_matrix_, rbf_kernel(X[:n], gamma=1))


def test_the_affinity_matrix_waits_for_its_first_use_and_for_enough_memory(
    no_fallback, monkeypatch
):
    rows = X.copy()
    model = compat.SpectralClustering(3).fit(rows)
    rows[:] = 0
    model._repr_html_()
    assert "affinity_matrix_" not in vars(model)
    with monkeypatch.context() as scarce:
        for module in (limits, stored):
            scarce.setattr(module, "memory_limit", lambda: 1000)
        with pytest.raises((MemoryError, ValueError), match="150 x 150"):
            model.affinity_matrix_.sum()
    assert_allclose(model.affinity_matrix_, rbf_kernel(X, gamma=1))


@models
@pytest.mark.parametrize("fallback", ["0", "1"])
def test_a_fit_survives_pickling(model, answer, fallback, maybe_patched, monkeypatch):
    monkeypatch.setenv("SKGEOGRAPH_FALLBACK", fallback)
    fitted = clone(model).fit(X, FEW)
    loaded = pickle.loads(pickle.dumps(fitted))
    assert type(loaded) is type(model)
    assert_array_equal(getattr(loaded, answer), getattr(fitted, answer))
    for method in ("transform", "predict_proba"):
        if hasattr(model, method):
            assert_array_equal(getattr(loaded, method)(X[:9]), getattr(fitted, method)(X[:9]))


def test_scikit_learns_own_objects_still_pickle_under_a_patch(maybe_patched):
    original = compat.KernelPCA.__bases__[-1]
    assert type(pickle.loads(pickle.dumps(original(2).fit(X)))) is original


def test_a_newer_format_is_refused():
    state = compat.KernelPCA().__getstate__() | {"_format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade skgeograph"):
        compat.KernelPCA().__setstate__(state)


def test_a_grid_search_in_two_processes_scores_as_scikit_learn_does(maybe_patched):
    def scores(pca, spreading, n_jobs):
        pipeline = make_pipeline(pca(2), spreading(gamma=1))
        grid = {"labelspreading__alpha": [0.2, 0.6]}
        search = GridSearchCV(pipeline, grid, cv=2, n_jobs=n_jobs, error_score="raise")
        search.fit(*blobs(2100, radius=2.0))
        return search.cv_results_["mean_test_score"], search.best_estimator_

    ours, best = scores(compat.KernelPCA, compat.LabelSpreading, 2)
    assert all(step._on_engine for step in best)
    theirs = scores(compat.KernelPCA.__bases__[-1], compat.LabelSpreading.__bases__[-1], 1)[0]
    assert 0.7 < theirs.min() < 1
    assert_allclose(ours, theirs)


def test_a_script_runs_unchanged_with_its_arguments_imports_and_exit_status(tmp_path):
    (tmp_path / "sizes.py").write_text("ROWS = 2000\n")
    (tmp_path / "script.py").write_text(
        "import sys, numpy, sizes\n"
        "from sklearn.decomposition import KernelPCA\n"
        "KernelPCA(1).fit(numpy.random.rand(sizes.ROWS, 2))\n"
        "print(__name__, *sys.argv[1:])\n"
        "sys.exit(3)\n"
    )
    command = [sys.executable, "-m", "skgeograph.compat", "-v", tmp_path / "script.py", "-m", "x"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (3, "__main__ -m x\n")
    assert "KernelPCA runs on skgeograph's engine" in done.stderr


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [
        compat.SpectralClustering(2, n_init=2),
        compat.SpectralEmbedding(),
        compat.LabelPropagation(max_iter=20),
        compat.LabelSpreading(),
        compat.KernelPCA(),
    ]
)
def test_scikit_learn_checks_pass_on_the_engine(estimator, check, no_fallback):
    np.random.seed(0)  # noqa: NPY002
    check(estimator)
