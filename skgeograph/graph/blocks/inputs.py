"""X, y and `sample_weight` as aligned blocks, which mean what the same values mean in memory."""

from itertools import pairwise
from typing import Any

import numpy as np

from ...utils.missing import as_masked
from ...utils.typing import Array, Points
from ..conversion import as_points
from ..rows import check_sample_weight
from .arrays import as_dask_array, by_rows, is_dask, is_dask_array, shared, with_known_chunks
from .frames import partitions_together, warn_if_shuffled_apart

# For each block of rows, the delayed X, y and weights.
Blocks = list[tuple[Any, Any, Any]]


def aligned_blocks(X: Any, y: Any, sample_weight: Any) -> Blocks:
    """For each block of rows, the delayed block of X, of y and of the weights.

    None stays None, and one weight for all rows stays a number.
    """
    if np.isscalar(sample_weight):
        check_sample_weight(sample_weight, 1)
    partitions = partitions_together(X, y, sample_weight)
    if partitions is not None:
        return list(zip(*partitions))
    warn_if_shuffled_apart(X, y, sample_weight)
    X, y, weights = by_rows(X), as_dask_array(y, object), as_dask_array(sample_weight)
    columns = [each for each in (y, weights) if each is not None and not np.isscalar(each)]
    if any(not is_dask(each) or not _same_chunks(each, X) for each in columns):
        X = with_known_chunks(X)
    if y is not None and not is_dask(y):
        y = as_masked(y)
    if weights is not None and not np.isscalar(weights) and not is_dask(weights):
        weights = check_sample_weight(weights, len(X))
    return list(zip(X.to_delayed().ravel(), _split(y, X, "y"), _split(weights, X, "sample_weight")))


def checked_block(X: Any, weights: Any, allow_nan: bool = False) -> tuple[Points, Array]:
    """A block's points, dense or sparse, and their weights."""
    X = as_points(X, "nan_euclidean" if allow_nan else "euclidean", min_rows=0)
    n = X.shape[0]
    if weights is None or np.isscalar(weights):
        weights = np.full(n, 1.0 if weights is None else weights)
    weights = np.asarray(weights, np.float64)
    if weights.shape != (n,) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight needs one finite number of at least 0 for each row of X.")
    return X, weights


def _same_chunks(column: Any, X: Any) -> bool:
    return np.array_equal(column.chunks[0], X.chunks[0], equal_nan=True)


def _split(column: Any, X: Any, name: str) -> list[Any]:
    if column is None or np.isscalar(column):
        return [column] * X.numblocks[0]
    if is_dask_array(column) and column.ndim and _same_chunks(column, X):
        return list((column if column.ndim == 1 else by_rows(column)).to_delayed().ravel())
    if not column.ndim or len(column := with_known_chunks(column)) != len(X):
        raise ValueError(f"X has {len(X)} rows, but {name} has the shape {column.shape}.")
    if is_dask_array(column):
        return _split(column.rechunk({0: X.chunks[0]}), X, name)
    return [shared(column[start:stop]) for start, stop in pairwise(np.cumsum((0, *X.chunks[0])))]
