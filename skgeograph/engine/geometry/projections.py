"""Dense coordinates in few dimensions for points in many, at O(nnz(X) k) for k of them.

`random_projection` is that of Johnson and Lindenstrauss (1984). `principal_projection` takes its
directions from a sample, by the range finder of Halko, Martinsson and Tropp (2011).
"""

import numpy as np
import scipy.sparse as sp

from ...utils.parallel import matmul
from ...utils.typing import Array, Points
from ..linalg.range_finder import leading_axes

# Rows from which the principal directions are estimated.
_SAMPLE = 1024


def centred(X: Points) -> Points:
    """Dense points moved so that the middle ones lie near the origin.

    Sparse ones only lose their empty columns, which hashed features have by the million.
    """
    if sp.issparse(X):
        return X[:, np.unique(X.indices)] if X.nnz > 0 else X[:, :1]
    return X - np.median(X[:: max(1, len(X) // _SAMPLE)], axis=0)


def random_projection(X: Points, k: int, rng: np.random.Generator, n_threads: int) -> Array:
    """At most k coordinates whose squared distances are, on average, those of X."""
    d = X.shape[1]
    directions = np.linalg.qr(rng.normal(size=(d, min(k, d))))[0]
    return _times(X, directions * np.sqrt(d / directions.shape[1]), n_threads)


def principal_projection(
    X: Points, k: int, rng: np.random.Generator, n_threads: int
) -> tuple[Array, Array]:
    """At most k coordinates that hold most of X, and the squared length that each row loses."""
    n, d = X.shape
    if d <= k:
        return X.toarray() if sp.issparse(X) else X, np.zeros(n)
    sample = X[np.sort(rng.choice(n, min(n, _SAMPLE), replace=False))]
    start = sample @ rng.normal(size=(d, k))
    directions = leading_axes(sample.dot, sample.T.dot, start, 2)[0]
    Y = _times(X, directions, n_threads)
    lengths = X.multiply(X).sum(axis=1) if sp.issparse(X) else np.einsum("ij,ij->i", X, X)
    return Y, np.maximum(lengths - np.einsum("ij,ij->i", Y, Y), 0)


def _times(X: Points, directions: Array, n_threads: int) -> Array:
    return X @ directions if sp.issparse(X) else matmul(X, directions, n_threads)
