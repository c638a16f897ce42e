"""Columns with gaps, from any container, as arrays whose values keep their own types."""

from typing import Any

import numpy as np

from .typing import Array


def is_missing(value: Any) -> bool:
    """Whether a value is None, NaN or pandas' NA."""
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA is not even unequal to itself.
        return True


def values_and_gaps(y: Any) -> tuple[Array, Array]:
    """The values of y, each of its own type, and the mask of those that are missing."""
    # NumPy would spell out the markers among names in a list, and make floats of nullable integers.
    plain = isinstance(getattr(y, "dtype", None), np.dtype) and y.dtype.kind != "T"
    values = np.asarray(
        y if plain or not hasattr(y, "to_list") else y.to_list(), None if plain else object
    )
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
