"""From eigenvectors to clusters."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from sklearn.cluster import KMeans

from ...utils.pairwise import squared_norms, unit_rows
from ...utils.parallel import single_threaded_openmp
from ...utils.typing import Array
from ..geometry.coarsen import cell_sums
from ..solve.base import Graph
from .cuts import between_clusters, conductances

Rounding = Callable[[Array, Array, np.random.Generator], Array]

# Random starts of k-means beside the start from the QR factorisation.
_RANDOM_STARTS = 6
_MAX_ROTATIONS = 100
# A cut of less than this share of one point's edges may be empty by chance.
_CHANCE_CUT = 0.3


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


def _centres(points: Array, masses: Array, labels: Array) -> Array:
    k = points.shape[1]
    totals = np.bincount(labels, masses, k)[:, None]
    return cell_sums(labels, points * masses[:, None], k) / np.where(totals > 0, totals, 1)


def _fit_kmeans(points: Array, masses: Array, **options: object) -> KMeans:
    with single_threaded_openmp():  # Its sums depend on the number of threads.
        return KMeans(points.shape[1], **options).fit(points, sample_weight=np.array(masses))


def blur(graph: Graph, labels: Array) -> float:
    """How poorly clusters are parted, for comparing partitions into equally many.

    A plain sum of conductances is ruled by the worst cluster, and would rather halve a large one
    than part a small one that is somewhat attached. Their fourth roots let each cluster count.
    """
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return float(np.mean((conductances(graph, labels, len(sizes)) + _CHANCE_CUT / sizes) ** 0.25))


def regroup(
    graph: Graph, vectors: Array, count: int, rounding: Rounding, rng: np.random.Generator
) -> Array:
    """The best cut among the plain clusters, and more clusters joined down to `count`.

    Eigenvectors often prefer halving a long cluster to parting two compact ones, although the
    cut itself does not.
    """
    most = vectors.shape[1]
    sizes = {min(size, most) for size in (count, count + 2, (count + most) // 2 + 1, most)}
    tries = [
        _joined(graph, rounding(vectors[:, :size], graph.masses, rng), count)
        for size in sorted(sizes)
    ]
    return min(tries, key=lambda attempt: attempt[0])[1]


def _cut_cost(cuts: Array, volumes: Array, sizes: Array) -> Array:
    """Conductance, as if one more point's edges left the cluster.

    A small group can have no edge out by chance, and should not win a cluster by it.
    """
    return cuts / volumes + 1 / sizes


def _joined(graph: Graph, labels: Array, count: int) -> tuple[float, Array]:
    """Join the two clusters that most lower the cost, until `count` are left."""
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    ties, volumes = between_clusters(graph, labels, len(sizes))
    owners = np.arange(len(sizes))
    while len(sizes) > count:
        cuts = ties.sum(axis=1)
        apart = _cut_cost(cuts, volumes, sizes)
        together = _cut_cost(
            cuts[:, None] + cuts - 2 * ties, volumes[:, None] + volumes, sizes[:, None] + sizes
        )
        gains = apart[:, None] + apart - together
        np.fill_diagonal(gains, -np.inf)
        kept, gone = sorted(divmod(int(gains.argmax()), len(sizes)))
        for totals in (ties, ties.T, volumes, sizes):
            totals[kept] += totals[gone]
        ties[kept, kept] = 0
        ties = np.delete(np.delete(ties, gone, 0), gone, 1)
        volumes, sizes = np.delete(volumes, gone), np.delete(sizes, gone)
        owners = np.where(owners == gone, kept, owners - (owners > gone))
    cost = _cut_cost(ties.sum(axis=1), volumes, sizes).sum()
    return float(cost) if len(sizes) == count else np.inf, owners[labels]
