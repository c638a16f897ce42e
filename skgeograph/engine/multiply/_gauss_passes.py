"""The two halves of a Gauss transform, expansions and exact sums, shared between threads.

Each task writes boxes or rows of its own, so no result depends on how the work is cut.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._memory import require_memory
from ..._threads import run_all
from ..._typing import Array, Sparse
from ._gauss_cost import PAIR, PAIR_COLUMN, Accuracy, link_time, point_time
from ._gauss_grid import Shape, kept_depths, translation_matrices
from ._gauss_layout import Layout, find_routes
from ._gauss_loops import CHUNK, accumulate, evaluate, translate
from ._gauss_near import BATCH, add_near
from ._lanes import LANES, aligned_buffer

# A fuller box is cut into pieces of this many points, so that threads can share it.
_PIECE = 4096
# Nanoseconds: less work than this is not worth starting threads for, and no task exceeds this.
_THREADED = 6e5
_LONGEST_TASK = 2e7
# Columns taken together: more would push their values out of the first-level cache.
_MOST_COLUMNS = 32
# Doubles that the coefficients of those columns may take, unless the columns themselves are larger.
_COEFFICIENTS = 1 << 20


def share_work(
    work: Callable[[int, int], None], elapsed: Array, factor: float, n_threads: int
) -> None:
    """Call work(first, last) on ranges of items; item k starts at `factor * elapsed[k]` ns."""
    total = factor * elapsed[-1]
    if total < _THREADED:
        work(0, len(elapsed) - 1)
        return
    n_tasks = max(2 * n_threads, math.ceil(total / _LONGEST_TASK))
    cuts = np.searchsorted(elapsed, np.linspace(0, elapsed[-1], n_tasks + 1)[1:-1])
    cuts = sorted({0, *cuts.tolist(), len(elapsed) - 1})
    run_all(lambda ends: work(*ends), zip(cuts, cuts[1:]), n_threads)


class Pieces(NamedTuple):
    """A layout's boxes, cut into pieces. Box k is pieces `firsts[k]` to `firsts[k + 1]`."""

    layout: Layout
    bounds: Array
    centres: Array
    firsts: Array


class Routes(NamedTuple):
    """The tables of `find_routes`, from source pieces to target pieces, with their work so far."""

    tables: list[Array]
    elapsed: list[Array]
    slots: Array


class Expansions:
    """Moments of the boxed sources, and from them the values at any boxed targets."""

    def __init__(self, shape: Shape, accuracy: Accuracy, sources: Layout, n_threads: int) -> None:
        self.shape, self.n_threads = shape, n_threads
        orders, scaled = shape.orders, shape.widths * math.sqrt(accuracy.rate)
        self.matrices = [
            translation_matrices(*axis)
            for axis in zip(orders.tolist(), scaled.tolist(), shape.reaches.tolist())
        ]
        depths = kept_depths(orders, scaled, accuracy.error)
        starts = np.cumsum(orders) - orders
        planes = np.indices(orders[:-2]).reshape(len(orders) - 2, len(depths)).T + starts[:-2]
        self._frame = (shape.widths, orders, np.ascontiguousarray(planes * LANES), depths)
        self.sources = self.cut(sources)

    def cut(self, layout: Layout) -> Pieces:
        counts = -(-np.diff(layout.bounds) // _PIECE)
        firsts = np.concatenate([[0], np.cumsum(counts)])
        box = np.repeat(np.arange(len(counts)), counts)
        starts = layout.bounds[box] + _PIECE * (np.arange(len(box)) - firsts[box])
        bounds = np.append(starts, layout.bounds[-1])
        return Pieces(layout, bounds, self.shape.centres(layout.cells[:, box]), firsts)

    def routes(self, targets: Pieces) -> Routes | None:
        """The way to `targets`, or None if they are all out of reach."""
        sources = self.sources
        tables, slots = find_routes(targets.layout.cells, sources.layout.cells, self.shape.reaches)
        if not tables:
            return None
        tables[0] = np.where(tables[0] >= 0, sources.firsts[tables[0]], -1)
        elapsed = [
            link_time(self.shape, axis) * np.append(0, np.cumsum((table >= 0).sum(axis=1)))
            for axis, table in enumerate(tables)
        ]
        require_memory(
            3 * 8 * self.shape.size * max(map(len, tables)),
            "The Gauss transform at this gamma and tol",
            "Raise tol, or use method='direct'.",
        )
        return Routes(tables, elapsed, np.repeat(slots, np.diff(targets.firsts)))

    def column_groups(self, V: Array) -> list[slice]:
        """Even groups of columns, small enough that their coefficients take little memory."""
        per_column = self.shape.size * int(self.sources.firsts[-1])
        most = min(max(max(_COEFFICIENTS, V.size // 2) // per_column, 1), _MOST_COLUMNS)
        n_groups = -(-V.shape[1] // most)
        ends = [V.shape[1] * k // n_groups for k in range(n_groups + 1)]
        return [slice(*pair) for pair in zip(ends, ends[1:])]

    def moments(self, V: Array, columns: slice) -> Array:
        """The moments of each box, in the place of its first piece."""
        pieces, n_columns = self.sources, columns.stop - columns.start
        moments = self._coefficients(len(pieces.bounds) - 1, n_columns)
        given = (*self._points(pieces), V, columns.start, moments)

        def work(first: int, last: int) -> None:
            accumulate(*given, first, last, *self._scratch())

        share_work(work, pieces.bounds, point_time(self.shape) * n_columns, self.n_threads)
        for box in np.flatnonzero(np.diff(pieces.firsts) > 1):
            first, last = pieces.firsts[box : box + 2]
            moments[first] = moments[first:last].sum(axis=0)
        return moments

    def translated(self, series: Array, routes: Routes, axis: int) -> Array:
        table, n_columns = routes.tables[axis], series.shape[1]
        moved = self._coefficients(len(table), n_columns)

        def work(first: int, last: int) -> None:
            translate(series, table, self.matrices[axis], moved, first, last)

        share_work(work, routes.elapsed[axis], n_columns, self.n_threads)
        return moved

    def write(
        self,
        series: Array,
        targets: Pieces,
        routes: Routes,
        V: Array,
        hollow: bool,
        columns: slice,
        result: Array,
    ) -> None:
        """Carry the moments `series` to `targets`, and set their `columns` of `result`."""
        for axis in range(len(routes.tables)):
            series = self.translated(series, routes, axis)
        given = (*self._points(targets), routes.slots, series, V, hollow, columns.start, result)

        def work(first: int, last: int) -> None:
            evaluate(*given, first, last, *self._scratch())

        share_work(work, targets.bounds, point_time(self.shape) * series.shape[1], self.n_threads)

    def _points(self, pieces: Pieces) -> tuple[Array, ...]:
        layout = pieces.layout
        return layout.coordinates, layout.rows, pieces.bounds, pieces.centres, *self._frame

    def _coefficients(self, n_boxes: int, n_columns: int) -> Array:
        n_vectors = n_boxes * n_columns * self.shape.size // LANES
        return aligned_buffer(n_vectors).reshape(n_boxes, n_columns, -1)

    def _scratch(self) -> tuple[Array, Array]:
        groups = CHUNK // LANES
        basis = aligned_buffer(groups * int(self.shape.orders.sum()))
        return basis, aligned_buffer(groups * _MOST_COLUMNS)


def add_exact_sums(
    targets: Layout,
    sources: Layout,
    leaves: Sparse,
    rate: float,
    hollow: bool,
    V: Array,
    result: Array,
    n_threads: int,
) -> None:
    """Add the entries between the pairs of leaves that `leaves` lists."""
    points = (targets.coordinates, targets.rows, sources.coordinates, sources.rows)
    given = (*points, leaves.indptr, leaves.indices, rate, hollow, V, result)

    def work(first: int, last: int) -> None:
        # The columns' sums follow the weights, and are taken four at a time.
        scratch = aligned_buffer(BATCH + V.shape[1] + 3)
        add_near(*given, first, last, scratch, np.empty(BATCH, np.intp))

    share_work(work, leaves.indptr, LANES**2 * (PAIR + PAIR_COLUMN * V.shape[1]), n_threads)
