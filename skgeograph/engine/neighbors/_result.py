"""What a search for the neighbours of every row returns."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from ...utils.typing import Array, Points

# Called with the fraction of a search that is done.
Progress = Callable[[float], object]


class SearchReport(NamedTuple):
    """The search that ran, how accurate it was on a sample of rows, and why it ran.

    `recall` is the share of true neighbours that it found, and `distance_ratio` the mean distance
    of the listed neighbours over that of the true ones. Both are None if the search is exact.
    """

    method: str
    recall: float | None
    reason: str
    distance_ratio: float | None = None

    @property
    def near_linear(self) -> bool:
        """Whether the search avoids comparing every pair of rows."""
        return not self.method.endswith("brute")

    @property
    def summary(self) -> str:
        """The reason, and the recall if the search is approximate."""
        if self.recall is None:
            return self.reason
        return f"{self.reason} Its recall on a sample of rows is {self.recall:.3f}."


class NeighborLists(NamedTuple):
    """Each row's neighbours, sorted by distance and then by index. Both arrays are (n, k)."""

    squared_distances: Array
    indices: Array
    search: SearchReport


class Index(Protocol):
    """Stored rows, among which new ones find their neighbours."""

    def query(self, queries: Points, k: int) -> tuple[Array, Array]:
        """Return squared distances and indices of the k rows nearest to each query, sorted."""
