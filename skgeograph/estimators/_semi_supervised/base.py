"""What the semi-supervised estimators share: known values on nodes, and unreachable nodes."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...engine.solve.base import Graph
from ...engine.solve.systems import harmonic_extension
from ...utils.limits import require_memory
from ...utils.typing import Array, Sparse
from .._base import Run
from .._graph_base import GraphEstimator
from .._validation import Nodes

# Arrays of one number for each node and column that a solve holds at once.
_SOLVER_COPIES = 10
# Cells for each labelled point at the least, where the automatic kernel merges points.
_CELLS_PER_LABEL = 3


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


class TransductiveEstimator(GraphEstimator):
    """A graph estimator that spreads the values of some rows to the others."""

    def _with_weight(self, labelled: Array) -> Array:
        """Which of the labelled rows count."""
        counts = (
            np.ones(labelled.sum(), bool)
            if self._row_weights is None
            else self._row_weights[labelled] > 0
        )
        if not counts.any():
            raise ValueError("Every row with a label has sample_weight zero. Give one a weight.")
        return counts

    def _gather(
        self, nodes: Nodes, rows: Array, values: Array | Sparse, run: Run
    ) -> tuple[Nodes, Known]:
        """Merge points into cells around the labelled ones, and sum the values on each node."""
        pinned = np.zeros(nodes.points.shape[0], bool)
        pinned[rows if nodes.of_row is None else nodes.of_row[rows]] = True
        n_pinned = int(pinned.sum())
        merged = self._merge_cells(nodes, run, None, _CELLS_PER_LABEL * n_pinned, pinned)
        masses = merged.masses
        stands_in = merged is not nodes or (self._sampled and self.kernel_ == "auto")
        if stands_in and masses is not None and not pinned.all():
            # A labelled point speaks for the rows around it, or it would hardly be heard.
            speaks = pinned if merged is nodes else np.arange(len(masses)) < n_pinned
            masses[speaks] = np.maximum(masses[speaks], np.median(masses[~speaks]))
        n, columns = merged.points.shape[0], values.shape[1]
        require_memory(
            8 * columns * (_SOLVER_COPIES * n + 2 * self._rows.shape[0]),
            f"y with {columns:,} classes or columns on {n:,} points",
            "Use fewer; for a real-valued y, use LaplacianRegressor.",
        )
        weights = np.ones(len(rows)) if self._row_weights is None else self._row_weights[rows]
        owners = rows if merged.of_row is None else merged.of_row[rows]
        sums = (
            sp.csr_array((weights, (owners, np.arange(len(rows)))), shape=(n, len(rows))) @ values
        )
        return merged, Known(
            np.bincount(owners, weights, n), sums.toarray() if sp.issparse(sums) else sums
        )

    def _fill_unreached(self, nodes: Nodes, values: Array, reached: Array, known: Known) -> None:
        """Give nodes that no label reaches the values of the nearest that one does, and say so."""
        if reached.all():
            return
        count = (
            (~reached).sum()
            if nodes.of_row is None
            else (~reached[nodes.of_row[nodes.of_row >= 0]]).sum()
        )
        if self._points is None:
            values[~reached], source = (
                known.sums.sum(axis=0) / known.weights.sum(),
                "the mean of the labels",
            )
        else:
            values[~reached], source = (
                values[reached][self._nearest_among(reached)],
                "the nearest point that one reaches",
            )
        warnings.warn(
            f"No label reaches {count} of the rows through the graph, so it cannot decide them. "
            f"They take their value from {source}. Label some of them, or widen the kernel.",
            stacklevel=3,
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
