"""From eigenvectors to clusters."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.linalg
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from ...utils.pairwise import squared_norms, unit_rows
from ...utils.parallel import single_threaded_openmp
from ...utils.typing import Array
from ..geometry.coarsen import cell_sums

Rounding = Callable[[Array, Array, np.random.Generator], Array]

# Random starts of k-means beside the start from the QR factorisation.
_RANDOM_STARTS = 6
_MAX_ROTATIONS = 100


def cluster_qr(vectors: Array, masses: Array, rng: np.random.Generator) -> Array:
    """Rotate k pivot rows onto the axes (Damle, Minden and Ying, 2019)."""
    pivots = scipy.linalg.qr(vectors.T, mode="r", pivoting=True, check_finite=False)[1]
    left, _, right = np.linalg.svd(vectors[pivots[: vectors.shape[1]]].T)
    return np.abs(vectors @ (left @ right)).argmax(axis=1)


def discretize(
    vectors: Array,
    masses: Array,
    rng: np.random.Generator,
    start: Array | None = None,
    most_rotations: int = _MAX_ROTATIONS,
) -> Array:
    """Alternate between the nearest rotation and the nearest partition (Yu and Shi, 2003).

    The first partition is `start`, or else that of `cluster_qr`.
    """
    labels = cluster_qr(vectors, masses, rng) if start is None else start
    directions = unit_rows(vectors)[0]
    weighted, k = directions * masses[:, None], vectors.shape[1]
    for _ in range(most_rotations):
        left, _, right = np.linalg.svd(cell_sums(labels, weighted, k).T)
        previous, labels = labels, (directions @ (left @ right)).argmax(axis=1)
        if (labels == previous).all():
            break
    return labels


def kmeans(vectors: Array, masses: Array, rng: np.random.Generator) -> Array:
    """k-means of the rows, from the QR clusters and, if that leaves doubt, from random starts."""
    points, seed = vectors / np.abs(vectors).max(), int(rng.integers(2**31))
    start = _centres(points, masses, cluster_qr(vectors, masses, rng))
    best = _fit_kmeans(points, masses, init=start)
    scatter = masses @ squared_norms(points - masses @ points / masses.sum())
    # Two clusters in one would leave about 1 / k of the scatter.
    if best.inertia_ > 0.25 * scatter / len(start):
        other = _fit_kmeans(points, masses, n_init=_RANDOM_STARTS, random_state=seed)
        best = min(best, other, key=lambda fit: fit.inertia_)
    return best.labels_


def spherical_kmeans(vectors: Array, masses: Array, rng: np.random.Generator) -> Array:
    """k-means of the rows' directions (Ng, Jordan and Weiss, 2001), blind to clusters' volumes."""
    points = unit_rows(vectors)[0]
    labels = cluster_qr(vectors, masses, rng)
    start = _centres(points, masses, labels)
    # Clear clusters are settled already, and a call to scikit-learn costs a small fit dearly.
    nearest = (points @ start.T - squared_norms(start) / 2).argmax(axis=1)
    if (nearest == labels).all() and np.bincount(labels, minlength=len(start)).all():
        return labels
    return _fit_kmeans(points, masses, init=start).labels_


def plain_kmeans(
    points: Array, masses: Array, count: int, rng: np.random.Generator, n_starts: int = 3
) -> Array:
    """k-means of any points, from a few random starts."""
    with single_threaded_openmp(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The caller counts the clusters.
        model = KMeans(count, n_init=n_starts, random_state=int(rng.integers(2**31)))
        return model.fit_predict(points, sample_weight=np.array(masses))


def _centres(points: Array, masses: Array, labels: Array) -> Array:
    k = points.shape[1]
    totals = np.bincount(labels, masses, k)[:, None]
    return cell_sums(labels, points * masses[:, None], k) / np.where(totals > 0, totals, 1)


def _fit_kmeans(points: Array, masses: Array, **options: object) -> KMeans:
    with single_threaded_openmp():  # Its sums depend on the number of threads.
        return KMeans(points.shape[1], **options).fit(points, sample_weight=np.array(masses))
