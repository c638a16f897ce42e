"""The three ways to spread labels. Each gives class shares, the nodes reached, and iterations."""

import numpy as np
from scipy.special import softmax

from ...utils.typing import Array
from ..geometry.coarsen import cell_sums
from ..solve.base import Graph
from ..solve.systems import grounded_solve
from .known import Known, extend_harmonically

Solution = tuple[Array, Array, int]

# Spreading fades exponentially with distance, so it is solved closely, and trusted down to
# this share of its peak.
_SPREADING_TOL, _FADED = 1e-11, 1e-7
# This much ground keeps Poisson's potentials finite across cuts that are almost empty.
_POISSON_GROUND, _POISSON_TOL = 1e-8, 1e-6
# Its potentials are trusted down to this share of their typical size.
_POISSON_FADED = 1e-4


def harmonic(graph: Graph, known: Known, tol: float, alpha: float) -> Solution:
    """Labelled nodes are fixed, and each other is the mean of its neighbours (Zhu et al., 2003)."""
    return extend_harmonically(graph, known.mask, known.means, tol)


def spreading(graph: Graph, known: Known, tol: float, alpha: float) -> Solution:
    """(I - alpha D^-1/2 W D^-1/2)^-1 Y (Zhou et al., 2004), as a Laplacian system with ground."""
    leak = (1 - alpha) / alpha
    graph = graph.with_tol(_SPREADING_TOL * leak)
    root = np.sqrt(graph.volumes / graph.masses)[:, None]
    potentials, iterations = grounded_solve(
        graph, leak * graph.volumes, root * known.sums, min(tol, _SPREADING_TOL), leak
    )
    scores = np.maximum(potentials * root, 0)
    totals = scores.sum(axis=1)
    # Errors are even in the potentials, not in the scores.
    level = totals / root[:, 0]
    clear = known.mask | (level > _FADED * np.median(level[known.mask]))
    # Beyond where the labels have faded, the shares are carried on unchanged in the mean.
    shares, reached, more = extend_harmonically(
        graph, clear, scores[clear] / totals[clear, None], tol
    )
    return shares, reached, iterations + more


def poisson(graph: Graph, known: Known, tol: float, alpha: float) -> Solution:
    """Labels are sources of current that sum to zero (Calder et al., 2020)."""
    parts = graph.components
    counts = cell_sums(parts, known.sums)
    totals = counts.sum(axis=1, keepdims=True)
    sources = (
        known.sums - known.weights[:, None] * (counts / np.where(totals > 0, totals, 1))[parts]
    )
    graph = graph.with_tol(_POISSON_TOL * _POISSON_GROUND)
    potentials, iterations = grounded_solve(
        graph, _POISSON_GROUND * graph.volumes, sources, min(tol, _POISSON_TOL), _POISSON_GROUND
    )
    # Potentials have no scale of their own, so each component's typical one serves.
    sizes = np.abs(potentials).max(axis=1) * graph.volumes
    typical = np.bincount(parts, sizes) / np.bincount(parts, graph.volumes)
    logits = potentials / np.where(typical > 0, typical, 1)[parts, None]
    alone = (counts > 0).sum(axis=1)[parts] == 1
    # Behind a tie that is weaker than the ground, potentials fade, and their order is noise.
    clear = known.mask | alone | (np.abs(logits).max(axis=1) > _POISSON_FADED)
    logits[counts[parts] == 0] = -np.inf
    clear &= totals[parts, 0] > 0
    shares, reached, more = extend_harmonically(graph, clear, softmax(logits[clear], axis=1), tol)
    return shares, reached, iterations + more


OBJECTIVES = {"harmonic": harmonic, "spreading": spreading, "poisson": poisson}
