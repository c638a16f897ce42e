"""Squared distances, inner products and norms in NumPy, for dense and sparse points."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from .typing import Array, Points

# Up to this many features, summing squared differences is as fast as a matrix product.
FEW_FEATURES = 9
# |x|^2 + |y|^2 - 2<x,y> keeps twelve digits down to this fraction of |x|^2 + |y|^2.
CANCELLATION = 1e-4
# Coordinates gathered at a time for listed pairs.
_GATHERED = 1 << 18


def squared_norms(X: Points) -> Array:
    """|x|^2 for each row."""
    return row_products(X, X)


def row_products(X: Points, Y: Points) -> Array:
    """<x_i, y_i> for each row i."""
    if sp.issparse(X):
        return np.asarray(X.multiply(Y).sum(axis=1)).ravel()
    return np.einsum("ij,ij->i", X, Y)


def unit_rows(X: Points) -> tuple[Points, Array]:
    """The rows scaled to length one, and their lengths. A zero row stays zero."""
    norms = np.sqrt(squared_norms(X))
    scale = 1 / np.where(norms > 0, norms, 1)
    return (
        sp.csr_array(sp.diags_array(scale) @ X) if sp.issparse(X) else X * scale[:, None]
    ), norms


def inner_products(X: Points, Y: Points) -> Array:
    """The dense block of <x, y>."""
    block = X @ Y.T
    return np.ascontiguousarray(block.toarray() if sp.issparse(block) else block)


def paired(X: Points, i: Array, Y: Points, j: Array, *, distance: bool) -> Array:
    """|x_i - y_j|^2, or <x_i, y_j>, for listed pairs."""
    width = X.nnz // X.shape[0] if sp.issparse(X) else X.shape[1]
    step, out = max(1, _GATHERED // max(1, width)), np.empty(len(i))
    for start in range(0, len(i), step):
        part = slice(start, start + step)
        if sp.issparse(X) or sp.issparse(Y):
            left, right = sp.csr_array(X[i[part]]), sp.csr_array(Y[j[part]])
        else:
            left, right = X.take(i[part], axis=0), Y.take(j[part], axis=0)
        out[part] = squared_norms(left - right) if distance else row_products(left, right)
    return out


def squared_distances(X: Points, Y: Points, *, by_differences: bool = False) -> Array:
    """The dense block of |x - y|^2, with twelve or more digits, and 0 for equal rows."""
    left, right = X, Y
    if not (sp.issparse(X) or sp.issparse(Y)):
        if by_differences or X.shape[1] <= FEW_FEATURES:
            return cdist(X, Y, "sqeuclidean")
        centre = Y.mean(axis=0)
        left, right = X - centre, Y - centre
    left_norms = squared_norms(left)
    z = inner_products(left * -2.0, right)
    z += left_norms[:, None]
    z += squared_norms(right)
    # Where z is this small, |y| is close to |x|.
    i, j = np.divmod(np.flatnonzero(z < 2 * CANCELLATION * left_norms[:, None]), z.shape[1])
    z[i, j] = paired(X, i, Y, j, distance=True)
    return z
