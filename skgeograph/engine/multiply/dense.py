"""The stored matrix, for inputs so small that NumPy is fastest and nothing need be compiled."""

import numpy as np

from ...utils.typing import Array
from .base import Cost, Problem, Product

# The matrix is stored only up to this many entries (32 MB).
MOST_ENTRIES = 2048**2


class DenseProduct(Product):
    """A @ V with A in memory."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.matrix = problem.kernel.block(problem.targets, problem.sources)
        if problem.symmetric:
            np.fill_diagonal(
                self.matrix,
                0 if problem.zero_diagonal else problem.kernel.diagonal(problem.sources),
            )

    @staticmethod
    def unsupported_reason(problem: Problem) -> str | None:
        m, n = problem.shape
        return None if m * n <= MOST_ENTRIES else "the matrix is too large to store"

    @staticmethod
    def cost(problem: Problem) -> Cost:
        m, n = problem.shape
        return Cost(m * n * (5e-9 + 5e-11 * problem.n_features), m * n * 3e-10, m * n * 5e-11)

    def apply(self, V: Array) -> Array:
        with np.errstate(all="ignore"):  # The caller refuses results that are not finite.
            return self.matrix @ V
