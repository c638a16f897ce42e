"""Labels and targets, from the rows to the nodes, and the nodes that no label can reach."""

import numpy as np
import scipy.sparse as sp

from ..engine.propagation.features import Frame
from ..engine.propagation.known import Known
from ..engine.propagation.suggest import suggest_nodes
from ..kernels import LocallyScaled
from ..utils.caller import warn_caller
from ..utils.limits import require_memory
from ..utils.typing import Array, Sparse
from ..utils.validation import compact_csr
from .local import neighbor_weights
from .nodes import Nodes
from .run import Run
from .weighted import WeightedGraph

# Arrays of one number for each node and column that a solve holds at once.
_SOLVER_COPIES = 10
# Suggestions are chosen from a sample of the points: at least so many, and so many for each label.
_MIN_CANDIDATES, _CANDIDATES_PER_LABEL = 6000, 20
# The neighbours of each of those.
_CANDIDATE_NEIGHBORS = 12
# A hub is linked to this share of all nodes, and to this many times the usual number.
_HUB_SHARE, _HUB_RATIO = 0.1, 5


def have_weight(weights: Array | None, labelled: Array) -> Array:
    """Which of the rows in the mask `labelled` have a positive weight."""
    positive = np.ones(labelled.sum(), bool) if weights is None else weights[labelled] > 0
    if not positive.any():
        raise ValueError("Every row with a label has sample_weight zero. Give one a weight.")
    return positive


def gather_known(nodes: Nodes, rows: Array, values: Array | Sparse) -> Known:
    """Sum the `values`, (len(rows), n_columns), of the labelled `rows` on their nodes."""
    n, n_columns = len(nodes), values.shape[1]
    require_memory(
        8 * n_columns * (_SOLVER_COPIES * n + 2 * len(nodes.rows)),
        f"y with {n_columns:,} classes or columns on {n:,} points",
        "Use fewer; for a real-valued y, use LaplacianRegressor.",
    )
    all_weights = nodes.row_weights.values
    weights = np.ones(len(rows)) if all_weights is None else all_weights[rows]
    owners = nodes.holding(rows)
    sums = sp.csc_array((weights, owners, np.arange(len(rows) + 1)), (n, len(rows))) @ values
    sums = sums.toarray(order="C") if sp.issparse(sums) else sums
    return Known(np.bincount(owners, weights, n), sums)


def fill_unreached(
    nodes: Nodes, graph: WeightedGraph, values: Array, reached: Array, mean: Array, run: Run
) -> None:
    """Give nodes that no label reaches the values of the nearest that one does, and warn.

    Nodes without points get the `mean` of the labels.
    """
    if reached.all():
        return
    if graph.points is None:
        values[~reached] = mean
        source = "the mean of the labels"
    else:
        values[~reached] = values[reached][nodes.nearest_among(reached, run.n_threads)]
        source = "the nearest point that one reaches"
    of_row = nodes.of_row
    n_rows = (~reached if of_row is None else ~reached[of_row[of_row >= 0]]).sum()
    warn_caller(
        f"No label reaches {n_rows} of the rows through the graph, so it cannot decide them. "
        f"They take their value from {source}. Label some of them, or widen the kernel."
    )


def warn_of_empty_rows(nodes: Nodes, graph: WeightedGraph) -> None:
    """Warn if a kernel that does not damp hubs has linked many nodes to a row of zeros."""
    kernel = graph.kernel
    if not isinstance(kernel, LocallyScaled) or kernel.hub_ratio is not None:
        return
    links = np.diff(graph.weights.coarse_graph.W.indptr)
    hub = int(links.argmax())
    if links[hub] > max(_HUB_SHARE * len(links), _HUB_RATIO * kernel.n_neighbors):
        rows = np.flatnonzero(nodes.own_nodes() == hub)
        if len(rows) and not abs(nodes.rows.X[rows[:1]]).sum():
            warn_caller(
                f"{len(rows):,} of the rows are empty, such as row {rows[0]}. They are among the "
                f"nearest neighbours of {links[hub]:,} others, and blur the classes. Drop them, "
                "or use kernel='auto' or metric='cosine'."
            )


def frame_of(nodes: Nodes) -> Frame | None:
    """The frame of the nodes' points, if they are Euclidean."""
    if nodes.euclidean_points is None:
        return None
    masses = np.ones(len(nodes)) if nodes.masses is None else nodes.masses
    return nodes.cache.get("frame", lambda: Frame.of(nodes.points, masses))


def representatives(nodes: Nodes, labelled: Array) -> Array:
    """One row of each node: one of the `labelled` rows if it has any, and -1 if it has no row."""
    if nodes.of_row is None:
        return np.arange(len(nodes))
    # The spare last entry takes the rows without a node.
    rows = np.full(len(nodes) + 1, -1)
    rows[nodes.of_row] = np.arange(len(nodes.of_row))
    rows[nodes.of_row[labelled]] = labelled
    return rows[:-1]


def suggest_distinct_rows(
    graph: WeightedGraph,
    given: Sparse | None,
    node_rows: Array,
    has_label: Array,
    doubt: Array,
    n: int,
    run: Run,
) -> Array:
    """Up to n rows without a label, each of another node, the most useful first.

    Parameters
    ----------
    graph : WeightedGraph
        The fitted graph.
    given : csr_array of shape (n_samples, n_samples), or None
        The graph on the rows, if the nodes have no points among which to seek neighbours.
    node_rows : ndarray of shape (n_nodes,)
        The nodes' `representatives`.
    has_label : ndarray of bool of shape (n_samples,)
        The labelled rows.
    doubt : ndarray of shape (n_nodes,)
        How doubtful the fitted class of each node is, from 0 to 1.
    n : int
        The number of rows.
    run : Run
        The threads and the randomness.
    """
    nodes = np.flatnonzero(node_rows >= 0)
    labelled = has_label[node_rows[nodes]]
    if given is None:
        size = max(_MIN_CANDIDATES, _CANDIDATES_PER_LABEL * (n + labelled.sum()))
        sample = labelled | (run.rng.permutation(len(nodes)) < size)
        nodes, labelled = nodes[sample], labelled[sample]
    rows = node_rows[nodes]
    count = min(n, int((~labelled).sum()))
    if not count:
        return rows[:0]
    masses = graph.masses[nodes]
    if given is None:
        kernel = LocallyScaled(_CANDIDATE_NEIGHBORS, _CANDIDATE_NEIGHBORS, density_power=0.0)
        lists = graph.nodes.subset(nodes).neighbors(kernel.n_neighbors, run)
        W = neighbor_weights(kernel, lists, masses)[0]
    else:
        W = given[rows][:, rows]
    return rows[suggest_nodes(compact_csr(W), masses, labelled, doubt[nodes], count, run.rng)]
