"""An exact Euclidean search that reads X in blocks, and so needs no copy of it.

It serves the few queries that an inverted file leaves to an exact search: the sample on which that
is measured, and queries that are far from all rows.
"""

import numpy as np
import scipy.sparse as sp

from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Points
from ._coordinates import Coordinates, empty_lists, padded, ranked
from ._ivf_loops import FARTHEST, keep_smallest
from ._search import Search
from ._simd import LANES, PANEL
from ._topk import TIE, Neighbors, product_error

# Rows of X in one matrix product.
BLOCK_ROWS = 512
# Each task starts its lists afresh, so tasks are few, but short enough not to delay an interrupt.
LEAST_TASKS = 4
TASK_ENTRIES = 2**25
# A task reads all of X, which takes as long as comparing it with some dozens of queries.
TASK_QUERIES = 256


class StreamedSearch(Search):
    """Compare each query with all rows of a dense X, in the given float32 coordinates."""

    def __init__(self, X: Array, coordinates: Coordinates) -> None:
        self.X = X
        self._coordinates = coordinates

    def task_rows(self, k: int) -> int:
        return TASK_QUERIES

    def nearest(self, queries: Points, k: int) -> Neighbors:
        queries = queries.toarray() if sp.issparse(queries) else queries
        length = min(len(self.X), 2 * k + LANES)
        z, indices = streamed_neighbors(self.X, queries, k, length, self._coordinates, 1)
        return z[:, :k], indices[:, :k]


def streamed_neighbors(
    X: Array, queries: Array, k: int, length: int, coordinates: Coordinates, n_threads: int
) -> Neighbors:
    """Return lists of this length, of which the first k entries are certainly the nearest rows."""
    n, d = X.shape
    left, norms = coordinates.standardised(queries, np.arange(len(queries)))
    left = -2 * left[: len(queries)]

    def shortlist(task: slice) -> Neighbors:
        best, members = empty_lists(len(queries), length, np.float32)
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
    return z, nearest
