"""Choosing and ordering the smallest entries of each row, for all the neighbour searches."""

from typing import Any

import numpy as np

from ...utils.typing import Array

# Squared distances and indices, a row for each query.
Neighbors = tuple[Array, Array]

# Squared distances this close, relative to their size, count as tied.
TIE = 1e-10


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


def smallest_columns(scores: Array, count: int) -> Array:
    """Return the columns of the `count` smallest scores of each row, in no order."""
    n_rows, n = scores.shape
    depth = int(np.sqrt(n / count))
    if depth < 6:
        return _partition_columns(scores, count)
    # The smallest scores lie in the groups with the smallest minima, and a minimum is
    # several times cheaper than a partition.
    n_groups = n // depth
    minima = scores[:, : depth * n_groups].reshape(n_rows, depth, n_groups).min(axis=1)
    groups = _partition_columns(minima, count)[:, None]
    members = (groups + n_groups * np.arange(depth)[:, None]).reshape(n_rows, -1)
    ungrouped = np.broadcast_to(np.arange(depth * n_groups, n), (n_rows, n % depth))
    columns = np.hstack([members, ungrouped])
    shortlist = scores.take(columns + n * np.arange(n_rows)[:, None])
    return np.take_along_axis(columns, _partition_columns(shortlist, count), axis=1)


def _partition_columns(scores: Array, count: int) -> Array:
    """`smallest_columns` by a partition of the values, three times faster than one of indices."""
    chosen = scores <= np.partition(scores, count - 1, axis=1)[:, count - 1, None]
    # Ties and NaN give a row another number of columns.
    odd = np.flatnonzero(chosen.sum(axis=1, dtype=np.int32) != count)
    if len(odd):
        chosen[odd] = False
        chosen[odd[:, None], np.argpartition(scores[odd], count - 1, axis=1)[:, :count]] = True
    starts = scores.shape[1] * np.arange(len(scores))[:, None]
    return np.flatnonzero(chosen).reshape(-1, count) - starts
