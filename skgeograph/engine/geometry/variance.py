"""The total variance of weighted points, robust to a few outliers."""

import numpy as np
import scipy.sparse as sp

from ...utils.pairwise import squared_norms
from ...utils.parallel import slices
from ...utils.typing import Array, Points

# A row is an outlier if its squared distance from the mean is this many times the total variance.
# By Markov's inequality, a round sets aside at most the reciprocal share of the weight.
_OUTLIER_FACTOR = 50
# Each round uncovers outliers that farther ones had hidden.
_ROUNDS = 4
# Entries of a temporary array that stays in the second-level cache.
_BLOCK_ENTRIES = 2**16


def total_variance(X: Points, weights: Array) -> float:
    """The sum of the columns' variances, without outliers; 0 only if all rows are equal."""
    variance = 0.0
    for _ in range(_ROUNDS):
        z = _distances_from_mean(X, weights / weights.sum())
        spread = float(weights @ z / weights.sum())
        if spread <= 0:
            break
        variance = spread
        outliers = (z > _OUTLIER_FACTOR * spread) & (weights > 0)
        if not outliers.any() or np.count_nonzero(weights) - outliers.sum() < 2:
            break
        weights = np.where(outliers, 0, weights)
    return variance


def _distances_from_mean(X: Points, fractions: Array) -> Array:
    if sp.issparse(X):
        # Only a column that is mostly filled can hold a large offset, and it is cheap to centre.
        full = np.bincount(X.indices, minlength=X.shape[1]) > X.shape[0] / 2
        rest = X[:, ~full]
        mean = fractions @ rest
        z = np.maximum(squared_norms(rest) - 2 * (rest @ mean) + mean @ mean, 0)
        return z + _distances_from_mean(X[:, full].toarray(), fractions) if full.any() else z
    parts = slices(len(X), max(1, _BLOCK_ENTRIES // X.shape[1]))
    # Offsets from a member keep constant columns exactly zero.
    anchor = X[fractions.argmax()]
    mean = sum(fractions[part] @ (X[part] - anchor) for part in parts)
    return np.concatenate([squared_norms(X[part] - anchor - mean) for part in parts])
