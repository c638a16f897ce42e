"""The eigenvectors of a Laplacian eigenmap, with outliers set aside.

A tiny group that is barely attached has an eigenvector of its own, with a tiny eigenvalue. On that
coordinate all other nodes shrink to a dot. Such groups are left out, and the eigenvectors are
those of the graph on the other nodes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...utils.typing import Array
from ..solve.base import Graph
from .eigen import smallest_eigenpairs

# A group of outliers holds at most this fraction of the rows, and that of their square root.
_MAX_GROUP_FRACTION, _MAX_GROUP_ROOTS = 0.02, 1 / 3
# Where small groups hold more than this fraction of the nodes, they are the data's structure.
_MAX_OUTLIER_FRACTION = 0.1
# An eigenvector belongs to a group if it stays below this fraction of its peak elsewhere, and
# the group holds this fraction of its squared norm.
_DOT, _OWN_NORM = 0.05, 0.9
# Each round inspects twice as many eigenvectors as the last, up to this many beyond those wanted.
_MAX_ROUNDS, _MAX_SPARE_VECTORS = 8, 32


class Eigenmap(NamedTuple):
    """Eigenpairs after the constant one.

    Attributes
    ----------
    values : ndarray of shape (count,)
        The eigenvalues, rising.
    vectors : ndarray of shape (n_kept, count)
        The eigenvectors, on the nodes that were kept.
    kept : ndarray of bool of shape (n_nodes,)
        The nodes that are no outliers.
    n_components : int
        The number of connected components among them.
    """

    values: Array
    vectors: Array
    kept: Array
    n_components: int


def eigenmap(
    graph: Graph, count: int, tol: float, max_outlier_eigenvalue: float, rng: np.random.Generator
) -> Eigenmap:
    """The `count` smallest eigenpairs after the constant one, of the graph without its outliers.

    A group is an outlier only if its eigenvalue is at most `max_outlier_eigenvalue`.
    """
    total = float(graph.masses.sum())
    max_mass = min(_MAX_GROUP_FRACTION * total, _MAX_GROUP_ROOTS * np.sqrt(total))

    # Nodes without edges have no coordinates to find, however many they are.
    kept = (np.bincount(graph.components) > 1)[graph.components]
    if kept.sum() <= count + 1:
        kept[:] = True
    inner = graph if kept.all() else graph.subgraph(kept)
    min_nodes = max(count + 2, (1 - _MAX_OUTLIER_FRACTION) * kept.sum())

    def can_drop(outliers: Array) -> bool:
        return bool(outliers.any() and (~outliers).sum() >= min_nodes)

    wanted = count + 1
    for rounds_left in reversed(range(_MAX_ROUNDS)):
        outliers = _small_components(inner, max_mass)
        if can_drop(outliers):
            kept[kept], inner = ~outliers, inner.subgraph(~outliers)
        values, vectors = smallest_eigenpairs(inner, min(wanted, len(inner.masses)), tol, rng)
        n_components = int(inner.components.max()) + 1
        suspects = vectors[:, n_components : np.searchsorted(values, max_outlier_eigenvalue)]
        owners = [_owners(inner, vector, max_mass) for vector in suspects.T]
        in_use = owners[: max(0, count + 1 - n_components)]
        if not rounds_left or not np.any(in_use):
            break
        outliers = np.any(owners, axis=0)
        if not can_drop(outliers):
            break
        kept[kept], inner = ~outliers, inner.subgraph(~outliers)
        wanted = min(2 * wanted, count + 1 + _MAX_SPARE_VECTORS)
    # The constant vector is dropped, so the null space is first turned to have it as an axis.
    null = vectors[:, :n_components]
    null[:] = null @ np.linalg.qr((inner.volumes @ null)[:, None], mode="complete")[0]
    return Eigenmap(values[1 : count + 1], vectors[:, 1 : count + 1].copy(), kept, n_components)


def _small_components(graph: Graph, max_mass: float) -> Array:
    """The nodes of light components, and of single nodes, however often they are repeated."""
    components = graph.components
    small = (np.bincount(components, graph.masses) <= max_mass) | (np.bincount(components) == 1)
    return small[components]


def _owners(graph: Graph, vector: Array, max_mass: float) -> Array:
    """The nodes of the light groups to which an eigenvector is confined. None may be marked."""
    peak = np.abs(vector) > _DOT * np.abs(vector).max()
    widespread = peak.mean() > _MAX_OUTLIER_FRACTION
    if widespread or graph.volumes @ (peak * vector**2) < _OWN_NORM:
        return np.zeros_like(peak)
    coarse, cells = graph.coarse_graph, graph.coarse_index
    coarse_peak = peak if cells is None else np.bincount(cells, peak) > 0
    groups = coarse.subgraph(coarse_peak)
    return graph.prolong(coarse_peak) & _small_components(groups, max_mass).all()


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
