"""What all estimators share: the frame of a fit, progress bars, and the saved format."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import get_tags

from ..utils import progress
from ..utils.parallel import resolve_threads, safe_openmp, single_threaded_blas
from ..utils.typing import Array
from ..utils.validation import as_generator
from ._dask.blocks import ROW_ATTRIBUTES, is_dask, is_dask_array, is_dask_frame, with_names
from ._dask.inputs import Blocks, aligned_blocks
from ._dask.sample import Sample, Strata, sample_rows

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
        # The blocks of a Dask array, if the driver holds only a sample of them.
        self.blocks: Blocks | None = None
        self._name, self._verbose = name, verbose

    @contextmanager
    def stage(self, what: str) -> Iterator[Callable[[float], object]]:
        """Show a bar for the work inside the block, which reports through `utils.progress`."""
        if not self._verbose:
            yield lambda fraction: None
            return
        with warnings.catch_warnings():
            # In a notebook without widgets the bar is text, which serves as well.
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm.auto import tqdm

        layout = "{desc} {percentage:3.0f}% {bar} {elapsed_s:.2f} s"
        with tqdm(total=1, desc=f"{self._name}: {what:<24}", bar_format=layout, miniters=0) as bar:
            # Only the end of the block fills the bar.
            with progress.reporting_to(lambda done: bar.update(min(done, 0.99) - bar.n)):
                yield progress.report
            bar.n = 1


class KernelEstimator(BaseEstimator):
    """Base of the estimators. A subclass does the work of `fit` inside `_fitting`."""

    kernel: Any
    n_jobs: int | None
    random_state: Any
    verbose: bool
    # After a fit by blocks, the number in X of each row that was kept.
    _positions: Array | None = None

    @contextmanager
    def _fitting(self) -> Iterator[Run]:
        """The estimator counts as fitted only once the block has run to its end."""
        if not isinstance(self.verbose, bool | int | np.bool_ | np.integer):
            raise ValueError(f"verbose={self.verbose!r} must be True or False.")
        run = Run(type(self).__name__, self.random_state, self.n_jobs, bool(self.verbose))
        self.__dict__.pop("_format_version", None)
        self.__dict__.pop("_unsaved", None)
        self._cache, self._sampled, self._positions = Cache(), False, None
        with single_threaded_blas(), safe_openmp():
            yield run
        self._format_version = FORMAT_VERSION

    def _in_memory(
        self,
        run: Run,
        X: Any,
        y: Any,
        sample_weight: Any,
        strata: Strata = "targets",
    ) -> tuple[Any, Any, Any]:
        """X, y and the weights as they are or, for a Dask array or frame, as a weighted sample."""
        if not is_dask(X) or (self._precomputed and is_dask_frame(X)):
            return X, y, sample_weight
        if self._precomputed:
            raise ValueError("A 'precomputed' X must be in memory, and not a Dask array.")
        blocks = aligned_blocks(X, y, sample_weight)
        sample = self._sample(blocks, strata, run)
        run.blocks = None if sample.complete else blocks
        self._sampled, self._positions = not sample.complete, sample.positions
        return with_names(sample.X, X), None if y is None else sample.y, sample.weights

    def _sample(self, blocks: Blocks, strata: Strata, run: Run) -> Sample:
        allow_nan = get_tags(self).input_tags.allow_nan
        with run.stage("sampling the rows"):
            return sample_rows(blocks, strata, run.rng, allow_nan, compact=self._reads_float32)

    @property
    def _reads_float32(self) -> bool:
        """Whether a fit works on float32 rows as they are, without a copy in float64."""
        return False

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
        state = super().__getstate__()
        lazy = [name for name, value in state.items() if is_dask_array(value)]
        kept = {name: value for name, value in state.items() if name not in lazy}
        return kept | {"_unsaved": lazy} if lazy else kept

    if not TYPE_CHECKING:  # A type checker would take any name for an attribute.

        def __getattr__(self, name: str) -> Any:
            if name in ROW_ATTRIBUTES and name in vars(self).get("_unsaved", ()):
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


def unsaved(estimator: Any, name: str) -> AttributeError:
    """The error for a lazy attribute of a fit on a Dask array that has been saved and loaded."""
    method = "predict" if hasattr(estimator, "predict") else "transform"
    ways = {
        "label_distributions_": "Use predict_proba(X).",
        "eigenvectors_": "Use transform(X) / np.sqrt(eigenvalues_).",
    }
    way = ways.get(name, f"Use {method}(X).")
    if method == "predict" and name in ("outliers_", "hierarchy_", "embedding_"):
        way = f"Compute {name} before saving, or fit again. predict(X) still gives the labels."
    return AttributeError(f"{name} is not saved with a fit on a Dask array, as it is lazy. {way}")
