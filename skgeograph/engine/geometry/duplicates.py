"""Equal and nearly equal rows, found by hashing in about n log n time, and constant columns."""

import numpy as np
import scipy.sparse as sp

from ...utils.pairwise import paired
from ...utils.parallel import slices
from ...utils.typing import Array, Points
from ...utils.validation import compact_csr

# Entries of X that are hashed at a time.
_BLOCK_ENTRIES = 1 << 18
# Near-copies agree to this fraction of the typical distance between rows.
_NEAR = 1e-4
# They are sought in a sample of this many rows.
_NEAR_SAMPLE = 2000
# They count if a row has several copies, in too many groups for those to be the clusters.
_MIN_COPIES = 3
_MIN_GROUPS = 30
# Rows that show whether most columns vary.
_FIRST_ROWS = 256
# The most columns that the methods for few dimensions support.
_FEW_COLUMNS = 16
# The first row of each group of equal rows, and the group of each row.
RowGroups = tuple[Array, Array]


def near_copies(X: Points) -> RowGroups | None:
    """Like `equal_rows`, but where rows come in clumps of near-copies, each clump is a group."""
    n = X.shape[0]
    if n < _MIN_COPIES * _MIN_GROUPS:
        return equal_rows(X)
    size = min(n, _NEAR_SAMPLE)
    sample = X[np.random.default_rng(0).choice(n, size, replace=False)]
    others = np.arange(1, min(size, 100))
    step = _NEAR * np.sqrt(np.median(paired(sample, others, sample, others - 1, distance=True)))
    centre = 0.0 if sp.issparse(X) else sample[0].astype(np.float64)

    def rounded(Z: Points, side: float) -> Points:
        return compact_csr((Z / side).rint()) if sp.issparse(Z) else np.rint((Z - centre) / side)

    def count_distinct(Z: Points) -> int:
        return len(np.unique(_row_hashes(Z, seed=0)))

    coarse = count_distinct(rounded(sample, step)) if step else size
    merged = count_distinct(sample) - coarse if coarse < size else 0
    # Clumps stay whole on a finer grid, while points that are merely dense come apart.
    clumped = (
        coarse >= _MIN_GROUPS
        and merged >= min(size / 2, _MIN_COPIES * size**2 / (2 * n))
        and count_distinct(rounded(sample, step / 10)) - coarse <= 0.3 * merged
    )
    return equal_rows(rounded(X, step) if clumped else X)


def equal_rows(X: Points) -> RowGroups | None:
    """The groups of equal rows, in order of first appearance, or None if all rows differ."""
    keys = _row_hashes(X, seed=0)
    ordered = np.sort(keys)
    if (ordered[1:] != ordered[:-1]).all():
        return None
    for seed in range(1, 8):
        _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
        repeats = np.flatnonzero(first[groups] != np.arange(len(groups)))
        if not paired(X, repeats, X, first[groups[repeats]], distance=True).any():
            order = np.argsort(first)
            return first[order], np.argsort(order)[groups]
        keys = _row_hashes(X, seed)
    raise RuntimeError("Different rows had equal 64-bit hashes under every seed.")


def varying_columns(sides: list[Array]) -> Array | None:
    """The mask of columns that vary in some dense points, or None if a copy would not pay.

    Distances ignore the others. Dropping them matters where few, or far fewer, are left.
    """
    reference = sides[0][0]
    varies = np.any([(X[:_FIRST_ROWS] != reference).any(axis=0) for X in sides], axis=0)
    if varies.all() or varies.sum() > max(_FEW_COLUMNS, len(varies) / 2):
        return None
    for X in sides:
        varies[~varies] = (X[:, ~varies] != reference[~varies]).any(axis=0)
    return varies if 0 < varies.sum() < len(varies) else None


class RowIndex:
    """Finds the row of X that a query equals."""

    def __init__(self, X: Points) -> None:
        self._X = X
        self._keys, self._rows = np.unique(_row_hashes(X, seed=0), return_index=True)

    def find(self, queries: Points) -> Array:
        """For each query the first equal row, or -1. Queries are dense or sparse as X is."""
        keys = _row_hashes(queries, seed=0)
        order, places = np.argsort(keys), np.empty(len(keys), np.intp)
        places[order] = np.searchsorted(self._keys, keys[order]).clip(max=len(self._keys) - 1)
        rows = np.where(self._keys[places] == keys, self._rows[places], -1)
        hits = np.flatnonzero(rows >= 0)
        rows[hits[paired(queries, hits, self._X, rows[hits], distance=True) > 0]] = -1
        return rows


def _row_hashes(X: Points, seed: int) -> Array:
    odd = np.random.default_rng(seed).integers(2**63, size=X.shape[1], dtype=np.uint64) * 2 + 1
    if sp.issparse(X):
        sums = np.cumsum(np.append(np.uint64(0), _mixed(X.data) * odd[X.indices]))
        return np.diff(sums[X.indptr])
    parts = slices(len(X), max(1, _BLOCK_ENTRIES // X.shape[1]))
    return np.concatenate([np.einsum("ij,j->i", _mixed(X[rows]), odd) for rows in parts])


def _mixed(values: Array) -> Array:
    # Adding zero turns -0.0 into 0.0. Round numbers differ only in their high bits.
    bits = np.add(values, 0.0, dtype=np.float64).view(np.uint64)
    bits ^= bits >> np.uint64(32)
    # A sum of the bits themselves would let two changes of sign or exponent cancel.
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    return bits
