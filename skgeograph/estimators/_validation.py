"""Validation of X and its weights, and warnings that point at the user's own line."""

import sys
import warnings
from types import FrameType
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ..utils.typing import Array, Points
from ..utils.validation import compact_csr

_OWN_PACKAGES = ("skgeograph.", "contextlib")
# Rows of a precomputed matrix that are inspected for the signs of a distance.
_INSPECTED_ROWS = 64
# A matrix of distances has a positive entry for at least this fraction of the pairs.
_MIN_DISTINCT_PAIRS = 0.9


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the innermost line of the call stack that is outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OWN_PACKAGES):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def check_X(
    estimator: BaseEstimator, X: Any, *, reset: bool, min_rows: int = 1, metric: Any = None
) -> Points:
    """Finite points: a C-contiguous float64 or float32 array, or a float64 csr_array.

    The array may be the caller's own, so never write to it, and copy it to keep it. Under the
    `metric` "nan_euclidean" it may hold NaN, and under "precomputed" it holds distances.
    """
    name = metric if isinstance(metric, str) else None
    if reset and name != "precomputed" and _is_ready(X, min_rows):
        # scikit-learn's search for other containers would take a tenth of a small fit.
        vars(estimator).pop("feature_names_in_", None)
        estimator.n_features_in_ = X.shape[1]
        return X
    X = validate_data(
        estimator,
        X,
        reset=reset,
        accept_sparse="csr",
        dtype=[np.float64, np.float32],
        order="C",
        ensure_min_samples=min_rows,
        ensure_all_finite="allow-nan" if name == "nan_euclidean" else True,
    )
    if name == "precomputed":
        return _as_distances(X)
    return compact_csr(X) if sp.issparse(X) else X


def _as_distances(D: Points) -> Points:
    """Distances of at least zero. Stored zeros become the least float, so that they stay stored."""
    if (least := (D.data if sp.issparse(D) else D).min(initial=0)) < 0:
        raise ValueError(
            f"Negative values in data: with metric='precomputed', X holds distances, but it has "
            f"the value {least:.3g}. If that is rounding, pass np.maximum(X, 0)."
        )
    if not sp.issparse(D):
        return D
    D = sp.csr_array(D, dtype=np.float64, copy=True)
    D.data[D.data == 0] = np.finfo(np.float64).tiny
    return compact_csr(D)


def _is_ready(X: Any, min_rows: int) -> bool:
    """Whether X is an array that validation would return as it is."""
    if type(X) is not np.ndarray or X.dtype not in (np.float64, np.float32):
        return False
    if X.ndim != 2 or len(X) < min_rows or not X.size or not X.flags.c_contiguous:
        return False
    with np.errstate(all="ignore"):
        return bool(np.isfinite(X @ np.ones(X.shape[1], X.dtype)).all())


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


def warn_if_distances(given: Any, checked: Points) -> None:
    """Warn if a square matrix of affinities, as `given` and as `checked`, looks like distances."""
    if _lists_ascend(given) or _is_dense_distance(checked):
        warn_caller(
            "With kernel='precomputed', X holds affinities, which are large for similar rows, but "
            "this X looks like distances. Pass it with metric='precomputed' and the default "
            "kernel, or convert it, as by np.exp(-X**2 / (2 * sigma**2))."
        )


def _lists_ascend(X: Any) -> bool:
    """Whether each row stores its entries in ascending order, as a neighbour search leaves them."""
    if not sp.issparse(X) or X.format != "csr" or X.has_sorted_indices:
        return False
    within_row = np.ones(X.nnz + 1, bool)
    within_row[X.indptr] = False
    steps = np.diff(X.data[: X.nnz].astype(np.float64))[within_row[1:-1]]
    return bool((steps >= 0).all() and (steps > 0).sum() >= min(X.shape[0], _INSPECTED_ROWS))


def _is_dense_distance(X: Points) -> bool:
    """Whether a sample of X has a zero diagonal, and the spectrum of a distance.

    Once rows and columns are centred, groups of similar rows show as large positive eigenvalues
    of an affinity, and as large negative ones of a distance.
    """
    n = min(X.shape[0], _INSPECTED_ROWS)
    if n < 4 or (sp.issparse(X) and X.nnz < _MIN_DISTINCT_PAIRS * X.shape[0] * (X.shape[0] - 1)):
        return False
    rows = np.random.default_rng(0).choice(X.shape[0], n, replace=False)
    block = X[rows][:, rows]
    block = (block.toarray() if sp.issparse(block) else block).astype(np.float64)
    zero_diagonal = block.diagonal().max() <= 1e-6 * block.max()
    if not zero_diagonal or np.count_nonzero(block) < _MIN_DISTINCT_PAIRS * n * (n - 1):
        return False
    block = (block + block.T) / block.max()
    # The zero diagonal would add a negative eigenvalue for each row, whatever X holds.
    means = block.sum(axis=1) / (n - 1)
    np.fill_diagonal(block, 2 * (n - 1) / (n - 2) * (means - means.mean()) + means.mean())
    block -= block.mean(axis=0)
    block -= block.mean(axis=1, keepdims=True)
    values = np.linalg.eigvalsh(block)
    return bool(-values[0] > 2 * values[-1] + 1e-6)


def own_copy(points: Points, X: Points) -> Points:
    """`points`, copied if they are the checked input X itself."""
    return points.copy() if points is X and not sp.issparse(X) else points
