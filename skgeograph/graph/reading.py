"""From validated rows and a metric to their distinct nodes, and whether a kernel suits those."""

from typing import Literal

import numpy as np
import scipy.sparse as sp

from ..engine.geometry.duplicates import equal_rows, near_copies
from ..engine.neighbors import require_stored
from ..kernels import Kernel, LocallyScaled
from ..utils.caller import warn_caller
from ..utils.typing import Array, Points
from .distance_matrix import check_distance_matrix, distance_nodes
from .merging import Merged, merge_rows
from .metrics import Metric, warn_if_not_binary
from .nodes import Nodes
from .presets import AutoKernel, GraphKernel
from .rows import RowWeights, TrainingRows
from .space import Space

# What the nodes are for, which decides which rows count as one. A kernel's "formula" merges equal
# rows. A "bandwidth" that is chosen from the data would shrink to the jitter among near-copies, so
# it merges those too. "neighbors" does the same, and also drops constant columns.
Purpose = Literal["formula", "bandwidth", "neighbors"]

# Squared distances leave the range of float64 beyond these spreads.
_SPREAD_RANGE = (1e-120, 1e120)
# The neighbours that "auto" needs of each row in a sparse matrix of distances.
_MIN_STORED_NEIGHBORS = 10
# Metrics under which rows that differ only by rounding are at a distance of almost zero.
_NORMS = ("manhattan", "chebyshev", "minkowski")


def purpose_of(kernel: GraphKernel) -> Purpose:
    """What a kernel needs the nodes for."""
    if isinstance(kernel, Kernel):
        return "formula"
    return "bandwidth" if kernel == "rbf" else "neighbors"


def check_rows(X: Points, metric: Metric) -> None:
    """Refuse training rows that the metric cannot read, and warn of those that it may misread."""
    check_spread(X)
    if metric.name == "affinity" and X.shape[0] != X.shape[1]:
        raise ValueError(f"With kernel='precomputed', X must be square, not {X.shape}.")
    if metric.name == "precomputed":
        check_distance_matrix(X)
    warn_if_not_binary(X, metric)


def read_nodes(rows: TrainingRows, metric: Metric, purpose: Purpose, seed: int = 0) -> Nodes:
    """The distinct points of the rows that have a weight."""
    weights = RowWeights.normalize(rows.weights)
    if metric.name == "affinity":
        space, merged = _affinity_nodes(rows.X, weights.values)
    elif metric.name == "precomputed":
        same = equal_rows if purpose == "formula" else near_copies
        space, merged = distance_nodes(rows.X, weights.values, same)
    else:
        space, merged = _point_nodes(rows, weights.values, metric, purpose)
    return Nodes(space=space, seed=seed, rows=rows, row_weights=weights, **merged._asdict())


def check_spread(X: Points) -> None:
    """Refuse rows whose squared distances would leave the range of float64."""
    if X.dtype == "float32":  # Its whole range can be squared in float64.
        return
    spread = float(X.max()) - float(X.min())
    if not np.isfinite(spread):  # There are gaps, or distances between rows that are not linked.
        values = X.data if sp.issparse(X) else X
        spread = float(np.abs(values).max(initial=0, where=np.isfinite(values)))
    if spread > 0 and not _SPREAD_RANGE[0] < spread < _SPREAD_RANGE[1]:
        raise ValueError(f"X spans {spread:.1e}, too far from 1 to be squared. Rescale X.")


def check_neighbor_kernel(nodes: Nodes, kernel: GraphKernel) -> None:
    """Refuse more neighbours than a sparse matrix stores, and warn if they are all the nodes."""
    if not isinstance(kernel, LocallyScaled | AutoKernel):
        return
    others, n_nodes = kernel.n_neighbors, len(nodes)
    if nodes.space.stored_neighbors is not None:
        needed = others or _MIN_STORED_NEIGHBORS
        require_stored(nodes.space.stored_neighbors, min(needed, n_nodes - 1))
    # Weights that fall with distance still tell near from far.
    graded = isinstance(kernel, LocallyScaled) and kernel.power > 0
    if others is not None and not graded and 3 <= n_nodes <= others + 1:
        warn_caller(
            f"With this n_neighbors, each of the {n_nodes} distinct rows is a neighbour of "
            "every other, so the neighbours say nothing about which rows are close. Lower "
            f"n_neighbors well below {n_nodes}, or leave kernel and n_neighbors at their "
            "defaults."
        )


def _affinity_nodes(W: Points, weights: Array | None) -> tuple[Space, Merged]:
    """The rows that have a weight, with their edges to each other."""
    merged = merge_rows(W, weights, lambda rows: None)
    space = Space("affinity", None if merged.of_row is None else merged.of_row >= 0)
    return space, merged._replace(points=space.points(merged.points))


def _point_nodes(
    rows: TrainingRows, weights: Array | None, metric: Metric, purpose: Purpose
) -> tuple[Space, Merged]:
    space = Space.for_rows(rows.X, metric)
    points = space.points(rows.X)
    if purpose == "formula" or not (space.is_euclidean or space.metric in _NORMS):
        return space, merge_rows(points, weights, equal_rows)
    if purpose == "bandwidth":  # A Gaussian needs the constant columns for new rows.
        return space, merge_rows(points, weights, near_copies)
    space, points = space.without_constant_columns(points)
    in_place = rows.is_borrowed and points is rows.X and space.is_euclidean
    return space, merge_rows(points, weights, near_copies, in_place=in_place)
