"""A tree of cubes (a binary tree, quadtree or octree) that is refined on demand.

All boxes of one level have the same width, and their centres are exact in floating point, so the
offset between two of them is a whole number of widths. A level costs one pass over its points.
The tree is that of Carrier, Greengard and Rokhlin, SIAM J. Sci. Stat. Comput. 9 (1988).
"""

from typing import NamedTuple

import numpy as np

from ...utils.jit import jit
from ...utils.typing import Array

# The root's corner and width are multiples of 2**-ROOT_BITS of the points' extent, rounded up to a
# power of two: few enough bits to keep centres exact, and enough to fit the points closely.
ROOT_BITS = 5
# Below this share of its coordinates, the centres of a box's children would be rounded.
FINEST_RELATIVE_WIDTH = 2.0 ** (ROOT_BITS - 50)
# Squared distances within a narrower box approach underflow.
FINEST_WIDTH = 1e-140


class Level(NamedTuple):
    """The non-empty boxes of one width. Box b holds ``order[start[b]:stop[b]]``."""

    width: float
    start: Array
    stop: Array
    parent: Array
    center: Array
    low: Array
    """With `high`, the corners of the bounding box of the points themselves."""
    high: Array


class BoxTree:
    """Nested boxes over points in one to three dimensions.

    Parameters
    ----------
    points : ndarray of shape (n, d)
        They are copied.

    Attributes
    ----------
    points : ndarray of shape (n, d)
        The points, box by box. Refining moves a point only within its box.
    order : ndarray of shape (n,)
        The row of the input that each of `points` came from.
    levels : list of Level
        The root first.
    """

    def __init__(self, points: Array) -> None:
        self.points = np.array(points, dtype=np.float64, order="C")
        self.order = np.arange(len(points))
        low = np.array([column.min() for column in self.points.T])
        high = np.array([column.max() for column in self.points.T])
        extent = max((high - low).max(), FINEST_WIDTH)
        unit = 2.0 ** (np.ceil(np.log2(extent)) - ROOT_BITS)
        corner = np.floor(low / unit) * unit
        width = np.ceil(max((high - corner).max(), extent) / unit) * unit
        zero = np.zeros(1, np.int64)
        center = corner + width / 2
        self.levels = [
            Level(width, zero, zero + len(points), zero, center[None], low[None], high[None])
        ]

    def divisible(self) -> Array:
        """Tell which boxes of the deepest level floating point can still divide."""
        level = self.levels[-1]
        finest = FINEST_RELATIVE_WIDTH * np.abs(level.center).max(axis=1)
        return np.asarray(level.width > np.maximum(finest, FINEST_WIDTH))

    def refine(self, boxes: Array) -> Level:
        """Add the level that holds the children of `boxes`: ascending, from the deepest level."""
        level, d = self.levels[-1], self.points.shape[1]
        start, center = level.start[boxes], level.center[boxes]
        counts = np.zeros((len(boxes), 2**d), np.int64)
        low = np.full((len(boxes), 2**d, d), np.inf)
        high = -low
        stop = level.stop[boxes]
        size = (stop - start).max(initial=0)
        scratch = np.empty((size, d)), np.empty(size, np.int64), np.empty(size, np.int64)
        _sort_into_octants(
            self.points, self.order, start, stop, center, counts, low, high, *scratch
        )
        row, octant = np.nonzero(counts)
        stop = (start[:, None] + counts.cumsum(axis=1))[row, octant]
        side = (octant[:, None] >> np.arange(d) & 1) - 0.5
        self.levels.append(
            Level(
                width=level.width / 2,
                start=stop - counts[row, octant],
                stop=stop,
                parent=boxes[row],
                center=center[row] + side * (level.width / 2),
                low=low[row, octant],
                high=high[row, octant],
            )
        )
        return self.levels[-1]


def count_in_boxes(level: Level, flags: Array) -> Array:
    """Count, in each box, the points (in the tree's order) whose flag is set."""
    before = np.concatenate([[0], np.cumsum(flags)])
    return np.asarray(before[level.stop] - before[level.start])


def concatenated_ranges(start: Array, count: Array) -> Array:
    """Return ``start[i], start[i] + 1, ...``, ``count[i]`` numbers for each i in turn."""
    return np.asarray(np.arange(count.sum()) + np.repeat(start - (count.cumsum() - count), count))


@jit
def _sort_into_octants(
    points: Array,
    order: Array,
    start: Array,
    stop: Array,
    center: Array,
    counts: Array,
    low: Array,
    high: Array,
    old_points: Array,
    old_order: Array,
    octants: Array,
) -> None:
    """Sort each box's points by octant, stably, and record each octant's count and bounds."""
    d = points.shape[1]
    for box in range(len(start)):
        first = start[box]
        for i in range(stop[box] - first):
            octant = 0
            for axis in range(d):
                octant += (points[first + i, axis] >= center[box, axis]) << axis
            for axis in range(d):
                x = points[first + i, axis]
                old_points[i, axis] = x
                low[box, octant, axis] = x if x < low[box, octant, axis] else low[box, octant, axis]
                high[box, octant, axis] = (
                    x if x > high[box, octant, axis] else high[box, octant, axis]
                )
            old_order[i] = order[first + i]
            octants[i] = octant
            counts[box, octant] += 1
        # While the points move, counts hold each octant's next free place.
        place = first
        for octant in range(counts.shape[1]):
            counts[box, octant], place = place, place + counts[box, octant]
        for i in range(stop[box] - first):
            place = counts[box, octants[i]]
            counts[box, octants[i]] = place + 1
            order[place] = old_order[i]
            for axis in range(d):
                points[place, axis] = old_points[i, axis]
        place = first
        for octant in range(counts.shape[1]):
            counts[box, octant], place = counts[box, octant] - place, counts[box, octant]
