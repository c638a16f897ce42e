"""The true distances between nodes that need not be neighbours, under any metric."""

from dataclasses import replace

import numpy as np

from ..engine.clustering.features import group_means, landmark_coordinates, principal_components
from ..utils.typing import Array
from .nodes import Nodes
from .point_set import PointSet
from .run import Run

# Under a metric that is not Euclidean, positions come from the distances to this many nodes.
_LANDMARKS = 128


def positions(nodes: Nodes, run: Run, groups: Array) -> Array:
    """Coordinates for groups of nodes, in which distances are about the true ones."""
    masses = nodes.all_masses
    totals, points = np.bincount(groups, masses), nodes.points
    if nodes.space.is_euclidean:
        return principal_components(group_means(points, groups, masses), totals, run.rng)
    members = np.empty(len(totals), np.intp)
    members[groups] = np.arange(len(groups))
    landmarks = np.sort(run.rng.permutation(len(members))[:_LANDMARKS])
    z = squared_distances_between(nodes, members, members[landmarks], run.n_threads)
    return principal_components(landmark_coordinates(z, landmarks), totals, run.rng)


def squared_distances_between(
    points: PointSet, rows: Array, columns: Array, n_threads: int
) -> Array:
    """The block of squared distances between some of the points and a few others."""
    space, X = points.space, points.points
    if space.metric == "precomputed":
        return X[np.ix_(rows, columns)].astype(np.float64) ** 2
    index = replace(space, approximate_queries=False).index(X[columns], n_threads)
    found, places = index.query(X[rows], len(columns))
    z = np.empty(found.shape)
    np.put_along_axis(z, places, found, axis=1)
    return z
