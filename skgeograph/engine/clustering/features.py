"""Coordinates for the nodes of a graph, which hold the true distances that neighbours miss."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...utils.pairwise import squared_norms
from ...utils.parallel import slices
from ...utils.typing import Array, Points, Weights
from ..geometry.kmeans import group_centroids
from ..linalg.range_finder import leading_axes
from ..multilevel.level import Level, sparse_indicator

# Principal components that are kept. The later ones hold more noise than structure.
_COMPONENTS = 50
# Spare directions and passes of the randomised range finder (Halko, Martinsson and Tropp, 2011).
_OVERSAMPLING, _POWER_STEPS = 10, 2
# Up to this many columns, the covariance matrix is cheaper than the range finder.
_COVARIANCE_COLUMNS = 128
# Points are drawn in to this many times the radius that holds nine tenths of them.
_FARTHEST = 4
# The fraction of the mean variance that is added in every direction before whitening.
_SHRINKAGE = 0.3
# This fraction of the mean volume is added to each node's, so that no eigenvector sits on a few
# loosely attached nodes (Qin and Rohe, 2013).
_REGULARIZATION = 0.05
_BLOCK_ENTRIES = 1 << 20


def group_means(points: Points, groups: Array, masses: Array) -> Points:
    """The weighted mean of each group's points.

    Dense points are read in blocks, about a median, so a large X is never copied and a far origin
    costs no digits. The means are then relative to that median.
    """
    if sp.issparse(points):
        return group_centroids(points, masses, groups)[0]
    origin = np.median(points[:: 1 + len(points) // 64], axis=0)
    count, order = int(groups.max()) + 1, np.argsort(groups, kind="stable")
    if count == len(groups):
        return np.subtract(points[order], origin, dtype=np.float64)
    shares, means = masses / np.bincount(groups, masses)[groups], np.zeros((count, len(origin)))
    for part in slices(len(order), max(1, _BLOCK_ENTRIES // len(origin))):
        nodes = order[part]
        low, high = groups[nodes[0]], groups[nodes[-1]] + 1
        averaging = sparse_indicator(groups[nodes] - low, high - low, shares[nodes]).T
        means[low:high] += averaging @ (points[nodes] - origin)
    return means


def principal_components(points: Points, masses: Array, rng: np.random.Generator) -> Array:
    """The leading principal components of weighted points, in float32 and of size about one.

    Points that are very far from the origin are drawn in, or they would set the axes and the scale.
    """
    if sp.issparse(points) and points.shape[1] <= _COVARIANCE_COLUMNS:
        points = group_means(points.toarray(), np.arange(len(masses)), masses)
    radii = np.sqrt(squared_norms(points))
    limit = _FARTHEST * np.quantile(radii, 0.9, method="lower") or radii.max() or 1.0
    points = (sp.diags_array(1 / np.maximum(radii, limit)) @ points).astype(np.float32)
    weights = (masses / masses.sum()).astype(np.float32)[:, None]
    centre = weights[:, 0] @ points
    if points.shape[1] > _COVARIANCE_COLUMNS:
        width = min(_COMPONENTS + _OVERSAMPLING, len(masses))
        scores = rng.standard_normal((len(masses), width), np.float32)
        scores = leading_axes(
            lambda axes: points @ axes - centre @ axes,
            lambda U: points.T @ (weights * U) - np.outer(centre, weights[:, 0] @ U),
            scores,
            _POWER_STEPS + 1,
        )[1]
    else:
        scores = points - centre
    if scores.shape[1] <= _COMPONENTS:
        return scores
    return scores @ np.linalg.eigh(scores.T @ (weights * scores))[1][:, -_COMPONENTS:]


def landmark_coordinates(z: Array, landmarks: Array) -> Array:
    """Points with about the squared distances z, (n, n_landmarks), to the points `landmarks`.

    This is landmark multidimensional scaling (de Silva and Tenenbaum, 2004).
    """
    known = np.isfinite(z)
    limit = _FARTHEST**2 * np.quantile(z[known], 0.9) or 1.0
    z = np.minimum(z if known.all() else np.where(known, z, np.median(z[known])), limit) / limit
    squared_radii = z.mean(axis=1) - z[landmarks].mean() / 2
    z -= z[landmarks].mean(axis=0)
    z -= z.mean(axis=1, keepdims=True)
    values, axes = np.linalg.eigh(-(z[landmarks] + z[landmarks].T) / 4)
    kept = np.flatnonzero(values > 1e-6 * np.abs(values).max())[1 - _COMPONENTS :]
    points = -z @ (axes[:, kept] / np.sqrt(4 * values[kept]))
    # The distance from the centre is one more coordinate, since few axes keep little of it.
    return np.column_stack([points, np.sqrt(np.maximum(squared_radii, 0))])


def whitened(values: Array, masses: Array, groups: Array) -> Array:
    """The values in units of their spread within the groups, which says what is mere variation."""
    residuals = values - group_centroids(values, masses, groups)[0][groups]
    weights = (masses / masses.sum()).astype(values.dtype)[:, None]
    variances, axes = np.linalg.eigh(residuals.T @ (weights * residuals))
    floor = _SHRINKAGE * variances.mean()
    return values @ (axes / np.sqrt(np.maximum(variances, 0) + floor)) if floor > 1e-20 else values


def smooth(level: Level, values: Array, steps: int) -> Array:
    """Average the nodes' rows of values over `steps` steps of a lazy random walk."""
    staying = 1 - level.degrees / level.volumes / 2
    return _lazy_steps(level.W, 0.5 / level.volumes, staying, values, steps)


def leading_vectors(level: Level, groups: Array, count: int) -> Array:
    """Leading eigenvectors of the regularised random walk, among those constant on the groups."""
    volumes = level.volumes + _REGULARIZATION * level.volumes.mean()
    coarse, unit = level.contract(groups), volumes.mean()
    matrix = coarse.W.toarray() if sp.issparse(coarse.W) else coarse.W.copy()
    np.fill_diagonal(matrix, coarse.volumes - coarse.degrees)
    scales = (np.bincount(groups, volumes)[:, None] / unit) ** -0.5
    matrix = (matrix / unit * scales * scales.T).astype(np.float32)
    # The divide-and-conquer driver is not troubled by equal eigenvalues, as of components.
    vectors = scipy.linalg.eigh(matrix, driver="evd", check_finite=False)[1]
    return (vectors[:, ::-1][:, :count] * scales).astype(np.float32)[groups]


def _lazy_steps(W: Weights, rates: Array, staying: Array, values: Array, steps: int) -> Array:
    """Multiply by diag(rates) W + diag(staying) some times, in the precision of the values."""
    walk = scaled_rows(W, rates, values.dtype)
    staying = staying.astype(values.dtype)[:, None]
    for _ in range(steps):
        values = walk @ values + staying * values
    return values


def scaled_rows(W: Weights, factors: Array, dtype: np.dtype) -> Weights:
    """diag(factors) W."""
    if not sp.issparse(W):
        return (W * factors[:, None]).astype(dtype)
    scaled = (W.data * np.repeat(factors, np.diff(W.indptr))).astype(dtype)
    return sp.csr_array((scaled, W.indices, W.indptr), W.shape)
