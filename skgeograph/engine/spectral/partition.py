"""Spectral partitioning of a graph, with stray points set aside.

A tiny, barely attached group has a tiny eigenvalue, and would take a cluster. Such groups are
found on the graph's stored outline and left out; the eigenvectors of the rest are then those of
the true graph.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from ...utils.typing import Array
from ..solve.base import Graph, StoredGraph
from .assign_labels import Rounding, cluster_qr, regroup
from .cuts import conductances
from .eigen import ROUGH, smallest_eigenpairs

# An edge this much lighter than the volume at one of its ends is lost in rounding there.
_NEGLIGIBLE = 1e-14
# A stray group is smaller than this share of a mean cluster, and than this times sqrt(n).
_STRAY_SHARE, _STRAY_ROOT = 0.05, 1 / 3
# It also keeps most of its volume to itself.
_STRAY_CONDUCTANCE = 0.25
_STRAY_ROUNDS = 6
# Eigenvalues in which an unknown number of clusters is sought, and the most components for that.
_SOUGHT, _MOST_SOUGHT = 32, 256


@dataclass(frozen=True)
class Partition:
    """Clusters of a graph's nodes. Strays have the label -1, and no row in `vectors`.

    There are more labels than `count` if the graph has more components. `values` holds at
    least one eigenvalue beyond those of `vectors`, where the graph has one.
    """

    count: int
    labels: Array
    values: Array
    vectors: Array

    @property
    def gap(self) -> float:
        """How clearly the graph has `count` clusters: the ratio of the eigenvalues about it."""
        if self.labels.max() >= self.count or len(self.values) <= self.count:
            return 0.0
        return float(self.values[self.count] / max(self.values[self.count - 1], 1e-10))


def partition(
    graph: Graph,
    count: int | None,
    rounding: Rounding,
    tol: float,
    rng: np.random.Generator,
    *,
    regrouping: bool = False,
) -> Partition:
    """Cut a graph into `count` clusters, or as many as its spectrum suggests.

    With `regrouping`, a stored graph is also cut into more clusters, which are joined again.
    """
    outline, cells = graph.coarse_graph, graph.coarse_index
    tiny = partial(_stray_mass, graph.masses)
    groups = _resolved_components(outline)
    core = _without_small_groups(outline, groups, tiny(count or 2), count or 2)
    groups = np.unique(groups[core], return_inverse=True)[1]
    n_groups, lift = int(groups.max()) + 1, slice(None) if cells is None else cells
    if n_groups > (count or _MOST_SOUGHT):
        labels = _scatter(groups, core, -1)[lift]
        return Partition(count or n_groups, labels, np.zeros(n_groups), np.empty((0, 0)))
    wanted = count + 1 if count else max(_SOUGHT, 2 * n_groups)
    wanted = max(wanted, 2 * count + 4) if count and regrouping else wanted
    # Where these are the very eigenvectors that are wanted, they are found just once.
    final = graph.is_exact and wanted == (count or 0) + 1
    rough = tol if final else max(tol, ROUGH)

    def count_for(values: Array, n_nodes: int) -> int:
        return count or _count_clusters(values, n_nodes, n_groups)

    core, inner, values, spare = _without_strays(outline, core, wanted, count_for, tiny, rough, rng)
    count = count_for(values, len(spare))
    if not graph.is_exact:
        inner = graph if core.all() else graph.subgraph(core[lift])
    vectors = spare[:, :count]
    if not final:
        refined, vectors = smallest_eigenpairs(inner, count, tol, rng, spare)
        values = np.append(refined, np.maximum(values[count:], refined[-1]))
    if regrouping:
        found = regroup(inner, np.hstack([vectors, spare[:, count:]]), count, rounding, rng)
    else:
        found = rounding(vectors, inner.masses, rng)
    return Partition(count, _scatter(found, core[lift], -1), values, vectors)


def _stray_mass(masses: Array, count: int) -> float:
    n = len(masses)
    return float(masses.mean() * min(_STRAY_SHARE * n / count, _STRAY_ROOT * np.sqrt(n)))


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


def _without_small_groups(graph: StoredGraph, groups: Array, tiny: float, count: int) -> Array:
    """The nodes outside tiny components, unless those are most of the graph."""
    core = np.bincount(groups, graph.masses)[groups] >= tiny
    enough = core.sum() >= count and graph.masses[core].sum() > graph.masses.sum() / 2
    return core if enough else np.ones(len(core), bool)


def _without_strays(
    graph: StoredGraph,
    core: Array,
    wanted: int,
    count_for: Callable[[Array, int], int],
    tiny: Callable[[int], float],
    tol: float,
    rng: np.random.Generator,
) -> tuple[Array, Graph, Array, Array]:
    """Shrink `core` until no tiny group takes a cluster; give its graph and eigenpairs too."""
    for attempt in range(_STRAY_ROUNDS):
        inner = graph if core.all() else graph.subgraph(core)
        size = len(inner.masses)
        # Where there are strays there are more, so each round looks further up the spectrum.
        extra = 2 ** (attempt + 1) if attempt else 0
        values, vectors = smallest_eigenpairs(inner, min(wanted + extra, size), tol, rng)
        count = count_for(values[:wanted], size)
        strays = _strays(inner, vectors[:, :count], tiny(count), rng)
        if strays.any() and attempt:
            strays |= _strays(inner, vectors, tiny(count), rng)
        if not strays.any() or attempt == _STRAY_ROUNDS - 1 or size - strays.sum() < wanted:
            break
        core = _scatter(~strays, core, False)
    return core, inner, values[:wanted], vectors[:, :wanted]


def _strays(graph: StoredGraph, vectors: Array, tiny: float, rng: np.random.Generator) -> Array:
    count = vectors.shape[1]
    labels = cluster_qr(vectors, graph.masses, rng)
    small = np.bincount(labels, graph.masses, count) < tiny
    if small.any():
        isolated = np.bincount(labels, graph.degrees, count) == 0
        small &= isolated | (conductances(graph, labels, count) < _STRAY_CONDUCTANCE)
    return small[labels]


def _count_clusters(values: Array, n_nodes: int, n_groups: int) -> int:
    """The number before the largest jump in the spectrum.

    A floor under the eigenvalues keeps the jumps among nearly zero ones from winning.
    """
    values = values[: max(3, n_groups + 1, n_nodes // 4)]
    if len(values) < 3:
        return max(1, n_groups)
    jumps = values[2:] / (values[1:-1] + 1e-3 * values[-1] + 1e-300)
    return max(n_groups, 2 + int(jumps.argmax()))
