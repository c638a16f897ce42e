"""An inverted file: approximate neighbours among many dense rows in many dimensions.

k-means cuts the rows into about √n lists. Each row is stored as its offset from its list's
centroid, in one byte an axis. A query scans its nearest list, and then those whose border is within
a set fraction of the distance to the k-th row found there. Its shortlist is ranked by exact
distances. On data of low intrinsic dimension, all rows take about n^1.5 steps.

References
----------
Jégou, Douze and Schmid, "Product quantization for nearest neighbor search" (2011), for inverted
files of quantised offsets.
"""

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from ...utils.parallel import run_all, slices
from ...utils.typing import Array
from ..geometry.kmeans import lloyd
from ._coordinates import AffineMap, Coordinates, aligned, padded
from ._ivf_loops import (
    INFINITE_BITS,
    ROWS_PER_PANEL,
    choose_lists,
    close_shortlists,
    encode,
    scan_lists,
)
from ._simd import LANES, PANEL, TILE

# Lists per √n, which balances choosing lists against scanning them.
LISTS_PER_ROOT = 1.0
# A list holds this many times k rows on average, so that it tells how far the k-th neighbour is.
LEAST_LIST = 8
# Lists need only be compact, so k-means takes a few steps on a sample.
KMEANS_ROWS_PER_LIST = 32
# A centroid with fewer of those rows has fitted itself to them, and would attract few others.
LEAST_KMEANS_ROWS = 4
# The rows' coordinates are kept if they are at most this share of the features. Projecting a row
# takes about as long as scanning for it, and would otherwise happen three times.
KEPT_SHARE = 0.25
# Coordinates in one task of building, which then stay in the second-level cache.
TASK_ENTRIES = 2**17


def count_lists(n: int, k: int) -> int:
    """Return the number of lists for n rows."""
    return max(1, min(int(LISTS_PER_ROOT * np.sqrt(n)), n // (LEAST_LIST * k)))


class InvertedFile:
    """The rows of X in lists, prepared for about k neighbours a query. X is not copied."""

    def __init__(
        self, X: Array, k: int, coordinates: Coordinates, n_threads: int, rng: np.random.Generator
    ) -> None:
        self.X, self.coordinates, n = X, coordinates, len(X)
        self.centroids, gaps = _centroids(X, count_lists(n, k), coordinates, n_threads, rng)
        n_lists, n_axes = self.centroids.shape
        half_norms = np.square(self.centroids, dtype=np.float64).sum(axis=1) / 2
        self.list_scores = AffineMap(-self.centroids, half_norms, np.inf)
        self.closeness = np.ones((n_lists, padded(n_lists, PANEL)), np.float32)
        self.closeness[:, :n_lists] = 1 / gaps
        tasks = slices(n, padded(max(ROWS_PER_PANEL, TASK_ENTRIES // X.shape[1]), ROWS_PER_PANEL))

        self.owners = np.empty(n, np.int32)
        is_narrow = n_axes <= KEPT_SHARE * X.shape[1]
        self.kept = np.empty((n, n_axes), np.float32) if is_narrow else None

        def assign(part: slice) -> float:
            points, norms = coordinates.standardised(X, np.arange(part.start, part.stop))
            points = coordinates.projected(points)
            self.owners[part] = self.list_scores(points)[: len(norms)].argmin(axis=1)
            if self.kept is not None:
                self.kept[part] = points[: len(norms)]
            return float(np.sqrt(norms.max()))

        # The greatest distance of a row from the centre, in scaled units.
        self.farthest = max(run_all(assign, tasks, n_threads))
        self.order, places, sizes = _group(self.owners, n_lists)
        self.starts = np.r_[0, np.cumsum(padded(sizes, PANEL) // PANEL)]
        slots = PANEL * self.starts[self.owners[self.order]] + places
        self.slot_rows = np.full(PANEL * self.starts[-1], -1, np.int32)
        self.slot_rows[slots] = self.order
        self.panels = aligned((self.starts[-1], n_axes // 4, PANEL), np.int32, 0)
        # An empty slot has a distance of NaN, which passes no comparison.
        self.panel_terms = aligned((self.starts[-1], 2, PANEL), np.float32, np.nan)

        def store(part: slice) -> None:
            rows = self.order[part]
            stored = self.panels, self.panel_terms, *self._work_space()[:2]
            encode(self.of_rows(rows), slots[part], self.centroids, self.owners[rows], *stored)

        run_all(store, tasks, n_threads)

    def of_rows(self, rows: Array) -> Array:
        """Return the coordinates of these rows of X."""
        if self.kept is None:
            return self.coordinates.of(self.X, rows)[: len(rows)]
        return self.kept.take(rows, axis=0)

    def of_queries(self, queries: Array) -> Array:
        """Return the coordinates of any rows."""
        return self.coordinates.of(queries, np.arange(len(queries)))[: len(queries)]

    def shortlist(
        self, queries: Array, k: int, reach: float, length: int, *, sort: bool = False
    ) -> tuple[Array, Array, Array]:
        """Return the rows that seem nearest to each query, and then −1 where too few were seen.

        The queries are given by their coordinates. Also return each query's radius, which is its
        distance to the k-th row of its nearest list, and its list scores. It visits the lists whose
        border is within `reach` times that radius.
        """
        n, n_lists = len(queries), len(self.centroids)
        points = aligned((padded(n, TILE), queries.shape[1]), np.float32)
        points[:n], points[n:] = queries, 0
        scores = self.list_scores(points)[:n]
        homes = scores.argmin(axis=1)
        room = padded(2 * length, LANES) + PANEL + LANES
        keys, members = aligned((n, room), np.int32), aligned((n, room), np.int32)
        candidates = keys, members, np.zeros(n, np.int64), np.full(n, INFINITE_BITS, np.int32)
        kth = np.empty(n, np.int32)
        visitors = np.empty((n_lists, n), np.int16)
        order, places, counts = _group(homes, n_lists)
        visitors[homes[order], places] = order
        lists = self.centroids, self.starts, self.panels, self.panel_terms, self.slot_rows
        results = *candidates, length, *self._work_space()
        scan_lists(points, visitors, counts, *lists, *results)
        close_shortlists(*candidates, length, k, kth)

        radii = np.sqrt(kth.view(np.float32))
        counts[:], margins = 0, np.empty(scores.shape[1], np.float32)
        reaches = radii * np.float32(reach)
        choose_lists(scores, homes, reaches, self.closeness, visitors, counts, margins)
        scan_lists(points, visitors, counts, *lists, *results)
        close_shortlists(*candidates, length, 0, kth)
        listed = members[:, :length]
        if sort:
            listed = np.take_along_axis(listed, keys[:, :length].argsort(kind="stable"), axis=1)
        return listed, radii, scores

    def margins(self, scores: Array) -> Array:
        """Return the distance from each query to the border between its nearest list and each."""
        gaps = scores - scores.min(axis=1, keepdims=True)
        return (gaps * self.closeness[scores.argmin(axis=1)])[:, : len(self.centroids)]

    def _work_space(self) -> tuple[Array, Array, Array]:
        codes = aligned((ROWS_PER_PANEL, self.centroids.shape[1] // 4), np.int32, 0)
        return codes, np.zeros((ROWS_PER_PANEL, 3), np.float32), aligned((TILE, PANEL), np.float32)


def _centroids(
    X: Array, count: int, coordinates: Coordinates, n_threads: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return at most `count` centroids, close ones adjacent, and the distances between them."""
    rows = rng.choice(len(X), min(len(X), KMEANS_ROWS_PER_LIST * count), replace=False)
    parts = [rows[part] for part in slices(len(rows), 4 * ROWS_PER_PANEL)]
    points = np.vstack(run_all(lambda part: coordinates.of(X, part), parts, n_threads))
    centroids, labels = lloyd(points[: len(rows)], count, n_threads)
    sizes = np.bincount(labels)
    centroids = centroids[sizes >= min(LEAST_KMEANS_ROWS, sizes.max())].astype(np.float64)
    products = centroids @ centroids.T
    squares = products.diagonal()[:, None] + products.diagonal() - 2 * products
    gaps = np.sqrt(np.maximum(squares, 1e-30))
    order = np.arange(len(gaps))
    if len(gaps) > 2:
        # Queries of adjacent lists then visit the same lists, and find them in the cache.
        order = leaves_list(linkage(squareform(gaps, checks=False), "average"))
    return centroids[order].astype(np.float32), gaps[order][:, order]


def _group(lists: Array, n_lists: int) -> tuple[Array, Array, Array]:
    """Return the order that sorts entries by list, their places within the lists, and the sizes."""
    # NumPy sorts 16-bit keys in linear time.
    order = lists.astype(np.min_scalar_type(n_lists)).argsort(kind="stable")
    sizes = np.bincount(lists, minlength=n_lists)
    return order, np.arange(len(lists)) - np.repeat(np.cumsum(sizes) - sizes, sizes), sizes
