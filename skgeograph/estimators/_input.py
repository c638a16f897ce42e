"""The first steps of every graph estimator: from X and the parameters to weighted nodes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..engine.geometry.duplicates import equal_rows, near_copies
from ..engine.neighbors import require_stored
from ..engine.plan import Step
from ..engine.solve.base import StoredGraph
from ..kernels import Gaussian, Kernel, LocallyScaled
from ..utils.typing import Array, Points
from ._base import Run
from ._coarsen import Nodes, group_for_kernel, group_for_neighbors, merge_groups, merge_rows
from ._distance_matrix import check_distance_matrix, distance_nodes
from ._kernel_params import local_gamma, read_kernel
from ._metrics import Metric, read_metric, warn_if_not_binary
from ._rows import RowWeights, TrainingRows
from ._space import Space
from ._validation import check_sample_weight, check_X, warn_caller, warn_if_distances

# Squared distances leave the range of float64 beyond these spreads.
_SPREAD_RANGE = (1e-120, 1e120)
# The neighbours that "auto" needs of each row in a sparse matrix of distances.
_MIN_STORED_NEIGHBORS = 10
# Metrics under which rows that differ only by rounding are at a distance of almost zero.
_NORMS = ("manhattan", "chebyshev", "minkowski")


@dataclass(frozen=True)
class GraphInput:
    """All that a graph is built from.

    Attributes
    ----------
    rows : TrainingRows
        X and `sample_weight`.
    weights : RowWeights
        The weights in units of one row, which is also the unit of the nodes' masses.
    space : Space
        The map from rows to points.
    kernel : Kernel, LocallyScaled, "auto" or "precomputed"
        The kernel, as far as it is known before the neighbour search.
    n_neighbors : int or None
        Under "auto", the neighbours of a point beside itself, if the user has set them.
    nodes : Nodes
        The merged rows.
    sampled : bool
        Whether the rows are a weighted sample of a Dask array.
    coarsening : Step or None
        How close points were merged, if any were.
    add_row_edges : callable or None
        If the nodes hold all rows of a Dask array, adds those rows' edges to the nodes' graph,
        given its kernel and the nodes' scales.
    """

    rows: TrainingRows
    weights: RowWeights
    space: Space
    kernel: Kernel | LocallyScaled | str
    n_neighbors: int | None
    nodes: Nodes
    sampled: bool = False
    coarsening: Step | None = None
    add_row_edges: Callable[[StoredGraph, LocallyScaled, Array], StoredGraph] | None = None

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return int(self.nodes.points.shape[0])

    def coarsened(
        self, run: Run, min_nodes: int, eps: float | None = None, pinned: Array | None = None
    ) -> Self:
        """This input with close points merged, where there are very many and that pays.

        Parameters
        ----------
        run : Run
            The fit.
        min_nodes : int
            The nodes that the answer needs, such as 60 for each eigenvector.
        eps : float, default=None
            The error allowed in the graph of a kernel that is named by its formula. Without it,
            only the points of the automatic kernel are merged.
        pinned : ndarray of bool of shape (n_nodes,), default=None
            Nodes that stay as they are. They come first.
        """
        if not self.space.is_euclidean:  # A centroid need not be near its points.
            return self
        points, grouping = self.nodes.points, None
        with run.stage("merging close points"):
            if self.kernel == "auto":
                grouping = group_for_neighbors(points, min_nodes, run.n_threads)
            elif isinstance(self.kernel, Kernel) and eps is not None:
                grouping = group_for_kernel(points, self.kernel, eps, min_nodes)
            if grouping is None:
                return self
            nodes = merge_groups(self.nodes, grouping.groups, pinned)
        sizes = f"{len(self.rows):,} rows were coarsened to {len(nodes.points):,} nodes."
        step = Step(grouping.method, True, f"{sizes} {grouping.reason}")
        return replace(self, nodes=nodes, coarsening=step)

    def inner_pair_weights(self) -> Array | None:
        """For each node, the sum of w w' over the ordered pairs of different rows in it."""
        masses, of_row, weights = self.nodes.masses, self.nodes.of_row, self.weights.values
        if masses is None:
            return None
        if weights is None or self.weights.are_counts:
            return masses * (masses - 1)
        if of_row is None:
            return None
        kept = of_row >= 0
        return np.maximum(masses**2 - np.bincount(of_row[kept], weights[kept] ** 2), 0)


def read_input(
    estimator: Any, X: Any, sample_weight: Any, run: Run, *, min_rows: int, sampled: bool
) -> GraphInput:
    """Validate X and the kernel's parameters, and merge equal rows."""
    checked = check_X(estimator, X, reset=True, min_rows=min_rows, metric=estimator._row_metric)
    metric = read_metric(estimator.metric, estimator.metric_params, checked.shape[1])
    kernel = read_kernel(estimator.kernel, estimator.gamma, estimator.n_neighbors, checked.shape[1])
    rows = TrainingRows.keep(checked, check_sample_weight(sample_weight, checked.shape[0]))
    weights = RowWeights.normalize(rows.weights)
    _check_spread(rows.X)
    if kernel == "precomputed":
        space, nodes = _precomputed_nodes(rows.X, weights.values)
        warn_if_distances(X, checked)
        if metric.name != "euclidean" or metric.linear_map is not None:
            warn_caller(
                f"metric={estimator.metric!r} has no effect with kernel='precomputed', where X "
                "holds the weights themselves. Leave metric at its default."
            )
    elif metric.name == "precomputed":
        check_distance_matrix(rows.X)
        space, nodes = distance_nodes(rows.X, weights.values)
    else:
        space, nodes = _point_nodes(rows, weights.values, metric, kernel)
    if isinstance(kernel, Kernel) or kernel == "rbf":
        _require_euclidean(space, estimator)
    if kernel == "rbf":
        kernel = Gaussian(local_gamma(nodes.points, run.n_threads))
    n_neighbors = estimator.n_neighbors - 1 if kernel == "auto" and estimator.n_neighbors else None
    data = GraphInput(rows, weights, space, kernel, n_neighbors, nodes, sampled)
    _require_stored_neighbors(data)
    _warn_if_all_are_neighbors(data)
    return data


def _check_spread(X: Points) -> None:
    if X.dtype == np.float32:  # Its whole range can be squared in float64.
        return
    spread = float(X.max()) - float(X.min())
    # Under a metric that allows missing values, the spread may be NaN.
    if spread > 0 and not _SPREAD_RANGE[0] < spread < _SPREAD_RANGE[1]:
        raise ValueError(f"X spans {spread:.1e}, too far from 1 to be squared. Rescale X.")


def _precomputed_nodes(W: Points, weights: Array | None) -> tuple[Space, Nodes]:
    """The rows that have a weight, with their edges to each other."""
    if W.shape[0] != W.shape[1]:
        raise ValueError(f"With kernel='precomputed', X must be square, not {W.shape}.")
    nodes = merge_rows(W, weights, lambda rows: None)
    space = Space("affinity", None if nodes.of_row is None else nodes.of_row >= 0)
    return space, nodes._replace(points=space.points(nodes.points))


def _point_nodes(
    rows: TrainingRows, weights: Array | None, metric: Metric, kernel: Kernel | LocallyScaled | str
) -> tuple[Space, Nodes]:
    """The distinct points of the rows that have a weight."""
    space = Space.for_rows(rows.X, metric)
    points = space.points(rows.X)
    warn_if_not_binary(rows.X, metric)
    if isinstance(kernel, Kernel) or not (space.is_euclidean or space.metric in _NORMS):
        return space, merge_rows(points, weights, equal_rows)
    # Neighbours ignore constant columns. A Gaussian needs them for new rows.
    if kernel != "rbf":
        space, points = space.without_constant_columns(points)
    # Scales that are chosen from the data would shrink to the jitter among near-copies.
    in_place = rows.is_borrowed and points is rows.X and kernel != "rbf" and space.is_euclidean
    return space, merge_rows(points, weights, near_copies, in_place=in_place)


def _require_euclidean(space: Space, estimator: Any) -> None:
    """Refuse a kernel's formula where it would be evaluated at another distance than the metric."""
    if not space.is_euclidean or space.metric == "haversine":
        raise ValueError(
            f"kernel={estimator.kernel!r} with gamma={estimator.gamma!r} is a formula in Euclidean "
            f"distances or inner products, which metric={estimator.metric!r} does not give. Use "
            "kernel='auto', 'nearest_neighbors' or a LocallyScaled, with gamma=None; or compute "
            "the weights yourself, and pass kernel='precomputed'."
        )


def _require_stored_neighbors(data: GraphInput) -> None:
    """Refuse a sparse matrix of distances that lists fewer neighbours than the kernel needs."""
    if data.space.stored_neighbors is None:
        return
    needed = data.n_neighbors or _MIN_STORED_NEIGHBORS
    if isinstance(data.kernel, LocallyScaled):
        needed = data.kernel.n_neighbors
    require_stored(data.space.stored_neighbors, min(needed, data.n_nodes - 1))


def _warn_if_all_are_neighbors(data: GraphInput) -> None:
    """Warn if the user's number of neighbours connects every point to every other."""
    kernel = data.kernel
    others = kernel.n_neighbors if isinstance(kernel, LocallyScaled) else data.n_neighbors
    if others is None or data.n_nodes < 3:
        return
    # Weights that fall with distance still tell near from far.
    if isinstance(kernel, LocallyScaled) and kernel.power > 0:
        return
    if others + 1 >= data.n_nodes:
        warn_caller(
            f"With this n_neighbors, each of the {data.n_nodes} distinct rows is a neighbour of "
            "every other, so the neighbours say nothing about which rows are close. Lower "
            f"n_neighbors well below {data.n_nodes}, or leave kernel and n_neighbors at their "
            "defaults."
        )
