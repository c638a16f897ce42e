"""The kind of graph that each kind of kernel gets, when it is built and when it is loaded."""

from collections.abc import Iterator
from typing import Any

from ..kernels import Kernel, LocallyScaled
from .complete import CompleteGraph, complete_graph
from .local import LocalGraph, local_graphs
from .nodes import Nodes
from .point_set import PointSet
from .precomputed import PrecomputedGraph, precomputed_graph
from .presets import Aim, AutoKernel, GraphKernel
from .run import Run
from .space import Space
from .weighted import WeightedGraph


def build_graph(
    nodes: Nodes, kernel: GraphKernel, aim: Aim, n_columns: int, run: Run
) -> WeightedGraph:
    """The graph of the kernel, for products with `n_columns` columns."""
    return next(candidate_graphs(nodes, kernel, aim, n_columns, run))


def candidate_graphs(
    nodes: Nodes, kernel: GraphKernel, aim: Aim, n_columns: int, run: Run
) -> Iterator[WeightedGraph]:
    """The graph of the kernel or, for the automatic one, each graph that is worth trying."""
    if isinstance(kernel, LocallyScaled | AutoKernel):
        yield from local_graphs(nodes, kernel, aim, run)
    elif isinstance(kernel, Kernel):
        yield complete_graph(nodes, kernel, n_columns, run)
    else:
        yield precomputed_graph(nodes, run)


def graph_from_state(state: dict[str, Any]) -> WeightedGraph:
    """The inverse of `WeightedGraph.to_state`."""
    state = dict(state)
    state["nodes"] = PointSet(
        space=Space(**state.pop("space")), points=state.pop("points"), searches=state.pop("cache")
    )
    if isinstance(state["kernel"], LocallyScaled):
        return LocalGraph(**state)
    if isinstance(state["kernel"], Kernel):
        return CompleteGraph(**state)
    return PrecomputedGraph(**state)
