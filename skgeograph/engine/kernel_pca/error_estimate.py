"""Eigenvalues of the true centred kernel matrix on a subspace, and their errors, from few rows.

Given b functions V that are orthonormal over all n points, the Rayleigh-Ritz matrix Vᵀ K V would
take a full product. It is also the regression of K V on V, so s sampled rows of K V estimate it,
at a cost of s n. Approximate eigenvectors leave small residuals in that regression, and those
give both the sampling error and the Kato-Temple estimate of what the subspace misses.
"""

from typing import NamedTuple

import numpy as np

from ...utils.parallel import matmul, slices
from ...utils.typing import Array, Points
from ..linalg.eigh import matrix_eigenpairs
from ..linalg.lanczos import temple_errors
from ..regression.nystroem import Span

# The sampling error that is reported, in standard errors.
STANDARD_ERRORS = 4
# The norm of what landmarks miss comes from a sample, and is enlarged by this factor.
_HIDDEN_MARGIN = 1.5
_CHUNK_ROWS = 2**15


class Ritz(NamedTuple):
    """Values in descending order, the rotation of the functions, and absolute errors."""

    values: Array
    rotation: Array
    errors: Array


def orthonormalize(scores: Array, masses: Array, n_threads: int) -> tuple[Array, Array]:
    """Make the columns centred and orthonormal under `masses`, in place and in order.

    Returns their old mean and the matrix that then multiplied them. Raises a LinAlgError if
    they are dependent.
    """
    mean = masses @ scores / masses.sum()
    scores -= mean
    parts = slices(len(scores), _CHUNK_ROWS)
    gram = sum(matmul(scores[part].T * masses[part], scores[part], n_threads) for part in parts)
    mixing = np.linalg.inv(np.linalg.cholesky(gram, upper=True))
    for part in parts:
        scores[part] = matmul(scores[part], mixing, n_threads)
    return mean, mixing


def sampled_ritz(
    scores: Array, images: Array, masses: Array, probabilities: Array, hidden: float
) -> Ritz:
    """Rayleigh-Ritz from sampled rows of the functions and of the kernel matrix times them.

    `scores` and `images` have shape (n_rows, n_functions), with the functions roughly in descending
    order. The rows' `masses` and inclusion `probabilities` have shape (n_rows,).
    `hidden` is the largest eigenvalue that may lie wholly outside the subspace.
    """
    roots = np.sqrt(masses / probabilities)[:, None]
    # The constant column stands for the centring of the kernel matrix.
    design = roots * np.column_stack([scores, np.full(len(scores), 1 / np.linalg.norm(roots))])
    inverse = np.linalg.pinv(design)
    slopes = inverse @ (roots * images)
    # A row with leverage pulls the fit towards itself; this is its residual when left out.
    leverages = np.minimum(np.einsum("ij,ji->i", design, inverse), 1 - 1e-9)
    slack = np.where(probabilities < 1, 1 - leverages, 1)[:, None]
    residuals = (roots * images - design @ slopes) / slack
    # Of an entry's two estimates, the later column's is the less noisy.
    values, rotation = np.linalg.eigh(slopes[:-1], "U")
    values, rotation = values[::-1], rotation[:, ::-1]

    residuals = residuals @ rotation
    variances = np.triu(((rotation.T @ inverse[:-1]) ** 2 * (1 - probabilities)) @ residuals**2)
    variances += np.triu(variances, 1).T
    margins = STANDARD_ERRORS * np.sqrt(variances)
    # Noise between two values moves them in full only if they are closer than it is large.
    gaps = np.maximum(np.abs(values - values[:, None]), margins + np.finfo(float).tiny)
    between = margins * margins / gaps / 2
    np.fill_diagonal(between, np.diag(margins))
    norms = np.linalg.norm(residuals, axis=0)
    errors = np.linalg.norm(between, axis=0) + temple_errors(values, norms, values[-1] + norms[-1])
    return Ritz(values, rotation, errors + np.maximum(hidden - values, 0))


def unexplained_matrix(span: Span, rows: Points, masses: Array, probabilities: Array) -> Array:
    """The centred part of the kernel matrix that the span misses, as sampled rows represent it."""
    weights = masses / probabilities
    missed = span.unexplained(rows)
    missed -= weights @ missed / weights.sum()
    missed -= (missed @ weights / weights.sum())[:, None]
    # A row meets itself once, however many others it stands for.
    diagonal = np.diag(missed) * masses
    roots = np.sqrt(weights)
    missed *= roots
    missed *= roots[:, None]
    np.fill_diagonal(missed, diagonal)
    return missed


def unexplained_norm(missed: Array, rng: np.random.Generator) -> float:
    """An upper estimate of the largest eigenvalue that the span misses, from that matrix."""
    largest = matrix_eigenpairs(missed, 1, 0.05, 0.0, 1, rng, spare=False).values[0]
    return _HIDDEN_MARGIN * float(largest)
