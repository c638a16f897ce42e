"""X as a matrix of distances, and the signs that it is one of affinities, or the reverse."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..engine.geometry.duplicates import RowGroups, equal_rows
from ..engine.neighbors import stored_neighbors
from ..utils.caller import warn_caller
from ..utils.typing import Array, Points
from ..utils.validation import compact_csr
from .merging import Merged, merge_rows
from .space import Space

# Rows of a precomputed matrix that are inspected.
_INSPECTED_ROWS = 64
# A formula such as 1 - cos may fall this far below zero by rounding, beside the largest distance.
_ROUNDING = 1e-5
# A matrix of distances has a positive entry for at least this fraction of the pairs.
_MIN_DISTINCT_PAIRS = 0.9


def check_distance_matrix(D: Points) -> None:
    """Refuse training distances that are not square, and warn if they look like affinities."""
    if D.shape[0] != D.shape[1]:
        raise ValueError(
            f"With metric='precomputed', X must be the square matrix of distances among the "
            f"training rows, but it has shape {D.shape}."
        )
    if _looks_like_affinities(D):
        warn_caller(
            "With metric='precomputed', X holds distances, which are small for similar rows, but "
            "this X looks like affinities. Pass it with kernel='precomputed', or give a "
            "neighbours transformer mode='distance'."
        )


def distance_nodes(
    D: Points, weights: Array | None, same: Callable[[Points], RowGroups | None]
) -> tuple[Space, Merged]:
    """The distinct rows that have a weight, each with its distances to the others.

    Copies in a sparse matrix stay apart, since merging them would leave too few neighbours.
    """
    if not sp.issparse(D) and np.isinf(D.max()):  # Rows with infinities cannot be near each other.
        same = equal_rows
    nodes = merge_rows(D, weights, (lambda rows: None) if sp.issparse(D) else same)
    columns = None
    if nodes.of_row is not None:
        columns = np.zeros(D.shape[0], bool)
        columns[np.unique(nodes.of_row, return_index=True)[1][-nodes.points.shape[0] :]] = True
    points = Space("precomputed", columns).points(nodes.points)
    stored = stored_neighbors(points) if sp.issparse(D) else None
    return Space("precomputed", columns, stored_neighbors=stored), nodes._replace(points=points)


def as_distances(D: Points) -> Points:
    """Distances of at least zero, and infinite between rows that are not linked.

    Stored zeros become the least float, so that they stay stored.
    """
    values = D.data if sp.issparse(D) else D
    least = values.min(initial=0)
    if np.isnan(least):
        raise ValueError(
            "Input X contains NaN. With metric='precomputed', write an unknown distance as np.inf."
        )
    if least < 0 and least < -_ROUNDING * values.max(initial=0, where=np.isfinite(values)):
        raise ValueError(
            f"Negative values in data: with metric='precomputed', X holds distances, but it has "
            f"the value {least:.3g}. For similarities, use kernel='precomputed'."
        )
    if not sp.issparse(D):
        return np.maximum(D, 0) if least < 0 else D
    D = sp.csr_array(D, dtype=np.float64, copy=True)
    D.data[D.data <= 0] = np.finfo(np.float64).tiny
    return compact_csr(D)


def require_links(D: Points) -> None:
    """Refuse queries that are infinitely far from every training row."""
    finite = D.copy() if sp.issparse(D) else np.isfinite(D)
    if sp.issparse(D):
        finite.data = np.isfinite(D.data)
    lonely = np.flatnonzero(finite.sum(axis=1) == 0)
    if len(lonely):
        raise ValueError(
            f"With metric='precomputed', {len(lonely):,} rows of X, the first at position "
            f"{lonely[0]}, have too few finite distances to training rows: none. Drop them."
        )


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


def _looks_like_affinities(D: Points) -> bool:
    """Whether rows are farther from themselves than from others, or all stored values are 1."""
    rows = np.arange(0, D.shape[0], max(1, D.shape[0] // _INSPECTED_ROWS))
    values = D[rows].data if sp.issparse(D) else D[rows]
    if not values.size or not values.any():
        return False
    is_connectivity = sp.issparse(D) and (D.data == 1).all()
    return bool(is_connectivity or D.diagonal()[rows].mean() > values.mean())
