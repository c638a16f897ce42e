"""The cache of compiled code, and numba's switches."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import skgeograph
from skgeograph.utils.jit_cache import dependencies

LOOP = """
from .constant import VALUE
from .utils.jit import jit

@jit
def read():
    return VALUE
"""
RUN_LOOP = "from small.loop import read; print(read(), len(read.stats.cache_hits))"


def run(code, folder, **environment):
    outer = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    command = [sys.executable, "-B", "-c", code]
    return subprocess.check_output(command, cwd=folder, env=outer | environment, text=True).split()


@pytest.fixture
def package(tmp_path):
    """A small package with our cache, whose one loop takes a constant from another file."""
    package = tmp_path / "small"
    (package / "utils").mkdir(parents=True)
    for name in ("__init__.py", "jit.py", "jit_cache.py"):
        shutil.copy(Path(skgeograph.__file__).parent / "utils" / name, package / "utils")
    for name, text in {"__init__": "", "constant": "VALUE = 1", "loop": LOOP}.items():
        (package / f"{name}.py").write_text(text)
    return package


def test_the_cache_follows_imported_files_and_no_others(package):
    assert run(RUN_LOOP, package.parent) == ["1", "0"]
    (package / "unrelated.py").write_text("VALUE = 3")
    assert run(RUN_LOOP, package.parent) == ["1", "1"]
    (package / "constant.py").write_text("VALUE = 2")
    assert run(RUN_LOOP, package.parent) == ["2", "0"]
    (index,) = package.rglob("*.nbi")  # The stale files are gone.
    index.write_bytes(index.read_bytes()[:40])
    assert run(RUN_LOOP, package.parent) == ["2", "0"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs RLIMIT_FSIZE")
def test_a_full_disk_does_not_stop_the_work(package):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); "
    assert run(limit + RUN_LOOP, package.parent) == ["1", "0"]
    assert not list(package.rglob("*.nbc"))


def test_a_loop_depends_on_the_vector_code_that_it_inlines():
    found = dependencies("skgeograph.engine.multiply.gauss._far_loops")
    assert {("engine", "multiply", "_simd"), ("utils", "jit")} <= found
    assert not any(path[0] == "estimators" for path in found)


def test_without_jit_a_method_works_or_names_the_switch():
    code = """
import numpy as np
from skgeograph import engine, kernels
X = np.random.default_rng(0).random((40, 2))
for method in ("auto", "direct", "multipole", "sweep"):
    kernel = kernels.AbsInnerProduct() if method == "sweep" else kernels.Gaussian()
    try:
        result = engine.kernel_operator(X, kernel, method=method) @ np.ones(40)
        print(np.allclose(result, kernel(X).sum(axis=1)))
    except RuntimeError as error:
        print("NUMBA_DISABLE_JIT" in str(error))
"""
    root = Path(skgeograph.__file__).parents[1]
    assert run(code, root, NUMBA_DISABLE_JIT="1") == ["True"] * 4


@pytest.mark.parametrize(("features", "lanes"), [("", "4"), ("+avx2,+avx512f", "8")])
def test_the_width_of_tiles_follows_the_features_that_key_the_cache(tmp_path, features, lanes):
    code = "from skgeograph.engine.multiply._simd import REGISTER_LANES; print(REGISTER_LANES)"
    assert run(code, tmp_path, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES=features) == [lanes]
