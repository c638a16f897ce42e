"""Kernel principal components within a tolerance, by the cheapest route that reaches it.

Small inputs use the stored matrix and linear kernels their features. Otherwise a reduced problem
(cells in few dimensions, landmarks in many) is refined until its estimated error meets the
tolerance, or until block Lanczos on the whole operator, started from it, is predicted to be
cheaper than another round.

`full` has the routes that use the whole matrix, `reduced` the other two, and `blockwise` the fit
of rows that do not fit in memory. The last two share the steps in `landmarks`.

References
----------
B. Schölkopf, A. Smola and K.-R. Müller, "Nonlinear component analysis as a kernel eigenvalue
problem", Neural Computation 10 (1998).
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ...kernels import Kernel
from ...utils.limits import memory_limit, require_memory
from ...utils.typing import Array, Points, Sparse
from ..geometry.coarsen import centroids, grid_cells
from ..regression.expansion import DENSE_POINTS, Expansion, Products
from . import full as exact
from . import landmarks, reduced
from .base import Components, require_finite
from .signs import finished, sign_keys

# Cells pay up to this many varying features, and while they merge this many points on average:
# as the answer, or merely as a start for Lanczos.
CELL_DIMENSIONS = 4
_POINTS_PER_CELL, _POINTS_PER_STARTING_CELL = 10, 4
# Checking so many rows costs a fast product little more than gathering the points does.
_POINTS_PER_CHECKED_ROW = 1000
# The landmarks to try first, if that takes less than this share of the time of Lanczos.
_FIRST_LANDMARKS = 256
_LANCZOS_SHARE = 1.0
# A correction leaves about the square of the predicted shortfall. Landmarks are not tried if that
# is this many times tol, and are chosen by pivoting if the shortfall itself is below the second.
_HOPELESS = 6
_PIVOTING_SHORTFALL = 0.01
# A further round may fail too, so it runs only if it is this many times cheaper than Lanczos.
_ROUND_ADVANTAGE = 2
# Seconds on two cores for a kernel value in NumPy, a multiply-add, and an entry of a sparse row.
_VALUE_SECONDS, _FLOP_SECONDS, _SPARSE_SECONDS = 3e-9, 2.2e-11, 1e-10


def principal_components(
    X: Points, masses: Array, products: Products, count: int, tol: float, rng: np.random.Generator
) -> tuple[Components, str]:
    """`count` components of weighted, distinct points, and the name of the route taken.

    X has shape (n_points, n_features), and `masses` holds their positive weights, (n_points,).
    """
    found, route = _solve(X, masses, products, min(count, len(masses)), tol, rng)
    return finished(found, count, sign_keys(X)), route


def precomputed_components(
    K: Array | Sparse,
    masses: Array,
    count: int,
    tol: float,
    n_threads: int,
    rng: np.random.Generator,
) -> Components:
    """`count` components of a given matrix. The expansion is over its columns, not points."""
    K, used = K.astype(np.float64, copy=False), np.flatnonzero(masses)
    inner = K if len(used) == len(masses) else K[np.ix_(used, used)]
    found = exact.matrix_components(inner, masses[used], min(count, len(used)), tol, n_threads, rng)
    found = finished(found, count, used)
    coefficients, offset = np.zeros((len(masses), count)), found.expansion.offset
    coefficients[used] = found.expansion.coefficients
    # A directed matrix is embedded by its own rows, as new rows will be.
    scores = exact.times(K, coefficients, n_threads) - offset
    return found._replace(expansion=Expansion(None, coefficients, offset), scores=scores)


def _solve(
    X: Points, masses: Array, products: Products, count: int, tol: float, rng: np.random.Generator
) -> tuple[Components, str]:
    n = len(masses)
    require_finite(products.kernel.diagonal(X), products.kernel)
    if exact.is_bilinear(products.kernel):
        return exact.bilinear_components(X, masses, products, count, tol, rng), "features"
    if n <= DENSE_POINTS or exact.is_narrow(n, count, tol):
        require_memory(32 * n * n, f"n_components={count} on {n:,} distinct rows", "Ask for fewer.")
        tol = min(tol, exact.CHEAP_TOL)
        return exact.dense_components(X, masses, products, count, tol, rng, spare=False), "dense"
    if sp.issparse(X) and X.shape[1] <= CELL_DIMENSIONS:
        X = X.toarray()
    by_cells = _suits_cells(X, products.kernel)
    rounds = _cell_rounds if by_cells else _landmark_rounds
    found = None
    try:
        for latest in rounds(X, masses, products, count, tol, rng):
            if latest.found.errors[:count].max() <= tol:
                return latest.found, "cells" if by_cells else "landmarks"
            found = latest.found if latest.is_complete else None
    except np.linalg.LinAlgError:  # The reduced problem has fewer components than are wanted.
        found = None
    if found is None and by_cells:
        found = _stepped_start(X, masses, products, count, rng)
    found = exact.iterated_components(X, masses, products, count, tol, rng, found, by_cells)
    return found, "lanczos"


def _suits_cells(X: Points, kernel: Kernel) -> bool:
    if sp.issparse(X) or kernel.facts.argument != "distance" or not kernel.facts.continuous:
        return False
    return _n_varying(X[:256]) <= CELL_DIMENSIONS and _n_varying(X) <= CELL_DIMENSIONS


def _n_varying(X: Array) -> int:
    return int((X[0] != X).any(axis=0).sum()) if X.shape[1] > CELL_DIMENSIONS else X.shape[1]


def _cell_rounds(
    X: Array, masses: Array, products: Products, count: int, tol: float, rng: np.random.Generator
) -> Iterator[reduced.Round]:
    side = reduced.cell_side(X, products.kernel, count, tol)
    n_checked = max(reduced.first_checked_count(count), len(masses) // _POINTS_PER_CHECKED_ROW)
    most_cells = max(DENSE_POINTS // 2, len(masses) // _POINTS_PER_CELL)
    while (cells := grid_cells(X, side)).max() < most_cells and n_checked < most_cells:
        merged = centroids(X, cells, masses)
        del cells
        yield reduced.cell_round(X, masses, merged, n_checked, products, count, tol, rng)
        side, n_checked = side / 2, 2 * n_checked


def _stepped_start(
    X: Array, masses: Array, products: Products, count: int, rng: np.random.Generator
) -> Components | None:
    """Each point with the scores of its cell. The first product smooths the steps away."""
    cells = grid_cells(X, reduced.cell_side(X, products.kernel, count))
    if not 0 < cells.max() < len(masses) // _POINTS_PER_STARTING_CELL:
        return None
    coarse = reduced.cell_components(
        *centroids(X, cells, masses), products, count, landmarks.COARSE_FRACTION, rng
    )
    return coarse._replace(scores=coarse.scores[cells])


def _landmark_rounds(
    X: Points, masses: Array, products: Products, count: int, tol: float, rng: np.random.Generator
) -> Iterator[reduced.Round]:
    if not products.kernel.facts.positive_definite:
        return
    n_landmarks = landmarks.first_count(count, _FIRST_LANDMARKS)
    n_checked = reduced.first_checked_count(count)
    budget = _LANCZOS_SHARE * exact.lanczos_seconds(X, products, count, tol)
    # Where K(x, x) varies, a few long rows may carry whole components.
    traces = masses * products.kernel.diagonal(X)
    importance, advantage = masses / masses.sum() + traces / (traces.sum() or 1), 1
    # A round holds about a dozen square matrices, and may take half of the memory.
    most = min(2 * len(masses), np.sqrt(memory_limit() / 2 / (12 * 8)))
    while n_landmarks <= most and advantage * _round_seconds(X, n_landmarks, n_checked) < budget:
        error = np.inf
        shortfall = reduced.predicted_shortfall(X, masses, n_landmarks, products.kernel, count)
        if shortfall**2 <= _HOPELESS * max(tol, _PIVOTING_SHORTFALL):
            by_pivots = shortfall <= _PIVOTING_SHORTFALL
            span = reduced.choose_span(X, masses, importance, n_landmarks, by_pivots, products, rng)
            latest = reduced.landmark_round(X, masses, span, n_checked, products, count, tol, rng)
            yield latest
            importance, error = latest.importance, latest.found.errors[:count].max()
        growth = landmarks.growth(error, tol)
        n_landmarks, n_checked = int(growth * n_landmarks), int(growth * n_checked)
        advantage = _ROUND_ADVANTAGE


def _round_seconds(X: Points, n_landmarks: int, n_checked: int) -> float:
    n, d = X.shape
    argument = _SPARSE_SECONDS * X.nnz / n if sp.issparse(X) else _FLOP_SECONDS * d
    value = _VALUE_SECONDS + argument
    flops = n * n_landmarks**2 / 2 + 5 * n_landmarks**3
    return float(n * (2 * n_landmarks + n_checked) * value + flops * _FLOP_SECONDS)
