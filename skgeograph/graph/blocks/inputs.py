"""X, y and `sample_weight` as aligned blocks, which mean what the same values mean in memory."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array

from ...utils.missing import as_masked
from ...utils.typing import Array, Points
from ...utils.validation import compact_csr
from ..rows import check_sample_weight
from .arrays import as_dask_array, by_rows, is_dask, is_dask_array, shared, with_known_chunks

# For each block of rows, the delayed X, y and weights.
Blocks = list[tuple[Any, Any, Any]]


def aligned_blocks(X: Any, y: Any, sample_weight: Any) -> Blocks:
    """For each block of rows, the delayed block of X, of y and of the weights.

    None stays None, and one weight for all rows stays a number.
    """
    X, y, weights = by_rows(X), as_dask_array(y, object), as_dask_array(sample_weight)
    if np.isscalar(weights):
        check_sample_weight(weights, 1)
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
    X = check_array(
        X,
        accept_sparse="csr",
        dtype=[np.float64, np.float32],
        order="C",
        ensure_all_finite="allow-nan" if allow_nan else True,
        ensure_min_samples=0,
        input_name="X",
    )
    n = X.shape[0]
    if weights is None or np.isscalar(weights):
        weights = np.full(n, 1.0 if weights is None else weights)
    weights = np.asarray(weights, np.float64)
    if weights.shape != (n,) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight needs one finite number of at least 0 for each row of X.")
    return compact_csr(X) if sp.issparse(X) else X, weights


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
