"""A given number of clusters, by the vote of k-means, modularity and trees, from several starts.

The first two place the boundaries between clusters that overlap, but like equal sizes, and will
halve a large cluster to get them. The trees do not. They join the vote when the clusters of the
others are not parted by valleys.

References
----------
Fred and Jain, "Combining multiple clusterings using evidence accumulation", 2005.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from ...utils import progress
from ...utils.typing import Array
from ..geometry.kmeans import group_centroids, nearest_centroids
from ..multilevel.contraction import contract_to
from ..multilevel.level import Level, intersect, renumber, sparse_indicator
from ..multilevel.merging import merge
from ..multilevel.moves import LocalMoves
from ..spectral.assign_labels import Rounding, plain_kmeans
from .evidence import Evidence, part_count, settled, with_directions, with_spheres
from .features import leading_vectors, smooth
from .tree import LEAST_SHARE, MAX_LINKED, Tree, grow_tree
from .valleys import valley_depths

# The steps by which each start smooths the directions. Few keep small clusters apart, and many
# join the parts of a large one.
_SMOOTHING = (1, 4, 16)
# A start has about this many pieces, or this many for each cluster.
_PIECES, _PIECES_PER_CLUSTER = 200, 4
# Given the count, a cluster that holds most rows is somewhat less likely than two that share them.
_SIZE_WEIGHT = 0.75
_MOVES, _KMEANS_STEPS = 3, 10
# A cut that is a fifth lower earns about twice the vote, and an even one more than an uneven one.
_VOTE_POWER, _COUNT_POWER = 4.0, 1.3
# Clusters of even size stand unless this much more of the mass is cut off without a valley.
_EVEN_MARGIN = 0.05
# A lump holds this many mean clusters. Valleys are to spare if they part this many times the count.
_LUMP, _SPARE = 4, 1.25
# Between the clusters of k-means, a dip of the density to a fifth is a plain gap.
_GAP = np.log(0.2)


class _Votes(NamedTuple):
    """The clusterings of one start. That of k-means is the tree's if there are no directions."""

    kmeans: Array
    modularity: Array
    tree: Array


def consensus_clusters(
    evidence: Evidence,
    components: Array,
    count: int,
    min_mass: float | None,
    rounding: Rounding | None,
    certain_count: Callable[[], int],
    rng: np.random.Generator,
) -> Array:
    """`count` clusters of the nodes. With a `rounding`, it replaces k-means among the voters.

    `certain_count` gives the number of groups that deep valleys part.
    """
    level = evidence.level
    size = max(min(_PIECES, level.n_nodes // 6), _PIECES_PER_CLUSTER * count)
    min_mass = min_mass or LEAST_SHARE * level.masses.sum() / count
    # A component is a cluster, however light.
    min_mass = min(min_mass, np.bincount(components, level.masses).min())
    starts = [contract_to(level, size, part_count(count), rng)[0] for _ in _SMOOTHING]
    evidence, votes = with_spheres(evidence, starts[0], count), []
    for pieces, steps in progress.counted(zip(starts, _SMOOTHING, strict=True), len(starts)):
        seen = with_directions(evidence, pieces, count, steps)
        votes.append(_votes(seen, pieces, count, min_mass, rounding, rng))
    by_kmeans, by_modularity, by_trees = (list(each) for each in zip(*votes, strict=True))
    everyone = _agreed(2 * by_trees + by_modularity + by_kmeans, None, level, count, min_mass)
    if evidence.spheres is None:
        return LocalMoves(level, rng).refine(everyone, _MOVES, starts[0])
    voters = by_kmeans + by_modularity
    weights = np.array([_cleanness(level.contract(each)) for each in voters]) ** _VOTE_POWER
    weights[: len(by_kmeans)] *= 2  # Modularity has the advantage that it minimises the cut.
    even = _agreed(voters, weights, level, count, min_mass)
    doubts = [
        _doubt(seen, labels) for labels in (even, _agreed(by_trees, None, level, count, min_mass))
    ]
    labels = even if doubts[0][0] <= doubts[1][0] + _EVEN_MARGIN else everyone
    # With valleys to spare, every cut is clean. Edges then peel off small groups and lump the rest.
    is_lumped = np.bincount(labels, level.masses).max() > _LUMP * level.masses.sum() / count
    if is_lumped and certain_count() > _SPARE * count:
        return _agreed(by_kmeans, None, level, count, min_mass)
    if doubts[0][1] and doubts[1][1] and count < level.n_nodes:
        return _by_positions(seen, count, rng, labels)
    return labels


def _votes(
    evidence: Evidence,
    pieces: Array,
    count: int,
    min_mass: float,
    rounding: Rounding | None,
    rng: np.random.Generator,
) -> _Votes:
    level, directions = evidence.level, evidence.directions
    coarse = level.contract(pieces)
    merged = merge(coarse, part_count(count))
    parts = settled(evidence, merged[pieces])
    by_tree = settled(
        evidence, grow_tree(evidence, parts, _SIZE_WEIGHT).cut(count, min_mass)[parts]
    )
    by_modularity = merge(coarse.contract(merged), count)[merged][pieces]
    by_modularity = LocalMoves(level, rng).refine(by_modularity, _MOVES, pieces)
    if rounding is not None:
        vectors = smooth(level, leading_vectors(level, pieces, count), _MOVES)
        return _Votes(renumber(rounding(vectors, level.masses, rng)), by_modularity, by_tree)
    start = by_tree
    if directions is not None and count < coarse.n_nodes <= MAX_LINKED:
        means = group_centroids(directions, level.masses, pieces)[0]
        start = Tree.of_points(means, coarse.masses, "ward").cut(count)[pieces]
    return _Votes(settled(evidence, start, 0.0, _KMEANS_STEPS), by_modularity, by_tree)


def _cleanness(clusters: Level) -> float:
    """The effective number of clusters, over the odds that an edge is cut."""
    shares, cut = clusters.masses / clusters.masses.sum(), np.clip(clusters.cut_fraction, 0, 0.99)
    return float((1 - cut) / (cut + 0.005) / (shares @ shares) ** _COUNT_POWER)


def _doubt(evidence: Evidence, labels: Array) -> tuple[float, bool]:
    """The fraction of the mass that is cut off without a valley, and whether there is none."""
    tree = grow_tree(evidence, labels)
    depths = valley_depths(evidence, labels, tree, 0)
    return float(tree.lighter_sides @ expit(-4 * depths) / tree.masses.sum()), bool(
        (depths < 0).all()
    )


def _by_positions(evidence: Evidence, count: int, rng: np.random.Generator, other: Array) -> Array:
    """k-means of the positions alone if plain gaps part its clusters, and else the `other` labels.

    In very many dimensions, all neighbours of a wide cluster's rows can lie in a narrow one.
    """
    assert evidence.positions is not None
    labels = renumber(plain_kmeans(evidence.positions, evidence.level.masses, count, rng))
    return (
        labels
        if labels.max() + 1 == count and grow_tree(evidence, labels).dips.max() < _GAP
        else other
    )


def _agreed(
    clusterings: list[Array], weights: Array | None, level: Level, count: int, min_mass: float
) -> Array:
    """Average linkage on the weighted fraction of the clusterings that put two nodes together."""
    parts = reduce(lambda groups, labels: intersect(groups, labels)[0], clusterings)
    members = np.empty(parts.max() + 1, np.intp)
    members[parts] = np.arange(len(parts))
    masses = np.bincount(parts, level.masses)
    large = np.argsort(-masses, kind="stable")[: max(_PIECES, _PIECES_PER_CLUSTER * count)]
    if not count < len(large) <= MAX_LINKED:
        return parts if len(large) == count else clusterings[0]
    # One column for each cluster of each clustering. Products of two rows sum the shared votes.
    roots = np.ones(len(clusterings)) if weights is None else np.sqrt(weights / weights.max())
    blocks = [sparse_indicator(each[members], each.max() + 1) for each in clusterings]
    profiles = sp.hstack([block * root for block, root in zip(blocks, roots, strict=True)], "csr")
    shared = (profiles[large] @ profiles[large].T).toarray()
    labels = Tree.of_distances(shared.max() - shared, masses[large], "average").cut(count, min_mass)
    nearest = nearest_centroids(
        profiles, group_centroids(profiles[large], masses[large], labels)[0], 1
    )[0]
    if len(np.unique(nearest)) < count:
        nearest[large] = labels
    return nearest[parts]
