"""How far the running stage of a fit has come, reported from wherever its work is done.

A stage opens with `reporting_to`. A step inside it claims a `portion` of what is left, and calls
`report` with the fraction of its own work. Outside a stage, and in a worker thread, these do
nothing.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")

# The portion that an iterative solver claims. It leaves room, since another may follow.
SOLVER_PORTION = 0.75


class _Step:
    """A piece of work, whose progress never falls."""

    def __init__(self, show: Callable[[float], object]) -> None:
        self.done, self._show = 0.0, show

    def advance(self, fraction: float) -> None:
        if fraction > self.done:
            self.done = min(float(fraction), 1.0)
            self._show(self.done)


_current: ContextVar[_Step | None] = ContextVar("skgeograph_progress", default=None)


@contextmanager
def reporting_to(show: Callable[[float], object]) -> Iterator[None]:
    """Call `show` with the rising fraction of the block's work that is done."""
    token = _current.set(_Step(show))
    try:
        yield
    finally:
        _current.reset(token)


def report(fraction: float) -> None:
    """Say that this fraction of the innermost step is done."""
    if (step := _current.get()) is not None:
        step.advance(fraction)


@contextmanager
def portion(size: float) -> Iterator[None]:
    """Make the block, or a decorated function, a step that is `size` of the work still left."""
    outer = _current.get()
    if outer is None:
        yield
        return
    start, width = outer.done, size * (1 - outer.done)
    with reporting_to(lambda fraction: outer.advance(start + width * fraction)):
        yield
        report(1.0)


def counted(items: Iterable[Item], total: int) -> Iterator[Item]:
    """The `total` items of a loop, each reported as done when the next is asked for."""
    for done, item in enumerate(items, 1):
        yield item
        report(done / total)


def report_error(error: float, tol: float) -> None:
    """Report an iteration by the digits that its relative error has gained, of those it needs."""
    if 0 < error < 1 and 0 < tol < 1:
        report(math.log(error) / math.log(tol))
