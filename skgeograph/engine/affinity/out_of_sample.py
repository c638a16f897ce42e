"""Values at later points: the mean of the nodes' values, weighted by the edges to them."""

import warnings

import numpy as np

from ...kernels import Kernel, LocallyScaled
from ...utils import progress
from ...utils.parallel import slices
from ...utils.typing import Array, Points
from ..multiply.adjacency import checked_apply
from ..multiply.dense import MOST_ENTRIES
from ..neighbors import Index
from ..plan import Workload, make_problem, make_product
from .complete import require_nonnegative
from .knn import lists_to_matrix, query_weights

_TOL = 1e-10
# A product's error is absolute, so rows below this share of the largest are summed again.
_TRUSTED_SHARE = 1e-4
# A total below this has lost digits to underflow.
_LEAST_TOTAL = 1e-280
_QUERIES_AT_ONCE = 1 << 16


def kernel_average(
    kernel: Kernel, nodes: Points, masses: Array, points: Points, values: Array, n_threads: int
) -> tuple[Array, Array]:
    """The means under a kernel, and each point's total weight: 0 if it is tied to no node."""
    nodes, points = (X.astype(np.float64, copy=False) for X in (nodes, points))
    charges = np.column_stack([values * masses[:, None], masses])

    def sums_at(targets: Points, method: str, tol: float) -> Array:
        problem = make_problem(targets, kernel, nodes, tol, n_threads)
        product = make_product(problem, method, Workload(1, charges.shape[1]))
        return checked_apply(product, charges)

    require_nonnegative(make_problem(points, kernel, nodes, _TOL, n_threads))
    sums = sums_at(points, "auto", _TOL)
    remote = sums[:, -1] < _TRUSTED_SHARE * sums[:, -1].max()
    if remote.any():
        small = remote.sum() * len(masses) <= MOST_ENTRIES
        sums[remote] = sums_at(points[remote], "auto" if small else "direct", _LEAST_TOTAL)
    reached = sums[:, -1] > _LEAST_TOTAL
    return sums[:, :-1] / np.where(reached, sums[:, -1], 1)[:, None], sums[:, -1] * reached


def local_average(
    kernel: LocallyScaled,
    index: Index,
    k: int,
    scales: Array,
    masses: Array,
    points: Points,
    values: Array,
) -> Array:
    """The means over each point's k nearest nodes, under a locally scaled kernel."""
    means = np.empty((points.shape[0], values.shape[1]))
    for rows in slices(len(means), _QUERIES_AT_ONCE):
        z, neighbors = index.query(points[rows], k)
        weights = query_weights(kernel, z, neighbors, scales) * masses[neighbors]
        weights[weights.sum(axis=1) < _LEAST_TOTAL, 0] = 1
        weights /= weights.sum(axis=1, keepdims=True)
        means[rows] = lists_to_matrix(weights, neighbors, len(values)) @ values
        progress.report(rows.stop / len(means))
    return means


def weighted_average(weights: Points, masses: Array, values: Array) -> Array:
    """The means under given weights. A row without any gets the mean of all nodes."""
    totals = weights @ masses
    means = weights @ (values * masses[:, None]) / np.where(totals > 0, totals, 1)[:, None]
    if not totals.all():
        warnings.warn(
            f"{(totals == 0).sum()} rows have no edge to any training row, so the graph cannot "
            "decide them. They get the mean of the training rows.",
            stacklevel=2,
        )
        means[totals == 0] = masses @ values / masses.sum()
    return means
