"""Graphs of networkx and igraph as their adjacency matrices. Neither library is imported."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..utils.typing import Sparse


def is_network(X: Any) -> bool:
    """Whether X is a graph of networkx or igraph."""
    return _is_graph_of("networkx", X) or _is_graph_of("igraph", X)


def adjacency(network: Any) -> Sparse:
    """The weights between the nodes, in the graph's own order.

    An edge weighs its attribute "weight", or one without it. Parallel edges add up.
    """
    if _is_graph_of("networkx", network):
        numbers = {node: number for number, node in enumerate(network)}
        edges = list(network.edges(data="weight"))
        n, weights = len(numbers), [weight for _, _, weight in edges]
        ends = [(numbers[source], numbers[target]) for source, target, _ in edges]
    else:
        n, ends = network.vcount(), network.get_edgelist()
        weighted = "weight" in network.edge_attributes()
        weights = network.es["weight"] if weighted else [None] * len(ends)
    try:
        values = np.array([1.0 if weight is None else weight for weight in weights], np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The edges' attribute 'weight' must be a number: {error}.") from None
    sources, targets = np.array(ends, np.intp).reshape(-1, 2).T
    if not network.is_directed():
        between = sources != targets
        sources, targets = (
            np.append(sources, targets[between]),
            np.append(targets, sources[between]),
        )
        values = np.append(values, values[between])
    return sp.csr_array((values, (sources, targets)), (n, n))


def _is_graph_of(library: str, X: Any) -> bool:
    return isinstance(X, getattr(sys.modules.get(library), "Graph", ()))
