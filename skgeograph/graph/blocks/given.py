"""The answers for the rows of a Dask collection, amended by their given labels or targets."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...utils.typing import Array
from .arrays import is_dask_array, shared, with_known_chunks
from .inputs import aligned_blocks

# Takes the answers for some rows, their y, and the mask of those that have a weight.
Amend = Callable[[Array, Any, Array], Array]


def amended(answers: Any, X: Any, y: Any, sample_weight: Any, amend: Amend) -> Any:
    """The answers for the rows of X after `amend`. They stay lazy if they are."""
    if not is_dask_array(answers):
        return _on_block(answers, y, sample_weight, amend)
    import dask.array as da
    from dask import delayed

    parts = zip(answers.to_delayed().ravel(), aligned_blocks(X, y, sample_weight), strict=True)
    sent = shared(amend)
    blocks = [
        da.from_delayed(
            delayed(_on_block)(part, labels, weights, sent),
            (size, *answers.shape[1:]),
            meta=np.empty((0, *answers.shape[1:]), answers.dtype),
        )
        for size, (part, (_, labels, weights)) in zip(answers.chunks[0], parts, strict=True)
    ]
    return da.concatenate(blocks, allow_unknown_chunksizes=True)


def with_entries(table: Any, rows: Array, columns: slice, values: Array) -> Any:
    """A copy of a table, which may be lazy, with other values in some of its rows."""
    table = with_known_chunks(table).copy()
    table[rows, columns] = values
    return table


def _on_block(answers: Array, y: Any, weights: Any, amend: Amend) -> Array:
    weights = 1.0 if weights is None else np.asarray(weights, np.float64)
    y = y.compute() if hasattr(y, "compute") else y
    return amend(answers, y, np.broadcast_to(weights > 0, len(answers)))
