"""Compiled loops over many small symmetric matrices at once.

The matrices are packed: entry (a, b), for b <= a, of the matrix in lane k is at
``[a (a + 1) / 2 + b, k]``. Every inner loop runs over the lanes, and so vectorises.
"""

import numpy as np

from ...utils.jit import inline, jit, jit_fast
from ...utils.typing import Array


@inline
def _row(a: int) -> int:
    return a * (a + 1) // 2


@jit
def packed_distances(coordinates: Array, out: Array) -> None:
    """Write the squared distances of points, (n_features, size, n_lanes), to `out`."""
    n_features, size, n_lanes = coordinates.shape
    for a in range(size):
        for b in range(a + 1):
            z = out[_row(a) + b]
            z[:] = 0.0
            for axis in range(n_features):
                x, y = coordinates[axis, a], coordinates[axis, b]
                for k in range(n_lanes):
                    z[k] += (x[k] - y[k]) ** 2


@jit_fast
def weighted_distances(coordinates: Array, weights: Array, out: Array) -> None:
    """Add to `out`, for each axis, its part of the packed squared distances times `weights`."""
    n_features, size, n_lanes = coordinates.shape
    for a in range(size):
        for b in range(a):
            weight = weights[_row(a) + b]
            for axis in range(n_features):
                x, y = coordinates[axis, a], coordinates[axis, b]
                total = 0.0
                for k in range(n_lanes):
                    total += weight[k] * (x[k] - y[k]) ** 2
                out[axis] += total


@jit
def cholesky(packed: Array, noise: Array) -> None:
    """Replace each matrix by the factor L of ``matrix + diag(noise)``.

    `noise` has shape (size, n_lanes), and a point with infinite noise has no effect. In exact
    arithmetic a pivot is at least its noise, and one that rounding has lowered is raised to that.
    """
    size, n_lanes = noise.shape
    total = np.empty(n_lanes)
    for a in range(size):
        for b in range(a + 1):
            entry = packed[_row(a) + b]
            for k in range(n_lanes):
                total[k] = entry[k]
            i, j = _row(a), _row(b)
            for c in range(0, b - 3, 4):
                for k in range(n_lanes):
                    first = packed[i + c, k] * packed[j + c, k]
                    first += packed[i + c + 1, k] * packed[j + c + 1, k]
                    second = packed[i + c + 2, k] * packed[j + c + 2, k]
                    second += packed[i + c + 3, k] * packed[j + c + 3, k]
                    total[k] -= first + second
            for c in range(b - b % 4, b):
                for k in range(n_lanes):
                    total[k] -= packed[i + c, k] * packed[j + c, k]
            # The diagonal holds the reciprocals of the factor's.
            if b < a:
                for k in range(n_lanes):
                    entry[k] = total[k] * packed[j + b, k]
            else:
                for k in range(n_lanes):
                    entry[k] = 1 / np.sqrt(max(total[k], 0.0) + noise[a, k])


@jit
def solve_lower(packed: Array, vectors: Array) -> None:
    """Multiply vectors, (size, n_lanes), by the inverse of L, in place."""
    size, n_lanes = vectors.shape
    total = np.empty(n_lanes)
    for a in range(size):
        for k in range(n_lanes):
            total[k] = vectors[a, k]
        for b in range(a):
            for k in range(n_lanes):
                total[k] -= vectors[b, k] * packed[_row(a) + b, k]
        for k in range(n_lanes):
            vectors[a, k] = total[k] * packed[_row(a) + a, k]


@jit
def solve_upper(packed: Array, vectors: Array) -> None:
    """Multiply vectors, (size, n_lanes), by the inverse of L', in place."""
    size, n_lanes = vectors.shape
    total = np.empty(n_lanes)
    for a in range(size - 1, -1, -1):
        for k in range(n_lanes):
            total[k] = vectors[a, k] * packed[_row(a) + a, k]
        for k in range(n_lanes):
            vectors[a, k] = total[k]
        for b in range(a):
            for k in range(n_lanes):
                vectors[b, k] -= total[k] * packed[_row(a) + b, k]


@jit
def scale_by_pairs(packed: Array, g: Array, u: Array) -> None:
    """Multiply each entry (a, b) by ``g[a] u[b] + g[b] u[a]``."""
    size, n_lanes = g.shape
    for a in range(size):
        for b in range(a + 1):
            entry = packed[_row(a) + b]
            for k in range(n_lanes):
                entry[k] *= g[a, k] * u[b, k] + g[b, k] * u[a, k]
