"""Textbook spectral clustering of a graph, or of the part of it that is not set aside.

References
----------
Shi and Malik, "Normalized cuts and image segmentation", 2000.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...utils.typing import Array
from ..multilevel.strays import DETACHED
from ..solve.base import Graph, StoredGraph
from .assign_labels import Rounding, cluster_qr
from .cuts import conductances
from .eigen import ROUGH, smallest_eigenpairs

# An edge this much lighter than the volume at one of its ends is lost in rounding there.
_NEGLIGIBLE = 1e-14
# The eigenvalues among which an unknown number of clusters is sought.
SOUGHT_EIGENVALUES = 32
_ATTEMPTS = 5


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


def partition(
    graph: Graph,
    count: int,
    core: Array,
    min_mass: float,
    rounding: Rounding,
    tol: float,
    rng: np.random.Generator,
) -> Partition:
    """Cut a graph into `count` clusters. `core` is the mask of the coarse graph's nodes to cut.

    A group lighter than `min_mass` that still takes an eigenvector is set aside as well.
    """
    # On a stored graph these are the very eigenvectors that are wanted, so they are found once.
    first_tol, core = tol if graph.is_exact else max(tol, ROUGH), core.copy()
    for attempt in range(_ATTEMPTS):
        coarse = graph.coarse_graph if core.all() else graph.coarse_graph.subgraph(core)
        components = _resolved_components(coarse)
        # An edge that only its lighter end can see does not make that end a cluster.
        light = np.bincount(components, coarse.masses)[components] < min_mass
        are_few = 2 * coarse.masses[light].sum() < coarse.masses.sum() and (~light).sum() >= count
        if components.max() >= count and light.any() and are_few:
            core[core] = ~light
            coarse = graph.coarse_graph.subgraph(core)
            components = _resolved_components(coarse)
        if components.max() >= count:
            return Partition(graph.prolong(_scatter(components, core, -1)))
        # Where there are strays there are more, so each attempt looks further up the spectrum.
        wanted = min(count + 4 * attempt + 1, len(coarse.masses))
        values, vectors = smallest_eigenpairs(coarse, wanted, first_tol, rng)
        strays = _light(coarse, vectors[:, :count], min_mass, rng)
        if strays.any() and attempt:
            strays |= _light(coarse, vectors, min_mass, rng)
        if not strays.any() or attempt + 1 == _ATTEMPTS or np.count_nonzero(~strays) <= count:
            break
        core[core] = ~strays
    values, vectors = values[: count + 1], vectors[:, : count + 1]
    core = graph.prolong(core)
    if not graph.is_exact:
        inner = graph if core.all() else graph.subgraph(core)
        refined, vectors = smallest_eigenpairs(inner, count, tol, rng, vectors)
        values = np.append(refined, np.maximum(values[count:], refined[-1]))
    vectors = vectors[:, :count]
    labels = rounding(vectors, graph.masses[core], rng)
    return Partition(_scatter(labels, core, -1), values, vectors)


def eigengap_count(
    graph: StoredGraph, min_mass: float, rng: np.random.Generator
) -> tuple[int, float]:
    """The number of clusters before the largest jump in the spectrum, and the jump's ratio.

    It looks at a few dozen eigenvalues. Clusters lighter than `min_mass` do not count.
    """
    n_components, size = int(_resolved_components(graph).max()) + 1, len(graph.masses)
    wanted = min(size, SOUGHT_EIGENVALUES + n_components, max(3, n_components + 1, size // 4))
    if n_components >= SOUGHT_EIGENVALUES or wanted < 3:
        return n_components, 1.0
    values, vectors = smallest_eigenpairs(graph, wanted, ROUGH, rng)
    # A floor under the eigenvalues keeps the jumps among nearly zero ones from winning.
    jumps = values[2:] / (values[1:-1] + 1e-3 * values[-1] + 1e-300)
    count = min(max(n_components, 2 + int(jumps.argmax())), len(values) - 1)
    sizes = np.bincount(cluster_qr(vectors[:, :count], graph.masses, rng), graph.masses)
    large = np.count_nonzero(sizes >= min_mass)
    return max(1, int(large)), float(values[count] / max(values[count - 1], 1e-10))


def _light(graph: StoredGraph, vectors: Array, min_mass: float, rng: np.random.Generator) -> Array:
    labels = cluster_qr(vectors, graph.masses, rng)
    light = np.bincount(labels, graph.masses, vectors.shape[1]) < min_mass
    if light.any():
        light &= conductances(graph, labels, len(light)) < DETACHED
    return light[labels]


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
