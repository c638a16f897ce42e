"""Tables of numbers, categories and gaps, as the arrays of numbers that a metric compares."""

import numbers
from hashlib import blake2b
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..utils.missing import values_and_gaps
from ..utils.typing import Array

# What a column holds: "number", "category", or the levels of an ordered category, lowest first.
Kind = str | list[Any]

# A category's code is a hash of this many bytes, which float64 holds exactly.
_CODE_BYTES = 6


def column_names(X: Any) -> list[Any] | None:
    """The names of the columns of a pandas, polars or Arrow table, or None for anything else."""
    names = getattr(X, "column_names", getattr(X, "columns", None))
    return None if names is None else list(names)


def text_columns(X: Any) -> list[Any]:
    """The names, or else the positions, of the columns that cannot be read as numbers."""
    if column_names(X) is None and np.asarray(X, object).ndim != 2:
        return []
    found = []
    for name, column in _named_columns(X):
        values, gaps = values_and_gaps(column)
        try:
            values[~gaps].astype(np.float64)
        except (TypeError, ValueError):
            found.append(name)
    return found


def column_kinds(X: Any, categorical: Any = None) -> list[Kind]:
    """What each column holds. `categorical` names, numbers or masks further columns of codes."""
    columns = _named_columns(X)
    marked = _marked([name for name, _ in columns], categorical)
    return ["category" if mark else _kind(column) for (_, column), mark in zip(columns, marked)]


def encode(X: Any, kinds: list[Kind]) -> Array:
    """The table in float64: numbers as they are, a code for each category, and NaN for a gap.

    A code depends on the category alone, so one that a fit has not seen differs from all others.
    """
    columns = _named_columns(X)
    if len(columns) != len(kinds):
        raise ValueError(f"X has {len(columns)} features, but {len(kinds)} features are expected.")
    encoded = [_encoded(name, column, kind) for (name, column), kind in zip(columns, kinds)]
    return np.column_stack(encoded)


def _named_columns(X: Any) -> list[tuple[Any, Any]]:
    names = column_names(X)
    if names is not None:
        columns = [X.iloc[:, j] if hasattr(X, "iloc") else X[name] for j, name in enumerate(names)]
        return list(zip(names, columns))
    if sp.issparse(X):
        raise ValueError("metric='gower' compares dense rows. Pass X.toarray(), or use 'jaccard'.")
    X = X if isinstance(X, np.ndarray) else np.asarray(X, object)
    if X.ndim != 2 or not X.shape[1]:
        raise ValueError(f"X has shape {X.shape}, but must be a table. Reshape your data.")
    return list(enumerate(X.T))


def _marked(names: list[Any], categorical: Any) -> list[bool]:
    chosen = [] if categorical is None else np.ravel(np.asarray(categorical, object)).tolist()
    if len(chosen) == len(names) and all(isinstance(each, bool | np.bool_) for each in chosen):
        return chosen
    marked = [False] * len(names)
    for each in chosen:
        known = names if each in names else range(len(names))
        if isinstance(each, bool | np.bool_) or each not in known:
            raise ValueError(
                f"metric_params['categorical'] has {each!r}, which is no column of X. Give the "
                f"columns' names or positions, or a mask of all {len(names)}."
            )
        marked[known.index(each)] = True
    return marked


def _kind(column: Any) -> Kind:
    dtype: Any = getattr(column, "dtype", getattr(column, "type", None))
    if getattr(dtype, "ordered", False) and hasattr(dtype, "categories"):
        return list(dtype.categories)
    if str(dtype).lower().startswith(("categor", "dictionary", "enum", "str", "large_str")):
        return "category"
    values, gaps = values_and_gaps(column)
    if values.dtype != object:
        return "category" if values.dtype.kind in "US" else "number"
    return "number" if all(map(_is_quantity, set(values[~gaps]))) else "category"


def _is_quantity(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.bool_) or any(
        hasattr(value, name) for name in ("toordinal", "total_seconds")
    )


def _quantity(value: Any) -> float:
    """A number, or the seconds of a duration or since 1970."""
    if hasattr(value, "total_seconds"):
        return float(value.total_seconds())
    if getattr(value, "tzinfo", None) is not None:
        return float(value.timestamp())
    if hasattr(value, "toordinal"):
        return float(np.datetime64(value, "us").astype(np.int64) / 1e6)
    return float(value)


def _code(value: Any) -> float:
    """A number stands for itself, so that 1 and 1.0 are one category, as in a column with gaps."""
    if isinstance(value, numbers.Real | np.bool_) and abs(float(value)) < 2**53:
        return float(value)
    return float(int.from_bytes(blake2b(str(value).encode(), digest_size=_CODE_BYTES).digest()))


def _encoded(name: Any, column: Any, kind: Kind) -> Array:
    values, gaps = values_and_gaps(column)
    if values.dtype.kind in "mM":
        since = values if values.dtype.kind == "m" else values - np.datetime64(0, "s")
        return np.asarray(since / np.timedelta64(1, "s"))
    encoded, present = np.full(len(values), np.nan), values[~gaps]
    if isinstance(kind, list):
        # A level that the fit has not seen has no place in the order, and is a gap.
        codes = {level: float(rank) for rank, level in enumerate(kind)}
        encoded[~gaps] = [codes.get(value, np.nan) for value in present.tolist()]
    elif values.dtype.kind in "biuf" and (kind == "number" or values.dtype.kind in "bf"):
        encoded[~gaps] = present
    else:
        convert = _quantity if kind == "number" else _code
        try:
            codes = {value: convert(value) for value in set(present.tolist())}
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The column {name!r} held numbers in fit, but now it does not: {error}."
            ) from None
        encoded[~gaps] = [codes[value] for value in present.tolist()]
    return encoded
