"""A kernel-independent fast multipole method, for radial kernels in one to three dimensions.

Boxes of an adaptive tree exchange Chebyshev expansions where that is measured to keep `tol`, and
the other pairs are summed directly. Time and memory are linear in n; along a kink in the kernel,
the direct sums grow as n^(2 - 1/d). See Greengard and Rokhlin, J. Comput. Phys. 73 (1987), and
Fong and Darve, J. Comput. Phys. 228 (2009).
"""

import numpy as np

from ....utils.parallel import single_threaded_blas, slices
from ....utils.typing import Array
from ..base import Cost, Problem, Product
from ._cost import predict_cost
from ._setup import Fields
from ._work import Usage

MAX_DIMENSIONS = 3
# Vectors go through together, in groups that keep tasks short and expansions within this memory.
_VECTORS_AT_ONCE, _EXPANSION_BYTES = 16, 256 << 20
# Beyond this, squared distances across the tree's root could overflow.
_LARGEST_COORDINATE = 1e150


class MultipoleProduct(Product):
    """Any continuous radial kernel that is smooth apart from a few distances.

    With `entrywise`, each entry is within `tol` relative to itself, however small it is.
    """

    def __init__(self, problem: Problem, entrywise: bool = False) -> None:
        super().__init__(problem)
        self._fields = fields = Fields(problem, Usage.of_products(problem.kernel), entrywise)
        self._at_zero = problem.kernel.diagonal(problem.sources[:1])[0]
        # Rows with an entry f(0): those with a copy, and all if the diagonal counts.
        place = fields.sources.place
        self._coincident = np.flatnonzero(np.bincount(place)[place] > problem.zero_diagonal)

    @staticmethod
    def unsupported_reason(problem: Problem) -> str | None:
        facts = problem.kernel.facts
        if facts.argument != "distance":
            return "the multipole method needs a kernel that depends on distance alone."
        if problem.n_features > MAX_DIMENSIONS:
            return (
                f"the multipole method works in at most {MAX_DIMENSIONS} dimensions, and the "
                f"points have {problem.n_features}. Reduce them, or use method='direct'."
            )
        if problem.sparse:
            return "the multipole method needs dense points. Pass X.toarray()."
        if not facts.continuous:
            return (
                "the multipole method needs a continuous kernel, and this one jumps. "
                "Use method='direct'."
            )
        if max(np.abs(X).max() for X in (problem.targets, problem.sources)) > _LARGEST_COORDINATE:
            return f"coordinates above {_LARGEST_COORDINATE:g} overflow its tree. Scale the points."
        return None

    @staticmethod
    def cost(problem: Problem) -> Cost:
        return predict_cost(problem)

    def apply(self, V: Array) -> Array:
        far = self._fields.far
        fitting = _EXPANSION_BYTES // far.bytes_per_vector if far else _VECTORS_AT_ONCE
        result = np.empty((self.problem.shape[0], V.shape[1]))
        # The caller refuses results that are not finite.
        with single_threaded_blas(), np.errstate(all="ignore"):
            for some in slices(V.shape[1], min(max(fitting, 1), _VECTORS_AT_ONCE)):
                result[:, some] = self._apply(V[:, some])
        return result

    def _apply(self, V: Array) -> Array:
        fields = self._fields
        charges = fields.sources.total(V)
        sums = np.zeros((len(charges), len(fields.targets.points)))
        if fields.far:
            fields.far.add(charges, sums)
            if self.problem.symmetric and fields.far.sees_itself.any():
                sums -= self._at_zero * fields.far.sees_itself * charges
        fields.near.add(charges, sums)
        result = sums.take(fields.targets.place, axis=1).T
        if self.problem.symmetric:
            rows = self._coincident
            together = charges.take(fields.sources.place[rows], axis=1).T
            result[rows] += self._at_zero * (
                together - V[rows] if self.problem.zero_diagonal else together
            )
        return result
