"""The bandwidth under which sampled points, each left out with its copies, are most likely.

A sampled point's density is a sum over its nearest neighbours, and over those of ever thinner
random subsets, each of which stands for the points that are farther than the last. So a few hundred
distances for each point serve every bandwidth.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from ...utils import progress
from ...utils.typing import Array
from ..geometry.variance import total_variance
from ..neighbors import NeighborIndex
from ..regression.nystroem import draw_rows
from .shapes import log_profile, mean_square, unbounded_kernel

_SAMPLED_POINTS = 3000
_NEIGHBORS = 48
# Each subset is this many times smaller than the last.
_THINNING = 4
# A point whose nearest neighbour is this many total variances away would set the bandwidth alone.
_REMOTE = 25
# Points whose squared distance is below this fraction of the variance are copies up to rounding.
_COPY = 1e-12
# Bandwidths that are tried in each factor of e, before the best is refined.
_TRIALS_PER_E = 2


def held_out_bandwidth(
    X: Array, masses: Array, shape: str, n_threads: int, rng: np.random.Generator
) -> float:
    """The best bandwidth for at least two distinct points with positive `masses`.

    A kernel of bounded support gives a lone point no likelihood at all. It gets the variance of
    the best Gaussian.
    """
    d = X.shape[1]
    if unbounded_kernel(shape, 1.0) is None:
        gaussian = held_out_bandwidth(X, masses, "gaussian", n_threads, rng)
        return gaussian * float(np.sqrt(d / mean_square(shape, d)))
    rows, probabilities = draw_rows(masses, _SAMPLED_POINTS, rng)
    variance = total_variance(X, masses)
    z, weights = _weighted_distances(X, masses, rows, _COPY * variance, n_threads, rng)
    z /= variance
    if not weights.any():  # All subsets happen to hold nothing but copies.
        return float(np.sqrt(variance / d))
    nearest = np.where(weights > 0, z, np.inf).min(axis=1)
    kept = nearest <= max(_REMOTE, nearest.min())
    counts = (masses[rows] / probabilities)[kept]
    z, weights, nearest = np.maximum(z[kept], nearest[kept, None]), weights[kept], nearest[kept]

    def loss(log_bandwidth: float) -> float:
        rate = np.exp(-2 * log_bandwidth)
        peaks = log_profile(shape, rate * nearest)
        terms = np.maximum(log_profile(shape, rate * z) - peaks[:, None], -80).astype(np.float32)
        sums = np.einsum("ij,ij->i", np.exp(terms, out=terms), weights)
        return float(d * log_bandwidth - np.average(peaks + np.log(sums), weights=counts))

    # At the optimum, the kernel's size is a weighted mean of the distances to the other points.
    unit = np.sqrt(mean_square(shape, d))
    low = np.log(max(np.average(np.sqrt(nearest), weights=counts), 1e-150) / unit / 2)
    high = max(np.log(4 / unit), low + 2)
    trials = np.linspace(low, high, int(_TRIALS_PER_E * (high - low)) + 2)
    best = trials[np.argmin([loss(trial) for trial in trials])]
    bounds = best + np.array([-1, 1]) / _TRIALS_PER_E
    found = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 0.01})
    return float(np.exp(found.x) * np.sqrt(variance))


def _weighted_distances(
    X: Array, masses: Array, rows: Array, least: float, n_threads: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Squared distances from the listed points to those beyond `least`, and their masses."""
    order = rng.permutation(len(X))
    reached = np.full((len(rows), 1), least)
    distances, weights = [], []
    size = len(X)
    while True:
        known = order[:size]
        z, found = NeighborIndex(X[known], n_threads).query(X[rows], min(size, _NEIGHBORS))
        found = known[found]
        is_new = z > reached
        distances.append(z)
        weights.append(is_new * masses[found] * (len(X) / size))
        if size <= _NEIGHBORS:
            return np.hstack(distances), np.hstack(weights)
        progress.report(1 - np.log(size) / np.log(len(X)))
        reached = np.maximum(reached, z[:, -1:])
        size //= _THINNING
