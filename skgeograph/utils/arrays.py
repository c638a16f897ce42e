"""Stand-ins for NumPy functions whose overhead is a noticeable part of a small fit."""

import numpy as np

from .typing import Array


def median(values: Array) -> float:
    """``np.median`` of a vector that is not empty and has no NaN."""
    half = len(values) // 2
    ordered = np.partition(values, half)
    upper = ordered[half]
    return float(upper if len(values) % 2 else (ordered[:half].max() + upper) / 2)


def take_columns(table: Array, columns: Array) -> Array:
    """``np.take_along_axis(table, columns, axis=1)``."""
    return table.take(columns + table.shape[1] * np.arange(len(table))[:, None])


def row_maxima(table: Array) -> Array:
    """``table.max(axis=1)``, which is slow for short rows."""
    return take_columns(table, table.argmax(axis=1)[:, None])[:, 0]
