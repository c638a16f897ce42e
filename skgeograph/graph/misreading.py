"""Warnings about features that are probably not what the user means to compare."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..utils.caller import warn_caller
from ..utils.typing import Points
from .conversion import listed

# Rows that are inspected.
_SAMPLE = 1000
# A square table of fewer rows may be symmetric, or lack its diagonal, by chance.
_MIN_SQUARE = 16
# A diagonal is empty on purpose if a typical row has this many entries.
_MIN_ROW_ENTRIES = 3
# Columns swamp the others if each varies this many times as much as those together.
_SWAMPING_RATIO = 10
# The share of a column's values at either end that its spread leaves out.
_TAIL = 0.05


def warn_if_pairwise(X: Points, *, has_metric: bool) -> None:
    """Warn if a table of features is a square matrix of pairs: symmetric, or a directed graph."""
    n = X.shape[0]
    if n != X.shape[1] or n < _MIN_SQUARE:
        return
    rows = np.arange(0, n, -(-n // _SAMPLE))
    across, down = X[rows], X[:, rows].T
    diagonal = X.diagonal()[rows]
    n_links = (across != 0).sum() - np.count_nonzero(diagonal)
    symmetric = n_links > 0 and abs(across - down).max() <= 1e-6 * abs(across).max()
    directed = not diagonal.any() and across.min() >= 0 and n_links >= _MIN_ROW_ENTRIES * len(rows)
    if symmetric or directed:
        distances = ", and with metric='precomputed' if it holds distances" if has_metric else ""
        warn_caller(
            f"X looks like a matrix of pairs, but its {n:,} columns are read as features. Fit with "
            f"kernel='precomputed' if it holds a network's edges or similarities{distances}."
        )


def warn_if_swamped(X: Points, names: Any, *, has_metric: bool) -> None:
    """Warn if a few named columns vary so much more than the others that only they count."""
    if names is None or sp.issparse(X) or len(X) < 2:
        return
    sample = X[:: -(-len(X) // _SAMPLE)].astype(np.float64)
    sample[:, np.isnan(sample).all(axis=0)] = 0
    low, high = np.nanquantile(sample, [_TAIL, 1 - _TAIL], axis=0)
    # A column that is seldom off its usual value still varies.
    spreads = np.where(high > low, high - low, np.nanstd(sample, axis=0))
    order = np.argsort(-spreads)[: np.count_nonzero(spreads)]
    for count in range(1, len(order) // 2 + 1):
        if spreads[order[count - 1]] > _SWAMPING_RATIO * np.linalg.norm(spreads[order[count:]]):
            others = ", or use metric='seuclidean' or 'gower'" if has_metric else ""
            warn_caller(
                f"The columns {listed([names[j] for j in order[:count]])} vary over "
                f"{_SWAMPING_RATIO} times as much as all others together, so the distances "
                f"ignore those. If the units differ, put StandardScaler first{others}. If this is "
                "meant, pass an array in place of the frame."
            )
            return
