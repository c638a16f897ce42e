"""The compiled loops of the direct product.

A strip of ROWS x WIDTH kernel arguments is written to a buffer that stays in the first-level
cache, turned into kernel values in place, and multiplied into the results of both its rows
and its columns. Vectors are stored one to a row, padded by ROWS zeros. Indices are unsigned,
which spares the inner loops a test for negative ones that would stop them vectorising.
"""

import numpy as np

from ....kernels._compiled import apply_profile
from ....utils.jit import inline, jit, jit_fast
from ....utils.typing import Array

ROWS = 8
WIDTH = 256
# Coordinates are padded to a multiple of this, and one pass over a strip takes this many.
AXES_AT_ONCE = 3


@inline
def _at(index: int) -> np.uint64:
    return np.uint64(index)


@jit_fast
def contract(
    strip: Array,
    n_rows: int,
    width: int,
    row: int,
    column: int,
    V: Array,
    out: Array,
    mirrored: Array,
    corner: tuple[int, int],
    symmetric: bool,
) -> None:
    """Add strip @ V to `out` and, if symmetric, strip.T @ V to `mirrored`.

    The strip starts at (row, column) of the matrix, and the results at `corner`. A symmetric
    matrix is used above its diagonal only.
    """
    for k in range(n_rows * width, ROWS * width):
        strip[_at(k)] = 0
    if symmetric and row + n_rows > column:
        for i in range(n_rows):
            for j in range(min(width, row + i - column + 1)):
                strip[_at(i * width + j)] = 0
    zero = strip.dtype.type(0)
    shift = column - corner[1]
    for c in range(V.shape[0]):
        for i in range(0, n_rows, 4):
            s0, s1, s2, s3 = zero, zero, zero, zero
            u0, u1, u2, u3 = zero, zero, zero, zero
            if symmetric:
                u0, u1 = V[c, row + i], V[c, row + i + 1]
                u2, u3 = V[c, row + i + 2], V[c, row + i + 3]
            for j in range(width):
                k = i * width + j
                a0, a1 = strip[_at(k)], strip[_at(k + width)]
                a2, a3 = strip[_at(k + 2 * width)], strip[_at(k + 3 * width)]
                v = V[c, _at(column + j)]
                s0 += a0 * v
                s1 += a1 * v
                s2 += a2 * v
                s3 += a3 * v
                if symmetric:
                    mirrored[c, _at(shift + j)] += a0 * u0 + a1 * u1 + a2 * u2 + a3 * u3
            first = row + i - corner[0]
            out[c, first] += s0
            out[c, first + 1] += s1
            out[c, first + 2] += s2
            out[c, first + 3] += s3


@jit
def fill_distances(
    strip: Array, n_rows: int, width: int, row: int, column: int, targets: Array, sources: Array
) -> None:
    """Write squared distances to the strip. Points are stored one axis to a row."""
    for axis in range(0, targets.shape[0], AXES_AT_ONCE):
        for i in range(n_rows):
            x0, x1, x2 = (
                targets[axis, row + i],
                targets[axis + 1, row + i],
                targets[axis + 2, row + i],
            )
            for j in range(width):
                d0 = x0 - sources[axis, _at(column + j)]
                d1 = x1 - sources[axis + 1, _at(column + j)]
                d2 = x2 - sources[axis + 2, _at(column + j)]
                z = d0 * d0 + d1 * d1 + d2 * d2
                if axis:
                    z += strip[_at(i * width + j)]
                strip[_at(i * width + j)] = z


@jit
def _flush(partial: Array, mirrored: Array, start: int, width: int) -> None:
    """Move column sums from the working precision to float64, before rounding builds up."""
    for c in range(partial.shape[0]):
        for j in range(width):
            mirrored[c, _at(start + j)] += partial[c, _at(j)]
            partial[c, _at(j)] = 0


@jit
def distance_block(
    rows: tuple[int, int],
    columns: tuple[int, int],
    targets: Array,
    sources: Array,
    address: int,
    params: Array,
    V: Array,
    out: Array,
    mirrored: Array,
    symmetric: bool,
) -> None:
    """One block of a distance kernel, from differences of coordinates."""
    strip = np.empty(ROWS * WIDTH, V.dtype)
    partial = np.zeros((V.shape[0], WIDTH), V.dtype)
    for column in range(columns[0], columns[1], WIDTH):
        width = min(WIDTH, columns[1] - column)
        stop = min(rows[1], column + width) if symmetric else rows[1]
        for row in range(rows[0], stop, ROWS):
            n_rows = min(ROWS, stop - row)
            fill_distances(strip, n_rows, width, row, column, targets, sources)
            apply_profile(address, params, strip, n_rows * width)
            contract(
                strip, n_rows, width, row, column, V, out, partial, (rows[0], column), symmetric
            )
            if symmetric and ((row + ROWS) % WIDTH == 0 or row + ROWS >= stop):
                _flush(partial, mirrored, column - columns[0], width)


@jit_fast
def repair_distances(
    strip: Array, n_rows: int, width: int, row: int, column: int, X: Array, Y: Array, floors: Array
) -> None:
    """Recompute from differences the squared distances that fell below their row's floor."""
    for i in range(n_rows):
        floor, low = floors[row + i], False
        for j in range(width):
            low |= strip[_at(i * width + j)] < floor
        if low:
            for j in range(width):
                if strip[i * width + j] < floor:
                    z = 0.0
                    for axis in range(X.shape[1]):
                        z += (X[row + i, axis] - Y[column + j, axis]) ** 2
                    strip[i * width + j] = z


@jit
def argument_tile(
    tile: Array,
    rows: tuple[int, int],
    columns: tuple[int, int],
    corner: tuple[int, int],
    repair: tuple[Array, Array, Array],
    address: int,
    params: Array,
    V: Array,
    out: Array,
    mirrored: Array,
    symmetric: bool,
) -> None:
    """One tile whose arguments a matrix product has written, with ROWS rows to spare."""
    X, Y, floors = repair
    column, width = columns[0], columns[1] - columns[0]
    partial = np.zeros((V.shape[0], width), V.dtype)
    for row in range(rows[0], rows[1], ROWS):
        n_rows = min(ROWS, rows[1] - row)
        strip = tile[(row - rows[0]) * width :]
        if len(floors):
            repair_distances(strip, n_rows, width, row, column, X, Y, floors)
        apply_profile(address, params, strip, n_rows * width)
        contract(strip, n_rows, width, row, column, V, out, partial, (corner[0], column), symmetric)
    if symmetric:
        _flush(partial, mirrored, column - corner[1], width)
