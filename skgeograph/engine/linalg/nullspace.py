"""The null space of a Laplacian, which is constant on each connected component, and its gap."""

import numpy as np
import scipy.sparse as sp

from ...utils.typing import Array
from .cg import Operator

_INVERSE_ITERATIONS = 3


class Components:
    """Means over connected components, given each node's component and weight (None: one)."""

    def __init__(self, labels: Array, weights: Array | None = None) -> None:
        n = len(labels)
        self._labels = labels
        self._connected = not labels.any()
        self._members = sp.csc_array((np.ones(n), labels, np.arange(n + 1)))
        weights = np.ones(n) if weights is None else weights
        # Nodes count alike in a component that has no weight.
        weights = np.where(np.bincount(labels, weights)[labels] > 0, weights, 1.0)
        self._fractions = (weights / np.bincount(labels, weights)[labels])[:, None]

    def sums(self, V: Array) -> Array:
        """The unweighted sums of V on each node's component, in a shape that broadcasts to V's."""
        sums = self._members @ V
        return sums if self._connected else sums.take(self._labels, axis=0)

    def means(self, V: Array) -> Array:
        """The weighted means of V on each node's component, in the shape of `sums`."""
        return self._fractions.T @ V if self._connected else self.sums(self._fractions * V)

    def centred(self, V: Array) -> Array:
        """V less its weighted mean on each component."""
        return V - self.means(V)

    def balanced(self, B: Array) -> Array:
        """B with a sum of zero on each component. Nodes give up the excess by their weights."""
        return B - self._fractions * self.sums(B)

    def projected(self, solve: Operator) -> Operator:
        """A symmetric solver, restricted to the complement of the null space.

        With degrees as weights, the rounding in a residual goes back to the heavy nodes that it
        came from, and solutions are small where degrees are large, so that products lose least.
        """
        return lambda R: self.centred(solve(self.balanced(R)))


def smallest_eigenvalue(solve: Operator, volumes: Array) -> float:
    """Roughly the least lambda of L x = lambda diag(volumes) x, at most 1, by inverse iteration.

    `solve` applies an approximation of L^+.
    """
    x = np.random.default_rng(0).standard_normal((len(volumes), 1))
    root = np.sqrt(volumes)[:, None]
    growth = float(np.linalg.norm(x))
    for _ in range(_INVERSE_ITERATIONS):
        x = root * solve(root * x / growth)
        growth = float(np.linalg.norm(x))
        if growth == 0:
            break
    return 1 / max(growth, 1.0)
