"""Clusters of the nodes' own features, after smoothing them along the graph's edges."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import cdist, squareform

from ...utils.pairwise import squared_norms
from ...utils.parallel import slices
from ...utils.typing import Array, Points, Weights
from .level import Level, renumber, sparse_indicator

# Principal components that are kept. The later ones hold more noise than structure.
_COMPONENTS = 50
# Spare directions and passes of the randomised range finder (Halko, Martinsson and Tropp, 2011).
_OVERSAMPLING, _POWER_STEPS = 10, 2
# Up to this many columns, the covariance matrix is cheaper than the range finder.
_COVARIANCE_COLUMNS = 128
# Up to this many clusters, a dense product gives their means sooner than a sparse one.
_DENSE_CLUSTERS = 32
_RANDOM_STARTS = 10
_BLOCK_ENTRIES = 1 << 20


def group_means(points: Points, groups: Array, masses: Array) -> Points:
    """The weighted mean of each group's points. Nodes of group -1 are left out.

    Dense points are read in blocks, about the first of them, so a large X is never copied and a
    far origin costs no digits. The means are then relative to that point.
    """
    kept, count = groups >= 0, int(groups.max()) + 1
    groups = np.maximum(groups, 0)
    shares = kept * masses / np.bincount(groups, kept * masses)[groups]
    if sp.issparse(points):
        return sparse_indicator(groups, count, shares).T.tocsr() @ points
    origin = points[kept.argmax()]
    if count == np.count_nonzero(kept):
        return np.subtract(points[kept][np.argsort(groups[kept])], origin, dtype=np.float64)
    means, order = np.zeros((count, points.shape[1])), np.argsort(groups, kind="stable")
    for part in slices(len(order), max(1, _BLOCK_ENTRIES // points.shape[1])):
        nodes = order[part]
        low, high = groups[nodes[0]], groups[nodes[-1]] + 1
        averaging = sparse_indicator(groups[nodes] - low, high - low, shares[nodes]).T
        means[low:high] += averaging @ (points[nodes] - origin)
    return means


def principal_components(points: Points, masses: Array, rng: np.random.Generator) -> Array:
    """The leading principal components of weighted points, in float32 and of size about one."""
    shares = masses / masses.sum()
    centre = shares @ points
    if sp.issparse(points) and points.shape[1] <= _COVARIANCE_COLUMNS:
        points = points.toarray()
    if not sp.issparse(points):
        points, centre = points - centre, np.zeros(len(centre))
    size = max(points.max(), -points.min()) or 1.0
    points, centre = (points / size).astype(np.float32), (centre / size).astype(np.float32)
    weights = shares.astype(np.float32)[:, None]
    if points.shape[1] > _COVARIANCE_COLUMNS:
        width = min(_COMPONENTS + _OVERSAMPLING, len(masses))
        scores = rng.standard_normal((len(masses), width), np.float32)
        for _ in range(_POWER_STEPS + 1):
            scores *= weights
            axes = points.T @ scores - np.outer(centre, scores.sum(axis=0))
            axes = scipy.linalg.qr(axes, mode="economic", check_finite=False)[0]
            scores = points @ axes - centre @ axes
        points = scores
    if points.shape[1] <= _COMPONENTS:
        return points
    return points @ np.linalg.eigh(points.T @ (weights * points))[1][:, -_COMPONENTS:]


def smooth(level: Level, values: Array, steps: int) -> Array:
    """Average the nodes' rows of values over `steps` steps of a lazy random walk."""
    return lazy_steps(
        level.W, 0.5 / level.volumes, 1 - level.degrees / level.volumes / 2, values, steps
    )


def lazy_steps(W: Weights, rates: Array, staying: Array, values: Array, steps: int) -> Array:
    """Multiply by diag(rates) W + diag(staying) some times, in the precision of the values."""
    if sp.issparse(W):
        scaled = (W.data * np.repeat(rates, np.diff(W.indptr))).astype(values.dtype)
        walk = sp.csr_array((scaled, W.indices, W.indptr), W.shape)
    else:
        walk = (W * rates[:, None]).astype(values.dtype)
    staying = staying.astype(values.dtype)[:, None]
    for _ in range(steps):
        values = walk @ values + staying * values
    return values


def ward_clusters(values: Array, masses: Array, groups: Array, count: int) -> Array:
    """`count` clusters of whole groups, by Ward's method on the groups' means."""
    means = _means(values, masses, groups)
    return cut_dendrogram(ward_tree(means), count)[groups] if len(means) > count else groups


def ward_tree(points: Array) -> Array:
    """SciPy's Ward linkage, from distances that a matrix product gives sooner than SciPy."""
    points = points - points.mean(axis=0, dtype=np.float64)
    halves = squared_norms(points) / 2
    gaps = squareform(halves[:, None] + halves - points @ points.T, checks=False)
    return linkage(np.sqrt(2 * np.maximum(gaps, 0)), "ward")


def lloyd(values: Array, masses: Array, labels: Array, max_steps: int = 10) -> Array:
    """Weighted k-means from these clusters. It stops before a step that would empty one."""
    count = int(labels.max()) + 1
    blocks = slices(len(values), max(1, _BLOCK_ENTRIES // count))
    for _ in range(max_steps):
        means = _means(values, masses, labels)
        halves = squared_norms(means) / 2
        nearest = np.concatenate([(values[b] @ means.T - halves).argmax(axis=1) for b in blocks])
        if (nearest == labels).all() or not np.bincount(nearest, minlength=count).all():
            break
        labels = nearest
    return labels


def best_kmeans(values: Array, masses: Array, count: int, rng: np.random.Generator) -> Array:
    """Weighted k-means of a few points, from Ward's clusters and from some random starts."""
    starts = [ward_clusters(values, masses, np.arange(len(values)), count)]
    for _ in range(_RANDOM_STARTS if count <= _DENSE_CLUSTERS else 0):
        seeds = rng.choice(len(values), count, replace=False, p=masses / masses.sum())
        starts.append(cdist(values, values[seeds]).argmin(axis=1))
        starts[-1][seeds] = np.arange(count)

    def inertia(labels: Array) -> float:
        return float(masses @ ((values - _means(values, masses, labels)[labels]) ** 2).sum(axis=1))

    return min((lloyd(values, masses, start) for start in starts), key=inertia)


def cut_dendrogram(tree: Array, count: int) -> Array:
    """The `count` clusters of a SciPy linkage. SciPy's own `cut_tree` takes quadratic time."""
    n = len(tree) + 1
    parents, merges = np.arange(2 * n - 1), n - count
    parents[tree[:merges, :2].astype(np.intp).ravel()] = np.repeat(np.arange(n, n + merges), 2)
    for _ in range(n.bit_length()):
        parents = parents[parents]
    return renumber(parents[:n])


def _means(values: Array, masses: Array, labels: Array) -> Array:
    totals = np.bincount(labels, masses)
    shares, n = (masses / totals[labels]).astype(values.dtype), len(labels)
    if len(totals) > _DENSE_CLUSTERS:
        return sp.csc_array((shares, labels, np.arange(n + 1)), (len(totals), n)) @ values
    averaging = np.zeros((len(totals), n), values.dtype)
    averaging[labels, np.arange(n)] = shares
    return averaging @ values
