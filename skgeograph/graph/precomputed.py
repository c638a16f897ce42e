"""The graph whose weights the user gives, under ``kernel="precomputed"``."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..engine.affinity.out_of_sample import weighted_average
from ..engine.plan import NO_SOLVE, Plan, Step
from ..engine.solve.base import StoredGraph
from ..utils.limits import require_memory
from ..utils.typing import Array, Points, Sparse
from ..utils.validation import check_weights_matrix, compact_csr
from .nodes import Nodes
from .point_set import PointSet
from .run import Run
from .weighted import STORED_PRODUCT, WeightedGraph, undo_shrinkage

_GIVEN = Step("none", True, "The given graph is used as it is.")


@dataclass(frozen=True, kw_only=True, eq=False)
class PrecomputedGraph(WeightedGraph):
    """Nodes without points. A new row holds its own edges."""

    def extend(
        self, X: Points, values: Array, n_threads: int, eigenvalues: Array | float = 0.0
    ) -> Array:
        means = weighted_average(self.space.points(X), self.masses, values)
        return undo_shrinkage(means, 1 - eigenvalues)

    def edges(self, X: Points, max_edges: int, n_threads: int) -> Sparse:
        return sp.csr_array(self.space.points(X) @ sp.diags_array(self.masses))


def precomputed_graph(nodes: Nodes, run: Run) -> PrecomputedGraph:
    """The graph of nodes whose points are their rows of weights."""
    W = symmetric_weights(nodes.points, nodes.masses)
    if W.shape[0] > 1 and W.max() == 0:
        raise ValueError("The precomputed graph has no edge off its diagonal.")
    graph = StoredGraph(W, nodes.masses, n_threads=run.n_threads)
    return PrecomputedGraph(
        kernel="precomputed",
        nodes=PointSet(space=nodes.space, points=None),
        masses=np.array(graph.masses),
        solved=graph,
        methods=partial(Plan, STORED_PRODUCT, _GIVEN, NO_SOLVE),
    )


def symmetric_weights(W: Points, masses: Array | None) -> Points:
    """A precomputed affinity, averaged with its transpose, without loops, times the masses."""
    if not sp.issparse(W):
        require_memory(5 * 8 * W.size, "kernel='precomputed' on a dense X", "Pass a sparse one.")
    W = check_weights_matrix(W, "With kernel='precomputed', X")
    W = (W + W.T) / 2
    if masses is not None:
        W = sp.diags_array(masses) @ W @ sp.diags_array(masses)
    return compact_csr(W) if sp.issparse(W) else W
