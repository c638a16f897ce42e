"""Where X and its weights come in: checked once, with repeated rows merged into masses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ..engine.geometry.duplicates import RowGroups, equal_rows
from ..utils.typing import Array, Points
from ..utils.validation import compact_csr


def check_X(estimator: BaseEstimator, X: Any, *, reset: bool, min_rows: int = 1) -> Points:
    """Finite points: a C-contiguous float64 or float32 array, or a float64 csr_array.

    The array may be the caller's own, so never write to it, and copy it to keep it.
    """
    X = validate_data(
        estimator,
        X,
        reset=reset,
        accept_sparse="csr",
        dtype=[np.float64, np.float32],
        order="C",
        ensure_min_samples=min_rows,
    )
    return compact_csr(X) if sp.issparse(X) else X


def check_sample_weight(sample_weight: Any, n: int) -> Array | None:
    """One finite weight of at least zero for each row, as a new array; or None."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, copy=True, input_name="sample_weight"
    )
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {n} rows.")
    if weights.min() < 0:
        raise ValueError("sample_weight has negative values. It counts rows, so it is at least 0.")
    if weights.max() == 0:
        raise ValueError("sample_weight is zero for every row. Give at least one a weight.")
    if not 1e-60 < weights.max() < 1e60:
        raise ValueError(f"sample_weight reaches {weights.max():.1e}, but counts rows. Rescale it.")
    return weights


class Nodes(NamedTuple):
    """Rows, merged.

    `points` are in order of first appearance, and may be the caller's array. `masses` is None
    if all are one. `of_row` gives each row's point, -1 for a row without weight that equals no
    other; it is None if rows and points are the same.
    """

    points: Points
    masses: Array | None
    of_row: Array | None


def merge_rows(
    X: Points, weights: Array | None, same: Callable[[Points], RowGroups | None] = equal_rows
) -> Nodes:
    """Merge the rows that `same` finds, add their weights, and drop weightless ones."""
    found = same(X)
    if found is None and (weights is None or weights.min() > 0):
        return Nodes(X, None if weights is None or (weights == 1).all() else weights, None)
    first, kinds = found or (np.arange(X.shape[0]),) * 2
    masses = np.bincount(kinds, weights).astype(np.float64)
    kept = masses > 0
    return Nodes(X[first[kept]], masses[kept], np.where(kept, np.cumsum(kept) - 1, -1)[kinds])


def own_copy(points: Points, X: Points) -> Points:
    """`points`, copied if they are the checked input X itself."""
    return points.copy() if points is X and not sp.issparse(X) else points
