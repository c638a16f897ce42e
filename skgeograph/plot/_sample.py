"""The rows that a display draws: few enough to be quick, from whatever holds them."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ..utils.typing import Array
from ..utils.validation import check_count


def final_step(estimator: Any, kinds: tuple[type, ...], what: str) -> Any:
    """The estimator, or the end of a pipeline, if it is fitted and of one of these kinds."""
    model = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    if not isinstance(model, kinds):
        names = ", ".join(kind.__name__ for kind in kinds)
        raise ValueError(f"{type(model).__name__} has no {what} to draw. Pass one of {names}.")
    check_is_fitted(model)
    return model


def _indexable(values: Any) -> Any:
    """Something with a known number of rows, which an array of row numbers can index."""
    if sp.issparse(values):
        return values.tocsr()
    if not hasattr(values, "shape"):
        return np.asarray(values)
    if values.shape and np.isnan(values.shape[0]):  # A Dask array with chunks of unknown size.
        return values.copy().compute_chunk_sizes()
    return values


class Sample:
    """At most `max_points` rows of X, in their order. The draw is the same every time."""

    def __init__(self, X: Any, max_points: int) -> None:
        self._X = _indexable(X)
        if len(self._X.shape) != 2:
            raise ValueError(f"X has shape {self._X.shape}, but must be a table of rows.")
        self.n_rows = int(self._X.shape[0])
        size = min(self.n_rows, check_count("max_points", max_points, 2))
        self.rows = np.sort(np.random.default_rng(0).choice(self.n_rows, size, replace=False))

    @property
    def caption(self) -> str | None:
        """What a reader must know if rows were left out."""
        size = len(self.rows)
        return None if size == self.n_rows else f"{size:,} of {self.n_rows:,} rows"

    def inputs(self, estimator: Any) -> Any:
        """The sampled rows as the estimator, or the end of a pipeline, takes them."""
        X = self._take(self._X)
        if isinstance(estimator, Pipeline) and len(estimator) > 1:
            return estimator[:-1].transform(X)
        return X

    def of(self, values: Any, name: str) -> Array:
        """The sampled entries of something that has one for each row of X."""
        values = _indexable(values)
        if values.shape[:1] != (self.n_rows,):
            raise ValueError(f"{name} has shape {values.shape}, but X has {self.n_rows} rows.")
        return np.asarray(self._take(values))

    def _take(self, values: Any) -> Any:
        taken = getattr(values, "iloc", values)[self.rows]
        return taken.compute() if hasattr(taken, "compute") else taken
