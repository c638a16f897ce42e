"""Appending rows to a dataset, without searching again among those that it has."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..engine.neighbors import NeighborLists, other_rows
from ..utils.stages import stage
from ..utils.typing import Array, Points
from ..utils.validation import compact_csr
from .dataset import Dataset
from .nodes import Nodes
from .reading import check_spread
from .rows import TrainingRows
from .run import Run
from .space import MIN_APPROXIMATE_QUERIES


def with_rows(data: Dataset, X: Points, weights: Array | None, run: Run) -> Dataset:
    """A new dataset that ends with these validated rows. `data` stays as it is.

    Under ``metric="precomputed"``, X holds the distances to the earlier rows and then to its own.
    """
    old, n, m = data.rows, len(data.rows), X.shape[0]
    if weights is not None or old.weights is not None:
        parts = [(old.weights, n), (weights, m)]
        weights = np.concatenate([np.ones(size) if part is None else part for part, size in parts])
    top = [old.X, X[:, :n].T] if data.metric.name == "precomputed" else [old.X]
    if sp.issparse(X):
        stacked = compact_csr(sp.vstack([sp.hstack(top), X]))
    else:
        stacked = np.vstack([np.hstack(top) if len(top) > 1 else old.X, X])
    check_spread(stacked)
    grown = replace(data, rows=TrainingRows(stacked, weights))
    before, after = data.nodes(), grown.nodes()
    # Given distances are read and not searched, so there is nothing to save.
    if data.metric.name != "precomputed" and _starts_with(after, before):
        for rough, lists in before.kept_lists.items():
            with stage("updating the neighbours"):
                after.kept_lists[rough] = _updated(lists, after, run)
    return grown


def _starts_with(after: Nodes, before: Nodes) -> bool:
    """Whether the earlier rows have the nodes that they had."""
    return np.array_equal(after.own_nodes()[: len(before.rows)], before.own_nodes())


def _updated(lists: NeighborLists, nodes: Nodes, run: Run) -> NeighborLists:
    """The lists of all nodes, from those that the first of them had among themselves."""
    (n, k), m = lists.indices.shape, len(nodes) - len(lists.indices)
    if not m:
        return lists
    if not k:
        return nodes.neighbors(1, run)
    approximate = lists.search.recall is not None and m >= MIN_APPROXIMATE_QUERIES
    space = replace(nodes.space, approximate_queries=approximate)
    old, new = nodes.points[:n], nodes.points[n:]

    found = space.index(nodes.points, run.n_threads).query(new, k + 1)
    new_z, new_indices = other_rows(np.arange(n, n + m), *found)
    z = np.vstack([lists.squared_distances, new_z])
    indices = np.vstack([lists.indices, new_indices])

    # A list changes only if the nearest new node is nearer than its last entry.
    among_new = space.index(new, run.n_threads)
    changed = np.flatnonzero(among_new.query(old, 1)[0][:, 0] < z[:n, -1])
    if len(changed):
        offered_z, offered = among_new.query(old[changed], min(k, m))
        both_z, both = (
            np.hstack([z[changed], offered_z]),
            np.hstack([indices[changed], offered + n]),
        )
        order = np.argsort(both_z, axis=1, kind="stable")[:, :k]
        z[changed] = np.take_along_axis(both_z, order, axis=1)
        indices[changed] = np.take_along_axis(both, order, axis=1)
    return NeighborLists(z, indices, lists.search)
