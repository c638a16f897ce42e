"""Dask arrays and frames as blocks of rows."""

import sys
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from ...utils.typing import Points

# Results that one task combines: few, since each may be tens of megabytes.
_FAN_IN = 4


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


def in_memory(X: Any) -> Any:
    """X itself or, if it is a Dask collection, its values."""
    return X.compute() if is_dask(X) else X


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


def rows_in_memory(X: Any, choose: Callable[[int], Any]) -> Any:
    """X itself or, if it is a Dask collection, the rows that `choose` picks from their number."""
    if not is_dask(X):
        return X
    blocks = with_known_chunks(by_rows(X))
    return with_names(blocks[choose(len(blocks))].compute(), X)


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
