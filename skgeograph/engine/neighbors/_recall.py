"""Running a search over many rows, and measuring its recall on a sample of them.

Recall is the share of the true neighbours that an approximate search finds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...utils.parallel import ordered_map, slices
from ...utils.typing import Array
from ._result import Progress
from ._topk import Neighbors

# The recall that a search must reach.
REQUIRED_RECALL = 0.95
# The recall at which a search is tuned, which leaves a margin for the error of the sample.
TUNED_RECALL = 0.97
SAMPLE_ROWS = 128
# A task is short enough for Ctrl-C, and for its block of distances to stay small.
_TASK_SECONDS = 0.1
_MAX_TASK_ROWS = 1024
# Squared distances this close, relative to their size, may differ by rounding alone.
_TIE = 1e-9


def task_rows(row_seconds: float) -> int:
    """The number of queries in one task, if each takes so long."""
    return int(np.clip(_TASK_SECONDS / row_seconds, 1, _MAX_TASK_ROWS))


class RowSearch(NamedTuple):
    """A search among the rows of a matrix, and the predicted seconds that it takes for one row.

    ``nearest(rows, k)`` gives the k nearest to each of the given rows, itself counted.
    """

    nearest: Callable[[Array, int], Neighbors]
    row_seconds: float

    def of_rows(
        self, rows: Array, k: int, n_threads: int, progress: Progress | None = None
    ) -> Neighbors:
        """The k nearest other rows of each of the given rows."""
        z, indices = np.empty((len(rows), k)), np.empty((len(rows), k), np.intp)

        def answer(part: slice) -> int:
            z[part], indices[part] = other_rows(rows[part], *self.nearest(rows[part], k + 1))
            return part.stop

        for done in ordered_map(answer, slices(len(rows), task_rows(self.row_seconds)), n_threads):
            if progress is not None:
                progress(done / len(rows))
        return z, indices


class RecallSample:
    """Random rows of n, each with the squared distance to its true k-th neighbour."""

    def __init__(
        self, exact: RowSearch, n: int, k: int, n_threads: int, rng: np.random.Generator
    ) -> None:
        self.rows = np.sort(rng.choice(n, min(n, SAMPLE_ROWS), replace=False))
        self._radii = exact.of_rows(self.rows, k, n_threads)[0][:, -1:]

    def recall(self, z: Array) -> float:
        """The recall of k neighbours of each sampled row, from their squared distances.

        A row that is tied with the k-th neighbour counts as found.
        """
        return float((z <= self._radii * (1 + _TIE)).mean())


def other_rows(rows: Array, z: Array, indices: Array) -> Neighbors:
    """Drop each of `rows` from its own sorted list, or the last entry if it is not listed."""
    own = indices == rows[:, None]
    if own[:, 0].all():
        return z[:, 1:], indices[:, 1:]
    own[:, -1] |= ~own.any(axis=1)
    return z[~own].reshape(len(rows), -1), indices[~own].reshape(len(rows), -1)
