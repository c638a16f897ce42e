"""The weighted graph behind a product: W[i, j] = m[i] m[j] K(x[i], x[j]) for i != j."""

from functools import cached_property

import numpy as np

from ...utils.typing import Array
from .base import Problem, Product


def checked_apply(product: Product, V: Array) -> Array:
    """product.apply(V), refusing a result that is not finite."""
    result = product.apply(np.ascontiguousarray(V, np.float64))
    if not np.isfinite(result).all():
        raise not_finite(product.problem)
    return result


def not_finite(problem: Problem) -> ValueError:
    """The error for a kernel matrix with entries that are not finite."""
    if problem.kernel.facts.singular:
        return ValueError(
            f"{problem.kernel!r} is infinite where points coincide, and some do. Remove the "
            "duplicate rows, or use a bounded kernel such as Student."
        )
    return ValueError(
        f"{problem.kernel!r} gives values that are NaN or overflow on these points. Scale the "
        "points, or change the kernel's parameters."
    )


class Adjacency:
    """A zero-diagonal symmetric product, with a mass on each point (None: all one)."""

    def __init__(self, product: Product, masses: Array | None = None) -> None:
        self.product = product
        self.masses = masses

    def apply(self, V: Array) -> Array:
        """W @ V, for V with one column a vector."""
        if self.masses is None:
            return checked_apply(self.product, V)
        result = checked_apply(self.product, V * self.masses[:, None])
        result *= self.masses[:, None]
        return result

    @cached_property
    def degrees(self) -> Array:
        return self.apply(np.ones((self.product.problem.shape[0], 1)))[:, 0]

    def laplacian(self, V: Array) -> Array:
        """(D - W) @ V."""
        # Constants are in the null space; taking them out first keeps them out of the error.
        V = V - V.mean(axis=0)
        result = self.degrees[:, None] * V
        result -= self.apply(V)
        return result
