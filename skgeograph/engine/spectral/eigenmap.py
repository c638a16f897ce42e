"""The coordinates of a Laplacian eigenmap, with strays set aside and a place for each component."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...utils.typing import Array
from ..multilevel.level import Level
from ..multilevel.strays import stray_groups, stray_mass
from ..solve.base import Graph
from .eigen import smallest_eigenpairs

# Where small groups hold more than this fraction of the nodes, they are the data's structure.
_MAX_STRAY_FRACTION = 0.1


class Eigenmap(NamedTuple):
    """Eigenpairs after the constant one.

    Attributes
    ----------
    values : ndarray of shape (count,)
        The eigenvalues, rising.
    vectors : ndarray of shape (n_kept, count)
        The eigenvectors, on the nodes that were kept.
    kept : ndarray of bool of shape (n_nodes,)
        The nodes that are no strays.
    n_components : int
        The number of connected components among them.
    """

    values: Array
    vectors: Array
    kept: Array
    n_components: int


def eigenmap(
    graph: Graph,
    count: int,
    tol: float,
    detached: float,
    positions: Callable[[Array], Array] | None,
    rng: np.random.Generator,
) -> Eigenmap:
    """The `count` smallest eigenpairs after the constant one, of the graph without its strays.

    `detached` is that of `stray_groups`. `positions` takes the group of each node, and gives
    coordinates for the groups. It is None if the nodes have no distances.
    """
    # Nodes without edges have no coordinates to find, however many they are.
    kept = (np.bincount(graph.components) > 1)[graph.components]
    strays = stray_groups(Level.of(graph.coarse_graph), stray_mass(graph.masses), detached)
    strays = kept & graph.prolong(strays >= 0)
    if strays.sum() <= _MAX_STRAY_FRACTION * kept.sum():
        kept &= ~strays
    if kept.sum() <= count + 1:
        kept[:] = True
    inner = graph if kept.all() else graph.subgraph(kept)
    components = inner.components
    n_components = int(components.max()) + 1
    values, vectors = np.zeros(count + 1), np.empty((len(components), count + 1))
    if n_components <= count:
        values, vectors = smallest_eigenpairs(inner, count + 1, tol, rng)
    else:  # The solver records that the components give the eigenvectors.
        smallest_eigenpairs(inner, 1, tol, rng)
    if n_components > 1:
        groups = np.full(len(kept), n_components)
        groups[kept] = components
        means = None if positions is None else positions(groups)[:n_components]
        places = _places(
            np.bincount(components, inner.volumes), means, min(count, n_components - 1)
        )
        vectors[:, 1:n_components] = places[components]
    return Eigenmap(values[1:], vectors[:, 1:].copy(), kept, n_components)


def _places(volumes: Array, means: Array | None, count: int) -> Array:
    """`count` orthonormal eigenvectors of eigenvalue zero, as one row for each component.

    Any vector that is constant on each component is one. Those are chosen that follow the
    components' `means` and keep all of them apart.
    """
    n, roots = len(volumes), np.sqrt(volumes)[:, None]
    # Without means, the components lie evenly around a closed curve, the largest first.
    ranks = np.argsort(np.argsort(-volumes, kind="stable"))[:, None] + 0.25
    waves = np.arange(count)
    places = np.cos(2 * np.pi * ranks * (waves // 2 + 1) / n - np.pi / 2 * (waves % 2))
    if means is not None:
        left, lengths, _ = np.linalg.svd(means - means.mean(axis=0), full_matrices=False)
        axes = left[:, :count][:, lengths[:count] > 0.01 * lengths[0]]
        # Half of each coordinate is its rank, so that close or concentric components come apart.
        ranked = np.argsort(np.argsort(axes, axis=0, kind="stable"), axis=0) / n
        places[:, : axes.shape[1]] = axes / np.ptp(axes, axis=0) + ranked
    return np.linalg.qr(roots * np.hstack([np.ones((n, 1)), places]))[0][:, 1:] / roots


def with_outliers(
    graph: Graph, found: Eigenmap, nearest_among: Callable[[Array], Array] | None
) -> Array:
    """The coordinates of all nodes. An outlier takes those of the nearest node that is none.

    `nearest_among` takes a mask of nodes, and gives for each other the position of the nearest.
    """
    kept = found.kept
    if kept.all():
        return found.vectors
    vectors = np.zeros((len(kept), found.vectors.shape[1]))
    vectors[kept] = found.vectors
    if nearest_among is not None:
        vectors[~kept] = found.vectors[nearest_among(kept)]
        return vectors
    # Without distances, outliers take the mean over their edges, working outwards from the others.
    # Those that no path reaches stay at the origin.
    edges, placed = graph.coarse_graph.W[~kept], kept.copy()
    outliers = np.flatnonzero(~kept)
    while True:
        totals = edges @ placed.astype(np.float64)
        front = (totals > 0) & ~placed[outliers]
        if not front.any():
            return vectors
        vectors[outliers[front]] = edges[front] @ vectors / totals[front, None]
        placed[outliers[front]] = True
