"""Functions of the form Σ_j α_j K(·, y_j) − b, and the products that evaluate them."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...kernels import Kernel
from ...utils.parallel import ordered_map, slices
from ...utils.typing import Array, Points
from ..multiply.adjacency import checked_apply, not_finite
from ..multiply.base import Problem, Product
from ..multiply.direct.stored import StoredProduct
from ..plan import Workload, choose_product, make_problem, make_product, method_of

# Up to this many points the whole matrix (50 MB) in NumPy beats compiling anything.
DENSE_POINTS = 2500
# NumPy sums this many kernel values in some tens of milliseconds, and compiling takes seconds.
_NUMPY_ENTRIES = 2**24
# The best accuracy that the fast products offer.
FINEST_PRODUCT = 1e-13
# Kernel values, and coordinates, in one NumPy block.
_BLOCK_ENTRIES = 2**18
_LEAST_BLOCK_SIDE = 256
_WIDEST_BLOCK = 1024
# Rows handed to a fast product at a time, which bounds its working memory.
_CHUNK_ROWS = 2**18
# Rows on which the cancellation in a sum is measured.
_TRIAL_ROWS = 12


class Expansion(NamedTuple):
    """The functions ``kernel(x, points) @ coefficients - offset``, one a column.

    `coefficients` has shape (n_points, n_functions), and `offset` (n_functions,).
    """

    points: Points
    coefficients: Array
    offset: Array


def row_blocks(n_rows: int, n_columns: int) -> list[slice]:
    """Slices of rows whose kernel blocks stay near the cache yet multiply at full speed."""
    return slices(n_rows, max(_LEAST_BLOCK_SIDE, _BLOCK_ENTRIES // max(1, n_columns)))


@dataclass
class Products:
    """Products with one kernel: by NumPy blocks when small, else by the planner's choice.

    `method` names the last product that was set up.
    """

    kernel: Kernel
    n_threads: int
    method: str = "dense"

    def problem(self, targets: Points, sources: Points, tol: float) -> Problem:
        """The problem to hand to the planner."""
        others = None if sources is targets else sources
        return make_problem(targets, self.kernel, others, max(tol, FINEST_PRODUCT), self.n_threads)

    def seconds(self, problem: Problem, n_products: int, n_columns: int) -> float:
        """The predicted time of the cheapest method."""
        return choose_product(problem, "auto", Workload(n_products, n_columns))[1]

    def product(self, problem: Problem, n_products: int, n_columns: int) -> Product:
        """The cheapest method, set up."""
        product = make_product(problem, "auto", Workload(n_products, n_columns))
        self.method = method_of(product)
        return product

    def iterated(self, problem: Problem, n_products: int, n_columns: int) -> Product:
        """The same for a symmetric problem, whose values may be kept in a bounded memory."""
        product = self.product(problem, n_products, n_columns)
        if self.method != "direct":
            return product
        stored, computed = StoredProduct.stored_cost(problem), product.cost(problem)
        pays = stored.total(n_products, n_columns) < computed.total(n_products, n_columns)
        return StoredProduct(problem) if pays else product

    def evaluate(self, expansion: Expansion, X: Points, accuracy: float) -> Array:
        """The functions at the rows of X, each within `accuracy` of its spread."""
        Y, V, offset = expansion
        n, m = X.shape[0], Y.shape[0]
        if n * m <= _NUMPY_ENTRIES or m <= V.shape[1] or not V.size:
            return self.by_blocks(expansion, X)
        tol, result = accuracy / self._cancellation(Y, V), np.empty((n, V.shape[1]))
        # A chunk has several times more rows than the set-up that it repeats.
        for rows in slices(n, max(_CHUNK_ROWS, 4 * m)):
            np.subtract(self._apply(X[rows], Y, V, tol), offset, out=result[rows])
        return result

    def by_blocks(self, expansion: Expansion, X: Points) -> Array:
        """The functions at the rows of X, from every kernel value, in NumPy."""
        result = np.tile(-expansion.offset, (X.shape[0], 1))
        self._add_blocks(X, expansion.points, expansion.coefficients, result)
        if not np.isfinite(result).all():
            raise not_finite(self.problem(X, expansion.points, 0))
        return result

    def sampled_rows(self, X: Points, rows: Array, masses: Array, V: Array, tol: float) -> Array:
        """The listed rows of ``kernel(X, X) @ diag(masses) @ V``, by products within tol."""
        targets, result = X[rows], np.zeros((len(rows), V.shape[1]))
        by_numpy = len(rows) * len(masses) <= _NUMPY_ENTRIES
        for part in slices(len(masses), _CHUNK_ROWS // 2):
            charges = V[part] * masses[part, None]
            if by_numpy:
                self._add_blocks(targets, X[part], charges, result)
            else:
                result += self._apply(targets, X[part], charges, tol)
        return result

    def _apply(self, X: Points, Y: Points, V: Array, tol: float) -> Array:
        return checked_apply(self.product(self.problem(X, Y, tol), 1, V.shape[1]), V)

    def _add_blocks(self, X: Points, Y: Points, V: Array, result: Array) -> None:
        across = slices(Y.shape[0], _WIDEST_BLOCK)
        down = row_blocks(X.shape[0], across[0].stop)
        tasks = [(rows, columns) for rows in down for columns in across]

        def partial_sum(task: tuple[slice, slice]) -> Array:
            return self.kernel.block(X[task[0]], Y[task[1]]) @ V[task[1]]

        for (rows, _), part in zip(tasks, ordered_map(partial_sum, tasks, self.n_threads)):
            result[rows] += part

    def _cancellation(self, Y: Points, V: Array) -> float:
        """How much larger |K| |V|, which a product's error follows, is than the result's spread."""
        trial = Y[:: max(1, len(V) // _TRIAL_ROWS)]

        def partial_sum(part: slice) -> Array:
            block = self.kernel.block(trial, Y[part])
            return np.stack([block @ V[part], np.abs(block) @ np.abs(V[part])])

        parts = slices(len(V), _BLOCK_ENTRIES // max(_TRIAL_ROWS, min(Y.shape[1], 256)))
        sums, bounds = reduce(np.add, ordered_map(partial_sum, parts, self.n_threads))
        spreads = np.ptp(sums, axis=0)
        used = spreads > 0
        return float((bounds.max(axis=0)[used] / spreads[used]).max(initial=1))
