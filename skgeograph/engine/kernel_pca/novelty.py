"""How far points lie from the span of the components, in the kernel's feature space.

References
----------
H. Hoffmann, "Kernel PCA for novelty detection", Pattern Recognition 40 (2007).
"""

import numpy as np

from ...utils.typing import Array, Points
from ..regression.expansion import Expansion, Products

# Reconstruction errors are differences of terms near K(x, x), so those need many digits.
_ACCURACY = 1e-8


class Subspace:
    """The components' affine subspace, through the point with the coefficients `centre`.

    Components that were corrected on sampled rows are not exactly orthonormal. They are made so
    here, so that each error is a true squared distance.
    """

    def __init__(self, expansion: Expansion, centre: Array, products: Products) -> None:
        points, coefficients, _ = expansion
        both = np.column_stack([centre, coefficients[:, coefficients.any(axis=0)]])
        self._functions = Expansion(points, both, np.zeros(both.shape[1]))
        gram = both.T @ products.evaluate(self._functions, points, _ACCURACY)
        self._at_centre = gram[0]
        self._inverse = np.linalg.pinv(gram[1:, 1:], hermitian=True)

    def squared_distances(self, X: Points, products: Products) -> tuple[Array, Array]:
        """Each point's squared distance from the subspace, and from its centre."""
        values = products.evaluate(self._functions, X, _ACCURACY)
        total = products.kernel.diagonal(X) - 2 * values[:, 0] + self._at_centre[0]
        scores = values[:, 1:] - self._at_centre[1:]
        kept = np.einsum("ij,ij->i", scores @ self._inverse, scores)
        return np.maximum(total - kept, 0), np.maximum(total, 0)
