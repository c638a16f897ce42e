"""Threads whose number never changes a result.

Work is cut into tasks by its size alone, and results are combined in task order. BLAS is held
to one thread meanwhile: its own threads would compete with ours, and change its rounding.
"""

import numbers
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextvars import Context
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import joblib
import numpy as np
from joblib.parallel import get_active_backend

from .thread_limits import (
    limit_worker_thread,
    outer_thread_limits,
    safe_openmp,
    single_threaded_blas,
    single_threaded_openmp,
)
from .typing import Array

__all__ = [
    "in_background",
    "interruptible",
    "matmul",
    "ordered_map",
    "resolve_threads",
    "run_all",
    "safe_openmp",
    "single_threaded_blas",
    "single_threaded_openmp",
    "slices",
]

Task = TypeVar("Task")
Result = TypeVar("Result")

# Tasks queued for each thread: enough to keep it busy, few enough to bound memory.
_QUEUED = 4
# Multiply-adds in one task of `matmul`: about two milliseconds.
_MATMUL_TASK = 50_000_000
_POLL_SECONDS = 0.1


@cache
def _cores() -> int:
    return int(joblib.cpu_count())


def resolve_threads(n_jobs: int | None) -> int:
    """The thread count that `n_jobs` means: joblib's, but None takes the cores left to us.

    Inside ``joblib.parallel_config(n_jobs=...)``, None takes that value.
    """
    if n_jobs is None:
        configured = get_active_backend()[1] or -1
        limits = outer_thread_limits() if configured < 0 else []
        return max(1, min([resolve_threads(configured), *limits]))
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs={n_jobs!r} must be None or a non-zero integer (-1: all cores).")
    return int(n_jobs) if n_jobs > 0 else max(1, _cores() + 1 + int(n_jobs))


def slices(n: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover range(n)."""
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


_worker = threading.local()


def _start_thread(work: Callable[[], None]) -> bool:
    """Start a thread, unless the system has none left or the interpreter is shutting down."""
    try:
        threading.Thread(target=work, name="skgeograph", daemon=True).start()
    except RuntimeError:
        return False
    return True


class _Job(Generic[Result]):
    """A task that is offered to the pool, and that the calling thread may take back."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self._work = work
        self.future: Future[Result] = Future()
        self._offer = self.future

    def run_in_worker(self) -> None:
        """Run the task, unless it has been taken back."""
        if self._offer.set_running_or_notify_cancel():
            self._run(BaseException)

    def run_here_unless_started(self) -> None:
        """Run the task as a worker would, but let an interrupt through at once."""
        if self.future.cancel():
            self.future = Future()
            self._run(Exception)

    def _run(self, kept_errors: type[BaseException]) -> None:
        try:
            _worker.busy = True
            self.future.set_result(Context().run(self._work))
        except kept_errors as error:
            self.future.set_exception(error)
        finally:
            _worker.busy = False


class _Pool:
    """Threads that wait for jobs. A ThreadPoolExecutor takes none once the main thread ends."""

    def __init__(self, n_workers: int) -> None:
        self._jobs: SimpleQueue[_Job[Any]] = SimpleQueue()
        self._n_workers = sum(_start_thread(self._serve) for _ in range(n_workers))

    def offer(self, work: Callable[[], Result]) -> _Job[Result]:
        """The job for this work, which the first free thread takes."""
        job = _Job(work)
        if self._n_workers:
            self._jobs.put(job)
        return job

    def _serve(self) -> None:
        limit_worker_thread()
        while True:
            self._jobs.get().run_in_worker()


@cache
def _pool(n_workers: int, process: int) -> _Pool:
    """Starting threads costs as much as a small product. A forked child needs its own."""
    return _Pool(n_workers)


def ordered_map(
    function: Callable[[Task], Result], tasks: Iterable[Task], n_threads: int
) -> Iterator[Result]:
    """Yield function(task) for each task, in order, computed on `n_threads` threads.

    The calling thread is one of them. If it slept instead, the system would often wake two
    workers on one core, and leave them there for milliseconds. An interrupt waits only for the
    tasks that are running. A call from inside a task runs in that task's thread.
    """
    tasks = list(tasks)
    with single_threaded_blas():
        if n_threads == 1 or len(tasks) <= 1 or getattr(_worker, "busy", False):
            yield from map(function, tasks)
            return
        pool = _pool(n_threads - 1, os.getpid())
        pending: deque[_Job[Result]] = deque()
        try:
            for task in tasks:
                pending.append(pool.offer(partial(function, task)))
                if len(pending) >= _QUEUED * n_threads:
                    yield _first_result(pending)
            while pending:
                yield _first_result(pending)
        finally:
            wait([job.future for job in pending if not job.future.cancel()])


def _first_result(pending: deque[_Job[Result]]) -> Result:
    """Remove the first job and return its result. Until that is ready, work on the others."""
    for job in pending:
        if pending[0].future.done():
            break
        job.run_here_unless_started()
    result = pending[0].future.result()
    pending.popleft()
    return result


def run_all(
    function: Callable[[Task], Result], tasks: Iterable[Task], n_threads: int
) -> list[Result]:
    """`ordered_map`, run to its end."""
    return list(ordered_map(function, tasks, n_threads))


def in_background(function: Callable[[], Result]) -> Callable[[], Result]:
    """Start a routine in a thread of its own, and return the function that waits for its result.

    An interrupt ends the wait at once, and the routine finishes unseen, so it must write only to
    arrays of its own.
    """
    outcome: Future[Result] = Future()

    def work() -> None:
        try:
            with single_threaded_blas():
                result = function()
            outcome.set_result(result)
        except BaseException as error:
            outcome.set_exception(error)

    def result() -> Result:
        # Short waits, since on some systems a signal does not end a wait for a lock.
        while not outcome.done():
            wait([outcome], _POLL_SECONDS)
        return outcome.result()

    if not _start_thread(work):
        work()
    return result


def interruptible(function: Callable[[], Result], *, slow: bool) -> Result:
    """Call a library routine that releases the GIL but never looks for an interrupt.

    If it may be `slow`, it runs `in_background`.
    """
    return in_background(function)() if slow else function()


def matmul(A: Array, B: Array, n_threads: int) -> Array:
    """A @ B for two dense matrices, shared between threads along the longer side of A."""
    (n, inner), columns = A.shape, B.shape[1]
    size = max(256, _MATMUL_TASK // max(1, min(n, inner) * max(columns, 16)))
    if max(n, inner) <= size:
        with single_threaded_blas():
            return A @ B
    out = np.zeros((n, columns), np.result_type(A, B))
    if n >= inner:
        run_all(lambda rows: np.matmul(A[rows], B, out=out[rows]), slices(n, size), n_threads)
    else:
        for part in ordered_map(lambda s: A[:, s] @ B[s], slices(inner, size), n_threads):
            out += part
    return out
