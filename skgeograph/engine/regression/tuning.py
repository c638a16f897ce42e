"""The kernel and the ridge of largest likelihood.

With few features each gets its own length, starting from its own spread, so no feature's unit
matters. Neighbours are sought again when the lengths have changed which points are near.

References
----------
M. Katzfuss, J. Guinness and E. Lawrence, "Scaled Vecchia approximation for fast computer-model
emulation", 2022.
"""

from functools import cache
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

from ...kernels import Gaussian, Kernel, Matern
from ...utils import progress
from ...utils.pairwise import paired
from ...utils.typing import Array
from ..geometry.variance import total_variance
from .likelihood import Likelihood, sampled_sets
from .sites import Sites

# What is left to choose: a Matérn kernel with a length for each feature or with one, or a Gaussian.
Family = Literal["matern", "isotropic", "gaussian"]

# Beyond this, features are usually of one kind, and the sample cannot tell so many lengths.
MOST_LENGTHS = 50
# The smoothnesses that have compiled kernels, and the place of the one to try first.
_SMOOTHNESSES = (0.5, 1.5, 2.5, np.inf)
_FIRST_SMOOTHNESS = 1
# The points on which the likelihood is evaluated. If the errors of kriging are almost all noise,
# each says little about the signal, and more are taken.
_SAMPLED_POINTS = 2000
_NOISY_SHARE = 0.85
_SAMPLED_POINTS_IF_NOISY = 16_000
# Outputs that the likelihood reads, since all share the kernel.
_MOST_OUTPUTS = 16
# alpha is at least this fraction of the matrix's trace, or float64 could not solve the system.
_LEAST_RIDGE = 1e-11
_FIRST_RIDGE = 0.1
# The prior's standard deviation for the logarithm of a length: about those of the other features,
# and beyond the spread of the points.
_PRIOR_WIDTH = 1.5
# No parameter moves from its start by more than this factor.
_RANGE = 1e4
# Neighbours are sought again, a few times, while the ratio of two lengths changes by this factor.
_STALE_RATIO = 2.0
_MOST_SEARCHES = 3
# A search ends when a step gains less log likelihood than the first value. L-BFGS first steps by
# the whole gradient, so it sees the loss in units of that gradient, or at least of the second.
_LEAST_GAIN = 0.05
_LEAST_UNIT = 20
_MOST_STEPS = 40


class Tuned(NamedTuple):
    """A kernel, a ridge, and the typical error of kriging over the spread of the targets."""

    kernel: Kernel
    alpha: float
    error: float


class _Optimum(NamedTuple):
    """The loss, the logarithms of alpha and of the lengths, and two figures of a `Loss`."""

    loss: float
    logs: Array
    error: float = 1.0
    noise_share: float = 0.0


def tune(
    sites: Sites,
    kernel: Kernel | Family,
    alpha: float | None,
    centred: bool,
    n_threads: int,
    rng: np.random.Generator,
) -> Tuned:
    """Choose what is left open: alpha if it is None, and the kernel if a family is named.

    `centred` says that the targets have an unknown mean.
    """
    if len(sites.masses) < 2:
        default = Gaussian() if kernel == "gaussian" else Matern()
        chosen = kernel if isinstance(kernel, Kernel) else default
        return Tuned(chosen, _FIRST_RIDGE * sites.masses[0] if alpha is None else alpha, 1.0)
    search = _Search(_standardised(_sorted(sites), centred, rng), kernel, alpha, n_threads, rng)
    if kernel in ("matern", "isotropic"):
        nu, best = _best_smoothness(search)
        kernel = Matern(search.lengths(best), nu)
    else:
        best = search.settled(kernel if isinstance(kernel, Kernel) else Gaussian())
        if not isinstance(kernel, Kernel):
            kernel = Gaussian(float(search.lengths(best)) ** -2)
    return Tuned(kernel, float(np.exp(best.logs[0])) if alpha is None else alpha, best.error)


def _best_smoothness(search: "_Search") -> tuple[float, _Optimum]:
    """Walk from the usual smoothness to smoother kernels or to rougher ones, while that gains."""
    place = _FIRST_SMOOTHNESS
    best = search.settled(Matern(nu=_SMOOTHNESSES[place]))
    for step in (1, -1):
        while 0 <= place + step < len(_SMOOTHNESSES):
            progress.report(0.6 + 0.1 * place)
            other = search.optimum(best.logs, Matern(nu=_SMOOTHNESSES[place + step]))
            if not other.loss < best.loss:
                break
            best = other
            place += step
        if place != _FIRST_SMOOTHNESS:
            break
    return _SMOOTHNESSES[place], best


def _sorted(sites: Sites) -> Sites:
    """The sites in the order of their first features, so that the rows' order does not matter."""
    if sp.issparse(sites.points):
        return sites
    order = np.lexsort(sites.points[:, :2].T)
    return sites._replace(
        points=sites.points[order], targets=sites.targets[order], masses=sites.masses[order]
    )


def _standardised(sites: Sites, centred: bool, rng: np.random.Generator) -> Sites:
    """The sites with a few of their outputs that vary, each scaled to a mean square of one."""
    fractions = sites.masses / sites.masses.sum()
    targets = sites.targets
    if centred:
        targets = targets - targets[0]
        targets -= fractions @ targets
    squares = fractions @ targets**2 + sites.scatter / sites.masses.sum()
    used = np.flatnonzero(squares)
    if len(used) > _MOST_OUTPUTS:
        used = rng.choice(used, _MOST_OUTPUTS, replace=False)
    return sites._replace(
        targets=targets[:, used] / np.sqrt(squares[used]),
        scatter=sites.scatter[used] / squares[used],
    )


class _Search:
    """The likelihood with its prior, start and bounds. Lengths are in `units`."""

    def __init__(
        self,
        sites: Sites,
        kernel: Kernel | Family,
        alpha: float | None,
        n_threads: int,
        rng: np.random.Generator,
    ) -> None:
        X = sites.points
        self.n_threads = n_threads
        self.order = rng.permutation(X.shape[0])
        self.fixed = kernel._isotropic() if isinstance(kernel, Kernel) else None
        spreads = _spreads(X) if kernel == "matern" and not sp.issparse(X) else np.zeros(0)
        self.varies = spreads > 0
        if isinstance(kernel, Kernel):
            self.units = np.zeros(0)
            X = kernel._rescaled(X)
        elif 0 < self.varies.sum() <= MOST_LENGTHS:
            self.units = spreads[self.varies] * np.sqrt(self.varies.sum())
            X = X[:, self.varies] / self.units
        else:
            self.varies = np.zeros(0, bool)
            self.units = np.sqrt([total_variance(X, sites.masses) or 1.0])
            X = X / self.units[0]
        self.sites = sites._replace(points=X)
        sets = self._find_neighbors(np.ones(len(self.units)))

        # A kernel that spans the neighbours, and a ridge that is small beside a typical site.
        reach = np.median(paired(X, sets[:, -1], X, sets[:, -2], distance=True)) or 1.0
        sizes = sites.masses * (1 if self.fixed is None else self.fixed.diagonal(X))
        least = _LEAST_RIDGE * (sizes.sum() or 1.0)
        first = max(_FIRST_RIDGE * np.median(sizes) if alpha is None else alpha, least)
        self.start = np.log([first, *np.full(len(self.units), 2 * np.sqrt(reach))])
        self.bounds = self.start[:, None] + np.log([1 / _RANGE, _RANGE])
        self.bounds[1:, 1] = np.log(_RANGE)
        self.bounds[0] = np.log([least, first * _RANGE] if alpha is None else [first, first])

    def lengths(self, optimum: _Optimum) -> float | Array:
        """The lengths in the units of X. That of a constant feature is infinite."""
        found = np.exp(optimum.logs[1:]) * self.units
        if len(self.varies) <= 1:
            return float(found[0])
        lengths = np.full(len(self.varies), np.inf)
        lengths[self.varies] = found
        return lengths

    def settled(self, kernel: Kernel) -> _Optimum:
        """The optimum, on neighbours that are near under its own lengths, and on enough of them."""
        searched = self.start
        best = self.optimum(searched, kernel)
        for done in range(1, _MOST_SEARCHES):
            progress.report(0.6 * done / _MOST_SEARCHES)
            if len(searched) <= 2 or np.ptp((best.logs - searched)[1:]) < np.log(_STALE_RATIO):
                break
            searched = best.logs
            self._find_neighbors(np.exp(searched[1:]))
            best = self.optimum(searched, kernel)
        if best.noise_share > _NOISY_SHARE and len(self.order) > _SAMPLED_POINTS:
            self._find_neighbors(np.exp(best.logs[1:]), _SAMPLED_POINTS_IF_NOISY)
            best = self.optimum(best.logs, kernel)
        return best

    def optimum(self, start: Array, kernel: Kernel) -> _Optimum:
        """The best parameters that L-BFGS finds for a kernel of length one."""
        best = _Optimum(np.inf, start)
        if not self.sites.targets.size:  # Every output is constant, and any kernel fits it.
            return best

        @cache
        def evaluate(*point: float) -> tuple[float, Array]:
            nonlocal best
            logs = np.array(point)
            loss = self.likelihood.loss(kernel, np.exp(logs[0]), np.exp(logs[1:]))
            penalty, pull = _prior(logs[1:])
            if loss.value + penalty < best.loss:
                best = _Optimum(loss.value + penalty, logs, loss.error, loss.noise_share)
            return loss.value + penalty, np.append(loss.by_alpha, loss.by_lengths + pull)

        first, slopes = evaluate(*start)
        unit = max(_LEAST_UNIT, np.abs(slopes).max())

        def objective(logs: Array) -> tuple[float, Array]:
            value, gradient = evaluate(*logs)
            return (value - first) / unit, gradient / unit

        options = {"ftol": _LEAST_GAIN / unit, "gtol": 0, "maxfun": _MOST_STEPS, "maxcor": 30}
        minimize(objective, start, jac=True, method="L-BFGS-B", bounds=self.bounds, options=options)
        return best

    def _find_neighbors(self, lengths: Array, n_sets: int = _SAMPLED_POINTS) -> Array:
        X = self.sites.points
        sets = sampled_sets(
            X / lengths if len(lengths) > 1 else X, self.order, n_sets, self.n_threads
        )
        kernel = self.fixed or Gaussian()
        self.likelihood = Likelihood(self.sites, sets, kernel, len(lengths), self.n_threads)
        return sets


def _spreads(X: Array) -> Array:
    """The standard deviation of each feature without its outliers."""
    varies = X.min(axis=0) < X.max(axis=0)
    if varies.sum() > MOST_LENGTHS:
        return 1.0 * varies
    ones = np.ones(len(X))
    spreads = np.zeros(len(varies))
    spreads[varies] = [np.sqrt(total_variance(X[:, [j]], ones)) for j in np.flatnonzero(varies)]
    return spreads


def _prior(logs: Array) -> tuple[float, Array]:
    """Minus the log prior of the logarithms of lengths, and its gradient."""
    if not len(logs):
        return 0.0, logs
    excess = max(logs.mean(), 0)
    deviations = logs - logs.mean()
    penalty = (deviations @ deviations + excess**2) / 2
    return penalty / _PRIOR_WIDTH**2, (deviations + excess / len(logs)) / _PRIOR_WIDTH**2
