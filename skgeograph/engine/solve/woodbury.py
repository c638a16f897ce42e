"""Laplacian systems of low-rank kernels, by Woodbury's identity.

With W = U C U^T less its diagonal, the Laplacian is a diagonal matrix minus one of low rank, whose
inverse needs only a rank x rank factorisation: O(n rank^2 + rank^3) time once, then O(n rank) a
solve, in O(n + rank^2) memory. Section 3.4 of Alman, Chu, Schild and Song, "Algorithms and hardness
for linear algebra on geometric graphs" (FOCS 2020). The identity needs an invertible matrix, so the
null space is found and projected out, and the answer is refined against the product itself.
"""

import math
import warnings
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from ...utils.limits import memory_limit, require_memory
from ...utils.parallel import ordered_map, single_threaded_blas, slices
from ...utils.typing import Array
from ..multiply.adjacency import checked_apply
from ..multiply.base import Problem
from ..multiply.polynomial import PolynomialProduct

# Eigenvalues of the normalised Laplacian below this are rounding; the inverse stops growing there.
_SMALLEST_EIGENVALUE = 1e-12
# Eigenvalues below this may stand for components; ones below minus this, for negative weights.
_NEARLY_NULL = 1e-7
# A group whose cut is below this share of its volume is a component, as far as doubles can tell.
_EMPTY_CUT = 1e-13
# One or two steps are usual. Each exact row of the product may add one.
_MOST_STEPS = 50
# Steps without a better answer, after which rounding is taken to be the limit.
_PATIENCE = 8
# Rank x rank matrices alive at once, for two threads.
_SQUARES = 12
# Rows in a block of the Gram matrix's sum, and multiply-adds in a task.
_GRAM_ROWS, _GRAM_TASK = 512, 1 << 30
# Seconds for n rank^2, for rank^3, and the products that a solve takes.
_GRAM, _EIGEN, _PRODUCTS = 2.5e-11, 7e-10, 6


def woodbury_cost(problem: Problem) -> float:
    """Predicted seconds for a first solve, or infinity if the method cannot serve."""
    rank = PolynomialProduct.rank(problem) if problem.zero_diagonal else None
    if rank is None or 8 * _SQUARES * rank**2 > memory_limit():
        return math.inf
    products = PolynomialProduct.cost(problem).total(_PRODUCTS)
    return products + _GRAM * problem.shape[0] * rank**2 + _EIGEN * rank**3


def woodbury_solve(product: PolynomialProduct, B: Array, tol: float) -> Array:
    """L^+ B to `tol` in the Laplacian norm, for the graph of a zero-diagonal `product`.

    B has one column a right-hand side. The factorisation is kept for as long as the product.
    """
    if not product.problem.zero_diagonal:
        raise ValueError("A Laplacian needs a symmetric product without its diagonal.")
    # Weights within a factor 1 + e move the solution by e in the Laplacian norm.
    kernel_error = 0.0 if product.exact else product.problem.tol
    if kernel_error > tol / 2:
        finer = replace(product.problem, tol=tol / 2)
        if PolynomialProduct.unsupported_reason(finer) is None:
            product, kernel_error = PolynomialProduct(finer), finer.tol
    with single_threaded_blas():
        if product not in _factors:
            _factors[product] = _Factor(product)
        X, error = _refine(product, _factors[product], B.reshape(len(B), -1), tol / 2)
    if not error + kernel_error <= tol:
        warnings.warn(
            f"The Woodbury solver reached a relative error of about {error + kernel_error:.1e}, "
            f"not tol={tol:g}: rounding or the kernel's polynomial limits it. Raise tol.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return X.reshape(B.shape)


class _Factor:
    """The inverse of L = S - U C U^T, where the diagonal S holds the row sums of the kernel.

    With H H^T = U^T S^-1 U and H^T C H = P diag(m) P^T, the inverse is
    S^-1 + S^-1 U (C + C H P diag(1 / (1 - m)) P^T H^T C) U^T S^-1. This form inverts neither C nor
    H, which are singular when features repeat. The 1 - m are eigenvalues of S^-1 L.
    """

    def __init__(self, product: PolynomialProduct) -> None:
        self.features, self.core = features, core = product.sources, product.core
        require_memory(
            8 * _SQUARES * features.rank**2,
            f"Woodbury's identity for a polynomial of degree {product.degree}",
            "Lower the degree, project the points to fewer features, or solve by 'pcg'.",
        )
        self.degrees = checked_apply(product, np.ones((features.n, 1)))
        assert product.diagonal is not None
        sums = self.degrees + product.diagonal[:, None]
        self.inverse_sums = np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)

        root = _square_root(self._gram())
        self.modes = core @ root
        values, vectors = scipy.linalg.eigh(root.T @ self.modes, driver="evd")
        gaps = 1 - values
        if gaps.min() < -_NEARLY_NULL or sums.min() < -_NEARLY_NULL * sums.max():
            raise ValueError(
                f"{product.problem.kernel!r} gives negative weights on these points, so they do "
                "not form a graph. Use a kernel that is never negative."
            )
        self.modes = self.modes @ vectors
        self.gains = 1 / np.maximum(abs(gaps), _SMALLEST_EIGENVALUE)[:, None]
        self.labels = self._components(product, self.modes[:, gaps < _NEARLY_NULL], sums[:, 0])
        shares = 1 / np.bincount(self.labels)[self.labels]
        self._averages = sp.csr_array((shares, (self.labels, np.arange(features.n))))

    def _gram(self) -> Array:
        features, scales = self.features, np.sqrt(self.inverse_sums[:, 0])

        def part(rows: slice) -> Array:
            total = np.zeros((features.rank, features.rank))
            for own, block in features.blocks(rows, _GRAM_ROWS):
                block *= scales[own]
                total += block @ block.T
            return total

        size = _GRAM_ROWS * min(max(_GRAM_TASK // (_GRAM_ROWS * features.rank**2), 1), 16)
        gram = np.zeros((features.rank, features.rank))
        for total in ordered_map(part, slices(features.n, size), features.n_threads):
            gram += total
        return gram

    def _components(self, product: PolynomialProduct, null_modes: Array, sums: Array) -> Array:
        """A label for each point, the same within a component."""
        labels = np.zeros(len(sums), np.intp)
        # In a basis of the null space, the rows of a component agree and others are orthogonal.
        rows = self.inverse_sums * self.features.expand(null_modes)
        lengths = np.einsum("ij,ij->i", rows, rows)
        for label in range(1, null_modes.shape[1] + 1):
            leader = np.argmax(lengths)
            members = (rows @ rows[leader] > lengths[leader] / 2) & (labels == 0)
            lengths[members] = 0
            if members.all():
                break
            # A weak link gives a small eigenvalue too, so the cut itself is measured.
            cut = abs(product.apply(1.0 * members[:, None])[~members]).sum()
            if cut <= _EMPTY_CUT * sums[members].sum():
                labels[members] = label
        isolated = np.flatnonzero(sums <= 0)
        labels[isolated] = labels.max() + 1 + np.arange(len(isolated))
        return np.unique(labels, return_inverse=True)[1]

    def centred(self, V: Array) -> Array:
        """V less its mean on each component: the projection onto the range of L."""
        return V - (self._averages @ V)[self.labels]

    def solve(self, R: Array) -> Array:
        """L^+ R up to rounding, for R in the range of L."""
        scaled = self.inverse_sums * R
        moments = self.features.project(scaled)
        moments = self.core @ moments + self.modes @ (self.gains * (self.modes.T @ moments))
        return self.centred(scaled + self.inverse_sums * self.features.expand(moments))


_factors: "WeakKeyDictionary[PolynomialProduct, _Factor]" = WeakKeyDictionary()


def _square_root(gram: Array) -> Array:
    """H with H H^T = gram. Scaling first keeps the digits of small features."""
    scales = np.sqrt(np.diag(gram))
    scales[scales == 0] = 1
    values, vectors = scipy.linalg.eigh(gram / np.outer(scales, scales), driver="evd")
    return scales[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def _refine(
    product: PolynomialProduct, factor: _Factor, B: Array, tol: float
) -> tuple[Array, float]:
    """Refinement along conjugate directions; returns the solution and its estimated error."""

    def laplacian(V: Array) -> Array:
        return factor.degrees * V - checked_apply(product, V)

    def dot(U: Array, V: Array) -> Array:
        return np.einsum("ij,ij->j", U, V)

    def ratio(top: Array, bottom: Array) -> Array:
        return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)

    # Twice, since a large mean leaves a rounding error that is itself a mean.
    B = factor.centred(factor.centred(B))
    X = factor.solve(B)
    direction = image = np.zeros_like(X)
    best, least, best_step = X, math.inf, 0
    for step in range(_MOST_STEPS):
        applied = laplacian(X)
        residual = factor.centred(B - applied)
        correction = factor.solve(residual)
        # r^T L^+ r is the squared error in the Laplacian norm.
        squares = ratio(abs(dot(residual, correction)), abs(dot(X, applied)))
        error = math.sqrt(squares.max(initial=0))
        if error < least:
            best, least, best_step = X, error, step
        if error <= tol or step - best_step >= _PATIENCE:
            break
        direction = correction - ratio(dot(correction, image), dot(direction, image)) * direction
        image = laplacian(direction)
        X = X + ratio(dot(direction, residual), dot(direction, image)) * direction
    return best, least
