"""Low-rank products with polynomial kernels, in any dimension.

A polynomial of degree q in the inner product or the squared distance of d-dimensional points is a
matrix of rank at most C(d + q + 1, q), so a product costs O(n rank) time, and O(n + rank) memory.
A smooth kernel that is wide beside the points is replaced by its Chebyshev series. Sections 5.3
and 10 of Alman, Chu, Schild and Song, "Algorithms and hardness for linear algebra on geometric
graphs" (FOCS 2020).
"""

import scipy.sparse as sp
from numpy.polynomial.polynomial import polyval

from ....utils.limits import require_memory
from ....utils.typing import Array
from .._heavy_rows import HeavyRows
from ..base import Cost, Problem, Product
from ._approximation import may_have_low_rank, polynomial_form
from ._features import Features, LinearFeatures, recipe_of

# Seconds for each entry of U or V: to make or read it, and for each column.
_ENTRY, _ENTRY_COLUMN = 3.5e-10, 6e-11
# A stored entry of sparse points costs as much as this many dense ones.
_SPARSE_ENTRY = 10
# Seconds for each point: beside its features, and for each column.
_POINT, _POINT_COLUMN = 1.5e-8, 4e-9
# Seconds to set up, beside the points: a call and each feature. And those of a product's call.
_SETUP_CALL, _SETUP_FEATURE, _PRODUCT_CALL = 3e-3, 1e-7, 2e-4


class PolynomialProduct(Product):
    """A = U C V^T - diag(diagonal), apart from a few exact rows of very long points.

    Attributes
    ----------
    targets, sources : Features
        U and V.
    core : sparse array
        C, which is symmetric.
    diagonal : ndarray or None
        That of U C V^T, for a zero-diagonal problem.
    exact : bool
        Whether the polynomial is the kernel itself.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        form = polynomial_form(problem)
        if isinstance(form, str):
            raise ValueError(f"method='polynomial' cannot serve: {form}")
        recipe, kind = recipe_of(form), LinearFeatures if form.degree == 1 else Features
        self.targets = kind(form.targets, recipe, problem.n_threads)
        self.sources = kind(form.sources, recipe, problem.n_threads)
        self.core, self.exact, self.degree = recipe.core, form.exact, form.degree
        self._heavy = HeavyRows(problem, form.heavy)
        self.diagonal = None
        if problem.zero_diagonal:
            side = form.sources
            own = polyval(0.0 if form.radial else side.squares, form.coefficients)
            self.diagonal = side.weights**2 * own

    @staticmethod
    def unsupported_reason(problem: Problem) -> str | None:
        form = polynomial_form(problem)
        return form if isinstance(form, str) else None

    @staticmethod
    def has_low_rank(problem: Problem) -> bool:
        """Whether a polynomial with fewer terms than there are targets keeps the tolerance."""
        rank = PolynomialProduct.rank(problem) if may_have_low_rank(problem) else None
        return rank is not None and rank < problem.shape[0]

    @staticmethod
    def rank(problem: Problem) -> int | None:
        """The number of features, or None if no polynomial serves."""
        form = polynomial_form(problem)
        return None if isinstance(form, str) else form.rank

    @staticmethod
    def cost(problem: Problem) -> Cost:
        form = polynomial_form(problem)
        assert not isinstance(form, str)
        n_points, entries = sum(problem.shape), 0
        for points in (problem.targets, problem.sources):
            stays_sparse = form.degree == 1 and sp.issparse(points)
            entries += _SPARSE_ENTRY * points.nnz if stays_sparse else points.shape[0] * form.rank
        return Cost(
            _SETUP_CALL + _SETUP_FEATURE * form.rank + 2 * _POINT * n_points,
            _PRODUCT_CALL + _ENTRY * entries + _POINT * n_points,
            _ENTRY_COLUMN * entries + _POINT_COLUMN * (n_points + form.rank),
        )

    def apply(self, V: Array) -> Array:
        require_memory(
            8 * self.sources.rank * V.shape[1] * (2 + 5 * self.problem.n_threads),
            f"Multiplying {V.shape[1]} columns by a polynomial kernel of degree {self.degree}",
            "Pass fewer columns at a time, or lower the degree.",
        )
        own = None if self.diagonal is None else (self.diagonal, V)
        result = self.targets.expand(self.core @ self.sources.project(V), less=own)
        return self._heavy.complete(V, result)
