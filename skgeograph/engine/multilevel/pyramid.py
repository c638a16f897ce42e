"""Clustering a large graph through its contraction."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from operator import call
from typing import Self

import numpy as np
import scipy.sparse as sp

from ...utils import progress
from ...utils.parallel import ordered_map
from ...utils.typing import Array, Points
from ..solve.base import StoredGraph
from ..spectral.assign_labels import Rounding
from ..spectral.partition import outlier_mass
from . import candidates
from .consensus import best_clustering, consensus
from .contraction import communities, contract_to, contractions
from .features import group_means, principal_components
from .level import Level
from .moves import LocalMoves
from .outliers import detached_nodes, weighed_by_edges

# Candidates are found on at most this many nodes, or this many for each cluster.
_TOP_NODES, _TOP_NODES_PER_CLUSTER = 12_000, 8
# If a first contraction keeps this fraction of the edges, neighbours have few neighbours in common.
_WITHOUT_LOCALITY = 0.85
# A network keeps most of its edges as it shrinks, so it is contracted further: to this many
# weights, or this many nodes.
_TOP_WEIGHTS, _MIN_TOP_NODES = 1_000_000, 1000
# Their first steps see groups of these nodes: this many, or this many for each cluster.
_GROUPS, _GROUPS_PER_CLUSTER, _MIN_NODES_PER_GROUP = 400, 6, 6
# Merging can join two classes and leave a third in halves, which no local move repairs. Beside the
# cost of a large graph, more starts are cheap. Among many clusters, one such fault matters little.
_STARTS, _FEW_CLUSTERS = 3, 50
# On fewer nodes, the candidates spend their time in Python, which threads cannot share.
_THREADED_NODES = 1500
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

    @cached_property
    def row_volume(self) -> float:
        """The typical weight of one row's edges."""
        return float(np.median(self.finest.volumes / self.finest.masses))

    def resolves(self, count: int) -> bool:
        """Whether the top has enough nodes for `count` clusters."""
        return not self.steps or self.top.n_nodes >= count

    def features(self, points: Points, keep: Array, rng: np.random.Generator) -> Array:
        """The principal components of the mean points of the top's nodes in the mask `keep`."""
        owners = np.where(keep, np.cumsum(keep) - 1, -1)[self.index]
        means = group_means(points, owners, self.finest.masses)
        return principal_components(means, self.top.masses[keep], rng)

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


@progress.portion(0.7)
def consensus_clusters(
    pyramid: Pyramid,
    count: int,
    min_mass: float | None,
    points: Points | None,
    rounding: Rounding | None,
    rng: np.random.Generator,
    n_threads: int,
) -> tuple[Array, list[str]]:
    """Cut the top of a pyramid into `count` clusters, by the consensus of several candidates.

    Parameters
    ----------
    pyramid : Pyramid
        The contracted graph.
    count : int
        The number of clusters. A graph with more components gets one label for each.
    min_mass : float or None
        Detached groups that are lighter than this are outliers, and get the label -1. None
        chooses it, and also counts a group with few edges as light.
    points : ndarray or csr_array of shape (n_nodes, n_features), or None
        The Euclidean points of the finest nodes, if they have any.
    rounding : callable or None
        Turns eigenvectors into clusters. None is k-means of their directions.
    rng : Generator
        The randomness.
    n_threads : int
        The threads that the candidates may share.

    Returns
    -------
    labels : ndarray of shape (n_top_nodes,)
        The clusters.
    methods : list of str
        The kinds of candidates that voted.
    """
    top, fewest = pyramid.top, candidates.spare_count(count)
    size = max(min(_GROUPS, top.n_nodes // _MIN_NODES_PER_GROUP), _GROUPS_PER_CLUSTER * count)
    groups, coarse = contract_to(top, size, fewest, rng)
    kept, outlier_limit = _groups_to_keep(pyramid, coarse, count, min_mass)
    core, labels = kept[groups], np.full(top.n_nodes, -1)
    level, groups = top.subgraph(core), (np.cumsum(kept) - 1)[groups[core]]
    components = StoredGraph(coarse.subgraph(kept).W).components
    if components.max() + 1 >= count:
        labels[core] = components[groups]
        return labels, []
    n_starts = _STARTS if pyramid.steps and count <= _FEW_CLUSTERS else 1
    min_volume, seeds = outlier_limit * pyramid.row_volume, rng.integers(2**63, size=n_starts)

    def from_edges(start: int) -> list[Array]:
        own = np.random.default_rng(seeds[start])
        regrouped = contract_to(level, size, fewest, own)[0] if start else groups
        moves = LocalMoves(level, own)
        return candidates.by_edges(moves, regrouped, count, min_volume, rounding, own)

    features = None if points is None else pyramid.features(points, core, rng)
    # An interrupt waits for the tasks that are running, and those for many clusters are long.
    if count > _FEW_CLUSTERS or level.n_nodes < _THREADED_NODES:
        n_threads = 1
    (found, *restarts), smoothed = _run_starts(level, from_edges, n_starts, features, n_threads)
    for others in restarts:
        for place, pair in enumerate(zip(found, others, strict=False)):
            found[place] = best_clustering(level, pair, count)
    methods = ["modularity", "eigenvectors"][: len(found)]
    if smoothed is not None:
        found += candidates.by_features(level, smoothed, groups, found[0], n_threads)
        methods.append("features")
    found = [each for each in found if each.max() + 1 == count]
    large = [each for each in found if np.bincount(each, level.masses).min() >= (min_mass or 0)]
    labels[core] = consensus(level, large or found, count)
    return labels, methods


def _groups_to_keep(
    pyramid: Pyramid, groups: Level, count: int, min_mass: float | None
) -> tuple[Array, float]:
    """The mask of the groups that are no outliers, and the mass below which one may be."""
    if min_mass is None:
        min_mass = outlier_mass(pyramid.finest.masses, count)
        kept = ~detached_nodes(weighed_by_edges(groups, pyramid.row_volume), min_mass)
    else:
        kept = ~detached_nodes(groups, min_mass)
    if kept.sum() < count or groups.masses[kept].sum() < groups.masses.sum() / 2:
        kept[:] = True
    return kept, min_mass


def _run_starts(
    level: Level,
    from_edges: Callable[[int], list[Array]],
    n_starts: int,
    features: Array | None,
    n_threads: int,
) -> tuple[list[list[Array]], list[Array] | None]:
    """The candidates of each start and, computed beside them, the smoothed features if any."""
    tasks = [partial(from_edges, start) for start in range(n_starts)]
    if features is not None:
        tasks.append(partial(candidates.smoothed, level, features))
    if sp.issparse(level.W):  # SciPy would sort the indices in place, while other tasks read them.
        level.W.sum_duplicates()
    results = list(progress.counted(ordered_map(call, tasks, n_threads), len(tasks) + 1))
    return results[:n_starts], None if features is None else results[-1]
