"""Real targets: the harmonic extension, joined by kernel ridge regression as far as that helps.

In many dimensions the harmonic extension of a few targets is almost constant. So three experts are
weighed by their held-out squared error: that extension, a kernel ridge, and the extension of the
ridge's errors. The ridge chooses its width and penalty by leave-one-out error too.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from ...utils.typing import Array, Points
from ..solve.base import Graph
from .experts import MAX_ANCHORS, ridge_inverse
from .features import Frame, WideKernel
from .held_out import Spread, spread_targets
from .known import Known, even_sample, neighbor_means

# The values that smoothing="auto" compares.
_SMOOTHINGS = (0.0, 0.5, 2.0, 8.0, 32.0, 128.0)
# The ridge's widths, in units of the typical distance, and its penalties. The least penalty is
# what float32 can bear.
_WIDTHS, _PENALTIES = (4.0, 2.0, 1.0, 0.5, 0.25), np.geomspace(1e-4, 10, 11)
# The targets on which those are compared, at the most.
_MAX_TRIAL = 400
# The prior of the weights: the harmonic extension alone, with this standard deviation.
_WEIGHT_SPREAD = 0.5
# Fewer targets than this cannot tell the experts apart.
_LEAST_TARGETS = 8


class Regressor(NamedTuple):
    """The value of any point: the mean of `carried` over its edges, and a sum of a wide kernel.

    Attributes
    ----------
    carried : ndarray of shape (n_nodes, n_targets)
    bounds : pair of ndarrays of shape (n_targets,), or None
        The range that values are kept in.
    kernel : tuple or None
        The frame, the anchors, and the coefficients of a `WideKernel`.
    unit : ndarray of shape (n_targets,) or float
        The factor on that sum.
    """

    carried: Array
    bounds: tuple[Array, Array] | None = None
    kernel: tuple[Any, ...] | None = None
    unit: Array | float = 1.0

    def values(self, means: Array, points: Points | None, n_threads: int) -> Array:
        """For points with these `means` of `carried`. Without a kernel, `points` is not read."""
        if self.kernel is not None:
            frame, anchors, coefficients = self.kernel
            kernel = WideKernel(Frame(*frame), anchors)
            means = means + self.unit * kernel.sums(points, coefficients, n_threads)[0]
        return means if self.bounds is None else np.clip(means, *self.bounds)


class Trend(NamedTuple):
    """A kernel ridge on standardised targets, with its values and its held-out ones."""

    kernel: WideKernel
    coefficients: Array
    values: Array
    held_out: Array


def can_refine(known: Known) -> bool:
    """Whether there are enough targets to weigh the experts."""
    return bool(known.mask.sum() >= _LEAST_TARGETS)


def choose_smoothing(graph: Graph, known: Known, tol: float) -> float:
    """The smoothing with the least held-out error. Of equal ones, the least is taken."""
    targets, weights = standardised(known)[0], known.weights[known.mask]

    def error(smoothing: float) -> float:
        held_out = spread_targets(graph, known, targets, tol, smoothing).held_out
        return float(weights @ np.square(held_out - targets).sum(axis=1))

    return min(_SMOOTHINGS, key=error) if can_refine(known) else 0.0


def standardised(known: Known) -> tuple[Array, Array, Array]:
    """The targets less their mean and over their largest deviation, and those two."""
    targets, weights = known.means, known.weights[known.mask]
    mean = np.clip(weights / weights.sum() @ targets, targets.min(axis=0), targets.max(axis=0))
    radius = np.abs(targets - mean).max(axis=0)
    unit = np.where(radius > 0, radius, 1)
    return (targets - mean) / unit, mean, unit


def fit_trend(known: Known, points: Points, frame: Frame, n_threads: int) -> Trend:
    """The kernel ridge with the least leave-one-out error."""
    targets, labelled = standardised(known)[0], np.flatnonzero(known.mask)
    weights, one_group = known.weights[labelled], np.zeros(len(labelled), np.intp)
    weights = weights / weights.mean()
    trial = even_sample(one_group, _MAX_TRIAL)
    frames = [frame._replace(width=frame.width * width) for width in _WIDTHS]
    errors = [
        _errors(WideKernel(each, points[labelled[trial]]).gram(), targets[trial], weights[trial])
        for each in frames
    ]
    width, penalty = np.unravel_index(np.argmin(errors), np.shape(errors))

    chosen = even_sample(one_group, MAX_ANCHORS)
    kernel = WideKernel(frames[width], points[labelled[chosen]])
    inverse = ridge_inverse(kernel.gram(), _PENALTIES[penalty] / weights[chosen])
    dual = inverse @ targets[chosen]
    values = kernel.sums(points, dual, n_threads)[0]
    held_out = values[labelled]
    held_out[chosen] = targets[chosen] - dual / inverse.diagonal()[:, None]
    return Trend(kernel, dual, values, held_out)


def _errors(K: Array, targets: Array, weights: Array) -> list[float]:
    """The leave-one-out error of each of the penalties."""
    roots = np.sqrt(weights)[:, None]
    eigenvalues, axes = np.linalg.eigh(roots * K * roots.T)
    projected, squares = axes.T @ (roots * targets), axes**2
    factors = 1 / (np.maximum(eigenvalues, 0) + _PENALTIES[:, None])[:, :, None]
    return [
        float(np.square(axes @ (each * projected) / (squares @ each)).sum()) for each in factors
    ]


def expert_targets(known: Known, trend: Trend | None) -> Array:
    """The columns to spread over the graph: the standardised targets, and the trend's errors."""
    targets = standardised(known)[0]
    return targets if trend is None else np.hstack([targets, targets - trend.held_out])


def combine(
    graph: Graph, known: Known, spread: Spread, trend: Trend | None
) -> tuple[Regressor, Array]:
    """The regressor, and its values on the nodes, from the `spread` of the `expert_targets`."""
    targets, mean, unit = standardised(known)
    n_spread = 1 if trend is None else 2
    held_out = np.hsplit(spread.held_out, n_spread) + ([] if trend is None else [trend.held_out])
    experts, roots = np.stack(held_out, axis=2), np.sqrt(known.weights[known.mask])[:, None]
    roots = roots / np.sqrt(np.mean(roots**2))
    weights = np.transpose(
        [_weights(roots * experts[:, j], roots[:, 0] * y) for j, y in enumerate(targets.T)]
    )
    parts = np.hsplit(spread.values, n_spread)
    carried = mean + unit * sum(weight * part for weight, part in zip(weights, parts))
    bounds = known.means.min(axis=0), known.means.max(axis=0)
    values = np.where(known.mask[:, None], neighbor_means(graph, carried), carried)
    if trend is None:
        return Regressor(carried, bounds), np.clip(values, *bounds)
    kernel = tuple(trend.kernel.frame), trend.kernel.anchors, trend.coefficients
    values += unit * weights[-1] * trend.values
    return Regressor(carried, bounds, kernel, unit * weights[-1]), np.clip(values, *bounds)


def _weights(experts: Array, y: Array) -> Array:
    """The most probable weights of at least zero, if the best expert's errors are the noise."""
    noise = np.sqrt(np.square(experts - y[:, None]).mean(axis=0).min())
    prior = max(noise, 1e-12) / _WEIGHT_SPREAD * np.eye(experts.shape[1])
    return nnls(np.vstack([experts, prior]), np.append(y, prior[0]))[0]
