"""Local moves: each node joins the neighbouring cluster that most raises the modularity.

The nodes are split at random into two halves that take turns. All nodes of a half move at once,
so a turn is one sparse product, and its result does not depend on the number of threads.

References
----------
Blondel, Guillaume, Lambiotte and Lefebvre, "Fast unfolding of communities in large networks", 2008.
Newman, "Equivalence between modularity optimization and maximum likelihood methods for community
detection", 2016.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Sparse, Weights
from .level import Level, indicator, intersect, sparse_indicator

# Edges in one thread's task, which keeps its temporaries in the cache.
_TASK_EDGES = 1 << 17
# The moves end once fewer than this fraction of the nodes change their cluster in a round.
_SETTLED = 1e-3
# A gain below this fraction of a node's volume is rounding.
_MIN_GAIN = 1e-12
# Up to this many clusters, a dense table of each node's weights to all of them is faster.
_DENSE_CLUSTERS = 24
# Rounds in which whole groups move. They are few, so rounds are cheap.
_GROUP_ROUNDS = 5


class LocalMoves:
    """The moves on one level. Setting them up copies the weights, so reuse the object."""

    def __init__(self, level: Level, rng: np.random.Generator, n_threads: int = 1) -> None:
        self.level, self._rng, self._n_threads = level, rng, n_threads
        n, order = level.n_nodes, rng.permutation(level.n_nodes)
        size = max(1, _TASK_EDGES * n // max(level.W.size, 1))
        halves = [np.sort(half) for half in (order[: n // 2], order[n // 2 :]) if len(half)]
        self._halves = [
            [(half[part], level.W[half[part]]) for part in slices(len(half), size)]
            for half in halves
        ]

    def run(self, labels: Array, resolution: float, rounds: int, *, keep_all: bool) -> Array:
        """The labels after at most `rounds` rounds. With `keep_all`, no cluster is emptied."""
        volumes, count = self.level.volumes, int(labels.max()) + 1
        prices = resolution / volumes.sum() * volumes
        for _ in range(rounds):
            before = labels
            for tasks in self._halves:
                members = self._members(labels, count)
                totals = np.bincount(labels, volumes, count)
                choose = partial(_best_clusters, labels, members, totals, volumes, prices)
                choices = [choose(tasks[0])] if len(tasks) == 1 else self._run(choose, tasks)
                moved = labels.copy()
                for (nodes, _), chosen in zip(tasks, choices, strict=True):
                    moved[nodes] = chosen
                while keep_all and (emptied := np.bincount(moved, minlength=count) == 0).any():
                    if not (back := emptied[labels]).any():
                        break
                    moved[back] = labels[back]
                labels = moved
            if np.count_nonzero(labels != before) <= _SETTLED * len(labels):
                break
        return labels

    def refine(self, labels: Array, rounds: int, groups: Array | None = None) -> Array:
        """Improve clusters without changing their number: move whole `groups`, then nodes."""
        if groups is None or groups.max() + 1 == len(groups):
            resolution = fitted_resolution(self.level.contract(labels))
            return self.run(labels, resolution, rounds, keep_all=True)
        parts, members = intersect(groups, labels)
        coarse, labels = self.level.contract(parts), labels[members]
        resolution = fitted_resolution(coarse.contract(labels))
        moves = LocalMoves(coarse, self._rng, self._n_threads)
        labels = moves.run(labels, resolution, _GROUP_ROUNDS, keep_all=True)
        return self.run(labels[parts], resolution, rounds, keep_all=True)

    def _members(self, labels: Array, count: int) -> Weights:
        if count <= _DENSE_CLUSTERS:
            return np.eye(count).take(labels, axis=0)
        return (sparse_indicator if sp.issparse(self.level.W) else indicator)(labels, count)

    def _run(self, choose: partial[Array], tasks: list[tuple[Array, Weights]]) -> list[Array]:
        return run_all(choose, tasks, self._n_threads)


def fitted_resolution(clusters: Level) -> float:
    """The resolution at which modularity is the likelihood of a block model of these clusters."""
    total = clusters.volumes.sum()
    inside_by_chance = ((clusters.volumes / total) ** 2).sum()
    cut = clusters.W.sum() / total
    inside = max(1 - cut, 1e-9) / inside_by_chance
    between = max(cut, 1e-9) / max(1 - inside_by_chance, 1e-9)
    if abs(inside - between) < 1e-6 * inside:
        return float(inside)
    return float((inside - between) / np.log(inside / between))


def _best_clusters(
    labels: Array,
    members: Weights,
    totals: Array,
    volumes: Array,
    prices: Array,
    task: tuple[Array, Weights],
) -> Array:
    """For some nodes, the cluster with the most weight to them, less price times its volume.

    A node stays unless that is positive. It would be better off alone, and must not be pushed
    across a faint edge for want of that choice.
    """
    nodes, rows = task
    own, volume, price = labels[nodes], volumes[nodes], prices[nodes]
    # A node is not charged for its own part in its cluster's volume.
    bonus = (price + _MIN_GAIN) * volume
    ties = rows @ members
    if sp.issparse(ties):
        return _best_stored(ties, own, totals, price, bonus)
    gains = ties - price[:, None] * totals
    places = np.arange(len(own)), own
    staying = gains[places] + bonus
    gains[gains <= 0] = -np.inf
    gains[places] = staying
    return gains.argmax(axis=1)


def _best_stored(ties: Sparse, own: Array, totals: Array, price: Array, bonus: Array) -> Array:
    sizes = np.diff(ties.indptr)
    tied = np.flatnonzero(sizes)
    if not len(tied):
        return own
    rows, clusters = np.repeat(np.arange(len(own)), sizes), ties.indices.astype(np.intp)
    gains = ties.data - np.repeat(price, sizes) * totals.take(clusters)
    staying = bonus - price * totals.take(own)
    at_home = np.flatnonzero(clusters == np.repeat(own, sizes))
    staying[rows[at_home]] += ties.data[at_home]
    best = np.full(len(own), np.inf)
    best[tied] = np.maximum.reduceat(gains, ties.indptr[tied])
    best[best <= np.maximum(staying, 0)] = np.inf
    winners = np.flatnonzero(gains == np.repeat(best, sizes))
    chosen = own.copy()
    chosen[rows[winners]] = clusters[winners]
    return chosen
