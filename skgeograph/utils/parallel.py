"""Threads whose number never changes a result.

Work is cut into tasks by its size alone, and results are combined in task order. BLAS is held
to one thread meanwhile: its own threads would compete with ours, and change its rounding.
"""

import multiprocessing
import numbers
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import joblib
import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller lists libraries)
import sklearn.base  # noqa: F401  (the same for OpenMP)
from threadpoolctl import ThreadpoolController

from .typing import Array

Task = TypeVar("Task")
Result = TypeVar("Result")

# Tasks queued for each thread: enough to keep it busy, few enough to bound memory.
_QUEUED = 4
# Multiply-adds in one task of `matmul`: about two milliseconds.
_MATMUL_TASK = 50_000_000
_IMPORTING_PROCESS = os.getpid()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _threads_of(user_api: str) -> list[int]:
    libraries = _controller().select(user_api=user_api).lib_controllers
    return [library.num_threads for library in libraries]


class _BlasLimit:
    """The limit is global, so the first to enter sets it and the last to leave lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.limiter: Any = None
        self.outer_threads: list[int] = []

    def renew_lock(self) -> None:
        self.lock = threading.Lock()


_blas = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas.renew_lock)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Safe to nest, and to enter from several threads."""
    with _blas.lock:
        if not _blas.holders:
            _blas.outer_threads = _threads_of("blas")
            _blas.limiter = _controller().limit(limits=1, user_api="blas")
        _blas.holders += 1
    try:
        yield
    finally:
        with _blas.lock:
            _blas.holders -= 1
            if not _blas.holders:
                _blas.limiter.restore_original_limits()


def single_threaded_openmp() -> AbstractContextManager[Any]:
    """Hold scikit-learn's OpenMP code to one thread, which also fixes its order of summation."""
    return _controller().limit(limits=1, user_api="openmp")


def safe_openmp() -> AbstractContextManager[Any]:
    """Hold OpenMP to one thread in a child process, where a forked runtime would hang."""
    child = os.getpid() != _IMPORTING_PROCESS or multiprocessing.parent_process() is not None
    return single_threaded_openmp() if child else nullcontext()


@cache
def _cores() -> int:
    return int(joblib.cpu_count())


def resolve_threads(n_jobs: int | None) -> int:
    """The thread count that `n_jobs` means: joblib's, but None takes the cores left to us."""
    if n_jobs is None:
        with _blas.lock:
            blas = _blas.outer_threads if _blas.holders else _threads_of("blas")
        return max(1, min([_cores(), *blas, *_threads_of("openmp")]))
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs={n_jobs!r} must be None or a non-zero integer (-1: all cores).")
    return int(n_jobs) if n_jobs > 0 else max(1, _cores() + 1 + int(n_jobs))


def slices(n: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover range(n)."""
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


_worker = threading.local()


@cache
def _pool(n_threads: int, process: int) -> ThreadPoolExecutor:
    """Starting threads costs as much as a small product. A forked child needs its own."""
    return ThreadPoolExecutor(n_threads, "skgeograph", setattr, (_worker, "busy", True))


def ordered_map(
    function: Callable[[Task], Result], tasks: Iterable[Task], n_threads: int
) -> Iterator[Result]:
    """Yield function(task) for each task, in order, computed on `n_threads` threads.

    An interrupt waits only for the tasks that are running. A call from inside a task runs in
    that task's thread.
    """
    tasks = list(tasks)
    with single_threaded_blas():
        if n_threads == 1 or len(tasks) <= 1 or getattr(_worker, "busy", False):
            yield from map(function, tasks)
            return
        pool = _pool(n_threads, os.getpid())
        pending: deque[Future[Result]] = deque()
        try:
            for task in tasks:
                pending.append(pool.submit(function, task))
                if len(pending) >= _QUEUED * n_threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            wait([future for future in pending if not future.cancel()])


def run_all(
    function: Callable[[Task], Result], tasks: Iterable[Task], n_threads: int
) -> list[Result]:
    """`ordered_map`, run to its end."""
    return list(ordered_map(function, tasks, n_threads))


def matmul(A: Array, B: Array, n_threads: int) -> Array:
    """A @ B for two dense matrices, shared between threads along the longer side of A."""
    (n, inner), columns = A.shape, B.shape[1]
    out = np.zeros((n, columns), np.result_type(A, B))
    size = max(256, _MATMUL_TASK // max(1, min(n, inner) * max(columns, 16)))
    if n >= inner:
        run_all(lambda rows: np.matmul(A[rows], B, out=out[rows]), slices(n, size), n_threads)
    else:
        for part in ordered_map(lambda s: A[:, s] @ B[s], slices(inner, size), n_threads):
            out += part
    return out
