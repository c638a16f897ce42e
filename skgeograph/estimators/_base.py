"""What all estimators share: the frame of a fit, and the saved format."""

import copy
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_memory

from ..graph.blocks.arrays import is_dask_array
from ..graph.run import Run
from ..utils.cache import Cache  # Models of formats 1 and 2 name it in this module.
from ..utils.parallel import resolve_threads, safe_openmp, single_threaded_blas
from ..utils.stages import showing_stages
from ..utils.typing import Array
from ..utils.validation import as_generator
from ._lazy import unsaved

# Raise this when fitted attributes change, and convert older states in `_formats`.
FORMAT_VERSION = 3


class Estimator(BaseEstimator):
    """Base of the estimators. A subclass does the work of `fit` inside `_fitting`."""

    # The attributes with an entry for each row of X, which are lazy after a fit on a Dask array.
    _row_attributes: ClassVar[tuple[str, ...]] = ()

    n_jobs: int | None
    random_state: Any
    verbose: bool
    # After a fit by blocks, the number in X of each row that was kept.
    _positions: Array | None = None

    @contextmanager
    def _fitting(self) -> Iterator[Run]:
        """The estimator counts as fitted only once the block has run to its end."""
        with self._running(self.random_state, self.verbose) as run:
            self.__dict__.pop("_format_version", None)
            self.__dict__.pop("_unsaved", None)
            self._cache, self._sampled, self._positions = Cache(), False, None
            yield run
        self._format_version = FORMAT_VERSION

    @contextmanager
    def _running(self, random_state: Any = 0, verbose: Any = False) -> Iterator[Run]:
        """The threads, randomness, disk cache and progress bars of the work inside the block."""
        if not isinstance(verbose, bool | int | np.bool_ | np.integer):
            raise ValueError(f"verbose={verbose!r} must be True or False.")
        memory = getattr(self, "memory", None)
        if memory is not None:
            memory = check_memory(os.fspath(memory) if isinstance(memory, os.PathLike) else memory)
        run = Run(self._n_threads, as_generator(random_state), memory)
        title = type(self).__name__ if verbose else None
        with single_threaded_blas(), safe_openmp(), showing_stages(title):
            yield run

    @property
    def _n_threads(self) -> int:
        return resolve_threads(self.n_jobs)

    def _is_named(self, parameter: str, name: str) -> bool:
        """Whether the estimator has this parameter, and it is set to this string."""
        value = getattr(self, parameter, None)
        return isinstance(value, str) and value == name

    @property
    def _precomputed(self) -> bool:
        """Whether X has a column for each training row."""
        return self._is_named("kernel", "precomputed") or self._is_named("metric", "precomputed")

    def _for_workers(self) -> Self:
        """A copy of the estimator as it is now, which answers for blocks of a Dask array."""
        frozen = copy.copy(self)
        # The names of the features have been checked, and blocks have none.
        for name in (*self._row_attributes, "feature_names_in_"):
            frozen.__dict__.pop(name, None)
        # Each worker thread takes one block, so threads of our own would only compete.
        frozen.n_jobs = 1
        return frozen

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_format_version")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self._precomputed
        return tags

    def __getstate__(self) -> dict[str, Any]:
        # Lazy results are recipes that lead back to the data, which is not ours to save.
        state = super().__getstate__()
        lazy = [name for name, value in state.items() if is_dask_array(value)]
        kept = {name: value for name, value in state.items() if name not in lazy}
        return kept | {"_unsaved": lazy} if lazy else kept

    if not TYPE_CHECKING:  # A type checker would take any name for an attribute.

        def __getattr__(self, name: str) -> Any:
            if name in self._row_attributes and name in vars(self).get("_unsaved", ()):
                raise unsaved(self, name)
            # A property that has raised an AttributeError raises it again, with its own message.
            return object.__getattribute__(self, name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("_format_version", 0) > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {state['_format_version']}, and "
                f"this release reads formats up to {FORMAT_VERSION}. Upgrade skgeograph."
            )
        super().__setstate__(state)
