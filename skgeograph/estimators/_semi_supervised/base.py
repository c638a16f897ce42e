"""The steps that the semi-supervised estimators share: known values, and unreachable nodes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...engine.solve.base import Graph
from ...engine.solve.systems import harmonic_extension
from ...utils.limits import require_memory
from ...utils.typing import Array, Sparse
from .._base import Run
from .._dask.contraction import contracted
from .._fitted_graph import FittedGraph
from .._input import GraphInput
from .._validation import warn_caller

# Arrays of one number for each node and column that a solve holds at once.
_SOLVER_COPIES = 10
# Nodes for each labelled point at the least, where the automatic kernel merges points.
_NODES_PER_LABEL = 3


class Known(NamedTuple):
    """For each node, the weight of its labelled rows and the weighted sum of their values."""

    weights: Array
    sums: Array

    @property
    def mask(self) -> Array:
        return self.weights > 0

    @property
    def means(self) -> Array:
        return self.sums[self.mask] / self.weights[self.mask, None]


def have_weight(data: GraphInput, labelled: Array) -> Array:
    """Which of the rows in the mask `labelled` have a positive weight."""
    weights = data.weights.values
    positive = np.ones(labelled.sum(), bool) if weights is None else weights[labelled] > 0
    if not positive.any():
        raise ValueError("Every row with a label has sample_weight zero. Give one a weight.")
    return positive


def coarsen_around(data: GraphInput, rows: Array, run: Run) -> GraphInput:
    """Merge close points, but not those of the labelled `rows`."""
    pinned = np.zeros(data.n_nodes, bool)
    pinned[rows if data.nodes.of_row is None else data.nodes.of_row[rows]] = True
    n_pinned = int(pinned.sum())
    coarse = data.coarsened(run, _NODES_PER_LABEL * n_pinned, pinned=pinned)
    merged = coarse is not data
    if merged:
        pinned = np.arange(coarse.n_nodes) < n_pinned
    coarse = contracted(coarse, run, pinned)
    if not merged and not (data.sampled and data.kernel == "auto"):
        return coarse
    masses = coarse.nodes.masses
    if masses is None or pinned.all():
        return coarse
    # Raise each labelled node's mass to the median, or the merged nodes would outweigh it.
    masses = np.where(pinned, np.maximum(masses, np.median(masses[~pinned])), masses)
    return replace(coarse, nodes=coarse.nodes._replace(masses=masses))


def gather_known(data: GraphInput, rows: Array, values: Array | Sparse) -> Known:
    """Sum the `values`, (len(rows), n_columns), of the labelled `rows` on their nodes."""
    n, n_columns = data.n_nodes, values.shape[1]
    require_memory(
        8 * n_columns * (_SOLVER_COPIES * n + 2 * len(data.rows)),
        f"y with {n_columns:,} classes or columns on {n:,} points",
        "Use fewer; for a real-valued y, use LaplacianRegressor.",
    )
    weights = np.ones(len(rows)) if data.weights.values is None else data.weights.values[rows]
    owners = rows if data.nodes.of_row is None else data.nodes.of_row[rows]
    sums = sp.csc_array((weights, owners, np.arange(len(rows) + 1)), (n, len(rows))) @ values
    sums = sums.toarray(order="C") if sp.issparse(sums) else sums
    return Known(np.bincount(owners, weights, n), sums)


def fill_unreached(
    data: GraphInput, graph: FittedGraph, values: Array, reached: Array, known: Known, run: Run
) -> None:
    """Give nodes that no label reaches the values of the nearest that one does, and warn."""
    if reached.all():
        return
    if graph.points is None:
        values[~reached] = known.sums.sum(axis=0) / known.weights.sum()
        source = "the mean of the labels"
    else:
        values[~reached] = values[reached][graph.nearest_among(reached, run.n_threads)]
        source = "the nearest point that one reaches"
    of_row = data.nodes.of_row
    n_rows = (~reached if of_row is None else ~reached[of_row[of_row >= 0]]).sum()
    warn_caller(
        f"No label reaches {n_rows} of the rows through the graph, so it cannot decide them. "
        f"They take their value from {source}. Label some of them, or widen the kernel."
    )


def extend_harmonically(
    graph: Graph, fixed: Array, values: Array, tol: float
) -> tuple[Array, Array, int]:
    """The harmonic extension of rows that sum to one; the nodes that it reaches; its iterations."""
    extension, iterations = harmonic_extension(graph, fixed, values, tol)
    totals = extension.sum(axis=1)
    # The total is the chance that a random walk finds a fixed node before rounding loses it.
    reached = totals > 0.5
    extension /= np.where(reached, totals, np.inf)[:, None]
    return extension, reached, iterations


def as_shares(scores: Array) -> Array:
    """Clip the rows at zero and scale them to sum to one, in place. A row of zeros stays so."""
    np.maximum(scores, 0, out=scores)
    totals = scores @ np.ones(scores.shape[1])
    scores /= np.where(totals > 0, totals, 1)[:, None]
    return scores
