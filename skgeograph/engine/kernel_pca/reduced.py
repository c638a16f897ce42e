"""Kernel principal components from a reduced problem, checked against the full one.

In few dimensions the points are merged into cells of a grid; in many, the components are sought
in the span of landmarks. Either way they are functions that can be evaluated at every point, and
sampled rows of the true matrix then correct their eigenvalues and estimate the error left.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ...kernels import Kernel
from ...utils import progress
from ...utils.pairwise import squared_norms
from ...utils.parallel import matmul, ordered_map, run_all, slices
from ...utils.typing import Array, Points
from ..geometry.coarsen import grid_cells
from ..linalg.lanczos import block_width, width_with_gap
from ..regression.expansion import DENSE_POINTS, Expansion, Products, row_blocks
from ..regression.nystroem import (
    Moments,
    Span,
    block_moments,
    choose_landmarks,
    draw_rows,
    span_components,
)
from .base import Components, require_finite
from .error_estimate import orthonormalize, sampled_ritz, unexplained_matrix, unexplained_norm
from .full import dense_components, is_narrow, iterated_components, kernel_norm, product_tol

# Cells, landmarks and checked rows to begin with: at least so many, and so many for each vector.
_CELLS_PER_VECTOR = 30
_LEAST_LANDMARKS, _LANDMARKS_PER_VECTOR = 256, 8
_LEAST_CHECKED, _CHECKED_PER_VECTOR = 256, 10
# Across a cell the kernel changes by this many times tol of its range, and by this fraction at
# most. The checked error of an eigenvalue is then about a two-hundredth of that change.
_CHANGE_PER_TOL, _LARGEST_CHANGE = 100, 0.25
# Kernel values between rows and landmarks are kept for the second pass up to this many (128 MB).
_KEPT_ENTRIES = 2**24
# Spare components are added only while all scores number less than this (512 MB).
_SPARE_ENTRIES = 2**26
# Symmetry in few dimensions makes only short clusters of equal eigenvalues.
_WIDEST_BLOCKS = 2
# The fraction of tol that solving the reduced problem may use up.
COARSE_FRACTION = 1e-3
_CHUNK_ROWS = 2**15


class Guess(NamedTuple):
    """Functions near the leading components, and their values at the points.

    Landmarks also give their span, and each point's distance from them.
    """

    values: Array
    expansion: Expansion
    scores: Array
    centre: Array
    span: Span | None = None
    remoteness: Array | None = None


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


@progress.portion(0.5)
def guess_from_cells(
    X: Array,
    cells: tuple[Array, Array],
    products: Products,
    count: int,
    tol: float,
    rng: np.random.Generator,
) -> Guess:
    """The components of cells, given as centres and masses, evaluated at the points."""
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


def first_landmark_count(count: int) -> int:
    """The number of landmarks to try first."""
    return max(_LEAST_LANDMARKS, _LANDMARKS_PER_VECTOR * block_width(count))


@progress.portion(0.5)
def guess_from_landmarks(
    X: Points,
    masses: Array,
    importance: Array,
    n_landmarks: int,
    products: Products,
    count: int,
    tol: float,
    rng: np.random.Generator,
) -> Guess:
    """The components within the span of landmarks, evaluated at the points."""
    n, n_threads = len(masses), products.n_threads
    span = Span.of(
        products.kernel, *choose_landmarks(X, masses, importance, n_landmarks, n_threads, rng)
    )
    blocks, remoteness = row_blocks(n, len(span.shift)), np.empty(n)
    kept: dict[int, Array] = {}

    def summarise(rows: slice) -> Moments:
        block = span.block(X[rows])
        if rows.stop * block.shape[1] <= _KEPT_ENTRIES:
            kept[rows.start] = block
        remoteness[rows] = span.remoteness(X[rows], block)
        return block_moments(span, block, masses[rows])

    with progress.portion(0.7):
        summaries = ordered_map(summarise, blocks, n_threads)
        moments = reduce(Moments.plus, progress.counted(summaries, len(blocks)))
    require_finite(moments.second, products.kernel)
    values, coefficients, offset = span_components(
        span, moments, count, _SPARE_ENTRIES // n, tol * COARSE_FRACTION, n_threads, rng
    )
    scores = np.empty((n, len(offset)))

    def embed(rows: slice) -> None:
        block = kept.pop(rows.start) if rows.start in kept else span.block(X[rows])
        scores[rows] = block @ coefficients - offset

    run_all(embed, blocks, n_threads)
    return Guess(
        values,
        Expansion(span.landmarks, coefficients, offset),
        scores,
        span.centre(moments),
        span,
        remoteness,
    )


def first_checked_count(count: int) -> int:
    """The number of rows to check first."""
    return max(_LEAST_CHECKED, _CHECKED_PER_VECTOR * block_width(count))


@progress.portion(0.3)
def checked(
    guess: Guess,
    X: Points,
    masses: Array,
    n_rows: int,
    products: Products,
    count: int,
    tol: float,
    rng: np.random.Generator,
) -> tuple[Components, Array]:
    """The best components in the span of a guess, and each row's importance for the next draw.

    The guess's scores are overwritten.
    """
    scores, n_threads = guess.scores, products.n_threads
    if scores.shape[1] < count:
        raise np.linalg.LinAlgError("The reduced problem has too few components.")
    mean, mixing = orthonormalize(scores, masses, n_threads)
    # Rows matter by their mass, by their weight in the components, and by what landmarks miss.
    needs = [masses, masses * squared_norms(scores)]
    if guess.remoteness is not None and guess.remoteness.any():
        remoteness = guess.remoteness / guess.remoteness.max()
        needs += [masses * remoteness, masses * remoteness**2]
    importance = reduce(np.add, (need / need.sum() for need in needs))
    del needs
    rows, probabilities = draw_rows(importance, max(n_rows, _CHECKED_PER_VECTOR * len(mean)), rng)
    norm = kernel_norm(X, masses, products.kernel, rng)
    accuracy = product_tol(tol, guess.values[count - 1], norm)
    images = products.sampled_rows(X, rows, masses, scores, accuracy)
    hidden = 0.0
    if guess.span is not None:
        missed = unexplained_matrix(guess.span, X[rows], masses[rows], probabilities)
        hidden = unexplained_norm(missed, rng)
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
    return Components(values, errors, expansion, scores, guess.centre), importance
