"""Small Chebyshev matrices on [-1, 1], each computed once.

See Trefethen, Approximation Theory and Approximation Practice (SIAM, 2013), chapters 2 to 4.
"""

from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ....utils.typing import Array


@cache
def nodes(count: int) -> Array:
    """Return Chebyshev's extreme points, ascending. They include both ends, where errors peak."""
    return -np.cos(np.pi * np.arange(count) / (count - 1))


@cache
def to_coefficients(count: int) -> Array:
    """Return the matrix that takes values at `nodes` to their interpolant's coefficients."""
    return np.linalg.inv(chebvander(nodes(count), count - 1))


@cache
def restriction(count: int) -> Array:
    """Return R with T_i((x + 1) / 2) = sum_j R[i, j] T_j(x): a box's basis on its upper half."""
    values = chebvander((nodes(count) + 1) / 2, count - 1)
    return np.tril((to_coefficients(count) @ values).T)


def grid(lines: list[Array]) -> Array:
    """Return the tensor product of `lines` as three rows of coordinates; spare rows are zero."""
    shape = [len(line) for line in lines]
    points = np.zeros((3, *shape))
    for axis, line in enumerate(lines):
        points[axis] = line.reshape([-1] + [1] * (len(lines) - 1 - axis))
    return points.reshape(3, -1)


def along_each_axis(matrices: list[Array], rows: Array) -> Array:
    """Apply one matrix to each axis of the tensors that are flattened in `rows`."""
    values = rows.T
    for matrix in matrices:
        # Each product consumes the leading axis and appends the new one at the end.
        values = values.reshape(matrix.shape[1], -1).T @ matrix.T
    return values.reshape(len(rows), -1)
