"""Answers for the rows of a Dask array or frame, block by block."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import check_is_fitted, validate_data

from ..graph.blocks.arrays import by_rows, is_dask, is_dask_array, is_dask_frame, shared
from ..graph.blocks.frames import header, partitions_together, warn_if_shuffled_apart
from ..graph.blocks.given import Amend, amended
from ..utils.parallel import slices
from ..utils.typing import Array

Method = TypeVar("Method", bound=Callable[..., Any])

# Rows that are answered at a time. Each takes about a kilobyte for its neighbours.
_ANSWERED_ROWS = 1 << 15
# Passed as X, it gets an answer without rows, in the container that `set_output` has chosen.
_NO_ROWS = object()


def by_blocks(layout: Callable[[Any], tuple[Any, ...]]) -> Callable[[Method], Method]:
    """Let a fitted estimator's method, which answers for each row of X, take Dask collections.

    The answer for an array is lazy, unless `set_output` asks for a table. That for a frame is
    computed at once. `layout` takes the estimator, and gives the dtype of the answer followed by
    the shape of one row's.
    """

    def decorate(method: Method) -> Method:
        @wraps(method)
        def answer(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
            check_is_fitted(self)
            if X is _NO_ROWS:
                dtype, *shape = layout(self)
                return np.empty((0, *shape), dtype)
            if not is_dask(X):
                return method(self, X, *args, **kwargs)
            task = _Task(self, method.__name__, X, args, kwargs)
            if is_dask_frame(X):
                return task.for_frame(X)[0]
            return task.for_array(X) if task.wants_array else task.for_array(X).compute()

        return cast(Method, answer)

    return decorate


def predicted_with(
    estimator: Any, X: Any, *columns: Any, method: str = "predict"
) -> tuple[Any, ...]:
    """The predictions for X, and the `columns` that belong to its rows, such as y, in line."""
    if is_dask(X):
        check_is_fitted(estimator)
        if partitions_together(X, *columns) is not None:
            return _Task(estimator, method, X, (), {}).for_frame(X, *columns)
        warn_if_shuffled_apart(X, *columns)
    return np.asarray(getattr(estimator, method)(X)), *columns


def transformed(transformer: Any, X: Any) -> Any:
    """What `transform` gives for a Dask collection, as an array whatever `set_output` says."""
    task = _Task(transformer, "transform", X, (), {})
    task.container = task.empty
    return task.for_frame(X)[0] if is_dask_frame(X) else task.for_array(X)


def wants_table(transformer: Any) -> bool:
    """Whether `set_output` asks a fitted transformer for something other than an array."""
    return not isinstance(transformer.transform(_NO_ROWS), np.ndarray)


def answers_with_given(
    estimator: Any, method: str, X: Any, y: Any, sample_weight: Any, amend: Amend | None
) -> tuple[Any, Any]:
    """A method's answers for the Dask collection of the fit, before and after `amend`.

    The rows that a sample has left out are new to the estimator, though they may have a label.
    """
    if amend is None or not estimator._sampled:
        return (getattr(estimator, method)(X),) * 2
    if is_dask_frame(X):
        answers, y, sample_weight = predicted_with(estimator, X, y, sample_weight, method=method)
    else:
        answers = getattr(estimator, method)(X)
    return answers, amended(answers, X, y, sample_weight, amend)


def take_rows(table: Array, index: Any) -> Any:
    """``table[index]``, which is lazy if the index is a Dask array."""
    if not is_dask_array(index):
        return table[index]
    return index.map_blocks(
        _take,
        shared(table),
        chunks=(index.chunks[0], *((size,) for size in table.shape[1:])),
        new_axis=list(range(1, table.ndim)) or None,
        meta=table[:0],
    )


def unsaved(estimator: Any, name: str) -> AttributeError:
    """The error for a lazy attribute of a fit on a Dask array that has been saved and loaded."""
    method = "predict" if hasattr(estimator, "predict") else "transform"
    ways = {
        "label_distributions_": "Use predict_proba(X).",
        "eigenvectors_": "Use transform(X) / np.sqrt(eigenvalues_).",
    }
    way = ways.get(name, f"Use {method}(X).")
    if method == "predict" and name not in (*ways, "labels_", "transduction_"):
        way = f"Compute {name} before saving, or fit again. predict(X) still gives the labels."
    return AttributeError(f"{name} is not saved with a fit on a Dask array, as it is lazy. {way}")


class _Task:
    """A method of an estimator as it is now, which the workers call on their blocks."""

    def __init__(self, estimator: Any, name: str, X: Any, args: Any, kwargs: Any) -> None:
        columns = header(X if is_dask_frame(X) and X.ndim == 2 else by_rows(X))
        validate_data(estimator, columns, reset=False, skip_check_array=True)
        self.name, self.args, self.kwargs = name, args, kwargs
        self.container = getattr(estimator, name)(_NO_ROWS)
        self.wants_array = isinstance(self.container, np.ndarray)
        self.empty = np.asarray(self.container)
        self.estimator = estimator._for_workers()

    def for_array(self, X: Any) -> Any:
        """The lazy answers."""
        rows, shape = by_rows(X), self.empty.shape[1:]
        return rows.map_blocks(
            _on_block,
            shared(self),
            chunks=(rows.chunks[0], *((size,) for size in shape)),
            drop_axis=None if shape else 1,
            meta=self.empty,
        )

    def for_frame(self, X: Any, *columns: Any) -> tuple[Any, ...]:
        """The answers, with the frame's index if they are a pandas table, and the `columns`."""
        import pandas as pd
        from dask import compute, delayed

        together = partitions_together(X, *columns)
        assert together is not None
        partitions, *others = together
        sent, indexed = shared(self), hasattr(self.container, "iloc")
        answers = [delayed(_on_block)(partition, sent) for partition in partitions]
        indexes = [partition.index for partition in partitions if indexed]
        answers, indexes, others = compute(answers, indexes, others)
        result = np.concatenate(answers)
        if indexed:
            result = pd.DataFrame(result, indexes[0].append(indexes[1:]), copy=False)
        joined = [pd.concat(parts) if is_dask(c) else c for c, parts in zip(columns, others)]
        return result, *joined


def _on_block(X: Any, task: _Task) -> Array:
    # The names of the columns have been checked, and the workers' estimator knows none.
    if hasattr(X, "iloc"):
        X = X.set_axis(range(X.shape[1]), axis=1)
    rows = X.tocsr() if sp.issparse(X) else getattr(X, "iloc", X)
    method = getattr(task.estimator, task.name)
    blocks = slices(X.shape[0], _ANSWERED_ROWS)
    answers = [np.asarray(method(rows[block], *task.args, **task.kwargs)) for block in blocks]
    return np.concatenate(answers or [task.empty])


def _take(index: Array, table: Array) -> Array:
    return table[index]
