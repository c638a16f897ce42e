"""Principal components of rows that can only be read in blocks, such as those of a Dask array.

A pass over the rows sums their moments in the span of landmarks, at a cost of n m (d + m). The
same pass draws rows at which to measure the part E of the kernel matrix that the span misses, and
keeps the rows that fix the signs. Each round is rehearsed on a sample in memory, so the landmarks
are usually enough at the first pass.

Since E is positive semi-definite, E <= (1 + t) P E P + (1 + 1 / t) Q E Q for any t > 0, where P
projects on the components found and Q on the rest. That bounds each true eigenvalue from above,
and the span's own eigenvalue bounds it from below.

References
----------
N. Duffield, C. Lund and M. Thorup, "Priority sampling for estimation of arbitrary subset sums",
J. ACM 54 (2007).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...kernels import Kernel
from ...utils.pairwise import squared_norms
from ...utils.parallel import ordered_map, single_threaded_blas, slices
from ...utils.typing import Array, Points
from ..linalg.lanczos import block_width
from ..regression.expansion import Expansion, row_blocks
from ..regression.nystroem import Moments, Span, block_moments, choose_landmarks, span_components
from .base import Components, require_finite
from .error_estimate import STANDARD_ERRORS, unexplained_matrix, unexplained_norm
from .signs import finished, sign_candidates, sign_keys

# A pass costs the square of the landmarks for each row, and its moments 8 bytes times that.
_FIRST_LANDMARKS = 32
_MOST_LANDMARKS = 4096
_LANDMARKS_PER_VECTOR = 4
# The error falls at least in proportion to the landmarks; a round grows them within these bounds.
_LEAST_GROWTH = 1.4
_MOST_GROWTH = 2.5
# A rehearsal must reach this fraction of tol, since the pass that follows may do worse.
_REHEARSAL_FRACTION = 0.6
# Rows at which the missed part of the matrix is measured.
_DRAWN_ROWS = 1500
# Rows whose draws and sign candidates are found together.
_CHUNK_ROWS = 2**15
# An eigenvalue below this fraction of the largest cannot be told from zero.
_NULL_FRACTION = 1e-9


class Draw(NamedTuple):
    """The rows of highest priority, which is importance over a uniform number.

    `threshold` is the highest priority that was dropped.
    """

    rows: Points
    weights: Array
    importance: Array
    priorities: Array
    threshold: float

    @property
    def probabilities(self) -> Array:
        """The inclusion probability of each row."""
        return self.importance / np.maximum(self.importance, self.threshold)

    def plus(self, other: "Draw") -> "Draw":
        """The draw from both sets of rows."""
        rows, weights, importance, priorities = map(_stacked, self[:4], other[:4])
        threshold = max(self.threshold, other.threshold)
        return Draw(rows, weights, importance, priorities, threshold).trimmed()

    def trimmed(self) -> "Draw":
        """The same without the rows of low priority."""
        threshold = self.threshold
        if len(self.priorities) > _DRAWN_ROWS:
            place = -_DRAWN_ROWS - 1
            threshold = max(threshold, np.partition(self.priorities, place)[place])
        kept = np.flatnonzero(self.priorities > threshold)
        rows, weights, importance, priorities = (column[kept] for column in self[:4])
        return Draw(rows, weights, importance, priorities, threshold)


class Summary(NamedTuple):
    """What a pass keeps of some rows: moments, a draw, and sign candidates with pilot scores."""

    moments: Moments
    draw: Draw
    candidates: Points
    scores: Array

    def plus(self, other: "Summary") -> "Summary":
        """The summary of both sets of rows."""
        candidates = _stacked(self.candidates, other.candidates)
        scores = np.vstack([self.scores, other.scores])
        kept = sign_candidates(scores, sign_keys(candidates))
        moments = self.moments.plus(other.moments)
        return Summary(moments, self.draw.plus(other.draw), candidates[kept], scores[kept])


@dataclass(frozen=True)
class Pass:
    """One reading of the rows.

    `pilot` holds rough components in the span. `scales` has one over the expected weighted sum of
    each of the `_needs`, so that each need gets an equal part of the draw.
    """

    span: Span
    pilot: Expansion
    scales: Array
    seed: int

    def summarise(self, X: Points, weights: Array, position: int) -> Summary:
        """The summary of one block. It depends on nothing but the block and its position."""
        rng = np.random.default_rng((self.seed, position))
        chunks = slices(len(weights), _CHUNK_ROWS) or [slice(0, 0)]
        with single_threaded_blas():
            parts = (self._of_chunk(X[rows], weights[rows], rng) for rows in chunks)
            return reduce(Summary.plus, parts)

    def _of_chunk(self, X: Points, weights: Array, rng: np.random.Generator) -> Summary:
        used = np.flatnonzero(weights)
        X = X[used].astype(np.float64, copy=False)
        weights = weights[used]
        moments, remoteness, scores = _read(self.span, self.pilot, X, weights, 1)
        importance = weights * (self.scales @ _needs(remoteness, scores))
        priorities = importance / (1 - rng.random(len(weights)))
        draw = Draw(X, weights, importance, priorities, 0.0).trimmed()
        kept = sign_candidates(scores, sign_keys(X))
        return Summary(moments, draw, X[kept], scores[kept])


def blockwise_components(
    read_all: Callable[[Pass], Summary],
    sample: Points,
    masses: Array,
    kernel: Kernel,
    count: int,
    tol: float,
    n_threads: int,
    rng: np.random.Generator,
) -> Components:
    """`count` components of all rows under a positive definite kernel, with scores on `sample`.

    `read_all` adds up a pass's summaries of all blocks. The rows of `sample`, (n_sampled,
    n_features), stand for all rows with the weights `masses`, (n_sampled,).
    """
    pool, pool_masses, importance = sample, masses, masses
    size = max(_FIRST_LANDMARKS, _LANDMARKS_PER_VECTOR * block_width(count))
    while True:
        last = size >= _MOST_LANDMARKS
        landmarks = choose_landmarks(pool, pool_masses, importance, size, n_threads, rng)
        span = Span.of(kernel, *landmarks)
        reading, rehearsal = _rehearse(span, pool, pool_masses, count, tol, n_threads, rng)
        importance = rehearsal.importance
        error = rehearsal.error / _REHEARSAL_FRACTION
        if error <= tol or last or rehearsal.at_rounding:
            summary = read_all(reading)
            values, expansion = _solve(span, summary.moments, count, tol, n_threads, rng)
            errors, at_rounding = _errors(
                span, values, expansion, (summary.moments, summary.draw), count, rng
            )
            error = errors.max()
            if error <= tol or last or at_rounding:
                break
            # The draw holds the rare rows that the sample lacks. Each of the two stands for all.
            draw = summary.draw
            pool = _stacked(pool, draw.rows)
            pool_masses = np.append(pool_masses, draw.weights / draw.probabilities) / 2
            importance = np.append(importance, draw.importance / draw.probabilities)
        growth = np.clip(np.sqrt(error / tol), _LEAST_GROWTH, _MOST_GROWTH)
        size = min(int(growth * size), _MOST_LANDMARKS)

    rows = reduce(_stacked, [sample, summary.candidates, summary.draw.rows])
    scores = _scores(span, expansion, rows)
    found = Components(values, errors, expansion, scores, span.centre(summary.moments))
    found = finished(found, count, sign_keys(rows))
    return found._replace(errors=errors, scores=found.scores[: len(masses)])


class _Rehearsal(NamedTuple):
    """The error on the sample, whether it is all rounding, and each sampled row's importance."""

    error: float
    at_rounding: bool
    importance: Array


def _rehearse(
    span: Span,
    X: Points,
    masses: Array,
    count: int,
    tol: float,
    n_threads: int,
    rng: np.random.Generator,
) -> tuple[Pass, _Rehearsal]:
    """Solve on the sample, which gives the pass its pilot components."""
    nothing = Expansion(span.landmarks, np.zeros((len(span.shift), 0)), np.zeros(0))
    moments, remoteness, _ = _read(span, nothing, X, masses, n_threads)
    values, expansion = _solve(span, moments, count, tol, n_threads, rng)
    # Scaled to unit length, each component counts equally in a row's importance.
    lengths = np.sqrt(values[:count])
    pilot = Expansion(
        span.landmarks,
        expansion.coefficients[:, :count] / lengths,
        expansion.offset[:count] / lengths,
    )
    needs = _needs(remoteness, _scores(span, pilot, X))
    totals = needs @ masses
    scales = 1 / np.where(totals > 0, totals, np.inf)
    importance = masses * (scales @ needs)
    priorities = importance / (1 - rng.random(len(masses)))
    draw = Draw(X, masses, importance, priorities, 0.0).trimmed()
    errors, at_rounding = _errors(span, values, expansion, (moments, draw), count, rng)
    reading = Pass(span, pilot, scales, int(rng.integers(2**63)))
    return reading, _Rehearsal(float(errors.max()), at_rounding, importance)


def _read(
    span: Span, pilot: Expansion, X: Points, weights: Array, n_threads: int
) -> tuple[Moments, Array, Array]:
    """The rows' moments, their remoteness from the landmarks, and their pilot scores."""
    n, size = len(weights), len(span.shift)
    remoteness = np.empty(n)
    scores = np.empty((n, len(pilot.offset)))

    def read(rows: slice) -> Moments:
        block = span.block(X[rows])
        remoteness[rows] = span.remoteness(X[rows], block)
        scores[rows] = block @ pilot.coefficients - pilot.offset
        return block_moments(span, block, weights[rows])

    parts = ordered_map(read, row_blocks(n, 4 * size), n_threads)
    none = Moments(0.0, np.zeros(size), np.zeros((size, size)))
    return reduce(Moments.plus, parts, none), remoteness, scores


def _needs(remoteness: Array, scores: Array) -> Array:
    """Four reasons to draw each row, (4, n_rows): its weight, its scores, and its remoteness."""
    return np.array([np.ones(len(scores)), squared_norms(scores), remoteness, remoteness**2])


def _solve(
    span: Span, moments: Moments, count: int, tol: float, n_threads: int, rng: np.random.Generator
) -> tuple[Array, Expansion]:
    """The span's positive eigenvalues and their components, down to a gap if there is one."""
    require_finite(moments.second, span.kernel)
    values, coefficients, offset = span_components(
        span, moments, count, len(span.shift), tol / 1000, n_threads, rng
    )
    kept = values > _NULL_FRACTION * values.max(initial=0)
    return values[kept], Expansion(span.landmarks, coefficients[:, kept], offset[kept])


def _scores(span: Span, expansion: Expansion, X: Points) -> Array:
    parts = row_blocks(X.shape[0], len(span.shift))
    sums = np.vstack([span.block(X[rows]) @ expansion.coefficients for rows in parts])
    return sums - expansion.offset


def _errors(
    span: Span,
    values: Array,
    expansion: Expansion,
    measured: tuple[Moments, Draw],
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, bool]:
    """The relative errors of `count` eigenvalues, and whether more landmarks could not help."""
    moments, draw = measured
    probabilities = draw.probabilities
    missed = unexplained_matrix(span, draw.rows, draw.weights, probabilities)
    norm = unexplained_norm(missed, rng)
    vectors = _scores(span, expansion, draw.rows) / np.sqrt(values)
    vectors *= np.sqrt(draw.weights / probabilities)[:, None]
    images = missed @ vectors
    # Each drawn row is on both sides of the sum over pairs, hence the factor of two.
    deviations = 2 * np.sqrt((1 - probabilities) @ (vectors * images) ** 2)
    projected = vectors.T @ images + np.diag(STANDARD_ERRORS * deviations)
    # The moments' rounding errors are enlarged by the cancellation in a component's coefficients.
    magnitudes = np.sqrt(np.diag(moments.second)) @ np.abs(expansion.coefficients)
    rounding = np.finfo(float).eps * magnitudes**2

    negligible = norm <= _NULL_FRACTION * values.max(initial=0)
    errors = np.full(count, 0.0 if negligible else 1.0)
    for k, value in enumerate(values[:count]):
        rise = norm
        gap = value - values[-1]
        if gap > norm:
            raised = np.linalg.eigvalsh(np.diag(values) + gap / (gap - norm) * projected)
            rise = min(norm, max(raised[-1 - k] - value, 0))
        errors[k] = min((rise + rounding[k]) / value, 1)
    return errors, bool(negligible)


def _stacked(top: Points, bottom: Points) -> Points:
    if sp.issparse(top) or sp.issparse(bottom):
        return sp.vstack([sp.csr_array(top), sp.csr_array(bottom)], "csr")
    return np.concatenate([top, bottom])
