"""Local moves: each node joins the neighbouring cluster that most raises the modularity.

On a large graph a compiled loop moves one node at a time. On a smaller one, which should not wait
for a compiler, two random halves of the nodes take turns, and all nodes of a half move at once.

References
----------
Blondel, Guillaume, Lambiotte and Lefebvre, "Fast unfolding of communities in large networks", 2008.
Newman, "Equivalence between modularity optimization and maximum likelihood methods for community
detection", 2016.
"""

import numpy as np
import scipy.sparse as sp

from ...utils.typing import Array, Sparse, Weights
from ._loops import move_nodes
from .level import Level, indicator, intersect, renumber, sparse_indicator

# The compiled loop visits runs of up to this many nodes, in at least this many runs.
_RUN, _MIN_RUNS = 16, 10_000
# The moves end once fewer than this fraction of the nodes change their cluster in a round.
_SETTLED = 1e-3
# A gain below this fraction of a node's volume is rounding.
_MIN_GAIN = 1e-12
# A dense table of the nodes' weights to all clusters is faster up to this many entries an edge.
_DENSE_TIES = 6
# Rounds in which whole groups move, if they have this many nodes on average.
_GROUP_ROUNDS, _MIN_GROUP_SIZE = 3, 5


class LocalMoves:
    """The moves on one level. Setting them up may copy the weights, so reuse the object."""

    def __init__(self, level: Level, rng: np.random.Generator) -> None:
        self.level, self._rng = level, rng
        n = level.n_nodes
        if level.compiled and sp.issparse(level.W):
            # Short runs of consecutive nodes read their edges from consecutive memory.
            run = min(_RUN, 1 + n // _MIN_RUNS)
            order = (rng.permutation(-(-n // run))[:, None] * run + np.arange(run)).ravel()
            self._order, self._halves = order[order < n], []
        else:
            self._order = rng.permutation(n)
            halves = [np.sort(half) for half in np.array_split(self._order, 2) if len(half)]
            self._halves = [(half, level.W[half]) for half in halves]

    def run(self, labels: Array, resolution: float, rounds: int, *, keep_all: bool) -> Array:
        """The labels after at most `rounds` rounds. With `keep_all`, no cluster is emptied."""
        price = resolution / self.level.volumes.sum()
        method = self._in_halves if self._halves else self._one_by_one
        return method(labels, price, rounds, keep_all)

    def from_singletons(self, resolution: float, rounds: int) -> Array:
        """The groups, numbered without gaps, that form when each node starts alone."""
        singletons = np.arange(self.level.n_nodes)
        return renumber(self.run(singletons, resolution, rounds, keep_all=False))

    def refine(self, labels: Array, rounds: int, groups: Array | None = None) -> Array:
        """Improve clusters without changing their number: move whole `groups`, then nodes."""
        if groups is None or _MIN_GROUP_SIZE * (groups.max() + 1) > len(groups):
            resolution = fitted_resolution(self.level.contract(labels))
            return self.run(labels, resolution, rounds, keep_all=True)
        parts, members = intersect(groups, labels)
        coarse, labels = self.level.contract(parts), labels[members]
        resolution = fitted_resolution(coarse.contract(labels))
        moves = LocalMoves(coarse, self._rng)
        labels = moves.run(labels, resolution, _GROUP_ROUNDS, keep_all=True)
        return self.run(labels[parts], resolution, rounds, keep_all=True)

    def _in_halves(self, labels: Array, price: float, rounds: int, keep_all: bool) -> Array:
        volumes, count = self.level.volumes, int(labels.max()) + 1
        for _ in range(rounds):
            before = labels
            for nodes, rows in self._halves:
                totals, moved = np.bincount(labels, volumes, count), labels.copy()
                ties = _ties(rows, labels, count)
                moved[nodes] = _best_clusters(ties, labels[nodes], totals, volumes[nodes], price)
                while keep_all and (back := np.bincount(moved, minlength=count)[labels] == 0).any():
                    moved[back] = labels[back]
                labels = moved
            if np.count_nonzero(labels != before) <= _SETTLED * len(labels):
                break
        return labels

    def _one_by_one(self, labels: Array, price: float, rounds: int, keep_all: bool) -> Array:
        W, volumes, labels = self.level.W, self.level.volumes, labels.astype(np.int32)
        totals, sizes = np.bincount(labels, volumes), np.bincount(labels)
        work = np.zeros(len(sizes) + 1), np.zeros(len(sizes) + 1, np.int32)
        state = labels, totals, sizes, np.ones(len(labels), bool), *work
        for _ in range(rounds):
            n_moved = sum(
                move_nodes(
                    W.indptr, W.indices, W.data, volumes, price, int(keep_all), nodes, *state
                )
                for nodes in self.level.calls(self._order)
            )
            if n_moved <= _SETTLED * len(labels):
                break
        return labels.astype(np.intp)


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


def _ties(rows: Weights, labels: Array, count: int) -> Weights:
    """The weight from some nodes, whose rows of weights these are, to each cluster."""
    if not sp.issparse(rows):
        return rows @ indicator(labels, count)
    n_rows = rows.shape[0]
    if n_rows * count > _DENSE_TIES * rows.nnz:
        return rows @ sparse_indicator(labels, count)
    places = np.repeat(np.arange(0, n_rows * count, count), np.diff(rows.indptr))
    places += labels.take(rows.indices)
    return np.bincount(places, rows.data, n_rows * count).reshape(n_rows, count)


def _best_clusters(ties: Weights, own: Array, totals: Array, volumes: Array, rate: float) -> Array:
    """For some nodes, the cluster with the most weight to them beyond that expected by chance.

    A node stays unless that excess is positive. It would be better off alone, and must not be
    pushed across a faint edge for want of that choice.
    """
    price = rate * volumes
    # A node is not charged for its own part in its cluster's volume.
    bonus = (price + _MIN_GAIN) * volumes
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
