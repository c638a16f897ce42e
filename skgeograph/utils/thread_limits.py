"""Holding BLAS and OpenMP to one thread, safely under fits that overlap in several threads.

Most BLAS libraries have one limit for the whole process, so the first fit to start sets it and
the last to end lifts it. With recent versions of threadpoolctl, MKL and an OpenBLAS built on OpenMP
have a limit for each thread instead, which each thread sets and lifts for itself.
"""

import multiprocessing
import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller lists libraries)
import sklearn.base  # noqa: F401  (the same for OpenMP)
from threadpoolctl import ThreadpoolController

_IMPORTING_PROCESS = os.getpid()
# What threadpoolctl calls the threading layer of a BLAS that was built without threads.
_WITHOUT_THREADS = ("disabled", "sequential")


@cache
def _controller(user_api: str) -> ThreadpoolController:
    """The loaded libraries of one kind, "blas" or "openmp"; none for any other name."""
    return _all_libraries().select(user_api=user_api)


@cache
def _all_libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _has_limit_per_thread(library: Any) -> bool:
    """Whether a limit that is set in another thread leaves this thread's as it is."""
    if library.internal_api != "mkl" and getattr(library, "threading_layer", None) != "openmp":
        return False
    before = library.num_threads
    other = threading.Thread(target=library.set_num_threads, args=(2 if before == 1 else 1,))
    with suppress(RuntimeError):  # Where no thread can start, either answer serves.
        other.start()
        other.join()
    unchanged = library.num_threads == before
    library.set_num_threads(before)
    return bool(unchanged)


def _set_limits(limits: list[tuple[Any, int]]) -> None:
    """Set the number of threads of each library.

    From threadpoolctl 3.8 on, the thread that sets OpenBLAS's limit owns it, and other threads'
    requests are ignored, until the owner leaves a ``with`` block of threadpoolctl. A block that
    limits nothing gives the ownership up at once, and keeps the new limit.
    """
    if limits:
        with _controller("none").limit():
            for library, count in limits:
                library.set_num_threads(count)


def _hold_to_one(libraries: list[Any]) -> list[tuple[Any, int]]:
    """Limit the libraries to one thread. Returns the limits to restore."""
    previous = [(library, count) for library in libraries if (count := library.num_threads) != 1]
    _set_limits([(library, 1) for library, _ in previous])
    return previous


class BlasLimit:
    """The limit of one thread on some BLAS libraries, with a count of those who hold it."""

    def __init__(self, libraries: list[Any]) -> None:
        self.libraries = libraries
        self.per_thread = [library for library in libraries if _has_limit_per_thread(library)]
        self._shared = [library for library in libraries if library not in self.per_thread]
        self.lock = threading.Lock()
        self._holders = 0
        self._outer_counts: list[int] = []
        self._to_restore: list[tuple[Any, int]] = []

    def acquire(self) -> list[tuple[Any, int]]:
        """Set the limit. Returns this thread's own earlier limits, for `release`."""
        with self.lock:
            if not self._holders:
                self._outer_counts = [library.num_threads for library in self.libraries]
                self._to_restore = _hold_to_one(self._shared)
            self._holders += 1
        return _hold_to_one(self.per_thread) if self.per_thread else []

    def release(self, own_limits: list[tuple[Any, int]]) -> None:
        """Undo one `acquire`."""
        _set_limits(own_limits)
        with self.lock:
            self._holders -= 1
            if not self._holders:
                _set_limits(self._to_restore)

    def outer_counts(self) -> list[int]:
        """The libraries' numbers of threads, as they would be without this limit."""
        with self.lock:
            if self._holders:
                return self._outer_counts
            return [library.num_threads for library in self.libraries]


_limits: dict[str, BlasLimit] = {}


def _blas_limit() -> BlasLimit:
    # Of two threads that come first at once, `setdefault` gives both the same object.
    if "blas" not in _limits:
        _limits.setdefault("blas", BlasLimit(_controller("blas").lib_controllers))
    return _limits["blas"]


def _renew_lock() -> None:
    """A thread of the parent may have held the lock at the moment of a fork."""
    for limit in _limits.values():
        limit.lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Safe to nest, and to enter from several threads."""
    limit = _blas_limit()
    own_limits = limit.acquire()
    try:
        yield
    finally:
        limit.release(own_limits)


def limit_worker_thread() -> None:
    """Hold BLAS to one thread for good in a thread of our own pool, if its limit is per thread."""
    _hold_to_one(_blas_limit().per_thread)


def outer_thread_limits() -> list[int]:
    """The numbers of threads that the user, or joblib, allows BLAS and OpenMP.

    Such a limit holds for every library of its kind. A single library that has fewer threads was
    built or set up that way by its own package.
    """
    limit = _blas_limit()
    blas = [
        count
        for library, count in zip(limit.libraries, limit.outer_counts())
        if count and getattr(library, "threading_layer", None) not in _WITHOUT_THREADS
    ]
    openmp = [library.num_threads for library in _controller("openmp").lib_controllers]
    return [max(counts) for counts in (blas, openmp) if counts]


def single_threaded_openmp() -> AbstractContextManager[Any]:
    """Hold scikit-learn's OpenMP code to one thread, which also fixes its order of summation."""
    # The controller has no BLAS library, whose limit it would otherwise reset on leaving.
    return _controller("openmp").limit(limits=1)


def safe_openmp() -> AbstractContextManager[Any]:
    """Hold OpenMP to one thread in a child process, where a forked runtime would hang."""
    child = os.getpid() != _IMPORTING_PROCESS or multiprocessing.parent_process() is not None
    return single_threaded_openmp() if child else nullcontext()
