"""A slow library call does not delay an interrupt."""

import os
import signal
import sys
import threading

import pytest

from skgeograph.utils.parallel import interruptible


@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
def test_an_interrupt_arrives_while_the_routine_is_still_running():
    release, finished = threading.Event(), threading.Event()

    def routine():
        try:
            os.kill(os.getpid(), signal.SIGINT)
            release.wait(60)
        finally:
            finished.set()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            interruptible(routine, slow=True)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not finished.is_set()
    release.set()
    assert finished.wait(60)


def test_results_and_errors_reach_the_caller():
    assert interruptible(lambda: 7, slow=True) == 7
    with pytest.raises(ZeroDivisionError):
        interruptible(lambda: 1 / 0, slow=True)
