"""Merging rows into the weighted nodes of a graph: equal rows always, and close ones if many.

A *node* is a point with a *mass*, the total weight of the rows that it stands for.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..engine.affinity.complete import bandwidth
from ..engine.geometry.coarsen import centroids, grid_cells, leaf_cells
from ..engine.geometry.duplicates import RowGroups, equal_rows
from ..engine.geometry.kmeans import kmeans_groups
from ..kernels import Kernel
from ..utils.typing import Array, Points
from .space import FEW_FEATURES

# Up to this many distinct points, the graph of all of them is cheap, so none are merged.
MAX_UNMERGED_POINTS = 16_000
# More copies of a row than this would fill its list of neighbours, and set its scale to zero.
_MAX_UNMERGED_COPIES = 4

# Points a node from which merging pays. In many features it costs more time and more accuracy.
_MIN_LEAF_SIZE, _MIN_KMEANS_GROUP_SIZE = 2.5, 4
# Nodes of a neighbour graph in the plane. Each further feature doubles them, up to the maximum.
_PLANE_NODES, _MAX_NODES = 6000, 100_000
# A leaf of the tree holds on average this fraction of its capacity.
_LEAF_FILL = 0.65

# In more features than this, grid cells smaller than a bandwidth hold single points.
_MAX_GRID_FEATURES = 6
# For each unit of eps, the side of a grid cell in bandwidths, and in spreads along its axis.
_SIDE_PER_BANDWIDTH, _SIDE_PER_SPREAD = 0.25, 0.5
# A grid is refined until it has this many occupied cells, beside those that the caller asks for.
_MIN_GRID_CELLS = 1000
# After this many halvings, a cell is as small as float64 can tell apart.
_MAX_HALVINGS = 52
# Points from which the principal axes and the spreads along them are estimated.
_AXES_SAMPLE = 4000
# A spread below this fraction of the largest is the rounding of float32 coordinates.
_FLAT_SPREAD = 1e-6
# The distance between the first and last deciles of a normal variable, in standard deviations.
_DECILE_RANGE = 2.56


class Merged(NamedTuple):
    """Merged rows.

    Attributes
    ----------
    points : ndarray or csr_array of shape (n_nodes, n_dimensions)
        It may be the caller's array.
    masses : ndarray of shape (n_nodes,) or None
        None if all are one.
    of_row : ndarray of shape (n_samples,) or None
        The node of each row, or -1 for a row without weight that equals no other. None if each
        row is the node of the same number.
    """

    points: Points
    masses: Array | None
    of_row: Array | None


class Grouping(NamedTuple):
    """The group of each point, numbered from zero, with the method's name and the reason for it."""

    groups: Array
    method: str
    reason: str


def merge_rows(
    X: Points,
    weights: Array | None,
    same: Callable[[Points], RowGroups | None] = equal_rows,
    *,
    in_place: bool = False,
) -> Merged:
    """Merge the rows that `same` groups, in order of first appearance, and drop weightless ones.

    That copies X. With `in_place`, it is avoided where a neighbour graph can hold the copies of
    a row as nodes of their own. All of them are then answered by the node of the first.
    """
    found = same(X)
    all_have_weight = weights is None or weights.min() > 0
    if found is None and all_have_weight:
        return Merged(X, None if weights is None or (weights == 1).all() else weights, None)
    first, groups = found or (np.arange(X.shape[0]),) * 2
    if in_place and all_have_weight and np.bincount(groups).max() <= _MAX_UNMERGED_COPIES:
        return Merged(X, weights, first[groups])
    masses = np.bincount(groups, weights).astype(np.float64)
    kept = masses > 0
    return Merged(X[first[kept]], masses[kept], np.where(kept, np.cumsum(kept) - 1, -1)[groups])


def merge_groups(nodes: Merged, groups: Array, pinned: Array | None = None) -> Merged:
    """Replace each group of nodes by its centroid. Those in the mask `pinned` stay, in front."""
    if pinned is not None:
        n_pinned = int(pinned.sum())
        groups = (np.cumsum(np.bincount(groups, ~pinned) > 0) - 1 + n_pinned)[groups]
        groups[pinned] = np.arange(n_pinned)
    points, masses = centroids(nodes.points, groups, nodes.masses)
    if nodes.of_row is not None:
        groups = np.where(nodes.of_row >= 0, groups[nodes.of_row], -1)
    return Merged(points, masses, groups)


def node_budget(n_features: int, min_nodes: int) -> int:
    """The nodes that a kernel which adapts to their spacing needs in so many features."""
    doublings = min(max(n_features - 2, 0), 10)
    return max(min_nodes, min(_MAX_NODES, _PLANE_NODES * 2**doublings))


def group_for_neighbors(X: Points, budget: int, n_threads: int) -> Grouping | None:
    """About `budget` groups of close points, or None if few points would merge."""
    n, d = X.shape
    if n <= MAX_UNMERGED_POINTS or sp.issparse(X):
        return None
    reason = f"About {budget:,} nodes resolve the shapes that {d} features can hold."
    if d <= FEW_FEATURES and n > _MIN_LEAF_SIZE * budget:
        return Grouping(leaf_cells(X, round(n / budget / _LEAF_FILL)), "kd_tree", reason)
    if d > FEW_FEATURES and n > _MIN_KMEANS_GROUP_SIZE * budget:
        return Grouping(kmeans_groups(X, n / budget, n_threads), "kmeans", reason)
    return None


def group_for_kernel(X: Points, kernel: Kernel, eps: float, min_nodes: int) -> Grouping | None:
    """The cells of a grid that keeps a kernel's leading eigenvectors, or None if few points merge.

    A cell must be small beside the bandwidth, for the graph to stay within `eps`. That is not
    enough under a wide kernel, whose eigenvectors follow the shape of the data at scales far
    below the bandwidth. So a cell is also small beside the spread along each principal axis, and
    the grid is refined until it has many more occupied cells than there are eigenvectors.
    """
    n, d = X.shape
    if n <= MAX_UNMERGED_POINTS or sp.issparse(X) or d > _MAX_GRID_FEATURES:
        return None
    width = bandwidth(kernel)
    if width is None:
        return None
    centre, axes, spreads = _principal_axes(X)
    sides = np.minimum(_SIDE_PER_BANDWIDTH * width, _SIDE_PER_SPREAD * spreads) * eps
    coordinates = (X - centre) @ (axes / sides)
    for halvings in range(_MAX_HALVINGS):
        cells = grid_cells(coordinates, 0.5**halvings)
        n_cells = int(cells.max()) + 1
        if n_cells > n / 2:
            return None
        if n_cells >= _MIN_GRID_CELLS + min_nodes:
            reason = (
                f"The cells are so small beside the bandwidth and the spread of the points that "
                f"the graph stays within eps={eps:g}."
            )
            return Grouping(cells, "grid", reason)
    return None


def _principal_axes(X: Array) -> tuple[Array, Array, Array]:
    """A centre, the principal axes as columns, and a robust standard deviation along each.

    An axis along which most points do not vary gets an infinite spread.
    """
    sample = X[np.random.default_rng(0).choice(len(X), _AXES_SAMPLE)].astype(np.float64)
    centre = np.median(sample, axis=0)
    sample -= centre
    # Far points are drawn in, or they would choose the axes.
    distances = np.linalg.norm(sample, axis=1, keepdims=True)
    clipped = sample / np.maximum(distances, np.quantile(distances, 0.9))
    clipped -= clipped.mean(axis=0)
    axes = np.linalg.eigh(clipped.T @ clipped)[1]
    low, high = np.quantile(sample @ axes, [0.1, 0.9], axis=0)
    spreads = (high - low) / _DECILE_RANGE
    return centre, axes, np.where(spreads > _FLAT_SPREAD * spreads.max(), spreads, np.inf)
