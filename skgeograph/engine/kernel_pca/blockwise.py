"""Principal components of rows that can only be read in blocks, such as those of a Dask array.

The pass of `landmarks` also draws the rows at which its error is measured, and keeps the rows that
fix the signs. Each round is rehearsed on a sample in memory, so the landmarks are usually enough at
the first pass.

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
from ...utils.parallel import single_threaded_blas, slices
from ...utils.typing import Array, Points
from ..regression.expansion import Expansion, row_blocks
from ..regression.nystroem import Moments, Span, choose_landmarks
from . import landmarks
from .base import Components
from .signs import finished, sign_candidates, sign_keys

# A pass costs the square of the landmarks for each row, and its moments 8 bytes times that.
_FIRST_LANDMARKS = 32
_MOST_LANDMARKS = 4096
# A rehearsal must reach this fraction of tol, since the pass that follows may do worse.
_REHEARSAL_FRACTION = 0.6
# Rows at which the missed part of the matrix is measured.
_DRAWN_ROWS = 1500
# Rows whose draws and sign candidates are found together.
_CHUNK_ROWS = 2**15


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
    each of the `landmarks.needs`, so that each need gets an equal part of the draw.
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
        reading = landmarks.Reading(self.span, X, weights, 1)
        scores = reading.scores(self.pilot)
        needs = landmarks.needs(reading.remoteness, squared_norms(scores))
        importance = weights * (self.scales @ needs)
        priorities = importance / (1 - rng.random(len(weights)))
        draw = Draw(X, weights, importance, priorities, 0.0).trimmed()
        kept = sign_candidates(scores, sign_keys(X))
        return Summary(reading.moments, draw, X[kept], scores[kept])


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
    size = landmarks.first_count(count, _FIRST_LANDMARKS)
    while True:
        last = size >= _MOST_LANDMARKS
        span = Span.of(
            kernel, *choose_landmarks(pool, pool_masses, importance, size, n_threads, rng)
        )
        reading, rehearsal = _rehearse(span, pool, pool_masses, count, tol, n_threads, rng)
        importance = rehearsal.importance
        error = rehearsal.error / _REHEARSAL_FRACTION
        if error <= tol or last or rehearsal.at_rounding:
            summary = read_all(reading)
            values, expansion = landmarks.solve(
                span, summary.moments, count, size, tol, n_threads, rng
            )
            errors, _, at_rounding = _error_bound(
                span, summary.moments, values, expansion, summary.draw, count, rng
            )
            error = errors.max()
            if error <= tol or last or at_rounding:
                break
            # The draw holds the rare rows that the sample lacks. Each of the two stands for all.
            draw = summary.draw
            pool = _stacked(pool, draw.rows)
            pool_masses = np.append(pool_masses, draw.weights / draw.probabilities) / 2
            importance = np.append(importance, draw.importance / draw.probabilities)
        size = min(int(landmarks.growth(error, tol) * size), _MOST_LANDMARKS)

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
    reading = landmarks.Reading(span, X, masses, n_threads)
    values, expansion = landmarks.solve(
        span, reading.moments, count, len(span.shift), tol, n_threads, rng
    )
    # Scaled to unit length, each component counts equally in a row's importance.
    lengths = np.sqrt(values[:count])
    pilot = Expansion(
        span.landmarks,
        expansion.coefficients[:, :count] / lengths,
        expansion.offset[:count] / lengths,
    )
    needs = landmarks.needs(reading.remoteness, squared_norms(reading.scores(pilot)))
    scales = landmarks.equal_shares(needs, masses)
    importance = masses * (scales @ needs)
    priorities = importance / (1 - rng.random(len(masses)))
    draw = Draw(X, masses, importance, priorities, 0.0).trimmed()
    bound = _error_bound(span, reading.moments, values, expansion, draw, count, rng)
    planned = Pass(span, pilot, scales, int(rng.integers(2**63)))
    return planned, _Rehearsal(float(bound.errors.max()), bound.at_rounding, importance)


def _scores(span: Span, expansion: Expansion, X: Points) -> Array:
    parts = row_blocks(X.shape[0], len(span.shift))
    sums = np.vstack([span.block(X[rows]) @ expansion.coefficients for rows in parts])
    return sums - expansion.offset


def _error_bound(
    span: Span,
    moments: Moments,
    values: Array,
    expansion: Expansion,
    draw: Draw,
    count: int,
    rng: np.random.Generator,
) -> landmarks.Bound:
    scores = _scores(span, expansion, draw.rows)
    drawn = landmarks.Drawn(draw.rows, draw.weights, draw.probabilities, scores)
    return landmarks.error_bound(span, moments, values, expansion.coefficients, drawn, count, rng)


def _stacked(top: Points, bottom: Points) -> Points:
    if sp.issparse(top) or sp.issparse(bottom):
        return sp.vstack([sp.csr_array(top), sp.csr_array(bottom)], "csr")
    return np.concatenate([top, bottom])
