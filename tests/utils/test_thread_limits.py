"""BLAS is held to one thread during our work, and left as it was found, in any order of threads."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from skgeograph.utils import thread_limits
from skgeograph.utils.thread_limits import BlasLimit, single_threaded_blas, single_threaded_openmp


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """BLAS on two threads, with no thread owning its limit."""
    layers = {p.get("threading_layer") for p in threadpool_info() if p["user_api"] == "blas"}
    if layers != {"pthreads"}:
        pytest.skip("needs a BLAS with one limit for the process")

    def in_short_thread(action):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(action).result()

    limiter = in_short_thread(lambda: threadpool_limits(2, user_api="blas"))
    assert blas_threads() == {2}
    yield
    in_short_thread(limiter.restore_original_limits)


def test_the_last_thread_to_leave_restores_blas(two_blas_threads):
    first, second = single_threaded_blas(), single_threaded_blas()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        during = blas_threads()
        other.submit(second.__exit__, None, None, None).result()
        assert (during, blas_threads()) == ({1}, {2})


def test_other_threads_can_limit_blas_afterwards(two_blas_threads):
    def limited():
        with threadpool_limits(1):
            return blas_threads()

    with single_threaded_blas():
        pass
    with ThreadPoolExecutor(1) as other:
        assert other.submit(limited).result() == {1}


def test_leaving_the_limit_on_openmp_does_not_touch_blas(two_blas_threads):
    with single_threaded_blas():
        openmp = single_threaded_openmp()
        openmp.__enter__()
    openmp.__exit__(None, None, None)
    assert blas_threads() == {2}


class PerThreadLibrary(threading.local):
    """A stand-in for MKL, with a limit for each thread."""

    internal_api = "mkl"
    num_threads = 4

    def set_num_threads(self, count):
        self.num_threads = count


def test_a_limit_that_is_per_thread_is_set_and_restored_in_each_thread():
    library = PerThreadLibrary()
    limit = BlasLimit([library])
    with ThreadPoolExecutor(1) as other:

        def counts():
            return library.num_threads, other.submit(lambda: library.num_threads).result()

        mine = limit.acquire()
        theirs = other.submit(limit.acquire).result()
        assert counts() == (1, 1) and limit.outer_counts() == [4]
        limit.release(mine)
        assert counts() == (4, 1)
        other.submit(limit.release, theirs).result()
        assert counts() == (4, 4)


@pytest.mark.parametrize(
    ("libraries", "expected"),
    [
        ([("pthreads", 8), ("disabled", 1)], [8]),
        ([("pthreads", 8), ("pthreads", 1)], [8]),
        ([("pthreads", 2), ("pthreads", 2)], [2]),
        ([("disabled", 1), (None, None)], []),
    ],
)
def test_another_packages_blas_sets_no_limit(libraries, expected, monkeypatch):
    loaded = [
        SimpleNamespace(internal_api="openblas", threading_layer=layer, num_threads=count)
        for layer, count in libraries
    ]
    monkeypatch.setitem(thread_limits._limits, "blas", BlasLimit(loaded))
    no_openmp = SimpleNamespace(lib_controllers=[])
    monkeypatch.setattr(thread_limits, "_controller", lambda user_api: no_openmp)
    assert thread_limits.outer_thread_limits() == expected
