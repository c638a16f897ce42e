"""Merging points: equal rows, cells of a grid, and leaves of a tree.

Each function gives the cell of every point, numbered from zero, in about n log n time.
"""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from ...utils.parallel import slices
from ...utils.typing import Array

# A grid with at most this many cells a point is counted in a table instead of being sorted.
_TABLE_PER_POINT = 4
# Columns that are averaged at a time, so that a wide X is never copied whole.
_COLUMNS_AT_ONCE = 16


def grid_cells(X: Array, side: float) -> Array:
    """The occupied cubes of a grid with this side."""
    cells, size = np.zeros(len(X), np.int64), 1
    for column in X.T:
        steps = np.floor((column - column.min()) / side)
        if steps.max() > len(X):
            steps = np.unique(steps, return_inverse=True)[1]
        span = int(steps.max()) + 1
        if size * span >= 2**62:
            cells = _renumbered(cells, size)
            size = int(cells.max()) + 1
        cells, size = cells * span + steps.astype(np.int64), size * span
    return _renumbered(cells, size)


def _renumbered(keys: Array, size: int) -> Array:
    if size > _TABLE_PER_POINT * len(keys):
        return np.unique(keys, return_inverse=True)[1]
    occupied = np.zeros(size, bool)
    occupied[keys] = True
    return (np.cumsum(occupied) - 1)[keys]


def leaf_cells(X: Array, leaf_size: int) -> Array:
    """The leaves of a k-d tree split at midpoints: small where points are dense, and compact."""
    tree = cKDTree(X, leafsize=leaf_size, balanced_tree=False, compact_nodes=False)
    starts, nodes = [], [tree.tree]
    while nodes:
        node = nodes.pop()
        if node.split_dim < 0:
            starts.append(node.start_idx)
        else:
            nodes += (node.greater, node.lesser)
    cells = np.empty(len(X), np.int64)
    cells[tree.indices] = np.repeat(np.arange(len(starts)), np.diff([*starts, len(X)]))
    return cells


def cell_sums(cells: Array, V: Array, n_cells: int = 0) -> Array:
    """The sum of the rows of V in each cell."""
    return np.column_stack([np.bincount(cells, column, n_cells) for column in V.T])


def centroids(X: Array, cells: Array, masses: Array | None) -> tuple[Array, Array]:
    """The centre of mass of each cell, and its mass."""
    totals = np.bincount(cells, masses).astype(np.float64)
    # Offsets from a member keep their digits far from the origin, and lone points exact.
    members = np.empty(len(totals), np.int64)
    members[cells] = np.arange(len(X))
    centres = X[members].astype(np.float64)
    shares = (1.0 if masses is None else masses) / totals[cells]
    averaging = sp.csc_array((shares, cells, np.arange(len(X) + 1)))
    for columns in slices(X.shape[1], _COLUMNS_AT_ONCE):
        offsets = centres[:, columns].take(cells, axis=0)
        centres[:, columns] += averaging @ np.subtract(X[:, columns], offsets, out=offsets)
    return centres, totals
