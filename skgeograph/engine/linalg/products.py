"""Products of a sparse matrix with a block of vectors, shared between threads by rows."""

import numpy as np
import scipy.sparse as sp

from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Sparse

# Stored entries in one task: enough to outweigh handing it to a thread.
_TASK_ENTRIES = 1 << 18


class SparseProduct:
    """V -> W @ V. Each row is summed as by SciPy, so threads change no result."""

    def __init__(self, W: Sparse, n_threads: int) -> None:
        self.W = W = W.tocsr()
        self.n_threads = n_threads
        n = W.shape[0]
        parts = slices(n, max(1, _TASK_ENTRIES * n // max(W.nnz, 1)))
        self._blocks = [(rows, _row_view(W, rows)) for rows in parts] if len(parts) > 1 else []

    def __call__(self, V: Array) -> Array:
        if not self._blocks:
            return self.W @ V
        V = np.ascontiguousarray(V)
        result = np.empty((self.W.shape[0], *V.shape[1:]), np.result_type(self.W.dtype, V))

        def multiply(block: tuple[slice, Sparse]) -> None:
            result[block[0]] = block[1] @ V

        run_all(multiply, self._blocks, self.n_threads)
        return result


def _row_view(W: Sparse, rows: slice) -> Sparse:
    """W[rows], sharing the entries of W. The constructor would copy them."""
    first, last = W.indptr[rows.start], W.indptr[rows.stop]
    view = sp.csr_array((rows.stop - rows.start, W.shape[1]), dtype=W.dtype)
    view.indptr = W.indptr[rows.start : rows.stop + 1] - first
    view.indices = W.indices[first:last]
    view.data = W.data[first:last]
    return view
