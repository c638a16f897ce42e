"""A random sample of a graph's edges, and what every method of drawing one provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...utils.jit import jit
from ...utils.typing import Array, Sparse
from .cloud import Cloud


class Edges(NamedTuple):
    """Edges (i, j), each in one direction and perhaps repeated.

    `weight` is about the true weight over `chance`, the probability that the edge is
    listed. `leverage` is `weight` over the weight of the lightest cut known to part i from j,
    which estimates weight times effective resistance.
    """

    i: Array
    j: Array
    weight: Array
    chance: Array
    leverage: Array

    @property
    def size(self) -> int:
        return len(self.i)

    @staticmethod
    def join(parts: Sequence["Edges"]) -> "Edges":
        return parts[0] if len(parts) == 1 else Edges(*map(np.concatenate, zip(*parts)))

    def take(self, which: Array) -> "Edges":
        """The edges at the indices `which`."""
        return Edges(*(column.take(which) for column in self))

    def thinned(self, chances: Array, rng: np.random.Generator) -> "Edges":
        """Keep each edge with about its probability in `chances`, and divide its weight by that.

        Independent draws would leave some of many nodes with far too few edges, so each draw
        leans towards the count that its two ends are owed.
        """
        owed = np.zeros(max(self.i.max(initial=0), self.j.max(initial=0)) + 1)
        kept = np.flatnonzero(_balanced_draws(self.i, self.j, chances, owed, rng))
        edges, chances = self.take(kept), np.minimum(chances[kept], 1)
        weight, leverage = edges.weight / chances, edges.leverage / chances
        return Edges(edges.i, edges.j, weight, edges.chance * chances, leverage)

    def graph(self, n: int) -> Sparse:
        """The symmetric adjacency matrix."""
        ends = np.minimum(self.i, self.j), np.maximum(self.i, self.j)
        upper = sp.csr_array((self.weight, ends), shape=(n, n))
        return upper + upper.T


class Cuts(NamedTuple):
    """Each point's group, and the estimated weight that leaves each group (0 if unknown)."""

    labels: Array
    weights: Array


class Sampler(ABC):
    """One method, set up to draw about `density` edges out of each point."""

    def __init__(self, cloud: Cloud, density: float, rng: np.random.Generator) -> None:
        self.cloud = cloud
        self.density = density

    @staticmethod
    @abstractmethod
    def unsupported_reason(cloud: Cloud) -> str | None:
        """Why the method cannot serve, and which would; or None if it can."""

    @abstractmethod
    def draw(
        self, labels: Array, wanted: Array, density: float, rng: np.random.Generator
    ) -> tuple[Edges, Array]:
        """Sample about `density` of the edges that leave each wanted group, by weight.

        `labels` numbers each point's group from 0, and `wanted` is a mask over groups. Also
        returns an estimate of the weight that leaves each group: 0 for the unwanted ones.
        """


@jit
def _balanced_draws(
    i: Array, j: Array, chances: Array, owed: Array, rng: np.random.Generator
) -> Array:
    """A mask of kept edges. `owed` holds each node's expected count less its actual one."""
    kept = np.empty(len(i), np.bool_)
    for e in range(len(i)):
        chance = min(chances[e], 1.0)
        lean = min(max(owed[i[e]] + owed[j[e]], -1.0), 1.0)
        kept[e] = rng.random() < chance + lean * min(chance, 1 - chance)
        owed[i[e]] += chance - kept[e]
        owed[j[e]] += chance - kept[e]
    return kept


def task_seeds(rng: np.random.Generator, count: int) -> list[int]:
    """A seed for each task, so that no result depends on which thread runs it."""
    return rng.integers(1 << 62, size=count).tolist()
