"""The float32 coordinates in which the inverted file works, computed a block of rows at a time.

Rows are centred, scaled, and perhaps projected on their leading principal axes. Those come from a
sample, by the range finder of Halko, Martinsson and Tropp (2011).
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...utils.parallel import matmul
from ...utils.typing import Array
from ..linalg.range_finder import leading_axes
from ._ivf_loops import multiply, rank, standardise
from ._simd import LANES, PANEL, TILE
from ._topk import Neighbors

# Rows from which the centre and the unit are estimated.
CENTRE_ROWS = 129
CACHE_LINE = 64


def padded(count: Any, multiple: int) -> Any:
    """Round a count, or an array of them, up to a multiple."""
    return -(-count // multiple) * multiple


def aligned(shape: tuple[int, ...], dtype: Any, fill: float | None = None) -> Array:
    """Return an array that starts on a cache line, so that no vector of it straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % CACHE_LINE
    array = raw[skip : skip + size].view(dtype).reshape(shape)
    if fill is not None:
        array.fill(fill)
    return array


def read_only(X: Array) -> Array:
    """Return a view that numba compiles for just once, whether X may be written or not."""
    view = X.view(np.ndarray)
    view.flags.writeable = False
    return view


def empty_lists(n: int, length: int, dtype: type) -> Neighbors:
    """Return n sorted lists with room for `length` entries, all infinitely far and of row −1."""
    return np.full((n, length), np.inf, dtype), np.full((n, length), -1, np.int32)


def ranked(
    X: Array, queries: Array, listed: Array, k: int, precision: type = np.float64
) -> Neighbors:
    """Return the k rows among X[listed[i]] that are nearest to queries[i], by exact distances.

    `precision` may be float32, which is several times faster, only if both arrays are.
    """
    z, indices = empty_lists(len(listed), k, np.float64)
    rank(read_only(X), read_only(queries), np.ascontiguousarray(listed), precision(0), z, indices)
    return z, indices


class AffineMap:
    """x ↦ Ax + b in float32, with a result padded by `fill` to whole panels."""

    def __init__(self, A: Array, b: Array | float, fill: float) -> None:
        width = padded(len(A), PANEL)
        rows = np.zeros((width, A.shape[1]), np.float32)
        rows[: len(A)] = A
        self.panels = aligned((width // PANEL, A.shape[1], PANEL), np.float32)
        self.panels[:] = rows.reshape(-1, PANEL, A.shape[1]).transpose(0, 2, 1)
        self.bias = aligned((width,), np.float32, fill)
        self.bias[: len(A)] = b

    def __call__(self, points: Array) -> Array:
        """Map each row. TILE must divide their number."""
        out = aligned((len(points), len(self.bias)), np.float32)
        multiply(points, self.panels, self.bias, out)
        return out


class Coordinates(NamedTuple):
    """The map from rows of X to their coordinates: (x − centre) scale, and then the projection."""

    centre: Array
    scale: float
    projection: AffineMap | None = None

    @property
    def n_axes(self) -> int:
        """The number of coordinates, with those that are zero for padding."""
        if self.projection is None:
            return int(padded(len(self.centre), LANES))
        return len(self.projection.bias)

    def standardised(self, X: Array, rows: Array) -> tuple[Array, Array]:
        """Return X[rows] before the projection, padded with zeros, and their squared norms."""
        n, d = len(rows), X.shape[1]
        points = aligned((padded(n, TILE), padded(d, LANES)), np.float32)
        points[n:], points[:, d:] = 0, 0
        norms = np.empty(n, np.float32)
        standardise(read_only(X), rows.astype(np.intp), self.centre, self.scale, points, norms)
        return points, norms

    def of(self, X: Array, rows: Array) -> Array:
        """Return the coordinates of X[rows], followed by spare rows up to a multiple of TILE."""
        return self.projected(self.standardised(X, rows)[0])

    def projected(self, points: Array) -> Array:
        """Return the coordinates of standardised rows."""
        return points if self.projection is None else self.projection(points)


def standard_coordinates(X: Array) -> Coordinates:
    """Return coordinates in which a typical row is about one unit from the origin."""
    sample = X[:: max(1, len(X) // CENTRE_ROWS)].astype(np.float64)
    centre = np.sort(sample, axis=0)[len(sample) // 2]
    reaches = np.abs(sample - centre).max(axis=1)
    unit = np.median(reaches[reaches > 0]) if reaches.any() else np.abs(centre).max()
    return Coordinates(centre, float(2.0 ** np.clip(-np.frexp(unit)[1], -1000, 1000)))


def principal_axes(points: Array, count: int, n_threads: int, rng: np.random.Generator) -> Array:
    """Return orthonormal columns near the leading principal axes, by one subspace iteration."""
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    # Outliers are drawn in, or their rounding errors would hide the other rows.
    longest = 3 * np.median(lengths) or 1.0
    points = points * (longest / np.maximum(lengths, longest))
    points -= points.mean(axis=0)
    start = points[rng.choice(len(points), count, replace=False)].T
    forward, transposed = (partial(matmul, A, n_threads=n_threads) for A in (points, points.T))
    basis, scores = leading_axes(forward, transposed, forward(start), 1)
    return basis @ np.linalg.eigh(scores.T @ scores)[1][:, ::-1]
