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


def _through_pipeline(estimator: Any, X: Any) -> Any:
    if isinstance(estimator, Pipeline) and len(estimator) > 1:
        return estimator[:-1].transform(X)
    return X


class Sample:
    """At most `max_points` rows of X, or all, in their order. The draw is the same every time."""

    def __init__(self, X: Any, max_points: int | None) -> None:
        self._X = _indexable(X)
        if len(self._X.shape) != 2:
            raise ValueError(f"X has shape {self._X.shape}, but must be a table of rows.")
        self.n_rows = int(self._X.shape[0])
        if max_points is None or check_count("max_points", max_points, 2) >= self.n_rows:
            self.rows = np.arange(self.n_rows)
        else:
            self.rows = np.sort(np.random.default_rng(0).choice(self.n_rows, max_points, False))

    def thin(self, groups: Array, max_points: int) -> Array:
        """Keep about `max_points` of the sampled rows, and return their former positions.

        Half of them are shared equally among the `groups`, so that a small one can be seen. Each
        group keeps at least one row, even if that makes more than `max_points`.
        """
        order = np.random.default_rng(0).permutation(len(groups))
        by_group = np.argsort(groups[order], kind="stable")
        _, firsts, sizes = np.unique(groups[order[by_group]], return_index=True, return_counts=True)
        ranks = np.arange(len(groups)) - np.repeat(firsts, sizes)
        assured = np.zeros(len(groups), bool)
        assured[by_group] = ranks < max(1, max_points // (2 * len(sizes)))
        others = order[~assured][: max(0, max_points - int(assured.sum()))]
        kept = np.sort(np.append(order[assured], others))
        self.rows = self.rows[kept]
        return kept

    @property
    def caption(self) -> str | None:
        """What a reader must know if rows were left out."""
        size = len(self.rows)
        return None if size == self.n_rows else f"{size:,} of {self.n_rows:,} rows"

    def inputs(self, estimator: Any) -> Any:
        """The sampled rows as the estimator, or the end of a pipeline, takes them."""
        return _through_pipeline(estimator, self._take(self._X))

    def all_inputs(self, estimator: Any) -> Any:
        """The same for all rows of X."""
        return _through_pipeline(estimator, self._X)

    def of(self, values: Any, name: str) -> Array:
        """The sampled entries of something that has one for each row of X."""
        values = _indexable(values)
        if values.shape[:1] != (self.n_rows,):
            raise ValueError(f"{name} has shape {values.shape}, but X has {self.n_rows} rows.")
        return np.asarray(self._take(values))

    def _take(self, values: Any) -> Any:
        whole = len(self.rows) == self.n_rows
        taken = values if whole else getattr(values, "iloc", values)[self.rows]
        return taken.compute() if hasattr(taken, "compute") else taken
