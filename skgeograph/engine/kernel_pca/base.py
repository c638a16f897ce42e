"""Kernel principal components, and how they follow from eigenpairs of the centred matrix.

With masses m, the matrix is B = P S K S P, where S = diag(√m) and P projects √m out. Its
eigenvalues are those of the centred kernel matrix of the rows repeated m times (Schölkopf, Smola
and Müller, 1998).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...kernels import Kernel
from ...utils.typing import Array, Points
from ..linalg.lanczos import Eigenpairs
from ..regression.expansion import Expansion


class Components(NamedTuple):
    """Eigenvalues and their relative errors, (count,), and the components.

    `expansion` gives the components as functions, and `scores` at the points, (n_points, count).
    `centre` holds the coefficients, over the expansion's points, of the mean in feature space.
    """

    values: Array
    errors: Array
    expansion: Expansion
    scores: Array
    centre: Array


def centred(
    multiply: Callable[[Array], Array], masses: Array, dtype: type = np.float64
) -> Callable[[Array], Array]:
    """The product with B, given that with K."""
    roots: Array = np.sqrt(masses).astype(dtype)[:, None]
    fractions: Array = (masses / masses.sum()).astype(dtype)

    def apply(V: Array) -> Array:
        charges = np.multiply(V, roots, order="C", dtype=dtype)
        charges -= fractions[:, None] * charges.sum(axis=0, dtype=np.float64).astype(dtype)
        images = multiply(charges)
        images -= fractions @ images
        images *= roots
        return images

    return apply


def _reciprocal_roots(values: Array) -> Array:
    return (values > 0) / np.sqrt(np.where(values > 0, values, 1))


def expansion_coefficients(pairs: Eigenpairs, masses: Array) -> Array:
    """The weight of each point's kernel function in each component. They sum to zero."""
    coefficients = pairs.vectors * np.sqrt(masses)[:, None] * _reciprocal_roots(pairs.values)
    coefficients -= np.outer(masses / masses.sum(), coefficients.sum(axis=0))
    return coefficients


def as_components(pairs: Eigenpairs, X: Points, masses: Array, means: Array) -> Components:
    """Scores come from the images, so that they are what the expansion gives at the points."""
    coefficients = expansion_coefficients(pairs, masses)
    scores = pairs.images * _reciprocal_roots(pairs.values)
    scores /= np.sqrt(masses)[:, None]
    return Components(
        pairs.values,
        pairs.errors,
        Expansion(X, coefficients, means @ coefficients),
        scores,
        masses / masses.sum(),
    )


def require_finite(values: Array, kernel: Kernel) -> None:
    """Refuse sums of kernel values that are infinite or NaN."""
    if not np.isfinite(values).all():
        raise ValueError(
            f"kernel={kernel!r} is not finite on these points. Kernel PCA needs every value, "
            "that of a point with itself included: choose a kernel that is finite at distance "
            "zero, or scale X down if it overflows."
        )
