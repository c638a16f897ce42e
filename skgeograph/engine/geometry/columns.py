"""Sparse rows without their empty columns, so that work follows the entries and not the width."""

import numpy as np
import scipy.sparse as sp

from ...utils.typing import Array, Points, Sparse


def used_columns(X: Points) -> Array | None:
    """The sorted columns in which a sparse X has entries, or None if it is dense or fills most."""
    if not sp.issparse(X):
        return None
    used = np.unique(X.indices)
    return used if 2 * (len(used) + 1) < X.shape[1] else None


def on_columns(X: Points, columns: Array | None) -> Points:
    """X on these columns, and one more that holds the length of the rest of each row.

    Distances and inner products with rows that lie within the columns stay as they were.
    """
    if columns is None:
        return X
    entries = sp.coo_array(X)
    places = np.searchsorted(columns, entries.col)
    inside = np.append(columns, -1)[places] == entries.col
    rest = np.sqrt(np.bincount(entries.row[~inside], entries.data[~inside] ** 2, X.shape[0]))
    longer = np.flatnonzero(rest)
    rows = np.append(entries.row[inside], longer).astype(entries.row.dtype)
    places = np.append(places[inside], np.full(len(longer), len(columns))).astype(rows.dtype)
    values = np.append(entries.data[inside], rest[longer])
    return sp.csr_array((values, (rows, places)), shape=(X.shape[0], len(columns) + 1))


def in_all_columns(X: Points, columns: Array | None, n_columns: int) -> Points:
    """The inverse of `on_columns`, for rows that lie within the columns."""
    if columns is None:
        return X
    narrow: Sparse = sp.csr_array(X[:, : len(columns)])
    parts = narrow.data, columns[narrow.indices], narrow.indptr
    wide = sp.csr_array(parts, shape=(X.shape[0], n_columns))
    return wide if sp.issparse(X) else wide.toarray()
