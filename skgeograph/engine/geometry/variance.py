"""How far weighted points spread, in a way that a few stray rows cannot dominate."""

import numpy as np
import scipy.sparse as sp

from ...utils.pairwise import squared_norms
from ...utils.parallel import slices
from ...utils.typing import Array, Points

# A row is stray if its squared distance from the mean is this many times the total variance.
# By Markov's inequality, a round sets aside at most the reciprocal share of the mass.
_STRAY = 50
# Each round uncovers strays that farther ones had hidden.
_ROUNDS = 4
_BLOCK_ENTRIES = 2**16
# Rows that show whether most columns vary, and a number of columns that fast methods may serve.
_GLANCE, _FEW_COLUMNS = 256, 16


def total_variance(X: Points, masses: Array) -> float:
    """The sum of the columns' variances, without stray rows; 0 only if all rows are equal."""
    variance = 0.0
    for _ in range(_ROUNDS):
        z = _distances_from_mean(X, masses / masses.sum())
        spread = float(masses @ z / masses.sum())
        if spread <= 0:
            break
        variance, stray = spread, (z > _STRAY * spread) & (masses > 0)
        if not stray.any() or np.count_nonzero(masses) - stray.sum() < 2:
            break
        masses = np.where(stray, 0, masses)
    return variance


def _distances_from_mean(X: Points, shares: Array) -> Array:
    if sp.issparse(X):
        # Only a column that is mostly filled can hold a large offset, and it is cheap to centre.
        full = np.bincount(X.indices, minlength=X.shape[1]) > X.shape[0] / 2
        rest = X[:, ~full]
        mean = shares @ rest
        z = np.maximum(squared_norms(rest) - 2 * (rest @ mean) + mean @ mean, 0)
        return z + _distances_from_mean(X[:, full].toarray(), shares) if full.any() else z
    parts = slices(len(X), max(1, _BLOCK_ENTRIES // X.shape[1]))
    # Offsets from a member keep constant columns exactly zero.
    anchor = X[shares.argmax()]
    mean = sum(shares[part] @ (X[part] - anchor) for part in parts)
    return np.concatenate([squared_norms(X[part] - anchor - mean) for part in parts])


def columns_worth_keeping(sides: list[Array]) -> Array | None:
    """The mask of columns that vary in some dense points, or None if a copy would not pay.

    Distances ignore the others. Dropping them matters where few, or far fewer, are left.
    """
    reference = sides[0][0]
    varies = np.any([(X[:_GLANCE] != reference).any(axis=0) for X in sides], axis=0)
    if varies.all() or varies.sum() > max(_FEW_COLUMNS, len(varies) / 2):
        return None
    for X in sides:
        varies[~varies] = (X[:, ~varies] != reference[~varies]).any(axis=0)
    return varies if 0 < varies.sum() < len(varies) else None
