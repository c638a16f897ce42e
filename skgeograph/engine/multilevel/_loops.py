"""Compiled loops over the edges of a large level. Smaller levels finish sooner without them."""

from ...utils.jit import jit
from ...utils.typing import Array


@jit
def move_nodes(
    starts: Array,
    heads: Array,
    weights: Array,
    volumes: Array,
    price: float,
    min_size: int,
    nodes: Array,
    labels: Array,
    totals: Array,
    sizes: Array,
    awake: Array,
    ties: Array,
    seen: Array,
) -> int:
    """Move some nodes, one after another, to their best clusters, and count those that moved.

    Parameters
    ----------
    starts, heads, weights : ndarray
        The CSR arrays of the level.
    volumes : ndarray of shape (n_nodes,)
        The nodes' volumes.
    price : float
        The resolution over the total volume.
    min_size : int
        A node stays in a cluster of this many nodes.
    nodes : ndarray
        The nodes to visit.
    labels, awake : ndarray of shape (n_nodes,)
        Each node's cluster, and whether a neighbour has moved since its last visit. Both change.
    totals, sizes : ndarray of shape (n_clusters,)
        Each cluster's volume and nodes. Both change.
    ties, seen : ndarray of shape (n_clusters + 1,)
        Work space. `ties` is zero before and after.
    """
    n_moved = 0
    for node in nodes:
        own = labels[node]
        if not awake[node] or sizes[own] <= min_size:
            continue
        awake[node] = False
        n_seen = 0
        for edge in range(starts[node], starts[node + 1]):
            cluster = labels[heads[edge]]
            seen[n_seen] = cluster
            n_seen += ties[cluster] == 0 and weights[edge] > 0
            ties[cluster] += weights[edge]
        volume = volumes[node]
        charge = price * volume
        best, best_gain = own, ties[own] - charge * (totals[own] - volume) + 1e-12 * volume
        for place in range(n_seen):
            cluster = seen[place]
            gain = ties[cluster] - charge * totals[cluster]
            ties[cluster] = 0
            if gain > best_gain and gain > 0:
                best, best_gain = cluster, gain
        if best != own:
            labels[node] = best
            totals[own] -= volume
            totals[best] += volume
            sizes[own] -= 1
            sizes[best] += 1
            n_moved += 1
            for edge in range(starts[node], starts[node + 1]):
                awake[heads[edge]] = True
    return n_moved


@jit
def sum_edges(
    starts: Array,
    heads: Array,
    weights: Array,
    labels: Array,
    nodes: Array,
    new_starts: Array,
    new_heads: Array,
    new_weights: Array,
    places: Array,
) -> None:
    """Add the edges of some nodes to the CSR arrays of the contracted level.

    The nodes come in the order of their labels, over all calls. `new_starts` is zero at first.
    `places`, -1 at first, holds the latest entry of each column.
    """
    for node in nodes:
        row = labels[node]
        first = new_starts[row]
        end = new_starts[row + 1] if new_starts[row + 1] > first else first
        for edge in range(starts[node], starts[node + 1]):
            column = labels[heads[edge]]
            if column == row:
                continue
            if places[column] >= first:
                new_weights[places[column]] += weights[edge]
            else:
                places[column] = end
                new_heads[end] = column
                new_weights[end] = weights[edge]
                end += 1
        new_starts[row + 1] = end
