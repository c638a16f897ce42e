"""The calling thread shares the pool's work, and a task cannot tell which thread runs it."""

import threading

import pytest

from skgeograph.utils import progress
from skgeograph.utils.parallel import ordered_map, run_all


def meeting(n_threads):
    """A function that returns only once it has been called on this many threads at a time."""
    barrier = threading.Barrier(n_threads)
    return lambda: barrier.wait(60)


@pytest.mark.parametrize("n_threads", [2, 3, 5])
def test_the_caller_is_one_of_the_threads_and_results_keep_their_order(n_threads):
    meet = meeting(n_threads)

    def task(number):
        if number < n_threads:
            meet()
        return number, threading.get_ident()

    numbers, threads = zip(*run_all(task, range(60), n_threads), strict=True)
    assert numbers == tuple(range(60))
    assert len(set(threads)) == n_threads and threading.get_ident() in threads


def test_each_task_runs_once():
    started = []
    run_all(started.append, range(3000), 3)
    assert sorted(started) == list(range(3000))


def test_an_error_comes_after_the_results_before_it():
    failed = threading.Event()

    def task(number):
        if number == 1:
            failed.set()
            raise ValueError("the second task")
        assert failed.wait(60)
        return number

    results = ordered_map(task, range(2), 2)
    assert next(results) == 0
    with pytest.raises(ValueError, match="the second task"):
        next(results)


def test_a_task_keeps_its_own_tasks_and_reports_no_progress_on_any_thread():
    meet, shown = meeting(2), []

    def task(_):
        meet()
        progress.report(1.0)
        return set(run_all(lambda _: threading.get_ident(), range(50), 2))

    with progress.reporting_to(shown.append):
        assert [len(threads) for threads in run_all(task, range(2), 2)] == [1, 1]
    assert not shown


def test_the_pool_serves_again_after_an_interrupt_in_the_callers_own_task():
    meet = meeting(2)

    def task(_):
        meet()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_all(task, range(2), 2)
    assert sorted(run_all(lambda _: meet(), range(2), 2)) == [0, 1]
