"""How much of the graph each class takes: corrected, matched to known shares, or estimated.

With few labels a harmonic solution is almost constant, and the class whose labels are best
connected wins everywhere. Dividing by each class's mass undoes that, but it also pulls classes
towards equal sizes, so the graph is asked whether it helped.

References
----------
Zhu, Ghahramani and Lafferty, "Semi-supervised learning using Gaussian fields and harmonic
functions", 2003.
Saerens, Latinne and Decaestecker, "Adjusting the outputs of a classifier to new a priori
probabilities", 2002.
"""

import numpy as np

from ...utils.typing import Array
from ..solve.base import Graph
from ..spectral.cuts import conductances

# No correction, half of it, and all of it.
_STRENGTHS = (0.0, 0.5, 1.0)
_MATCHING_ROUNDS = 20
_LEAST_SHARE = 1e-30
# Rounds of expectation maximisation. Later ones would mostly empty the classes that are rare.
_EM_ROUNDS = 30


def correct_masses(graph: Graph, shares: Array, free: Array, prior: Array | str | None) -> Array:
    """`shares` with the rows of the `free` nodes corrected."""
    if prior is None or not free.any() or shares.shape[1] == 1:
        return shares
    rows, masses = np.maximum(shares[free], _LEAST_SHARE), graph.masses[free]
    if isinstance(prior, str):
        factors = _factors_by_cut(graph, shares, free, rows)
    else:
        factors = np.exp(matching_offsets(np.log(rows), masses, prior))
    rows *= factors
    shares[free] = rows / rows.sum(axis=1, keepdims=True)
    return shares


def _factors_by_cut(graph: Graph, shares: Array, free: Array, rows: Array) -> Array:
    """The strength of correction whose classes have the least normalised cut."""
    class_masses, labels = graph.masses[free] @ rows, shares.argmax(axis=1)
    # A class that reaches almost no free node is small, not suppressed.
    class_masses = np.maximum(class_masses / class_masses.sum(), 1e-6)

    def cut(factors: Array) -> float:
        labels[free] = (rows * factors).argmax(axis=1)
        return float(conductances(graph, labels, len(factors)).sum())

    return min((class_masses**-strength for strength in _STRENGTHS), key=cut)


def matching_offsets(logs: Array, masses: Array, prior: Array) -> Array:
    """What to add to each class's score so that it wins its known share of the mass."""
    offsets = np.zeros(len(prior))
    for _ in range(_MATCHING_ROUNDS):
        for c, share in enumerate(prior):
            rivals = logs + offsets
            rivals[:, c] = -np.inf
            leads = logs[:, c] - rivals.max(axis=1)
            order = np.argsort(-leads)
            last = min(
                np.searchsorted(np.cumsum(masses[order]), share * masses.sum()), len(order) - 1
            )
            offsets[c] = -leads[order[last : last + 2]].mean()
        won = np.bincount((logs + offsets).argmax(axis=1), masses, len(prior)) / masses.sum()
        if np.abs(won - prior).max() <= max(1e-3, masses.max() / masses.sum()):
            break
    return offsets - offsets.max()


def estimate_shares(probabilities: Array, masses: Array, counts: Array) -> Array:
    """The classes' shares among some nodes, by expectation maximisation (Saerens et al., 2002).

    The `probabilities` assume that classes are as frequent as in the labels' `counts`. The shares
    move away from those only as far as the nodes differ from them by more than chance explains.
    """
    frequencies, weights = counts / counts.sum(), masses / masses.sum()
    excess = weights @ probabilities - frequencies
    chi_squared = excess**2 @ (1 / frequencies) / (1 / counts.sum() + weights @ weights)
    by_chance = (len(counts) - 1) / max(chi_squared, len(counts) - 1)
    likelihoods, shares = probabilities / frequencies, frequencies
    for _ in range(_EM_ROUNDS if by_chance < 1 else 0):
        posterior = shares * (weights / (likelihoods @ shares) @ likelihoods)
        shares = by_chance * frequencies + (1 - by_chance) * posterior
    return shares
