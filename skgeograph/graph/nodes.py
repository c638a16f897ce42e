"""The nodes of a graph: the distinct points of the rows, or the centroids of close ones."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from ..engine.plan import Step
from ..engine.solve.base import StoredGraph
from ..kernels import Kernel, LocallyScaled
from ..utils.cache import Cache
from ..utils.stages import stage
from ..utils.typing import Array, Points
from .merging import (
    Grouping,
    Merged,
    group_for_kernel,
    group_for_neighbors,
    merge_groups,
    node_budget,
)
from .point_set import PointSet
from .presets import AutoKernel, GraphKernel
from .rows import RowWeights, TrainingRows
from .run import Run

# Nodes for each labelled point at the least, where the automatic kernel merges points.
_NODES_PER_LABEL = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class Nodes(PointSet):
    """Points that each stand for one or more rows. A node's *mass* is the weight of its rows.

    Attributes
    ----------
    rows : TrainingRows
        X and `sample_weight`.
    row_weights : RowWeights
        The weights in units of one row, which is also the unit of the masses.
    masses : ndarray of shape (n_nodes,) or None
        None if all are one.
    of_row : ndarray of shape (n_samples,) or None
        The node of each row, or -1 for a row without weight that equals no other. None if each
        row is the node of the same number.
    coarsening : Step or None
        How close points were merged, if any were.
    cache : Cache
        What the next fit on these nodes can use again. Nothing in it depends on labels.
    """

    # Whether the rows are a weighted sample of more.
    sampled: ClassVar[bool] = False

    rows: TrainingRows
    row_weights: RowWeights
    masses: Array | None
    of_row: Array | None
    coarsening: Step | None = None
    cache: Cache = field(default_factory=Cache, repr=False)

    @property
    def point_set(self) -> PointSet:
        """The points and their searches, without the rows and what fits have built on them."""
        return PointSet(
            space=self.space, points=self.points, seed=self.seed, searches=self.searches
        )

    @property
    def euclidean_points(self) -> Points | None:
        """The points, if they may be averaged and projected."""
        return self.points if self.space.is_euclidean else None

    @property
    def all_masses(self) -> Array:
        """The mass of each node, even if all are one."""
        return np.ones(len(self)) if self.masses is None else self.masses

    @property
    def row_mass(self) -> float:
        """The mass of one row that was seen."""
        return 1.0

    def holding(self, rows: Array) -> Array:
        """The node of each of these rows, which have weight."""
        return rows if self.of_row is None else self.of_row[rows]

    def own_nodes(self) -> Array:
        """The node at each row's own place, or -1.

        It differs from `of_row` where a few copies were left as nodes, to save a copy of X.
        """
        if self.of_row is None:
            return np.arange(len(self))
        # Such a node answers for no row, and has the number of its own.
        copies = np.flatnonzero(np.bincount(self.of_row + 1, minlength=len(self) + 1)[1:] == 0)
        nodes = self.of_row.copy()
        nodes[copies] = copies
        return nodes

    def to_rows(self, values: Array, extend: Callable[[Points], Array]) -> Array:
        """The nodes' values on the rows. `extend` answers for the rows that have no node."""
        if self.of_row is None:
            return values
        result = values.take(self.of_row, axis=0)
        new = self.of_row < 0
        if new.any():
            result[new] = extend(self.rows.X[new])
        return result

    def coarsen(
        self,
        kernel: GraphKernel,
        min_nodes: int,
        run: Run,
        eps: float | None = None,
        pinned: Array | None = None,
    ) -> Self:
        """These nodes with close ones merged, where there are very many and that pays.

        Parameters
        ----------
        kernel : GraphKernel
            The kernel that will give the nodes their edges.
        min_nodes : int
            The nodes that the answer needs, such as 60 for each eigenvector.
        run : Run
            The fit.
        eps : float, default=None
            The error allowed in the graph of a kernel that is named by its formula. Without it,
            only the points of the automatic kernel are merged.
        pinned : ndarray of bool of shape (n_nodes,), default=None
            Nodes that stay as they are. If any others are merged, these come first.
        """
        if not self.space.is_euclidean:  # A centroid need not be near its points.
            return self
        with stage("merging close points"):
            grouping = self._grouping(kernel, min_nodes, eps, run)
            if grouping is None:
                return self
            if pinned is not None:
                return self._merged(grouping, pinned)
            # The grouping is kept as well, so that no other can take its identity.
            kept = self.cache.get(
                "coarse nodes", lambda: (self._merged(grouping, None), grouping), id(grouping)
            )
        return kept[0]

    def coarsen_around(self, labelled: Array, kernel: GraphKernel, run: Run) -> Self:
        """These nodes with close ones merged, but not those of the `labelled` rows."""
        pinned = np.zeros(len(self), bool)
        pinned[self.holding(labelled)] = True
        coarse = self.coarsen(kernel, _NODES_PER_LABEL * int(pinned.sum()), run, pinned=pinned)
        if coarse.masses is None or not isinstance(kernel, AutoKernel):
            return coarse
        pinned = np.zeros(len(coarse), bool)
        pinned[coarse.holding(labelled)] = True
        if pinned.all() or (coarse is self and not self.sampled):
            return coarse
        # Raise each labelled node's mass to the median, or the merged nodes would outweigh it.
        least = np.median(coarse.masses[~pinned])
        masses = np.where(pinned, np.maximum(coarse.masses, least), coarse.masses)
        return replace(coarse, masses=masses, cache=Cache())

    def with_unseen_rows(
        self, graph: StoredGraph, kernel: LocallyScaled, scales: Array
    ) -> StoredGraph:
        """The nodes' own graph, with the edges of any rows that are not in memory."""
        return graph

    def _grouping(
        self, kernel: GraphKernel, min_nodes: int, eps: float | None, run: Run
    ) -> Grouping | None:
        if isinstance(kernel, AutoKernel):
            budget = node_budget(self.points.shape[1], min_nodes)
            return self.searches.get(
                "groups", lambda: group_for_neighbors(self.points, budget, run.n_threads), budget
            )
        if isinstance(kernel, Kernel) and eps is not None:
            return group_for_kernel(self.points, kernel, eps, min_nodes)
        return None

    def _merged(self, grouping: Grouping, pinned: Array | None) -> Self:
        fine = Merged(self.points, self.masses, self.of_row)
        points, masses, of_row = merge_groups(fine, grouping.groups, pinned)
        sizes = f"{len(self.rows):,} rows were coarsened to {len(points):,} nodes."
        return replace(
            self,
            points=points,
            masses=masses,
            of_row=of_row,
            coarsening=Step(grouping.method, True, f"{sizes} {grouping.reason}"),
            searches=Cache(),
            cache=Cache(),
        )
