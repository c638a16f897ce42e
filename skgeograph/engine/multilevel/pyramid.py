"""Clustering a large graph through its contraction."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...utils import progress
from ...utils.typing import Array
from .contraction import communities, contractions
from .level import Level
from .moves import LocalMoves

# Clusters are found on at most this many nodes, or this many for each cluster.
_TOP_NODES, _TOP_NODES_PER_CLUSTER = 12_000, 8
# If a first contraction keeps this fraction of the edges, neighbours have few neighbours in common.
_WITHOUT_LOCALITY = 0.85
# A network keeps most of its edges as it shrinks, so it is contracted further: to this many
# weights, or this many nodes.
_TOP_WEIGHTS, _MIN_TOP_NODES = 1_000_000, 1000
# Rounds of local moves on each level on the way back.
_ROUNDS = 8


@dataclass(frozen=True)
class Pyramid:
    """A graph, contracted until any method can afford it.

    Attributes
    ----------
    steps : list of tuple
        For each contraction from the finest, the level and the group of each of its nodes.
    top : Level
        The coarsest level. It is the graph itself if that is small.
    index : ndarray of shape (n_nodes,)
        The node of `top` that holds each node of the graph.
    """

    steps: list[tuple[Level, Array]]
    top: Level
    index: Array

    @classmethod
    @progress.portion(0.3)
    def build(cls, level: Level, count: int, rng: np.random.Generator) -> Self:
        """Contract a graph that is to be cut into about `count` clusters."""
        steps: list[tuple[Level, Array]] = []
        index = np.arange(level.n_nodes)
        size = _TOP_NODES_PER_CLUSTER * count
        smallest, size = max(_MIN_TOP_NODES, size), max(_TOP_NODES, size)
        while True:
            for groups, coarse in contractions(level, size, count + 1, rng):
                if not steps and coarse.W.size > _WITHOUT_LOCALITY * level.W.size:
                    found = communities(level, count, rng)
                    if found is not None:
                        top = cls.build(level.contract(found), count, rng)
                        return cls([(level, found), *top.steps], top.top, top.index[found])
                steps.append((level, groups))
                level, index = coarse, groups[index]
                progress.report(1 - level.n_nodes / len(index))
            if level.W.size <= _TOP_WEIGHTS or size == smallest:
                return cls(steps, level, index)
            size = max(size // 3, smallest)

    @property
    def finest(self) -> Level:
        """The graph itself."""
        return self.steps[0][0] if self.steps else self.top

    def resolves(self, count: int) -> bool:
        """Whether the top has enough nodes for `count` clusters."""
        return not self.steps or self.top.n_nodes >= count

    @progress.portion(0.9)
    def carry_down(self, labels: Array, rng: np.random.Generator) -> Array:
        """The clusters of the graph from those of `top`, with local moves on each level.

        Nodes with the label -1 keep it.
        """
        for level, groups in reversed(self.steps):
            labels = labels[groups]
            outliers = labels < 0
            # While nodes move, the outliers form one more cluster, which nobody joins or leaves.
            spare = int(labels.max()) + 1
            moved = LocalMoves(level, rng).refine(np.where(outliers, spare, labels), _ROUNDS)
            moved = np.where(outliers | (moved == spare), labels, moved)
            if np.bincount(moved + 1, minlength=spare + 1)[1:].all():
                labels = moved
            progress.report(level.n_nodes / len(self.index))
        return labels
