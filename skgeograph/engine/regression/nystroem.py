"""Principal components within the span of m landmarks (the Nyström method).

One pass over the rows costs n m (d + m). It only sums `block_moments` over blocks of rows, so the
blocks may live anywhere. The landmarks are centroids from two steps of k-means, which in many
dimensions do the work of several times as many sampled rows.

References
----------
C. K. I. Williams and M. Seeger, "Using the Nyström method to speed up kernel machines", 2001.
K. Zhang, I. W. Tsang and J. T. Kwok, "Improved Nyström low-rank approximation and error
analysis", 2008.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve, lapack, solve_triangular

from ...kernels import Kernel
from ...utils.pairwise import squared_norms
from ...utils.parallel import matmul, slices
from ...utils.typing import Array, Points
from ..geometry.kmeans import float32_offsets, group_centroids, nearest_centroids
from ..linalg.eigh import all_eigenpairs, matrix_eigenpairs
from ..linalg.lanczos import width_with_gap

# Rows that k-means sees for each landmark.
ROWS_PER_LANDMARK = 40
# The fraction of the landmarks that is seeded where the others left the largest gaps.
_GAP_FRACTION = 0.2
# A landmark that adds less than this fraction of K(x, x) to the others only adds rounding errors.
_LEAST_PIVOT = 1e-10
# Spare components are trustworthy only while there are several landmarks for each.
_LANDMARKS_PER_SPARE = 4
# Coordinates that are gathered at a time, so that they stay in the cache.
_GATHERED_ENTRIES = 2**16


def draw_rows(importance: Array, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """About `size` distinct rows, by systematic sampling, and their inclusion probabilities."""
    probabilities = np.minimum(1, importance * (size / importance.sum()))
    if size >= len(importance):
        probabilities = 1.0 * (importance > 0)
    # Rows that are certain leave some of the sample unspent; share it among the others.
    elif (uncertain := probabilities[probabilities < 1].sum()) > 0:
        probabilities = np.minimum(
            1, probabilities * max(1, (size - (probabilities == 1).sum()) / uncertain)
        )
    # A random order keeps a period in the rows from meeting that of the sampler.
    order = rng.permutation(len(probabilities))
    marks = np.floor(np.cumsum(probabilities[order]) + rng.random())
    rows = np.sort(order[np.diff(marks, prepend=0) > 0])
    return rows, probabilities[rows]


def choose_landmarks(
    X: Points,
    masses: Array,
    importance: Array,
    count: int,
    n_threads: int,
    rng: np.random.Generator,
) -> tuple[Points, Array]:
    """At most `count` centroids of rows drawn by `importance`, and the mass of each."""
    rows, probabilities = draw_rows(importance, ROWS_PER_LANDMARK * count, rng)
    weights = masses[rows] / probabilities
    if sp.issparse(X):
        points, centre, scale = X[rows], np.zeros(1), 1.0
    else:
        points, centre, scale = _in_float32(X, rows)
    n_late = int(_GAP_FRACTION * count)
    centroids = points[draw_rows(importance[rows] / probabilities, count - n_late, rng)[0]]
    owners, scores = nearest_centroids(points, centroids, n_threads)
    centroids = group_centroids(points, weights, owners)[0]
    # The fourth power of the distance singles out a remote group even in many dimensions.
    gaps = weights * np.square(2.0 * scores + squared_norms(points), dtype=np.float64)
    if n_late and gaps.any():
        parts = centroids, points[draw_rows(gaps, n_late, rng)[0]]
        centroids = sp.vstack(parts, "csr") if sp.issparse(X) else np.vstack(parts)
    owners = nearest_centroids(points, centroids, n_threads)[0]
    centroids, totals = group_centroids(points, weights, owners)
    return (centroids if sp.issparse(X) else centroids.astype(float) * scale + centre), totals


def _in_float32(X: Array, rows: Array) -> tuple[Array, Array, float]:
    """The listed rows, less a centre and over a scale."""
    some = X[rows[:: max(1, len(rows) // 64)]]
    # Medians, since one remote row would leave the others no digits in float32.
    centre = np.median(some, axis=0)
    scale = float(np.median(np.abs(some - centre).max(axis=1))) or 1.0
    points = np.empty((len(rows), X.shape[1]), np.float32)
    for part in slices(len(rows), max(1, _GATHERED_ENTRIES // X.shape[1])):
        points[part] = float32_offsets(X[rows[part]], centre, scale)
    return points, centre, scale


@dataclass(frozen=True)
class Span:
    """Independent landmarks, the Cholesky factor of their kernel matrix, and a typical row of it.

    Moments are taken about `shift`, since a wide kernel's values differ only in late digits.
    """

    kernel: Kernel
    landmarks: Points
    factor: Array
    shift: Array

    @classmethod
    def of(cls, kernel: Kernel, landmarks: Points, masses: Array) -> "Span":
        """The span of weighted landmarks under a positive definite kernel."""
        gram = kernel.block(landmarks, landmarks)
        sizes = np.sqrt(np.diag(gram))
        sizes[sizes == 0] = 1
        factor, pivots, rank, _ = lapack.dpstrf(
            gram / np.outer(sizes, sizes), tol=_LEAST_PIVOT, lower=True
        )
        kept = pivots[:rank] - 1
        factor = np.tril(factor[:rank, :rank]) * sizes[kept, None]
        return cls(kernel, landmarks[kept], factor, (masses @ gram / masses.sum())[kept])

    def block(self, rows: Points) -> Array:
        """The kernel between rows and landmarks."""
        return self.kernel.block(rows, self.landmarks)

    def centre(self, moments: "Moments") -> Array:
        """The coefficients of the point of the span that is nearest to the rows' mean."""
        return cho_solve((self.factor, True), self.shift + moments.first / moments.mass)

    def remoteness(self, rows: Points, block: Array) -> Array:
        """The squared distance in feature space from each row to its nearest landmark."""
        nearest = (squared_norms(self.factor) / 2 - block).min(axis=1)
        return np.maximum(self.kernel.diagonal(rows) + 2 * nearest, 0)

    def unexplained(self, rows: Points) -> Array:
        """The part of the rows' kernel matrix that the span does not reproduce."""
        features = solve_triangular(self.factor, self.block(rows).T, lower=True)
        return self.kernel.block(rows, rows) - features.T @ features


class Moments(NamedTuple):
    """Weighted sums over rows of 1, c and c cᵀ, where c is a row's kernel block less the shift."""

    mass: float
    first: Array
    second: Array

    def plus(self, other: "Moments") -> "Moments":
        """The moments of both sets of rows."""
        return Moments(self.mass + other.mass, self.first + other.first, self.second + other.second)


def block_moments(span: Span, block: Array, masses: Array) -> Moments:
    """The moments of some rows, given their `span.block`."""
    roots = np.sqrt(masses)
    scaled = block - span.shift
    scaled *= roots[:, None]
    return Moments(float(masses.sum()), roots @ scaled, scaled.T @ scaled)


def span_components(
    span: Span,
    moments: Moments,
    count: int,
    most: int,
    tol: float,
    n_threads: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Eigenvalues, coefficients and offsets of `count` components and spares, `most` at most.

    Each eigenvalue is the weighted sum of squares of its component, and at most the true one.
    """
    mean = moments.first / moments.mass
    inverse = lapack.dtrtri(span.factor, lower=True)[0]
    scatter = moments.second - np.outer(moments.first, mean)
    whitened = matmul(matmul(inverse, scatter, n_threads), inverse.T, n_threads)
    whitened = (whitened + whitened.T) / 2
    noise = np.finfo(float).eps * float(np.linalg.norm(whitened))
    pairs = matrix_eigenpairs(whitened, count, tol, noise, n_threads, rng)
    values, vectors = pairs.values, pairs.vectors
    most = min(most, len(whitened) // _LANDMARKS_PER_SPARE)
    if width_with_gap(values, count) is None and most > len(values):
        wider = all_eigenpairs(whitened, most, noise)
        if width := width_with_gap(wider.values, count):
            values, vectors = wider.values[:width], wider.vectors[:, :width]
    positive = values > 0
    coefficients = inverse.T @ vectors[:, positive]
    return values[positive], coefficients, (span.shift + mean) @ coefficients
