"""From the harmonic solution to better labels: class masses, linear models, and a vote.

With few labels in many dimensions, a random walk forgets where it began long before it finds a
label. The harmonic solution is then almost constant, and only its deviations tell the classes
apart. They are scaled to a common size, joined by the scores of a linear model, and put to a vote
of each node's neighbours. Where labels are scarce, a second linear model learns from the result on
all nodes, and they vote again. The cost is a few products with the graph and with X.

References
----------
Zhu, Ghahramani and Lafferty, "Semi-supervised learning using Gaussian fields and harmonic
functions", 2003.
"""

import numpy as np

from ...utils.arrays import median, row_maxima
from ...utils.typing import Array, Points
from ..solve.base import Graph
from ..spectral.cuts import conductances
from .known import Known, as_shares
from .linear import Directions

# A weaker correction of the masses is taken only if it cuts this many times less weight.
_PLAINLY_CLEANER = 2.0
# A class that reaches almost no free node is small, not suppressed.
_LEAST_CLASS_MASS = 1e-6
# Deviations below this fraction of the median one are doubtful, and are not scaled up in full.
_DOUBTFUL_DEVIATION = 0.3
# The logit that a deviation of length one is worth.
_SHARPNESS = 12.0
# The weight of the ridge at the most, beside the graph's, which is one.
_MAX_RIDGE_WEIGHT = 0.5
# A model's weight is this power of the graph's cut over its own.
_CUT_POWER = 4
# The centroids have a weight of up to one at this many labels a class. With more labels the ridge
# knows better, so their weight falls in proportion, and below the least they are left out.
_SCARCE_LABELS, _LEAST_CENTROID_WEIGHT = 2.0, 0.1
# The fraction of its weight that the ridge gives up to centroids of weight one.
_RIDGE_YIELD = 0.3
# The weight of the logarithm of a class's size, beside a typical winning score of the centroids.
_PRIOR_WEIGHT = 0.25
# Keeps ratios finite where a cut is empty or a row is constant.
_TINY = 1e-12


def refine_shares(
    graph: Graph, shares: Array, known: Known, free: Array, points: Points | None
) -> Array:
    """The shares, (n_nodes, n_classes), with better rows for the nodes in the mask `free`.

    The linear models take part only if Euclidean `points` are given.
    """
    if not free.any() or shares.shape[1] == 1:
        return shares
    corrected, cut = _corrected(graph, shares, known, free)
    evidence = _deviations(corrected, free)

    def vote(opinion: Array | float) -> Array:
        votes = _softmax(_SHARPNESS * (evidence + opinion))
        votes[~free] = shares[~free]
        tally = as_shares(as_shares(graph.adjacency(votes)) + opinion)
        tally[~free] = shares[~free]
        return tally

    if points is None:
        return vote(0.0)
    directions = Directions.of(points, graph.masses)
    opinion = _opinion(graph, directions.ridge_scores(known), cut, _MAX_RIDGE_WEIGHT)
    weight = min(1.0, _SCARCE_LABELS * shares.shape[1] / known.mask.sum())
    if weight >= _LEAST_CENTROID_WEIGHT:
        scores = _centroid_scores(directions, vote(opinion))
        opinion *= 1 - _RIDGE_YIELD * weight
        opinion += _opinion(graph, scores, cut, weight)
    return vote(opinion)


def _corrected(graph: Graph, shares: Array, known: Known, free: Array) -> tuple[Array, float]:
    """The shares with the classes' masses corrected, and the normalised cut of their classes."""
    volumes = graph.volumes * free
    volumes /= volumes.sum()
    masses = np.maximum(volumes @ shares, _LEAST_CLASS_MASS)
    # The fraction of the labels' variance that is left in the solution: 0 if it is constant.
    variance = volumes @ np.einsum("ij,ij->i", shares, shares) - masses @ masses
    retained = np.clip(variance / max(1 - masses @ masses, _TINY), 0, 1)
    # In an almost constant solution, the slightest prior would decide every node.
    factors = _label_frequencies(known) ** np.sqrt(retained) / masses
    candidates = [factors, np.sqrt(factors), np.ones(len(factors))]
    cuts = np.array([_cut(graph, shares * candidate) for candidate in candidates])
    best = int((cuts * [1, _PLAINLY_CLEANER, _PLAINLY_CLEANER]).argmin())
    return as_shares(shares * candidates[best]), cuts[best]


def _label_frequencies(known: Known) -> Array:
    """Each class's share of the labels, shrunk towards equal shares as far as chance explains."""
    counts = known.sums.sum(axis=0)
    excess = counts - counts.mean()
    chi_squared = excess @ excess / counts.mean()
    kept = max(0.0, 1 - (len(counts) - 1) / max(chi_squared, _TINY))
    return (counts.mean() + kept * excess) / counts.sum()


def _deviations(shares: Array, free: Array) -> Array:
    """Each row less its mean, scaled to a length of almost one unless it is unusually short."""
    deviations = shares - 1 / shares.shape[1]
    lengths = np.sqrt(np.einsum("ij,ij->i", deviations, deviations))
    deviations /= (lengths + _DOUBTFUL_DEVIATION * median(lengths[free]) + _TINY)[:, None]
    return deviations


def _centroid_scores(directions: Directions, shares: Array) -> Array:
    """The nearest centroid of the classes that lead in `shares`, with their sizes as the prior."""
    classes, n_classes, masses = shares.argmax(axis=1), shares.shape[1], directions.masses
    scores = directions.centroid_scores(classes, n_classes)
    priors = np.log(np.maximum(np.bincount(classes, masses, n_classes), masses.min()))
    typical = masses @ row_maxima(scores) / masses.sum()
    scores += _PRIOR_WEIGHT * typical * (priors - priors.mean())
    return scores


def _opinion(graph: Graph, scores: Array, graph_cut: float, max_weight: float) -> Array:
    """A linear model's scores, scaled to count for less the more its classes cut the graph."""
    weight = min(max_weight, (graph_cut / _cut(graph, scores)) ** _CUT_POWER)
    typical = graph.masses @ row_maxima(scores) / graph.masses.sum()
    scores *= weight / max(typical, _TINY)
    return scores


def _cut(graph: Graph, scores: Array) -> float:
    return float(conductances(graph, scores.argmax(axis=1), scores.shape[1]).sum()) + _TINY


def _softmax(logits: Array) -> Array:
    logits -= row_maxima(logits)[:, None]
    return as_shares(np.exp(logits, out=logits))
