"""Threads, forks, interrupts, and what a new process has to compile."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from joblib import Parallel, delayed, parallel_config
from numpy.testing import assert_array_equal
from reference import BEYOND_DENSE, ESTIMATORS, answer, blobs, build, fit
from sklearn.exceptions import NotFittedError
from threadpoolctl import threadpool_info, threadpool_limits

import skgeograph
from skgeograph import SparsifiedSpectralClustering
from skgeograph.engine.multiply.direct._tiles import Tiles
from skgeograph.utils.parallel import resolve_threads, run_all

X, Y = blobs(BEYOND_DENSE + 500, 6, radius=3.0)
LATER = blobs(40, 6, radius=3.0, seed=1)[0]


def answers(kind=SparsifiedSpectralClustering, **params):
    model = fit(kind, X, Y, **params)
    return clustering(model) if kind is SparsifiedSpectralClustering else answer(model, LATER)


def clustering(model):
    """The labels, and the embedding: either could agree while the other does not."""
    return np.column_stack([model.labels_, model.embedding_])


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("params", [{}, {"gamma": 0.3}], ids=["default", "rbf"])
def test_the_number_of_threads_changes_no_bit(kind, params):
    assert_array_equal(answers(kind, n_jobs=1, **params), answers(kind, n_jobs=3, **params))


def test_concurrent_fits_give_the_answers_of_lone_ones_and_restore_blas():
    kinds, before = ESTIMATORS[:4], blas_threads()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda kind: answers(kind, gamma=0.3), kinds))
    assert blas_threads() == before
    for kind, result in zip(kinds, together):
        assert_array_equal(result, answers(kind, gamma=0.3))


def test_by_default_only_the_cores_that_are_left_are_used():
    with threadpool_limits(1):
        assert resolve_threads(None) == 1 and resolve_threads(3) == 3
    with parallel_config("loky", inner_max_num_threads=1):
        assert Parallel(2)(delayed(resolve_threads)(None) for _ in range(2)) == [1, 1]


def test_joblibs_configuration_sets_the_default_number_of_threads():
    with parallel_config(n_jobs=3):
        assert resolve_threads(None) == 3 and resolve_threads(2) == 2
    with parallel_config(n_jobs=1):
        assert resolve_threads(None) == 1
    with parallel_config(n_jobs=-1), threadpool_limits(1):
        assert resolve_threads(None) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("params", [{}, {"gamma": 0.3}], ids=["default", "rbf"])
def test_a_child_forked_after_a_fit_gets_the_same_answer(params):
    expected = answers(n_jobs=2, **params)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        result = pool.apply_async(answers, (), {"n_jobs": 2, **params}).get(timeout=120)
    assert_array_equal(result, expected)


def test_a_failed_task_cancels_those_that_have_not_started():
    started = []

    def task(number):
        started.append(number)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_all(task, range(1000), 2)
    assert len(started) <= 8


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_in_the_middle_of_a_product_stops_the_fit_and_a_refit_works(monkeypatch):
    model, before = build(SparsifiedSpectralClustering, gamma=0.3, n_jobs=2), blas_threads()
    once, block = threading.Lock(), Tiles.block

    def interrupted(*arguments):
        if once.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)
        return block(*arguments)

    monkeypatch.setattr(Tiles, "block", interrupted)
    # A process that was started in the background ignores the signal.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            model.fit(X)
    finally:
        signal.signal(signal.SIGINT, previous)
    with pytest.raises(NotFittedError):
        model.predict(LATER)
    assert blas_threads() == before
    assert_array_equal(clustering(model.fit(X)), answers(gamma=0.3))


def compilations(code, folder, **environment):
    """How many functions a new process compiles, with `folder` first on its path."""
    script = (
        "import numpy as np, numba.core.event as event\n"
        "X = np.random.default_rng(0).random((20_000, 2))\n"
        "with event.install_recorder('numba:run_pass') as passes:\n"
        f"    import skgeograph as s; {code}\n"
        "print(len({e.data['qualname'] for _, e in passes.buffer}))"
    )
    outer = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    command = [sys.executable, "-B", "-c", script]
    return int(subprocess.check_output(command, cwd=folder, env=outer | environment))


def test_importing_and_default_fits_of_moderate_size_compile_nothing(tmp_path):
    code = (
        "s.SparsifiedSpectralClustering(2).fit(X); s.KernelPCAApprox().fit(X[:500]); "
        "s.SparsifiedSpectralClustering('auto').fit(X.reshape(-1, 20)); "
        "s.LaplacianLabelPropagation().fit(X, np.r_[0, 2, [-1] * 19_998])"
    )
    root = Path(skgeograph.__file__).parents[1]
    assert compilations(code, root, NUMBA_CACHE_DIR=str(tmp_path)) == 0


@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache as Linux does")
def test_a_second_process_compiles_nothing_even_if_the_install_folder_is_read_only(tmp_path):
    package = tmp_path / "skgeograph"
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(skgeograph.__file__).parent, package, ignore=skip)
    # A file in the place of each cache folder blocks even a user who may write anywhere.
    for marker in package.rglob("__init__.py"):
        marker.with_name("__pycache__").touch()
    code = "s.engine.KernelGraph(X[:99], s.kernels.Gaussian(), method='direct').degrees"
    first, second = (
        compilations(code, tmp_path, XDG_CACHE_HOME=str(tmp_path / "cache")) for _ in range(2)
    )
    assert first > 0 and second == 0
    assert list((tmp_path / "cache").rglob("*.nbi"))
