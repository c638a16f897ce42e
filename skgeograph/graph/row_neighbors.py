"""The nearest training rows of any row, copies included, at their distances under the metric."""

from dataclasses import replace

import numpy as np

from ..engine.neighbors import other_rows, require_stored
from ..utils.pairwise import squared_norms
from ..utils.typing import Array, Points
from .dataset import Dataset
from .nodes import Nodes
from .presets import SHARED_NEIGHBORS
from .run import Run
from .space import DIRECTIONS


def count_with_weight(data: Dataset) -> int:
    """The number of rows that can be neighbours. A row without weight is nobody's."""
    weights = data.rows.weights
    return len(data.rows) if weights is None else int(np.count_nonzero(weights))


def neighbors_of_queries(data: Dataset, X: Points, k: int, run: Run) -> tuple[Array, Array]:
    """For each validated row, the distances to its k nearest training rows, and those rows."""
    z, rows = _nearest_rows(data.exact_nodes(), X, k, run)
    return _as_distances(data, z), rows


def neighbors_of_rows(data: Dataset, k: int, run: Run) -> tuple[Array, Array]:
    """For each training row, the distances to its k nearest other rows, and those rows."""
    nodes = data.exact_nodes()
    if nodes.space.stored_neighbors is not None:
        require_stored(nodes.space.stored_neighbors, k)
    z, others, _ = nodes.neighbors(max(k, SHARED_NEIGHBORS), run)
    if nodes.of_row is None:
        return _as_distances(data, z[:, :k]), others[:, :k].astype(np.intp)
    # The rows of a node are nearest to each other.
    z = np.column_stack([np.zeros(len(nodes)), z[:, :k]])
    z, rows = _expanded(nodes, z, np.column_stack([np.arange(len(nodes)), others[:, :k]]), k + 1)
    own = nodes.own_nodes()
    z, rows = z[own], rows[own]
    if (own < 0).any():
        z[own < 0], rows[own < 0] = _nearest_rows(nodes, data.rows.X[own < 0], k + 1, run)
    z, rows = other_rows(np.arange(len(rows)), z, rows)
    return _as_distances(data, z), rows


def _nearest_rows(nodes: Nodes, X: Points, k: int, run: Run) -> tuple[Array, Array]:
    z, nearest = nodes.nearest(X, min(k, len(nodes)), run.n_threads)
    z = z + _distances_off_the_space(nodes, X)[:, None]
    return (z, nearest) if nodes.of_row is None else _expanded(nodes, z, nearest, k)


def _expanded(nodes: Nodes, z: Array, lists: Array, k: int) -> tuple[Array, Array]:
    """Lists of nodes as lists of the first k of their rows."""
    own, weights = nodes.own_nodes(), nodes.rows.weights
    members = np.flatnonzero(own >= 0 if weights is None else weights > 0)
    members = members[np.argsort(own[members], kind="stable")]
    sizes = np.bincount(own[members], minlength=len(nodes))
    listed = sizes[lists]
    taken = np.clip(k - (np.cumsum(listed, axis=1) - listed), 0, listed).ravel()
    starts = (np.cumsum(sizes) - sizes)[lists].ravel()
    places = np.arange(taken.sum()) + np.repeat(starts - (np.cumsum(taken) - taken), taken)
    return np.repeat(z.ravel(), taken).reshape(-1, k), members[places].reshape(-1, k)


def _distances_off_the_space(nodes: Nodes, X: Points) -> Array:
    """The part of each row's squared distances that is the same to all nodes, and not searched."""
    space, extra = nodes.space, np.zeros(X.shape[0])
    if not space.is_euclidean or (space.columns is None and space.metric not in DIRECTIONS):
        return extra
    whole = replace(space, columns=None)
    points = whole.points(X)
    if space.columns is not None:
        constants = whole.points(nodes.rows.X[:1])
        extra += squared_norms((points - constants)[:, ~space.columns].astype(np.float64))
    if space.metric in DIRECTIONS:  # A row without a direction is at right angles to all.
        extra += squared_norms(points) == 0
    return extra


def _as_distances(data: Dataset, z: Array) -> Array:
    """Squared distances between points, as the distances that the user's metric gives."""
    z = np.array(z, np.float64)
    if data.metric.name in DIRECTIONS:
        return z / 2
    return z if data.arguments["metric"] == "sqeuclidean" else np.sqrt(z)
