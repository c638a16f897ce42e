"""Six unlike ways to cut a graph into a given number of clusters.

Each has a fault that the others lack. Modularity likes clusters of equal size, and the normalised
cut likes to split off loose groups. Eigenvectors see the whole graph at once, but halve long
clusters. k-means of the features sees what near neighbours miss, but only round clusters.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...utils.pairwise import unit_rows
from ...utils.parallel import run_all
from ...utils.typing import Array
from ..spectral.assign_labels import Rounding
from .features import lazy_steps, lloyd, smooth, ward_clusters
from .level import Level, renumber
from .merging import average_linkage, merge, normalized_cut_linkage, small_first
from .moves import LocalMoves

# The counts, in multiples of the final one, at which merging pauses for local moves.
_PAUSES = (4.0, 2.0, 1.4, 1.0)
_ROUNDS = 2
# This fraction of the mean volume is added to each node's, so that no eigenvector sits on a few
# loosely attached nodes (Qin and Rohe, 2013).
_REGULARIZATION = 0.05
# Steps of subspace iteration that carry eigenvectors from the groups to the nodes.
_POWER_STEPS = 8
# Dense eigenvectors take cubic time in the groups, and Ward's method takes quadratic memory.
_MAX_EIGEN_GROUPS, MAX_WARD_GROUPS = 1500, 4000
# Steps of smoothing before k-means. Few keep small clusters apart, and many join a cluster's parts.
LIGHT_SMOOTHING, _MEDIUM_SMOOTHING, _HEAVY_SMOOTHING = 2, 12, 30


def spare_count(count: int) -> int:
    """The eigenvectors, and the clusters found from them, that are merged down to `count`."""
    return 2 * count + 4


def by_edges(
    moves: LocalMoves,
    groups: Array,
    count: int,
    min_volume: float,
    rounding: Rounding | None,
    rng: np.random.Generator,
) -> list[Array]:
    """The clusters by modularity and, unless the groups are too many, two from eigenvectors."""
    found = [by_modularity(moves, groups, count, min_volume)]
    if rounding is not None or groups.max() < _MAX_EIGEN_GROUPS:
        found += by_eigenvectors(moves, groups, count, min_volume, rounding, rng)
    return found


def by_modularity(moves: LocalMoves, groups: Array, count: int, min_volume: float) -> Array:
    """Merge the groups by average linkage, with local moves on the way.

    Clusters below `min_volume` are merged first, since their low cuts are mostly chance.
    """
    labels = groups
    for multiple in _PAUSES:
        target = round(multiple * count)
        if labels.max() + 1 > target:
            merged = merge(
                moves.level.contract(labels), target, small_first(average_linkage, min_volume)
            )[labels]
            labels = moves.refine(merged, _ROUNDS, groups if target == count else None)
    return labels


def by_eigenvectors(
    moves: LocalMoves,
    groups: Array,
    count: int,
    min_volume: float,
    rounding: Rounding | None,
    rng: np.random.Generator,
) -> list[Array]:
    """Find too many clusters from regularised eigenvectors, and merge them in two ways."""
    level = moves.level
    vectors = _leading_vectors(level, groups, spare_count(count))
    if rounding is None:
        points = unit_rows(vectors)[0].astype(np.float32)
        start = ward_clusters(points, level.masses, groups, points.shape[1])
        pieces = lloyd(points, level.masses, start)
    else:
        pieces = renumber(rounding(vectors, level.masses, rng))
    refined = moves.refine(pieces, _ROUNDS, groups)
    merged = [
        merge(level.contract(pieces), count, small_first(average_linkage, min_volume))[pieces],
        merge(level.contract(refined), count, small_first(normalized_cut_linkage, min_volume))[
            refined
        ],
    ]
    return [moves.refine(merged[0], _ROUNDS, groups), moves.refine(merged[1], _ROUNDS, groups)]


def smoothed(level: Level, features: Array) -> list[Array]:
    """The features after light, medium and heavy smoothing: the first and last as directions."""
    light = smooth(level, features, LIGHT_SMOOTHING)
    medium = smooth(level, light, _MEDIUM_SMOOTHING - LIGHT_SMOOTHING)
    heavy = smooth(level, medium, _HEAVY_SMOOTHING - _MEDIUM_SMOOTHING)
    return [unit_rows(light)[0], medium, unit_rows(heavy)[0]]


def by_features(
    level: Level, versions: list[Array], groups: Array, start: Array, n_threads: int
) -> list[Array]:
    """k-means of each `smoothed` version of the features, with as many clusters as `start` has."""

    def kmeans(values: Array) -> Array:
        if groups.max() >= MAX_WARD_GROUPS:
            return lloyd(values, level.masses, start)
        first = ward_clusters(values, level.masses, groups, int(start.max()) + 1)
        return lloyd(values, level.masses, first)

    return run_all(kmeans, versions, n_threads)


def _leading_vectors(level: Level, groups: Array, count: int) -> Array:
    """Approximate leading eigenvectors of the regularised random walk, as (n_nodes, count).

    They are exact among the vectors that are constant on each group, and are then smoothed.
    """
    volumes = level.volumes + _REGULARIZATION * level.volumes.mean()
    coarse, unit = level.contract(groups), volumes.mean()
    matrix = coarse.W.toarray() if sp.issparse(coarse.W) else coarse.W.copy()
    np.fill_diagonal(matrix, coarse.volumes - coarse.degrees)
    scales = (np.bincount(groups, volumes)[:, None] / unit) ** -0.5
    matrix = (matrix / unit * scales * scales.T).astype(np.float32)
    # The divide-and-conquer driver is not troubled by equal eigenvalues, as of components.
    vectors = scipy.linalg.eigh(matrix, driver="evd", check_finite=False)[1]
    vectors = (vectors[:, ::-1][:, :count] * scales)[groups]
    if coarse.n_nodes == level.n_nodes:
        return vectors
    staying = (level.volumes - level.degrees) / volumes + 0.5
    vectors = lazy_steps(level.W, 1 / volumes, staying, vectors.astype(np.float32), _POWER_STEPS)
    lengths, axes = np.linalg.eigh(vectors.T @ (vectors * (volumes / unit)[:, None]))
    kept = lengths > 1e-10 * lengths[-1]
    return vectors @ (axes[:, kept] / np.sqrt(lengths[kept]))
