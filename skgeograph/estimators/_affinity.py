"""From weighted nodes and a kernel to the graph that the solvers work on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from ..engine.affinity.complete import ImplicitGraph, dense_weights
from ..engine.affinity.knn import hub_damping, local_scales, local_weights
from ..engine.multiply.adjacency import not_finite
from ..engine.multiply.base import Problem
from ..engine.multiply.dense import DenseProduct
from ..engine.neighbors import NeighborLists
from ..engine.plan import NO_SOLVE, Plan, Step, Workload, explain, make_problem
from ..engine.solve.base import Graph, StoredGraph
from ..kernels import Kernel, LocallyScaled
from ..utils.limits import require_memory
from ..utils.typing import Array, Points
from ..utils.validation import check_weights_matrix, compact_csr
from ._base import Run
from ._fitted_graph import CompleteGraph, FittedGraph, NeighborGraph, PrecomputedGraph
from ._input import GraphInput
from ._kernel_params import Aim, has_few_dimensions, local_gamma, local_kernels, neighbors_needed
from ._validation import warn_caller

# Matrix-vector products that a fit is expected to take.
_EXPECTED_PRODUCTS = 12
# Products start at this tolerance, and the solvers tighten it as they need.
_FIRST_TOL = 1e-6
# A kernel that leaves more than this fraction of the points without an edge is refused.
_MAX_ISOLATED = 0.9
# Among fewer nodes than this, a rough search saves little time and costs the clusters accuracy.
_MIN_ROUGH_NODES = 12_000
# With this many sampled points within a bandwidth, degrees are right to about a fifth.
_MIN_SAMPLED_NEIGHBORS = 12

_STORED = Step("stored", True, "The graph is stored, and a product reads each edge once.")
_GIVEN = Step("none", True, "The given graph is used as it is.")
_NEIGHBORS = Step("neighbors", True, "The kernel connects each point to its neighbours only.")


@dataclass(frozen=True)
class Affinity:
    """A graph on the nodes, for the duration of a fit.

    Attributes
    ----------
    graph : Graph
        What the solvers work on.
    fitted : FittedGraph
        What the estimator keeps, to extend its answer to new rows.
    base_plan : callable
        Gives the methods that have built the graph and multiplied by it so far.
    few_dimensions : bool or None
        Whether the points have few intrinsic dimensions. None if no neighbours were sought.
    """

    graph: Graph
    fitted: FittedGraph
    base_plan: Callable[[], Plan]
    few_dimensions: bool | None = None

    def plan(self, **steps: Step | None) -> Plan:
        """The plan of the fit: what the solvers have recorded on the graph, and then `steps`."""
        plan, choices = self.base_plan(), self.graph.choices
        ran: dict[str, Step | None] = {"solve": NO_SOLVE}
        for name in ("eigensolver", "solve"):
            if name in choices:
                # An iteration is near-linear if its products and its preconditioner are.
                fast = plan.multiply.near_linear and plan.sparsify.near_linear
                ran[name] = Step(choices[name].method, fast, choices[name].reason)
        return replace(plan, **(ran | steps))  # type: ignore[arg-type]


def build_affinity(data: GraphInput, run: Run, aim: Aim, n_columns: int) -> Affinity:
    """The graph of the kernel, for products with `n_columns` columns."""
    return next(candidate_affinities(data, run, aim, n_columns))


def candidate_affinities(
    data: GraphInput, run: Run, aim: Aim, n_columns: int
) -> Iterator[Affinity]:
    """The graph of the kernel or, for "auto", each graph that is worth trying."""
    kernel = data.kernel
    if kernel == "precomputed":
        yield precomputed_affinity(data, run)
    elif isinstance(kernel, Kernel):
        yield complete_affinity(data, kernel, run, n_columns)
    else:
        n_features, named = data.nodes.points.shape[1], isinstance(kernel, LocallyScaled)
        k = kernel.n_neighbors if isinstance(kernel, LocallyScaled) else data.n_neighbors
        many = data.n_nodes > _MIN_ROUGH_NODES and not data.sampled
        rough = aim == "clusters" and not named and many
        lists = find_neighbors(data, k or neighbors_needed(n_features, aim), run, rough=rough)
        z = lists.squared_distances
        few = n_features <= 3 or has_few_dimensions(z)
        chosen = [kernel] if isinstance(kernel, LocallyScaled) else local_kernels(z, few, aim, k)
        for local in chosen:
            affinity = replace(neighbor_affinity(data, local, lists, run), few_dimensions=few)
            if data.add_row_edges is not None and not few:
                fitted = affinity.fitted
                assert isinstance(fitted, NeighborGraph)
                graph = data.add_row_edges(affinity.graph.coarse_graph, local, fitted.scales)
                affinity = replace(affinity, graph=graph)
            yield affinity


def find_neighbors(data: GraphInput, k: int, run: Run, *, rough: bool = False) -> NeighborLists:
    """The k nearest other nodes of each node, or all others if there are fewer."""
    points, k = data.nodes.points, min(k, data.n_nodes - 1)
    with run.stage("finding neighbours") as progress:
        return data.space.neighbors(points, k, run, rough=rough, progress=progress)


def neighbor_affinity(
    data: GraphInput, kernel: LocallyScaled, lists: NeighborLists, run: Run
) -> Affinity:
    """The graph of a locally scaled kernel, from the nodes' lists of neighbours."""
    z, neighbors, search = lists
    masses, scales = data.nodes.masses, local_scales(kernel, z)
    damping = hub_damping(kernel, neighbors, masses)
    W = local_weights(kernel, z, neighbors, scales, damping, masses)
    graph = StoredGraph(W, masses, n_threads=run.n_threads)
    fitted = NeighborGraph(
        kernel=kernel,
        space=data.space,
        # A sparse matrix of distances cannot say which of two far nodes is nearer.
        points=data.nodes.points if data.space.stored_neighbors is None else None,
        masses=np.array(graph.masses),
        coarsened=data.coarsening is not None,
        scales=scales,
        damping=damping,
    )
    plan = Plan(
        _STORED,
        _NEIGHBORS,
        NO_SOLVE,
        coarsen=data.coarsening,
        neighbors=Step(search.method, search.near_linear, search.summary),
    )
    return Affinity(graph, fitted, lambda: plan)


def precomputed_affinity(data: GraphInput, run: Run) -> Affinity:
    """The graph that the user gave."""
    W = symmetric_weights(data.nodes.points, data.nodes.masses)
    if W.shape[0] > 1 and W.max() == 0:
        raise ValueError("The precomputed graph has no edge off its diagonal.")
    graph = StoredGraph(W, data.nodes.masses, n_threads=run.n_threads)
    fitted = PrecomputedGraph(
        kernel="precomputed", space=data.space, points=None, masses=np.array(graph.masses)
    )
    return Affinity(graph, fitted, partial(Plan, _STORED, _GIVEN, NO_SOLVE))


def complete_affinity(data: GraphInput, kernel: Kernel, run: Run, n_columns: int) -> Affinity:
    """The complete graph of a kernel: stored if it is small, and else implicit."""
    X, masses = data.nodes.points.astype(np.float64, copy=False), data.nodes.masses
    problem = make_problem(X, kernel, None, _FIRST_TOL, run.n_threads, zero_diagonal=True)
    loops = _loops(data, problem, X)
    graph: Graph
    with run.stage("building the graph"):
        if DenseProduct.unsupported_reason(problem) is None:
            graph = StoredGraph(dense_weights(problem, masses), masses, loops)
            methods: Callable[[], Plan] = partial(explain, problem, "dense", "dense", "pcg")
        else:
            workload = Workload(_EXPECTED_PRODUCTS, n_columns)
            graph = ImplicitGraph(problem, run.rng, masses, loops, workload=workload)
            methods = graph.plan
        _refuse_isolation(graph, X, kernel, run)
    if data.sampled:
        _warn_if_undersampled(graph, X, kernel, len(data.rows))
    fitted = CompleteGraph(
        kernel=kernel,
        space=data.space,
        points=data.nodes.points,
        masses=np.array(graph.masses),
        coarsened=data.coarsening is not None,
    )
    return Affinity(graph, fitted, lambda: replace(methods(), coarsen=data.coarsening))


def symmetric_weights(W: Points, masses: Array | None) -> Points:
    """A precomputed affinity, averaged with its transpose, without loops, times the masses."""
    if not sp.issparse(W):
        require_memory(5 * 8 * W.size, "kernel='precomputed' on a dense X", "Pass a sparse one.")
    W = check_weights_matrix(W, "With kernel='precomputed', X")
    W = (W + W.T) / 2
    if masses is not None:
        W = sp.diags_array(masses) @ W @ sp.diags_array(masses)
    return compact_csr(W) if sp.issparse(W) else W


def _loops(data: GraphInput, problem: Problem, X: Points) -> Array | None:
    """The weight of the edges among the rows of each node."""
    pairs = data.inner_pair_weights()
    if pairs is None or not pairs.any():
        return None
    if not problem.kernel.facts.singular:
        return pairs * np.maximum(problem.kernel.diagonal(X), 0)
    # Equal rows have an infinite edge. A weighted row can be read as a single point instead.
    weights = data.weights.values
    if data.n_nodes < (len(data.rows) if weights is None else np.count_nonzero(weights)):
        raise not_finite(problem)
    return None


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
