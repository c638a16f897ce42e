"""The fast Gauss transform: products with exp(-gamma |x - y|^2) in one to four dimensions.

Points are sorted into boxes. In a full box the kernel is replaced by its Chebyshev interpolant,
whose coefficients are carried to the boxes within reach one axis at a time. Points in nearly empty
boxes are summed exactly with their neighbours. With order p = O(log(1 / tol)), a product costs
O(n p^d) time and O(n) memory at any bandwidth.

Greengard and Strain, "The fast Gauss transform", SIAM J. Sci. Stat. Comput. 12 (1991); section 9.2
of Alman, Chu, Schild and Song, "Algorithms and hardness for linear algebra on geometric graphs"
(FOCS 2020).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ....utils.typing import Array, Points
from ...geometry.kdtree import build_kdtree
from .._simd import UNDERFLOW
from ..base import Cost, Problem, Product
from ..direct import DirectProduct
from ._cost import choose_shape
from ._transform import Transform, accuracy_of, prepare, prepare_sources

# A box has order^d coefficients.
_MOST_DIMENSIONS = 4
# The tolerance at which the expansions' error is all rounding.
_FINEST_TOL = 1e-13
# Up to this many exact entries a point cost less than setting up a finer transform.
_FEW_ENTRIES = 256


class GaussProduct(Product):
    """The fast Gauss transform.

    A symmetric problem is one fixed symmetric linear map. In a rectangular one, the charges may
    all lie far from every target; a column whose error bound then misses `tol` is done again.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._transform = prepare(problem) if min(problem.shape) else None
        self._checker = _Checker(problem)

    @staticmethod
    def unsupported_reason(problem: Problem) -> str | None:
        if problem.kernel.facts.gaussian_rate is None:
            return (
                f"the Gauss transform serves only the Gaussian kernel, not {problem.kernel!r}. "
                "For other radial kernels use method='multipole'."
            )
        if problem.n_features > _MOST_DIMENSIONS:
            return (
                f"the Gauss transform serves at most {_MOST_DIMENSIONS} dimensions, and the points "
                f"have {problem.n_features} features. Project them, or use method='direct'."
            )
        if problem.sparse:
            return "the Gauss transform needs dense points. Pass X.toarray()."
        return None

    @staticmethod
    def cost(problem: Problem) -> Cost:
        if not min(problem.shape):
            return Cost(0.0, 0.0, 0.0)
        return choose_shape(problem, accuracy_of(problem, checked=not problem.symmetric))[1]

    def apply(self, V: Array) -> Array:
        if self._transform is None or not V.size:
            return np.zeros((self.problem.shape[0], V.shape[1]))
        result = self._transform.apply(V)
        if not self.problem.symmetric:
            bounds = self._transform.sources.error_bounds(V)
            self._checker.repair(self._transform, V, bounds, result)
        return result

    def field(self, V: Array) -> Callable[[Points], Array]:
        """Form the moments once; a query then costs only its own boxes and their neighbours."""
        if not V.size:
            return super().field(V)
        V, sources = V.copy(), prepare_sources(self.problem)
        moments, bounds = sources.moments(V), sources.error_bounds(V)

        def evaluate(points: Points) -> Array:
            if not points.shape[0]:
                return np.zeros((0, V.shape[1]))
            # A view, so that asking for the sources themselves is a rectangular problem too.
            points = points.view() if isinstance(points, np.ndarray) else points.toarray()
            transform = sources.towards(points)
            result = transform.apply(V, moments)
            problem = replace(self.problem, targets=points, zero_diagonal=False)
            _Checker(problem).repair(transform, V, bounds, result)
            return result

        return evaluate


class _Checker:
    """Keeps the promise for a rectangular problem, whose max(|A| |v|) can be arbitrarily small."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def repair(self, transform: Transform, V: Array, bounds: Array, result: Array) -> None:
        """Recompute the columns of `result` whose error `bounds` miss the tolerance."""
        missed = self._missed(transform, V, bounds, result)
        if not len(missed):
            return
        if math.prod(self.problem.shape) <= _FEW_ENTRIES * sum(self.problem.shape):
            result[:, missed] = DirectProduct(self.problem).apply(V.take(missed, axis=1))
            return
        V = V.take(missed, axis=1)
        better = self._finest.apply(V)
        still = self._missed(self._finest, V, self._finest.sources.error_bounds(V), better)
        if len(still):
            better[:, still] = self._from_nearest_sources(V.take(still, axis=1))
        result[:, missed] = better

    def _missed(self, transform: Transform, V: Array, bounds: Array, result: Array) -> Array:
        # The bound cannot be met much closer to rounding than this.
        needed = bounds * (1 + 1 / max(self.problem.tol, 100 * _FINEST_TOL))
        unsure = np.flatnonzero(needed > _column_peaks(result))
        if len(unsure):  # Signs may have cancelled in the result.
            scales = _column_peaks(transform.apply(abs(V.take(unsure, axis=1))))
            return unsure[needed[unsure] > scales]
        return unsure

    @cached_property
    def _finest(self) -> Transform:
        return prepare(replace(self.problem, tol=_FINEST_TOL))

    @cached_property
    def _log_largest_entries(self) -> Array:
        """The logarithm of the largest entry in each column of A."""
        problem, rate = self.problem, self._finest.sources.accuracy.rate
        distances = build_kdtree(problem.targets).query(
            problem.sources,
            distance_upper_bound=math.sqrt(UNDERFLOW / rate),
            workers=problem.n_threads,
        )[0]
        return -rate * distances**2

    def _from_nearest_sources(self, V: Array) -> Array:
        """Exact sums over the sources that can matter beside the most telling one."""
        problem = replace(self.problem, tol=self.problem.tol / 2)
        with np.errstate(divide="ignore"):
            effects = np.log(abs(V)) + self._log_largest_entries[:, None]
        kept = (effects > effects.max(axis=0) + math.log(problem.tol / len(V))).any(axis=1)
        if not kept.any():
            return np.zeros((problem.shape[0], V.shape[1]))
        return DirectProduct(replace(problem, sources=problem.sources[kept])).apply(V[kept])


def _column_peaks(A: Array) -> Array:
    return np.maximum(A.max(axis=0), -A.min(axis=0))
