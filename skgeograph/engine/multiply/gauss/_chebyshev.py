"""The Gauss transform's boxes: their widths and orders, and the kernel between two of them.

The Gaussian is a product over the axes, so everything here is one-dimensional. Lengths called
*scaled* are in units of 1 / sqrt(gamma), in which the kernel is exp(-x^2).
"""

import math
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ....utils.typing import Array
from .._simd import LANES, aligned_buffer

# The loops take multiples of four. Beyond 24, wider boxes save too little.
ORDERS = (4, 8, 12, 16, 20, 24)
# Below this, a measured interpolation error is rounding.
SMALLEST_ERROR = 2.0**-46
# Widths and origins are multiples of 2^-8 of a width, so that box centres are exact doubles up
# to this many widths from zero.
EXACT_CELLS = 2.0**43
_WIDTH_BITS = 8
# An axis with at most this many boxes is divided evenly, which often lowers its order.
_FEW_BOXES = 64


class Shape(NamedTuple):
    """For each axis: a corner, the box width, the order, and how many boxes the kernel reaches."""

    origin: Array
    widths: Array
    orders: Array
    reaches: Array

    @property
    def size(self) -> int:
        """Coefficients in a box."""
        return math.prod(self.orders.tolist())

    def cells(self, coordinates: Array) -> Array:
        """The whole-number position of each point's box, with one row an axis."""
        with np.errstate(over="ignore"):
            cells = coordinates - self.origin[:, None]
            cells /= self.widths[:, None]
        return np.floor(np.clip(cells, -4 * EXACT_CELLS, 4 * EXACT_CELLS, out=cells), out=cells)

    def centres(self, cells: Array) -> Array:
        return np.ascontiguousarray(self.origin[:, None] + (cells + 0.5) * self.widths[:, None])


@lru_cache(maxsize=len(ORDERS))
def _interpolation(order: int) -> tuple[Array, Array, Array, Array]:
    """Nodes and probes in [-1, 1], and the maps from node values to coefficients and to probes."""
    nodes = chebyshev.chebpts1(order)
    to_coefficients = chebyshev.chebvander(nodes, order - 1).T * (2 / order)
    to_coefficients[0] /= 2
    # The error peaks at the extrema of the first polynomial left out, which are among these.
    probes = chebyshev.chebpts2(2 * order + 1)
    return nodes, probes, to_coefficients, chebyshev.chebvander(probes, order - 1) @ to_coefficients


def _kernel_between(points: Array, width: float, offsets: Array) -> Array:
    """[k, i, j]: the kernel between point i of the box at `offsets[k]` and point j of box 0."""
    return np.exp(-((width * (offsets[:, None, None] + (points[:, None] - points) / 2)) ** 2))


@lru_cache(maxsize=1024)
def _widest(order: int, error: float) -> float:
    """The widest scaled box in which interpolating both arguments is measured to keep `error`."""
    nodes, probes, _, to_probes = _interpolation(order)
    offsets = np.arange(2.0)
    narrow, wide = 1e-4, 12.0
    while wide > 1.01 * narrow:
        width = math.sqrt(narrow * wide)
        interpolant = to_probes @ _kernel_between(nodes, width, offsets) @ to_probes.T
        if abs(interpolant - _kernel_between(probes, width, offsets)).max() <= error:
            narrow = width
        else:
            wide = width
    return narrow


def box_shape(extent: Array, rate: float, cutoff: float, error: float, top_order: int) -> Shape:
    """The widest boxes that keep each entry within `error`, at orders up to `top_order`.

    `extent` has three rows: the lowest, a typical and the highest coordinate on each axis.
    """
    # Half of the error is the interpolation's. A power of two makes the measurement reusable.
    share = max(2.0 ** math.floor(math.log2(error / (2 * extent.shape[1]))), SMALLEST_ERROR)
    limits = {order: _widest(order, share) / math.sqrt(rate) for order in ORDERS}
    axes = []
    for low, typical, high in extent.T.tolist():
        # The margin covers the rounding of width and origin below.
        width = limits[top_order] * (1 - 2.0 ** (2 - _WIDTH_BITS))
        count = (high - low) / width
        few = count < _FEW_BOXES
        if few:
            count = math.floor(count) + 1
            width = min(width, max((high - low) / count, limits[ORDERS[0]] / 2))
        step = 2.0 ** (math.frexp(width)[1] - _WIDTH_BITS - 1)
        origin = low if few else typical - width / 2
        origin -= origin % step
        width = (math.floor(width / step) + 3) * step
        order = next(order for order in ORDERS if limits[order] >= width)
        reach = math.ceil(math.sqrt(cutoff / rate) / width)
        axes.append((origin, width, order, min(reach, count - 1) if few else reach))
    return Shape(*map(np.array, zip(*axes)))


def translation_matrices(order: int, width: float, reach: int) -> Array:
    """[k, a, b]: what moment a of the box at offset k - reach adds to coefficient b of box 0."""
    nodes, _, to_coefficients, _ = _interpolation(order)
    values = _kernel_between(nodes, width, np.arange(-reach, reach + 1.0))
    vectors = -(-order // LANES)
    padded = aligned_buffer(len(values) * order * vectors).reshape(len(values), order, -1)
    padded[:, :, order:] = 0
    padded[:, :, :order] = to_coefficients @ values @ to_coefficients.T
    return padded


def kept_depths(orders: Array, widths: Array, error: float) -> Array:
    """For each plane and four rows, how many coefficients along the last axis are needed.

    Terms that are high on several axes are products of small numbers. The smallest tiles are
    dropped while their sum stays within a quarter of `error`, for sources and for targets.
    """
    sizes = []
    for order, width in zip(orders.tolist(), widths.tolist()):
        nodes, _, to_coefficients, _ = _interpolation(order)
        # Every derivative of the Gaussian peaks within one unit of its centre.
        others = np.linspace(0, width / 2 + 1, 33)
        values = np.exp(-((nodes[:, None] * width / 2 - others) ** 2))
        sizes.append(abs(to_coefficients @ values).max(axis=1))
    sizes[-2:] = [size.reshape(-1, 4).sum(axis=1) for size in sizes[-2:]]
    tiles = reduce(np.multiply.outer, sizes).reshape(-1, len(sizes[-2]), len(sizes[-1]))
    ascending = np.sort(tiles, axis=None)
    kept = tiles >= ascending[np.searchsorted(np.cumsum(ascending), error / 4)]
    depths = 4 * (kept * np.arange(1, kept.shape[2] + 1)).max(axis=2)
    return np.ascontiguousarray(np.maximum.accumulate(depths[:, ::-1], axis=1)[:, ::-1])
