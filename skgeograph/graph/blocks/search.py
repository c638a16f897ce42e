"""A search among points of the driver, which the workers run on their blocks."""

from collections.abc import Iterator

from ...utils.parallel import single_threaded_blas, slices
from ...utils.typing import Array, Points
from ..point_set import PointSet

# Rows that are searched at a time, and their coordinates, which bound a worker's spare memory.
_ROWS, _ENTRIES = 1 << 16, 1 << 21


def nearest_by_slices(search: PointSet, X: Points, k: int) -> Iterator[tuple[slice, Array, Array]]:
    """For slices of the rows, the squared distances to the k nearest points, and those points.

    An index is never sent to a worker. Each builds the same one, once.
    """
    for rows in row_slices(X):
        with single_threaded_blas():
            z, neighbors = search.nearest(X[rows], k, 1)
        yield rows, z, neighbors


def row_slices(X: Points) -> list[slice]:
    """Slices of the rows of X that are small enough to copy."""
    n = X.shape[0]
    return slices(n, max(1, min(_ROWS, _ENTRIES * n // max(1, X.size))))
