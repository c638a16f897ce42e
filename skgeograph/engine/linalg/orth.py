"""Orthonormalisation of a block of vectors, from the eigenvectors of its Gram matrix."""

import numpy as np

from ...utils.parallel import matmul
from ...utils.typing import Array
from .cg import column_dots

# For each size of a float, three fractions of a squared length. A vector that has shrunk below the
# first is rounding error, and so is a direction below the second. The third needs another pass.
_LIMITS = {8: (1e-28, 1e-14, 1e-5), 4: (1e-12, 1e-13, 1e-4)}


def orthonormal_complement(V: Array, against: list[Array], n_threads: int = 1) -> Array:
    """An orthonormal basis for what V adds to some orthonormal blocks, in V's precision."""
    vanished, dependent, shrunk = _LIMITS[V.itemsize]
    for _ in range(3):
        before = column_dots(V, V)
        for block in against:
            V = V - matmul(block, matmul(block.T, V, n_threads), n_threads)
        wide = V.astype(np.float64, copy=False)
        gram = matmul(wide.T, wide, n_threads)
        scale = np.where(np.diag(gram) > vanished * before, np.diag(gram), np.inf) ** -0.5
        sizes, directions = np.linalg.eigh(gram * scale * scale[:, None])
        kept = sizes > dependent * len(sizes)
        mixing = scale[:, None] * directions[:, kept] / np.sqrt(sizes[kept])
        V = matmul(V, mixing.astype(V.dtype, copy=False), n_threads)
        # Rounding is amplified by as much as the vectors shrank; a second pass removes it.
        if not kept.any() or (sizes[kept].min() * np.diag(gram) > shrunk * before).all():
            break
    return V
