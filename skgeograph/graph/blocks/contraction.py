"""Contracting all rows of a Dask array onto the nodes that a sample of them has given.

In one pass the workers assign each row to its nearest node, which takes the mass and the centroid
of its rows. In few dimensions the kernel between centroids, times their masses, then stands for the
edges between their rows, as it does in memory. In many it does not, so a second pass sums each
row's own edges. The driver receives arrays of the size of the nodes and their graph, never of X.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from ...engine.affinity.knn import nearest_by_scale
from ...engine.plan import Step
from ...engine.solve.base import StoredGraph
from ...kernels import Kernel, LocallyScaled
from ...utils.cache import Cache
from ...utils.pairwise import squared_norms
from ...utils.stages import stage
from ...utils.typing import Array, Sparse
from ...utils.validation import compact_csr
from ..nodes import Nodes
from ..point_set import PointSet
from ..presets import GraphKernel
from ..rows import RowWeights
from ..run import Run
from ..space import FEW_FEATURES
from .arrays import combined, shared
from .inputs import Blocks, checked_block
from .search import nearest_by_slices, row_slices

# In many features, the centroid of a few rows is a hub among nodes of a single row. A node's
# first place therefore counts as this many more rows.
_ANCHOR_ROWS = 2
# The nodes, beside its own, to which a row has edges; the one that sets their scale; and the
# nearest nodes from which they are chosen.
_ROW_EDGES, _SCALE_EDGE, _CANDIDATE_NODES = 10, 3, 20
# The weight of all rows' edges, beside that of the nodes' own graph.
_ROWS_WEIGHT = 5.0
# The most edges that a node keeps of its rows' edges. It bounds the sums for any number of rows.
_NODE_EDGES = 64


class _Cells(NamedTuple):
    """The nodes that have rows, their masses, and the mean offsets of their rows from them."""

    nodes: Array
    masses: Array
    offsets: Array
    n_rows: int

    def plus(self, other: "_Cells") -> "_Cells":
        nodes = np.union1d(self.nodes, other.nodes)
        places = [np.searchsorted(nodes, part.nodes) for part in (self, other)]
        masses = np.bincount(np.concatenate(places), np.append(self.masses, other.masses))
        offsets = np.zeros((len(nodes), self.offsets.shape[1]), np.float32)
        for part, at in zip((self, other), places):
            offsets[at] += part.offsets * (part.masses / masses[at]).astype(np.float32)[:, None]
        return _Cells(nodes, masses, offsets, self.n_rows + other.n_rows)


@dataclass(frozen=True, kw_only=True, eq=False)
class SampledNodes(Nodes):
    """The nodes of a sample of some blocks. Coarsening them also assigns all rows to them.

    Attributes
    ----------
    blocks : Blocks
        All rows.
    holds_all_rows : bool
        Whether the masses and the points are those of all rows, and no longer the sample's.
    """

    sampled: ClassVar[bool] = True

    blocks: Blocks
    holds_all_rows: bool = False

    @property
    def row_mass(self) -> float:
        if self.holds_all_rows or self.masses is None:
            return 1.0
        return float(self.masses.sum() / len(self.rows))

    def coarsen(
        self,
        kernel: GraphKernel,
        min_nodes: int,
        run: Run,
        eps: float | None = None,
        pinned: Array | None = None,
    ) -> Self:
        nodes = super().coarsen(kernel, min_nodes, run, eps, pinned)
        # In many features, a fixed bandwidth is better served by the sample, which is unbiased.
        if len(nodes) < 2 or (isinstance(kernel, Kernel) and nodes.points.shape[1] > FEW_FEATURES):
            return nodes
        if pinned is not None and nodes is not self:
            pinned = np.arange(len(nodes)) < pinned.sum()
        return nodes._with_all_rows(pinned)

    def with_unseen_rows(
        self, graph: StoredGraph, kernel: LocallyScaled, scales: Array
    ) -> StoredGraph:
        if not self.holds_all_rows:
            return graph
        return _with_row_edges(self.blocks, self.point_set, graph, kernel, scales)

    def _with_all_rows(self, pinned: Array | None) -> Self:
        """Each node with the mass of its rows and, unless it is `pinned`, at their centroid."""
        points = self.points
        # The mean of sparse rows is not sparse, and under other metrics it need not be near them.
        averaged = self.space.is_euclidean and not sp.issparse(points)
        length = float(np.ptp(points, axis=0).max()) if averaged else None
        with stage("assigning all rows"):
            cells = _summed(self.blocks, partial(_cells, self.point_set, length), _Cells.plus)
        unit = float(cells.masses.sum() / cells.n_rows)
        # A node whose rows all lie nearer to others stays, as one row.
        masses = np.ones(len(self))
        masses[cells.nodes] = cells.masses / unit
        if length is not None:
            if pinned is not None:
                cells.offsets[pinned[cells.nodes]] = 0
            if points.shape[1] > FEW_FEATURES:
                cells.offsets[:] *= (masses / (masses + _ANCHOR_ROWS))[cells.nodes, None]
            points = _moved(points, cells, length, on_sphere=self.space.metric != "euclidean")
        assert self.rows.weights is not None
        reason = (
            f"The workers assigned all {cells.n_rows:,} rows to {len(self):,} nodes, which were "
            "placed by a sample that favours rare regions."
        )
        return replace(
            self,
            points=points,
            masses=masses,
            row_weights=RowWeights(self.rows.weights / unit, unit, bool(masses.min() >= 1)),
            coarsening=Step("blocks", True, reason),
            holds_all_rows=True,
            searches=Cache(),
            cache=Cache(),
        )


def _summed(blocks: Blocks, read: Callable[[Any, Any], Any], plus: Callable[..., Any]) -> Any:
    from dask import delayed

    sent = shared(read)
    return combined([delayed(_read)(sent, X, weights) for X, _, weights in blocks], plus)


def _read(read: Callable[[Any, Any], Any], X: Any, weights: Any) -> Any:
    # The pass that drew the sample has refused any NaN that the metric does not allow.
    X, weights = checked_block(X, weights, allow_nan=True)
    return read(X, weights) if weights.all() else read(X[weights > 0], weights[weights > 0])


def _cells(search: PointSet, length: float | None, X: Any, weights: Array) -> _Cells:
    """Offsets are in units of `length`, so float32 holds them. Without it there are none."""
    owners = np.empty(len(weights), np.intp)
    for rows, _, nearest in nearest_by_slices(search, X, 1):
        owners[rows] = nearest[:, 0]
    nodes, owners = np.unique(owners, return_inverse=True)
    masses = np.bincount(owners, weights)
    offsets = np.zeros((len(nodes), search.points.shape[1] if length else 0), np.float32)
    for rows in row_slices(X) if length else ():
        present, places = np.unique(owners[rows], return_inverse=True)
        shares = weights[rows] / masses[owners[rows]]
        averaging = sp.csr_array((shares, (places, np.arange(len(places)))))
        differences = search.space.points(X[rows]) - search.points[nodes[owners[rows]]]
        offsets[present] += averaging @ differences / length
    return _Cells(nodes, masses, offsets, len(weights))


def _moved(points: Array, cells: _Cells, length: float, on_sphere: bool) -> Array:
    """The centroids. Directions keep their length, or a wide cell would be near to everything."""
    moved = points.copy()
    for rows in row_slices(cells.offsets):
        moved[cells.nodes[rows]] += length * cells.offsets[rows].astype(np.float64)
    if on_sphere:
        before, after = squared_norms(points), squared_norms(moved)
        moved *= np.sqrt(before / np.where(after > 0, after, 1))[:, None]
    return moved


def _with_row_edges(
    blocks: Blocks,
    search: PointSet,
    graph: StoredGraph,
    kernel: LocallyScaled,
    scales: Array,
) -> StoredGraph:
    """The sum of all rows' edges between the nodes, and in smaller part the nodes' own `graph`.

    A node of few rows has few edges of theirs, and its own keep it attached.
    """
    with stage("summing all rows' edges"):
        summed = _summed(blocks, partial(_edges, search, kernel, scales), _strongest_of_sum)
    # Hubs are damped: no node takes more weight than its own rows give.
    given, taken = summed.sum(axis=1), summed.sum(axis=0)
    damping = np.divide(given, taken, out=np.ones(len(given)), where=taken > given)
    summed = summed @ sp.diags_array(damping)
    # A node's edges grow with its mass, as those of its rows do, and not with the square.
    scaling = sp.diags_array(graph.masses**-0.5)
    own = scaling @ sp.csr_array(graph.W) @ scaling
    W = own + (summed + summed.T) * (_ROWS_WEIGHT * own.sum() / (2 * summed.sum() or 1.0))
    return StoredGraph(compact_csr(W), graph.masses)


def _edges(
    search: PointSet, kernel: LocallyScaled, scales: Array, X: Any, weights: Array
) -> Sparse:
    """The directed weights from each row's nearest node to its next nearest, by their `scales`.

    Each row's add up to its own weight, so that rows in dense regions count for no more.
    """
    size = search.points.shape[0]
    k, total = min(_ROW_EDGES, kernel.n_neighbors, size - 1), sp.csr_array((size, size))
    for rows, z, nodes in nearest_by_slices(search, X, min(_CANDIDATE_NODES, size)):
        z, nodes = nearest_by_scale(kernel, z, nodes, scales, k + 1)
        unit = z[:, min(_SCALE_EDGE, k), None]
        ratios = np.divide(z[:, 1:], unit, out=np.where(z[:, 1:] > 0, 1.0, 0.0), where=unit > 0)
        values = (1 + ratios) ** -float(kernel.power)
        values *= (weights[rows] / values.sum(axis=1))[:, None]
        ends = np.repeat(nodes[:, 0], k), nodes[:, 1:].ravel()
        total += sp.csr_array((values.ravel(), ends), shape=(size, size))
    return total


def _strongest_of_sum(first: Sparse, second: Sparse) -> Sparse:
    total = compact_csr(first + second)
    for node in np.flatnonzero(np.diff(total.indptr) > _NODE_EDGES):
        values = total.data[total.indptr[node] : total.indptr[node + 1]]
        values[np.argsort(values, kind="stable")[:-_NODE_EDGES]] = 0
    total.eliminate_zeros()
    return total
