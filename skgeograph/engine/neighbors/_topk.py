"""Choosing and ordering the smallest entries of each row, for all the neighbour searches."""

from typing import Any

import numpy as np

from ...utils.typing import Array

# Squared distances and indices, a row for each query.
Neighbors = tuple[Array, Array]

# Squared distances this close, relative to their size, count as tied.
TIE = 1e-10
# The bits of a float32 score that a rough choice may ignore, and their relative worth.
_ROUGH_BITS = 10
ROUGH_TIE = 2.0**_ROUGH_BITS * float(np.finfo(np.float32).eps)
# The columns in a group: fewer would save no time, and more would lengthen the last partition.
_MIN_DEPTH, _MAX_DEPTH = 3, 16


def take_columns(table: Array, columns: Array) -> Array:
    """``np.take_along_axis(table, columns, axis=1)``, which is several times slower."""
    return table.take(columns + table.shape[1] * np.arange(len(table))[:, None])


def closest_first(z: Array, indices: Array, k: int) -> Neighbors:
    """Sort each row in place by distance, then by index, and return the first k columns."""
    if (z[:, 1:] < z[:, :-1]).any():
        places = z.argsort(axis=1) + z.shape[1] * np.arange(len(z))[:, None]
        z[:], indices[:] = z.take(places), indices.take(places)
    disordered = (z[:, 1:] == z[:, :-1]) & (indices[:, 1:] < indices[:, :-1])
    rows = np.flatnonzero(disordered.any(axis=1))
    order = rows[:, None], np.lexsort((indices[rows], z[rows]))
    z[rows], indices[rows] = z[order], indices[order]
    return z[:, :k], indices[:, :k]


def product_error(norms: Array, radii: Array, d: int, dtype: Any) -> Array:
    """Bound the rounding in ‖x‖² + ‖y‖² − 2⟨x, y⟩, given ‖x‖² and a bound on ‖x − y‖²."""
    # Such a y has a norm of at most ‖x‖ + √radius, and the errors of d terms grow like √d.
    precision = np.finfo(dtype)
    rounding = (2 + np.sqrt(d + 1) / 2) * precision.eps
    return rounding * (2 * np.sqrt(norms) + np.sqrt(radii)) ** 2 + precision.tiny


def smallest_columns(scores: Array, count: int, *, rough: bool = False) -> Array:
    """Return the columns of the `count` smallest scores of each row, in no order.

    Scores must not be negative, except by rounding. Those within `TIE` of each other may be
    mistaken for each other, and with `rough`, float32 scores within `ROUGH_TIE`.
    """
    n_rows, n = scores.shape
    depth = min(int(np.sqrt(n / count) / 2), _MAX_DEPTH)
    if depth < _MIN_DEPTH:
        return _partition_columns(scores, count, rough)
    # The smallest scores lie in the groups with the smallest minima, and a minimum is
    # several times cheaper than a partition.
    n_groups, n_members = n // depth, depth * count
    minima = scores[:, : depth * n_groups].reshape(n_rows, depth, n_groups).min(axis=1)
    starts = n * np.arange(n_rows)[:, None]
    groups = smallest_columns(minima, count, rough=rough) + starts
    places = np.empty((n_rows, n_members + n % depth), np.intp)
    members = places[:, :n_members].reshape(n_rows, depth, count)
    np.add(groups[:, None], n_groups * np.arange(depth)[:, None], out=members)
    places[:, n_members:] = starts + np.arange(depth * n_groups, n)
    return take_columns(places, _partition_columns(scores.take(places), count, rough)) - starts


def _partition_columns(scores: Array, count: int, rough: bool) -> Array:
    """`smallest_columns` by a partition of values, which is faster than one of indices.

    Read as integers, the bits of positive floats keep their order. Each score's last bits are
    replaced by its column.
    """
    bits = (scores.shape[1] - 1).bit_length()
    if not (rough and scores.dtype == np.float32 and bits <= _ROUGH_BITS):
        scores = scores.astype(np.float64, copy=False)
    mask = (1 << bits) - 1
    keys = scores.view(f"i{scores.itemsize}") & ~mask
    keys |= np.arange(scores.shape[1], dtype=keys.dtype)
    keys.partition(count - 1, axis=1)
    return np.bitwise_and(keys[:, :count], mask, dtype=np.intp, order="C")
