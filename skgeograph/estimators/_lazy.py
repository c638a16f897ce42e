"""Answers for the rows of a Dask array or frame, block by block."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import check_is_fitted, validate_data

from ..graph.blocks.arrays import by_rows, is_dask, is_dask_array, is_dask_frame, shared, with_names
from ..utils.parallel import slices
from ..utils.typing import Array, Points

Method = TypeVar("Method", bound=Callable[..., Any])

# Rows that are answered at a time. Each takes about a kilobyte for its neighbours.
_ANSWERED_ROWS = 1 << 15


def by_blocks(layout: Callable[[Any], tuple[Any, ...]]) -> Callable[[Method], Method]:
    """Let a fitted estimator's method, which answers for each row of X, take Dask collections.

    The answer for an array is lazy, and that for a frame is computed at once. `layout` takes the
    estimator, and gives the dtype of the answer followed by the shape of one row's.
    """

    def decorate(method: Method) -> Method:
        @wraps(method)
        def answer(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
            check_is_fitted(self)
            if not is_dask(X):
                return method(self, X, *args, **kwargs)
            rows, (dtype, *shape) = by_rows(X), layout(self)
            header = with_names(np.empty((0, rows.shape[1])), X)
            validate_data(self, header, reset=False, skip_check_array=True)
            empty = np.empty((0, *shape), dtype)
            result = rows.map_blocks(
                _on_block,
                shared((answer, self._for_workers(), args, kwargs, empty)),
                chunks=(rows.chunks[0], *((size,) for size in shape)),
                drop_axis=None if shape else 1,
                meta=empty,
            )
            return result.compute() if is_dask_frame(X) else result

        return cast(Method, answer)

    return decorate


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


def _on_block(X: Points, task: tuple[Any, ...]) -> Array:
    method, estimator, args, kwargs, empty = task
    X = X.tocsr() if sp.issparse(X) else X
    blocks = slices(X.shape[0], _ANSWERED_ROWS)
    return np.concatenate(
        [method(estimator, X[rows], *args, **kwargs) for rows in blocks] or [empty]
    )


def _take(index: Array, table: Array) -> Array:
    return table[index]
