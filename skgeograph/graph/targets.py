"""Real targets on a graph: their values on the nodes, and on new rows."""

from typing import Any

import numpy as np

from ..engine.propagation.held_out import spread_targets
from ..engine.propagation.known import Known
from ..engine.propagation.regressor import Regressor, combine, expert_targets, fit_trend
from ..utils.stages import stage
from ..utils.typing import Array, Points
from .labels import fill_unreached, frame_of
from .nodes import Nodes
from .run import Run
from .weighted import WeightedGraph

# The values on the nodes, plain values for `extend_targets`, and the solver's iterations.
Solution = tuple[Array, dict[str, Any], int]


def solve_plainly(
    nodes: Nodes, graph: WeightedGraph, known: Known, smoothing: float, tol: float, run: Run
) -> Solution:
    """The smoothest function through the targets, or near them."""
    with stage("spreading"):
        spread = spread_targets(graph.weights, known, known.means, tol, smoothing, n_folds=1)
    fill_unreached(nodes, graph, spread.values, spread.reached, known.mean, run)
    return spread.values, {"carried": spread.values}, spread.n_iter


def solve_and_refine(
    nodes: Nodes, graph: WeightedGraph, known: Known, smoothing: float, tol: float, run: Run
) -> Solution:
    """Values from experts that the targets weigh. A labelled node gets what a new row would."""
    frame = frame_of(nodes)
    with stage("fitting the trend"):
        trend = None if frame is None else fit_trend(known, nodes.points, frame, run.n_threads)
    with stage("spreading"):
        spread = spread_targets(graph.weights, known, expert_targets(known, trend), tol, smoothing)
    fill_unreached(nodes, graph, spread.values, spread.reached, np.zeros(1), run)
    regressor, values = combine(graph.weights, known, spread, trend)
    return values, regressor._asdict(), spread.n_iter


def extend_targets(graph: WeightedGraph, model: dict[str, Any], X: Points, n_threads: int) -> Array:
    """The values of new rows, of shape (n_rows, n_targets)."""
    regressor = Regressor(**model)
    points = None if regressor.kernel is None else graph.space.points(X)
    return regressor.values(graph.extend(X, regressor.carried, n_threads), points, n_threads)
