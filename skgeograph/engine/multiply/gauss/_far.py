"""The two halves of a Gauss transform, expansions and exact sums, shared between threads.

Each task writes boxes or rows of its own, so no result depends on how the work is cut.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....utils.limits import require_memory
from ....utils.parallel import run_all
from ....utils.typing import Array, Sparse
from .._simd import LANES, REGISTER_LANES, aligned_buffer
from ._boxes import Layout, Pieces, cut_runs, find_routes
from ._chebyshev import Shape, kept_depths, translation_matrices
from ._cost import PAIR, PAIR_COLUMN, Truncation, link_time, point_time
from ._far_loops import CHUNK, accumulate, evaluate, translate
from ._far_numpy import StoredBasis, translate_few
from ._near import BATCH, add_near

# A fuller box is cut into pieces of this many points, so that threads can share it.
_PIECE = 4096
# Nanoseconds: less work than this is not worth starting threads for, and no task exceeds this.
_THREADED = 1.5e6
_LONGEST_TASK = 2e7
# Columns taken together: more would push their values out of the first-level cache.
_MOST_COLUMNS = 32
# Doubles in a stage of coefficients that is small enough to keep, whatever the size of V.
_COEFFICIENTS = 1 << 20
# While a column's linked coefficients take at most 2 MB, NumPy translates about as fast.
_NUMPY_TRANSLATION = 1 << 18


def share_work(
    work: Callable[[int, int], None], elapsed: Array, factor: float, n_threads: int
) -> None:
    """Call work(first, last) on ranges of items; item k starts at `factor * elapsed[k]` ns."""
    total = factor * elapsed[-1]
    if total < _THREADED:
        work(0, len(elapsed) - 1)
        return
    n_tasks = max(2 * n_threads, math.ceil(total / _LONGEST_TASK))
    inner = np.searchsorted(elapsed, np.linspace(0, elapsed[-1], n_tasks + 1)[1:-1])
    cuts = sorted({0, *inner.tolist(), len(elapsed) - 1})
    run_all(lambda ends: work(*ends), zip(cuts, cuts[1:]), n_threads)


class Routes(NamedTuple):
    """The tables of `find_routes`, from source pieces to target pieces, with their work so far.

    `basis` is that of the targets, if it is stored.
    """

    tables: list[Array]
    elapsed: list[Array]
    slots: Array
    basis: StoredBasis | None


class Expansions:
    """Moments of the boxed sources, and from them the values at any boxed targets."""

    def __init__(self, shape: Shape, accuracy: Truncation, sources: Layout, n_threads: int) -> None:
        self.shape, self.n_threads = shape, n_threads
        orders, scaled = shape.orders, shape.widths * math.sqrt(accuracy.rate)
        self.matrices = [
            translation_matrices(*axis)
            for axis in zip(orders.tolist(), scaled.tolist(), shape.reaches.tolist())
        ]
        depths = kept_depths(orders, scaled, accuracy.error)
        starts = np.cumsum(orders) - orders
        planes = np.array(list(np.ndindex(*orders[:-2])), np.intp) + starts[:-2]
        self._frame = (shape.widths, orders, planes * REGISTER_LANES, depths)
        self.sources = self.cut(sources)
        self._basis = self._stored_basis(self.sources)
        # Room left by earlier products: fresh pages would cost a small product a third of its time.
        self._spare: list[Array] = []

    def cut(self, layout: Layout) -> Pieces:
        starts, box, firsts = cut_runs(layout.bounds, _PIECE)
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
        basis = self._basis if targets.layout is sources.layout else self._stored_basis(targets)
        return Routes(tables, elapsed, np.repeat(slots, np.diff(targets.firsts)), basis)

    def moments(self, V: Array) -> list[Array]:
        """The moments of each group of columns, to keep."""
        n_pieces = self.sources.firsts[-1]
        return [
            self._form(V, columns, aligned_buffer(self._vectors(n_pieces, columns)))
            for columns in self._column_groups(V)
        ]

    def add_values(
        self, V: Array, moments: list[Array] | None, targets: Pieces, routes: Routes, result: Array
    ) -> None:
        """Add the values at `targets` to `result`, from V's `moments` if they are at hand."""
        groups = self._column_groups(V)
        n_boxes = max(self.sources.firsts[-1] if moments is None else 0, *map(len, routes.tables))
        n_vectors = self._vectors(n_boxes, groups[-1])
        try:
            room = self._spare.pop()
        except IndexError:
            room = np.empty((2, 0))
        if room.shape[1] < n_vectors * LANES:
            room = aligned_buffer(2 * n_vectors).reshape(2, -1)
        for k, columns in enumerate(groups):
            series = self._form(V, columns, room[1]) if moments is None else moments[k]
            for axis in range(len(routes.tables)):
                series = self._translate(series, routes, axis, room[axis % 2])
            self._evaluate(series, targets, routes, columns, result)
        if room.size <= 2 * _COEFFICIENTS:
            self._spare.append(room)

    def _stored_basis(self, pieces: Pieces) -> StoredBasis | None:
        stored = StoredBasis.affordable(pieces, self.shape)
        return StoredBasis(pieces, self.shape) if stored else None

    def _column_groups(self, V: Array) -> list[slice]:
        """Even groups of columns whose coefficients take little memory; the last is the largest."""
        per_column = self.shape.size * int(self.sources.firsts[-1])
        most = min(max(max(_COEFFICIENTS // 2, V.size) // per_column, 1), _MOST_COLUMNS)
        n_groups = -(-V.shape[1] // most)
        ends = [V.shape[1] * k // n_groups for k in range(n_groups + 1)]
        return [slice(*pair) for pair in zip(ends, ends[1:])]

    def _form(self, V: Array, columns: slice, room: Array) -> Array:
        """The moments of each box, in the place of its first piece."""
        pieces, n_columns = self.sources, columns.stop - columns.start
        moments = self._coefficients(room, len(pieces.bounds) - 1, n_columns)
        given = (*self._points(pieces), V, columns.start, moments)

        def work(first: int, last: int) -> None:
            accumulate(*given, first, last, *self._scratch())

        if self._basis is None:
            share_work(work, pieces.bounds, point_time(self.shape) * n_columns, self.n_threads)
        else:
            self._basis.accumulate(V[:, columns], moments)
        for box in np.flatnonzero(np.diff(pieces.firsts) > 1):
            first, last = pieces.firsts[box : box + 2]
            moments[first] = moments[first:last].sum(axis=0)
        return moments

    def _translate(self, series: Array, routes: Routes, axis: int, room: Array) -> Array:
        table, n_columns = routes.tables[axis], series.shape[1]
        moved = self._coefficients(room, len(table), n_columns)
        if table.size * self.shape.size <= _NUMPY_TRANSLATION:
            threaded = routes.elapsed[axis][-1] * n_columns >= _THREADED
            n_threads = self.n_threads if threaded else 1
            translate_few(series, table, self.matrices[axis], moved, n_threads)
            return moved

        def work(first: int, last: int) -> None:
            translate(series, table, self.matrices[axis], moved, first, last)

        share_work(work, routes.elapsed[axis], n_columns, self.n_threads)
        return moved

    def _evaluate(
        self, series: Array, targets: Pieces, routes: Routes, columns: slice, result: Array
    ) -> None:
        if routes.basis is not None:
            routes.basis.evaluate(series, routes.slots, result[:, columns])
            return
        given = (*self._points(targets), routes.slots, series, columns.start, result)

        def work(first: int, last: int) -> None:
            evaluate(*given, first, last, *self._scratch())

        share_work(work, targets.bounds, point_time(self.shape) * series.shape[1], self.n_threads)

    def _points(self, pieces: Pieces) -> tuple[Array, ...]:
        layout = pieces.layout
        return layout.coordinates, layout.rows, pieces.bounds, pieces.centres, *self._frame

    def _vectors(self, n_boxes: int, columns: slice) -> int:
        return int(n_boxes * (columns.stop - columns.start) * self.shape.size // LANES)

    def _coefficients(self, room: Array, n_boxes: int, n_columns: int) -> Array:
        return room[: n_boxes * n_columns * self.shape.size].reshape(n_boxes, n_columns, -1)

    def _scratch(self) -> tuple[Array, Array]:
        groups = CHUNK // LANES
        basis = aligned_buffer(groups * int(self.shape.orders.sum()))
        # `accumulate` keeps five more rows than the columns.
        return basis, aligned_buffer(groups * (_MOST_COLUMNS + 5))


def add_exact_sums(
    targets: Layout,
    sources: Layout,
    leaves: Sparse,
    rate: float,
    zero_diagonal: bool,
    V: Array,
    result: Array,
    n_threads: int,
) -> None:
    """Add the entries between the pairs of leaves that `leaves` lists."""
    points = (targets.coordinates, targets.rows, sources.coordinates, sources.rows)
    given = (*points, leaves.indptr, leaves.indices, rate, zero_diagonal, V, result)

    def work(first: int, last: int) -> None:
        # The columns' sums follow the weights, and are taken four at a time.
        scratch = aligned_buffer(BATCH + V.shape[1] + 3)
        add_near(*given, first, last, scratch, np.empty(BATCH, np.intp))

    share_work(work, leaves.indptr, LANES**2 * (PAIR + PAIR_COLUMN * V.shape[1]), n_threads)
