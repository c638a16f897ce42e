"""Predict the method's time from a sample, in a few milliseconds and without compiling.

Balancing near against far work gives each point a cost in the square root of a translation's. The
sample then tells how wide the leaves are, and so which points lie in boxes on which the kernel is
smooth (they cost next to nothing), how steep it is between leaves, and which pairs are on a kink.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ....utils.typing import Array
from ..base import Cost, Problem
from ._error_budget import evaluate, survey
from ._m2l import interpolation_errors
from ._work import Usage, build_work, digits_of, max_orders, typical_translation_work

# One pair of points, on two cores.
PAIR_SECONDS = 0.55e-9
# What a product takes however few the points are, for each dimension.
PASS_SECONDS = 7e-4
# The density around each of PROBES points comes from its NEIGHBOURS nearest among SAMPLE others.
PROBES, SAMPLE, NEIGHBOURS = 48, 1536, 6
# Widths of boxes that are tried, each half the one before.
WIDTHS_TRIED = 24
# By dimension: a point's work over the square root of a translation's; translations on a level.
BALANCED_WORK = {1: 9.0, 2: 28.0, 3: 120.0}
TRANSLATIONS_PER_LEVEL = {1: 3, 2: 7, 3: 16}
# Pairs this many leaf widths from the distance of a kink are summed directly.
KINK_BAND = 1.2
# The share of a product that further vectors reuse: the kernel's values and the polynomials.
REUSED = 0.3


def predict_cost(problem: Problem) -> Cost:
    """The predicted seconds of set-up and of products."""
    (m, n), d = problem.shape, problem.n_features
    pair_work, digits = Usage.of_products(problem.kernel).pair_work, digits_of(problem.tol)
    n_points = n if problem.symmetric else m + n
    distances = cdist(_spaced(problem.targets, PROBES), _spaced(problem.sources, SAMPLE))
    leaf_size = 2 * np.sqrt(typical_translation_work(d, problem.tol) / pair_work)
    rank = min(NEIGHBOURS, distances.shape[1] - 1)
    extent = max(float(distances.max()), 1e-100)
    radius = np.maximum(np.partition(distances, rank, axis=1)[:, rank], 1e-9 * extent)
    leaf_width = 1.7 * radius * (leaf_size * distances.shape[1] / (NEIGHBOURS * n)) ** (1 / d)

    smooth_width = _smooth_width(problem, extent)
    width = np.maximum(leaf_width, smooth_width)
    resolved = np.mean((leaf_width / width) ** d)
    near, far = np.abs(evaluate(problem.kernel, np.median(width) ** 2 * np.array([[1.0], [9.0]])))
    with np.errstate(all="ignore"):
        steepness = np.clip(np.nan_to_num(far[0] / near[0]), 1e-4, 1.0)
    translation = typical_translation_work(d, problem.tol * steepness)
    work = BALANCED_WORK[d] * np.sqrt(translation * pair_work) * resolved
    work *= n if problem.symmetric else 2 * np.sqrt(m * n)
    all_pairs = pair_work * m * n / (2 if problem.symmetric else 1)
    for kink in _kink_distances(problem, extent):
        work += all_pairs * np.mean(np.abs(distances - kink) < KINK_BAND * leaf_width[:, None])
    work = min(work, all_pairs) + n_points * (60 + (4 + digits) ** d * 0.35)

    n_levels = np.clip(np.log2(extent / np.quantile(width, 0.1)), 1, WIDTHS_TRIED)
    orders = np.full(d, 1.5 * digits_of(problem.tol * steepness) + 2)
    building = min(n_levels * TRANSLATIONS_PER_LEVEL[d] * float(build_work(orders)), 2 * all_pairs)
    setup = building * (0.35 if d == 3 else 1.4) + n_points * (1200 + 1200 * resolved) + 1e7
    seconds = float(work * PAIR_SECONDS)
    return Cost(
        float(setup * PAIR_SECONDS), d * PASS_SECONDS + REUSED * seconds, (1 - REUSED) * seconds
    )


def _spaced(X: Array, count: int) -> Array:
    return X[np.linspace(0, len(X) - 1, min(count, len(X))).astype(int)]


def _kink_distances(problem: Problem, extent: float) -> Array:
    """The positive distances at which the kernel is not smooth: known, or found to an octave."""
    kinks = problem.kernel.facts.kinks
    if kinks is not None:
        return np.sqrt([z for z in kinks if z > 0])
    ends = extent * 0.5 ** np.arange(WIDTHS_TRIED)
    found = survey(problem.kernel, (ends / 2) ** 2, ends**2)
    return np.asarray(0.75 * ends[found.roughness > 10 ** -digits_of(problem.tol) * found.greatest])


def _smooth_width(problem: Problem, extent: float) -> float:
    """The widest boxes that can be translated even where they touch, or 0."""
    d = problem.n_features
    touching, order = np.eye(d)[-1:], max_orders(d, problem.tol)[1]
    widths = extent * 0.5 ** np.arange(WIDTHS_TRIED)
    sizes = np.abs(evaluate(problem.kernel, widths**2))
    # Bisection: a kernel that is smooth on a box is smooth on its children.
    rough, smooth = -1, WIDTHS_TRIED
    while smooth - rough > 1:
        level = (rough + smooth) // 2
        errors = interpolation_errors(problem.kernel, touching, widths[level], order, 0.0)
        if errors[..., -1].max() < 10 ** -digits_of(problem.tol) * sizes[level] / 2:
            smooth = level
        else:
            rough = level
    return float(widths[smooth]) if smooth < WIDTHS_TRIED else 0.0
