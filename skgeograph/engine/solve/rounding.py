"""From eigenvectors to clusters."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from ..._threads import single_threaded_openmp
from ..._typing import Array
from ...kernels._arguments import unit_rows
from ..geometry.cells import cell_sums
from .graphs import Graph

Rounding = Callable[[Array, Array, np.random.Generator], Array]

# Random starts of k-means beside the start from the QR factorisation.
_RANDOM_STARTS = 3
_MAX_ROTATIONS = 100


def cluster_qr(vectors: Array, masses: Array, rng: np.random.Generator) -> Array:
    """Rotate k pivot rows onto the axes (Damle, Minden and Ying, 2019)."""
    pivots = scipy.linalg.qr(vectors.T, mode="r", pivoting=True, check_finite=False)[1]
    left, _, right = np.linalg.svd(vectors[pivots[: vectors.shape[1]]].T)
    return np.abs(vectors @ (left @ right)).argmax(axis=1)


def discretize(vectors: Array, masses: Array, rng: np.random.Generator) -> Array:
    """Alternate between the nearest rotation and the nearest partition (Yu and Shi, 2003)."""
    labels, directions = cluster_qr(vectors, masses, rng), unit_rows(vectors)[0]
    weighted, k = directions * masses[:, None], vectors.shape[1]
    for _ in range(_MAX_ROTATIONS):
        left, _, right = np.linalg.svd(cell_sums(labels, weighted, k).T)
        previous, labels = labels, (directions @ (left @ right)).argmax(axis=1)
        if (labels == previous).all():
            break
    return labels


def kmeans(vectors: Array, masses: Array, rng: np.random.Generator) -> Array:
    """The best k-means of the rows from several starts."""
    points = vectors / np.abs(vectors).max()
    seed = int(rng.integers(2**31))
    fits = (
        _fit_kmeans(
            points, masses, init=_centres(points, masses, cluster_qr(vectors, masses, rng))
        ),
        _fit_kmeans(points, masses, n_init=_RANDOM_STARTS, random_state=seed),
    )
    return min(fits, key=lambda fit: fit.inertia_).labels_


def spherical_kmeans(vectors: Array, masses: Array, rng: np.random.Generator) -> Array:
    """k-means of the rows' directions (Ng, Jordan and Weiss, 2001), blind to clusters' volumes."""
    points = unit_rows(vectors)[0]
    start = _centres(points, masses, cluster_qr(vectors, masses, rng))
    return _fit_kmeans(points, masses, init=start).labels_


def _centres(points: Array, masses: Array, labels: Array) -> Array:
    k = points.shape[1]
    totals = np.bincount(labels, masses, k)[:, None]
    return cell_sums(labels, points * masses[:, None], k) / np.where(totals > 0, totals, 1)


def _fit_kmeans(points: Array, masses: Array, **options: object) -> KMeans:
    # Its sums depend on the number of threads. The estimator reports missing clusters itself.
    with single_threaded_openmp(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return KMeans(points.shape[1], **options).fit(points, sample_weight=np.array(masses))


def between_clusters(graph: Graph, labels: Array, count: int) -> tuple[Array, Array]:
    """The weight between every two clusters (zero on the diagonal), and their volumes."""
    n = len(labels)
    members = sp.csr_array((np.ones(n), labels, np.arange(n + 1)), shape=(n, count))
    stored = graph.outline[0]
    ties = members.T @ (
        stored.W @ members if stored is graph else graph.adjacency(members.toarray())
    )
    ties = ties.toarray() if sp.issparse(ties) else ties
    np.fill_diagonal(ties, 0)
    return ties, np.bincount(labels, graph.volumes, count)


def conductances(graph: Graph, labels: Array, count: int) -> Array:
    """The share of each cluster's volume that leaves it; 1 for an empty cluster."""
    ties, volumes = between_clusters(graph, labels, count)
    return np.divide(ties.sum(axis=1), volumes, out=np.ones(count), where=volumes > 0)


def merge_clusters(graph: Graph, labels: Array, count: int) -> Array:
    """Join the two clusters that most lower the normalised cut, until `count` are left."""
    labels = np.unique(labels, return_inverse=True)[1]
    ties, volumes = between_clusters(graph, labels, labels.max() + 1)
    while len(volumes) > count:
        cuts = ties.sum(axis=1)
        joined = (cuts[:, None] + cuts - 2 * ties) / (volumes[:, None] + volumes)
        gains = (cuts / volumes)[:, None] + cuts / volumes - joined
        np.fill_diagonal(gains, -np.inf)
        kept, gone = sorted(divmod(int(gains.argmax()), len(volumes)))
        ties[kept] += ties[gone]
        ties[:, kept] += ties[:, gone]
        ties[kept, kept] = 0
        volumes[kept] += volumes[gone]
        ties, volumes = np.delete(np.delete(ties, gone, 0), gone, 1), np.delete(volumes, gone)
        labels = np.where(labels == gone, kept, labels - (labels > gone))
    return labels
