"""Laplacians of sparse graphs, and their approximate Cholesky factors.

The factorisation is that of Kyng and Sachdeva (2016) in the form of Gao, Kyng and Spielman
(2023), from the approx-chol package, which no other module imports. Set-up and each solve
take time near-linear in the edges.
"""

import approx_chol
import numpy as np
import scipy.sparse as sp

from ...utils.typing import Array, Sparse
from ...utils.validation import compact_csr


def laplacian_of(W: Sparse, ground: Array | None = None) -> Sparse:
    """D - W + diag(ground), for a symmetric W with a zero diagonal."""
    diagonal = W.sum(axis=1) if ground is None else W.sum(axis=1) + ground
    return compact_csr(sp.diags_array(diagonal) - W)


class Factor:
    """An approximation to (L + diag(ground))^+ that is good enough to precondition.

    On a component without ground, solutions have mean zero. A cut weaker than about 1e-15 of
    the degrees beside it is lost to rounding.
    """

    def __init__(self, W: Sparse, ground: Array | None = None, seed: int = 0) -> None:
        config = approx_chol.Config(seed=seed, backend=approx_chol.Backend.Approximate())
        # The package refuses a matrix whose halves differ by more than a few roundings.
        halves = sp.csr_array(W) / 2
        self._factor = approx_chol.factorize(laplacian_of(halves + halves.T, ground), config)

    def solve(self, B: Array) -> Array:
        """The approximate solution for a vector, or for each column of a matrix."""
        rows = np.ascontiguousarray(B.T, np.float64).reshape(-1, len(B))
        out = np.empty_like(rows)
        for b, x in zip(rows, out):
            self._factor.solve_into(b, x)
        return np.ascontiguousarray(out.T).reshape(B.shape)
