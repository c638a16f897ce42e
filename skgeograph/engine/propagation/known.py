"""Known values on some nodes of a graph, and their harmonic extension to the others."""

from typing import NamedTuple

import numpy as np

from ...utils.typing import Array
from ..solve.base import Graph
from ..solve.systems import harmonic_extension


class Known(NamedTuple):
    """For each node, the weight of its labelled rows and the weighted sum of their values."""

    weights: Array
    sums: Array

    @property
    def mask(self) -> Array:
        return self.weights > 0

    @property
    def means(self) -> Array:
        return self.sums[self.mask] / self.weights[self.mask, None]


def extend_harmonically(
    graph: Graph, fixed: Array, values: Array, tol: float
) -> tuple[Array, Array, int]:
    """The harmonic extension of rows that sum to one; the nodes that it reaches; its iterations."""
    extension, iterations = harmonic_extension(graph, fixed, values, tol)
    totals = extension.sum(axis=1)
    # The total is the chance that a random walk finds a fixed node before rounding loses it.
    reached = totals > 0.5
    extension /= np.where(reached, totals, np.inf)[:, None]
    return extension, reached, iterations


def as_shares(scores: Array) -> Array:
    """Clip the rows at zero and scale them to sum to one, in place. A row of zeros stays so."""
    np.maximum(scores, 0, out=scores)
    totals = scores @ np.ones(scores.shape[1])
    scores /= np.where(totals > 0, totals, 1)[:, None]
    return scores


def extend_targets(graph: Graph, known: Known, tol: float) -> tuple[Array, Array, int]:
    """The harmonic extension, the nodes that it reaches, and the solver's iterations."""
    low, high = known.means.min(axis=0), known.means.max(axis=0)
    middle, radius = low / 2 + high / 2, np.where(high > low, high / 2 - low / 2, 1)
    # The extension of ones is the chance that a random walk finds a label at all.
    boundary = np.column_stack([(known.means - middle) / radius, np.ones(known.mask.sum())])
    extension, iterations = harmonic_extension(graph, known.mask, boundary, tol)
    reached = extension[:, -1] > 0.5
    values = middle + radius * extension[:, :-1] / np.where(reached, extension[:, -1], 1)[:, None]
    values[known.mask] = known.means
    return np.clip(values, low, high), reached, iterations
