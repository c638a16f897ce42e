"""The *experts*: scores of the classes, from the graph and from a wide kernel on the points.

Scores have a row for each node and a column for each class. At a labelled node, each expert also
knows its score without that node's label, so that the labels can judge it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...utils.typing import Array, Points, Sparse
from ..solve.base import Graph
from .features import Frame, WideKernel, leverages
from .known import Known, as_shares, neighbor_means
from .stacking import log_shares

# The labelled nodes that the kernel learns from, at the most. The cost is cubic in their number.
MAX_ANCHORS = 2000
# A class that reaches almost no free node is small, not suppressed.
LEAST_CLASS_MASS = 1e-6
# Deviations below this fraction of the median one are doubtful, and are not scaled up in full.
_DOUBTFUL_DEVIATION = 0.3
# The penalty of the kernel ridge, beside the kernel's peak, which is one.
_PENALTY = 0.1
_TINY = 1e-12


def graph_scores(
    shares: Array, relayed: Array, class_masses: Array, doubtful: float
) -> Iterator[Array]:
    """Four readings of harmonic shares.

    They are the shares themselves; the shares over each class's mass; the direction in which those
    deviate from equality, which lets a node far from every label speak as loudly as any; and the
    part that is `relayed` by neighbours without a label, which one close label cannot sway.
    """
    yield log_shares(shares)
    corrected = as_shares(shares / class_masses)
    yield log_shares(corrected)
    corrected -= 1 / shares.shape[1]
    corrected /= (_lengths(corrected) + doubtful)[:, None]
    yield corrected
    yield log_shares(as_shares(relayed / class_masses))


def doubtful_deviation(shares: Array, class_masses: Array) -> float:
    """The length below which `graph_scores` does not scale a deviation up in full."""
    deviations = as_shares(shares / class_masses) - 1 / shares.shape[1]
    return _DOUBTFUL_DEVIATION * float(np.median(_lengths(deviations))) + _TINY


def masses_without(class_masses: Array, Y: Array, held_out: Array) -> Array:
    """The classes' masses without each label, whose part of its class's mass goes to the others."""
    part = Y @ (class_masses / Y.sum(axis=0))
    return np.maximum(class_masses + part[:, None] * (held_out - Y), LEAST_CLASS_MASS)


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


class KernelExperts(NamedTuple):
    """Kernel ridge regression, its mean over each node's neighbours, and the nearest centroid.

    Attributes
    ----------
    scores : list of three ndarrays of shape (n_nodes, n_classes)
        Held out at the labelled nodes.
    ridge : ndarray of shape (n_nodes, n_classes)
        The ridge's scores with all labels.
    coefficients : pair of ndarrays of shape (n_anchors, n_classes)
        The ridge's and the centroids' factors on the kernel.
    offsets : ndarray of shape (n_classes,)
        What the centroids add to that.
    """

    scores: list[Array]
    ridge: Array
    coefficients: tuple[Array, Array]
    offsets: Array


def kernel_experts(
    graph: Graph, points: Points, frame: Frame, known: Known, anchors: Array
) -> KernelExperts:
    """The experts that learn from the labelled nodes `anchors`."""
    weights = known.weights[anchors]
    Y = known.sums[anchors] / weights[:, None]
    n_classes, weights = Y.shape[1], weights / _class_means(weights, Y)
    kernel = WideKernel(frame, points[anchors])
    K = kernel.gram()
    members = weights[:, None] * Y
    means, offsets, centroids_held_out = _centroids(K, members)
    inverse = ridge_inverse(K, _PENALTY / weights)
    dual = inverse @ (Y - 1 / n_classes)

    steps = _steps(graph, anchors)
    sums, on_neighbors = kernel.sums(
        points, np.hstack([dual, means]), graph.n_threads, leverages(steps, inverse)
    )
    ridge, centroids = sums[:, :n_classes].copy(), sums[:, n_classes:] + offsets
    smoothed, held_out = neighbor_means(graph, ridge), ridge.copy()
    # Leaving a label out changes the fit as much as correcting it by its held-out residual.
    residuals = dual / inverse.diagonal()[:, None]
    held_out[anchors] = Y - 1 / n_classes - residuals
    smoothed[anchors] = steps @ ridge - on_neighbors[:, None] * residuals
    centroids[anchors] = centroids_held_out
    return KernelExperts([held_out, smoothed, centroids], ridge, (dual, means), offsets)


def ridge_inverse(K: Array, penalties: Array | float) -> Array:
    """The inverse of K with the penalties on its diagonal. K is overwritten."""
    K[np.diag_indices(len(K))] += penalties
    return scipy.linalg.inv(K, overwrite_a=True, check_finite=False)


def _class_means(weights: Array, Y: Array) -> Array:
    """For each node, the mean weight in its class. How frequent classes are is judged apart."""
    return Y @ (weights @ Y / np.maximum(Y.sum(axis=0), _TINY))


def _centroids(K: Array, members: Array) -> tuple[Array, Array, Array]:
    """The nearest centroid in the kernel's feature space: factors, offsets and held-out scores.

    A centroid of few points lies further out than its class's mean, and that is made up for.
    """
    sizes, squared_sizes = members.sum(axis=0), np.square(members).sum(axis=0)
    sums = K @ members
    inner = (sums * members).sum(axis=0)
    spread = (sizes - inner / np.maximum(sizes, _TINY)).sum()
    variance = spread / max((sizes - squared_sizes / np.maximum(sizes, _TINY)).sum(), 1)

    def offsets(inner: Array, sizes: Array, squared_sizes: Array) -> Array:
        return (variance * squared_sizes - inner) / (2 * sizes**2)

    rest = np.where(sizes - members > 1e-6 * sizes, sizes - members, np.inf)
    rest_inner = inner - 2 * members * sums + members**2
    held_out = (sums - members) / rest + offsets(rest_inner, rest, squared_sizes - members**2)
    sizes = np.maximum(sizes, _TINY)
    return members / sizes, offsets(inner, sizes, squared_sizes), held_out


def _steps(graph: Graph, nodes: Array) -> Sparse:
    """The probabilities of one step of a random walk from each of the nodes."""
    stored = graph.coarse_graph
    if graph.is_exact:
        edges = sp.csr_array(stored.W[nodes])
    else:
        starts = np.zeros((len(graph.masses), len(nodes)))
        starts[nodes, np.arange(len(nodes))] = 1
        edges = sp.csr_array(graph.adjacency(starts).T)
    degrees = graph.degrees[nodes]
    return sp.csr_array(sp.diags_array(1 / np.where(degrees > 0, degrees, np.inf)) @ edges)
