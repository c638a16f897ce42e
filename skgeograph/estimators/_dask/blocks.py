"""Dask arrays and frames as blocks of rows, and results block by block."""

import copy
import sys
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import validate_data

from ...utils.parallel import slices
from ...utils.typing import Array, Points

# Results that one task combines: few, since each may be tens of megabytes.
_FAN_IN = 4
# Rows that are answered at a time. Each takes about a kilobyte for its neighbours.
_ANSWERED_ROWS = 1 << 15
# The fitted attributes with an entry for each row of X. No task needs them.
ROW_ATTRIBUTES = (
    "labels_",
    "embedding_",
    "eigenvectors_",
    "transduction_",
    "label_distributions_",
)


def is_dask_array(X: Any) -> bool:
    """Whether X is a Dask array. Nobody has one without having imported Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(X, module.Array)


def is_dask_frame(X: Any) -> bool:
    """Whether X is a Dask frame or series."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(X, module.DataFrame | module.Series)


def is_dask(X: Any) -> bool:
    """Whether X is read by blocks."""
    return is_dask_array(X) or is_dask_frame(X)


def as_dask_array(X: Any, fallback: type = float) -> Any:
    """The array of a Dask frame. Columns of a type that NumPy lacks get the type `fallback`."""
    if not is_dask_frame(X):
        return X
    types = [X.dtype] if X.ndim == 1 else X.dtypes
    return (X if all(isinstance(t, np.dtype) for t in types) else X.astype(fallback)).values


def by_rows(X: Any) -> Any:
    """X as a Dask array with whole rows in each block."""
    X = as_dask_array(X)
    if X.ndim != 2:
        raise ValueError(f"X has {X.ndim} axes, and needs two: rows and features. Reshape it.")
    if np.isnan(X.shape[1]):
        X = X.copy().compute_chunk_sizes()
    return X if X.numblocks[1] == 1 else X.rechunk({1: -1})


def with_known_chunks(array: Any) -> Any:
    """The array with its number of rows known, which may take a pass over it."""
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape[0]) else array


def with_names(rows: Points, X: Any) -> Any:
    """Rows in memory, under the column names of X if that is a frame."""
    if not is_dask_frame(X):
        return rows
    import pandas as pd

    return pd.DataFrame(rows, columns=X.columns, copy=False)


def shared(value: Any) -> Any:
    """A value that many tasks read, and that is sent to each worker once."""
    from dask import delayed

    return delayed(value, traverse=False, pure=False)


def combined(parts: list[Any], combine: Callable[[Any, Any], Any]) -> Any:
    """Compute delayed parts and combine them on the workers, in a fixed order."""
    from dask import delayed

    while len(parts) > 1:
        groups = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
        parts = [delayed(reduce)(combine, group) for group in groups]
    return parts[0].compute()


def lazily(estimator: Any, method: str, X: Any, dtype: Any, *width: int) -> Any:
    """What a method of the estimator, as it is now, gives for the rows of X.

    The answer for a Dask array is lazy. That for a Dask frame is computed at once.
    """
    rows, frozen = by_rows(X), copy.copy(estimator)
    header = with_names(np.empty((0, rows.shape[1])), X)
    validate_data(estimator, header, reset=False, skip_check_array=True)
    # The names have been checked, and blocks have none.
    vars(frozen).pop("feature_names_in_", None)
    # Each worker thread takes one block, so threads of our own would only compete.
    frozen.n_jobs = 1
    for name in (*ROW_ATTRIBUTES, "_frame_nodes"):
        vars(frozen).pop(name, None)
    empty = np.empty((0, *width), dtype)
    answer = rows.map_blocks(
        _on_block,
        shared(frozen),
        method,
        empty.shape,
        empty.dtype,
        chunks=(rows.chunks[0], *((size,) for size in empty.shape[1:])),
        drop_axis=1 if empty.ndim == 1 else None,
        meta=empty,
    )
    return answer.compute() if is_dask_frame(X) else answer


def _on_block(X: Points, estimator: Any, method: str, shape: tuple[int, ...], dtype: Any) -> Array:
    X = X.tocsr() if sp.issparse(X) else X
    parts = [getattr(estimator, method)(X[rows]) for rows in slices(X.shape[0], _ANSWERED_ROWS)]
    return np.concatenate([np.asarray(part) for part in parts] or [np.empty(shape, dtype)])
