"""Equal and nearly equal rows, found by hashing in about n log n time, and constant columns."""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from ...utils.pairwise import paired
from ...utils.parallel import slices
from ...utils.typing import Array, Points
from ...utils.validation import compact_csr

# Entries of X that are hashed at a time.
_BLOCK_ENTRIES = 1 << 16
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
# Rows are compared by this many of their columns first, which rules most of them out.
_SCREENED_COLUMNS = 8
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
    if step and coarse == n:
        return None
    merged = count_distinct(sample) - coarse if coarse < size else 0
    # Clumps stay whole on a finer grid, while points that are merely dense come apart.
    clumped = (
        coarse >= _MIN_GROUPS
        and merged >= min(size / 2, _MIN_COPIES * size**2 / (2 * n))
        and count_distinct(rounded(sample, step / 10)) - coarse <= 0.3 * merged
    )
    if not clumped:
        return equal_rows(X)
    if sp.issparse(X):
        return equal_rows(rounded(X, step))
    keys = [_row_hashes(rounded(X[rows], step), seed=0) for rows in _row_blocks(X)]
    return _groups_of(np.concatenate(keys))


def equal_rows(X: Points) -> RowGroups | None:
    """The groups of equal rows, in order of first appearance, or None if all rows differ."""
    n = X.shape[0]
    suspects = np.arange(n) if sp.issparse(X) else _screen(X)
    for seed in range(8):
        found = _groups_of(_row_hashes(X, seed, None if len(suspects) == n else suspects))
        if found is None:
            return None
        firsts = np.arange(n)
        firsts[suspects] = suspects[found[0][found[1]]]
        is_first = firsts == np.arange(n)
        repeats = np.flatnonzero(~is_first)
        # Rows with missing values are at a distance of NaN, and their hashes decide.
        if not (paired(X, repeats, X, firsts[repeats], distance=True) > 0).any():
            return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[firsts]
    raise RuntimeError("Different rows had equal 64-bit hashes under every seed.")


def _screen(X: Array) -> Array:
    """The rows that may equal another: in a wide X, those that do in a few central columns."""
    if X.shape[1] < 4 * _SCREENED_COLUMNS:
        return np.arange(len(X))
    keys = _row_hashes(_central_columns(X), seed=0)
    ordered = np.sort(keys)
    return np.flatnonzero(np.isin(keys, ordered[1:][ordered[1:] == ordered[:-1]]))


def _central_columns(X: Array) -> Array:
    """A view of adjacent columns, which share a cache line. An image's first ones are blank."""
    start = X.shape[1] // 2
    return X[:, start : start + _SCREENED_COLUMNS]


def _groups_of(keys: Array) -> RowGroups | None:
    """The groups of equal keys, in order of first appearance, or None if all keys differ."""
    ordered = np.sort(keys)
    if (ordered[1:] != ordered[:-1]).all():
        return None
    _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[groups]


def varying_columns(sides: list[Array]) -> Array | None:
    """The mask of columns that vary in some dense points, or None if a copy would not pay.

    Distances ignore the others. Dropping them matters where few, or far fewer, are left.
    """
    reference = sides[0][0]
    varies = np.any([(X[:_FIRST_ROWS] != reference).any(axis=0) for X in sides], axis=0)
    if varies.all() or varies.sum() > max(_FEW_COLUMNS, len(varies) / 2):
        return None
    for X in sides:
        for rows in _row_blocks(X):
            varies |= (X[rows] != reference).any(axis=0)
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


def _row_hashes(X: Points, seed: int, rows: Array | None = None) -> Array:
    """A 64-bit hash of each row or, for a dense X, of each of the given `rows`."""
    if sp.issparse(X):
        # A table of multipliers would cost memory for every column, used or not.
        odd = _mixed(X.indices + 1 / (2 + seed)) | np.uint64(1)
        sums = np.cumsum(np.append(np.uint64(0), _mixed(X.data) * odd))
        return np.diff(sums[X.indptr])
    odd = _odd_multipliers(seed, X.shape[1])
    keys = np.empty(len(X if rows is None else rows), np.uint64)
    for part in slices(len(keys), max(1, _BLOCK_ENTRIES // X.shape[1])):
        keys[part] = np.einsum("ij,j->i", _mixed(X[part if rows is None else rows[part]]), odd)
    return keys


@lru_cache(maxsize=4)
def _odd_multipliers(seed: int, count: int) -> Array:
    return np.random.default_rng(seed).integers(2**63, size=count, dtype=np.uint64) * 2 + 1


def _row_blocks(X: Array) -> list[slice]:
    return slices(len(X), max(1, _BLOCK_ENTRIES // X.shape[1]))


def _mixed(values: Array) -> Array:
    # Adding zero turns -0.0 into 0.0. Round numbers differ only in their high bits.
    bits = np.add(values, 0.0, dtype=np.float64).view(np.uint64)
    bits ^= bits >> np.uint64(32)
    # A sum of the bits themselves would let two changes of sign or exponent cancel.
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    return bits
