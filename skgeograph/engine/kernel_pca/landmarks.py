"""The steps of a fit on landmarks, whether the rows are in memory or are read in blocks.

A pass over the rows sums their moments in the span of the landmarks, at a cost of n m (d + m).
Drawn rows then measure the part E of the kernel matrix that the span misses.

Since E is positive semi-definite, E <= (1 + t) P E P + (1 + 1 / t) Q E Q for any t > 0, where P
projects on the components found and Q on the rest. That bounds each true eigenvalue from above,
and the span's own eigenvalue bounds it from below.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ...utils import progress
from ...utils.parallel import ordered_map, run_all
from ...utils.typing import Array, Points
from ..linalg.lanczos import block_width
from ..regression.expansion import Expansion, row_blocks
from ..regression.nystroem import Moments, Span, block_moments, span_components
from .base import require_finite
from .error_estimate import STANDARD_ERRORS, unexplained_matrix, unexplained_norm

# Landmarks to begin with, for each vector of a block.
_LANDMARKS_PER_VECTOR = 4
# The error falls at least in proportion to the landmarks; a round grows them within these bounds.
_LEAST_GROWTH = 1.5
_MOST_GROWTH = 3.0
# Kernel values between rows and landmarks are kept for the scores up to this many (128 MB).
_KEPT_ENTRIES = 2**24
# The fraction of tol that solving the reduced problem may use up.
COARSE_FRACTION = 1e-3
# An eigenvalue below this fraction of the largest cannot be told from zero.
_NULL_FRACTION = 1e-9


def first_count(count: int, least: int) -> int:
    """The number of landmarks to try first for `count` components."""
    return max(least, _LANDMARKS_PER_VECTOR * block_width(count))


def growth(error: float, tol: float) -> float:
    """The factor by which the next round grows, after one that reached this error."""
    return float(np.clip(1.2 * np.sqrt(error / tol), _LEAST_GROWTH, _MOST_GROWTH))


class Reading:
    """A pass over weighted rows: their `moments`, and their `remoteness` from the landmarks."""

    def __init__(self, span: Span, X: Points, weights: Array, n_threads: int) -> None:
        self._span, self._X, self._n_threads = span, X, n_threads
        size = len(span.shift)
        self._blocks = row_blocks(len(weights), size)
        self._kept: dict[int, Array] = {}
        self.remoteness = np.empty(len(weights))

        def read(rows: slice) -> Moments:
            block = span.block(X[rows])
            if rows.stop * size <= _KEPT_ENTRIES:
                self._kept[rows.start] = block
            self.remoteness[rows] = span.remoteness(X[rows], block)
            return block_moments(span, block, weights[rows])

        parts = progress.counted(ordered_map(read, self._blocks, n_threads), len(self._blocks))
        none = Moments(0.0, np.zeros(size), np.zeros((size, size)))
        self.moments = reduce(Moments.plus, parts, none)

    def scores(self, expansion: Expansion) -> Array:
        """Functions in the span, at the rows. This frees the kernel values that were kept."""
        scores = np.empty((len(self.remoteness), len(expansion.offset)))

        def embed(rows: slice) -> None:
            block = self._kept.pop(rows.start, None)
            block = self._span.block(self._X[rows]) if block is None else block
            scores[rows] = block @ expansion.coefficients - expansion.offset

        run_all(embed, self._blocks, self._n_threads)
        return scores


def solve(
    span: Span,
    moments: Moments,
    count: int,
    most: int,
    tol: float,
    n_threads: int,
    rng: np.random.Generator,
) -> tuple[Array, Expansion]:
    """The span's positive eigenvalues and their components, down to a gap within `most`."""
    require_finite(moments.second, span.kernel)
    values, coefficients, offset = span_components(
        span, moments, count, most, tol * COARSE_FRACTION, n_threads, rng
    )
    kept = values > _NULL_FRACTION * values.max(initial=0)
    return values[kept], Expansion(span.landmarks, coefficients[:, kept], offset[kept])


def needs(remoteness: Array, leverages: Array) -> Array:
    """Four reasons to draw each row, (4, n_rows): its weight, its leverage, and its remoteness."""
    return np.array([np.ones(len(leverages)), leverages, remoteness, remoteness**2])


def equal_shares(needs: Array, masses: Array) -> Array:
    """The factors that give each need an equal part of a draw."""
    totals = needs @ masses
    return 1 / np.where(totals > 0, totals, np.inf)


class Drawn(NamedTuple):
    """Rows that were drawn, with their weights, inclusion probabilities and scores."""

    rows: Points
    weights: Array
    probabilities: Array
    scores: Array


class Bound(NamedTuple):
    """Relative errors of eigenvalues, the norm of E, and whether more landmarks could not help."""

    errors: Array
    missed: float
    at_rounding: bool


def error_bound(
    span: Span,
    moments: Moments,
    values: Array,
    coefficients: Array,
    drawn: Drawn,
    count: int,
    rng: np.random.Generator,
) -> Bound:
    """How far the first `count` of the span's eigenvalues may lie below the true ones."""
    probabilities = drawn.probabilities
    missed = unexplained_matrix(span, drawn.rows, drawn.weights, probabilities)
    norm = unexplained_norm(missed, rng)
    vectors = drawn.scores / np.sqrt(values)
    vectors *= np.sqrt(drawn.weights / probabilities)[:, None]
    images = missed @ vectors
    # Each drawn row is on both sides of the sum over pairs, hence the factor of two.
    deviations = 2 * np.sqrt((1 - probabilities) @ (vectors * images) ** 2)
    projected = vectors.T @ images + np.diag(STANDARD_ERRORS * deviations)
    # The moments' rounding errors are enlarged by the cancellation in a component's coefficients.
    magnitudes = np.sqrt(np.diag(moments.second)) @ np.abs(coefficients)
    rounding = np.finfo(float).eps * magnitudes**2

    negligible = norm <= _NULL_FRACTION * values.max(initial=0)
    errors = np.full(count, 0.0 if negligible else 1.0)
    wanted = values[:count]
    rises = np.full(len(wanted), norm)
    # An eigenvalue may take any t of at least norm / (gap - norm), so a few values of t serve all.
    slack = wanted - values[-1:] - norm
    clear = np.flatnonzero(slack > 0)
    exponents = np.ceil(np.log2(np.maximum(norm / slack[clear], 2.0**-5)))
    for exponent in np.unique(exponents):
        raised = np.linalg.eigvalsh(np.diag(values) + (1 + 2**exponent) * projected)[::-1]
        some = clear[exponents == exponent]
        rises[some] = np.clip(raised[some] - wanted[some], 0, norm)
    errors[: len(wanted)] = np.minimum((rises + rounding[:count]) / wanted, 1)
    return Bound(errors, norm, bool(negligible))
