"""The complete graph of a kernel that is named by its formula."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..engine.affinity.complete import ImplicitGraph, dense_weights
from ..engine.affinity.out_of_sample import kernel_average
from ..engine.affinity.sampled_rows import sampled_rows
from ..engine.multiply.adjacency import not_finite
from ..engine.multiply.base import Problem
from ..engine.multiply.dense import DenseProduct
from ..engine.plan import Plan, Workload, explain, make_problem
from ..engine.solve.base import Graph, StoredGraph
from ..kernels import Kernel
from ..utils.caller import warn_caller
from ..utils.stages import stage
from ..utils.typing import Array, Points, Sparse
from .nodes import Nodes
from .presets import local_gamma
from .run import Run
from .weighted import WeightedGraph, undo_shrinkage

# Matrix-vector products that a fit is expected to take.
_EXPECTED_PRODUCTS = 12
# Products start at this tolerance, and the solvers tighten it as they need.
_FIRST_TOL = 1e-6
# A kernel that leaves more than this fraction of the points without an edge is refused.
_MAX_ISOLATED = 0.9
# With this many sampled points within a bandwidth, degrees are right to about a fifth.
_MIN_SAMPLED_NEIGHBORS = 12


@dataclass(frozen=True, kw_only=True, eq=False)
class CompleteGraph(WeightedGraph):
    """Nodes under a kernel's formula. A new row has an edge to each."""

    def extend(
        self, X: Points, values: Array, n_threads: int, eigenvalues: Array | float = 0.0
    ) -> Array:
        points = self.space.points(X)
        means, totals = kernel_average(
            self.kernel, self.points, self.masses, points, values, n_threads
        )
        if not totals.all():
            means[totals == 0] = values[self.nearest_node(X[totals == 0], n_threads)]
        # The graph has no loops, but a new row has an edge to the node at its own place.
        own = self.kernel.diagonal(points.astype(np.float64, copy=False))
        own_fraction = np.divide(own, totals, out=np.ones(len(own)), where=totals > own)
        return undo_shrinkage(means, 1 - eigenvalues * (1 - own_fraction[:, None]))

    def edges(self, X: Points, max_edges: int, n_threads: int) -> Sparse:
        points = self.space.points(X)
        return sampled_rows(self.kernel, points, self.points, self.masses, max_edges, n_threads)


def complete_graph(nodes: Nodes, kernel: Kernel, n_columns: int, run: Run) -> CompleteGraph:
    """The graph for products with `n_columns` columns: stored if it is small, and else implicit."""
    X = nodes.points.astype(np.float64, copy=False)
    problem = make_problem(X, kernel, None, _FIRST_TOL, run.n_threads, zero_diagonal=True)
    loops = _loops(nodes, problem, X)
    graph: Graph
    with stage("building the graph"):
        if DenseProduct.unsupported_reason(problem) is None:
            graph = StoredGraph(dense_weights(problem, nodes.masses), nodes.masses, loops)
            methods: Callable[[], Plan] = partial(explain, problem, "dense", "dense", "pcg")
        else:
            workload = Workload(_EXPECTED_PRODUCTS, n_columns)
            graph = ImplicitGraph(problem, run.rng, nodes.masses, loops, workload=workload)
            methods = graph.plan
        _refuse_isolation(graph, X, kernel, run)
    if nodes.sampled:
        _warn_if_undersampled(graph, X, kernel, len(nodes.rows))
    return CompleteGraph(
        kernel=kernel,
        nodes=nodes.point_set,
        masses=np.array(graph.masses),
        coarsened=nodes.coarsening is not None,
        solved=graph,
        methods=lambda: replace(methods(), coarsen=nodes.coarsening),
    )


def _loops(nodes: Nodes, problem: Problem, X: Points) -> Array | None:
    """The weight of the edges among the rows of each node."""
    pairs = _inner_pair_weights(nodes)
    if pairs is None or not pairs.any():
        return None
    if not problem.kernel.facts.singular:
        return pairs * np.maximum(problem.kernel.diagonal(X), 0)
    # Equal rows have an infinite edge. A weighted row can be read as a single point instead.
    weights = nodes.row_weights.values
    if len(nodes) < (len(nodes.rows) if weights is None else np.count_nonzero(weights)):
        raise not_finite(problem)
    return None


def _inner_pair_weights(nodes: Nodes) -> Array | None:
    """For each node, the sum of w w' over the ordered pairs of different rows in it."""
    masses = nodes.masses
    weights = nodes.row_weights.values
    if masses is None:
        return None
    if weights is None or nodes.row_weights.are_counts:
        return masses * (masses - 1)
    if nodes.of_row is None:
        return None
    kept = nodes.of_row >= 0
    return np.maximum(masses**2 - np.bincount(nodes.of_row[kept], weights[kept] ** 2), 0)


def _refuse_isolation(graph: Graph, X: Points, kernel: Kernel, run: Run) -> None:
    n, isolated = len(graph.masses), int((graph.coarse_graph.degrees == 0).sum())
    if n > 1 and isolated > _MAX_ISOLATED * n:
        raise ValueError(
            f"With {kernel!r}, {isolated:,} of {n:,} distinct points have no neighbour. Widen the "
            "kernel, or use kernel='rbf' with gamma=None to choose gamma from the data (here "
            f"about {local_gamma(X, run.n_threads):.3g})."
        )


def _warn_if_undersampled(graph: Graph, X: Points, kernel: Kernel, n_sampled: int) -> None:
    """Warn if a kernel is too narrow for a sample of a Dask array to stand for all of its rows."""
    peaks = kernel.diagonal(X)
    if kernel.facts.trend >= 0 or not np.isfinite(peaks).all():
        return
    coarse = graph.coarse_graph
    in_reach = np.median(coarse.volumes / coarse.masses) / peaks[0]
    in_reach *= n_sampled / graph.masses.sum()
    if in_reach < _MIN_SAMPLED_NEIGHBORS:
        warn_caller(
            f"The Dask array was reduced to {n_sampled:,} rows, and under {kernel!r} each "
            f"has only about {in_reach:.2g} others in reach, so their graph can be far from that "
            "of all rows. Widen the kernel, or use kernel='auto'.",
            ConvergenceWarning,
        )
