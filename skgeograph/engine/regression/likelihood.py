"""The likelihood of a Gaussian process, from a sample of points that are kriged from neighbours.

It is Vecchia's approximation on a sample of its terms, so its cost does not grow with the number
of points. The signal's variance has a closed form, and is profiled out.

With u the last row of the inverse Cholesky factor L of a set's matrix, the standardised error of
the last point is e = u'y. A change dK of the matrix changes the term by g' dK u, where L' g is
L⁻¹ y e / s² with its last entry replaced by (e² / s² - 1) / 2.

References
----------
J. Guinness, "Gaussian process learning via Fisher scoring of Vecchia's approximation", 2021.
"""

from typing import NamedTuple

import numpy as np

from ...kernels import Kernel
from ...kernels._compiled import Profile
from ...utils.parallel import run_all
from ...utils.typing import Array, Points
from ..neighbors import NeighborIndex
from . import _loops as loops
from . import vecchia
from .sites import Sites

# The neighbours from which each sampled point is kriged.
_NEIGHBORS = 20
# Each subset of the points in which neighbours are sought is this many times smaller than the last.
_THINNING = 4
# The relative step of the difference quotient that gives the profile's slope.
_STEP = 1e-6


def sampled_sets(X: Points, order: Array, n_sets: int, n_threads: int) -> Array:
    """About `n_sets` sets of neighbours, each followed by its sampled point, one to a row.

    Most points get their neighbours among all points, and ever fewer among ever shorter prefixes
    of the random `order`, which shows how the targets vary at longer distances.
    """
    n = len(order)
    count = min(_NEIGHBORS, n - 1)
    levels = []
    size = n
    while size > count:
        known = order[:size]
        sampled = known[-max(1, min(size, int(n_sets * (1 - 1 / _THINNING) * size / n))) :]
        found = known[NeighborIndex(X[known], n_threads).query(X[sampled], count + 1)[1]]
        # A point comes first among its own neighbours, unless the lengths make others equal to it.
        found = np.where(found[:, 1:] == sampled[:, None], found[:, :1], found[:, 1:])
        levels.append(np.column_stack([found, sampled]))
        size //= _THINNING
    return np.vstack(levels)


class Loss(NamedTuple):
    """The negative log likelihood, and its derivatives by the logarithms of alpha and the lengths.

    `error` is the mean size of the errors of kriging, for targets of variance one, and
    `noise_share` the part of their variance that is noise.
    """

    value: float
    by_alpha: float
    by_lengths: Array
    error: float
    noise_share: float


class _Factored(NamedTuple):
    """Some sets: their factors, the last rows of the inverses, errors, and the kernel's slopes."""

    factors: Array
    rows: Array
    errors: Array
    z: Array
    slopes: Array


class Likelihood:
    """The likelihood of sites whose targets are standardised, on the given sets.

    `n_lengths` is the number of lengths to differentiate by: none, one, or one for each feature.
    Without any, `kernel` is the one kernel that will be asked for.
    """

    def __init__(
        self, sites: Sites, sets: Array, kernel: Kernel, n_lengths: int, n_threads: int
    ) -> None:
        self.n_lengths = n_lengths
        self.n_threads = n_threads
        share = len(sets) / len(sites.masses)
        self.scatter = share * sites.scatter.sum() / max(1, len(sites.scatter))
        self.n_repeats = share * sites.n_repeats
        self.n_terms = len(sets) + self.n_repeats
        parts = [sets[part] for part in vecchia.lanes(*sets.shape)]
        self.noises = [vecchia.noises_of(part, 1 / sites.masses) for part in parts]
        self.targets = [np.ascontiguousarray(sites.targets[part].T) for part in parts]
        X = sites.points
        if n_lengths > 1:
            self.geometry = [np.ascontiguousarray(X[part].T) for part in parts]
        elif n_lengths:
            self.geometry = [vecchia.packed_distances(X, part) for part in parts]
        else:
            profile = Profile(kernel)
            self.geometry = [vecchia.packed_kernel(kernel, profile, X, part) for part in parts]

    def loss(self, kernel: Kernel, alpha: float, lengths: Array) -> Loss:
        """The loss of a kernel of length one on the points over `lengths`, for each output."""
        profile = Profile(kernel)
        parts = range(len(self.noises))
        factored = run_all(
            lambda k: self._factor(k, profile, alpha, lengths), parts, self.n_threads
        )
        errors = np.hstack([part.errors for part in factored])
        precisions = np.concatenate([part.rows[-1] for part in factored])
        # One variance for all outputs, or one that is easy to predict would decide alone.
        squares = np.mean((errors**2).sum(axis=1)) + self.scatter / alpha
        variance = max(squares / self.n_terms, np.finfo(float).tiny)
        value = self.n_terms * np.log(variance) + self.n_repeats * np.log(alpha)
        slopes = run_all(
            lambda k: self._gradient(k, factored[k], variance, lengths), parts, self.n_threads
        )
        gradient = np.sum(slopes, axis=0)
        within_sites = self.n_repeats - self.scatter / alpha / variance
        return Loss(
            value / 2 - np.log(precisions).sum(),
            within_sites / 2 + alpha * gradient[0],
            gradient[1:],
            float(np.mean(np.abs(errors) / precisions)),
            float(np.mean(alpha * np.concatenate([v[-1] for v in self.noises]) * precisions**2)),
        )

    def _factor(self, k: int, profile: Profile, alpha: float, lengths: Array) -> _Factored:
        geometry = self.geometry[k]
        if not self.n_lengths:
            packed = geometry.copy()
            z = slopes = np.empty(0)
        else:
            if self.n_lengths == 1:
                z = geometry / lengths[0] ** 2
            else:
                _, size, n_lanes = geometry.shape
                z = np.empty((size * (size + 1) // 2, n_lanes))
                loops.packed_distances(geometry / lengths[:, None, None], z)
            packed = profile(z)
            slopes = profile(z * (1 + _STEP))
            slopes -= packed
        rows = vecchia.last_inverse_rows(packed, alpha * self.noises[k])
        return _Factored(packed, rows, np.einsum("al,oal->ol", rows, self.targets[k]), z, slopes)

    def _gradient(self, k: int, part: _Factored, variance: float, lengths: Array) -> Array:
        """The derivatives of the loss by alpha, and by the logarithm of each length."""
        scaled = part.errors / variance / len(part.errors)
        g = np.ascontiguousarray(np.einsum("ol,oal->al", scaled, self.targets[k]))
        loops.solve_lower(part.factors, g)
        g[-1] = (g[-1] - 1) / 2
        loops.solve_upper(part.factors, g)
        u = part.rows
        gradient = np.zeros(1 + self.n_lengths)
        gradient[0] = -np.sum(g * u * self.noises[k])
        if self.n_lengths:
            # Each entry's effect on the loss, per unit of the logarithm of its squared distance.
            effects = part.slopes
            loops.scale_by_pairs(effects, g, u)
            if self.n_lengths == 1:
                gradient[1] = effects.sum()
            else:
                effects /= part.z + np.finfo(float).tiny
                loops.weighted_distances(self.geometry[k], effects, gradient[1:])
                gradient[1:] /= lengths**2
            gradient[1:] *= 2 / _STEP
        return gradient
