"""From a method's sample to a sparsifier: oversample, resample, calibrate, check, and try again.

The constants of the published bounds are too large to run, so the number of edges starts from
what is usually enough, and a measurement of the error decides whether it was.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from ...utils import progress
from ...utils.limits import memory_limit, require_memory
from ...utils.parallel import in_background
from ...utils.typing import Array, Sparse
from ._kernel_table import SMALLEST_WEIGHT
from .calibrate import match_cuts, match_degrees
from .cloud import Cloud
from .edges import Cuts, Edges, Sampler
from .oversample import oversample
from .resistance import Guide, point_sizes, resample, with_resistances
from .samplers.inner_product import InnerProductSampler
from .samplers.jl import ProjectionSampler
from .samplers.neighbors import NeighborSampler
from .samplers.wspd import WspdSampler
from .verify import LOOSE_TOL, Pencil, Truth, spot_check

METHODS: dict[str, type[Sampler]] = {
    "wspd": WspdSampler,
    "jl": ProjectionSampler,
    "neighbors": NeighborSampler,
    "inner_product": InnerProductSampler,
}

# Up to this many features, boxes are cheaper than a neighbour search.
_BOX_FEATURES = 4
# Edges a point in a sketch.
_SKETCH_DENSITY = 14.0
# A calibrated sample of k edges a point has an error near this over sqrt(k); a random regular
# graph has sqrt(2 / k).
_ERROR_CONSTANT = 1.5
# Beyond this many points, the worst of their cuts sets the error, and edges grow with log n.
_FEW_POINTS = 30_000
# The fractions of eps that an attempt aims at, and that its measured error may reach.
_AIM = 0.8
_ACCEPT = 0.95
# A second sample has errors of its own, which the measurement includes.
_AIM_UNCHECKED = 0.56
_OVERSAMPLING = 2.0
_ATTEMPTS = 5
# The relative standard error of a method's degrees is about this over its density.
_DEGREE_NOISE = 1.5
_TRUE_DEGREE_NOISE = 0.005
# Comparing two samples does not show the error of the degrees that both were calibrated to. So
# that error must stay below eps by this factor.
_DEGREE_MARGIN = 1.5
# Peak bytes for each edge of the oversample, with its copies and the graphs made from it.
_EDGE_BYTES = 130


def preferred_method(cloud: Cloud) -> str:
    """The method that serves this kernel and dimension best."""
    if cloud.kernel.facts.argument != "distance":
        return "inner_product"
    return "wspd" if cloud.X.shape[1] <= _BOX_FEATURES else "neighbors"


def sketch(cloud: Cloud, method: str, rng: np.random.Generator) -> Sparse:
    """A cheap sparsifier to precondition with: as a rule within a factor of two, but unchecked."""
    sampler, n = METHODS[method], cloud.n_points
    if n - 1 <= 2 * _SKETCH_DENSITY:
        return _complete_graph(cloud)
    sample = oversample(sampler(cloud, _SKETCH_DENSITY, rng), rng)
    return _calibrated(*sample, _DEGREE_NOISE / _SKETCH_DENSITY)


def sparsify(
    cloud: Cloud, eps: float, method: str, rng: np.random.Generator, truth: Truth | None
) -> Sparse:
    """A graph H with (1 - eps) L <= L_H <= (1 + eps) L, and at most n ln n / eps^2 edges.

    H is checked against `truth`, or without it against a second, independent sample.
    """
    sampler, n = METHODS[method], cloud.n_points
    if not 0 < eps < 1:
        raise ValueError(f"eps={eps!r} must lie strictly between 0 and 1.")
    budget, all_pairs = math.log(n) / eps / eps, (n - 1) / 2
    aim = eps * (_AIM_UNCHECKED if truth is None else _AIM)
    kept = min((_ERROR_CONSTANT / aim) ** 2 * max(1, math.log(n) / math.log(_FEW_POINTS)), budget)
    drawn = max(_OVERSAMPLING * (_ERROR_CONSTANT / _AIM / eps) ** 2, 1.5 * kept)
    require_memory(
        n * _EDGE_BYTES * (all_pairs if budget >= all_pairs else drawn),
        f"A sparsifier of {n:,} points with eps={eps:g}",
        "Raise eps: the number of edges falls with its square.",
    )
    if budget >= all_pairs:
        return _complete_graph(cloud)
    best, least = None, math.inf
    for _ in range(_ATTEMPTS):
        H, error = _attempt(sampler(cloud, drawn, rng), kept, budget, _ACCEPT * eps, truth, rng)
        if error <= _ACCEPT * eps:
            return H
        if best is None or error < least:
            best, least = H, error
        # The oversample grows faster, because its own error may be what missed.
        growth = min((error / (_AIM * eps)) ** 2, 2.0)
        kept, drawn = min(kept * growth, budget), min(drawn * growth * 1.25, 4 * n)
        if n * _EDGE_BYTES * drawn > memory_limit():
            break
    warnings.warn(
        f"The sparsifier may miss eps={eps:g}: method={method!r} left a measured error of "
        f"{least:.3g} or more. Raise eps, or use a wider kernel or another method.",
        ConvergenceWarning,
        stacklevel=3,
    )
    return best


def spectral_error(cloud: Cloud, H: Sparse, truth: Truth, rng: np.random.Generator) -> float:
    """The least eps with (1 - eps) L <= L_H <= (1 + eps) L, for a symmetric H of weights >= 0.

    It is 1 if H parts a component, and huge if H joins two.
    """
    n = cloud.n_points
    upper = sp.triu(H, 1, format="csr").astype(np.float64)
    H = sp.csr_array(upper + upper.T)
    if n == 1:
        return 0.0
    degrees = truth(LOOSE_TOL).degrees
    guide = Guide.of_graph(H, point_sizes(H.sum(axis=1), degrees), rng, cloud.n_threads)
    return Pencil(H, guide.solve, degrees, rng, cloud.n_threads).against_truth(truth)


def _complete_graph(cloud: Cloud) -> Sparse:
    n = cloud.n_points
    if n == 1:
        return sp.csr_array((1, 1))
    i, j = (ends.astype(np.int32) for ends in np.triu_indices(n, 1))
    ones = np.ones(len(i))
    return Edges(i, j, cloud.weights(i, j), ones, ones).graph(n)


def _calibrated(edges: Edges, degrees: Array, weak_cuts: list[Cuts], noise: float) -> Sparse:
    """The graph of the edges, calibrated to estimates whose relative standard error is `noise`."""
    return match_degrees(match_cuts(edges, weak_cuts, noise), degrees, noise).graph(len(degrees))


def _pooled(first: Array, second: Array) -> tuple[Array, float]:
    """The mean of two independent estimates of the degrees, and about its largest error.

    Half of their difference has the same variance as their mean.
    """
    mean = (first + second) / 2
    known = mean > SMALLEST_WEIGHT
    return mean, float((np.abs(first - second)[known] / (2 * mean[known])).max(initial=0))


@progress.portion(progress.SOLVER_PORTION)
def _attempt(
    sampler: Sampler,
    kept: float,
    budget: float,
    limit: float,
    truth: Truth | None,
    rng: np.random.Generator,
) -> tuple[Sparse, float]:
    """A graph of about `kept` and at most `budget` edges a point, and its measured error.

    The measurement stops as soon as it exceeds `limit`.
    """
    n, n_threads = sampler.cloud.n_points, sampler.cloud.n_threads
    edges, degrees, weak_cuts = oversample(sampler, rng)
    progress.report(0.3)
    true_degrees = None if truth is None else _start_degrees(truth, n_threads)
    guide = Guide.of_sample(edges, degrees, rng, n_threads)
    count = n * kept
    if edges.size > count:
        edges = with_resistances(edges, guide, rng, n_threads)
        edges = resample(edges, count, rng)
    progress.report(0.55)
    while edges.size > n * budget:
        edges = resample(edges, 0.99 * n * budget, rng)
    noise = _DEGREE_NOISE / sampler.density
    edges = match_cuts(edges, weak_cuts, noise)
    if true_degrees is None:
        other_edges, other_degrees, other_cuts = oversample(sampler, rng)
        degrees, degree_error = _pooled(degrees, other_degrees)
        other = _calibrated(other_edges, degrees, other_cuts, noise)
        del other_edges
    else:
        degrees, noise = true_degrees(), _TRUE_DEGREE_NOISE
    H = match_degrees(edges, degrees, noise).graph(n)
    del edges
    progress.report(0.8)
    if truth is not None:
        return H, Pencil(H, guide.solve, degrees, rng, n_threads).against_truth(truth, limit)
    error = Pencil(H, guide.solve, other.sum(axis=1), rng, n_threads).against_sample(other, limit)
    return H, max(error, _DEGREE_MARGIN * degree_error, spot_check(sampler.cloud, H, rng))


def _start_degrees(truth: Truth, n_threads: int) -> Callable[[], Array]:
    """A function that gives the true degrees. A second thread sets up their product meanwhile."""

    def degrees() -> Array:
        return truth(LOOSE_TOL).degrees

    return in_background(degrees) if n_threads > 1 else degrees
