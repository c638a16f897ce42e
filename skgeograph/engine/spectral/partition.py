"""Textbook spectral clustering of a graph, with outliers set aside.

A tiny, barely attached group has a tiny eigenvalue, and would take a cluster. Such groups are
found on the stored coarse graph and left out. The eigenvectors are those of the rest of the true
graph.

References
----------
Shi and Malik, "Normalized cuts and image segmentation", 2000.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...utils.typing import Array
from ..solve.base import Graph, StoredGraph
from .assign_labels import Rounding, cluster_qr
from .cuts import conductances
from .eigen import ROUGH, smallest_eigenpairs

# An edge this much lighter than the volume at one of its ends is lost in rounding there.
_NEGLIGIBLE = 1e-14
# A group of outliers is smaller than this fraction of a mean cluster, and than this times sqrt(n).
_OUTLIER_FRACTION, _OUTLIER_ROOT = 0.05, 1 / 3
# It also keeps most of its volume to itself.
_OUTLIER_CONDUCTANCE = 0.25
_OUTLIER_ROUNDS = 6
# The eigenvalues among which an unknown number of clusters is sought.
SOUGHT_EIGENVALUES = 32
# An edge is faint beside the strongest at one of its ends, and a group remote, below these.
_FAINT, _REMOTE_CONDUCTANCE = 1e-4, 1e-3


@dataclass(frozen=True)
class Partition:
    """Clusters of a graph's nodes.

    Attributes
    ----------
    labels : ndarray of shape (n_nodes,)
        The cluster of each node, or -1 for an outlier. A graph with more components than clusters
        has a label for each component, and no eigenpairs.
    values : ndarray of shape (count + 1,), or None
        The smallest eigenvalues. The last is missing if the graph has only `count` nodes.
    vectors : ndarray of shape (n_nodes - n_outliers, count), or None
        The eigenvectors.
    """

    labels: Array
    values: Array | None = None
    vectors: Array | None = None


def outlier_mass(masses: Array, count: int) -> float:
    """The mass below which a detached group is set aside, when `count` clusters are sought."""
    n = len(masses)
    return float(masses.mean() * min(_OUTLIER_FRACTION * n / count, _OUTLIER_ROOT * np.sqrt(n)))


def partition(
    graph: Graph,
    count: int,
    min_mass: float,
    rounding: Rounding,
    tol: float,
    rng: np.random.Generator,
) -> Partition:
    """Cut a graph into `count` clusters. Detached groups lighter than `min_mass` are outliers."""
    coarse = graph.coarse_graph
    components = _resolved_components(coarse)
    core = _without_small_components(coarse, components, min_mass, count)
    components = np.unique(components[core], return_inverse=True)[1]
    if components.max() >= count:
        return Partition(graph.prolong(_scatter(components, core, -1)))
    # On a stored graph these are the very eigenvectors that are wanted, so they are found once.
    first_tol = tol if graph.is_exact else max(tol, ROUGH)
    core, inner, values, vectors = _without_outliers(coarse, core, count, min_mass, first_tol, rng)
    core = graph.prolong(core)
    if not graph.is_exact:
        inner = graph if core.all() else graph.subgraph(core)
        refined, vectors = smallest_eigenpairs(inner, count, tol, rng, vectors)
        values = np.append(refined, np.maximum(values[count:], refined[-1]))
    vectors = vectors[:, :count]
    return Partition(_scatter(rounding(vectors, inner.masses, rng), core, -1), values, vectors)


def eigengap_count(
    graph: StoredGraph, min_mass: float | None, rng: np.random.Generator
) -> tuple[int, float]:
    """The number of clusters before the largest jump in the spectrum, and the jump's ratio.

    It looks at a few dozen eigenvalues, so it finds no more clusters than that, or than there are
    components. Clusters lighter than `min_mass` do not count.
    """
    components = _resolved_components(graph)
    core = _without_small_components(
        graph, components, min_mass or outlier_mass(graph.masses, 2), 2
    )
    n_components, inner = len(np.unique(components[core])), graph.subgraph(core)
    if n_components >= SOUGHT_EIGENVALUES:
        return n_components, np.inf
    size = len(inner.masses)
    wanted = min(size, SOUGHT_EIGENVALUES + n_components, max(3, n_components + 1, size // 4))
    values, vectors = smallest_eigenpairs(inner, wanted, ROUGH, rng)
    if len(values) < 3:
        return n_components, 1.0
    # A floor under the eigenvalues keeps the jumps among nearly zero ones from winning.
    jumps = values[2:] / (values[1:-1] + 1e-3 * values[-1] + 1e-300)
    count = min(max(n_components, 2 + int(jumps.argmax())), len(values) - 1)
    sizes = np.bincount(cluster_qr(vectors[:, :count], inner.masses, rng), inner.masses)
    large = np.count_nonzero(sizes >= (min_mass or outlier_mass(graph.masses, count)))
    return max(1, int(large)), float(values[count] / max(values[count - 1], 1e-10))


def _scatter(values: Array, mask: Array, elsewhere: int) -> Array:
    spread = np.full(len(mask), elsewhere, values.dtype)
    spread[mask] = values
    return spread


def _resolved_components(graph: StoredGraph) -> Array:
    """Components under the edges that float64 can see from both ends."""
    floors = _NEGLIGIBLE * graph.volumes
    if not sp.issparse(graph.W):
        return StoredGraph(np.maximum(floors, floors[:, None]) < graph.W).components
    edges = graph.W.tocoo()
    seen = edges.data > np.maximum(floors[edges.row], floors[edges.col])
    if seen.all():
        return graph.components
    kept = sp.csr_array((edges.data[seen], (edges.row[seen], edges.col[seen])), edges.shape)
    return StoredGraph(kept).components


def _in_remote_groups(graph: StoredGraph, min_mass: float) -> Array:
    """The nodes of small groups that only faint edges join to the rest of a sparse graph.

    Such a group may well have no eigenvector among the first few, but it is no part of a cluster.
    """
    W = graph.W
    if not sp.issparse(W) or not W.nnz:
        return np.zeros(len(graph.masses), bool)
    sizes, floors = np.diff(W.indptr), np.zeros(len(graph.masses))
    floors[sizes > 0] = _FAINT * np.maximum.reduceat(W.data, W.indptr[:-1][sizes > 0])
    strong = W.data > np.maximum(np.repeat(floors, sizes), floors.take(W.indices))
    starts = np.append(0, np.cumsum(strong))[W.indptr]
    groups = StoredGraph(
        sp.csr_array((W.data[strong], W.indices[strong], starts), W.shape)
    ).components
    small = np.bincount(groups, graph.masses) < min_mass
    nodes = np.flatnonzero(small[groups])
    edges = W[nodes].tocoo()
    tails = groups[nodes[edges.row]]
    cuts = np.bincount(tails, edges.data * (tails != groups[edges.col]), len(small))
    return (small & (cuts < _REMOTE_CONDUCTANCE * np.bincount(groups, graph.volumes)))[groups]


def _without_small_components(
    graph: StoredGraph, components: Array, min_mass: float, count: int
) -> Array:
    """The nodes that have an edge and a large component, unless that leaves too few."""
    core = np.bincount(components, graph.masses)[components] >= min_mass
    core &= (graph.degrees + graph.loops > 0) & ~_in_remote_groups(graph, min_mass)
    enough = core.sum() >= count and graph.masses[core].sum() > graph.masses.sum() / 2
    return core if enough else np.ones(len(core), bool)


def _without_outliers(
    graph: StoredGraph,
    core: Array,
    count: int,
    min_mass: float,
    tol: float,
    rng: np.random.Generator,
) -> tuple[Array, Graph, Array, Array]:
    """Shrink `core` until no tiny group takes a cluster. Return its graph and eigenpairs too."""
    for attempt in range(_OUTLIER_ROUNDS):
        inner = graph if core.all() else graph.subgraph(core)
        size = len(inner.masses)
        # Where there are outliers there are more, so each round looks further up the spectrum.
        extra = 2 ** (attempt + 1) if attempt else 0
        values, vectors = smallest_eigenpairs(inner, min(count + 1 + extra, size), tol, rng)
        outliers = _outliers(inner, vectors[:, :count], min_mass, rng)
        if outliers.any() and attempt:
            outliers |= _outliers(inner, vectors, min_mass, rng)
        if not outliers.any() or attempt == _OUTLIER_ROUNDS - 1 or size - outliers.sum() <= count:
            break
        core = _scatter(~outliers, core, False)
    return core, inner, values[: count + 1], vectors[:, : count + 1]


def _outliers(
    graph: StoredGraph, vectors: Array, min_mass: float, rng: np.random.Generator
) -> Array:
    count = vectors.shape[1]
    labels = cluster_qr(vectors, graph.masses, rng)
    small = np.bincount(labels, graph.masses, count) < min_mass
    if small.any():
        isolated = np.bincount(labels, graph.degrees, count) == 0
        small &= isolated | (conductances(graph, labels, count) < _OUTLIER_CONDUCTANCE)
    return small[labels]
