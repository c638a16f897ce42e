"""Letting the labels weigh the experts, by the log loss of their held-out scores.

The probabilities are a softmax of the weighted scores, but a fraction of the labels, the *noise*,
is taken to be drawn at random. So a wrong label cannot flatten all probabilities. The logarithms of
the weights have a normal prior, which decides where labels are too few.

References
----------
Wolpert, "Stacked generalization", 1992.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from ...utils.typing import Array
from .known import Known

# The prior's standard deviations: of each weight's logarithm, and of a factor common to all.
_OWN_SPREAD, _COMMON_SPREAD = 1.0, 0.7
# The prior's mean and standard deviation for the log odds of noise. The mean is about 1 %.
_NOISE_LOG_ODDS, _NOISE_SPREAD = -4.5, 1.5
# No parameter moves further than this from its prior mean.
_REACH = 9.0
# This fraction of an equal share is added before a logarithm, so that no class has a veto.
_FLOOR = 0.01


def softmax(logits: Array) -> Array:
    """The probabilities of each row, as a new array."""
    probabilities = logits - logits.max(axis=1, keepdims=True)
    np.exp(probabilities, out=probabilities)
    probabilities /= (probabilities @ np.ones(logits.shape[1]))[:, None]
    return probabilities


def log_shares(shares: Array) -> Array:
    """The logarithms of shares, with a floor."""
    return np.log(shares + _FLOOR / shares.shape[1])


def with_noise(probabilities: Array, noise: float) -> Array:
    """The probabilities of a label that is drawn at random with the chance `noise`."""
    return (1 - noise) * probabilities + noise / probabilities.shape[1]


def calibrated(shares: Array, known: Known) -> Array:
    """Probabilities from the held-out shares of a single expert."""
    scores, judges = log_shares(shares), known.replaceable
    weights, noise = choose_weights(scores[None, judges], known.means[judges], np.ones(1))
    return with_noise(softmax(weights * scores), noise)


def choose_weights(scores: Array, labels: Array, expected: Array) -> tuple[Array, float]:
    """The most probable weight of each expert, and the noise.

    Parameters
    ----------
    scores : ndarray of shape (n_experts, n_labelled, n_classes)
        The held-out scores.
    labels : ndarray of shape (n_labelled, n_classes)
        The weight of each node's labels in each class.
    expected : ndarray of shape (n_experts,)
        The medians of the weights' prior.
    """
    n_experts, n_classes = len(expected), labels.shape[1]
    mean = np.append(np.log(expected), _NOISE_LOG_ODDS)
    covariance = np.diag([_OWN_SPREAD**2] * n_experts + [_NOISE_SPREAD**2])
    covariance[:-1, :-1] += _COMMON_SPREAD**2
    precision = np.linalg.inv(covariance)
    rows, classes = np.nonzero(labels)
    counts, flat = labels[rows, classes], scores.reshape(n_experts, labels.size)
    of_labels = scores[:, rows, classes]

    def loss(parameters: Array) -> tuple[float, Array]:
        weights, noise = np.exp(parameters[:-1]), expit(parameters[-1])
        probabilities = softmax((weights @ flat).reshape(labels.shape))
        clean = probabilities[rows, classes]
        likelihoods = (1 - noise) * clean + noise / n_classes
        trusted = counts * (1 - noise) * clean / likelihoods
        probabilities *= np.bincount(rows, trusted, len(labels))[:, None]
        by_weight = weights * (flat @ probabilities.ravel() - of_labels @ trusted)
        by_noise = noise * (1 - noise) * counts @ ((clean - 1 / n_classes) / likelihoods)
        pull = precision @ (parameters - mean)
        value = pull @ (parameters - mean) / 2 - counts @ np.log(likelihoods)
        return value, np.append(by_weight, by_noise) + pull

    best = mean
    if len(counts):
        bounds = np.column_stack([mean - _REACH, mean + _REACH])
        best = minimize(loss, mean, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-6).x
    return np.exp(best[:-1]), float(expit(best[-1]))
