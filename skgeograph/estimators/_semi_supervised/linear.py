"""A ridge classifier on the directions of the points from their mean.

It sees what neighbours cannot: a feature that tells classes apart across the whole of the data.
It is solved among the labelled points, so it costs one product of X with a column for each class.
"""

import numpy as np
import scipy.sparse as sp

from ...utils.parallel import slices
from ...utils.typing import Array, Points
from .base import Known

# The penalty, beside the squared length of a direction, which is one.
_PENALTY = 0.3
# The labelled points that it learns from, at the most. Its cost is cubic in their number.
_MAX_LABELLED = 2000
# Entries of X that are centred at a time.
_BLOCK_ENTRIES = 1 << 18


def linear_scores(points: Points, masses: Array, known: Known) -> Array:
    """The score of each class at each point, (n_nodes, n_classes). Each row sums to zero."""
    labelled = np.flatnonzero(known.mask)
    if len(labelled) > _MAX_LABELLED:
        labelled = np.random.default_rng(0).choice(labelled, _MAX_LABELLED, replace=False)
    targets = known.sums[labelled] / known.weights[labelled, None] - 1 / known.sums.shape[1]
    solve = _sparse_scores if sp.issparse(points) else _dense_scores
    return solve(points, masses / masses.sum(), labelled, targets)


def _dense_scores(X: Array, shares: Array, labelled: Array, targets: Array) -> Array:
    blocks = slices(len(X), max(1, _BLOCK_ENTRIES // X.shape[1]))
    mean = sum(shares[rows] @ X[rows] for rows in blocks)

    def directions(rows: Array | slice) -> Array:
        offsets = X[rows] - mean
        offsets *= _inverse_lengths(np.einsum("ij,ij->i", offsets, offsets))
        return offsets

    D = directions(labelled)
    if len(D) <= D.shape[1]:
        coefficients = D.T @ _ridge(D @ D.T, targets)
    else:
        coefficients = _ridge(D.T @ D, D.T @ targets)
    return np.vstack([directions(rows) @ coefficients for rows in blocks])


def _sparse_scores(X: Points, shares: Array, labelled: Array, targets: Array) -> Array:
    """The same, with the mean subtracted from the inner products, so that X stays sparse."""
    mean = shares @ X
    along_mean, mean_square = X @ mean, mean @ mean
    scale = _inverse_lengths(X.multiply(X).sum(axis=1) - 2 * along_mean + mean_square)
    # Hashed features have empty columns by the million.
    X = X[:, np.unique(X[labelled].indices)]
    rows, own = X[labelled], along_mean[labelled]
    gram = (rows @ rows.T).toarray() - own - own[:, None] + mean_square
    dual = scale[labelled] * _ridge(scale[labelled] * gram * scale[labelled].T, targets)
    shifts = np.outer(mean_square - along_mean, dual.sum(axis=0)) - own @ dual
    return scale * (X @ (rows.T @ dual) + shifts)


def _inverse_lengths(squares: Array) -> Array:
    """A column of factors that scale rows to length one. A row at the mean stays zero."""
    return np.where(squares > 0, squares, np.inf)[:, None] ** -0.5


def _ridge(gram: Array, targets: Array) -> Array:
    gram.flat[:: len(gram) + 1] += _PENALTY
    return np.linalg.solve(gram, targets)
