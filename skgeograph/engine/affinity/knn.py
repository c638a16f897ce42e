"""Graphs of near neighbours under a locally scaled kernel, in about n log n time.

Local scales are from Zelnik-Manor and Perona, "Self-tuning spectral clustering" (2004).
"""

import numpy as np
import scipy.sparse as sp

from ...kernels import LocallyScaled
from ...utils.typing import Array, Sparse, Weights

# The least scale, as a share of the median: distinct points can be closer than float64 resolves.
_LEAST_SCALE = 1e-8


def local_scales(kernel: LocallyScaled, z: Array) -> Array:
    """Each point's scale, from the sorted squared distances to its neighbours."""
    if z.shape[1] == 0:
        return np.ones(len(z))
    z = z[:, : kernel.scale_neighbor]
    scales = np.sqrt(z[:, -1])
    if np.isinf(scales.max()):  # A point with fewer links takes the distance of its last.
        scales = np.sqrt(z.max(axis=1, initial=0, where=np.isfinite(z)))
    return np.maximum(scales, _LEAST_SCALE * float(np.median(scales)) or 1.0)


def hub_damping(kernel: LocallyScaled, neighbors: Array, masses: Array | None) -> Array:
    """For each point, the factor on the weights that others give it.

    The more of a hub a point is, the less its mass counts beyond the usual one. A hundred empty
    documents are then hardly more of a hub than one.
    """
    if kernel.hub_ratio is None:
        return np.ones(len(neighbors))
    most = kernel.hub_ratio * kernel.n_neighbors
    listings = np.bincount(neighbors[:, : kernel.n_neighbors].ravel(), minlength=len(neighbors))
    damping = most / np.maximum(listings, most)
    if masses is not None:
        damping *= np.maximum(masses / np.median(masses), 1) ** (damping - 1)
    return damping


def local_weights(
    kernel: LocallyScaled,
    z: Array,
    neighbors: Array,
    scales: Array,
    damping: Array,
    masses: Array | None,
) -> Weights:
    """The symmetric matrix of weights, from lists of at least `n_neighbors` neighbours."""
    z, neighbors = z[:, : kernel.n_neighbors], neighbors[:, : kernel.n_neighbors]
    factors = kernel._densities(scales) * (1 if masses is None else masses)
    weights = kernel._closeness(z, scales[:, None], scales[neighbors]) ** -float(kernel.power)
    weights *= factors[:, None] / 2 * (factors * damping)[neighbors]
    weights[weights < np.finfo(float).tiny ** 0.9] = 0
    directed = lists_to_matrix(weights, neighbors, len(z))
    directed.sort_indices()  # The sum is then sorted too.
    return directed + directed.T


def query_weights(kernel: LocallyScaled, z: Array, neighbors: Array, scales: Array) -> Array:
    """The weights from later points to their neighbours. Each takes its nearest one's scale."""
    densities, nearest = kernel._densities(scales), neighbors[:, :1]
    closeness = kernel._closeness(z, scales[nearest], scales[neighbors])
    return closeness ** -float(kernel.power) * densities[nearest] * densities[neighbors]


def nearest_by_scale(
    kernel: LocallyScaled, z: Array, neighbors: Array, scales: Array, k: int
) -> tuple[Array, Array]:
    """Of each later point's neighbours, the k nearest in units of their own scales, and how near.

    In many dimensions a point of a dense cluster is near to the points of other clusters too. Its
    small scale says that such a distance is, for it, a long one.
    """
    scaled = kernel._scaled(z, scales[neighbors[:, :1]], scales[neighbors])
    order = np.argsort(scaled, axis=1, kind="stable")[:, :k]
    return np.take_along_axis(scaled, order, 1), np.take_along_axis(neighbors, order, 1)


def lists_to_matrix(weights: Array, neighbors: Array, n_columns: int) -> Sparse:
    """The sparse matrix whose row i has weights[i] in the columns neighbors[i]."""
    n, k = neighbors.shape
    index = np.int32 if max(n * k, n_columns) < 2**31 else np.int64
    columns, starts = neighbors.astype(index).ravel(), np.arange(n + 1, dtype=index) * k
    return sp.csr_array((weights.ravel(), columns, starts), shape=(n, n_columns))


def intrinsic_dimension(z: Array) -> float:
    """The estimate of Levina and Bickel (2004), from squared distances to sorted neighbours."""
    usable = z[(z[:, 0] > 0) & np.isfinite(z[:, -1])] if z.shape[1] > 1 else z[:0]
    if len(usable) == 0:
        return 1.0
    spread = float(np.median(np.log(usable[:, -1:] / usable[:, :-1]).mean(axis=1)))
    return float(2 / max(spread, 1e-3))
