"""Compiled distances between listed pairs of rows, for inputs too large for SciPy's `cdist`.

Every formula gives nothing for a column in which both rows are zero, so sparse rows need only the
columns that either of them stores. Sums are taken in float64.
"""

import numpy as np

from ...utils.jit import jit, jit_fast
from ...utils.typing import Array

# The formulas. `POWERS` is the sum of |x - y|^p, and `UNEQUAL` counts the columns that differ.
MANHATTAN, SQUARES, CHEBYSHEV, POWERS, CANBERRA, BRAY_CURTIS, UNEQUAL, PRODUCT = range(8)
# Manhattan's formula in float32, which is four times faster, to shortlist float32 rows.
SINGLE_MANHATTAN = 8


@jit_fast
def _evaluate(formula: int, p: float, x: Array, y: Array) -> float:
    total = 0.0
    if formula == MANHATTAN:
        for i in range(len(x)):
            total += abs(np.float64(x[i]) - y[i])
    elif formula == SINGLE_MANHATTAN:
        single = np.float32(0)
        for i in range(len(x)):
            single += abs(np.float32(x[i] - y[i]))
        total = np.float64(single)
    elif formula == SQUARES:
        for i in range(len(x)):
            total += (np.float64(x[i]) - y[i]) ** 2
    elif formula == CHEBYSHEV:
        # Floats of one sign are ordered like their bits, and a maximum of integers vectorises.
        bits = np.int64(0)
        for i in range(len(x)):
            bits = max(bits, np.float64(abs(np.float64(x[i]) - y[i])).view(np.int64))
        total = np.int64(bits).view(np.float64)
    elif formula == POWERS:
        for i in range(len(x)):
            gap = abs(np.float64(x[i]) - y[i])
            if gap > 0:
                total += gap**p
    elif formula == CANBERRA:
        for i in range(len(x)):
            size = abs(np.float64(x[i])) + abs(np.float64(y[i]))
            total += abs(np.float64(x[i]) - y[i]) / (size + (size == 0))
    elif formula == BRAY_CURTIS:
        size = np.float64(0)
        for i in range(len(x)):
            total += abs(np.float64(x[i]) - y[i])
            size += abs(np.float64(x[i]) + y[i])
        total = total / size if total > 0 else 0.0
    elif formula == UNEQUAL:
        for i in range(len(x)):
            total += 1.0 if x[i] != y[i] else 0.0
    else:
        for i in range(len(x)):
            total += np.float64(x[i]) * y[i]
    return total


@jit
def dense_pairs(
    formula: int, p: float, queries: Array, X: Array, listed: Array, out: Array
) -> None:
    """Fill out[i, j] with the formula of queries[i] and X[listed[i, j]]."""
    # In a comparison with all rows, a few of them stay in the cache while the queries pass by.
    for first in range(0, listed.shape[1], 32):
        for i in range(len(queries)):
            for j in range(first, min(first + 32, listed.shape[1])):
                out[i, j] = _evaluate(formula, p, queries[i], X[listed[i, j]])


@jit
def sparse_pairs(
    formula: int,
    p: float,
    queries: tuple[Array, Array, Array],
    X: tuple[Array, Array, Array],
    listed: Array,
    out: Array,
) -> None:
    """`dense_pairs` for CSR matrices with sorted columns, each as (indptr, indices, data)."""
    starts, columns, values = queries
    other_starts, other_columns, other_values = X
    x, y = np.empty(0), np.empty(0)
    for i in range(len(listed)):
        for j in range(listed.shape[1]):
            a, a_stop = starts[i], starts[i + 1]
            b, b_stop = other_starts[listed[i, j]], other_starts[listed[i, j] + 1]
            longest = a_stop - a + b_stop - b
            if longest > len(x):
                x, y = np.empty(2 * longest), np.empty(2 * longest)
            size = 0
            while a < a_stop and b < b_stop:
                in_x, in_y = columns[a] <= other_columns[b], other_columns[b] <= columns[a]
                x[size], y[size] = in_x * values[a], in_y * other_values[b]
                a += in_x
                b += in_y
                size += 1
            for entry in range(a, a_stop):
                x[size], y[size] = values[entry], 0.0
                size += 1
            for entry in range(b, b_stop):
                x[size], y[size] = 0.0, other_values[entry]
                size += 1
            out[i, j] = _evaluate(formula, p, x[:size], y[:size])
