"""The lowest eigenpairs of a Laplacian that is known only by products, without a preconditioner.

The weights may have either sign, so the Laplacian may be indefinite. Block Lanczos is fast where
the spectrum has wide gaps, as with a wide kernel or many neighbours. `eigen` serves other graphs.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...utils.limits import require_memory
from ...utils.typing import Array
from ..linalg.cg import Operator
from ..linalg.eigh import ROWS_PER_VECTOR
from ..linalg.lanczos import MOST_STEPS, block_width, largest_eigenpairs

# Up to this many nodes, LAPACK is faster than any iteration.
DENSE_NODES = 400
# The relative error of a product with a stored float64 matrix.
ROUNDING = 1e-15
# Lanczos gets the Laplacian subtracted from this, so that its smallest eigenvalues lead.
_SHIFT = 3.0
# The error asked of an eigenvalue, in multiples of the error of a product.
_TOL_FACTOR = 100


def suits_lanczos(n_nodes: int, count: int) -> bool:
    """Whether a graph is large enough for `count` eigenpairs to be worth iterating for."""
    return n_nodes > max(DENSE_NODES, ROWS_PER_VECTOR * block_width(count))


class ScaledLaplacian(NamedTuple):
    """The matrix ``diag(diagonal) - W / sqrt(volumes volumes')``.

    Its eigenvalues come in ascending order, and its eigenvectors divided by the roots of the
    volumes, which must be positive. `multiply` applies W, with a relative error of `noise`.
    """

    multiply: Operator
    diagonal: Array
    volumes: Array
    noise: float
    n_threads: int

    def eigenpairs(
        self, count: int, rng: np.random.Generator, *, nearest_zero: bool
    ) -> tuple[Array, Array]:
        """The `count` lowest eigenpairs or, with `nearest_zero`, those of least magnitude."""
        n = len(self.volumes)
        n_found = count
        while True:
            pairs = self.by_lanczos(n_found, rng) if suits_lanczos(n, n_found) else None
            values, vectors = pairs or self._by_lapack(n_found)
            sizes = np.abs(values) if nearest_zero else values
            chosen = np.sort(np.argsort(sizes, kind="stable")[:count])
            # The eigenvalues not yet computed are above the last one.
            if n_found == n or sizes[chosen].max() <= values[-1] + _TOL_FACTOR * self.noise:
                return values[chosen], vectors[:, chosen]
            n_found = min(2 * n_found, n)

    def by_lanczos(
        self, count: int, rng: np.random.Generator, most_steps: int = MOST_STEPS
    ) -> tuple[Array, Array] | None:
        """The `count` lowest eigenpairs, or None if they take more than `most_steps` products."""
        scale = self.volumes[:, None] ** -0.5
        shifted = _SHIFT - self.diagonal[:, None]
        pairs = largest_eigenpairs(
            lambda V: shifted * V + scale * self.multiply(scale * V),
            rng.standard_normal((len(scale), block_width(count))),
            count,
            tol=_TOL_FACTOR * self.noise,
            noise=self.noise,
            n_threads=self.n_threads,
            most_steps=most_steps,
        )
        if not pairs.settled:
            return None
        return _SHIFT - pairs.values[:count], scale * pairs.vectors[:, :count]

    def _by_lapack(self, count: int) -> tuple[Array, Array]:
        n = len(self.volumes)
        require_memory(
            32 * n * n,
            f"The dense Laplacian of {n:,} rows, which this affinity needs,",
            "Ask for fewer eigenvectors, or use weights of at least zero.",
        )
        scale = self.volumes**-0.5
        matrix = self.multiply(np.diag(-scale))
        matrix *= scale[:, None]
        matrix[np.diag_indices(n)] += self.diagonal
        values, vectors = scipy.linalg.eigh(matrix, subset_by_index=(0, count - 1))
        return values, scale[:, None] * vectors
