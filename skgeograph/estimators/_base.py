"""What all estimators share: the frame of a fit, progress bars, and the saved format."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator

from ..utils.parallel import resolve_threads, safe_openmp, single_threaded_blas
from ..utils.typing import Array
from ..utils.validation import as_generator
from ._dask.blocks import is_dask
from ._dask.sample import sample_rows

# Raise this when fitted attributes change, and convert older states in `__setstate__`.
FORMAT_VERSION = 2

Value = TypeVar("Value")


class Cache:
    """Indexes and factors that are rebuilt on demand. A pickle or a copy of it is empty."""

    def __init__(self) -> None:
        self._items: dict[str, Any] = {}

    def get(self, name: str, build: Callable[[], Value]) -> Value:
        """The item of this name, built if it is not there yet."""
        if name not in self._items:
            self._items[name] = build()
        return self._items[name]

    def __reduce__(self) -> tuple[type["Cache"], tuple[()]]:
        return Cache, ()


class Run:
    """The randomness, threads and progress of one fit."""

    def __init__(self, name: str, random_state: Any, n_jobs: int | None, verbose: bool) -> None:
        self.rng: np.random.Generator = as_generator(random_state)
        self.n_threads = resolve_threads(n_jobs)
        self._name, self._verbose = name, verbose

    @contextmanager
    def stage(self, what: str) -> Iterator[Callable[[float], object]]:
        """Show a bar for the work inside the block, which may report the fraction that is done."""
        if not self._verbose:
            yield lambda fraction: None
            return
        from tqdm.auto import tqdm

        layout = "{desc} {bar:20} {elapsed_s:.2f} s"
        with tqdm(total=1, desc=f"{self._name}: {what:<24}", bar_format=layout) as bar:
            yield lambda fraction: bar.update(fraction - bar.n)
            bar.n = 1


class KernelEstimator(BaseEstimator):
    """Base of the estimators. A subclass does the work of `fit` inside `_fitting`."""

    kernel: Any
    n_jobs: int | None
    random_state: Any
    verbose: bool

    @contextmanager
    def _fitting(self) -> Iterator[Run]:
        """The estimator counts as fitted only once the block has run to its end."""
        if not isinstance(self.verbose, bool | int | np.bool_ | np.integer):
            raise ValueError(f"verbose={self.verbose!r} must be True or False.")
        run = Run(type(self).__name__, self.random_state, self.n_jobs, bool(self.verbose))
        self.__dict__.pop("_format_version", None)
        self._cache, self._sampled = Cache(), False
        with single_threaded_blas(), safe_openmp():
            yield run
        self._format_version = FORMAT_VERSION

    def _in_memory(
        self,
        run: Run,
        X: Any,
        y: Any,
        sample_weight: Any,
        strata: Callable[[Array], Array] = np.zeros_like,
    ) -> tuple[Any, Any, Any]:
        """X, y and the weights as they are or, for a Dask array, as weighted landmarks."""
        if not is_dask(X):
            return X, y, sample_weight
        if self._precomputed:
            raise ValueError("A 'precomputed' X must be in memory, and not a Dask array.")
        with run.stage("sampling landmarks"):
            landmarks = sample_rows(X, y, sample_weight, strata, run.rng)
        self._sampled = not landmarks.complete
        return landmarks.X, None if y is None else landmarks.y, landmarks.weights

    @property
    def _precomputed(self) -> bool:
        return isinstance(self.kernel, str) and self.kernel == "precomputed"

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_format_version")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self._precomputed
        return tags

    def __getstate__(self) -> dict[str, Any]:
        # Lazy results are recipes that lead back to the data, which is not ours to save.
        return {name: value for name, value in super().__getstate__().items() if not is_dask(value)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("_format_version", 0) > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {state['_format_version']}, and "
                f"this release reads formats up to {FORMAT_VERSION}. Upgrade skgeograph."
            )
        super().__setstate__(state)
