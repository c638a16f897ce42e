"""Kernel ridge regression on landmarks, to map an embedding back to the rows that it came from.

The regression has a Gaussian kernel of its own, scaled to the embedding, so that it does not
inherit a bandwidth chosen for the rows (Bakır, Weston and Schölkopf, 2004, learn pre-images this
way). With m landmarks it costs n m (m + d), and the targets may be sparse. The components of a
linear kernel get a linear map instead.
"""

from functools import reduce

import numpy as np
import scipy.linalg

from ...kernels import Gaussian, Kernel, Linear
from ...utils.limits import require_memory
from ...utils.pairwise import squared_norms
from ...utils.parallel import matmul, ordered_map
from ...utils.typing import Array, Points
from .expansion import Expansion, row_blocks
from .nystroem import Span, block_moments, choose_landmarks

MOST_LANDMARKS = 600
# gamma, times the total variance of the embedding.
RELATIVE_GAMMA = 0.5


def is_affine(kernel: Kernel) -> bool:
    """Whether the components are linear in the (unit) rows, so that the inverse is linear too."""
    facts = kernel.facts
    return facts.argument != "distance" and len(facts.coefficients or ()) == 2


def fit_linear(Z: Array, targets: Points, masses: Array) -> tuple[Linear, Expansion]:
    """The least-squares map from Z to `targets`, which for ordinary PCA is its own inverse."""
    fractions = masses / masses.sum()
    centre, mean = fractions @ Z, fractions @ targets
    weighted = (Z - centre) * fractions[:, None]
    sizes = np.sqrt(fractions @ (Z - centre) ** 2)
    sizes[sizes == 0] = 1
    correlations = weighted.T @ (Z - centre) / np.outer(sizes, sizes)
    cross = weighted.T @ (targets - mean if isinstance(targets, np.ndarray) else targets)
    slopes = np.linalg.pinv(correlations, hermitian=True) @ (cross / sizes[:, None])
    slopes /= sizes[:, None]
    return Linear(), Expansion(np.eye(len(sizes)), slopes, centre @ slopes - mean)


def fit_ridge(
    Z: Array, targets: Points, masses: Array, alpha: float, n_threads: int, rng: np.random.Generator
) -> tuple[Gaussian, Expansion]:
    """A kernel and the functions that predict each column of `targets` from the centred Z."""
    (n, d), total = targets.shape, masses.sum()
    require_memory(
        4 * 8 * d * min(n, MOST_LANDMARKS),
        f"fit_inverse_transform=True with {d:,} features",
        "Leave it False, or select fewer features.",
    )
    variance = masses @ squared_norms(Z) / total
    kernel = Gaussian(float(RELATIVE_GAMMA / variance) if variance > 0 else 1.0)
    landmarks = (Z, masses)
    if n > MOST_LANDMARKS:
        landmarks = choose_landmarks(Z, masses, masses, MOST_LANDMARKS, n_threads, rng)
    span, mean = Span.of(kernel, *landmarks), masses @ targets / total
    # Sparse targets cannot be centred, and have no large offset to lose digits to.
    origin = mean if isinstance(targets, np.ndarray) else None

    def summarise(rows: slice) -> tuple[Array, ...]:
        block = span.block(Z[rows])
        moments = block_moments(span, block, masses[rows])
        wanted = targets[rows] if origin is None else targets[rows] - origin
        return moments.first, moments.second, ((block - span.shift).T * masses[rows]) @ wanted

    def add(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(map(np.add, left, right))

    first, second, cross = reduce(
        add, ordered_map(summarise, row_blocks(n, len(span.shift)), n_threads)
    )
    if origin is None:
        cross -= np.outer(first, mean)
    inverse = scipy.linalg.lapack.dtrtri(span.factor, lower=True)[0]
    scatter = inverse @ (second - np.outer(first, first / total)) @ inverse.T
    values, axes = np.linalg.eigh(scatter)
    basis = inverse.T @ axes
    weights = matmul(basis.T, cross, n_threads) / (np.maximum(values, 0) + alpha)[:, None]
    coefficients = matmul(basis, weights, n_threads)
    offset = (span.shift + first / total) @ coefficients - mean
    return kernel, Expansion(span.landmarks, coefficients, offset)
