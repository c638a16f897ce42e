"""Labels and targets, from the rows to the nodes, and the nodes that no label can reach."""

import numpy as np
import scipy.sparse as sp

from ..engine.propagation.known import Known
from ..engine.propagation.suggest import margin_doubt, suggest_nodes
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


def have_weight(nodes: Nodes, labelled: Array) -> Array:
    """Which of the rows in the mask `labelled` have a positive weight."""
    weights = nodes.row_weights.values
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
    nodes: Nodes, graph: WeightedGraph, values: Array, reached: Array, known: Known, run: Run
) -> None:
    """Give nodes that no label reaches the values of the nearest that one does, and warn."""
    if reached.all():
        return
    if graph.points is None:
        values[~reached] = known.sums.sum(axis=0) / known.weights.sum()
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
    shares: Array,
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
    shares : ndarray of shape (n_nodes, n_classes)
        The fitted shares of the classes.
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
    doubt = margin_doubt(shares[nodes])
    return rows[suggest_nodes(compact_csr(W), masses, labelled, doubt, count, run.rng)]
