"""An additive multilevel preconditioner, from aggregates of strongly tied nodes.

Each node joins its strongest neighbour, the aggregates do the same, and so on. Every level adds
its own inverse diagonal, and the last one its exact inverse. This costs a fraction of a Cholesky
factor, to set up and to apply. It has no guarantee, so its user must check the solution.

On each level, aggregate 0 is the ground: it holds the fixed nodes, and is never solved for.

References
----------
Bramble, Pasciak and Xu, "Parallel multilevel preconditioners" (1990).
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs

from ...utils.typing import Array, Sparse, Weights
from .cg import Operator

# A level of up to this many nodes is solved exactly.
_DENSE_NODES = 200
# Added to that level's diagonal, which is one. Rounding could otherwise make a weak cut negative.
_SHIFT = 1e-10


def aggregation_preconditioner(W: Sparse, scale: Array) -> Operator:
    """An approximate inverse of I - diag(scale) W diag(scale).

    `scale` is the inverse square root of a free node's degree, and zero on a fixed node.
    """
    n = len(scale)
    roots = 1 / np.where(scale > 0, scale, np.inf)
    owners, columns, entries, start = np.arange(n), [], [], 0
    while True:
        labels = _aggregates(W, scale)
        W, owners = _contract(W, labels), labels.take(owners)
        degrees = W @ np.ones(W.shape[0])
        degrees[0] = np.inf
        scale = degrees**-0.5
        columns.append(start + owners)
        entries.append(roots * scale.take(owners))
        if not sp.issparse(W):
            break
        start += len(scale)
    lists = np.column_stack(entries).ravel(), np.column_stack(columns).ravel()
    prolong = sp.csr_array((*lists, len(columns) * np.arange(n + 1)), (n, start + len(scale)))
    restrict, factor = prolong.T, _dense_factor(W, scale)

    def precondition(R: Array) -> Array:
        coarse = restrict @ R
        coarse[start:] = dpotrs(factor, coarse[start:], lower=True)[0]
        Z = prolong @ coarse
        Z += R
        return Z

    return precondition


def _aggregates(W: Sparse, scale: Array) -> Array:
    """The aggregate of each node. One that has no edge between free nodes goes to the ground."""
    n = len(scale)
    # Read as integers, positive floats keep their order. The last bits carry the neighbour.
    mask = (1 << n.bit_length()) - 1
    keys = np.zeros(W.nnz + 1, np.int64)
    np.multiply(W.data, scale.take(W.indices), out=keys[:-1].view(np.float64))
    keys &= ~mask
    keys[:-1] |= W.indices
    best = np.maximum.reduceat(keys, W.indptr[:-1])
    tied = (best > mask) & (scale > 0)
    # Following partners ends in a cycle, whose lowest node names the aggregate.
    ahead, lowest = np.where(tied, best & mask, np.arange(n)), np.arange(n)
    for _ in range(n.bit_length()):
        np.minimum(lowest, lowest.take(ahead), out=lowest)
        ahead = ahead.take(ahead)
    names = np.where(tied, 1 + lowest.take(ahead), 0)
    used = np.bincount(names) > 0
    used[0] = False
    return np.cumsum(used).take(names)


def _contract(W: Sparse, labels: Array) -> Weights:
    """The weights between different aggregates: dense if those are few."""
    n, count = len(labels), int(labels.max()) + 1
    heads = labels.take(W.indices)
    if count <= _DENSE_NODES:
        heads += np.repeat(count * labels, np.diff(W.indptr))
        dense = np.bincount(heads, W.data, count * count).reshape(count, count)
        np.fill_diagonal(dense, 0)
        return dense
    starts = np.append(0, np.cumsum(np.bincount(labels)))
    members = sp.csr_array((np.ones(n), np.argsort(labels, kind="stable"), starts), (count, n))
    coarse = members @ sp.csr_array((W.data, heads, W.indptr), (n, count))
    coarse.data[coarse.indices == np.repeat(np.arange(count), np.diff(coarse.indptr))] = 0
    return coarse


def _dense_factor(W: Array, scale: Array) -> Array:
    """The lower Cholesky factor of I - diag(scale) W diag(scale). W is overwritten."""
    W *= scale
    W *= -scale[:, None]
    np.fill_diagonal(W, 1 + _SHIFT)
    return dpotrf(W.T, lower=True, clean=False, overwrite_a=True)[0]
