"""The number of clusters, from how stable the clusters are as the resolution falls."""

from typing import NamedTuple

import numpy as np

from ...utils import progress
from ...utils.pairwise import unit_rows
from ...utils.typing import Array, Points
from ..spectral.partition import outlier_mass
from .candidates import LIGHT_SMOOTHING, MAX_WARD_GROUPS
from .consensus import adjusted_rand_index
from .contraction import contract_to
from .features import cut_dendrogram, group_means, lloyd, smooth, ward_tree
from .level import Level, renumber
from .merging import merge
from .moves import LocalMoves
from .pyramid import Pyramid

# The scan moves groups of about this many nodes, and at least this many groups.
_NODES_PER_GROUP, _MIN_GROUPS = 5, 60
# The resolution falls by half an octave a step, down to this.
_STEP, _LOWEST_RESOLUTION = 2**-0.5, 2**-7
_ROUNDS = 3
# A clustering is compared with those this many steps away, with Gaussian weights of this width.
_REACH, _WIDTH = 4, 2.0
# The part of the stability that is the agreement with k-means of the features, where there are any.
_FEATURE_WEIGHT = 0.6
# Of two equally stable and clean clusterings, the one with more clusters says more.
_DETAIL_POWER = 0.25
# Clusters of fewer groups than this, on average, persist only because the scan starts from them.
# They count only if they cut little. The groups of a large network may be whole communities.
_MIN_GROUPS_PER_CLUSTER, _CLEAN_CUT, _CLEAN_CUT_IF_LARGE = 2.5, 0.2, 0.6
# The best clusters of a single Gaussian stay below this quality, without features and with them.
_MIN_QUALITY, _MIN_QUALITY_WITH_FEATURES = 0.2, 0.38


class Scale(NamedTuple):
    """The clusters at one resolution.

    Attributes
    ----------
    sizes : ndarray of shape (n_clusters,)
        Their masses.
    stability : float
        Their adjusted Rand index with the clusters at nearby resolutions, and with k-means.
    cut_fraction : float
        The weight that they cut, over what random clusters of their sizes would.
    """

    sizes: Array
    stability: float
    cut_fraction: float

    @property
    def quality(self) -> float:
        """One for clusters that are stable and cut nothing, and zero for arbitrary ones."""
        return max(self.stability, 0) * max(1 - self.cut_fraction, 0)

    @property
    def score(self) -> float:
        """The quality, with a mild preference for more clusters."""
        detail = max(0.0, 1 - float(np.linalg.norm(self.sizes / self.sizes.sum())))
        return float(self.quality * detail**_DETAIL_POWER)


class Scan(NamedTuple):
    """The clusters of a graph at falling resolutions.

    Attributes
    ----------
    groups : ndarray of shape (n_nodes,)
        The group of each node in the contraction that was scanned.
    scales : list of Scale
        The clusters, from fine to coarse.
    min_quality : float
        The quality that clusters can have by chance.
    """

    groups: Array
    scales: list[Scale]
    min_quality: float

    @property
    def best(self) -> Scale:
        """The scale of the highest score."""
        return max(self.scales, key=lambda scale: scale.score)

    def n_clusters(self, masses: Array, min_mass: float | None) -> int:
        """The clusters at the best scale that are not too small, or one if they may be chance."""
        best = self.best
        if best.quality < self.min_quality:
            return 1
        effective = round(best.sizes.sum() ** 2 / (best.sizes @ best.sizes))
        large = best.sizes >= (min_mass or outlier_mass(masses, effective))
        return max(1, int(np.count_nonzero(large)))


def scan_resolutions(pyramid: Pyramid, points: Points | None, rng: np.random.Generator) -> Scan:
    """Cluster a contraction of the graph at falling resolutions, and judge each clustering."""
    top, size = pyramid.top, max(_MIN_GROUPS, len(pyramid.index) // _NODES_PER_GROUP)
    groups, level = contract_to(top, size, 2, rng)
    path = _modularity_path(level, rng)
    stability = _persistence([labels for labels, _ in path], level.masses)
    if points is not None:
        features = pyramid.features(points, np.ones(top.n_nodes, bool), rng)
        values = unit_rows(smooth(top, features, LIGHT_SMOOTHING))[0]
        values = group_means(values, groups, top.masses).astype(np.float32)
        agreement = _agreement_with_kmeans([labels for labels, _ in path], values, level.masses)
        stability += _FEATURE_WEIGHT * (agreement - stability)
    scales = [
        Scale(clusters.masses, float(stable), clusters.cut_fraction)
        for (_, clusters), stable in zip(path, stability, strict=True)
    ]
    most = level.n_nodes / _MIN_GROUPS_PER_CLUSTER
    clean = _CLEAN_CUT_IF_LARGE if pyramid.steps else _CLEAN_CUT
    scales = [s for s in scales if len(s.sizes) <= most or s.cut_fraction < clean] or scales
    floor = _MIN_QUALITY if points is None else _MIN_QUALITY_WITH_FEATURES
    return Scan(groups[pyramid.index], scales, floor)


@progress.portion(0.6)
def _modularity_path(level: Level, rng: np.random.Generator) -> list[tuple[Array, Level]]:
    """Clusters of high modularity at each resolution, each found from the last, and their graph."""
    moves, labels, clusters = LocalMoves(level, rng), np.arange(level.n_nodes), level
    path, resolution = [], max(level.n_nodes / 4, 4.0)
    while resolution >= _LOWEST_RESOLUTION:
        merged = merge(clusters, 1, above=resolution)
        if merged.max() + 1 < clusters.n_nodes:
            labels = renumber(moves.run(merged[labels], resolution, _ROUNDS, keep_all=False))
            clusters = level.contract(labels)
        path.append((labels, clusters))
        resolution *= _STEP
        steps_left = max(np.log(_LOWEST_RESOLUTION / resolution) / np.log(_STEP), 0)
        progress.report(len(path) / (len(path) + steps_left))
    return path


def _persistence(path: list[Array], masses: Array) -> Array:
    sums, totals = np.zeros(len(path)), np.zeros(len(path))
    for gap in range(1, _REACH + 1):
        weight = np.exp(-((gap / _WIDTH) ** 2) / 2)
        pairs = zip(path, path[gap:], strict=False)
        agreement = np.array([adjusted_rand_index(a, b, masses) for a, b in pairs])
        for side in (slice(gap, None), slice(None, -gap)):
            sums[side] += weight * agreement
            totals[side] += weight
    return sums / totals


def _agreement_with_kmeans(path: list[Array], values: Array, masses: Array) -> Array:
    """For each clustering, its adjusted Rand index with k-means for as many clusters."""
    tree = ward_tree(values) if 1 < len(values) <= MAX_WARD_GROUPS else None
    known: dict[int, float] = {1: 0.0}
    for labels in path:
        count = int(labels.max()) + 1
        if count not in known:
            start, steps = (labels, 1) if tree is None else (cut_dendrogram(tree, count), 3)
            known[count] = adjusted_rand_index(labels, lloyd(values, masses, start, steps), masses)
    return np.array([known[int(labels.max()) + 1] for labels in path])
