"""Known values on some nodes of a graph, and their harmonic extension to the others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...utils.typing import Array
from ..solve.base import Graph
from ..solve.systems import harmonic_extension


@dataclass(frozen=True, eq=False)
class Known:
    """For each node, the weight of its labelled rows and the weighted sum of their values."""

    weights: Array
    sums: Array

    @cached_property
    def mask(self) -> Array:
        return self.weights > 0

    @cached_property
    def means(self) -> Array:
        return self.sums[self.mask] / self.weights[self.mask, None]

    @cached_property
    def mean(self) -> Array:
        return self.sums.sum(axis=0) / self.weights.sum()

    @cached_property
    def counts(self) -> Array:
        """For classes: the labelled nodes of each, in proportion to their weights."""
        return self.mean * np.count_nonzero(self.weights)

    @cached_property
    def scarcity(self) -> float:
        """For classes: the mean of one over the number of each one's labelled nodes."""
        return float(np.mean(1 / np.maximum(self.means.sum(axis=0), 1)))

    @cached_property
    def replaceable(self) -> Array:
        """For each labelled node, whether another has the same leading class."""
        classes = self.sums[self.mask].argmax(axis=1)
        return np.bincount(classes)[classes] > 1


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


def ranks_within(groups: Array) -> Array:
    """For each entry, the number of earlier ones in its group."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    ranks = np.empty(len(groups), np.intp)
    ranks[order] = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return ranks


def even_sample(groups: Array, size: int) -> Array:
    """The rising positions of at most `size` entries, of which the small groups lose none."""
    if len(groups) <= size:
        return np.arange(len(groups))
    order = np.random.default_rng(0).permutation(len(groups))
    return np.sort(order[np.argsort(ranks_within(groups[order]), kind="stable")[:size]])


def neighbor_means(graph: Graph, values: Array) -> Array:
    """The mean of the values over each node's edges. A node without any keeps its own."""
    linked = graph.degrees[:, None] > 0
    return np.divide(graph.adjacency(values), graph.degrees[:, None], values.copy(), where=linked)
