"""Approximate neighbours of every row, for many rows in many dimensions.

Rows are projected on their principal axes and cut into about √n lists by k-means. A row is
compared with the members of the few nearest lists only (an inverted file), and its shortlist is
ranked by exact distances. The number of axes and of lists to visit are the least that find the
true neighbours of a sample. On data of low intrinsic dimension the cost is about n^1.5; on
other data the search declines, and the exact one runs.
"""

import numpy as np
import scipy.linalg

from ...utils.parallel import matmul, ordered_map, slices
from ...utils.typing import Array
from ..geometry.kmeans import lloyd, nearest_centroids
from ._brute import SPARE_CANDIDATES, BruteSearch
from ._loops import listed_distances, scan_lists
from ._topk import TIE, Neighbors, closest_first, smallest_columns

# The share of true neighbours that a fresh sample must find.
RECALL = 0.97
# What projecting and skipping lists may each keep, leaving a margin for sampling error.
STAGE_RECALL = 0.99
# Rows whose true neighbours are found: half to tune the search, half to check it.
SAMPLE_ROWS = 256
# The numbers of principal axes that are tried, and the rows from which they are estimated.
AXIS_COUNTS = (32, 64, 96, 128, 192, 256)
AXIS_ROWS = 3072
# Lists per √n, which balances choosing lists against scanning them.
LISTS_PER_ROOT = 1.25
# Lists need only be compact, so k-means takes a few steps on a sample.
KMEANS_ROWS_PER_LIST = 32
# Measured seconds on one core: to compare a pair, for each of its columns, for each column of a
# shortlisted row, and to keep a row in the shortlist.
PAIR_SECONDS = 6e-10
COLUMN_SECONDS = 2.2e-11
RANKING_SECONDS = 3e-10
HEAP_SECONDS = 2e-7
TASK_SECONDS = 0.1
# An approximate answer must be this much cheaper than the exact one.
LEAST_GAIN = 1.3


def tune_ivf(
    exact: BruteSearch, k: int, rival_seconds: float, n_threads: int, rng: np.random.Generator
) -> "IVFSearch | None":
    """Return a search tuned for k rows a row, or None if a query would near `rival_seconds`."""
    n = exact.X.shape[0]
    sample = rng.choice(n, min(n, SAMPLE_ROWS), replace=False)
    tasks = slices(len(sample), min(SAMPLE_ROWS // 2, 2 * exact.block_size(k)))
    answers = ordered_map(lambda part: exact.search_rows(sample[part], k), tasks, n_threads)
    true_z, true_indices = (np.vstack(parts) for parts in zip(*answers, strict=True))
    tuning, checking = slice(0, None, 2), slice(1, None, 2)

    points, count = _project(exact, sample[tuning], true_indices[tuning], n_threads, rng)
    lists = IVFSearch(exact, points, count, n_threads, rng)
    lists.n_probes = lists.visits_needed(sample[tuning], true_indices[tuning])
    while lists.n_probes < len(lists.centroids):
        if LEAST_GAIN * lists.query_seconds() > rival_seconds:
            break
        z = lists.search_rows(sample[checking], k)[0]
        lists.recall = float((z[:, 1:] <= true_z[checking, -1:] * (1 + TIE)).mean())
        if lists.recall >= RECALL:
            return lists
        lists.n_probes, lists.count = lists.n_probes * 3 // 2, lists.count * 3 // 2
    return None


def _principal_axes(rows: Array, count: int, n_threads: int, rng: np.random.Generator) -> Array:
    """Return orthonormal columns near the leading principal axes, by one subspace iteration."""
    rows = rows - rows.mean(axis=0)
    start = rows[rng.choice(len(rows), count, replace=False)].T
    sketch = matmul(rows.T, matmul(rows, start, n_threads), n_threads)
    basis = scipy.linalg.qr(sketch, mode="economic", check_finite=False)[0]
    scores = matmul(rows, basis, n_threads)
    return basis @ np.linalg.eigh(scores.T @ scores)[1][:, ::-1]


def _project(
    exact: BruteSearch, rows: Array, truth: Array, n_threads: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """Return the fewest coordinates that shortlist `truth`, and the length of that shortlist."""
    centred = exact.lifted[:, :-1].astype(np.float32, copy=False)
    (n, d), k = exact.X.shape, truth.shape[1]
    axis_counts = [count for count in AXIS_COUNTS if 2 * count < d and 2 * count < n]
    if axis_counts:
        drawn = centred[rng.choice(n, min(n, AXIS_ROWS), replace=False)]
        axes = _principal_axes(drawn, min(axis_counts[-1] + 32, len(drawn)), n_threads, rng)
        longest = min(n, 2 * k + 16)
        points = np.empty((n, 0), np.float32)
        for n_axes in axis_counts:
            more = matmul(centred, axes[:, points.shape[1] : n_axes], n_threads)
            points = np.hstack([points, more])
            ranks = _ranks(points, rows, truth, longest, n_threads)
            count = int(np.quantile(ranks, STAGE_RECALL, method="higher")) + 1
            if count <= longest:
                return points, max(count, k)
    return centred, k + SPARE_CANDIDATES


def _ranks(points: Array, rows: Array, truth: Array, longest: int, n_threads: int) -> Array:
    """Return the place of each true neighbour among the points nearest its row, up to longest."""
    half_norms = np.einsum("ij,ij->i", points, points) / 2

    def rank(part: slice) -> Array:
        scores = points[rows[part]] @ points.T
        np.subtract(half_norms, scores, out=scores)
        best = np.take_along_axis(scores, smallest_columns(scores, longest), axis=1)
        wanted = np.take_along_axis(scores, truth[part], axis=1)
        return (best[:, None] < wanted[:, :, None]).sum(axis=2)

    return np.vstack(list(ordered_map(rank, slices(len(rows), SAMPLE_ROWS // 8), n_threads)))


class IVFSearch:
    """Projected rows grouped by centroid; a row shortlists `count` others from `n_probes` lists."""

    def __init__(
        self,
        exact: BruteSearch,
        points: Array,
        count: int,
        n_threads: int,
        rng: np.random.Generator,
    ) -> None:
        self.count = count
        self.n_probes = 2
        self.recall = 0.0
        self.exact, self.points, n = exact, points, len(points)
        n_lists = int(LISTS_PER_ROOT * np.sqrt(n))
        drawn = points[rng.choice(n, min(n, KMEANS_ROWS_PER_LIST * n_lists), replace=False)]
        self.centroids = lloyd(drawn, n_lists, n_threads)[0]
        self.owners = nearest_centroids(points, self.centroids, n_threads)[0]
        self.order, self.starts = self._group(self.owners)
        self.lifted = np.empty((n, points.shape[1] + 1), np.float32)
        for list_id, centroid in enumerate(self.centroids):
            members = slice(self.starts[list_id], self.starts[list_id + 1])
            gaps = points[self.order[members]] - centroid
            self.lifted[members, :-1] = gaps
            self.lifted[members, -1] = np.einsum("ij,ij->i", gaps, gaps) / 2

    def visits_needed(self, rows: Array, truth: Array) -> int:
        """Return how many of its nearest lists a row must visit to meet its true neighbours."""
        scores = self._list_scores(self.points[rows])
        places = scores.argsort(axis=1, kind="stable").argsort(axis=1)
        needed = np.take_along_axis(places, self.owners[truth], axis=1)
        return int(np.quantile(needed, STAGE_RECALL, method="higher")) + 2

    def query_seconds(self) -> float:
        """Predict the time that one row takes on one core."""
        visited = smallest_columns(
            self._list_scores(self.points[:: max(1, len(self.points) // SAMPLE_ROWS)]),
            self.n_probes,
        )
        n_pairs = len(self.centroids) + np.diff(self.starts)[visited].sum() / len(visited)
        scanning = n_pairs * (PAIR_SECONDS + COLUMN_SECONDS * self.points.shape[1])
        return float(
            scanning + self.count * (HEAP_SECONDS + RANKING_SECONDS * self.exact.X.shape[1])
        )

    def block_size(self, k: int) -> int:
        """Return the number of rows in one task. More rows share the lists that they visit."""
        return max(64, min(int(TASK_SECONDS / self.query_seconds()), len(self.points) // 16))

    def search_rows(self, rows: Array, k: int) -> Neighbors:
        """Return k near rows to each of the given rows, itself counted."""
        queries, own = self.points[rows], self.owners[rows]
        list_scores = self._list_scores(queries)
        list_scores[np.arange(len(rows)), own] = np.inf
        scores = np.full((len(rows), self.count | 1), np.finfo(np.float32).max, np.float32)
        members = np.full(scores.shape, -1, np.int32)
        # A row's own list comes first, so that most later members fail the first comparison.
        for visited in (own[:, None], smallest_columns(list_scores, self.n_probes - 1)):
            visits, starts = self._group(visited.ravel())
            visitors = visits // visited.shape[1]
            scan_lists(
                queries, visitors, starts, self.centroids, self.lifted, self.starts, scores, members
            )
        listed = np.sort(self.order[members], axis=1)
        z = np.empty(listed.shape)
        listed_distances(self.exact.X, rows, listed, z)
        best = z.argsort(axis=1)
        z, listed = np.take_along_axis(z, best, axis=1), np.take_along_axis(listed, best, axis=1)
        z, listed = closest_first(z, listed, k)
        starved = np.flatnonzero(members[:, 0] < 0)
        for part in slices(len(starved), self.exact.block_size(k)):
            few = starved[part]
            z[few], listed[few] = self.exact.search_rows(rows[few], k)
        return z, listed

    def _list_scores(self, points: Array) -> Array:
        scores = points @ self.centroids.T
        half_norms = np.einsum("ij,ij->i", self.centroids, self.centroids) / 2
        return np.subtract(half_norms, scores, out=scores)

    def _group(self, lists: Array) -> tuple[Array, Array]:
        """Return the order that sorts entries by list, and where each list starts in it."""
        n_lists = len(self.centroids)
        # NumPy sorts 16-bit keys in linear time.
        order = lists.astype(np.min_scalar_type(n_lists)).argsort(kind="stable")
        return order, np.r_[0, np.bincount(lists, minlength=n_lists).cumsum()]
