"""The order in which the Gauss transform stores points, and the routes between their boxes.

A point is *boxed* if it takes part in its box's expansion, and *loose* if its row and column are
summed exactly. Only occupied boxes exist, so empty space and far outliers cost nothing.
"""

from typing import NamedTuple

import numpy as np

from ....utils.typing import Array
from ...geometry.kdtree import build_kdtree
from .._simd import LANES
from ._far_loops import OVERRUN

# Packed keys stay below this, where doubles still count exactly.
_KEY_RANGE = 2.0**53


class Boxes(NamedTuple):
    """Points sorted by box: box k is at `cells[:, k]` and has `rows[bounds[k]:bounds[k + 1]]`."""

    rows: Array
    bounds: Array
    cells: Array


class Layout(NamedTuple):
    """Boxed points in box order, then loose ones in k-d order, each padded to whole leaves.

    `coordinates` has one row an axis. `rows` gives each slot's row in the data, or -1 for
    padding, which repeats the coordinates before it. `bounds` and `cells` are as in `Boxes`.
    """

    coordinates: Array
    rows: Array
    bounds: Array
    cells: Array
    first_loose_leaf: int
    n_leaves: int

    @property
    def has_loose(self) -> bool:
        return self.first_loose_leaf < self.n_leaves


class Pieces(NamedTuple):
    """A layout's boxes, cut into pieces. Box k is pieces `firsts[k]` to `firsts[k + 1]`."""

    layout: Layout
    bounds: Array
    centres: Array
    firsts: Array


def by_axis(points: Array, rows: Array | None = None) -> Array:
    """Coordinates with one row an axis. A line is laid in the plane, as the loops need two axes."""
    points = points if rows is None else points.take(rows, axis=0)
    coordinates = np.zeros((max(2, points.shape[1]), len(points)))
    coordinates[: points.shape[1]] = points.T
    return coordinates


def cell_keys(cells: Array) -> Array:
    """One whole number for each column of `cells`, in the columns' lexicographic order."""
    keys: Array = np.zeros(cells.shape[1])
    n_keys = 1.0
    for axis in cells:
        low = axis.min()
        span = axis.max() - low + 1
        if n_keys * span >= _KEY_RANGE:
            # Ranks leave out the empty space.
            keys, axis = (np.unique(a, return_inverse=True)[1] for a in (keys, axis))
            n_keys, low, span = keys.max() + 1.0, 0, axis.max() + 1
        keys = keys * span + (axis - low)
        n_keys *= span
    # NumPy sorts 16-bit keys by counting.
    return keys.astype(np.uint16) if n_keys <= 1 << 16 else keys


def sort_into_boxes(cells: Array) -> Boxes:
    keys = cell_keys(cells)
    rows = np.argsort(keys, kind="stable")
    keys = keys[rows]
    bounds = np.concatenate([[0], np.flatnonzero(keys[1:] != keys[:-1]) + 1, [len(rows)]])
    return Boxes(rows, bounds, cells[:, rows[bounds[:-1]]])


def cut_runs(bounds: Array, size: int) -> tuple[Array, Array, Array]:
    """Cut each run `bounds[k]:bounds[k + 1]` into parts of at most `size`.

    Returns each part's start, each part's run, and `firsts`: run k is parts `firsts[k]` to
    `firsts[k + 1]`.
    """
    counts = -(-np.diff(bounds) // size)
    firsts = np.concatenate([[0], np.cumsum(counts)])
    runs = np.repeat(np.arange(len(counts)), counts)
    return bounds[runs] + size * (np.arange(len(runs)) - firsts[runs]), runs, firsts


def no_boxes(points: Array) -> Boxes:
    return Boxes(np.arange(len(points)), np.zeros(1, np.intp), np.empty((0, 0)))


def lay_out(points: Array, boxes: Boxes, boxed: Array) -> Layout:
    """Store the points, of which those in `boxes.rows[boxed]` are boxed."""
    inside, loose = boxes.rows[boxed], boxes.rows[~boxed]
    if len(loose) > LANES:
        loose = loose[build_kdtree(points[loose], leafsize=LANES, compact_nodes=False).indices]
    counts = np.add.reduceat(boxed, boxes.bounds[:-1], dtype=np.intp)
    bounds = np.concatenate([[0], np.cumsum(counts[counts > 0])])

    gap, tail = -len(inside) % LANES, -len(loose) % LANES + OVERRUN
    last = loose[-1:] if len(loose) else inside[-1:]
    rows = np.concatenate([inside, inside[-1:].repeat(gap), loose, last.repeat(tail)])
    coordinates = by_axis(points, rows)
    rows[len(inside) : len(inside) + gap] = rows[-tail:] = -1
    first_loose_leaf, n_leaves = (len(inside) + gap) // LANES, (len(rows) - OVERRUN) // LANES
    return Layout(coordinates, rows, bounds, boxes.cells[:, counts > 0], first_loose_leaf, n_leaves)


def find_routes(targets: Array, sources: Array, reaches: Array) -> tuple[list[Array], Array]:
    """How moments travel from the boxes `sources` to the boxes `targets`, one axis at a time.

    Returns a table for each axis, whose row lists the earlier stage's boxes at offsets -reach to
    reach (-1: none), and each target's row in the last table (-1: nothing reaches it). A stage
    holds only boxes that lie on the way from some source to some target.
    """
    tables, wanted = [], targets
    for axis in reversed(range(len(reaches))):
        offsets = np.arange(-reaches[axis], reaches[axis] + 1)
        candidates = np.repeat(wanted, len(offsets), axis=1)
        candidates[axis] += np.tile(offsets, wanted.shape[1])
        keys = cell_keys(np.hstack([sources[axis:], candidates[axis:]]))
        known, asked = np.unique(keys[: sources.shape[1]]), keys[sources.shape[1] :]
        links = np.searchsorted(known, asked)
        found = known.take(links, mode="clip") == asked
        if not found.any():
            return [], np.full(targets.shape[1], -1)
        if axis:
            candidates = candidates[:, found]
            _, first, links[found] = np.unique(
                cell_keys(candidates), return_index=True, return_inverse=True
            )
            wanted = candidates[:, first]
        tables.append(np.where(found, links, -1).reshape(-1, len(offsets)))

    routes, places = [], np.arange(sources.shape[1])
    for table in reversed(tables):
        table = np.append(places, -1)[table]
        reached = (table >= 0).any(axis=1)
        routes.append(table[reached])
        places = np.where(reached, np.cumsum(reached) - 1, -1)
    return (routes if reached.any() else []), places
