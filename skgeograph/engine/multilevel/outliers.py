"""Small groups that are barely attached: setting them aside, and giving some a cluster after all.

Such a group has a tiny cut, so any method that follows cuts would spend a cluster on it.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...utils.typing import Array
from .level import Level, renumber
from .merging import average_linkage, merge

# A group is detached if less than this fraction of its volume leaves it.
DETACHED = 0.1
# A boundary is plainly worse than a detached group if its conductance is this many times the
# group's, and this many times that of every boundary that would remain.
_WORSE_THAN_GROUP, _WORSE_THAN_BOUNDARIES = 1.5, 10.0
# Where the number of clusters is free, a group of a lower chance conductance is one.
_PLAIN = 0.02


def weighed_by_edges(level: Level, row_volume: float) -> Level:
    """The level in which a node weighs no more than the typical rows that have as many edges.

    A long chain that hangs from a network has many nodes, but too few edges to be a community.
    """
    return level._replace(masses=np.minimum(level.masses, level.volumes / row_volume))


def detached_nodes(level: Level, min_mass: float) -> Array:
    """The mask of the nodes in detached groups that are lighter than `min_mass`.

    It includes the small groups that are attached only through those.
    """
    detached = _in_detached_groups(level, min_mass)
    if detached.any() and not detached.all():
        rest = level.subgraph(~detached)
        components = rest.to_graph().components
        detached[~detached] = (np.bincount(components, rest.masses) < min_mass)[components]
    return detached


def _in_detached_groups(level: Level, min_mass: float) -> Array:
    small = level.masses < min_mass
    if not small.any():
        return small

    def is_detached(groups: Level) -> Array:
        return (groups.degrees < DETACHED * groups.volumes) & (groups.masses < min_mass)

    def within_size(groups: Level, tails: Array, heads: Array, weights: Array) -> Array:
        open_ = ~is_detached(groups)
        fits = groups.masses[tails] + groups.masses[heads] < min_mass
        closeness = average_linkage(groups, tails, heads, weights)
        return np.where(fits & open_[tails] & open_[heads], closeness, -np.inf)

    if 2 * level.masses.min() >= min_mass:
        return is_detached(level)
    # The large nodes take no part, so one node stands for them all.
    groups = renumber(np.cumsum(small) * small)
    level = level.contract(groups)
    merged = merge(level, 1, within_size)
    return is_detached(level.contract(merged))[merged[groups]]


def _outlier_groups(level: Level, labels: Array) -> tuple[Array, int]:
    """Labels for the clusters and then each connected group of outliers, and the former's count."""
    outliers, count = labels < 0, int(labels.max()) + 1
    labels = labels.copy()
    labels[outliers] = count + connected_components(level.W[outliers][:, outliers] > 0)[1]
    return labels, count


def _chance_conductances(groups: Level, row_mass: float) -> Array:
    """The conductance of each node, as if one more row's edges left it.

    A few rows can lack edges to the rest by chance, and should not win a cluster by that.
    """
    return groups.degrees / groups.volumes + row_mass / groups.masses


def promote_outliers(level: Level, labels: Array, row_mass: float) -> Array:
    """Give clusters to groups of outliers (-1), in place of boundaries that are plainly worse.

    Asked for three clusters of two round groups and a small far one, a cut of the large groups
    alone must halve one. That boundary is far worse than the other one, and than the small
    group's, so it is given up.
    """
    if labels.min() >= 0 or labels.max() < 1:
        return labels
    groups, count = _outlier_groups(level, labels)
    quotient = level.contract(groups)
    costs = _chance_conductances(quotient, row_mass)[count:]
    order = np.argsort(costs, kind="stable")[: count - 1]
    clusters = quotient.subgraph(np.arange(quotient.n_nodes) < count)
    joined, accepted, given_up = np.arange(count), None, np.inf
    worst = _worst_boundary(clusters)
    for cost in costs[order]:
        given_up = min(given_up, worst)
        if given_up <= _WORSE_THAN_GROUP * cost:
            break
        pair = merge(clusters, clusters.n_nodes - 1, _boundary_conductances)
        joined, clusters = pair[joined], clusters.contract(pair)
        worst = _worst_boundary(clusters)
        if given_up > _WORSE_THAN_BOUNDARIES * worst:
            accepted = joined
    if accepted is None:
        return labels
    kept = int(accepted.max()) + 1
    final = np.append(accepted, np.full(len(costs), -1))
    final[count + order[: count - kept]] = np.arange(kept, count)
    return final[groups]


def admit_outliers(level: Level, outliers: Array, row_mass: float) -> Array:
    """Labels for the groups of outliers that are plainly no accident, and -1 for other nodes."""
    groups, _ = _outlier_groups(level, np.where(outliers, -1, 0))
    plain = _chance_conductances(level.contract(groups), row_mass) < _PLAIN
    plain[0] = False
    return keep_labels_of(groups, plain)


def keep_labels_of(labels: Array, kept: Array) -> Array:
    """Labels without gaps for the clusters in the mask `kept`, and -1 for all other nodes."""
    inside = (labels >= 0) & kept[labels]
    result = np.full(len(labels), -1)
    result[inside] = renumber(labels[inside])
    return result


def _boundary_conductances(level: Level, tails: Array, heads: Array, weights: Array) -> Array:
    return weights / np.minimum(level.volumes[tails], level.volumes[heads])


def _worst_boundary(clusters: Level) -> float:
    return float(_boundary_conductances(clusters, *clusters.edges()).max(initial=0))
