"""Bring a sample's degrees and cuts to known ones, by a few passes over its edges.

This is calibration as in survey sampling (Deville and Sarndal, 1992): an edge moves in proportion
to its variance. So edges that were certain stay, and so do the light edges across a weak cut.
"""

import numpy as np

from ...utils.jit import jit_bare
from ...utils.parallel import slices
from ...utils.typing import Array
from ._kernel_table import SMALLEST_WEIGHT
from .edges import Cuts, Edges

_PASSES = 5
# Both ends correct an edge at once. With a full step, a bipartite graph would oscillate.
_STEP = 0.7
# Squares of shares must not overflow where a degree is far off.
_LARGEST_SHARE = 50.0
# No weight changes by more than this factor. A node with few uncertain edges would otherwise
# load its whole error on one of them, and so on the node at its other end.
_LARGEST_CHANGE = 2.0
_EDGES_PER_CALL = 1 << 23


def match_cuts(edges: Edges, weak_cuts: list[Cuts], noise: float) -> Edges:
    """The edges, reweighted toward cuts whose relative standard error is `noise`."""
    edges = edges._replace(weight=edges.weight.copy())
    for labels, cuts in weak_cuts:
        # Groups of unknown cut share one label, so that edges among them are left out.
        known = np.where(cuts[labels] > 0, labels, np.int32(-1))
        crossing = np.flatnonzero(known.take(edges.i) != known.take(edges.j))
        part = edges.take(crossing)
        part = part._replace(i=labels.take(part.i), j=labels.take(part.j))
        edges.weight[crossing] = match_degrees(part, cuts, noise).weight
    return edges


def match_degrees(edges: Edges, degrees: Array, noise: float) -> Edges:
    """The edges, reweighted toward `degrees`, whose relative standard error is `noise`."""
    weight = edges.weight.copy()
    parts = slices(edges.size, _EDGES_PER_CALL)
    known = degrees > SMALLEST_WEIGHT
    inverse = known / np.maximum(degrees, SMALLEST_WEIGHT)
    steps, moved = np.zeros((2, len(degrees)))
    for _ in range(_PASSES + 1):
        sums = np.zeros((len(degrees), 2))
        for part in parts:
            _adjust(Edges(*(column[part] for column in edges)), weight[part], inverse, steps, sums)
        # The share noise^2 * moved of the gap is put down to the degree and not to the edges.
        moved += steps
        steps = _STEP * known * (1 - sums[:, 0] - noise**2 * moved) / (sums[:, 1] + noise**2)
    return edges._replace(weight=weight)


@jit_bare
def _adjust(edges: Edges, weights: Array, inverse: Array, steps: Array, sums: Array) -> None:
    """Apply `steps` to `weights`, then sum each point's weights and variances over its degree."""
    for e in range(len(edges.i)):
        i, j, weight = edges.i[e], edges.j[e], weights[e]
        variance = 1 - edges.chance[e]
        change = variance * (weight * inverse[i] * steps[i] + weight * inverse[j] * steps[j])
        lowest, highest = edges.weight[e] / _LARGEST_CHANGE, edges.weight[e] * _LARGEST_CHANGE
        weight = min(max(weight * (1 + change), lowest), highest)
        weights[e] = weight
        for end in (i, j):
            share = min(weight * inverse[end], _LARGEST_SHARE)
            sums[end, 0] += share
            sums[end, 1] += variance * share * share
