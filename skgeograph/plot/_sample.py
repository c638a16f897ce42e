"""The rows that a display draws: few enough to be quick, from whatever holds them."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ..estimators.clustering import SparsifiedSpectralClustering
from ..estimators.inspection import outlier_rows, rows_of_graph
from ..estimators.neighbor_graph import NeighborGraph
from ..graph.blocks.arrays import is_dask, is_dask_frame
from ..graph.blocks.frames import count_rows, rows_together
from ..graph.conversion import refuse_annotated_data
from ..graph.networks import adjacency, is_network
from ..utils.typing import Array
from ..utils.validation import check_count
from ._points import class_codes

# The rows of a Dask collection that are labelled, to choose the drawn ones from.
_MAX_LAZY_ROWS = 200_000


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
    if is_network(values):
        return adjacency(values)
    if sp.issparse(values):
        return values.tocsr()
    if is_dask_frame(values):
        return values.to_dask_array(lengths=True)
    if not hasattr(values, "shape"):
        array = np.asarray(values)
        # NumPy would spell out the numbers among the names in a mixed table.
        return np.asarray(values, object) if array.ndim == 2 and array.dtype.kind == "U" else array
    if values.shape and np.isnan(values.shape[0]):  # A Dask array with chunks of unknown size.
        return values.copy().compute_chunk_sizes()
    return values


def _through_pipeline(estimator: Any, X: Any) -> Any:
    if isinstance(estimator, Pipeline) and len(estimator) > 1:
        return estimator[:-1].transform(X)
    return X


class Sample:
    """At most `max_points` rows of X, or all, in their order. The draw is the same every time.

    Of the `columns`, those that are selected from the same Dask frame as X are read with it.
    """

    def __init__(self, X: Any, max_points: int | None, *columns: Any) -> None:
        refuse_annotated_data(X)
        self._X = X if is_dask_frame(X) or isinstance(X, NeighborGraph) else _indexable(X)
        self._frames = [X, *filter(is_dask_frame, columns)] if is_dask_frame(X) else []
        self._read: tuple[Array, list[Any]] | None = None
        if isinstance(X, NeighborGraph):
            self.n_rows = X.n_samples_fit_
        elif len(self._X.shape) != 2:
            raise ValueError(f"X has shape {self._X.shape}, but must be a table of rows.")
        else:
            self.n_rows = int(count_rows(X).sum() if self._frames else self._X.shape[0])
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
        whole = self._X.compute() if is_dask(self._X) else self._X
        return _through_pipeline(estimator, whole)

    def of(self, values: Any, name: str) -> Array:
        """The sampled entries of something that has one for each row of X."""
        if not any(values is frame for frame in self._frames):
            values = _indexable(values)
            if values.shape[:1] != (self.n_rows,):
                raise ValueError(f"{name} has shape {values.shape}, but X has {self.n_rows} rows.")
        return np.asarray(self._take(values))

    def _take(self, values: Any) -> Any:
        for place, frame in enumerate(self._frames):
            if values is frame:
                # The frames are read once, since a shuffle would order them anew each time.
                self._read = self._read or (self.rows, rows_together(self.rows, *self._frames))
                return self._read[1][place].iloc[np.searchsorted(self._read[0], self.rows)]
        if len(self.rows) == self.n_rows:
            taken = values
        elif isinstance(values, NeighborGraph):
            taken = rows_of_graph(values, self.rows)
        elif hasattr(values, "column_names"):  # An Arrow table.
            taken = values.take(self.rows)
        else:
            taken = getattr(values, "iloc", values)[self.rows]
        return taken.compute() if is_dask(taken) else taken


def sample_classes(
    estimator: Any, model: Any, X: Any, max_points: int, *columns: Any
) -> tuple[Sample, Array, Array]:
    """The rows that every display draws of a model that gives classes or clusters.

    Small classes are overrepresented. Beside the sample come its labels, and its outliers.
    """
    max_points = check_count("max_points", max_points, 2)
    sample = Sample(X, max(max_points, _MAX_LAZY_ROWS) if is_dask(X) else None, *columns)
    inputs = sample.inputs(estimator)
    if hasattr(model, "predict"):
        labels = np.asarray(model.predict(inputs))
    elif hasattr(model, "labels_"):
        labels = sample.of(model.labels_, "labels_")
    else:
        raise ValueError(
            f"{type(model).__name__} has no clusters to draw. Pass an estimator with predict or "
            "labels_, such as SparsifiedSpectralClustering."
        )
    if labels.ndim != 1:
        raise ValueError(
            f"{type(model).__name__} predicts {labels.shape[1]} values a row. Draw one of them "
            "with ClusterDisplay.from_predictions."
        )
    outliers = labels == -1
    if isinstance(model, SparsifiedSpectralClustering):
        outliers |= outlier_rows(model, inputs)
    kept = sample.thin(np.where(outliers, -1, class_codes(labels)[1]), max_points)
    return sample, labels[kept], outliers[kept]
