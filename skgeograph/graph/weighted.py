"""Nodes with the edges that a kernel gives them, and the edges that a new row would have.

There is one subclass for each kind of kernel: `local`, `complete` and `precomputed`. Each extends
values from the nodes to new rows by a weighted mean, which for eigenvectors is the Nystrom
extension.

References
----------
Bengio et al., "Out-of-sample extensions for LLE, Isomap, MDS, eigenmaps, and spectral
clustering", 2003.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..engine.neighbors import TREE_DIMENSIONS
from ..engine.plan import NO_SOLVE, Plan, Step
from ..engine.solve.base import Graph
from ..utils.typing import Array, Points, Sparse
from .point_set import PointSet
from .space import Space

STORED_PRODUCT = Step("stored", True, "The graph is stored, and a product reads each edge once.")
# Where averaging leaves less than this of an eigenvector, dividing would only amplify rounding.
_MIN_SHRINKAGE = 1e-9


@dataclass(frozen=True, kw_only=True, eq=False)
class WeightedGraph(ABC):
    """The graph of a kernel on some nodes. Its methods take validated rows, not points.

    Attributes
    ----------
    kernel : Kernel, LocallyScaled or "precomputed"
        The kernel.
    nodes : PointSet
        The nodes. Their points are None for precomputed weights, and for sparse distances.
    masses : ndarray of shape (n_nodes,)
        The weight of each node's rows.
    coarsened : bool
        Whether close rows were merged, and not only equal ones.
    few_dimensions : bool or None
        Whether the points have few intrinsic dimensions. None if no neighbours were sought.
    solved : Graph or None
        The edges among the nodes, which `weights` returns. A fitted estimator keeps none.
    methods : callable or None
        Gives the methods that have built the edges and multiplied by them so far.
    """

    kernel: Any
    nodes: PointSet
    masses: Array
    coarsened: bool = False
    few_dimensions: bool | None = None
    solved: Graph | None = None
    methods: Callable[[], Plan] | None = None

    @abstractmethod
    def extend(
        self, X: Points, values: Array, n_threads: int, eigenvalues: Array | float = 0.0
    ) -> Array:
        """The mean of the nodes' `values`, (n_nodes, n_columns), over each row's edges to them.

        Averaging shrinks an eigenvector of the Laplacian. Given `eigenvalues`, that is undone.
        """

    @abstractmethod
    def edges(self, X: Points, max_edges: int, n_threads: int) -> Sparse:
        """The weights from rows to nodes. A complete graph is sampled to `max_edges` a row."""

    @property
    def weights(self) -> Graph:
        """The edges among the nodes, as the solvers take them."""
        assert self.solved is not None, "Only a fit has the edges."
        return self.solved

    @property
    def space(self) -> Space:
        """The map from rows to points."""
        return self.nodes.space

    @property
    def points(self) -> Points:
        """The point of each node, or None."""
        return self.nodes.points

    @property
    def interpolates(self) -> bool:
        """Whether training rows get values between those of coarse nodes, by a cheap search."""
        return self.coarsened and self.points.shape[1] <= TREE_DIMENSIONS

    def nearest_node(self, X: Points, n_threads: int) -> Array:
        """The node that is nearest to each row."""
        return self.nodes.nearest(X, 1, n_threads)[1][:, 0]

    def nearest_among(
        self, n_threads: int, max_known: int | None = None
    ) -> Callable[[Array], Array] | None:
        """`PointSet.nearest_among` as a function of the mask, or None if nodes have no points."""
        if self.points is None:
            return None
        return partial(self.nodes.nearest_among, n_threads=n_threads, max_known=max_known)

    def plan(self, **steps: Step | None) -> Plan:
        """The plan of the fit: what the solvers have recorded on the graph, and then `steps`."""
        assert self.methods is not None, "Only a fit has a plan."
        plan, choices = self.methods(), self.weights.choices
        ran: dict[str, Step | None] = {"solve": NO_SOLVE}
        for name in ("eigensolver", "solve"):
            if name in choices:
                # An iteration is near-linear if its products and its preconditioner are.
                fast = plan.multiply.near_linear and plan.sparsify.near_linear
                ran[name] = Step(choices[name].method, fast, choices[name].reason)
        earlier, later = plan.coarsen, steps.get("coarsen")
        if earlier is not None and later is not None:
            method = f"{earlier.method}, then {later.method}"
            steps["coarsen"] = Step(method, True, f"{earlier.reason} {later.reason}")
        return replace(plan, **(ran | steps))  # type: ignore[arg-type]

    def without_weights(self) -> Self:
        """What new rows need of the graph."""
        return replace(self, solved=None, methods=None)

    def to_state(self) -> dict[str, Any]:
        """What new rows need, as plain values, so that a pickle names no private class."""
        return {
            "kernel": self.kernel,
            "space": dict(vars(self.space)),
            "points": self.points,
            "masses": self.masses,
            "coarsened": self.coarsened,
            "cache": self.nodes.searches,
        }


def undo_shrinkage(means: Array, shrinkage: Array | float) -> Array:
    """Averaged eigenvectors, divided by the factor by which averaging has shrunk them."""
    return means / np.where(np.abs(shrinkage) > _MIN_SHRINKAGE, shrinkage, 1)
