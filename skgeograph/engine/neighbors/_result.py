"""What a search for the neighbours of every row returns."""

from collections.abc import Callable
from typing import NamedTuple

from ...utils.typing import Array

# Called with the fraction of a search that is done.
Progress = Callable[[float], object]


class SearchReport(NamedTuple):
    """The search that ran, its recall on a sample of rows (None if it is exact), and why it ran."""

    method: str
    recall: float | None
    reason: str

    @property
    def near_linear(self) -> bool:
        """Whether the search avoids comparing every pair of rows."""
        return self.method != "brute"


class NeighborLists(NamedTuple):
    """Each row's neighbours, sorted by distance and then by index. Both arrays are (n, k)."""

    squared_distances: Array
    indices: Array
    search: SearchReport
