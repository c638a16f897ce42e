"""Correcting how much of the graph each class takes, by one factor a class.

With few labels a harmonic solution is almost constant, and the class whose labels are best
connected wins everywhere. Dividing by each class's mass undoes that (Zhu et al., 2003), but it
also pulls classes towards equal sizes, so the graph is asked whether it helped.
"""

from typing import Any

import numpy as np

from ...utils.typing import Array
from ..solve.base import Graph
from ..spectral.cuts import conductances

# No correction, half of it, and all of it.
_STRENGTHS = (0.0, 0.5, 1.0)
_MATCHING_ROUNDS = 20
_LEAST_SHARE = 1e-30


def check_class_prior(prior: Any, n_classes: int) -> Array | str | None:
    """None, "auto", or positive shares that sum to one."""
    if prior is None or (isinstance(prior, str) and prior == "auto"):
        return prior
    try:
        shares = np.array(prior, np.float64)
    except (TypeError, ValueError):
        shares = np.empty(0)
    if shares.shape != (n_classes,) or not (np.isfinite(shares) & (shares > 0)).all():
        raise ValueError(
            f"class_prior={prior!r} must be None, 'auto', or {n_classes} positive shares, one for "
            "each class in sorted order."
        )
    return shares / shares.sum()


def correct_masses(graph: Graph, shares: Array, free: Array, prior: Array | str | None) -> Array:
    """`shares` with the rows of the `free` nodes corrected."""
    if prior is None or not free.any() or shares.shape[1] == 1:
        return shares
    rows, masses = np.maximum(shares[free], _LEAST_SHARE), graph.masses[free]
    if isinstance(prior, str):
        factors = _factors_by_cut(graph, shares, free, rows)
    else:
        factors = _factors_for(rows, masses, prior)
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


def _factors_for(rows: Array, masses: Array, prior: Array) -> Array:
    """Factors with which each class wins its known share of the mass."""
    logs, offsets = np.log(rows), np.zeros(len(prior))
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
    return np.exp(offsets - offsets.max())
