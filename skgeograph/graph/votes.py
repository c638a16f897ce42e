"""The clusters of new rows, from a vote of the fitted nodes near them, and a score for those."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..engine.affinity.knn import intrinsic_dimension, lists_to_matrix, nearest_by_scale
from ..engine.multilevel.level import sparse_indicator
from ..engine.neighbors import TREE_DIMENSIONS
from ..utils.caller import warn_caller
from ..utils.parallel import slices
from ..utils.typing import Array, Points, Sparse
from .local import LocalGraph
from .point_set import PointSet
from .run import Run
from .weighted import WeightedGraph

# Entries of a table of votes that are counted at a time.
BLOCK_VOTES = 1 << 23
# The nodes that vote, and the one whose distance sets how fast votes fall. Coarse nodes are far
# apart beside the rows in them, so fewer of those vote.
_VOTERS, _SCALE_VOTER = 15, 5
_COARSE_VOTERS, _COARSE_SCALE_VOTER = 6, 1
_POWER = 3
# In few features a search for more voters is cheap, and their faint votes grade the doubt.
_TREE_VOTERS_FACTOR, _COARSE_TREE_VOTERS_FACTOR = 12, 3
# A training row's own cluster is given at least this lead over the others.
_OWN_LEAD = 0.01
# The neighbours of a row on which a score is based, and the most rows that are scored.
_SCORE_NEIGHBORS, _SCORE_ROWS = 10, 20_000
# Even the right clusters cut some neighbours, and more of them in many dimensions. The cut is
# therefore raised by this times the squared radius of a neighbourhood, relative to that of the
# data. Given weights say nothing of radii, so they get a constant.
_FLOOR, _PRECOMPUTED_FLOOR = 0.4, 0.1


def voters(graph: WeightedGraph, X: Points, n_threads: int) -> Sparse:
    """The weight of each node's vote on each row, as (n_rows, n_nodes)."""
    masses = graph.masses
    if graph.kernel == "precomputed":
        edges = graph.edges(X, 0, n_threads)
        lonely = edges.sum(axis=1) == 0
        if lonely.any():
            warn_caller(
                f"{lonely.sum()} rows have no edge to any training row, so the graph cannot "
                "decide them. Their probabilities are the sizes of the clusters."
            )
        return edges
    k, scale = (_COARSE_VOTERS, _COARSE_SCALE_VOTER) if graph.coarsened else (_VOTERS, _SCALE_VOTER)
    few_features = graph.points is not None and graph.points.shape[1] <= TREE_DIMENSIONS
    if few_features:
        k *= _COARSE_TREE_VOTERS_FACTOR if graph.coarsened else _TREE_VOTERS_FACTOR
    elif graph.coarsened:  # In many features the nearest node is hardly nearer than the next.
        scale = _COARSE_VOTERS // 2
    k = min(k, len(masses), graph.space.stored_neighbors or k)
    blocks = slices(X.shape[0], BLOCK_VOTES // k)
    if len(blocks) > 1:
        return sp.vstack([voters(graph, X[rows], n_threads) for rows in blocks], "csr")
    z, nodes = graph.nodes.nearest(X, k, n_threads)
    if isinstance(graph, LocalGraph) and not few_features:
        z, nodes = nearest_by_scale(graph.kernel, z, nodes, graph.scales, k)
    # A node of many equal rows is that many neighbours, and leaves the farther nodes no vote.
    rows = masses[nodes] / (masses.mean() if graph.coarsened else masses.min())
    before = np.cumsum(rows, axis=1) - rows
    scales = np.where(before < min(scale, max(1, len(masses) // 5)), z, 0).max(axis=1)[:, None]
    ratios = np.divide(z, scales, out=np.where(z > 0, np.inf, 0.0), where=scales > 0)
    weights = np.clip(k - before, 0, rows) / (1 + ratios) ** _POWER
    return lists_to_matrix(weights, nodes, len(masses))


def tally(weights: Sparse, labels: Array, masses: Array) -> Array:
    """Each cluster's fraction of each row's votes. A row without any gets the clusters' sizes."""
    totals = (weights @ sparse_indicator(labels, int(labels.max()) + 1)).toarray()
    totals[~totals.any(axis=1)] = np.bincount(labels, masses)
    return totals / totals.sum(axis=1, keepdims=True)


def strongest(weights: Sparse, labels: Array, masses: Array) -> Array:
    """For each row, the node with the strongest vote for the cluster that wins it."""
    nodes, firsts = np.empty(weights.shape[0], np.intp), np.unique(labels, return_index=True)[1]
    for rows in slices(len(nodes), max(1, BLOCK_VOTES // len(firsts))):
        block = weights[rows]
        winners = tally(block, labels, masses).argmax(axis=1)
        block.data *= labels[block.indices] == np.repeat(winners, np.diff(block.indptr))
        nodes[rows] = np.where(block.sum(axis=1) > 0, block.argmax(axis=1).ravel(), firsts[winners])
    return nodes


def nearest(graph: WeightedGraph, X: Points, labels: Array, n_threads: int) -> Array:
    """The rule of format 1: the cluster of the nearest node, or of the highest mean weight."""
    if graph.points is not None:
        return labels[graph.nearest_node(X, n_threads)]
    members = np.eye(labels.max() + 1)[labels]
    return graph.extend(X, members / (graph.masses @ members), n_threads).argmax(axis=1)


def with_winners(probabilities: Array, winners: Array) -> Array:
    """The probabilities, with just enough added to the `winners` to make each its row's largest."""
    places = np.arange(len(winners)), winners
    own, others = probabilities[places], probabilities.copy()
    others[places] = 0
    probabilities[places] = np.maximum(own, others.max(axis=1) + _OWN_LEAD)
    return probabilities / probabilities.sum(axis=1, keepdims=True)


def scored_rows(n_rows: int) -> Array:
    """The rows on which a score is based: all, or an even sample of very many."""
    return np.linspace(0, n_rows - 1, min(n_rows, _SCORE_ROWS)).astype(np.intp)


def separation(graph: WeightedGraph, X: Points, labels: Array, fitted: Array, run: Run) -> float:
    """The entropy of the clusters' sizes, over the fraction of neighbours in other clusters.

    The neighbours are those among the rows of X, whatever the kernel, so scores compare across
    kernels. Given weights or distances reach only the training nodes, whose labels are `fitted`.
    """
    n, points = len(labels), graph.space.points(X)
    if graph.kernel == "precomputed":
        edges = sp.coo_array(points)
        cut = edges.data[labels[edges.row] != fitted[edges.col]].sum() / (edges.data.sum() or 1.0)
        floor = _PRECOMPUTED_FLOOR
    else:
        if graph.space.metric == "precomputed":
            among = fitted
            k = min(_SCORE_NEIGHBORS, len(fitted), graph.space.stored_neighbors or len(fitted))
            z, lists = graph.nodes.index(run.n_threads).query(points, k)
        else:
            among, k = labels, min(_SCORE_NEIGHBORS, max(2, n // 10), n - 1)
            # These rows also differ in the columns that no training row stores.
            space = replace(graph.space, used_columns=None)
            z, lists, _ = PointSet(space=space, points=space.points(X)).neighbors(k, run)
        cut = (among[lists] != labels[:, None]).mean() if k else 0.0
        floor = _FLOOR * (max(k, 1) / len(among)) ** (2 / max(intrinsic_dimension(z), 2))
    sizes = np.unique(labels, return_counts=True)[1] / n
    return float(sizes @ np.log(1 / sizes) / (cut + floor))
