"""Orthonormalisation of a block of vectors, from the eigenvectors of its Gram matrix."""

import numpy as np

from ...utils.parallel import matmul
from ...utils.typing import Array
from .cg import column_dots


def orthonormal_complement(V: Array, against: list[Array], n_threads: int = 1) -> Array:
    """An orthonormal basis for what V adds to some orthonormal blocks."""
    for _ in range(3):
        before = column_dots(V, V)
        for block in against:
            V = V - matmul(block, matmul(block.T, V, n_threads), n_threads)
        gram = matmul(V.T, V, n_threads)
        scale = np.where(np.diag(gram) > 1e-28 * before, np.diag(gram), np.inf) ** -0.5
        sizes, directions = np.linalg.eigh(gram * scale * scale[:, None])
        kept = sizes > 1e-14 * len(sizes)
        V = matmul(V, scale[:, None] * directions[:, kept] / np.sqrt(sizes[kept]), n_threads)
        # Rounding is amplified by as much as the vectors shrank; a second pass removes it.
        if not kept.any() or (sizes[kept].min() * np.diag(gram) > 1e-5 * before).all():
            break
    return V
