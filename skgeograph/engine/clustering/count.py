"""The number of clusters: the clearest level of a tree, among those that chance cannot explain."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ...utils.pairwise import squared_distances, squared_norms
from ...utils.typing import Array
from ..geometry.kmeans import group_centroids
from ..multilevel.level import Level
from ..multilevel.merging import merge
from .evidence import Evidence, settled, with_directions, with_spheres
from .tree import LEAST_SHARE, MAX_LINKED, Tree, grow_tree
from .valleys import valley_depths

# Before the count is known, the features are prepared as for this many clusters and steps.
_USUAL_COUNT, _USUAL_SMOOTHING = 10, 4
_SIZE_WEIGHT = 0.3
# Pieces are paired only if modularity would join them at this resolution.
_PART_RESOLUTION = 4
# The mean depth of the valleys in one round or flat cluster stays below this, and none is so deep.
_CHANCE_DEPTH, _CERTAIN_DEPTH = -0.2, 1.5
# Successive levels that are judged differ by this factor, and are judged on this many nodes.
_STEP, _JUDGED_NODES = 1.1, 2000
# Clusters form larger groups if those hold this many each, and are this much better separated.
_FRAGMENTS, _BETTER = 5, 1.1


@dataclass(frozen=True)
class Splits:
    """A tree over the parts of a graph, and the evidence against each of its merges.

    Attributes
    ----------
    evidence : Evidence
        The graph and its features.
    parts : ndarray of shape (n_nodes,)
        The leaf of each node.
    tree : Tree
        The tree.
    min_mass : float
        The least mass of a cluster.
    """

    evidence: Evidence
    parts: Array
    tree: Tree
    min_mass: float

    @classmethod
    def of(cls, evidence: Evidence, pieces: Array, min_mass: float, *, fixed: bool) -> Self:
        """Grow the tree over pairs of pieces, whose boundaries are first tidied.

        Unless `min_mass` is `fixed`, it is lowered to let the usual part be a cluster.
        """
        evidence = with_spheres(evidence, pieces, _USUAL_COUNT)
        evidence = with_directions(evidence, pieces, _USUAL_COUNT, _USUAL_SMOOTHING)
        n_parts = max(2 * _USUAL_COUNT, (int(pieces.max()) + 1) // 2)
        parts = settled(
            evidence, merge(evidence.level.contract(pieces), n_parts, _PART_RESOLUTION)[pieces]
        )
        if not fixed:
            min_mass = min(
                min_mass, 0.75 * float(np.median(np.bincount(parts, evidence.level.masses)[parts]))
            )
        return cls(evidence, parts, grow_tree(evidence, parts, _SIZE_WEIGHT), min_mass)

    def count(self, resolution: float = 1.0) -> int:
        """The count of the clearest level. A higher resolution favours more clusters."""
        counts = self.possible_counts(resolution)
        if len(counts) == 1 or self.evidence.directions is None:
            return int(counts[0])
        clarities = np.array([self._clarity(count) for count in counts.tolist()])
        if self.evidence.spheres is None and resolution <= 1:
            clarities[[self._is_random(count) for count in counts.tolist()]] = -np.inf
        return int(counts[np.argmax(clarities * counts ** (np.log(resolution) / 4))])

    def possible_counts(self, resolution: float = 1.0) -> Array:
        """The rising counts of the levels that part all that is certain, and only at valleys."""
        shift, lighter, depths = np.log(resolution) / 2, self.tree.lighter_sides, self._depths
        certain = _CERTAIN_DEPTH - 2 * min(shift, 0)
        least, most = self._count_beyond(certain), 1 + np.count_nonzero(lighter >= self.min_mass)
        counts = np.geomspace(least, most, 2 + int(np.log(most / least) / np.log(_STEP)))
        possible = [least]
        for count in np.unique(np.rint(counts).astype(int))[1:]:
            doubtful = self.tree.last_merges(count, self._least_mass(count)) & (depths < certain)
            weights = lighter[doubtful]
            if (
                self.evidence.spheres is None
                or weights @ (depths[doubtful] - _CHANCE_DEPTH + shift) >= 0
            ):
                possible.append(count)
        return np.array(possible)

    def _count_beyond(self, depth: float) -> int:
        """The clusters that are left if each merge across so deep a valley is undone."""
        large = self.tree.lighter_sides >= self.min_mass
        undone, divided = large & (self._depths >= depth), np.zeros(len(self.tree.masses), bool)
        for step, (first, second) in enumerate(self.tree.pairs.tolist()):
            divided[first] |= divided[second] | undone[step]
            undone[step] = large[step] & divided[first]
        return 1 + int(undone.sum())

    def labels(self, count: int) -> Array:
        """The cluster of each part, on the level of this count."""
        return self.tree.cut(count, self._least_mass(count))

    def _is_random(self, count: int) -> bool:
        """Whether a level of a network, which has no valleys, is no better than a random graph's.

        The modularity of that is about one over the root of the degree (Reichardt and Bornholdt,
        2006).
        """
        level, clusters = self.evidence.level, self._coarse.contract(self.labels(count))
        shares = clusters.volumes / clusters.volumes.sum()
        modularity = (1 - clusters.cut_fraction) * (1 - shares @ shares)
        return bool(modularity**2 * (level.W != 0).sum() < level.n_nodes)

    def _least_mass(self, count: int) -> float:
        return max(self.min_mass, LEAST_SHARE * float(self.tree.masses.sum()) / count)

    @cached_property
    def _depths(self) -> Array:
        return valley_depths(self.evidence, self.parts, self.tree, self.min_mass)

    def _clarity(self, count: int) -> float:
        """The silhouette of a level's directions, times the share of edges that a cluster keeps."""
        if count == 1:
            return 0.0
        level, directions, labels = (
            self.evidence.level,
            self.evidence.directions,
            self.labels(count),
        )
        assert directions is not None
        clusters = self._coarse.contract(labels)
        nodes = slice(None, None, 1 + level.n_nodes // _JUDGED_NODES)
        means = group_centroids(self._means, self._coarse.masses, labels)[0]
        # For unit vectors, this is the root mean square distance to a cluster's members.
        distances = np.sqrt(np.maximum(2 - 2 * directions[nodes] @ means.T, 1e-12))
        own = np.arange(len(distances)), labels[self.parts[nodes]]
        inside = distances[own]
        distances[own] = np.inf
        outside = distances.min(axis=1)
        silhouettes = (outside - inside) / np.maximum(inside, outside)
        shares = clusters.masses / clusters.masses.sum()
        kept = 1 - np.mean(clusters.degrees / clusters.volumes)
        return float(
            np.average(silhouettes, weights=level.masses[nodes])
            * kept**2
            * (1 - shares @ shares) ** 0.25
        )

    @cached_property
    def _coarse(self) -> Level:
        return self.evidence.level.contract(self.parts)

    @cached_property
    def _means(self) -> Array:
        return group_centroids(self.evidence.directions, self.evidence.level.masses, self.parts)[0]


def larger_groups(evidence: Evidence, labels: Array) -> Array:
    """The clusters or, if they are mere fragments of a few groups, those groups.

    Overlapping windows of a series list only each other, so each run of them is a component.
    By their true distances, such runs are hardly farther apart than they are wide.
    """
    positions, masses, count = evidence.positions, evidence.level.masses, int(labels.max()) + 1
    if positions is None or not 2 * _FRAGMENTS <= count <= MAX_LINKED:
        return labels
    means, sizes = group_centroids(positions, masses, labels)
    tree = Tree.of_points(means, sizes, "average")
    heights = -tree.closeness[::-1][: count // _FRAGMENTS]
    groups = tree.cut(2 + int(np.argmax(heights[:-1] / (heights[1:] + 1e-30))))
    if np.median(np.bincount(groups)) < _FRAGMENTS:
        return labels
    fine, coarse = (_silhouette(positions, masses, each) for each in (labels, groups[labels]))
    return groups[labels] if coarse > _BETTER * fine else labels


def _silhouette(positions: Array, masses: Array, labels: Array) -> float:
    """The mean silhouette of the clusters, by root mean square distances."""
    means, sizes = group_centroids(positions, masses, labels)
    variances = np.bincount(labels, masses * squared_norms(positions - means[labels])) / sizes
    between = squared_distances(means, means) + variances + variances[:, None]
    np.fill_diagonal(between, np.inf)
    return 1 - float(np.average(np.sqrt(2 * variances / between.min(axis=1)), weights=sizes))
