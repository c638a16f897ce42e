"""Narrowing a sparse matrix that leaves most of its columns empty, as hashed text does.

Centroids, axes and coefficients are dense, and so cost memory for every column, used or not.
"""

import numpy as np
import scipy.sparse as sp

from .typing import Array, Points
from .validation import compact_csr


def used_columns(X: Points) -> Array | None:
    """The rising numbers of the columns that a CSR matrix stores, or None unless most are empty."""
    if not sp.issparse(X):
        return None
    used = np.unique(X.indices)
    return used if 0 < 2 * len(used) < X.shape[1] else None


def fold_columns(X: Points, used: Array | None) -> Points:
    """The `used` columns of X, and a last one with the Euclidean length of all others.

    A row keeps its length, and its distances to and inner products with the rows that store only
    used columns. If `used` is None, X stays as it is.
    """
    if used is None:
        return X
    X = sp.csr_array(X)
    places = np.searchsorted(used, X.indices)
    known = used.take(places, mode="clip") == X.indices
    shape = X.shape[0], len(used) + 1
    if known.all():
        return compact_csr(sp.csr_array((X.data, places, X.indptr), shape))
    places[~known] = len(used)
    values = np.where(known, X.data, np.square(X.data, dtype=np.float64))
    folded = sp.csr_array((values, places, X.indptr.copy()), shape)
    folded.sum_duplicates()
    last = folded.indices == len(used)
    folded.data[last] = np.sqrt(folded.data[last])
    return compact_csr(folded)


def unfold_columns(X: Array, used: Array | None, n_columns: int) -> Array:
    """The inverse of `fold_columns`, for dense rows that lie within the `used` columns."""
    if used is None:
        return X
    wide = np.zeros((len(X), n_columns))
    wide[:, used] = X[:, :-1]
    return wide
