"""The named stages of a fit, each with a progress bar if the fit is verbose."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from . import progress

_title: ContextVar[str | None] = ContextVar("skgeograph_title", default=None)


@contextmanager
def showing_stages(title: str | None) -> Iterator[None]:
    """Give each stage inside the block a bar under this title. None shows no bars."""
    token = _title.set(title)
    try:
        yield
    finally:
        _title.reset(token)


@contextmanager
def stage(what: str) -> Iterator[None]:
    """Make the block a stage. Its work reports how far it has come through `progress`."""
    title = _title.get()
    if title is None:
        yield
        return
    with warnings.catch_warnings():
        # In a notebook without widgets the bar is text, which serves as well.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    layout = "{desc} {percentage:3.0f}% {bar} {elapsed_s:.2f} s"
    with tqdm(total=1, desc=f"{title}: {what:<24}", bar_format=layout, miniters=0) as bar:
        # Only the end of the block fills the bar.
        with progress.reporting_to(lambda done: bar.update(min(done, 0.99) - bar.n)):
            yield
        bar.n = 1
