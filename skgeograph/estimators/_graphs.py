"""From merged rows and a kernel to the graph that the solvers work on."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from ..engine.affinity.complete import ImplicitGraph, dense_weights, kernel_cells
from ..engine.affinity.knn import hub_damping, local_scales, local_weights
from ..engine.geometry.coarsen import centroids, leaf_cells
from ..engine.geometry.kmeans import kmeans_groups
from ..engine.multiply.adjacency import not_finite
from ..engine.multiply.dense import DenseProduct
from ..engine.neighbors import nearest_neighbors
from ..engine.plan import Plan, Step, Workload, explain, make_problem
from ..engine.solve.base import Graph, StoredGraph
from ..kernels import Gaussian, Kernel, LocallyScaled
from ..utils.limits import require_memory
from ..utils.typing import Array, Points
from ..utils.validation import check_weights_matrix, compact_csr
from ._base import Run
from ._kernel_choice import Aim, has_few_dimensions, local_gamma, local_kernels, neighbors_needed
from ._validation import Nodes

# Points are merged into cells only beyond this many.
_MERGED_FROM = 16_000
# In more features than this, the leaves of a k-d tree are no longer compact.
_TREE_FEATURES = 8
# Points a cell from which merging pays. In many features it costs more time and more accuracy.
_LEAST_LEAF, _LEAST_MEANS_CELL = 2.5, 4
# Cells of the automatic kernel in the plane. Each further feature doubles them, up to the most.
_PLANE_CELLS, _MOST_CELLS = 6000, 100_000
# A leaf of the tree holds on average this share of its capacity.
_LEAF_FILL = 0.65
# The side of a named kernel's cells, in bandwidths for each unit of eps.
_SIDE_PER_EPS = 0.25
# Products that a fit is expected to take.
_PRODUCTS = 12
# Products start at this tolerance, and the solvers sharpen them as they need.
_FIRST_TOL = 1e-6
# With this many sampled points in reach, degrees are right to about a fifth.
_LANDMARKS_IN_REACH = 12


class Candidate(NamedTuple):
    """A graph on the nodes, with what made it.

    `plan` tells which methods ran, once they have. `scales` and `damping` belong to a locally
    scaled kernel.
    """

    kernel: Kernel | LocallyScaled | str
    graph: Graph
    plan: Callable[[], Plan]
    scales: Array | None = None
    damping: Array | float = 1.0
    many_dimensions: bool = False


def cell_budget(n_features: int, least: int) -> int:
    """How many cells the automatic kernel needs to resolve shapes in so many features."""
    return max(least, min(_MOST_CELLS, _PLANE_CELLS * 2 ** min(max(n_features - 2, 0), 10)))


def merge_cells(
    nodes: Nodes,
    kernel: Kernel | LocallyScaled | str,
    eps: float | None,
    n_threads: int,
    least: int = 0,
    pinned: Array | None = None,
) -> Nodes | None:
    """Merge many dense points into weighted cells, or give None if that cannot pay.

    The automatic kernel widens to match its cells. A named kernel's cells are so small that
    its graph stays within `eps`, and without an `eps` it gets none. Points in the mask `pinned`
    stay as they are, and come first.
    """
    X, (n, d) = nodes.points, nodes.points.shape
    if n <= _MERGED_FROM or sp.issparse(X):
        return None
    cells = None
    if kernel == "auto":
        budget = cell_budget(d, least)
        if d > _TREE_FEATURES and n > _LEAST_MEANS_CELL * budget:
            cells = kmeans_groups(X, n / budget, n_threads)
        elif d <= _TREE_FEATURES and n > _LEAST_LEAF * budget:
            cells = leaf_cells(X, round(n / budget / _LEAF_FILL))
    elif isinstance(kernel, Kernel) and eps is not None:
        cells = kernel_cells(X, kernel, _SIDE_PER_EPS * eps)
    if cells is None:
        return None
    if pinned is not None:
        n_pinned = int(pinned.sum())
        cells = (np.cumsum(np.bincount(cells, ~pinned) > 0) - 1 + n_pinned)[cells]
        cells[pinned] = np.arange(n_pinned)
    points, masses = centroids(X, cells, nodes.masses)
    if nodes.of_row is not None:
        cells = np.where(nodes.of_row >= 0, cells[nodes.of_row], -1)
    return Nodes(points, masses, cells)


def candidates(
    nodes: Nodes, kernel: Kernel | LocallyScaled | str, run: Run, columns: int, aim: Aim
) -> Iterator[Candidate]:
    """The graph of a kernel or, for "auto", each graph that is worth trying."""
    if kernel == "precomputed":
        yield _precomputed(nodes)
    elif isinstance(kernel, Kernel):
        yield _complete(nodes, kernel, run, columns)
    else:
        yield from _local(nodes, kernel, run, aim)


def symmetric_weights(W: Points, masses: Array | None) -> Points:
    """A precomputed affinity, averaged with its transpose, without loops, times the masses."""
    if not sp.issparse(W):
        require_memory(5 * 8 * W.size, "kernel='precomputed' on a dense X", "Pass a sparse one.")
    W = check_weights_matrix(W, "With kernel='precomputed', X")
    W = (W + W.T) / 2
    if masses is not None:
        W = sp.diags_array(masses) @ W @ sp.diags_array(masses)
    return compact_csr(W) if sp.issparse(W) else W


def _sparse_plan(method: str, near_linear: bool, reason: str) -> Callable[[], Plan]:
    return lambda: Plan(
        Step("stored", True, "The graph is stored, and a product reads each edge once."),
        Step(method, near_linear, reason),
        Step("pcg", True, "The graph's own approximate Cholesky factor is the preconditioner."),
    )


def _precomputed(nodes: Nodes) -> Candidate:
    W = symmetric_weights(nodes.points, nodes.masses)
    if W.shape[0] > 1 and W.max() == 0:
        raise ValueError("The precomputed graph has no edge off its diagonal.")
    plan = _sparse_plan("none", True, "The given graph is used as it is.")
    return Candidate("precomputed", StoredGraph(W, nodes.masses), plan)


def _local(nodes: Nodes, kernel: LocallyScaled | str, run: Run, aim: Aim) -> Iterator[Candidate]:
    X, (n, d) = nodes.points, nodes.points.shape
    k = min(neighbors_needed(kernel, d, aim), n - 1)
    with run.stage("finding neighbours"):
        z, neighbors, search = nearest_neighbors(X, k, n_threads=run.n_threads, rng=run.rng)
    reason = f"The kernel ties each point to its neighbours, found by the {search.method!r} search."
    plan = _sparse_plan("neighbors", search.near_linear, reason)
    few = isinstance(kernel, LocallyScaled) or d <= 3 or has_few_dimensions(z)
    for local in [kernel] if isinstance(kernel, LocallyScaled) else local_kernels(z, few, aim):
        scales = local_scales(local, z)
        graph = StoredGraph(local_weights(local, z, neighbors, scales, nodes.masses), nodes.masses)
        yield Candidate(local, graph, plan, scales, hub_damping(local, neighbors), not few)


def _complete(nodes: Nodes, kernel: Kernel, run: Run, columns: int) -> Candidate:
    X, masses = nodes.points.astype(np.float64, copy=False), nodes.masses
    problem = make_problem(X, kernel, None, _FIRST_TOL, run.n_threads, zero_diagonal=True)
    loops = None
    if masses is not None and masses.max() > 1:
        if kernel.facts.singular:
            raise not_finite(problem)
        loops = masses * np.maximum(masses - 1, 0) * np.maximum(kernel.diagonal(X), 0)
    graph: Graph
    with run.stage("outlining the graph"):
        if DenseProduct.unsupported_reason(problem) is None:
            graph = StoredGraph(dense_weights(problem, masses), masses, loops)
            plan: Callable[[], Plan] = partial(explain, problem, "dense", "dense", "pcg")
        else:
            workload = Workload(_PRODUCTS, columns)
            graph = ImplicitGraph(problem, run.rng, masses, loops, workload=workload)
            plan = graph.plan
        _refuse_isolation(graph.coarse_graph, len(graph.masses), X, kernel, run)
    return Candidate(kernel, graph, plan)


def _refuse_isolation(outline: StoredGraph, n: int, X: Points, kernel: Kernel, run: Run) -> None:
    alone = int((outline.degrees == 0).sum())
    if n > 1 and alone > 0.9 * n:
        raise ValueError(
            f"With {kernel!r}, {alone:,} of {n:,} distinct points have no neighbour. Widen the "
            "kernel, or use kernel='rbf' with gamma=None to choose gamma from the data (here "
            f"about {local_gamma(X, run.n_threads):.3g})."
        )


def warn_of_sampling(kernel: Kernel, n_landmarks: int, nodes: Nodes, graph: Graph) -> None:
    """Warn if a named kernel is too narrow for landmarks to stand for all rows."""
    peaks = kernel.diagonal(nodes.points.astype(np.float64))
    if kernel.facts.trend >= 0 or not np.isfinite(peaks).all():
        return
    in_reach = np.median(graph.coarse_graph.volumes / graph.coarse_graph.masses) / peaks[0]
    in_reach *= n_landmarks / graph.masses.sum()
    if in_reach < _LANDMARKS_IN_REACH:
        warnings.warn(
            f"The Dask array was reduced to {n_landmarks:,} landmarks, and under {kernel!r} each "
            f"has only about {in_reach:.2g} others in reach, so their graph can be far from that "
            "of all rows. Widen the kernel, or use kernel='auto'.",
            ConvergenceWarning,
            stacklevel=4,
        )


def settle_gamma(
    kernel: Kernel | LocallyScaled | str, nodes: Nodes, run: Run
) -> Kernel | LocallyScaled | str:
    """Replace a bare "rbf" by the Gaussian that suits the points."""
    return Gaussian(local_gamma(nodes.points, run.n_threads)) if kernel == "rbf" else kernel
