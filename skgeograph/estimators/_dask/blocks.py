"""Dask arrays as aligned blocks of rows, and lazy results block by block."""

import copy
import sys
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from ...utils.typing import Array

# Results that one task combines: few, since each may be tens of megabytes.
_FAN_IN = 4


def is_dask(X: Any) -> bool:
    """Whether X is a Dask array. Nobody has one without having imported Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(X, module.Array)


def by_rows(X: Any) -> Any:
    """X with whole rows in each block."""
    if X.ndim != 2:
        raise ValueError(f"X has {X.ndim} axes, and needs two: rows and features. Reshape it.")
    if np.isnan(X.shape[1]):
        X = X.copy().compute_chunk_sizes()
    return X if X.numblocks[1] == 1 else X.rechunk({1: -1})


def aligned_blocks(X: Any, *columns: Any) -> list[tuple[Any, ...]]:
    """For each block of rows, the delayed block of X and of each column (None stays None)."""
    import dask.array as da

    X = by_rows(X)
    arrays = [c if c is None or is_dask(c) else da.from_array(np.asarray(c)) for c in columns]
    if any(a is not None and repr(a.chunks[0]) != repr(X.chunks[0]) for a in arrays):
        X, *arrays = (a if a is None else _with_known_chunks(a) for a in (X, *arrays))
        for array in arrays:
            if array is not None and len(array) != len(X):
                raise ValueError(f"X has {len(X)} rows, but y or sample_weight has {len(array)}.")
        arrays = [a if a is None else a.rechunk({0: X.chunks[0]}) for a in arrays]

    def delayed(array: Any) -> list[Any]:
        if array is None:
            return [None] * X.numblocks[0]
        return list((array if array.ndim == 1 else by_rows(array)).to_delayed().ravel())

    return list(zip(*map(delayed, (X, *arrays))))


def _with_known_chunks(array: Any) -> Any:
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape[0]) else array


def combined(parts: list[Any], combine: Callable[[Any, Any], Any]) -> Any:
    """Compute delayed parts and combine them on the workers, in a fixed order."""
    from dask import delayed

    while len(parts) > 1:
        groups = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
        parts = [delayed(reduce)(combine, group) for group in groups]
    return parts[0].compute()


def lazily(estimator: Any, method: str, X: Any, dtype: Any, *width: int) -> Any:
    """A Dask array of what a method of the estimator, as it is now, gives for the rows of X."""
    from dask import delayed

    X, frozen = by_rows(X), copy.copy(estimator)
    # Each worker thread takes one block, so threads of our own would only compete.
    frozen.n_jobs = 1
    empty = np.empty((0, *width), dtype)
    if X.shape[1] != frozen.n_features_in_:
        raise ValueError(
            f"X has {X.shape[1]} features, but {type(frozen).__name__} is expecting "
            f"{frozen.n_features_in_} features as input."
        )
    return X.map_blocks(
        _on_block,
        delayed(frozen, traverse=False, pure=False),
        method,
        empty.shape,
        empty.dtype,
        chunks=(X.chunks[0], *((size,) for size in empty.shape[1:])),
        drop_axis=1 if empty.ndim == 1 else None,
        meta=empty,
    )


def _on_block(X: Array, estimator: Any, method: str, shape: tuple[int, ...], dtype: Any) -> Array:
    return np.asarray(getattr(estimator, method)(X)) if X.shape[0] else np.empty(shape, dtype)
