"""A graph whose nodes are groups of the original nodes, with the true weights between them."""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from ...utils.typing import Array, Sparse, Weights
from ..solve.base import StoredGraph
from ._loops import sum_edges

# Up to this many nodes, dense arithmetic is cheaper than SciPy's sparse bookkeeping.
_DENSE_NODES = 128
# An indicator matrix of up to this many entries is cheaper dense.
_DENSE_ENTRIES = 40_000
# A larger graph is faster sparse if less than this fraction of its weights are not zero.
_SPARSE_FRACTION = 0.15
# From this many stored weights, compiled loops repay the second or two that compiling takes.
_COMPILED_WEIGHTS = 700_000
# Weights in one call of a compiled loop, between which an interrupt is noticed.
_WEIGHTS_PER_CALL = 1 << 23


class Level(NamedTuple):
    """One level of a contracted graph.

    Attributes
    ----------
    W : ndarray or csr_array of shape (n_nodes, n_nodes)
        The weights between different nodes.
    volumes : ndarray of shape (n_nodes,)
        The weight of each node's edges, those inside it included. All are positive.
    masses : ndarray of shape (n_nodes,)
        The weight of each node's rows.
    compiled : bool
        Whether compiled loops work on this level. It follows from the size of the finest.
    """

    W: Weights
    volumes: Array
    masses: Array
    compiled: bool = False

    @classmethod
    def of(cls, graph: StoredGraph) -> Self:
        """The finest level of a graph."""
        large = sp.issparse(graph.W) and graph.W.nnz >= _COMPILED_WEIGHTS
        return cls(_compact(graph.W), graph.volumes, graph.masses, large)

    def to_graph(self) -> StoredGraph:
        """The same graph, for the solvers."""
        return StoredGraph(self.W, self.masses, np.maximum(self.volumes - self.degrees, 0))

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return len(self.volumes)

    @property
    def degrees(self) -> Array:
        """The weight of each node's edges to other nodes."""
        return self.W @ np.ones(self.n_nodes)

    @property
    def cut_fraction(self) -> float:
        """The weight between nodes, over what it would be if edges ignored the nodes.

        It is 0 for nodes without edges between them, and about 1 for random groups.
        """
        total = self.volumes.sum()
        by_chance = 1 - ((self.volumes / total) ** 2).sum()
        return float(self.W.sum() / total / by_chance) if by_chance > 0 else 1.0

    def contract(self, labels: Array) -> Self:
        """The graph with one node for each label. Labels are numbered from zero without gaps."""
        count = int(labels.max()) + 1
        if not sp.issparse(self.W):
            members = indicator(labels, count)
            W = members.T @ (members.T @ self.W).T
        elif self.compiled:
            W = _compact(self._summed_edges(labels, count))
        elif count * count <= max(_DENSE_ENTRIES, self.W.nnz):
            pairs = np.repeat(labels * count, np.diff(self.W.indptr))
            pairs += labels.take(self.W.indices)
            W = np.bincount(pairs, self.W.data, count * count).reshape(count, count)
        else:
            members = sparse_indicator(labels, count)
            W = members.T.tocsr() @ self.W @ members
            W.data[W.indices == np.repeat(np.arange(count), np.diff(W.indptr))] = 0
            W.eliminate_zeros()
        if not sp.issparse(W):
            np.fill_diagonal(W, 0)
            W = _compact(W)
        volumes, masses = np.bincount(labels, self.volumes), np.bincount(labels, self.masses)
        return self._replace(W=W, volumes=volumes, masses=masses)

    def subgraph(self, keep: Array) -> Self:
        """The nodes of a mask. Their edges to the other nodes stay in their volumes."""
        if keep.all():
            return self
        W = _compact(self.W[keep][:, keep])
        return self._replace(W=W, volumes=self.volumes[keep], masses=self.masses[keep])

    def edges(self) -> tuple[Array, Array, Array]:
        """The two ends and the weight of each edge, once."""
        if not sp.issparse(self.W):
            tails, heads = np.nonzero(self.W)
            upper = tails < heads
            return tails[upper], heads[upper], self.W[tails[upper], heads[upper]]
        tails = np.repeat(np.arange(self.n_nodes), np.diff(self.W.indptr))
        kept = np.flatnonzero(tails < self.W.indices)
        return tails[kept], self.W.indices[kept], self.W.data[kept]

    def calls(self, nodes: Array) -> list[Array]:
        """The nodes in parts, one for each call of a compiled loop."""
        return np.array_split(nodes, 1 + self.W.nnz // _WEIGHTS_PER_CALL)

    def _summed_edges(self, labels: Array, count: int) -> Sparse:
        W, index = self.W, self.W.indices.dtype
        size = min(W.nnz, count * count)
        starts, heads, weights = np.zeros(count + 1, index), np.empty(size, index), np.empty(size)
        labels, places = labels.astype(np.int32), np.full(count, -1, index)
        for nodes in self.calls(np.argsort(labels, kind="stable")):
            sum_edges(W.indptr, W.indices, W.data, labels, nodes, starts, heads, weights, places)
        used = slice(starts[-1])
        return sp.csr_array((weights[used], heads[used], starts), (count, count))


def indicator(labels: Array, count: int) -> Weights:
    """The (n, count) matrix with a one at each label. It is dense if it is small."""
    if len(labels) * count > _DENSE_ENTRIES:
        return sparse_indicator(labels, count)
    matrix = np.zeros((len(labels), count))
    matrix[np.arange(len(labels)), labels] = 1
    return matrix


def sparse_indicator(labels: Array, count: int, weights: Array | None = None) -> Sparse:
    """The sparse (n, count) matrix with a one, or a weight, at each label."""
    n = len(labels)
    values = np.ones(n) if weights is None else weights
    # Wider indices here would make SciPy widen those of every matrix that this one multiplies.
    index = np.int32 if n < 2**31 - 1 else np.int64
    return sp.csr_array((values, labels.astype(index), np.arange(n + 1, dtype=index)), (n, count))


def renumber(labels: Array) -> Array:
    """The same groups, numbered from zero without gaps."""
    return (np.cumsum(np.bincount(labels) > 0) - 1).take(labels)


def intersect(first: Array, second: Array) -> tuple[Array, Array]:
    """The groups of nodes that share both labels, and one node of each group."""
    pairs = first.astype(np.int64) * (int(second.max()) + 1) + second
    _, members, groups = np.unique(pairs, return_index=True, return_inverse=True)
    return groups, members


def _compact(W: Weights) -> Weights:
    """The weights in the faster form: dense if they are few nodes', or if many are not zero."""
    if W.shape[0] <= _DENSE_NODES:
        return W.toarray() if sp.issparse(W) else W
    if not sp.issparse(W) and np.count_nonzero(W) < _SPARSE_FRACTION * W.size:
        return sp.csr_array(W)
    return W
