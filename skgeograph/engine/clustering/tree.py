"""The tree over the pieces of a graph, which joins first the two that are most likely one cluster.

Average linkage on neighbour edges finds a large cluster loose, merely because each of its rows has
so many others to choose from, and so it likes equal sizes. Here a boundary is judged by what does
not depend on size: its conductance, and whether the rows thin out between the two sides.
"""

import heapq
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from ...utils.pairwise import squared_distances
from ...utils.typing import Array
from ..geometry.kmeans import group_centroids
from .evidence import Evidence

# The weights in the closeness, beside 1 for the conductance. They are those of a logistic
# regression that tells whether two neighbouring groups of real data have the same class.
_SHARE_WEIGHT, _DIP_WEIGHT, _COSINE_WEIGHT = 0.8, 1.2, 2.0
# A boundary's share of a group's cut says little if that is below this fraction of its volume.
_LEAST_CUT = 0.03
# A boundary may lack this fraction of one row's edges by chance.
CHANCE_EDGES = 0.3
# A count of nodes may be off by this many, which keeps the dips of small groups shallow.
_CHANCE_NODES = 3
# On the line from one mean (0) to the other (1): the bins, and the kernels of the density.
_BINS = np.linspace(-0.5, 1.5, 41)
_KERNELS = np.exp(-(((_BINS[:, None] - np.linspace(0, 1, 11)) / 0.12) ** 2) / 2)
# A group below this fraction of the mean cluster takes no cluster of its own in a cut.
LEAST_SHARE = 0.1
# SciPy's linkage takes quadratic memory.
MAX_LINKED = 4000


@dataclass(frozen=True)
class Tree:
    """Merges of pieces, from the first to the last.

    Attributes
    ----------
    masses : ndarray of shape (n_pieces,)
        The mass of each piece.
    pairs : ndarray of shape (n_pieces - 1, 2)
        A piece of each of the two groups. The first then stands for both.
    closeness : ndarray of shape (n_pieces - 1,)
        The log odds, up to a constant, that they are one cluster. It is -inf if no edge joins them.
    dips : ndarray of shape (n_pieces - 1,)
        The logarithm of the least density between their means, over the lower one near the means.
    """

    masses: Array
    pairs: Array
    closeness: Array
    dips: Array

    @classmethod
    def of_points(cls, points: Array, masses: Array, method: str) -> Self:
        """The tree of a SciPy linkage of points."""
        points = points - points.mean(axis=0, dtype=np.float64)
        return cls.of_distances(np.sqrt(squared_distances(points, points)), masses, method)

    @classmethod
    def of_distances(cls, distances: Array, masses: Array, method: str) -> Self:
        """The tree of a SciPy linkage of a square matrix. Its closeness is minus the distance."""
        merges = linkage(squareform(distances, checks=False), method)
        pieces = list(range(len(masses)))
        for first in merges[:, 0].astype(np.intp):
            pieces.append(pieces[first])
        pairs = np.array(pieces)[merges[:, :2].astype(np.intp)]
        return cls(masses, pairs, -merges[:, 2], np.zeros(len(pairs)))

    @cached_property
    def lighter_sides(self) -> Array:
        """The mass of the lighter group of each merge."""
        masses, lighter = self.masses.tolist(), []
        for first, second in self.pairs.tolist():
            lighter.append(min(masses[first], masses[second]))
            masses[first] += masses[second]
        return np.array(lighter)

    def last_merges(self, count: int, min_mass: float) -> Array:
        """The mask of the last `count` - 1 merges of groups of `min_mass`, if there are any."""
        lighter, count = self.lighter_sides, min(count, len(self.masses))
        last = np.zeros(len(lighter), bool)
        if count > 1:
            large = np.flatnonzero(lighter >= min(min_mass, np.sort(lighter)[1 - count]))
            last[large[1 - count :]] = True
        return last

    def cut(self, count: int, min_mass: float = 0.0) -> Array:
        """The cluster of each piece without the `last_merges`. Lighter groups stay attached."""
        labels, n_labels = [0] * len(self.masses), 1
        undone = self.last_merges(count, min_mass).tolist()
        for (first, second), is_undone in zip(self.pairs.tolist()[::-1], undone[::-1], strict=True):
            labels[second] = n_labels if is_undone else labels[first]
            n_labels += is_undone
        return np.array(labels)


def grow_tree(evidence: Evidence, pieces: Array, size_weight: float = 0.0) -> Tree:
    """The tree over the pieces, which are numbered without gaps.

    With a `size_weight` above 0, merges that make a large cluster are put off.
    """
    groups = _Groups(evidence, pieces, size_weight)
    masses, merges = groups.masses.copy(), []
    queue = [entry for piece in range(len(masses)) for entry in groups.offers(piece, earlier=True)]
    heapq.heapify(queue)
    versions = groups.versions
    while queue:
        bound, first, second, stamp, dip = heapq.heappop(queue)
        if stamp != versions[first] + versions[second]:
            continue
        if dip > 0:  # A dip only lowers the closeness, so it is measured when the pair is next.
            dip = groups.dip(first, second)
            heapq.heappush(queue, (bound - _DIP_WEIGHT * dip, first, second, stamp, dip))
            continue
        if len(groups.edges[first]) < len(groups.edges[second]):
            first, second = second, first
        merges.append((first, second, -bound, dip))
        groups.join(first, second)
        for entry in groups.offers(first):
            heapq.heappush(queue, entry)
    merges += [(*pair, -np.inf, -np.inf) for pair in groups.joined_components()]
    table = np.array(merges).reshape(-1, 4)
    return Tree(masses, table[:, :2].astype(np.intp), *table[:, 2:].T)


class _Groups:
    """The groups while they merge. Each has the number of one of its pieces."""

    def __init__(self, evidence: Evidence, pieces: Array, size_weight: float) -> None:
        level, self._evidence, self._size_weight = evidence.level, evidence, size_weight
        coarse = level.contract(pieces)
        self.masses, self._volumes, self._cuts = coarse.masses, coarse.volumes, coarse.degrees
        self._total, self._chance = coarse.masses.sum(), CHANCE_EDGES * evidence.row_volume
        self._members = np.split(
            np.argsort(pieces, kind="stable"), np.bincount(pieces).cumsum()[:-1]
        )
        self._centres, self._directions = (
            None if values is None else group_centroids(values, level.masses, pieces)[0]
            for values in (evidence.spheres, evidence.directions)
        )
        self.versions = [0.0] * coarse.n_nodes
        self.edges: list[dict[int, float]] = [{} for _ in range(coarse.n_nodes)]
        for tail, head, weight in zip(*(each.tolist() for each in coarse.edges()), strict=True):
            self.edges[tail][head] = self.edges[head][tail] = weight

    def offers(
        self, own: int, *, earlier: bool = False
    ) -> list[tuple[float, int, int, float, float]]:
        """For each neighbour, minus the closeness without the dip, and a mark that it lacks."""
        listed = [other for other in self.edges[own] if not earlier or other < own]
        if not listed:
            return []
        others, volumes, masses = np.array(listed), self._volumes, self.masses
        weights = np.array([self.edges[own][other] for other in listed]) + self._chance
        lighter = np.where(masses[others] < masses[own], others, own)
        closeness = np.log(weights / np.sqrt(volumes[own]) / np.sqrt(volumes[others]))
        outside = self._cuts[lighter] + self._chance + _LEAST_CUT * volumes[lighter]
        closeness += _SHARE_WEIGHT * np.log(weights / outside)
        closeness -= self._size_weight * np.log((masses[own] + masses[others]) / self._total)
        if self._directions is not None:
            closeness += _COSINE_WEIGHT * (self._directions[others] @ self._directions[own])
        versions = self.versions
        return [
            (-value, own, other, versions[own] + versions[other], 1.0)
            for value, other in zip(closeness.tolist(), listed, strict=True)
        ]

    def dip(self, first: int, second: int) -> float:
        """The logarithm of the least density between the two means, over the lower at them."""
        spheres, centres = self._evidence.spheres, self._centres
        if spheres is None or centres is None:
            return 0.0
        line = centres[second] - centres[first]
        if not (length := float(line @ line)) > 1e-20:
            return 0.0
        nodes = np.concatenate([self._members[first], self._members[second]])
        places = (spheres[nodes] @ line - centres[first] @ line) / length
        bins = np.rint((places.clip(_BINS[0], _BINS[-1]) - _BINS[0]) / (_BINS[1] - _BINS[0]))
        counts = np.bincount(bins.astype(np.intp), self._evidence.level.masses[nodes], len(_BINS))
        density = counts @ _KERNELS + _CHANCE_NODES * counts.sum() / len(nodes)
        return min(
            float(np.log(density[2:-2].min() / min(density[:3].max(), density[-3:].max()))), 0.0
        )

    def join(self, first: int, second: int) -> None:
        """Merge the second group into the first."""
        edges, between = self.edges, self.edges[first].pop(second)
        for other, weight in edges[second].items():
            if other != first:
                del edges[other][second]
                edges[first][other] = edges[other][first] = edges[first].get(other, 0.0) + weight
        edges[second] = {}
        share = self.masses[second] / (self.masses[first] + self.masses[second])
        for means in (self._centres, self._directions):
            if means is not None:
                means[first] += share * (means[second] - means[first])
        self.masses[first] += self.masses[second]
        self._volumes[first] += self._volumes[second]
        self._cuts[first] = max(self._cuts[first] + self._cuts[second] - 2 * between, 0)
        self._members[first] = np.concatenate([self._members[first], self._members[second]])
        self.versions[first] += 1
        self.versions[second] = np.inf

    def joined_components(self) -> list[tuple[int, int]]:
        """Merges of the groups without edges: the closest first, or else the lightest."""
        left, positions = np.flatnonzero(np.isfinite(self.versions)), self._evidence.positions
        if positions is None or not 2 < len(left) <= MAX_LINKED:
            left = left[np.argsort(self.masses[left], kind="stable")]
            return list(zip(left[1:], left[:-1], strict=True))
        masses = self._evidence.level.masses
        members = [self._members[group] for group in left]
        means = np.array([np.average(positions[each], 0, masses[each]) for each in members])
        return left[Tree.of_points(means, self.masses[left], "average").pairs].tolist()
