"""The harmonic solution, with what it would be at each labelled node without that node's label.

Without its label, a node takes the mean of the other labels, each weighted by the current that
flows from it to the node. The solution gives the current from all labels together, but much of that
is the node's own, which has gone out and come back. So the labels are dealt into folds, and each
fold gets columns of its own in the same solve. A node then heeds only the currents of other folds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...utils.typing import Array
from ..solve.base import Graph
from ..solve.systems import grounded_solve, harmonic_extension
from .known import Known, as_shares, ranks_within

N_FOLDS = 5
# Beyond this many classes, several share the columns of a fold.
_MAX_GROUPS = 4
# The least eigenvalue that a smoothed system is taken to have, relative to the volumes.
_LEAST_EIGENVALUE = 1e-6
# A current below this fraction of a node's volume is an error of the solver.
_LEAST_CURRENT = 1e-9


class Spread(NamedTuple):
    """Known values, spread over a graph.

    Attributes
    ----------
    values : ndarray of shape (n_nodes, n_columns)
    held_out : ndarray of shape (n_labelled, n_columns)
        The value of each labelled node without its own label.
    reached : ndarray of bool of shape (n_nodes,)
        The nodes that a label reaches. The values of the others mean nothing.
    n_iter : int
    relayed : ndarray of shape (n_labelled, n_columns) or None
        As `held_out`, but only from the neighbours that have no label.
    """

    values: Array
    held_out: Array
    reached: Array
    n_iter: int
    relayed: Array | None = None


def _folds(graph: Graph, known: Known, groups: Array) -> Array:
    """Deal each group's labelled nodes out by their volume, so that the rows' order has no say."""
    volumes = graph.volumes[known.mask]
    order = np.argsort((volumes / volumes.max()).astype(np.float32), kind="stable")
    folds = np.empty(len(order), np.intp)
    folds[order] = ranks_within(groups[order]) % N_FOLDS
    return folds


def spread_classes(graph: Graph, known: Known, tol: float) -> Spread:
    """The harmonic shares of classes. Only the current of a node's own class needs the folds."""
    Y = known.means
    n_classes = Y.shape[1]
    folds = _folds(graph, known, Y.argmax(axis=1))
    in_fold = np.eye(folds.max() + 1)[folds]
    in_group = np.eye(min(n_classes, _MAX_GROUPS))[np.arange(n_classes) % _MAX_GROUPS]
    # The first fold's columns are the classes' less those of the other folds.
    by_fold = in_fold[:, 1:, None] * (Y @ in_group)[:, None]
    boundary = np.hstack([Y, by_fold.reshape(len(Y), -1)])
    solution, n_iter = harmonic_extension(graph, known.mask, boundary, tol)

    shares = solution[:, :n_classes].copy()
    # The total is the chance that a random walk finds a label before rounding loses it.
    reached = shares.sum(axis=1) > 0.5

    # Currents along the edges between labelled nodes need no folds.
    solution[known.mask] = 0
    inflow = graph.adjacency(solution)[known.mask]
    currents, later = inflow[:, :n_classes], inflow[:, n_classes:].reshape(by_fold.shape)
    first = currents @ in_group - later.sum(axis=1)
    from_others = np.einsum("ifg,if->ig", np.hstack([first[:, None], later]), 1 - in_fold)
    # The fraction of each class's other labels that lies in other folds.
    others = Y.sum(axis=0) - Y
    seen = (1 - in_fold) @ (in_fold.T @ Y) / np.where(others > 0, others, np.inf)
    foreign = np.where(Y > 0, 0, currents)
    own = (from_others - (foreign * seen) @ in_group) @ in_group.T
    expected = (Y * seen) @ in_group @ in_group.T
    relayed = np.maximum(foreign + Y * own / np.where(expected > 0, expected, np.inf), 0)
    relayed += _LEAST_CURRENT * graph.volumes[known.mask, None] * as_shares(others)
    held_out = relayed + graph.adjacency(shares * known.mask[:, None])[known.mask]
    return Spread(as_shares(shares), as_shares(held_out), reached, n_iter, as_shares(relayed))


def spread_targets(
    graph: Graph, known: Known, targets: Array, tol: float, smoothing: float, n_folds: int = N_FOLDS
) -> Spread:
    """The smoothest function through `targets`, (n_labelled, n_columns), or near them.

    At a labelled node it is (target + smoothing * the neighbours' mean) / (1 + smoothing). A node
    that no other fold reaches has the mean of all targets as its held-out value.
    """
    low, high = targets.min(axis=0), targets.max(axis=0)
    middle, radius = low / 2 + high / 2, np.where(high > low, high / 2 - low / 2, 1)
    # The extension of ones is the chance that a random walk finds a label at all.
    scaled = np.column_stack([(targets - middle) / radius, np.ones(len(targets))])
    in_fold = np.eye(n_folds)[_folds(graph, known, np.zeros(len(targets), np.intp)) % n_folds]
    by_fold = in_fold[:, :, None] * scaled[:, None]
    boundary = by_fold.reshape(len(targets), -1)
    if smoothing == 0:
        solution, n_iter = harmonic_extension(graph, known.mask, boundary, tol)
    else:
        # A node whose rows are labelled only in part is held less firmly.
        labelled_part = known.weights / graph.masses
        ground = graph.volumes * labelled_part / labelled_part.max() / smoothing
        sources = np.zeros((len(ground), boundary.shape[1]))
        sources[known.mask] = ground[known.mask, None] * boundary
        solution, n_iter = grounded_solve(graph, ground, sources, tol, _LEAST_EIGENVALUE)

    inflow = graph.adjacency(solution)[known.mask].reshape(by_fold.shape)
    currents = np.einsum("ifc,if->ic", inflow, 1 - in_fold)
    currents += _LEAST_CURRENT * graph.volumes[known.mask, None] * scaled.mean(axis=0)
    sums = solution.reshape(len(solution), n_folds, -1).sum(axis=1)
    reached = sums[:, -1] > 0.5

    def unscaled(weighted: Array, usable: Array) -> Array:
        means = weighted[:, :-1] / np.where(usable, weighted[:, -1], np.inf)[:, None]
        return np.clip(middle + radius * means, low, high)

    values = unscaled(sums, reached)
    if smoothing == 0:
        values[known.mask] = targets
    return Spread(values, unscaled(currents, currents[:, -1] > 0), reached, n_iter)


def refit_by_folds(solve: Callable[[Known], Array], known: Known) -> Array:
    """The held-out class shares of any method, from one more solve for each fold.

    The only label of a class is never left out, and gets the shares of the other labels.
    """
    Y, labelled = known.means, np.flatnonzero(known.mask)
    folds = np.where(known.replaceable, ranks_within(Y.argmax(axis=1)) % N_FOLDS, -1)
    held_out = as_shares(Y.sum(axis=0) - Y + _LEAST_CURRENT)
    for fold in np.unique(folds[folds >= 0]):
        kept = known.mask.copy()
        kept[labelled[folds == fold]] = False
        shares = solve(Known(known.weights * kept, known.sums * kept[:, None]))
        held_out[folds == fold] = shares[labelled[folds == fold]]
    return held_out
