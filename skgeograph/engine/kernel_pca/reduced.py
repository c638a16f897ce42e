"""Kernel principal components from a reduced problem, checked against the full one.

In few dimensions the points are merged into cells of a grid; in many, the components are sought
in the span of landmarks. Either way they are functions that can be evaluated at every point, and
sampled rows of the true matrix then correct their eigenvalues and estimate the error left.
Landmarks need no correction where the bound of `landmarks` is within the tolerance already.
"""

from typing import NamedTuple

import numpy as np

from ...kernels import Kernel
from ...utils import progress
from ...utils.parallel import matmul, slices
from ...utils.typing import Array, Points
from ..geometry.coarsen import grid_cells
from ..linalg.lanczos import block_width, width_with_gap
from ..regression.expansion import DENSE_POINTS, Expansion, Products
from ..regression.low_rank import pivoted_cholesky
from ..regression.nystroem import Span, choose_landmarks, draw_rows
from . import landmarks
from .base import Components
from .error_estimate import orthonormalize, sampled_ritz
from .full import dense_components, is_narrow, iterated_components, kernel_norm, product_tol
from .landmarks import COARSE_FRACTION

# Cells and checked rows to begin with: at least so many, and so many for each vector.
_CELLS_PER_VECTOR = 30
_LEAST_CHECKED, _CHECKED_PER_VECTOR = 256, 10
# Across a cell the kernel changes by this many times tol of its range, and by this fraction at
# most. The checked error of an eigenvalue is then about a two-hundredth of that change.
_CHANGE_PER_TOL, _LARGEST_CHANGE = 100, 0.25
# Rows among which each pivot is chosen.
_ROWS_PER_PIVOT = 10
# The part of the matrix that landmarks miss is measured on at most this many rows. Its norm must be
# below this fraction of the last eigenvalue for Lanczos to start from their components.
_MOST_BOUNDING_ROWS = 800
_COMPLETE_FRACTION = 0.5
# Spare components are added only while all scores number less than this (512 MB).
_SPARE_ENTRIES = 2**26
# Symmetry in few dimensions makes only short clusters of equal eigenvalues.
_WIDEST_BLOCKS = 2
_CHUNK_ROWS = 2**15


class Guess(NamedTuple):
    """Functions near the leading components, their values at the points, and the points' mean."""

    values: Array
    expansion: Expansion
    scores: Array
    centre: Array


class Round(NamedTuple):
    """Components, each row's importance for the next draw, and whether Lanczos may start here.

    Lanczos would settle on good vectors long before it found one that they lack altogether. So it
    starts from them only if no eigenvalue of the wanted size can lie outside the reduced problem.
    """

    found: Components
    importance: Array
    is_complete: bool


def evaluation_accuracy(tol: float) -> float:
    """How closely components are evaluated, so that a row's scores hardly depend on its batch."""
    return min(tol / 30, 1e-6)


def cell_side(X: Array, kernel: Kernel, count: int, tol: float = 1.0) -> float:
    """A side across which the kernel changes little, and that leaves enough cells."""
    extents = np.array([np.ptp(column) for column in X.T])
    sides = float(np.linalg.norm(extents)) * 2.0 ** np.arange(-60, 0.1, 0.125)
    change = np.abs(kernel.profile(sides**2) - kernel.profile(np.zeros(1)))
    allowed = min(_CHANGE_PER_TOL * tol, _LARGEST_CHANGE) * change.max()
    side, wanted = sides[np.argmax(change >= allowed)], _CELLS_PER_VECTOR * block_width(count)
    sample = X[:: max(1, len(X) // (20 * wanted))]
    while side > sides[0] and grid_cells(sample, side).max() < min(wanted, len(sample) // 2):
        side /= np.sqrt(2)
    return float(side)


def cell_components(
    points: Array,
    masses: Array,
    products: Products,
    count: int,
    tol: float,
    rng: np.random.Generator,
) -> Components:
    """The components of weighted cells, and a block's spare ones."""
    small = len(masses) <= DENSE_POINTS or is_narrow(len(masses), count)
    return (dense_components if small else iterated_components)(
        points, masses, products, count, tol, rng
    )


def cell_round(
    X: Array,
    masses: Array,
    cells: tuple[Array, Array],
    n_rows: int,
    products: Products,
    count: int,
    tol: float,
    rng: np.random.Generator,
) -> Round:
    """The components of cells, given as centres and masses, corrected on `n_rows` true rows."""
    guess = _guess_from_cells(X, cells, products, count, tol, rng)
    importance = _importance(guess, masses, None, count)
    found = _corrected(guess, X, masses, importance, n_rows, 0.0, products, count, tol, rng)
    return Round(found, importance, True)


@progress.portion(0.5)
def _guess_from_cells(
    X: Array,
    cells: tuple[Array, Array],
    products: Products,
    count: int,
    tol: float,
    rng: np.random.Generator,
) -> Guess:
    coarse = cell_components(*cells, products, count, tol * COARSE_FRACTION, rng)
    width, most = block_width(count), _WIDEST_BLOCKS * block_width(count)
    if width_with_gap(coarse.values, count) is None and len(cells[1]) >= _CHECKED_PER_VECTOR * most:
        coarse = cell_components(*cells, products, most, tol * COARSE_FRACTION, rng)
        width = width_with_gap(coarse.values, count) or width
    kept = np.flatnonzero(coarse.values > 0)[:width]
    points, coefficients, offset = coarse.expansion
    expansion = Expansion(points, coefficients[:, kept], offset[kept])
    scores = products.evaluate(expansion, X, evaluation_accuracy(tol))
    return Guess(coarse.values[kept], expansion, scores, coarse.centre)


def predicted_shortfall(X: Points, masses: Array, size: int, kernel: Kernel, count: int) -> float:
    """The fraction by which the span of `size` random rows would lower the last eigenvalue.

    A span lowers each eigenvalue by about the harmonic mean of those of its own kernel matrix, in
    that matrix's units.
    """
    rows = draw_rows(masses, size, np.random.default_rng(0))[0]
    values = np.linalg.eigvalsh(kernel.block(X[rows], X[rows]))[::-1]
    if len(values) <= count or values[-1] <= 0:
        return 0.0
    return float(1 / np.mean(1 / values) / values[count])


def choose_span(
    X: Points,
    masses: Array,
    importance: Array,
    size: int,
    by_pivots: bool,
    products: Products,
    rng: np.random.Generator,
) -> Span:
    """The span of `size` landmarks: centroids, or the pivots of a Cholesky factor.

    Centroids average noise away, which matters while much of the matrix is missed. Once little is,
    the rest lies at remote rows, and those are what pivoting finds.
    """
    kernel, n_threads = products.kernel, products.n_threads
    if not by_pivots:
        return Span.of(kernel, *choose_landmarks(X, masses, importance, size, n_threads, rng))
    rows, probabilities = draw_rows(importance, _ROWS_PER_PIVOT * size, rng)
    pool, weights = X[rows], masses[rows] / probabilities
    pivots = pivoted_cholesky(kernel, pool, 1 / weights, size, 0, n_threads, rng)[2]
    if not len(pivots):
        raise np.linalg.LinAlgError("The kernel is zero on the drawn rows.")
    return Span.of(kernel, pool[pivots], weights[pivots])


def landmark_round(
    X: Points,
    masses: Array,
    span: Span,
    n_rows: int,
    products: Products,
    count: int,
    tol: float,
    rng: np.random.Generator,
) -> Round:
    """The components in a span, corrected on `n_rows` true rows if their bound is above tol."""
    n_threads = products.n_threads
    with progress.portion(0.5):
        reading = landmarks.Reading(span, X, masses, n_threads)
    moments, most = reading.moments, _SPARE_ENTRIES // len(masses)
    values, expansion = landmarks.solve(span, moments, count, most, tol, n_threads, rng)
    guess = Guess(values, expansion, reading.scores(expansion), span.centre(moments))
    importance = _importance(guess, masses, reading.remoteness, count)

    rows, probabilities = draw_rows(importance, min(n_rows, _MOST_BOUNDING_ROWS), rng)
    drawn = landmarks.Drawn(X[rows], masses[rows], probabilities, guess.scores[rows])
    bound = landmarks.error_bound(span, moments, values, expansion.coefficients, drawn, count, rng)
    # No correction can make up for a missed part that is larger than the last eigenvalue.
    if bound.errors.max() <= tol or bound.missed > 2 * values[count - 1]:
        found = Components(values, bound.errors, expansion, guess.scores, guess.centre)
    else:
        found = _corrected(
            guess, X, masses, importance, n_rows, bound.missed, products, count, tol, rng
        )
    return Round(found, importance, bound.missed <= _COMPLETE_FRACTION * values[count - 1])


def first_checked_count(count: int) -> int:
    """The number of rows to check first."""
    return max(_LEAST_CHECKED, _CHECKED_PER_VECTOR * block_width(count))


def _importance(guess: Guess, masses: Array, remoteness: Array | None, count: int) -> Array:
    """Rows matter by their mass, by their weight in the components, and by what landmarks miss."""
    if len(guess.values) < count:
        raise np.linalg.LinAlgError("The reduced problem has too few components.")
    leverages = np.einsum("ij,ij,j->i", guess.scores, guess.scores, 1 / guess.values)
    if remoteness is None or not remoteness.any():
        return masses * (1 / masses.sum() + leverages / (masses @ leverages))
    needs = landmarks.needs(remoteness / remoteness.max(), leverages)
    return masses * (landmarks.equal_shares(needs, masses) @ needs)


@progress.portion(0.3)
def _corrected(
    guess: Guess,
    X: Points,
    masses: Array,
    importance: Array,
    n_rows: int,
    hidden: float,
    products: Products,
    count: int,
    tol: float,
    rng: np.random.Generator,
) -> Components:
    """The best components in the span of a guess, whose scores are overwritten.

    `hidden` is the largest eigenvalue that may lie wholly outside that span.
    """
    scores, n_threads = guess.scores, products.n_threads
    mean, mixing = orthonormalize(scores, masses, n_threads)
    rows, probabilities = draw_rows(importance, max(n_rows, _CHECKED_PER_VECTOR * len(mean)), rng)
    norm = kernel_norm(X, masses, products.kernel, rng)
    accuracy = product_tol(tol, guess.values[count - 1], norm)
    images = products.sampled_rows(X, rows, masses, scores, accuracy)
    ritz = sampled_ritz(scores[rows], images, masses[rows], probabilities, hidden)

    values = np.maximum(ritz.values, 0)
    scaling = ritz.rotation * np.sqrt(values)
    for part in slices(len(scores), _CHUNK_ROWS):
        scores[part] = matmul(scores[part], scaling, n_threads)
    points, coefficients, offset = guess.expansion
    expansion = Expansion(
        points, coefficients @ mixing @ scaling, (offset + mean) @ mixing @ scaling
    )
    errors = np.where(
        values > 0, (ritz.errors + accuracy * norm) / np.where(values > 0, values, 1), np.inf
    )
    return Components(values, errors, expansion, scores, guess.centre)
