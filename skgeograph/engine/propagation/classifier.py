"""From harmonic shares to calibrated probabilities, for the nodes and for new points alike.

The labels weigh the experts. The classes' shares among the other nodes are then estimated, and last
the model learns from its own answers: through their centroids or, without points, by a vote of
neighbours. No label can judge that last step, so it keeps the confidence that the labels chose.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from ...utils.typing import Array, Points
from ..solve.base import Graph
from ..spectral.cuts import conductances
from .class_mass import estimate_shares, matching_offsets
from .experts import (
    LEAST_CLASS_MASS,
    MAX_ANCHORS,
    doubtful_deviation,
    graph_scores,
    kernel_experts,
    masses_without,
)
from .features import Centroids, Frame, WideKernel
from .held_out import Spread
from .known import Known, even_sample, neighbor_means
from .stacking import choose_weights, log_shares, softmax, with_noise

# On a thin manifold a wide kernel has a low rank, so this many anchors serve.
_THIN_ANCHORS = 400
# The nodes on which class shares and the mean confidence are estimated, at the most.
_MAX_SAMPLE = 5000
# The expected weights of the four `graph_scores`, the labels' frequencies and the three
# `kernel_experts`: with one label a class, with very many, and without a kernel.
_SCARCE = np.array([0.1, 1.1, 2.2, 0.4, 0.1, 0.1, 0.5, 0.1])
_PLENTIFUL = np.array([1.5, 0.05, 0.05, 0.1, 0.1, 1.3, 2.0, 0.3])
_GRAPH_ALONE = np.array([0.2, 0.6, 1.5, 0.7, 0.6])
# The kernel's classes may cut this many times more than the graph's before it is trusted less.
_TOLERATED_CUT = 1.5
# Trust then falls with this power of the ratio of the cuts, but only with its root where labels are
# plentiful and can judge for themselves. It keeps a least value, from which they can raise it.
_CUT_POWER, _LEAST_TRUST = 4, 0.02
# Learning from the model's own answers fades beyond this many labels a class, and ends at so many.
_FEW_LABELS, _MANY_LABELS = 3, 10
# The centroids' weight beside all the rest, and how often they are moved.
_CENTROID_WEIGHT, _CENTROID_ROUNDS = 0.5, 2
# Votes are cast with the logits times this, and their logarithm has the same weight.
_VOTE_WEIGHT = 3.0
_TINY = 1e-12


class Classifier(NamedTuple):
    """The probabilities of any point, from its place and the mean of `carried` over its edges.

    Attributes
    ----------
    carried : ndarray of shape (n_nodes, 3 * n_classes)
        The harmonic shares; those that are relayed; and the ridge's scores or else the votes.
    class_masses, doubtful
        The arguments of `graph_scores`.
    weights : ndarray of shape (4,)
        The weights of those scores.
    offsets : ndarray of shape (n_classes,)
        What each class adds to its logit.
    noise : float
        The fraction of labels that look drawn at random.
    kernel : tuple or None
        The frame, the anchors, and the coefficients of a `WideKernel`.
    centroids : tuple or None
        The `Centroids`, and their weight.
    vote_weight : float
        The weight of the votes' logarithm, if there is no kernel.
    temperature : float
        Divides the logits.
    """

    carried: Array
    class_masses: Array
    doubtful: float
    weights: Array
    offsets: Array
    noise: float
    kernel: tuple[Any, ...] | None = None
    centroids: tuple[Any, ...] | None = None
    vote_weight: float = 0.0
    temperature: float = 1.0

    def probabilities(self, means: Array, points: Points | None, n_threads: int) -> Array:
        """For points with these `means` of `carried`. Without a kernel, `points` is not read."""
        shares, relayed, last = np.hsplit(means, 3)
        scores = graph_scores(shares, relayed, self.class_masses, self.doubtful)
        logits = _weighted(self.weights, scores) + self.offsets
        if self.kernel is None:
            logits += self.vote_weight * log_shares(last)
        else:
            frame, anchors, coefficients = Frame(*self.kernel[0]), *self.kernel[1:]
            logits += last + WideKernel(frame, anchors).sums(points, coefficients, n_threads)[0]
            if self.centroids is not None:
                centroids, weight = self.centroids
                logits += weight * Centroids(*centroids).closeness(frame, points)
        return self.from_logits(logits)

    def from_logits(self, logits: Array) -> Array:
        return with_noise(softmax(logits / self.temperature), self.noise)


class Problem(NamedTuple):
    """Labels on a graph. There are at least two classes, and each has a label.

    Attributes
    ----------
    points, frame : ndarray or csr_array, and Frame or None
        The nodes' points. Without a frame they are not Euclidean, and are not read.
    few_dimensions : bool
        Whether the points lie near a thin manifold, which a wide kernel would cut across.
    prior : ndarray of shape (n_classes,) or None
        The known shares of the classes among the nodes without a label.
    """

    graph: Graph
    known: Known
    points: Points
    frame: Frame | None
    few_dimensions: bool
    prior: Array | None


class Refined(NamedTuple):
    """A classifier, its probabilities on the nodes, and the held-out ones on labelled nodes.

    `support` is the lead of each node's best class over the mean class, before any shift of shares.
    """

    classifier: Classifier
    probabilities: Array
    held_out: Array
    support: Array


def refine(problem: Problem, spread: Spread) -> Refined:
    """The classifier, from the labels' shares on every node."""
    graph, known, prior = problem.graph, problem.known, problem.prior
    free = np.flatnonzero(~known.mask)
    others = free if len(free) else np.arange(len(known.mask))
    sample = others[even_sample(np.zeros(len(others), np.intp), _MAX_SAMPLE)]
    model, logits, held_out = _weigh_experts(problem, spread, others, sample)
    support = _leads(logits)
    support[known.mask] = np.maximum(support[known.mask], np.median(support[sample]))

    counts = known.counts
    if prior is None:
        shift = np.log(estimate_shares(softmax(logits[sample]), graph.masses[sample], counts))
    else:
        shift = np.log(prior)
    shift -= np.log(counts)
    logits += shift

    if len(free) and known.scarcity > 1 / _MANY_LABELS:
        confidence, strength = _confidence(logits[sample]), min(1, _FEW_LABELS * known.scarcity)
        if problem.frame is None:
            model = _add_votes(model, logits, strength * _VOTE_WEIGHT, problem)
        elif not problem.few_dimensions:
            model = _add_centroids(model, logits, strength * _CENTROID_WEIGHT, problem, sample)
        model = model._replace(temperature=_temperature(logits[sample], confidence))

    if len(free) and prior is not None:
        matching = matching_offsets(logits[free], graph.masses[free], prior)
        logits += matching
        shift += matching
    probabilities = model.from_logits(logits)
    probabilities[known.mask] = spread.values[known.mask]
    return Refined(model._replace(offsets=model.offsets + shift), probabilities, held_out, support)


def _weigh_experts(
    problem: Problem, spread: Spread, others: Array, sample: Array
) -> tuple[Classifier, Array, Array]:
    """The weighted experts, their logits on the nodes, and the held-out probabilities."""
    graph, known, points, frame = problem[:4]
    Y, labelled, shares = known.means, np.flatnonzero(known.mask), spread.values
    chosen = even_sample(Y.argmax(axis=1), MAX_ANCHORS)
    volumes = np.bincount(others, graph.volumes[others], len(shares))
    class_masses = np.maximum(volumes @ shares / volumes.sum(), LEAST_CLASS_MASS)
    doubtful = doubtful_deviation(shares[sample], class_masses)
    relayed, held_relayed = shares, spread.held_out
    if spread.relayed is not None:
        relayed, held_relayed = shares * ~known.mask[:, None], spread.relayed

    held_masses = masses_without(class_masses, Y, spread.held_out)
    held_out = list(graph_scores(spread.held_out, held_relayed, held_masses, doubtful))
    held_out.append(np.broadcast_to(np.log(known.counts), Y.shape))
    # The fewer the labels, the flatter the shares, and the more their deviations say.
    expected, units = (1 + known.scarcity) * _GRAPH_ALONE, np.ones(5)
    if frame is not None:
        anchors = labelled[chosen]
        if problem.few_dimensions:
            anchors = labelled[even_sample(Y.argmax(axis=1), _THIN_ANCHORS)]
        experts = kernel_experts(graph, points, frame, known, anchors)
        held_out += [scores[labelled] for scores in experts.scores]
        ratio = _cut(graph, shares / class_masses) / _cut(graph, experts.ridge)
        expected = _expected_weights(known.scarcity, 0.0 if problem.few_dimensions else ratio)
        units = np.append(units, [_typical_lead(scores[sample]) for scores in experts.scores])

    judges = chosen[known.replaceable[chosen]]
    judged = np.array([scores[judges] for scores in held_out]) / units[:, None, None]
    weights, noise = choose_weights(judged, _standing_for_all(known, judges), expected)
    weights /= units
    held_logits = _weighted(weights, held_out)
    # Without its only label, a class would not exist.
    held_logits[(Y == 1) & (Y.sum(axis=0) == 1)] = -np.inf

    of_graph, offsets = weights[:4], weights[4] * np.log(known.counts)
    scores = graph_scores(shares, neighbor_means(graph, relayed), class_masses, doubtful)
    logits = _weighted(of_graph, scores) + offsets
    last, kernel = shares, None
    if frame is not None:
        of_ridge, of_smoothed, of_centroids = weights[5:]
        logits += _weighted(weights[5:], experts.scores)
        last, offsets = of_smoothed * experts.ridge, offsets + of_centroids * experts.offsets
        coefficients = _weighted([of_ridge, of_centroids], experts.coefficients)
        kernel = tuple(frame), points[anchors], coefficients
    carried = np.hstack([shares, relayed, last])
    model = Classifier(carried, class_masses, doubtful, of_graph, offsets, noise, kernel)
    return model, logits, model.from_logits(held_logits)


def _weighted(weights: Any, scores: Any) -> Array:
    return np.asarray(sum(weight * each for weight, each in zip(weights, scores, strict=True)))


def _leads(scores: Array) -> Array:
    return scores.max(axis=1) - scores.mean(axis=1)


def _typical_lead(scores: Array) -> float:
    return max(float(_leads(scores).mean()), _TINY)


def _cut(graph: Graph, scores: Array) -> float:
    """The normalised cut between the classes that lead in the scores."""
    return float(conductances(graph, scores.argmax(axis=1), scores.shape[1]).sum()) + _TINY


def _expected_weights(scarcity: float, cut_ratio: float) -> Array:
    """The medians of the weights' prior. `cut_ratio` is the graph's cut over the kernel's."""
    trust = np.append(np.ones(5), [min(1.0, _TOLERATED_CUT * cut_ratio)] * 3)
    scarce = _SCARCE * np.maximum(trust**_CUT_POWER, _LEAST_TRUST)
    plentiful = _PLENTIFUL * np.maximum(np.sqrt(trust), _LEAST_TRUST)
    return scarcity * scarce + (1 - scarcity) * plentiful


def _standing_for_all(known: Known, judges: Array) -> Array:
    """The labels of the `judges`, with the classes as frequent as among all labels."""
    labels = known.sums[known.mask][judges]
    labels *= known.counts / np.maximum(labels.sum(axis=0), _TINY)
    return labels * len(judges) / max(labels.sum(), _TINY)


def _add_votes(model: Classifier, logits: Array, weight: float, problem: Problem) -> Classifier:
    """Add a vote of each node's neighbours to the model, and to the `logits` in place."""
    votes = softmax(_VOTE_WEIGHT * logits)
    votes[problem.known.mask] = problem.known.means
    logits += weight * log_shares(neighbor_means(problem.graph, votes))
    model.carried[:, -votes.shape[1] :] = votes
    return model._replace(vote_weight=weight)


def _add_centroids(
    model: Classifier, logits: Array, weight: float, problem: Problem, sample: Array
) -> Classifier:
    """Add the closeness to the classes' centroids to the model, and to the `logits` in place."""
    graph, known, points, frame = problem[:4]
    assert frame is not None
    scores: Any = 0
    cut = _cut(graph, logits)
    for _ in range(_CENTROID_ROUNDS):
        classes = (logits + scores).argmax(axis=1)
        classes[known.mask] = known.means.argmax(axis=1)
        centroids = Centroids.of(frame, points, graph.masses, classes, logits.shape[1])
        scores = centroids.closeness(frame, points)
        trust = min(1.0, cut / _cut(graph, scores)) ** _CUT_POWER
        factor = trust * weight * _typical_lead(logits[sample]) / _typical_lead(scores[sample])
        scores *= factor
    logits += scores
    return model._replace(centroids=(tuple(centroids), factor))


def _confidence(logits: Array) -> float:
    return float(softmax(logits).max(axis=1).mean())


def _temperature(logits: Array, confidence: float) -> float:
    """The divisor with which the logits have this mean confidence, as far as one can give it."""

    def excess(log_temperature: float) -> float:
        return _confidence(logits / np.exp(log_temperature)) - confidence

    if excess(0) <= _TINY:
        return 1.0
    return float(np.exp(brentq(excess, 0, 4, xtol=1e-3) if excess(4) < 0 else 4))
