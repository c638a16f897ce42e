"""The `Search` interface, the loop that runs a search over many rows, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ...utils.parallel import ordered_map, slices
from ...utils.typing import Array, Points
from ._topk import Neighbors

# Called with the fraction of a search that is done.
Progress = Callable[[float], object]
# Gives a search's nearest rows for the queries at some positions: (search, positions, count).
_Ask = Callable[["Search", Array, int], Neighbors]

# Squared distances this close, relative to their size, may differ by rounding alone.
ROUNDING = 1e-9
# A task is short enough for Ctrl-C, and for its arrays to stay small.
_TASK_SECONDS = 0.1
_TASK_ROWS = 1024
_TASK_ENTRIES = 2**18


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
        excess = max(0, (self.distance_ratio or 1) - 1)
        return (
            f"{self.reason} Its recall on a sample of rows is {self.recall:.3f}, and the listed "
            f"neighbours are {100 * excess:.2f} % farther than the true ones."
        )


class NeighborLists(NamedTuple):
    """Each row's neighbours, sorted by distance and then by index. Both arrays are (n, k)."""

    squared_distances: Array
    indices: Array
    search: SearchReport


class Index(Protocol):
    """Stored rows, among which new ones find their neighbours."""

    def query(self, queries: Points, k: int) -> tuple[Array, Array]:
        """Return squared distances and indices of the k rows nearest to each query, sorted."""


class Search(ABC):
    """A method of finding near rows of X. A subclass answers one task's queries, in one thread.

    Attributes
    ----------
    X : ndarray or csr_array of shape (n, d)
        The rows.
    row_seconds : float
        The predicted time of one query on one core.
    report : SearchReport
        The method's name and, once they are known, its accuracy and why it was chosen.
    ordered_ties : bool
        Whether the first of the rows that are tied for the last place is listed. Only an exact
        search can promise that, and its shorter lists are then the start of its longer ones.
    remote : (float, Search) or None
        A squared distance, and the exact search for queries that have no row as near as that.
    dtypes : (type, type)
        The types of the distances and of the indices.
    """

    X: Points
    row_seconds: float
    report: SearchReport
    ordered_ties: bool = False
    remote: "tuple[float, Search] | None" = None
    dtypes: tuple[type, type] = np.float64, np.intp

    @abstractmethod
    def nearest(self, queries: Points, k: int) -> Neighbors:
        """The squared distances and the indices of k near rows to each query, sorted."""

    def nearest_to_rows(self, rows: Array, k: int) -> Neighbors:
        """`nearest` for these rows of X, each of which may list itself."""
        return self.nearest(self.X[rows], k)

    @property
    def order(self) -> Array:
        """The rows of X, in the order in which they are best searched."""
        return np.arange(self.X.shape[0])

    def task_rows(self, k: int) -> int:
        """The number of queries in one task."""
        return int(np.clip(_TASK_SECONDS / self.row_seconds, 1, _TASK_ROWS))

    def spare_rows(self, k: int) -> int:
        """How many rows beyond k to list at first, to see where a tie ends."""
        return 1

    def query(self, queries: Points, k: int, n_threads: int) -> Neighbors:
        """The k nearest rows of each query. They depend on no other query, and on no thread."""

        def ask(search: Search, positions: Array, count: int) -> Neighbors:
            return search.nearest(queries[positions], count)

        return self._run(ask, np.arange(queries.shape[0]), k, self.X.shape[0], n_threads)

    def of_rows(
        self, rows: Array | None, k: int, n_threads: int, progress: Progress | None = None
    ) -> Neighbors:
        """The k nearest other rows of each of these rows of X, or of all."""

        def ask(search: Search, positions: Array, count: int) -> Neighbors:
            own = positions if rows is None else rows[positions]
            return other_rows(own, *search.nearest_to_rows(own, count + 1))

        order = self.order if rows is None else np.arange(len(rows))
        return self._run(ask, order, k, self.X.shape[0] - 1, n_threads, progress)

    def _run(
        self,
        ask: _Ask,
        order: Array,
        k: int,
        available: int,
        n_threads: int,
        progress: Progress | None = None,
    ) -> Neighbors:
        z: Array = np.empty((len(order), k), self.dtypes[0])
        indices: Array = np.empty((len(order), k), self.dtypes[1])
        if not z.size:
            return z, indices

        def answer(search: Search, positions: Array, progress: Progress | None) -> None:
            def task(part: slice) -> int:
                found = search._lists(ask, positions[part], k, available)
                z[positions[part]], indices[positions[part]] = found
                return part.stop

            tasks = slices(len(positions), search.task_rows(k))
            for done in ordered_map(task, tasks, n_threads):
                if progress is not None:
                    progress(done / len(positions))

        answer(self, order, progress)
        if self.remote is not None:
            limit, exact = self.remote
            answer(exact, np.flatnonzero(z[:, 0] > limit), None)
        return z, indices

    def _lists(self, ask: _Ask, positions: Array, k: int, available: int) -> Neighbors:
        """One task's lists. Under `ordered_ties`, each is cut from one that ends behind the tie."""
        if not self.ordered_ties:
            return ask(self, positions, k)
        z, indices = np.empty((len(positions), k)), np.empty((len(positions), k), np.intp)
        tied = np.ones(len(positions), bool)
        count, growth = k + self.spare_rows(k), 2
        while tied.any():
            count, waiting = min(count, available), np.flatnonzero(tied)
            for part in slices(len(waiting), max(1, _TASK_ENTRIES // count)):
                at = waiting[part]
                long_z, long_indices = ask(self, positions[at], count)
                z[at], indices[at] = long_z[:, :k], long_indices[:, :k]
                tied[at] = (long_z[:, -1] <= z[at, -1] * (1 + ROUNDING)) & (count < available)
            # Most ties are short, but a row may be equally far from nearly all others.
            count, growth = count * growth, growth * growth
        return z, indices


def other_rows(rows: Array, z: Array, indices: Array) -> Neighbors:
    """Drop each of `rows` from its own sorted list, or the last entry if it is not listed."""
    own = indices == rows[:, None]
    if own[:, 0].all():
        return z[:, 1:], indices[:, 1:]
    own[:, -1] |= ~own.any(axis=1)
    return z[~own].reshape(len(rows), -1), indices[~own].reshape(len(rows), -1)
