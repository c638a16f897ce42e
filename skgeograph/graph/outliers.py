"""How unlike the clusters a row is: how far its neighbours are, beside how far theirs are."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage
import scipy.sparse as sp

from ..engine.multilevel.level import sparse_indicator
from ..utils.typing import Array, Points, Sparse, Weights
from .point_set import PointSet
from .run import Run
from .weighted import WeightedGraph

# The neighbours whose mean distance is a row's reach.
NEIGHBORS = 10
# The part of the neighbours' own reach that is allowed for. With all of it, noise that lies among
# other noise would look usual. With none, no row of a sparse region would.
_LOCAL = 0.5
# The unit of the scores is chosen so that outliers lie above this.
THRESHOLD = 3.0
# Rows are a group of their own if this fraction of their neighbours are among them.
SELF_CONTAINED = 0.8
# The unit is at least this, for rows on a grid, whose scores are all the same.
_LEAST_UNIT = 0.01
# A second peak of the scores holds so many rows, and rises so many standard errors from its dip.
_PEAK_ROWS, _PEAK_ERRORS = 30, 1.5


@dataclass(frozen=True)
class OutlierScores:
    """The scores of some nodes, and what those of new rows need.

    Attributes
    ----------
    scores : ndarray of shape (n_nodes,)
        The nodes' own. The median is about 0, and the unit about a standard deviation.
    usual : ndarray of shape (n_nodes,)
        The logarithm of each node's reach or, in a network, of its cluster's usual weight.
    centres : ndarray of shape (n_nodes,)
        The raw score that counts as 0 in each node's cluster.
    unit : float
        The raw score that counts as 1.
    """

    scores: Array
    usual: Array
    centres: Array
    unit: float

    @classmethod
    def of_lists(cls, z: Array, neighbors: Array, labels: Array | None = None) -> Self:
        """From the nodes' lists. With `labels`, a sparse cluster is judged by its own rows."""
        if not z.shape[1]:
            return cls(np.zeros(len(z)), np.zeros(len(z)), np.zeros(len(z)), 1.0)
        reach = _log_reach(z)
        raw = reach - _LOCAL * reach[neighbors[:, :NEIGHBORS]].mean(axis=1)
        centres = np.full(len(raw), np.median(raw))
        if labels is not None:
            medians = np.asarray(scipy.ndimage.median(raw, labels, np.arange(labels.max() + 1)))
            # Noise can form a cluster too, but its rows' neighbours are mostly elsewhere.
            sizes = np.bincount(labels)
            inside = np.bincount(
                labels, (labels[neighbors[:, :NEIGHBORS]] == labels[:, None]).sum(axis=1)
            )
            closed = inside >= SELF_CONTAINED * sizes * np.minimum(
                sizes - 1, min(NEIGHBORS, z.shape[1])
            )
            sparse = closed & (medians > centres[0] + _unit(raw - centres))
            centres = np.where(sparse[labels], medians[labels], centres)
        unit = _unit(raw - centres)
        return cls((raw - centres) / unit, reach, centres, unit)

    @classmethod
    def of_edges(cls, W: Weights, labels: Array) -> Self:
        """In a network, a node is unlike its cluster if it has little weight to that."""
        own = _ties(W, labels)[np.arange(len(labels)), labels]
        usual = np.bincount(labels, own) / np.bincount(labels)
        usual = np.log(np.where(usual > 0, usual, 1))[labels]
        raw = _weakness(own, usual)
        centres = np.full(len(raw), np.median(raw))
        # Degrees are whole numbers, so the least of them would always look like a second peak.
        unit = max(float(np.std(raw)), _LEAST_UNIT)
        return cls((raw - centres) / unit, usual, centres, unit)

    def for_lists(self, z: Array, neighbors: Array) -> Array:
        """The scores of new rows, from their lists of nodes."""
        raw = _log_reach(z) - _LOCAL * self.usual[neighbors].mean(axis=1)
        return (raw - self.centres[neighbors[:, 0]]) / self.unit

    def for_edges(self, edges: Weights, labels: Array) -> Array:
        """The scores of new nodes of a network, from their edges to nodes with these labels."""
        ties = _ties(edges, labels)
        members = np.unique(labels, return_index=True)[1][ties.argmax(axis=1).ravel()]
        raw = _weakness(ties.max(axis=1).toarray().ravel(), self.usual[members])
        return (raw - self.centres[members]) / self.unit


def _unit(raw: Array) -> float:
    """The standard deviation of the upper side of centred scores, or less if noise has a peak.

    Much noise would inflate the deviation and hide within it. The dip before its peak is then
    taken as the threshold.
    """
    ordered = np.sort(raw[:: 1 + len(raw) // 20_000])
    n = len(ordered)
    # The upper decile of the rows below the threshold, which is found by raising it from below.
    kept, unit = n * 3 // 5, _LEAST_UNIT
    for _ in range(20):
        middle = ordered[kept // 2]
        unit = max(float(ordered[kept * 9 // 10] - middle) / 1.28, _LEAST_UNIT)
        kept = min(int(np.searchsorted(ordered, middle + THRESHOLD * unit)), n - 1)
    limit = middle + THRESHOLD * unit
    if limit <= 0:
        return unit
    counts, edges = np.histogram(ordered, 60, (0, 2 * limit))
    width = max(1.0, 15 * n**-0.333)
    density = scipy.ndimage.gaussian_filter1d(counts.astype(float), width)
    peaks = np.maximum.accumulate(density[::-1])[::-1]
    errors = (peaks - density) / np.sqrt((peaks + density + 1) / (2 * np.sqrt(np.pi) * width))
    # A dip counts in the upper third, and below the threshold that holds without it.
    beyond = np.cumsum(counts[::-1])[::-1]
    errors *= (beyond >= _PEAK_ROWS) & (3 * beyond < n) & (edges[1:] < limit)
    if errors.max() > _PEAK_ERRORS:
        limit = edges[errors.argmax() + 1]
    return max(float(limit) / THRESHOLD, _LEAST_UNIT)


def _log_reach(z: Array) -> Array:
    z = z[:, :NEIGHBORS]
    linked = np.isfinite(z)
    reach = np.sqrt(z).sum(axis=1, where=linked) / np.maximum(linked.sum(axis=1), 1)
    return np.log(np.where(linked.any(axis=1), reach, 1e150) + 1e-150)


def _ties(edges: Weights, labels: Array) -> Sparse:
    return sp.csr_array(edges @ sparse_indicator(labels, int(labels.max()) + 1))


def _weakness(weights: Array, usual: Array) -> Array:
    """Minus the logarithm of weights over the usual ones. No weight counts as a thousandth."""
    return -np.log(weights * np.exp(-usual) + 1e-3)


def node_scores(nodes: PointSet, graph: WeightedGraph, labels: Array, run: Run) -> OutlierScores:
    """The scores of the nodes of a graph that still has its weights, or else has points."""
    if graph.kernel == "precomputed":
        return OutlierScores.of_edges(graph.weights.coarse_graph.W, labels)
    z, neighbors, _ = nodes.neighbors(NEIGHBORS, run, rough=True)
    return OutlierScores.of_lists(z, neighbors, labels)


def row_scores(
    fitted: OutlierScores, graph: WeightedGraph, labels: Array, X: Points, n_threads: int
) -> Array:
    """The scores of new, validated rows."""
    if graph.kernel == "precomputed":
        return fitted.for_edges(graph.edges(X, 0, n_threads), labels)
    k = min(NEIGHBORS, len(labels), graph.space.stored_neighbors or NEIGHBORS)
    return fitted.for_lists(*graph.nodes.nearest(X, k, n_threads))


def form_a_group(graph: WeightedGraph, X: Points, run: Run) -> bool:
    """Whether some of these outlying rows lie nearer to each other than to the nodes."""
    if X.shape[0] <= NEIGHBORS:
        return False
    among = PointSet(space=graph.space, points=graph.space.points(X)).neighbors(NEIGHBORS, run)[0]
    to_nodes = graph.nodes.nearest(X, 1, run.n_threads)[0]
    return bool(np.count_nonzero(among[:, -1] < to_nodes[:, 0]) > NEIGHBORS)
