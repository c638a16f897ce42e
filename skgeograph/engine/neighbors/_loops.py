"""Compiled loops of the exact search among sparse rows, used on large inputs only."""

import numpy as np

from ...utils.jit import jit
from ...utils.typing import Array


@jit
def subtract_sparse_products(
    starts: Array,
    columns: Array,
    values: Array,
    other_starts: Array,
    other_columns: Array,
    other_values: Array,
    out: Array,
) -> None:
    """Subtract the product of two CSR matrices from the dense array `out`."""
    for i in range(len(out)):
        for entry in range(starts[i], starts[i + 1]):
            inner, value = columns[entry], values[entry]
            for other in range(other_starts[inner], other_starts[inner + 1]):
                out[i, np.uint64(other_columns[other])] -= value * other_values[other]


@jit
def sparse_distances(
    starts: Array,
    columns: Array,
    values: Array,
    other_starts: Array,
    other_columns: Array,
    other_values: Array,
    rows: Array,
    listed: Array,
    z: Array,
) -> None:
    """Fill z with squared distances between listed rows of two CSR matrices with sorted columns."""
    for i in range(len(rows)):
        for j in range(listed.shape[1]):
            a, a_stop = starts[rows[i]], starts[rows[i] + 1]
            b, b_stop = other_starts[listed[i, j]], other_starts[listed[i, j] + 1]
            total = 0.0
            while a < a_stop and b < b_stop:
                in_a, in_b = columns[a] <= other_columns[b], other_columns[b] <= columns[a]
                total += (in_a * values[a] - in_b * other_values[b]) ** 2
                a += in_a
                b += in_b
            for entry in range(a, a_stop):
                total += values[entry] ** 2
            for entry in range(b, b_stop):
                total += other_values[entry] ** 2
            z[i, j] = total
