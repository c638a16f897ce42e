"""Dask frames and series, read so that the rows of one keep their partners in another.

Dask optimises each selection from a frame by itself, and a shuffle orders its rows by chance. Two
selections that are computed apart therefore need not line up. Here they are one expression.
"""

from typing import Any

import numpy as np

from ...utils.caller import warn_caller
from ...utils.typing import Array
from ..tables import Kind, encode
from .arrays import is_dask_array, is_dask_frame

# Dask's tasks that move rows between partitions have one of these words in their names.
_SHUFFLING = ("shuffle", "hash-join", "hashjoin")


def partitions_together(X: Any, *columns: Any) -> list[list[Any]] | None:
    """For a frame and for each of the `columns`, the delayed partitions, or None if it has none.

    The result is None unless X is a frame, and every column is a constant or partitioned alike.
    """
    lazy = [each for each in columns if each is not None and not np.isscalar(each)]
    if not is_dask_frame(X) or X.ndim != 2:
        return None
    if not all(is_dask_frame(each) and each.npartitions == X.npartitions for each in lazy):
        return None
    from dask.dataframe import map_partitions

    joined = map_partitions(
        _as_tuple, X, *lazy, meta=(None, object), enforce_metadata=False, align_dataframes=False
    ).to_delayed()
    parts = iter([[each[place] for each in joined] for place in range(1 + len(lazy))])
    return [next(parts) if is_dask_frame(each) else [each] * len(joined) for each in (X, *columns)]


def count_rows(X: Any) -> Array:
    """The number of rows in each partition of a frame."""
    return np.asarray(X.map_partitions(len).compute())


def rows_together(rows: Array, X: Any, *columns: Any) -> list[Any]:
    """The rows at these rising positions, of a frame and of series that are partitioned alike."""
    import pandas as pd
    from dask import compute

    partitions = partitions_together(X, *columns)
    if partitions is None:
        raise ValueError("The partitions of y differ from those of X. Select both from one frame.")
    starts = np.append(0, np.cumsum(count_rows(X)))
    offsets = np.split(rows, np.searchsorted(rows, starts[1:-1]))
    taken = [
        [part.iloc[own - start] for part, own, start in zip(parts, offsets, starts)]
        for parts in partitions
    ]
    return [pd.concat(parts) for parts in compute(*taken)]


def warn_if_shuffled_apart(X: Any, *columns: Any) -> None:
    """Warn if the rows of X were shuffled, and those of a column that belongs to them not alike."""
    others = [each for each in columns if each is not None and not np.isscalar(each)]
    if any(_shuffles(each) != _shuffles(X) for each in others):
        warn_caller(
            "X and y or sample_weight come from separate shuffles of a Dask frame, as after merge, "
            "set_index or sort_values, so their rows may not line up. Pass them as selections from "
            "one frame, or call persist() on it first."
        )


def header(X: Any) -> Any:
    """A pandas frame without rows, with the columns of a Dask frame; or the like of an array."""
    if not is_dask_frame(X):
        return np.empty((0, X.shape[-1]), X.dtype)
    import pandas as pd

    empty = pd.DataFrame({place: pd.Series(dtype=dtype) for place, dtype in enumerate(X.dtypes)})
    return empty.set_axis(X.columns, axis=1)


def encoded(X: Any, kinds: list[Kind]) -> Any:
    """A Dask collection of mixed columns as one of numbers. See `tables.encode`."""
    if is_dask_array(X):
        return X.rechunk({1: -1}).map_blocks(encode, kinds, meta=np.empty((0, 0)))
    return X.map_partitions(_Encoder(kinds), meta=_Encoder(kinds)(header(X)))


class _Encoder:
    def __init__(self, kinds: list[Kind]) -> None:
        self.kinds = kinds

    def __call__(self, frame: Any) -> Any:
        return type(frame)(encode(frame, self.kinds), frame.index, frame.columns)


def _as_tuple(*partitions: Any) -> tuple[Any, ...]:
    return partitions


def _shuffles(X: Any) -> set[str]:
    if not is_dask_array(X) and not is_dask_frame(X):
        return set()
    graph = (X.optimize() if is_dask_frame(X) else X).__dask_graph__()
    names = {str(key[0] if isinstance(key, tuple) else key) for key in graph}
    return {name for name in names if any(word in name.lower() for word in _SHUFFLING)}
