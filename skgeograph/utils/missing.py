"""Columns with gaps, from any container, as arrays whose values keep their own types."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .typing import Array


def is_missing(value: Any) -> bool:
    """Whether a value is None, NaN or pandas' NA."""
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA is not even unequal to itself.
        return True


def _columns(table: Any) -> list[Any]:
    """The columns of a table of pandas, polars or Arrow."""
    if hasattr(table, "iloc"):
        return [column for _, column in table.items()]
    return list(table.get_columns() if hasattr(table, "get_columns") else table.columns)


def _values(y: Any) -> Array:
    """NumPy would spell out the markers among names in a list, and make floats of integers."""
    if sp.issparse(y):
        return np.asarray(y.toarray())
    if isinstance(getattr(y, "dtype", None), np.dtype) and y.dtype.kind != "T":
        return np.asarray(y)
    if hasattr(y, "columns"):
        parts = [_values(column) for column in _columns(y)]
        same = len({part.dtype for part in parts}) == 1
        return np.column_stack(parts if same else [part.astype(object) for part in parts])
    for method in ("to_pylist", "to_list", "tolist"):
        if hasattr(y, method):
            return np.asarray(getattr(y, method)(), object)
    return np.asarray(y, object)


def values_and_gaps(y: Any) -> tuple[Array, Array]:
    """The values of y, each of its own type, and the mask of those that are missing."""
    values = _values(y)
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported: y holds complex numbers.")
    if values.dtype == object:
        with np.errstate(invalid="ignore"):  # Comparing a NaN can raise the processor's flag.
            missing = np.asarray(np.frompyfunc(is_missing, 1, 1)(values), bool)
    else:
        missing = np.isnan(values) if values.dtype.kind == "f" else np.zeros(values.shape, bool)
    return values, missing | np.ma.getmask(y)


def as_masked(y: Any) -> Array:
    """y as an array that is masked where a value is missing. It reads as y itself does."""
    return np.ma.masked_array(*values_and_gaps(y))
