"""A search among points of the driver, which the workers run on their blocks."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from ...utils.parallel import single_threaded_blas, slices
from ...utils.typing import Array, Points
from .._base import Cache
from .._space import Space

# Rows that are searched at a time, and their coordinates, which bound a worker's spare memory.
_ROWS, _ENTRIES = 1 << 16, 1 << 21


@dataclass(frozen=True, eq=False)
class Search:
    """Points with their space. The index is not sent: each worker builds the same one, once."""

    space: Space
    points: Points
    cache: Cache = field(default_factory=Cache)

    def nearest(self, X: Points, k: int) -> Iterator[tuple[slice, Array, Array]]:
        """For slices of the rows, the squared distances to the k nearest points, and those."""
        for rows in row_slices(X):
            with single_threaded_blas():
                index = self.cache.get("index", lambda: self.space.index(self.points, 1))
                z, neighbors = index.query(self.space.points(X[rows]), k)
            yield rows, z, neighbors


def row_slices(X: Points) -> list[slice]:
    """Slices of the rows of X that are small enough to copy."""
    n = X.shape[0]
    return slices(n, max(1, min(_ROWS, _ENTRIES * n // max(1, X.size))))
