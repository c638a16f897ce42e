"""The true neighbours of a sample of rows, against which an approximate search is measured."""

from typing import NamedTuple

import numpy as np

from ...utils.parallel import run_all, slices
from ...utils.typing import Array
from ._coordinates import Coordinates, empty_lists, padded, ranked
from ._ivf_loops import FARTHEST, keep_smallest
from ._simd import PANEL
from ._topk import TIE, Neighbors, product_error

# Rows of X in one matrix product.
BLOCK_ROWS = 512
# Each task starts its lists afresh, so tasks are few, but short enough not to delay an interrupt.
LEAST_TASKS = 4
TASK_ENTRIES = 2**25


class Sample(NamedTuple):
    """Rows of X, and for each the nearest rows, itself counted.

    `z` is (rows, k) and exact. `nearest` starts with those k rows, and may go on with the next.
    """

    rows: Array
    z: Array
    nearest: Array

    def half(self, which: int) -> "Sample":
        """Return the even or the odd rows."""
        return Sample(*(array[which::2] for array in self))

    def accuracy(self, z: Array) -> tuple[float, float]:
        """Return the recall of these sorted lists, and their mean ratio to the true distances.

        A row's entry for itself does not count, and a row tied with the k-th neighbour does.
        """
        found, true = z[:, 1:], self.z[:, 1:]
        recall = (found <= true[:, -1:] * (1 + TIE)).mean()
        found, true = np.sqrt(found).sum(axis=1), np.sqrt(true).sum(axis=1)
        ratios = np.divide(found, true, out=np.ones(len(z)), where=(true > 0) & (true < np.inf))
        return float(recall), float(ratios.mean())


def sample_neighbors(
    X: Array, rows: Array, k: int, length: int, coordinates: Coordinates, n_threads: int
) -> Sample:
    """Find the k nearest rows to X[rows], in lists of this length, without a copy of X."""
    n, d = X.shape
    queries = X[rows]
    left, norms = coordinates.standardised(X, rows)
    left = -2 * left[: len(rows)]

    def shortlist(task: slice) -> Neighbors:
        best, members = empty_lists(len(rows), length, np.float32)
        for start in range(task.start, task.stop, BLOCK_ROWS):
            block = np.arange(start, min(start + BLOCK_ROWS, task.stop))
            # Repeats of the last rows fill the panel, with a score that passes no comparison.
            right, right_norms = coordinates.standardised(
                X, np.resize(block, padded(len(block), PANEL))
            )
            right_norms[len(block) :] = np.nan
            scores = left @ right.T
            scores += right_norms
            keep_smallest(scores, start, best, members)
        return best, members

    tasks = slices(n, padded(min(n // LEAST_TASKS + 1, TASK_ENTRIES // d + 1), BLOCK_ROWS))
    scores, members = (np.hstack(parts) for parts in zip(*run_all(shortlist, tasks, n_threads)))
    best = np.argsort(scores, axis=1, kind="stable")[:, :length]
    z, nearest = ranked(X, queries, np.take_along_axis(members, best, axis=1), length)

    cutoffs = np.take_along_axis(scores, best[:, -1:], axis=1)[:, 0].astype(np.float64) + norms
    radii = z[:, k - 1] * coordinates.scale * coordinates.scale
    doubt = product_error(norms.astype(np.float64), radii, d, np.float32)
    certain = (cutoffs - doubt >= radii * (1 - TIE)) & (norms < FARTHEST**2) | (radii == 0)

    def compare_with_all(i: int) -> None:
        everything = np.arange(n, dtype=np.int32)[None]
        z[i], nearest[i] = ranked(X, queries[i : i + 1], everything, length)

    run_all(compare_with_all, np.flatnonzero(~certain).tolist(), n_threads)
    return Sample(rows, z[:, :k], nearest)
