"""One column of labels on a graph: its solution, its held-out answers, and those for new rows."""

from typing import Any, NamedTuple

import numpy as np

from ..engine.multilevel.level import indicator
from ..engine.propagation.class_mass import correct_masses
from ..engine.propagation.classifier import Classifier, Problem, refine
from ..engine.propagation.held_out import Spread, refit_by_folds, spread_classes
from ..engine.propagation.known import Known, as_shares
from ..engine.propagation.objectives import OBJECTIVES
from ..engine.propagation.stacking import calibrated
from ..utils.stages import stage
from ..utils.typing import Array, Points
from .labels import fill_unreached, frame_of, gather_known
from .nodes import Nodes
from .run import Run
from .weighted import WeightedGraph


class Task(NamedTuple):
    """A column of labels, and how it is to be spread.

    Attributes
    ----------
    rows, codes : ndarray of shape (n_labelled,)
        The rows that have a label and a weight, and the numbers of their classes.
    prior : ndarray, "auto" or None
        The classes' shares among the other rows.
    """

    rows: Array
    codes: Array
    n_classes: int
    prior: Array | str | None
    objective: str
    alpha: float
    tol: float


class HeldOut(NamedTuple):
    """For each labelled row: the probabilities without its label, and the odds against that label.

    The odds are the calibrated probability of the likeliest class over that of the given one.
    """

    probabilities: Array
    odds: Array


class Solution(NamedTuple):
    """The probabilities on the nodes, and how strongly the labels support each node's best class.

    `model` holds plain values for `extend_classes`. Only a refined solution has `held_out`.
    """

    probabilities: Array
    support: Array
    model: dict[str, Any]
    held_out: HeldOut | None
    n_iter: int


def solve_plainly(nodes: Nodes, graph: WeightedGraph, task: Task, run: Run) -> Solution:
    """The solution of the objective itself, with the classes' masses corrected on request."""
    known = _gather(nodes, task)
    with stage("spreading"):
        shares, reached, n_iter = _solve(graph, known, task, task.prior)
    fill_unreached(nodes, graph, shares, reached, known.mean, run)
    return Solution(shares, shares.max(axis=1), {"carried": shares}, None, n_iter)


def solve_and_refine(nodes: Nodes, graph: WeightedGraph, task: Task, run: Run) -> Solution:
    """Calibrated probabilities, from experts that the labels weigh."""
    known = _gather(nodes, task)
    if task.n_classes == 1 or not known.sums.any(axis=0).all():
        return solve_plainly(nodes, graph, task._replace(prior=None), run)
    with stage("spreading"):
        if task.objective == "harmonic":
            spread = spread_classes(graph.weights, known, task.tol)
        else:
            shares, reached, n_iter = _solve(graph, known, task, None)
            spread = Spread(shares, _refit(graph, known, task, None), reached, n_iter)
    fill_unreached(nodes, graph, spread.values, spread.reached, known.mean, run)
    with stage("weighing the evidence"):
        prior = None if isinstance(task.prior, str) else task.prior
        few = bool(graph.few_dimensions)
        found = refine(
            Problem(graph.weights, known, nodes.points, frame_of(nodes), few, prior), spread
        )
    held_out = _on_rows(nodes, known, task, found.held_out, found.held_out)
    model = found.classifier._asdict()
    return Solution(found.probabilities, found.support, model, held_out, spread.n_iter)


def hold_out_plainly(nodes: Nodes, graph: WeightedGraph, task: Task) -> HeldOut:
    """The held-out answers of `solve_plainly`, which take a solve for each fold."""
    known = _gather(nodes, task)
    shares = _refit(graph, known, task, task.prior)
    return _on_rows(nodes, known, task, shares, calibrated(shares, known))


def extend_classes(
    graph: WeightedGraph, models: list[dict[str, Any]], X: Points, n_threads: int
) -> list[Array]:
    """Each model's probabilities for new rows, from one search."""
    carried = [model["carried"] for model in models]
    means = graph.extend(X, carried[0] if len(models) == 1 else np.hstack(carried), n_threads)
    parts = np.hsplit(means, np.cumsum([each.shape[1] for each in carried])[:-1])
    points = graph.space.points(X) if any(model.get("kernel") for model in models) else None
    return [
        Classifier(**model).probabilities(part, points, n_threads)
        if "weights" in model
        else as_shares(part)
        for model, part in zip(models, parts)
    ]


def _gather(nodes: Nodes, task: Task) -> Known:
    return gather_known(nodes, task.rows, indicator(task.codes, task.n_classes))


def _solve(
    graph: WeightedGraph, known: Known, task: Task, prior: Array | str | None
) -> tuple[Array, Array, int]:
    objective = OBJECTIVES[task.objective]
    shares, reached, n_iter = objective(graph.weights, known, task.tol, task.alpha)
    shares = correct_masses(graph.weights, as_shares(shares), reached & ~known.mask, prior)
    return shares, reached, n_iter


def _refit(graph: WeightedGraph, known: Known, task: Task, prior: Array | str | None) -> Array:
    def solve(kept: Known) -> Array:
        shares, reached, _ = _solve(graph, kept, task, prior)
        shares[~reached] = kept.mean
        return shares

    return refit_by_folds(solve, known)


def _on_rows(nodes: Nodes, known: Known, task: Task, shares: Array, calibrated: Array) -> HeldOut:
    """From the labelled nodes to their rows. The only node of a class is taken to be right."""
    places = (np.cumsum(known.mask) - 1)[nodes.holding(task.rows)]
    odds = calibrated.max(axis=1)[places] / calibrated[places, task.codes]
    alone = np.count_nonzero(known.sums[known.mask], axis=0) == 1
    return HeldOut(shares[places], np.where(alone[task.codes], 1, odds))
